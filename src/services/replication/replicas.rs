//! Serves replicas: a snapshot or the backlog first, and then the stream.
//!
//! Every byte for a replica waits, like a reply, until the writes that it shows are safe here.

use std::collections::BTreeMap;

use super::epochs::{Epoch, Lead, Member, Message};
use super::history::{History, Position, ReplicationId};
use super::peers::Peers;
use super::replica::{Announcement, Invitation, Joiner, Replica, Stage, SyncRequest};
use super::transfer::{End, Transfer};
use crate::client_id::ClientId;
use crate::clock::{Clock, Timestamp};
use crate::config::Config;
use crate::output::Connections;
use crate::rdb::Snapshot;
use crate::resp::{Bulk, SharedBytes};
use crate::workers::{Jobs, Workers};

/// A longer piece of the stream is stored once for all replicas.
const SHARED_PIECE: usize = 16 * 1024;

/// How many syncs have been full, partial, and refused as partial.
#[derive(Default)]
pub struct Syncs {
    pub full: u64,
    pub partial: u64,
    pub refused: u64,
}

pub struct Replicas {
    clock: Clock,
    announcements: BTreeMap<ClientId, Announcement>,
    all: BTreeMap<ClientId, Replica>,
    transfer: Option<Transfer>,
    encoders: Jobs<()>,
    pub(super) alone_since: Timestamp,
    has_new_acks: bool,
    syncs: Syncs,
}

impl Replicas {
    pub(super) fn new(clock: Clock, workers: &Workers) -> Self {
        Self {
            clock,
            announcements: BTreeMap::new(),
            all: BTreeMap::new(),
            transfer: None,
            encoders: Jobs::new(workers),
            alone_since: Timestamp(0),
            has_new_acks: false,
            syncs: Syncs::default(),
        }
    }

    pub fn syncs(&self) -> &Syncs {
        &self.syncs
    }

    pub fn reset_stats(&mut self) {
        self.syncs = Syncs::default();
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Replica> {
        self.all.values()
    }

    pub fn online(&self) -> impl Iterator<Item = &Replica> {
        self.iter().filter(|replica| replica.is_online())
    }

    /// Those that confirm writes and are no members: stock Redis and Valkey, or amberkv without
    /// `min-replicas-to-acknowledge`.
    pub(super) fn without_epochs(&self) -> impl Iterator<Item = &Replica> {
        self.online().filter(|replica| replica.announced.member.is_none() && replica.can_confirm())
    }

    /// The highest offset that `count` different servers have synced.
    ///
    /// A server that has connected again may still be here with its old connection. That one cannot
    /// have confirmed what was written after the new one came, so only such offsets count.
    pub(super) fn synced_by(&self, count: usize) -> u64 {
        let has = |replica: &Replica, offset| {
            (replica.admitted_at + 1..=replica.synced).contains(&offset)
        };
        let is_enough = |offset: &u64| self.online().filter(|it| has(it, *offset)).count() >= count;
        self.online().map(|replica| replica.synced).filter(is_enough).max().unwrap_or(0)
    }

    pub(super) fn joiners(&self) -> impl Iterator<Item = (ClientId, &Joiner)> {
        self.all.iter().filter_map(|(&id, replica)| match &replica.stage {
            Stage::Joining(joiner) => Some((id, joiner)),
            _ => None,
        })
    }

    pub(super) fn joiners_mut(&mut self) -> impl Iterator<Item = (ClientId, &mut Joiner)> {
        self.all.iter_mut().filter_map(|(&id, replica)| match &mut replica.stage {
            Stage::Joining(joiner) => Some((id, joiner)),
            _ => None,
        })
    }

    pub(super) fn joined(&self, epoch: Epoch) -> impl Iterator<Item = (ClientId, &Joiner)> {
        self.joiners().filter(move |(_, joiner)| joiner.invitation == Invitation::Accepted(epoch))
    }

    pub(super) fn joiner_ids(&self, is_wanted: impl Fn(&Joiner) -> bool) -> Vec<ClientId> {
        self.joiners().filter(|(_, joiner)| is_wanted(joiner)).map(|(id, _)| id).collect()
    }

    /// Takes a member's `REPLCONF JOINED`.
    pub fn take_joined(&mut self, id: ClientId, epoch: Epoch) {
        let was_asked = |joiner: &Joiner| joiner.invitation == Invitation::Sent(epoch);
        let joiner = self.joiners_mut().find(|(known, joiner)| *known == id && was_asked(joiner));
        joiner.into_iter().for_each(|(_, joiner)| joiner.invitation = Invitation::Accepted(epoch));
    }

    /// Lets the `PSYNC` of each member that waits go on. It is told which epoch it follows, if any.
    pub(super) fn admit_joiners(
        &mut self,
        lead: Option<Lead>,
        peers: &mut Peers<impl Connections>,
    ) {
        for (&id, replica) in &mut self.all {
            if let Stage::Joining(joiner) = &mut replica.stage {
                lead.iter()
                    .for_each(|lead| peers.send(id, Message::Lead(*lead).encode().as_bytes()));
                replica.stage = Stage::Asking(joiner.position.take());
            }
        }
    }

    /// Answers a `PSYNC` with an error. `cause` speaks of the replica as "it".
    pub(super) fn turn_away(
        &mut self,
        id: ClientId,
        cause: &str,
        peers: &mut Peers<impl Connections>,
    ) {
        let Some(replica) = self.remove(id) else { return };
        log::warn!("Refusing the replica {}: {cause}", replica.address());
        peers.send(id, format!("-ERR This replica is refused: {cause}\r\n").as_bytes());
        peers.net.close_when_sent(id);
    }

    /// Its connection stays open.
    pub(super) fn remove(&mut self, id: ClientId) -> Option<Replica> {
        self.all.remove(&id).inspect(|_| self.alone_since = self.clock.now())
    }

    /// How many count for `min-replicas-to-write`.
    pub(super) fn good(&self, config: &Config) -> usize {
        let lag = |replica: &Replica| self.clock.now().seconds_since(replica.heard_at);
        self.online().filter(|replica| lag(replica) <= config.min_replicas_max_lag).count()
    }

    /// Whether a snapshot is flowing, so that the loop should not rest.
    pub fn has_work(&self) -> bool {
        self.transfer.as_ref().is_some_and(|transfer| transfer.is_flowing)
    }

    pub fn announcement(&mut self, id: ClientId) -> &mut Announcement {
        self.announcements.entry(id).or_default()
    }

    /// Makes a client a replica. It is answered when the turn ends, at a boundary of the stream.
    pub fn add(&mut self, id: ClientId, remote: &str, request: SyncRequest) {
        let mut announced = self.announcements.remove(&id).unwrap_or_default();
        let stage = match (request, announced.member) {
            (SyncRequest::Psync(position), Some(Member { epochs, .. })) => {
                Stage::Joining(Joiner { epochs, position, invitation: Invitation::New })
            }
            (SyncRequest::Psync(position), None) => Stage::Asking(position),
            (SyncRequest::Sync, _) => {
                announced.member = None;
                Stage::AwaitingSnapshot
            }
        };
        let address = remote.rsplit_once(':').map_or("", |(host, _)| host).trim_matches(['[', ']']);
        let host = announced.host.clone().unwrap_or_else(|| address.to_owned());
        let (pre_psync, heard_at) = (stage == Stage::AwaitingSnapshot, self.clock.now());
        self.syncs.full += u64::from(pre_psync);
        let replica = Replica { announced, host, pre_psync, stage, heard_at, ..Replica::default() };
        self.all.insert(id, replica);
    }

    /// Takes a replica's `REPLCONF ACK`.
    pub fn acknowledge(&mut self, id: ClientId, applied: u64, synced: Option<u64>) {
        let Some(replica) = self.all.get_mut(&id) else { return };
        replica.applied = replica.applied.max(applied);
        replica.synced = replica.synced.max(synced.unwrap_or(0));
        replica.has_aof = Some(synced.is_some());
        replica.heard_at = self.clock.now();
        self.has_new_acks = true;
        if replica.stage == Stage::LoadingSnapshot {
            replica.stage = Stage::Loaded;
        }
    }

    pub fn take_has_new_acks(&mut self) -> bool {
        std::mem::take(&mut self.has_new_acks)
    }

    /// Sends a piece of the stream, behind the writes so far.
    pub(super) fn feed(&mut self, piece: Bulk, peers: &mut Peers<impl Connections>) {
        let (net, latest, bytes) = (&mut *peers.net, peers.latest, piece.bytes());
        let is_copied_often = matches!(piece, Bulk::Copied(_)) && self.all.len() > 1;
        let is_shared = is_copied_often && bytes.len() >= SHARED_PIECE;
        let shared = is_shared.then(|| SharedBytes::to_send(bytes.to_vec()));
        let piece = shared.as_ref().map_or(piece, Bulk::from);
        for (&id, replica) in self.all.iter_mut().filter(|_| !bytes.is_empty()) {
            net.send(id, |output| match replica.stage {
                Stage::Online => {
                    output.hold(latest);
                    output.reply.chain.push(piece);
                }
                Stage::Joining(_) | Stage::Asking(_) | Stage::AwaitingSnapshot => {}
                _ if replica.announced.rdb_only => {}
                _ => {
                    replica.deferred.push(piece);
                    output.deferred = replica.deferred.len();
                    if replica.deferred.has_overflowed() {
                        output.reply.chain.overflow();
                    }
                }
            });
            net.enforce_limit(id);
        }
    }

    /// Answers each `PSYNC`, and sends those who have loaded their snapshot the stream since.
    pub(super) fn catch_up(&mut self, history: &History, peers: &mut Peers<impl Connections>) {
        for (&id, replica) in &mut self.all {
            match &replica.stage {
                Stage::Loaded => {
                    log::info!("The replica {} is in step", replica.address());
                    peers.net.send(id, |output| {
                        output.hold(peers.latest);
                        output.deferred = 0;
                        output.reply.chain.append(std::mem::take(&mut replica.deferred));
                    });
                }
                Stage::Asking(position) => {
                    replica.admitted_at = history.position.offset;
                    let Some(missing) = position.as_ref().and_then(|it| history.since(it)) else {
                        log::info!("The replica {} needs a full sync", replica.address());
                        self.syncs.refused += u64::from(position.is_some());
                        self.syncs.full += 1;
                        replica.stage = Stage::AwaitingSnapshot;
                        continue;
                    };
                    let behind = missing[0].len() + missing[1].len();
                    log::info!("The replica {} resumes {behind} bytes behind", replica.address());
                    self.syncs.partial += 1;
                    let head = match replica.announced.capa_psync2 {
                        true => format!("+CONTINUE {}\r\n", history.position.id),
                        false => "+CONTINUE\r\n".into(),
                    };
                    peers.send(id, &[head.as_bytes(), missing[0], missing[1]].concat());
                }
                _ => continue,
            }
            replica.stage = Stage::Online;
        }
    }

    /// The first to have connected of those who wait for a snapshot, if no other is being sent.
    fn next_to_sync(&self) -> Option<&Replica> {
        self.awaiting_snapshot().next().filter(|_| self.transfer.is_none())
    }

    fn awaiting_snapshot(&self) -> impl Iterator<Item = &Replica> {
        self.iter().filter(|replica| replica.stage == Stage::AwaitingSnapshot)
    }

    /// One that `is_urgent` does not wait for more replicas to share it.
    pub(super) fn is_snapshot_due(&self, config: &Config, is_urgent: bool) -> bool {
        let Some(first) = self.next_to_sync() else { return false };
        let is_time =
            self.clock.now().seconds_since(first.heard_at) >= config.repl_diskless_sync_delay;
        let waiting = self.awaiting_snapshot().count();
        let are_enough = (1..=waiting).contains(&config.repl_diskless_sync_max_replicas);
        is_urgent || is_time || are_enough || first.announced.rdb_only
    }

    /// Starts sending `view`, which stands at `position`, to `next_to_sync` and to all who wait for
    /// the same form of it. `mark` is any random id.
    pub(super) fn start_transfer(
        &mut self,
        mut view: Snapshot,
        position: &Position,
        mark: ReplicationId,
        peers: &mut Peers<impl Connections>,
    ) {
        let Some(form) = self.next_to_sync().map(Replica::wanted_form) else { return };
        let mut recipients = Vec::new();
        for (&id, replica) in &mut self.all {
            if replica.stage == Stage::AwaitingSnapshot && replica.wanted_form() == form {
                replica.stage = Stage::ReceivingSnapshot;
                replica.heard_at = self.clock.now();
                recipients.push(id);
                if !replica.pre_psync {
                    let head = format!("+FULLRESYNC {} {}\r\n", position.id, position.offset);
                    peers.send(id, head.as_bytes());
                }
            }
        }
        let (capa_eof, wants_functions_only) = form;
        view.databases.retain(|_| !wants_functions_only);
        let end = if capa_eof { End::Mark(mark) } else { End::LengthOf(view.clone()) };
        self.transfer = Some(Transfer::start(recipients, view, end, peers, &self.encoders));
    }

    /// Sends as much of the snapshot as its recipients have room for.
    pub fn forward_snapshot(&mut self, net: &mut impl Connections) {
        self.encoders.next_result();
        let Some(transfer) = &mut self.transfer else { return };
        transfer.recipients.retain(|id| self.all.contains_key(id));
        let is_over = transfer.forward(net);
        for (&id, replica) in self.all.iter_mut().filter(|(id, _)| transfer.recipients.contains(id))
        {
            if transfer.is_flowing {
                replica.heard_at = self.clock.now();
            }
            match &replica.announced {
                _ if !is_over => {}
                it if it.rdb_only => net.close_when_sent(id),
                it if it.capa_eof => replica.stage = Stage::LoadingSnapshot,
                _ => replica.stage = Stage::Loaded,
            }
        }
        if is_over {
            self.transfer = None;
            // The next turn has the stream to send, or another snapshot to start.
            (self.encoders.workers.wake)();
        }
    }

    /// Once a second: keeps those who wait from timing out, and drops the silent.
    pub(super) fn cron(&self, peers: &mut Peers<impl Connections>) {
        let (now, timeout) = (self.clock.now(), peers.config.repl_timeout);
        for (&id, replica) in &self.all {
            let last_input = peers.net.traffic(id).map_or(now, |traffic| traffic.active_at);
            let is_silent = now.seconds_since(replica.heard_at.max(last_input)) > timeout;
            match replica.stage {
                Stage::AwaitingSnapshot => peers.send(id, b"\n"),
                Stage::Joining(_) if !is_silent => peers.send(id, b"\n"),
                Stage::Online if replica.pre_psync => {}
                _ if is_silent => {
                    log::warn!(
                        "Dropping a replica that has been silent for longer than repl-timeout"
                    );
                    peers.net.close(id);
                }
                _ => {}
            }
        }
    }

    /// Makes every replica that has been answered connect again, to learn of a new id or of new data.
    pub(super) fn disconnect_followers(&mut self, net: &mut impl Connections) {
        self.disconnect(|replica| !replica.is_joining(), net);
    }

    pub(super) fn disconnect(
        &mut self,
        is_to_go: fn(&Replica) -> bool,
        net: &mut impl Connections,
    ) {
        self.all.retain(|&id, replica| {
            !is_to_go(replica) || {
                net.close(id);
                false
            }
        });
        self.alone_since = self.clock.now();
    }

    /// A connection has ended.
    pub fn forget(&mut self, id: ClientId, cause: &str) {
        self.announcements.remove(&id);
        if let Some(replica) = self.remove(id) {
            log::info!("Lost the replica {}: {cause}", replica.address());
        }
    }
}
