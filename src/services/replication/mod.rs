//! This server as a primary, as a replica, or as both in a chain.
//!
//! A primary's stream is what its keyspace propagates. A replica passes on its primary's stream
//! byte for byte, so that offsets agree along a chain, and propagates only to its own AOF. Its old
//! data is served, and stays on disk, until a snapshot has arrived whole and has loaded.

mod acks;
mod aux_fields;
mod backlog;
mod confirmations;
mod download;
mod epochs;
mod failover;
mod framing;
mod handshake;
mod history;
mod peers;
mod quorum;
mod replica;
mod replicas;
pub mod report;
mod takeover;
#[cfg(test)]
mod tests;
mod transfer;
mod upstream;

use std::collections::VecDeque;

use fastrand::Rng;

pub use self::acks::AofProgress;
use self::aux_fields::AuxFields;
pub use self::aux_fields::StoredPosition;
use self::aux_fields::{Point, Recorder};
use self::backlog::Backlog;
use self::download::{Download, Downloaded};
pub use self::epochs::{Epoch, GroupId};
use self::epochs::{Member, Message};
pub use self::failover::Failover;
use self::handshake::Outcome;
use self::history::History;
pub use self::history::{Position, ReplicationId};
pub use self::peers::Peers;
#[cfg(test)]
pub use self::quorum::Omission;
use self::quorum::Quorum;
pub use self::quorum::{Gate, Gates};
pub use self::replica::Announcement;
use self::replica::{Joiner, Promise, Stage};
use self::replicas::Replicas;
use self::takeover::{Cause, Step, Takeover};
pub use self::upstream::Shortage;
use self::upstream::{Link, Membership, Upstream};
use crate::client_id::ClientId;
use crate::clock::{Clock, Timestamp};
use crate::config::Config;
use crate::keyspace::{Batch, DbIndex, Effects, Propagation, Sealed};
use crate::logging;
use crate::output::Connections;
use crate::pages::ceiling;
use crate::persist::snapshot::{LoadError, LoadOptions, Loaded, Outlook};
use crate::rdb::Snapshot;
use crate::resp::{Bulk, Error, Request};
use crate::workers::{Jobs, Workers};

/// After this many in a row, the damage is taken to be in the primary's data.
const MAX_DAMAGED_SNAPSHOTS: u32 = 5;

const READ_ONLY: Error = Error::fixed("READONLY You can't write against a read only replica.");
const STALE: Error = Error::fixed(
    "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
);
const UNCONFIRMED: Error = Error::fixed(
    "UNCONFIRMED The outcome is unknown. The command has run, but too few replicas have confirmed \
     what it wrote or read",
);
const NO_ROOM_TO_SYNC: Error =
    Error::fixed("OOM there is no memory for the primary's snapshot beside the present data");

/// Where a snapshot from the primary stands in the stream, and what loading it gave.
pub type FullSync = (Position, Result<Loaded, LoadError>);

/// What the rest of the server has to follow.
#[derive(Debug, PartialEq)]
pub enum Event {
    /// This server has become a replica of that address. If it `was_primary`, it still feeds
    /// the stream until the turn ends, so that its offset counts the rest of a transaction.
    Following {
        address: (String, u16),
        was_primary: bool,
    },
    Promoted,
    /// The link now carries commands, for this database at first.
    LinkUp(ClientId, DbIndex),
    /// This replica's connection is now the link to a primary, for as long as it takes to fetch.
    Fetching(ClientId),
}

/// Why the replies that wait for replicas must be given up.
pub struct Unconfirmed {
    pub error: Error,
    /// Whether they will stop being withheld, so that no client may be left waiting to show them.
    pub is_final: bool,
}

pub struct Replication {
    clock: Clock,
    random: Rng,
    history: History,
    /// The database that the stream has selected, on a replica.
    stream_db: DbIndex,
    pub replicas: Replicas,
    /// The offset up to which the replicas have been asked to acknowledge.
    asked_at: Option<u64>,
    last_asked: Timestamp,
    recorder: Recorder,
    quorum: Quorum,
    /// Present on a replica, and on a primary while it fetches a later history.
    upstream: Option<Upstream>,
    downloads: Jobs<Downloaded>,
    failover: Option<Failover>,
    last_second: Timestamp,
    /// A replica acknowledges once a second, asked or not.
    is_ack_due: bool,
    events: VecDeque<Event>,
}

impl Replication {
    /// A configured replica says that it is one from the start, also while it loads its own files.
    pub fn new(config: &Config, clock: Clock, mut random: Rng, workers: &Workers) -> Self {
        Self {
            history: History::new(&mut random),
            stream_db: DbIndex(0),
            replicas: Replicas::new(clock.clone(), workers),
            asked_at: None,
            last_asked: Timestamp(0),
            recorder: Recorder::default(),
            quorum: Quorum::default(),
            upstream: config.replicaof.clone().map(Upstream::at),
            downloads: Jobs::new(workers),
            failover: None,
            last_second: Timestamp(0),
            is_ack_due: false,
            events: VecDeque::new(),
            clock,
            random,
        }
    }

    /// Goes on from the position that was stored with the data, if one was.
    pub fn resume(&mut self, stored: StoredPosition, config: &Config) {
        self.quorum.needed = config.min_replicas_to_acknowledge;
        self.quorum.epochs = stored.epochs;
        self.stream_db = stored.db(config).unwrap_or_default();
        let history = stored.into_history(config, &mut self.random);
        let is_resumed = history.map(|history| self.history = history).is_some();
        if self.quorum.needed > 0 {
            self.history.create_backlog();
        }
        match &self.upstream {
            Some(Upstream { host, port, .. }) => log::info!("Following the primary {host}:{port}"),
            None if self.quorum.needed > 0 => self.quorum.begin_takeover(Cause::Start),
            None if is_resumed => self.serve_alone(),
            None => {}
        }
        self.replicas.alone_since = self.clock.now();
        self.review_gates(config);
    }

    /// Takes up a change of `min-replicas-to-acknowledge`.
    pub fn configure(&mut self, peers: &mut Peers<impl Connections>) {
        let needed = peers.config.min_replicas_to_acknowledge;
        let was_needed = std::mem::replace(&mut self.quorum.needed, needed);
        if needed > 0 {
            self.history.create_backlog();
        }
        if self.is_replica() && needed != was_needed {
            self.drop_link("min-replicas-to-acknowledge has changed", peers.net);
            self.replicas.disconnect(|replica| replica.announced.member.is_some(), peers.net);
        } else if was_needed == 0 && needed > 0 {
            self.quorum.renew(&mut self.replicas, peers);
        } else if was_needed > 0 && needed == 0 {
            if !self.owns_stream() {
                self.leave_primary(peers.net);
                self.serve_alone();
                self.replicas.disconnect_followers(peers.net);
            }
            self.leave_group();
            self.replicas.disconnect(|replica| replica.announced.member.is_some(), peers.net);
        }
        self.review_gates(peers.config);
    }

    /// Goes on as a primary that waits for nobody, under a new id.
    fn serve_alone(&mut self) {
        self.history.shift_id(ReplicationId::random(&mut self.random));
        self.leave_group();
    }

    fn leave_group(&mut self) {
        if self.quorum.epochs.held != Epoch(0) {
            log::warn!(
                "The primary has no min-replicas-to-acknowledge: a failover can lose writes"
            );
        }
        self.quorum.epochs.leave_group();
        self.quorum.step_down();
    }

    /// Where the data stands in the stream, to be stored in a snapshot. Every write must be sealed.
    pub fn aux_fields(&self, propagation: &Propagation) -> Vec<(&'static str, String)> {
        let Point { position, db, .. } = self.point(propagation);
        if self.history.has_backlog() { aux_fields::for_snapshot(position, db) } else { Vec::new() }
    }

    fn point(&self, propagation: &Propagation) -> Point<'_> {
        let is_stream = propagation.feeds_replicas();
        let db = propagation.selected().filter(|_| is_stream).unwrap_or(self.stream_db);
        Point { position: &self.history.position, db, is_stream, epochs: self.quorum.epochs }
    }

    /// Whether the open batch must tell the AOF where the data stands, even if it has no writes.
    #[inline]
    pub fn must_record(&mut self, propagation: &Propagation, is_disk_failing: bool) -> bool {
        if !self.history.has_backlog() {
            return false;
        }
        self.reach_epoch();
        let (point, relayed) = (self.point(propagation), propagation.unsealed());
        propagation.has_unsealed_writes() || self.recorder.has_news(point, relayed, is_disk_failing)
    }

    /// Adds a batch to the stream, if that is this server's. If it `is_recorded`, its bytes wait for
    /// its aux fields to be stored, so that no replica gets beyond where a restart would resume.
    pub fn seal(
        &mut self,
        sealed: &mut Sealed,
        is_recorded: bool,
        propagation: &Propagation,
        peers: &mut Peers<impl Connections>,
    ) {
        if propagation.feeds_replicas() {
            let (start, now) = (self.history.position.offset, self.clock.micros());
            sealed.commands.pieces().for_each(|piece| self.feed(piece, peers));
            if self.quorum.needed > 0 && sealed.size() > 0 {
                let bytes = start..self.history.position.offset;
                self.quorum.confirmations.add(sealed.batch, bytes, sealed.units, now);
            }
            self.feed(Bulk::Copied(&sealed.relayed), peers);
        }
        if is_recorded {
            let mut recorder = std::mem::take(&mut self.recorder);
            let (point, has_writes) = (self.point(propagation), sealed.size() > 0);
            let fields = recorder.record(point, &sealed.relayed_lengths, has_writes);
            sealed.set_aux_fields(fields, self.clock.micros());
            self.recorder = recorder;
        }
    }

    /// The last batch that tells the AOF where the data stands.
    pub fn recorded(&mut self) -> &mut Batch {
        &mut self.recorder.batch
    }

    /// The AOF has begun a file that must say it all again, or is about to end.
    pub fn record_afresh(&mut self) {
        self.recorder.forget();
    }

    fn reach_epoch(&mut self) {
        let offset = self.history.position.offset;
        let lead = self.upstream.as_ref().and_then(|upstream| upstream.lead_reached(offset));
        lead.into_iter().for_each(|lead| self.quorum.epochs.hold(lead));
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// The link to this server's primary, if it is a replica.
    fn primary(&self) -> Option<&Upstream> {
        self.upstream.as_ref().filter(|upstream| !upstream.is_fetch)
    }

    pub fn is_replica(&self) -> bool {
        self.primary().is_some()
    }

    /// Whether there is a link on which another server's stream comes, or should.
    pub fn has_upstream(&self) -> bool {
        self.upstream.is_some()
    }

    /// Whether there is a primary, a replica, a failover or a quorum to look after.
    pub fn is_in_use(&self) -> bool {
        let has_quorum = self.quorum.needed > 0 || self.first_unconfirmed().is_some();
        self.has_upstream() || !self.replicas.is_empty() || self.is_failing_over() || has_quorum
    }

    /// Whether this is a primary whose history is its own to add to.
    pub fn owns_stream(&self) -> bool {
        self.upstream.is_none() && self.quorum.takeover.as_ref().is_none_or(Takeover::owns_stream)
    }

    /// Whether this server's own writes should make the stream.
    pub fn feeds_stream(&self) -> bool {
        self.history.has_backlog() && self.owns_stream()
    }

    #[inline(always)]
    pub fn gates(&self) -> Gates {
        self.quorum.gates
    }

    pub fn review_gates(&mut self, config: &Config) {
        match self.quorum.needed == 0 || self.is_replica() {
            true => self.quorum.gates = Gates::default(),
            false => self.quorum.review_gates(&self.replicas, config),
        }
    }

    /// Whether writes wait, because a replica is about to take over.
    pub fn is_failing_over(&self) -> bool {
        self.failover.is_some()
    }

    /// Whether this is a replica that is not applying its primary's writes.
    pub fn is_link_down(&self) -> bool {
        self.primary().is_some_and(|upstream| !upstream.is_applying())
    }

    /// Whether this is a replica that has yet to sync with its primary or has stopped following it,
    /// or a primary that shows no data until it has taken over.
    pub fn needs_sync(&self) -> bool {
        self.primary().is_some_and(|it| !it.has_synced()) || self.gates().reads != Gate::Open
    }

    /// What a replica lacks to apply its primary's writes, if anything.
    pub fn why_stalled(&self) -> Option<&Error> {
        Some(&self.upstream.as_ref()?.stall.as_ref()?.cause)
    }

    /// Why a replica has given up following its primary, if it has.
    pub fn why_stopped(&self) -> Option<Error> {
        let Link::Stopped(cause) = &self.upstream.as_ref()?.link else { return None };
        Some(Error::new(format!("MISCONF Replication has stopped, because {cause}")))
    }

    pub fn position(&self) -> &Position {
        &self.history.position
    }

    pub fn backlog_bytes(&self) -> usize {
        self.history.backlog_len()
    }

    /// Why this server takes no writes from clients, if it does not.
    #[inline]
    pub fn check_writable(&self, config: &Config) -> Result<(), Error> {
        if self.is_replica() {
            return if config.replica_read_only { Err(READ_ONLY) } else { Ok(()) };
        }
        let needed = if config.min_replicas_max_lag > 0 { config.min_replicas_to_write } else { 0 };
        let has_enough = needed == 0 || self.replicas.good(config) >= needed;
        if has_enough { self.gates().writes } else { Gate::TooFewReplicas }.check()
    }

    /// Refuses to show data that may be out of date, if that is the setting.
    pub fn check_stale(&self, config: &Config) -> Result<(), Error> {
        if !config.replica_serve_stale_data && self.is_link_down() { Err(STALE) } else { Ok(()) }
    }

    /// Adds to the stream.
    fn feed(&mut self, piece: Bulk, peers: &mut Peers<impl Connections>) {
        self.history.append(piece.bytes(), peers.config.repl_backlog_size);
        self.replicas.feed(piece, peers);
    }

    /// The offset that the stream has once so many `propagated` bytes are in it.
    pub fn offset_after(&self, propagated: u64, propagation: &Propagation) -> u64 {
        // Until there is a stream, writes reach a replica in its snapshot and take up no offsets.
        let unsealed = if propagation.feeds_replicas() { propagation.unsealed() as u64 } else { 0 };
        (self.position().offset + unsealed).saturating_sub(propagation.position() - propagated)
    }

    /// Asks the replicas how far they are, unless nothing has been written since they last were.
    pub fn ask_for_acks(&mut self, propagation: &mut Propagation) {
        let is_heard = propagation.feeds_replicas() && self.replicas.online().next().is_some();
        if is_heard && self.asked_at != Some(self.offset_after(propagation.position(), propagation))
        {
            propagation.relay(Request::new(&["REPLCONF", "GETACK", "*"]).args().encoded());
            self.asked_at = Some(self.offset_after(propagation.position(), propagation));
            self.last_asked = self.clock.now();
        }
    }

    /// Asks for the acknowledgements that would not come by themselves. A member sends them as it
    /// syncs, once there is something after its admission. Others answer only when they are asked.
    pub fn ask_for_confirmations(&mut self, propagation: &mut Propagation) {
        if self.quorum.lead.is_none() {
            return;
        }
        let (offset, is_awaited) = (self.position().offset, self.quorum.awaited_offset().is_some());
        let has_newcomer = is_awaited && self.replicas.online().any(|it| it.admitted_at >= offset);
        if has_newcomer || self.next_ask().is_some_and(|time| time <= self.clock.now()) {
            self.asked_at = None;
            self.ask_for_acks(propagation);
        } else if propagation.has_unsealed_writes() && self.replicas.without_epochs().count() > 0 {
            self.ask_for_acks(propagation);
        }
    }

    /// When to ask again those that are no members: they may have answered before they had synced.
    /// The pause grows with the wait, since one that syncs every second will be a while.
    pub fn next_ask(&self) -> Option<Timestamp> {
        const LONGEST_PAUSE_MILLIS: i64 = 20;
        self.quorum.awaited_offset()?;
        self.replicas.without_epochs().next()?;
        let pause = match self.quorum.takeover {
            Some(_) => LONGEST_PAUSE_MILLIS,
            None => self.quorum.confirmations.age(self.clock.micros()).as_millis() as i64 / 4,
        };
        Some(self.last_asked.plus_millis(pause.clamp(1, LONGEST_PAUSE_MILLIS)))
    }

    /// A primary's part of each turn in a takeover. Every write must be sealed.
    pub fn advance_takeover(&mut self, has_keys: bool, peers: &mut Peers<impl Connections>) {
        if self.quorum.needed == 0 || self.is_replica() {
            return;
        }
        self.reach_epoch();
        let Self { quorum, history, replicas, random, upstream, .. } = self;
        if let (Some(takeover), Some(fetch)) = (&mut quorum.takeover, &upstream)
            && let Step::Fetching(epoch) = takeover.step
        {
            match (fetch.client(), fetch.lead_reached(history.position.offset)) {
                (None, _) => takeover.step = Step::Gathering(None),
                (Some(_), None) => return,
                (Some(id), Some(_)) => {
                    peers.net.close(id);
                    quorum.begin_leading(epoch, history, replicas, random, peers.net);
                }
            }
            *upstream = None;
        }
        if let Some((id, end)) = quorum.advance(history, has_keys, replicas, random, peers)
            && let Some(source) = replicas.remove(id)
        {
            log::info!(
                "The replica {} has a later history, which is taken first",
                source.address()
            );
            peers.send(id, Message::Fetch(history.position.clone()).encode().as_bytes());
            *upstream = Some(Upstream::for_fetch(id, (source.host, source.announced.port), end));
            self.events.push_back(Event::Fetching(id));
        }
    }

    /// Takes up the replicas' confirmations. Says if the replies that still wait must be given up.
    pub fn review_confirmations(&mut self, config: &Config) -> Option<Unconfirmed> {
        self.quorum.confirm(&self.replicas, &self.clock);
        let is_overdue = self.quorum.confirmations.is_overdue(self.clock.micros(), config);
        // A demoted primary keeps its writes from view until it is on its successor's stream.
        let (gives_up, is_final) = match self.primary() {
            Some(upstream) => (true, upstream.is_up()),
            None if self.quorum.needed == 0 => (false, true),
            None if self.quorum.takeover.as_ref().is_some_and(|it| it.cause != Cause::Renewal) => {
                (true, true)
            }
            None => (is_overdue, false),
        };
        let gives_up = gives_up && self.first_unconfirmed().is_some();
        if is_final {
            self.quorum.confirmations.stop_waiting();
        }
        self.review_gates(config);
        gives_up.then_some(Unconfirmed { error: UNCONFIRMED, is_final })
    }

    pub fn first_unconfirmed(&self) -> Option<Batch> {
        #[cfg(test)]
        if self.quorum.omission == Some(Omission::AwaitingReplicas) {
            return None;
        }
        self.quorum.confirmations.first_batch()
    }

    pub fn reset_stats(&mut self) {
        self.replicas.reset_stats();
        self.quorum.confirmations.times = Default::default();
    }

    /// Makes a client a replica that has sent `PSYNC`, or without a `request`, `SYNC`.
    pub fn add_replica(&mut self, id: ClientId, remote: &str, request: Option<Option<Position>>) {
        let member = self.replicas.announcement(id).member.filter(|_| self.quorum.needed > 0);
        let stage = match (request, member) {
            (Some(position), Some(Member { epochs, .. })) => {
                Stage::Joining(Joiner { epochs, position, promise: Promise::New })
            }
            (Some(position), None) => Stage::Asking(position),
            (None, _) => Stage::AwaitingSnapshot,
        };
        self.replicas.announcement(id).member.take_if(|_| stage == Stage::AwaitingSnapshot);
        self.replicas.add(id, remote, stage);
    }

    /// Whether each that is online, and sends offsets, has applied the whole stream.
    pub fn replicas_have_caught_up(&self) -> bool {
        self.replicas.online().all(|it| it.pre_psync || it.applied >= self.position().offset)
    }

    /// Says whether a snapshot is due for `start_full_sync`. The stream is recorded from then on.
    pub fn prepare_full_sync(&mut self, config: &Config) -> bool {
        let is_lending = self.upstream.as_ref().is_some_and(Upstream::is_lending);
        let is_urgent = is_lending || self.gates().writes != Gate::Open;
        let is_due = self.replicas.is_snapshot_due(config, is_urgent);
        if is_due {
            self.history.create_backlog();
        }
        is_due
    }

    pub fn start_full_sync(&mut self, view: Snapshot, peers: &mut Peers<impl Connections>) {
        let mark = ReplicationId::random(&mut self.random);
        self.replicas.start_transfer(view, &self.history.position, mark, peers);
    }

    /// Whether `REPLICAOF` with that address would change nothing. It does end a stop or a shortage.
    pub fn is_following(&self, host: &str, port: u16) -> bool {
        self.primary().is_some_and(|upstream| {
            upstream.host.eq_ignore_ascii_case(host)
                && upstream.port == port
                && !matches!(upstream.link, Link::Stopped(_))
                && (upstream.client().is_some() || upstream.shortage.is_none())
        })
    }

    /// Becomes a replica. It connects when the turn ends.
    pub fn follow(&mut self, address: (String, u16), net: &mut impl Connections) {
        log::info!("Following the primary {}:{}", address.0, address.1);
        let was_primary = !self.is_replica();
        self.leave_primary(net);
        self.quorum.step_down();
        self.upstream = Some(Upstream::at(address.clone()));
        self.events.push_back(Event::Following { address, was_primary });
    }

    /// Becomes a primary. A member first takes over, and until then keeps its id.
    pub fn promote(&mut self, net: &mut impl Connections) {
        if !self.is_replica() {
            return;
        }
        log::info!("This server is now a primary");
        self.reach_epoch();
        self.leave_primary(net);
        match self.quorum.needed {
            0 => self.serve_alone(),
            _ => self.quorum.begin_takeover(Cause::Promotion),
        }
        self.replicas.disconnect_followers(net);
        self.events.push_back(Event::Promoted);
    }

    fn leave_primary(&mut self, net: &mut impl Connections) {
        if let Some(id) = self.upstream.take().as_ref().and_then(Upstream::client) {
            self.replicas.remove(id);
            net.close(id);
        }
    }

    pub fn begin_failover(&mut self, failover: Failover) -> Result<(), Error> {
        let obstacle = match (&self.failover, &self.upstream) {
            (Some(_), _) => Some("FAILOVER already in progress."),
            _ if self.quorum.takeover.is_some() => Some("FAILOVER is not valid during a takeover."),
            (_, Some(_)) => Some("FAILOVER is not valid when server is a replica."),
            _ => failover.obstacle(&self.replicas),
        };
        obstacle.map_or(Ok(()), |obstacle| Err(Error::general(obstacle)))?;
        self.failover = Some(failover);
        Ok(())
    }

    /// Follows the replica that has caught up, if one has. Every write must be sealed.
    pub fn advance_failover(&mut self, net: &mut impl Connections) {
        let Some(failover) = self.failover.as_ref().filter(|_| !self.is_replica()) else { return };
        match failover.successor(&self.replicas, self.position().offset, self.clock.now()) {
            Some(address) => self.follow(address, net),
            None if !failover.is_late(self.clock.now()) => {}
            None => _ = self.abort_failover("no replica caught up in time", net),
        }
    }

    /// Goes back to being the primary. Says whether there was a failover to give up.
    pub fn abort_failover(&mut self, cause: &str, net: &mut impl Connections) -> bool {
        let was_under_way = self.failover.take().is_some();
        if was_under_way {
            log::warn!("The failover is abandoned: {cause}");
            self.promote(net);
        }
        was_under_way
    }

    /// Takes bytes of the handshake or the snapshot from the front of the link's `input`.
    pub fn receive(&mut self, id: ClientId, data: &mut &[u8], peers: &mut Peers<impl Connections>) {
        while let Some(upstream) = linked_by(&mut self.upstream, id) {
            let handshake = match &mut upstream.link {
                Link::Handshake(_, handshake) => handshake,
                // Also right after the handshake, whose last read may hold the snapshot's first bytes.
                Link::Snapshot(_, download) => return download.feed(data),
                _ => return,
            };
            let mut requests = Vec::new();
            let outcome = handshake.receive(data, &mut requests);
            peers.net.send(id, |output| output.reply.raw(&requests));
            // The other server has taken over, if it has agreed to a full sync or speaks of epochs.
            let is_message = matches!(outcome, Ok(Some(Outcome::Message(_))));
            self.failover.take_if(|_| is_message || handshake.awaits_snapshot());
            let taken = match outcome {
                Ok(None) => return,
                Ok(Some(outcome)) => self.take_outcome(id, outcome, peers),
                Err(error) => return self.drop_link(&error.to_string(), peers.net),
            };
            taken.unwrap_or_else(|cause| self.drop_link(cause, peers.net));
        }
    }

    fn take_outcome(
        &mut self,
        id: ClientId,
        outcome: Outcome,
        peers: &mut Peers<impl Connections>,
    ) -> Result<(), &'static str> {
        let Some(upstream) = &mut self.upstream else { return Ok(()) };
        let joined = &mut self.quorum.epochs.joined;
        match outcome {
            Outcome::Continue(_) if !self.history.has_backlog() => {
                return Err("it offered to resume a stream that was never begun");
            }
            Outcome::Continue(new_id) => {
                log::info!("Resuming from the primary at offset {}", self.history.position.offset);
                if let Some(new_id) = new_id.filter(|it| *it != self.history.position.id) {
                    self.history.shift_id(new_id);
                    self.replicas.disconnect_followers(peers.net);
                }
                self.go_live();
            }
            Outcome::Snapshot(position, framing) => {
                let options = LoadOptions::new(peers.config, self.clock.now());
                let download = Download::start(id, position, framing, options, &self.downloads);
                upstream.link = Link::Snapshot(id, download);
            }
            Outcome::Message(Message::Gathering) => {
                upstream.membership = Membership::Gathered(None)
            }
            Outcome::Message(Message::Join(epoch)) if epoch > *joined => {
                *joined = epoch;
                upstream.membership = Membership::Gathered(Some(epoch));
            }
            Outcome::Message(Message::Lead(lead)) if lead.epoch >= *joined => {
                *joined = lead.epoch;
                upstream.membership = Membership::Led(lead);
            }
            Outcome::Message(Message::Join(_) | Message::Lead(_)) => {
                return Err("this server has joined a later epoch");
            }
            Outcome::Message(Message::Fetch(position)) => {
                log::info!("The primary takes this server's later history");
                let (host, port) = (Some(upstream.host.clone()), upstream.port);
                *self.replicas.announcement(id) = Announcement {
                    host,
                    port,
                    capa_eof: true,
                    capa_psync2: true,
                    ..Default::default()
                };
                self.replicas.add(id, "", Stage::Asking(Some(position)));
            }
        }
        Ok(())
    }

    /// The primary's snapshot, once it has loaded. Call `adopt` or `reject_snapshot` next.
    pub fn take_full_sync(&mut self, effects: &mut Effects) -> Option<FullSync> {
        let Downloaded { link, position, loaded, outgrown } = self.downloads.next_result()?;
        let Some(upstream) = linked_by(&mut self.upstream, link) else {
            effects.garbage.push(Box::new(loaded));
            return None;
        };
        let Some(taken) = outgrown else { return Some((position, loaded)) };
        // Another try is of no use until there is clearly more room than this one had.
        let memory = ceiling::room_for_write(0) + taken + taken / 4;
        upstream.shortage = Some(Shortage { cause: NO_ROOM_TO_SYNC, disk: 0, memory });
        Some((position, Err(LoadError::NoMemory)))
    }

    /// The data is now that of the primary's snapshot, which had these aux fields.
    pub fn adopt(&mut self, at: Position, aux: &AuxFields, peers: &mut Peers<impl Connections>) {
        self.stream_db = StoredPosition::in_snapshot(aux).db(peers.config).unwrap_or_default();
        self.history = History::joining(at, Backlog::default());
        self.replicas.disconnect_followers(peers.net);
        self.go_live();
    }

    /// Asks for another snapshot only if that may load: each one costs the primary dearly.
    pub fn reject_snapshot(&mut self, error: &LoadError, net: &mut impl Connections) {
        self.drop_link(&format!("its snapshot cannot be loaded: {error}"), net);
        let Some(upstream) = &mut self.upstream else { return };
        upstream.damaged_snapshots += u32::from(error.outlook() == Outlook::Doubtful);
        if error.outlook() == Outlook::Hopeless
            || upstream.damaged_snapshots >= MAX_DAMAGED_SNAPSHOTS
        {
            let cause = format!("the primary's snapshot does not load: {error}");
            upstream.stop(cause, self.clock.now());
        }
    }

    fn go_live(&mut self) {
        let Some(upstream) = &mut self.upstream else { return };
        let Some(id) = upstream.client() else { return };
        upstream.go_live(id, self.history.position.offset);
        match upstream.membership {
            Membership::Led(_) => self.reach_epoch(),
            _ => self.leave_group(),
        }
        self.failover = None;
        self.events.push_back(Event::LinkUp(id, self.stream_db));
    }

    pub fn drop_link(&mut self, cause: &str, net: &mut impl Connections) {
        if let Some(id) = self.upstream.as_ref().and_then(Upstream::client) {
            net.close(id);
            self.forget(id, cause, net);
        }
    }

    /// A connection of any kind has ended.
    pub fn forget(&mut self, id: ClientId, cause: &str, net: &mut impl Connections) {
        self.replicas.forget(id, cause);
        if let Some(upstream) = linked_by(&mut self.upstream, id) {
            upstream.lose_link(cause, self.clock.now());
            self.abort_failover(cause, net);
        }
    }

    /// Takes a request from the primary after it has run. `db` is the database that is selected
    /// now, and is absent inside a transaction.
    pub fn record_applied(
        &mut self,
        request: &[u8],
        db: Option<DbIndex>,
        peers: &mut Peers<impl Connections>,
    ) {
        let Some(upstream) = &mut self.upstream else { return };
        let Some(db) = db else { return upstream.unfinished.extend_from_slice(request) };
        for bytes in [&std::mem::take(&mut upstream.unfinished), request] {
            self.feed(Bulk::Copied(bytes), peers);
        }
        self.stream_db = db;
    }

    pub fn is_link(&self, id: ClientId) -> bool {
        self.upstream.as_ref().and_then(Upstream::client) == Some(id)
    }

    /// A request from the primary has failed, so this server's data is no longer on its stream.
    pub fn stop_following(&mut self, error: &Error, net: &mut impl Connections) {
        let Some(upstream) = &mut self.upstream else { return };
        let shown = logging::user_data(error.text());
        upstream.stop(format!("a command from the primary fails: {shown}"), self.clock.now());
        // A member's data still holds the history so far, and a takeover must learn of that.
        let id = ReplicationId::random(&mut self.random);
        self.history = match self.quorum.needed {
            0 => History::new(&mut self.random),
            _ => History::joining(Position { id, ..self.history.position }, Backlog::default()),
        };
        self.recorder.forget();
        self.replicas.disconnect_followers(net);
    }

    /// Takes the primary's `REPLCONF GETACK`.
    pub fn handle_getack(&mut self, id: ClientId) {
        if let Some(Upstream { link: Link::Up(_, acks), .. }) = linked_by(&mut self.upstream, id) {
            acks.ask(self.history.position.offset);
        }
    }

    /// Takes admission's word on whether there is room for the primary's next command.
    pub fn set_shortage(&mut self, shortage: Option<Shortage>) {
        if let Some(upstream) = &mut self.upstream {
            upstream.shortage = shortage;
        }
    }

    /// A shortage that admission will not look at again, since there is no link to bring a command.
    pub fn unlinked_shortage(&self) -> Option<&Shortage> {
        self.upstream.as_ref().filter(|upstream| upstream.client().is_none())?.shortage.as_ref()
    }

    /// A replica's part of each turn: connects, unless it `is_stopping`, or acknowledges.
    pub fn advance_link(&mut self, own: OwnState, peers: &mut Peers<impl Connections>) {
        let (now, is_ack_due) = (self.clock.now(), std::mem::take(&mut self.is_ack_due));
        let Some(upstream) = &mut self.upstream else { return };
        upstream.review_stall(own.full_disk, now);
        upstream.acknowledge(self.history.position.offset, own.progress, is_ack_due, peers);
        // A primary would count a stalled replica that has just connected as a good one.
        let is_fit = upstream.stall.is_none() || self.failover.is_some();
        let may_connect = is_fit && !own.is_stopping && !upstream.is_fetch;
        if may_connect && matches!(upstream.link, Link::Down) && upstream.retry_at <= now {
            let position = self.history.has_backlog().then(|| self.history.position.clone());
            let Quorum { epochs, needed, .. } = self.quorum;
            let member = (needed > 0).then_some(Member { epochs, needed });
            upstream.connect(position, self.failover.is_some(), member, peers);
        }
    }

    /// A primary's part of each turn. Every write must be sealed.
    pub fn advance_replicas(&mut self, peers: &mut Peers<impl Connections>) {
        let offset = self.history.position.offset;
        let mut lead = self.quorum.lead;
        if let Some(upstream) = self.primary() {
            // A replica passes its epoch on, but takes no member back to an earlier state.
            lead = upstream.lead_reached(offset);
            let is_ahead = |it: &Joiner| {
                let own = |epoch| {
                    it.epochs.joined > epoch || it.epochs.held == epoch && it.offset() > offset
                };
                lead.is_none_or(|lead| own(lead.epoch))
            };
            for id in self.replicas.joiner_ids(is_ahead) {
                self.replicas.turn_away(
                    id,
                    "it may be ahead of the replica that it follows",
                    peers,
                );
            }
        }
        lead.into_iter().for_each(|lead| self.replicas.admit_joiners(lead, peers));
        self.replicas.catch_up(&self.history, peers);
    }

    /// Ten times a second. Says whether it is time to put a `PING` into the stream.
    pub fn tick(&mut self, peers: &mut Peers<impl Connections>) -> bool {
        let now = self.clock.now();
        self.recorder.tick();
        if now.seconds() == std::mem::replace(&mut self.last_second, now).seconds() {
            return false;
        }
        self.replicas.cron(peers);
        if !self.is_replica() {
            self.quorum.review_weakness(&self.replicas);
        }
        self.is_ack_due = true;
        if self.upstream.as_ref().is_some_and(|upstream| upstream.cron(now, peers)) {
            self.drop_link("it has been silent for longer than repl-timeout", peers.net);
        }
        let period = peers.config.repl_ping_replica_period.max(1);
        (now.seconds() as u64).is_multiple_of(period) && !self.replicas.is_empty()
    }

    /// Whether there has been no replica for `repl-backlog-ttl`.
    pub fn is_backlog_unused(&self, config: &Config) -> bool {
        let alone_for = self.clock.now().seconds_since(self.replicas.alone_since);
        let has_expired = (1..=alone_for).contains(&config.repl_backlog_ttl);
        has_expired && self.feeds_stream() && self.replicas.is_empty() && self.quorum.needed == 0
    }

    /// Starts a history that no replica can resume.
    pub fn change_id(&mut self) {
        self.history.change_id(ReplicationId::random(&mut self.random));
    }

    /// Every write must be sealed.
    pub fn drop_backlog(&mut self) {
        self.history.free_backlog(&mut self.random);
        self.recorder.forget();
    }

    #[cfg(test)]
    pub fn omit(&mut self, omission: Omission) {
        self.quorum.omission = Some(omission);
        if omission == Omission::StoringEpochs {
            self.quorum.epochs = Default::default();
        }
    }

    /// Whether a worker that began to load the primary's snapshot now would wait for more of it.
    #[cfg(any(test, fuzzing))]
    pub fn is_receiving_snapshot(&self) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| upstream.bytes_synced().is_some())
    }
}

/// What a replica must know of the rest of its own server.
pub struct OwnState {
    pub progress: AofProgress,
    /// Why the disk takes no write at all.
    pub full_disk: Option<Error>,
    pub is_stopping: bool,
}

fn linked_by(upstream: &mut Option<Upstream>, id: ClientId) -> Option<&mut Upstream> {
    upstream.as_mut().filter(|upstream| upstream.client() == Some(id))
}
