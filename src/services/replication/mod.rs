//! This server as a primary, as a replica, or as both in a chain.
//!
//! A primary's stream is what its keyspace propagates. A replica passes on its primary's stream
//! byte for byte, so that offsets agree along a chain, and propagates only to its own AOF. Its old
//! data is served, and stays on disk, until a snapshot has arrived whole and has loaded.

mod acks;
mod download;
mod failover;
mod framing;
mod handshake;
mod history;
mod peers;
mod replicas;
pub mod report;
#[cfg(test)]
mod tests;
mod transfer;
mod upstream;

use std::collections::VecDeque;

use fastrand::Rng;

pub use self::acks::AofProgress;
use self::download::{Download, Downloaded};
pub use self::failover::Failover;
use self::handshake::Outcome;
use self::history::{AuxFields, History, stored_db};
pub use self::history::{Position, ReplicationId};
pub use self::peers::Peers;
use self::replicas::Replicas;
pub use self::replicas::{Announcement, Stage};
pub use self::upstream::Shortage;
use self::upstream::{Link, Upstream};
use crate::client_id::ClientId;
use crate::clock::{Clock, Timestamp};
use crate::config::Config;
use crate::keyspace::{DbIndex, Effects, Propagation};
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
const TOO_FEW_REPLICAS: Error = Error::fixed("NOREPLICAS Not enough good replicas to write.");
const STALE: Error = Error::fixed(
    "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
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
    /// Present on a replica.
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
    pub fn resume(&mut self, aux_fields: &AuxFields, config: &Config) {
        let db = stored_db(aux_fields, config.databases);
        if let Some((position, db)) = Position::stored_in(aux_fields).zip(db) {
            self.history = History::joining(position);
            self.stream_db = db;
            if !self.is_replica() {
                self.history.shift_id(ReplicationId::random(&mut self.random));
            }
        }
        self.replicas.alone_since = self.clock.now();
        if let Some(Upstream { host, port, .. }) = &self.upstream {
            log::info!("Following the primary {host}:{port}");
        }
    }

    /// Where the data stands in the stream, to be stored with it. Every write must be sealed.
    pub fn aux_fields(&self, propagation: &Propagation) -> Vec<(&'static str, String)> {
        let db = propagation.selected().filter(|_| propagation.feeds_replicas());
        let fields = || self.history.position.aux_fields(db.unwrap_or(self.stream_db));
        self.history.has_backlog().then(fields).unwrap_or_default()
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn is_replica(&self) -> bool {
        self.upstream.is_some()
    }

    /// Whether there is a primary, a replica or a failover.
    pub fn is_in_use(&self) -> bool {
        self.is_replica() || !self.replicas.is_empty() || self.is_failing_over()
    }

    /// Whether this server's own writes should make the stream.
    pub fn feeds_stream(&self) -> bool {
        self.history.has_backlog() && !self.is_replica()
    }

    /// Whether writes wait, because a replica is about to take over.
    pub fn is_failing_over(&self) -> bool {
        self.failover.is_some()
    }

    /// Whether this is a replica that is not applying its primary's writes.
    pub fn is_link_down(&self) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| !upstream.is_applying())
    }

    /// Whether this is a replica that has yet to sync with its primary, or has stopped following it.
    pub fn needs_sync(&self) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| !upstream.has_synced())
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
        if has_enough { Ok(()) } else { Err(TOO_FEW_REPLICAS) }
    }

    /// Refuses to show data that may be out of date, if that is the setting.
    pub fn check_stale(&self, config: &Config) -> Result<(), Error> {
        if !config.replica_serve_stale_data && self.is_link_down() { Err(STALE) } else { Ok(()) }
    }

    /// Adds to the stream.
    pub fn feed(&mut self, piece: Bulk, peers: &mut Peers<impl Connections>) {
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
        }
    }

    /// Whether each that is online, and sends offsets, has applied the whole stream.
    pub fn replicas_have_caught_up(&self) -> bool {
        self.replicas.online().all(|it| it.pre_psync || it.applied >= self.position().offset)
    }

    /// Says whether a snapshot is due for `start_full_sync`. The stream is recorded from then on.
    pub fn prepare_full_sync(&mut self, config: &Config) -> bool {
        self.replicas.next_to_sync(config).inspect(|_| self.history.create_backlog()).is_some()
    }

    pub fn start_full_sync(&mut self, view: Snapshot, peers: &mut Peers<impl Connections>) {
        let mark = ReplicationId::random(&mut self.random);
        self.replicas.start_transfer(view, &self.history.position, mark, peers);
    }

    /// Whether `REPLICAOF` with that address would change nothing. It does end a stop or a shortage.
    pub fn is_following(&self, host: &str, port: u16) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| {
            upstream.host.eq_ignore_ascii_case(host)
                && upstream.port == port
                && !matches!(upstream.link, Link::Stopped(_))
                && (upstream.client().is_some() || upstream.shortage.is_none())
        })
    }

    /// Becomes a replica. It connects when the turn ends.
    pub fn follow(&mut self, address: (String, u16), net: &mut impl Connections) {
        log::info!("Following the primary {}:{}", address.0, address.1);
        let was_primary = !self.leave_primary(net);
        self.upstream = Some(Upstream::at(address.clone()));
        self.events.push_back(Event::Following { address, was_primary });
    }

    /// Becomes a primary, under a new id.
    pub fn promote(&mut self, net: &mut impl Connections) {
        if self.leave_primary(net) {
            log::info!("This server is now a primary");
            self.history.shift_id(ReplicationId::random(&mut self.random));
            self.replicas.disconnect_all(net);
            self.events.push_back(Event::Promoted);
        }
    }

    /// Says whether there was one.
    fn leave_primary(&mut self, net: &mut impl Connections) -> bool {
        let upstream = self.upstream.take();
        upstream.iter().filter_map(Upstream::client).for_each(|id| net.close(id));
        upstream.is_some()
    }

    pub fn begin_failover(&mut self, failover: Failover) -> Result<(), Error> {
        let obstacle = match (&self.failover, &self.upstream) {
            (Some(_), _) => Some("FAILOVER already in progress."),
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
        let (config, net) = (peers.config, &mut *peers.net);
        let Some(upstream) = linked_by(&mut self.upstream, id) else { return };
        let mut outcome = None;
        if let Link::Handshake(_, handshake) = &mut upstream.link {
            let mut requests = Vec::new();
            outcome = handshake.receive(data, &mut requests).transpose();
            net.send(id, |output| output.reply.raw(&requests));
            // The other server has taken over, if it has agreed to a full sync.
            self.failover.take_if(|_| handshake.awaits_snapshot());
        }
        match outcome {
            None => {}
            Some(Err(error)) => return self.drop_link(&error.to_string(), net),
            Some(Ok(Outcome::Continue(_))) if !self.history.has_backlog() => {
                return self.drop_link("it offered to resume a stream that was never begun", net);
            }
            Some(Ok(Outcome::Continue(new_id))) => {
                log::info!("Resuming from the primary at offset {}", self.history.position.offset);
                if let Some(new_id) = new_id.filter(|it| *it != self.history.position.id) {
                    self.history.shift_id(new_id);
                    self.replicas.disconnect_all(net);
                }
                return self.go_live();
            }
            Some(Ok(Outcome::Snapshot(position, framing))) => {
                let options = LoadOptions::new(config, self.clock.now());
                let download = Download::start(id, position, framing, options, &self.downloads);
                upstream.link = Link::Snapshot(id, download);
            }
        }
        // Also right after the handshake, whose last read may hold the snapshot's first bytes.
        if let Link::Snapshot(_, download) = &mut upstream.link {
            download.feed(data);
        }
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
        self.stream_db = stored_db(aux, peers.config.databases).unwrap_or_default();
        self.history = History::joining(at);
        self.replicas.disconnect_all(peers.net);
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
        self.history = History::new(&mut self.random);
        self.replicas.disconnect_all(net);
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
        let may_connect = !own.is_stopping && (upstream.stall.is_none() || self.failover.is_some());
        if may_connect && matches!(upstream.link, Link::Down) && upstream.retry_at <= now {
            let position = self.history.has_backlog().then(|| self.history.position.clone());
            upstream.connect(position, self.failover.is_some(), peers);
        }
    }

    /// A primary's part of each turn. Every write must be sealed.
    pub fn advance_replicas(&mut self, peers: &mut Peers<impl Connections>) {
        self.replicas.catch_up(&self.history, peers);
    }

    /// Ten times a second. Says whether it is time to put a `PING` into the stream.
    pub fn tick(&mut self, peers: &mut Peers<impl Connections>) -> bool {
        let now = self.clock.now();
        if now.seconds() == std::mem::replace(&mut self.last_second, now).seconds() {
            return false;
        }
        self.replicas.cron(peers);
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
        has_expired && self.feeds_stream() && self.replicas.is_empty()
    }

    /// Starts a history that no replica can resume.
    pub fn change_id(&mut self) {
        self.history.change_id(ReplicationId::random(&mut self.random));
    }

    /// Every write must be sealed.
    pub fn drop_backlog(&mut self) {
        self.history.free_backlog(&mut self.random);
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
