//! This server as a primary, as a replica, or as both in a chain.
//!
//! A primary's stream is what its keyspace propagates. A replica passes on its primary's stream
//! byte for byte, so that offsets agree along a chain, and propagates only to its own AOF. Its old
//! data is served, and stays on disk, until a snapshot has arrived whole and has loaded.
//!
//! `Replication` keeps the role, and joins three parts: the `Stream` with its replicas, the `Upstream`
//! link to a primary, and the `Quorum` that `min-replicas-to-acknowledge` asks of a primary.

mod acks;
mod aux_fields;
mod backlog;
mod confirmations;
mod download;
mod epochs;
mod failover;
mod framing;
mod gates;
mod handshake;
mod history;
mod peers;
mod quorum;
mod replica;
mod replicas;
pub mod report;
mod risk;
mod stream;
mod takeover;
#[cfg(test)]
mod tests;
mod transfer;
mod upstream;

use std::collections::VecDeque;

use fastrand::Rng;

pub use self::acks::AofProgress;
use self::aux_fields::AuxFields;
pub use self::aux_fields::{StoredPosition, for_recovered};
use self::download::Downloaded;
pub use self::epochs::{Epoch, GroupId};
use self::epochs::{Member, Message};
pub use self::failover::Failover;
pub use self::gates::{Gate, Gates};
pub use self::history::{Position, ReplicationId};
pub use self::peers::Peers;
pub use self::quorum::Held;
#[cfg(test)]
pub use self::quorum::Omission;
use self::quorum::Quorum;
use self::replica::Joiner;
pub use self::replica::{Announcement, SyncRequest};
use self::stream::Stream;
use self::takeover::{Cause, Takeover};
pub use self::upstream::Shortage;
use self::upstream::{Link, Membership, Upstream};
use crate::client_id::ClientId;
use crate::clock::{Clock, Timestamp};
use crate::config::Config;
use crate::keyspace::{DbIndex, Effects, Propagation, Sealed};
use crate::logging;
use crate::output::Connections;
use crate::pages::ceiling;
use crate::persist::snapshot::{LoadError, Loaded};
use crate::resp::{Bulk, Error};
use crate::workers::{Jobs, Workers};

const NO_QUORUM: &str = "its min-replicas-to-acknowledge is 0";
const READ_ONLY: Error = Error::fixed("READONLY You can't write against a read only replica.");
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
    /// This replica's connection is now the link to a primary, for as long as it takes to fetch.
    Fetching(ClientId),
}

pub struct Replication {
    clock: Clock,
    pub stream: Stream,
    pub quorum: Quorum,
    /// Why a failover could lose a write, as it was last logged.
    risk: Option<&'static str>,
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
    pub fn new(config: &Config, clock: Clock, random: Rng, workers: &Workers) -> Self {
        Self {
            stream: Stream::new(clock.clone(), random, workers),
            quorum: Quorum::default(),
            risk: None,
            upstream: config.replicaof.clone().map(Upstream::at),
            downloads: Jobs::new(workers),
            failover: None,
            last_second: Timestamp(0),
            is_ack_due: false,
            events: VecDeque::new(),
            clock,
        }
    }

    /// Goes on from the position that was stored with the data, if one was.
    pub fn resume(&mut self, stored: StoredPosition, peers: &mut Peers<impl Connections>) {
        let is_resumed = self.stream.resume(stored, peers.config);
        self.quorum.set_needed(peers.config.min_replicas_to_acknowledge, &mut self.stream);
        match &self.upstream {
            Some(Upstream { host, port, .. }) => log::info!("Following the primary {host}:{port}"),
            None if is_resumed || self.quorum.needed() > 0 => {
                self.become_primary(Cause::Start, peers.net)
            }
            None => {}
        }
    }

    /// A member first takes over, and until then keeps its id. Any other serves under a new one.
    fn become_primary(&mut self, cause: Cause, net: &mut impl Connections) {
        self.leave_primary(net);
        if self.quorum.needed() > 0 {
            self.stream.replicas.disconnect_followers(net);
            self.quorum.begin_takeover(cause, self.clock.now());
        } else {
            self.stream.shift_id(None, net);
            self.stream.leave_group(NO_QUORUM);
        }
    }

    /// Takes up a change of `min-replicas-to-acknowledge`.
    pub fn configure(&mut self, peers: &mut Peers<impl Connections>) {
        let needed = peers.config.min_replicas_to_acknowledge;
        match (self.quorum.set_needed(needed, &mut self.stream), needed) {
            (old, new) if old == new => {}
            _ if self.is_replica() => {
                self.drop_link("min-replicas-to-acknowledge has changed", peers.net)
            }
            (0, _) => self.quorum.renew(&mut self.stream, peers),
            (_, 0) => self.end_quorum(peers.net),
            _ => {}
        }
    }

    /// A primary that has its replicas stays in their group. One that has not goes on without them:
    /// whatever history they come back with, they will take this one's.
    fn end_quorum(&mut self, net: &mut impl Connections) {
        if self.quorum.takeover().is_some() || self.quorum.gates().writes == Gate::TooFewReplicas {
            self.become_primary(Cause::Promotion, net);
        }
        self.quorum.step_down();
    }

    /// Adds a batch to the stream, as `Stream::seal` does, and has its writes wait for replicas.
    pub fn seal(
        &mut self,
        sealed: &mut Sealed,
        is_recorded: bool,
        propagation: &Propagation,
        peers: &mut Peers<impl Connections>,
    ) {
        if propagation.feeds_replicas() {
            self.quorum.await_replicas(sealed, &self.stream);
        }
        self.stream.seal(sealed, is_recorded, propagation, peers);
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// The link to this server's primary, if it is a replica.
    fn primary(&self) -> Option<&Upstream> {
        self.upstream.as_ref().filter(|_| !self.quorum.is_fetching())
    }

    pub fn is_replica(&self) -> bool {
        self.primary().is_some()
    }

    /// Whether there is a primary, a replica, a failover or a quorum to look after.
    pub fn is_in_use(&self) -> bool {
        let has_quorum = self.quorum.needed() > 0 || self.quorum.first_unconfirmed().is_some();
        self.is_replica()
            || !self.stream.replicas.is_empty()
            || self.is_failing_over()
            || has_quorum
    }

    /// Whether this is a primary whose history is its own to add to.
    pub fn owns_stream(&self) -> bool {
        self.upstream.is_none() && self.quorum.takeover().is_none_or(Takeover::owns_stream)
    }

    /// Whether this is a primary that has all that its group has acknowledged.
    pub fn has_history(&self) -> bool {
        self.upstream.is_none()
            && self.quorum.takeover().is_none_or(|it| it.cause == Cause::Renewal)
    }

    /// For how many milliseconds a replica has been without its primary, if it has ever had it. A
    /// member's data counts as fresh, since a takeover brings it up to date.
    pub fn data_age(&self) -> Option<i64> {
        let upstream = self.primary()?;
        let is_member = self.quorum.needed() > 0 && self.stream.epochs.held != Epoch(0);
        let age = upstream.down_since.map(|since| self.clock.now().millis_since(since));
        if upstream.is_up() || is_member { Some(0) } else { age }
    }

    /// The data is no longer that of any stream or group. Call `follow` or `promote` next.
    pub fn forget_history(&mut self, net: &mut impl Connections) {
        self.stream.diverge(false, net);
        self.stream.epochs = Default::default();
        self.quorum.set_needed(self.quorum.needed(), &mut self.stream);
    }

    /// Whether this server's own writes should make the stream.
    pub fn feeds_stream(&self) -> bool {
        self.stream.history.has_backlog() && self.owns_stream()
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
        self.primary().is_some_and(|it| !it.has_synced()) || self.quorum.gates().reads != Gate::Open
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

    /// Why this server takes no writes from clients, if it does not.
    #[inline(always)]
    pub fn check_writable(&self, config: &Config) -> Result<(), Error> {
        if self.is_replica() {
            return if config.replica_read_only { Err(READ_ONLY) } else { Ok(()) };
        }
        let needed = if config.min_replicas_max_lag > 0 { config.min_replicas_to_write } else { 0 };
        let has_enough = needed == 0 || self.stream.replicas.good(config) >= needed;
        if has_enough { self.quorum.gates().writes } else { Gate::TooFewReplicas }.check()
    }

    /// Refuses to show data that may be out of date, if that is the setting.
    pub fn check_stale(&self, config: &Config) -> Result<(), Error> {
        if !config.replica_serve_stale_data && self.is_link_down() { Err(STALE) } else { Ok(()) }
    }

    /// Why a failover could lose an acknowledged write, as far as this server can see.
    fn find_risk(&self) -> Option<&'static str> {
        let needed = Some(self.quorum.needed()).filter(|&needed| needed > 0)?;
        risk::find(&self.stream.replicas, needed, self.is_replica())
    }

    /// A primary's part of each turn in a takeover. Every write must be sealed.
    pub fn advance_takeover(&mut self, has_keys: bool, peers: &mut Peers<impl Connections>) {
        if let Some(fetch) = self.upstream.as_ref().filter(|_| self.quorum.is_fetching()) {
            let is_whole = fetch.lead_reached(self.stream.position().offset).is_some();
            if is_whole || fetch.client().is_none() {
                self.leave_primary(peers.net);
                self.quorum.end_fetch(is_whole, &mut self.stream, peers.net);
            }
        }
        if let Some((id, end)) = self.quorum.advance(has_keys, &mut self.stream, peers)
            && let Some(source) = self.stream.replicas.remove(id)
        {
            log::info!("Taking the later history of the replica {}", source.address());
            peers.send(id, Message::Fetch(self.stream.position().clone()).encode().as_bytes());
            self.upstream =
                Some(Upstream::for_fetch(id, (source.host, source.announced.port), end));
            self.events.push_back(Event::Fetching(id));
        }
    }

    /// Takes up the replicas' confirmations.
    pub fn confirm(&mut self, config: &Config) -> Held {
        match self.primary().map(Upstream::is_up) {
            // A demoted primary hides its last writes until it is on its successor's stream.
            Some(is_up) => self.quorum.give_up(is_up),
            None => self.quorum.confirm(&self.stream, config),
        }
    }

    /// Says whether a snapshot is due for `start_full_sync`. The stream is recorded from then on.
    pub fn prepare_full_sync(&mut self, config: &Config) -> bool {
        let is_fetched = self.upstream.as_ref().is_some_and(Upstream::is_fetched);
        let is_urgent = is_fetched || self.quorum.gates().writes != Gate::Open;
        let is_due = self.stream.replicas.is_snapshot_due(config, is_urgent);
        if is_due {
            self.stream.history.create_backlog();
        }
        is_due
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

    /// Becomes a primary, unless it is one.
    pub fn promote(&mut self, net: &mut impl Connections) {
        if self.is_replica() {
            log::info!("This server is now a primary");
            self.become_primary(Cause::Promotion, net);
            self.events.push_back(Event::Promoted);
        }
    }

    fn leave_primary(&mut self, net: &mut impl Connections) {
        if let Some(id) = self.upstream.take().as_ref().and_then(Upstream::client) {
            self.stream.replicas.remove(id);
            net.close(id);
        }
    }

    pub fn begin_failover(&mut self, failover: Failover) -> Result<(), Error> {
        let obstacle = match (&self.failover, &self.upstream) {
            (Some(_), _) => Some("FAILOVER already in progress."),
            _ if self.quorum.takeover().is_some() => {
                Some("FAILOVER is not valid during a takeover.")
            }
            (_, Some(_)) => Some("FAILOVER is not valid when server is a replica."),
            _ if self.quorum.needed() > 1 => Some(
                "FAILOVER brings the new primary one replica, and min-replicas-to-acknowledge needs \
                 more. Promote a replica, and have the others follow it.",
            ),
            _ => failover.obstacle(&self.stream.replicas),
        };
        obstacle.map_or(Ok(()), |obstacle| Err(Error::general(obstacle)))?;
        self.failover = Some(failover);
        Ok(())
    }

    /// Follows the replica that has caught up, if one has. Every write must be sealed.
    pub fn advance_failover(&mut self, net: &mut impl Connections) {
        let Some(failover) = self.failover.as_ref().filter(|_| !self.is_replica()) else { return };
        match failover.successor(
            &self.stream.replicas,
            self.stream.position().offset,
            self.clock.now(),
        ) {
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
        let Some(upstream) = linked_by(&mut self.upstream, id) else { return };
        let resumes = upstream.receive(data, &mut self.stream, &self.downloads, peers);
        // The other server has taken over, if it has agreed to a full sync or speaks of epochs.
        self.failover.take_if(|_| upstream.is_syncing() || upstream.membership != Membership::None);
        match resumes {
            Ok(true) => self.go_live(),
            Ok(false) => {}
            Err(error) => self.drop_link(&error.to_string(), peers.net),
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
        self.stream.adopt(at, aux, peers);
        self.go_live();
    }

    pub fn reject_snapshot(&mut self, error: &LoadError, net: &mut impl Connections) {
        self.drop_link(&format!("its snapshot cannot be loaded: {error}"), net);
        self.upstream.iter_mut().for_each(|it| it.reject_snapshot(error, self.clock.now()));
    }

    fn go_live(&mut self) {
        let Some(upstream) = &mut self.upstream else { return };
        let Some(id) = upstream.client() else { return };
        upstream.go_live(id, self.stream.position().offset);
        match upstream.membership {
            Membership::Led(_) => upstream.reach_epoch(&mut self.stream),
            _ if self.quorum.needed() == 0 => self.stream.leave_group(NO_QUORUM),
            _ => self.stream.leave_group("its primary has no min-replicas-to-acknowledge"),
        }
        self.failover = None;
        self.events.push_back(Event::LinkUp(id, self.stream.db));
    }

    pub fn drop_link(&mut self, cause: &str, net: &mut impl Connections) {
        if let Some(id) = self.upstream.as_ref().and_then(Upstream::client) {
            net.close(id);
            self.forget(id, cause, net);
        }
    }

    /// A connection of any kind has ended.
    pub fn forget(&mut self, id: ClientId, cause: &str, net: &mut impl Connections) {
        let Some(upstream) = linked_by(&mut self.upstream, id) else {
            return self.stream.replicas.forget(id, cause);
        };
        // During a fetch, the primary is among the replicas.
        self.stream.replicas.remove(id);
        upstream.lose_link(cause, self.clock.now());
        self.abort_failover(cause, net);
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
            self.stream.feed(Bulk::Copied(bytes), peers);
        }
        self.stream.db = db;
        upstream.reach_epoch(&mut self.stream);
    }

    pub fn is_link(&self, id: ClientId) -> bool {
        self.upstream.as_ref().and_then(Upstream::client) == Some(id)
    }

    /// A request from the primary has failed, so this server's data is no longer on its stream.
    pub fn stop_following(&mut self, error: &Error, net: &mut impl Connections) {
        let Some(upstream) = &mut self.upstream else { return };
        let shown = logging::user_data(error.text());
        upstream.stop(format!("a command from the primary fails: {shown}"), self.clock.now());
        self.stream.diverge(self.quorum.needed() > 0, net);
    }

    /// Takes the primary's `REPLCONF GETACK`.
    pub fn handle_getack(&mut self, id: ClientId) {
        if let Some(Upstream { link: Link::Up(_, acks), .. }) = linked_by(&mut self.upstream, id) {
            acks.ask(self.stream.position().offset);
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
        upstream.acknowledge(self.stream.position().offset, own.progress, is_ack_due, peers);
        // A primary would count a stalled replica that has just connected as a good one.
        let is_fit = upstream.stall.is_none() || self.failover.is_some();
        let may_connect = is_fit && !own.is_stopping && !self.quorum.is_fetching();
        if may_connect && matches!(upstream.link, Link::Down) && upstream.retry_at <= now {
            let position =
                self.stream.history.has_backlog().then(|| self.stream.history.position.clone());
            let (epochs, needed) = (self.stream.epochs, self.quorum.needed());
            let member = (needed > 0).then_some(Member { epochs, needed });
            upstream.connect(position, self.failover.is_some(), member, peers);
        }
    }

    /// A primary's part of each turn. Every write must be sealed.
    pub fn advance_replicas(&mut self, peers: &mut Peers<impl Connections>) {
        let offset = self.stream.position().offset;
        match self.primary().map(|upstream| (upstream.membership, upstream.lead_reached(offset))) {
            None if self.quorum.needed() > 0 && self.quorum.lead().is_none() => {}
            None => self.stream.replicas.admit_joiners(self.quorum.lead(), peers),
            // A replica passes its epoch on, but takes no member back to an earlier state.
            Some((membership, lead)) => {
                let may_be_ahead = |joiner: &Joiner| match lead {
                    Some(lead) => joiner.is_beyond(lead.epoch, offset),
                    None => membership != Membership::None || self.is_link_down(),
                };
                for id in self.stream.replicas.joiner_ids(may_be_ahead) {
                    let cause = "it may be ahead of the replica that it follows";
                    self.stream.replicas.turn_away(id, cause, peers);
                }
                self.stream.replicas.admit_joiners(lead, peers);
            }
        }
        self.stream.replicas.catch_up(&self.stream.history, peers);
    }

    /// Ten times a second. Says whether it is time to put a `PING` into the stream.
    pub fn tick(&mut self, peers: &mut Peers<impl Connections>) -> bool {
        let now = self.clock.now();
        self.stream.tick();
        if now.seconds() == std::mem::replace(&mut self.last_second, now).seconds() {
            return false;
        }
        self.stream.replicas.cron(peers);
        self.quorum.takeover().iter().for_each(|it| it.remind(self.quorum.needed(), &self.stream));
        let risk = self.find_risk();
        let is_new = std::mem::replace(&mut self.risk, risk) != risk;
        if let Some(risk) = risk.filter(|_| is_new) {
            log::warn!("A failover could lose acknowledged writes: {risk}");
        }
        self.is_ack_due = true;
        if self.upstream.as_ref().is_some_and(|upstream| upstream.cron(now, peers)) {
            self.drop_link("it has been silent for longer than repl-timeout", peers.net);
        }
        let period = peers.config.repl_ping_replica_period.max(1);
        (now.seconds() as u64).is_multiple_of(period) && !self.stream.replicas.is_empty()
    }

    /// Whether there has been no replica for `repl-backlog-ttl`.
    pub fn is_backlog_unused(&self, config: &Config) -> bool {
        let alone_for = self.clock.now().seconds_since(self.stream.replicas.alone_since);
        let has_expired = (1..=alone_for).contains(&config.repl_backlog_ttl);
        has_expired
            && self.feeds_stream()
            && self.stream.replicas.is_empty()
            && self.quorum.needed() == 0
    }

    #[cfg(test)]
    pub fn omit(&mut self, omission: Omission) {
        self.quorum.omission = Some(omission);
        if omission == Omission::StoringEpochs {
            self.stream.epochs = Default::default();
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
