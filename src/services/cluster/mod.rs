//! This server as a node of Redis Cluster. Outside cluster mode there is no `Cluster`.
//!
//! It is a state machine that is fed the bus's bytes and the time. It decides this node's role and
//! slots, and leaves it to the executor to bring replication and the keys into line with them.
//!
//! | Part | Job |
//! | --- | --- |
//! | `view`, `shard`, `state` | What is known: the nodes and their slots, and this shard's moves |
//! | `message`, `nodes_file`, `record` | The forms of that on the bus, on disk and in the stream |
//! | `links`, `reception`, `gossip`, `store` | Telling, hearing and saving it |
//! | `claims`, `failures`, `election`, `orphans` | The rules by which it changes |
//! | `doubts`, `tasks`, `import`, `export`, `slot_stream` | Moving keys, and whole slots |
//! | `admin`, `report`, `routes` | What clients may do with it |

mod admin;
mod claims;
mod doubts;
mod election;
mod export;
mod failures;
mod gossip;
mod import;
mod links;
pub mod message;
mod node;
pub mod nodes_file;
mod orphans;
mod reception;
mod record;
mod report;
mod routes;
mod shard;
mod slot_stream;
mod state;
mod store;
mod task;
mod tasks;
#[cfg(test)]
mod tests;
mod view;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use self::admin::{Admin, FailoverMode, SlotSetting};
use self::doubts::{Attempts, Doubts};
use self::election::Election;
use self::failures::Availability;
use self::links::Links;
use self::message::{Body, Fault};
#[cfg(test)]
pub use self::node::Role;
pub use self::node::{Addresses, Node, NodeId};
pub use self::reception::Publication;
use self::reception::Reception;
use self::record::Mark;
pub use self::record::Record;
pub use self::report::Report;
use self::routes::Handoff;
pub use self::routes::{Asker, Detour, Route, slot_of};
use self::shard::Shard;
use self::slot_stream::Frozen;
pub use self::state::Standing;
use self::state::{State, To};
use self::store::Store;
use self::tasks::Tasks;
pub use self::view::View;
use crate::client_id::{ClientId, Endpoint};
use crate::clock::{Clock, TICK_MILLIS, Timestamp};
use crate::commands::{Outcome, Query, refuse_if};
use crate::config::{Config, Fsync};
use crate::hash_slot::SlotSet;
use crate::keyspace::{Batch, Keyspace, Sealed};
use crate::output::Connections;
use crate::persist::Disk;
use crate::resp::Error;
use crate::workers::Workers;

/// The most bad messages that are logged in one second.
const MAX_COMPLAINTS: u32 = 10;

/// What replication has to follow.
pub struct RoleChange {
    /// None for a primary.
    pub primary: Option<(String, u16)>,
    /// Whether the data, and its place in a stream, are those of a shard that this node has left.
    pub has_left_shard: bool,
}

/// What requests are routed by, worked out once for each change.
#[derive(Default)]
struct Routing {
    /// The count of changes, and the other things, that it was worked out from.
    basis: (u64, bool, Option<Handoff>),
    /// The slots for which any request runs here.
    plain: SlotSet,
    /// Whether clients that wait have yet to be looked at again.
    is_new: bool,
}

pub struct Cluster {
    state: State,
    links: Links,
    election: Election,
    availability: Availability,
    tasks: Tasks,
    store: Store,
    routing: Routing,
    /// The primary that replication was last told of.
    followed: Option<(String, u16)>,
    /// Messages for other nodes, by the batch that they could reveal.
    publications: BTreeMap<Batch, Vec<Publication>>,
    attempts: Attempts,
    /// Whether the data is from this node's own AOF, which has every write that it acknowledged.
    has_own_writes: bool,
    announces_ip: bool,
    next_tick: Timestamp,
    /// A second, and how many bad messages have come in it.
    complaints: (i64, u32),
}

impl Cluster {
    /// Reads `nodes.conf`, or makes it. Call `end_load` once the data is loaded.
    pub fn open(
        config: &Config,
        clock: Clock,
        mut random: fastrand::Rng,
        disk: Arc<dyn Disk>,
        workers: &Workers,
    ) -> Result<Self, String> {
        let now = clock.now();
        let (lock, contents) = store::open(&*disk, now, &mut random, config)?;
        let is_new = contents.is_none();
        let (view, shard) = match contents {
            Some(contents) => (contents.view, Shard::new(contents.marks, contents.version)),
            None => {
                let [id, shard] = [(); 2].map(|()| NodeId::random(&mut random));
                let myself = Node::new(id, shard, Addresses::announced(config));
                (View::new(myself, 0, 0), Shard::new(Default::default(), Some(0)))
            }
        };
        log::info!(
            "This is {} node {} of a cluster",
            if is_new { "the new" } else { "the" },
            view.my_id()
        );
        let state = State::new(view, shard, clock, random);
        let mut cluster = Self {
            store: Store::new(disk, lock, workers, &state, is_new, config)?,
            state,
            links: Links::default(),
            election: Election::default(),
            availability: Availability::new(now),
            tasks: Tasks::new(workers),
            routing: Routing::default(),
            followed: None,
            publications: BTreeMap::new(),
            attempts: Attempts::default(),
            has_own_writes: config.appendonly && config.appendfsync == Fsync::Always,
            announces_ip: false,
            next_tick: now,
            complaints: (0, 0),
        };
        cluster.configure(config);
        Ok(cluster)
    }

    /// Takes up what this node is to say of itself.
    pub fn configure(&mut self, config: &Config) {
        let (myself, announced) = (self.state.view.change_myself(), Addresses::announced(config));
        let announced_ip = std::mem::replace(&mut self.announces_ip, !announced.ip.is_empty());
        let is_learnt = !announced_ip && !self.announces_ip;
        let ip = if is_learnt { &myself.addresses.ip } else { &announced.ip }.clone();
        myself.addresses = Addresses { ip, ..announced };
        myself.hostname.clone_from(&config.cluster_announce_hostname);
        myself.nodename.clone_from(&config.cluster_announce_human_nodename);
        myself.never_stands = config.cluster_replica_no_failover;
    }

    /// Takes a record from the files that are being loaded.
    pub fn load_record(&mut self, record: Option<Record>) {
        self.state.shard.load(record);
    }

    pub fn end_load(&mut self) {
        self.state.shard.end_load(&mut self.state.view);
    }

    /// Takes a record from the primary, whose snapshot may have none.
    pub fn inherit_record(&mut self, record: Option<Record>) {
        let view = &mut self.state.view;
        // The stream may tell of the primary's shard before the bus does.
        if let Some((primary, record)) = view.myself().primary().zip(record.as_ref())
            && view.myself().shard != record.shard
            && !self.state.has_left_shard
        {
            view.set_shard(primary, record.shard);
        }
        self.state.shard.inherit(view, record);
    }

    /// The record that goes with the data as it is now.
    pub fn record(&self) -> Option<Record> {
        self.state.shard.record(&self.state.view)
    }

    pub fn view(&self) -> &View {
        &self.state.view
    }

    pub fn admin<'a>(&'a mut self, config: &'a Config) -> Outcome<Admin<'a>> {
        let Self { state, links, election, tasks, .. } = self;
        self.store
            .failure()
            .cloned()
            .map_or(Ok(Admin { state, links, election, tasks, config }), Err)
    }

    /// For what a primary has done already, and so cannot be refused.
    pub fn admin_in_replay<'a>(&'a mut self, config: &'a Config) -> Admin<'a> {
        let Self { state, links, election, tasks, .. } = self;
        Admin { state, links, election, tasks, config }
    }

    pub fn report<'a>(&'a self, uses_tls: bool, config: &'a Config) -> Report<'a> {
        Report { state: &self.state, links: &self.links, tasks: &self.tasks, config, uses_tls }
    }

    pub fn link_count(&self) -> usize {
        self.links.iter().len()
    }

    pub fn reset_stats(&mut self) {
        self.links.stats = Default::default();
    }

    pub fn save_all(&mut self) {
        self.store.promise_all(&mut self.state.view);
    }

    /// Keeps a client's replies back while they could tell of something that is not saved. With
    /// `despite_failure`, also while that cannot be saved.
    pub fn hold(&mut self, id: ClientId, despite_failure: bool) {
        if despite_failure || self.store.failure().is_none() {
            self.store.hold(id);
        }
    }

    #[inline]
    pub fn holds_replies_of(&self, id: ClientId) -> bool {
        self.store.holds(id)
    }

    /// If a save has ended: the clients that are held no longer, and whether it has succeeded.
    pub fn take_saved(&mut self) -> Option<(Vec<ClientId>, bool)> {
        self.store.take_result(self.state.now())
    }

    #[inline]
    pub fn holds_writes(&self) -> bool {
        self.election.holds_writes()
    }

    /// Whether any request for this slot runs here. If not, `route` decides.
    #[inline]
    pub fn is_plain(&self, slot: usize) -> bool {
        self.routing.plain.contains(slot)
    }

    /// Whether a script has to wait, because it could write a slot that is changing hands.
    pub fn is_handing_off(&self) -> bool {
        self.tasks.handoff().is_some()
    }

    pub fn route<'q>(
        &self,
        route: Route<impl Iterator<Item = Query<'q>> + Clone>,
    ) -> Result<(), Detour> {
        if self.store.failure().is_some() && self.store.unsaved_slots().contains(route.slot) {
            return Err(Detour::Down);
        }
        let handoff = self.tasks.handoff().filter(|(slots, _)| slots.contains(route.slot));
        route.check(&self.state, handoff.map_or(Handoff::None, |(_, stage)| stage))
    }

    /// A node that has lost its directory has its old address, and must not empty its old replicas.
    pub fn check_may_have_replicas(&self) -> Outcome {
        let is_stray = self.view().nodes().len() == 1 && !self.view().myself().is_voter();
        refuse_if(is_stray, Error::fixed("CLUSTERDOWN This node has no slots and knows no other"))
    }

    /// A primary that may yet get more keys must not say which it has: a slot could pass for empty.
    pub fn check_has_history(&self) -> Outcome {
        let is_unsettled = self.view().myself().is_voter() && !self.state.shard.is_settled();
        if is_unsettled { Err(Detour::Unsettled.error()) } else { Ok(()) }
    }

    /// Whether this node has the shard channels of a slot.
    pub fn serves_channels_of(&self, slot: usize) -> bool {
        let (view, mark) = (self.view(), self.state.shard.marks().of(slot));
        view.primary_of(view.myself()).slots().contains(slot)
            || matches!(mark, Some(Mark::Importing(_)))
    }

    /// The slots that have keys here which no client may see.
    pub fn hidden_slots(&self) -> Option<SlotSet> {
        let is_hidden = |mark| matches!(mark, Mark::Receiving(_) | Mark::Given(_) | Mark::Dropping);
        Some(self.state.shard.marks().slots(is_hidden)).filter(|slots| !slots.is_empty())
    }

    pub fn has_new_routes(&self) -> bool {
        self.routing.is_new
    }

    /// Whether any route may have changed since the last call.
    pub fn take_has_new_routes(&mut self) -> bool {
        std::mem::take(&mut self.routing.is_new)
    }

    pub fn observe(&mut self, standing: Standing) {
        self.state.standing = standing;
    }

    /// Call `observe` again once replication has followed it.
    pub fn take_role_change(&mut self, config: &Config) -> Option<RoleChange> {
        let view = &self.state.view;
        let port = |node: &Node| node.addresses.port_for(config.tls_replication, config);
        let primary = match view.my_primary() {
            Some(node) if node.has_address() => Some((&*node.addresses.ip, port(node))),
            // Until its primary's address is known, a replica keeps the last one, or has none.
            _ if !view.myself().is_primary() => {
                Some(self.followed.as_ref().map_or(("?", 0), |it| (&*it.0, it.1)))
            }
            _ => None,
        };
        if !self.state.has_left_shard && primary == self.followed.as_ref().map(|it| (&*it.0, it.1))
        {
            return None;
        }
        self.followed = primary.map(|(host, port)| (host.to_owned(), port));
        self.has_own_writes &= self.followed.is_none();
        self.publications.clear();
        let has_left_shard = std::mem::take(&mut self.state.has_left_shard);
        Some(RoleChange { primary: self.followed.clone(), has_left_shard })
    }

    /// Draws the consequences of any change. Call after `observe`, and after each command on the cluster.
    pub fn review(&mut self, config: &Config) {
        let state = &mut self.state;
        let has_history = state.standing.has_history && state.view.myself().is_primary();
        match (has_history, state.shard.is_settled()) {
            (true, false) => {
                let is_whole = self.has_own_writes || config.min_replicas_to_acknowledge > 0;
                state.shard.settle(&mut state.view, is_whole);
            }
            (false, true) => state.shard.unsettle(&mut state.view),
            _ => {}
        }
        self.review_routes(config);
    }

    fn review_routes(&mut self, config: &Config) {
        let basis = |it: &Self| {
            (it.view().changes(), it.store.is_behind(), it.tasks.handoff().map(|it| it.1))
        };
        if self.routing.basis == basis(self) {
            return;
        }
        self.review_availability(config);
        let State { view, shard, clock, is_up, .. } = &mut self.state;
        shard.review(view, clock.micros());
        self.store.review(view);
        let mut plain = SlotSet::default();
        if *is_up && shard.is_settled() {
            plain = &(view.myself().slots() - self.store.unsaved_slots())
                - &shard.marks().slots(Mark::is_open);
        }
        self.tasks.handoff().into_iter().for_each(|(slots, _)| plain = &plain - slots);
        self.routing = Routing { basis: basis(self), plain, is_new: true };
    }

    fn review_availability(&mut self, config: &Config) {
        let is_up = self.availability.is_up(&self.state, config);
        if std::mem::replace(&mut self.state.is_up, is_up) != is_up {
            log::warn!("The cluster is {}", if is_up { "up" } else { "down" });
            self.state.view.note_change();
        }
    }

    pub fn accept(&mut self, id: ClientId, endpoint: &Endpoint) {
        self.links.accept(id, endpoint, self.state.now());
    }

    /// Takes the whole messages at the front of a link's `input`. Returns those for subscribers.
    pub fn receive(
        &mut self,
        link: ClientId,
        input: &mut &[u8],
        keyspace: &Keyspace,
        config: &Config,
    ) -> Vec<Publication> {
        let mut publications = Vec::new();
        while !self.state.unwanted.contains(&link) {
            let bytes = match message::split(input) {
                Ok(Some(bytes)) => bytes,
                Ok(None) => break,
                Err(fault) => {
                    self.complain(link, "Closing a link of the bus for", &fault);
                    self.state.unwanted.push(link);
                    *input = &[];
                    break;
                }
            };
            match message::decode(bytes) {
                Ok((header, body)) => {
                    self.links.stats.received.count(&body, bytes.len());
                    let Self { state, links, election, tasks, .. } = self;
                    let reception =
                        Reception { state, links, election, tasks, keyspace, config, link };
                    publications.extend(reception.take(header, body));
                }
                Err(fault) => self.complain(link, "Dropping", &fault),
            }
        }
        if self.availability.is_starting() {
            self.review_availability(config);
        }
        self.review_routes(config);
        publications
    }

    fn complain(&mut self, link: ClientId, action: &str, fault: &Fault) {
        let second = self.state.now().seconds();
        self.complaints =
            (second, if self.complaints.0 == second { self.complaints.1 + 1 } else { 1 });
        if let Some(link) = self.links.get(link).filter(|_| self.complaints.1 <= MAX_COMPLAINTS) {
            let remote = link.inbound.as_ref().map(|[remote, _]| remote.clone());
            let sender = link
                .node
                .map(|id| id.to_string())
                .or(remote)
                .unwrap_or("a node that was met".into());
            log::warn!("{action} a message from {sender}: {fault}");
        }
    }

    /// A connection of any kind has ended.
    pub fn forget(&mut self, id: ClientId, cause: &str) {
        self.links.forget(&mut self.state, id);
        self.tasks.forget(&mut self.state, id, cause);
    }

    /// Sends a message to the other nodes, once the batch that it could reveal is safe.
    pub fn publish(&mut self, publication: Publication, shown: Batch) {
        self.publications.entry(shown).or_default().push(publication);
    }

    /// The cluster's part of a turn, once every write is sealed. Says whether it was a tick's.
    pub fn advance(
        &mut self,
        keyspace: &mut Keyspace,
        net: &mut impl Connections,
        config: &Config,
    ) -> bool {
        let (state, now) = (&mut self.state, self.next_tick);
        let is_tick = !(1..=TICK_MILLIS).contains(&now.millis_since(state.now()));
        if is_tick {
            self.next_tick = state.now().plus_millis(TICK_MILLIS);
            let (is_second, now) = (self.next_tick.seconds() != now.seconds(), state.now());
            state.blacklist.retain(|_, until| *until > now);
            self.links.keep_alive(state, is_second, config);
            self.links.close_unwanted(state, net);
            self.links.dial(state, net, config);
            failures::suspect_the_silent(state, config);
            orphans::adopt(state, config);
            self.review_availability(config);
        }
        let state = &mut self.state;
        self.election.advance(state, is_tick, config);
        self.tasks.advance(state, is_tick, keyspace, net, config);
        if state.heir.is_some() {
            claims::follow_heir(state, config);
        }
        is_tick
    }

    pub fn next_tick(&self) -> Timestamp {
        self.next_tick
    }

    /// Saves what has changed, and sends what may be sent. Call after `review`.
    pub fn flush(&mut self, is_tick: bool, net: &mut impl Connections, config: &Config) {
        let state = &mut self.state;
        self.links.close_unwanted(state, net);
        while let Some(due) =
            self.publications.first_entry().filter(|it| *it.key() <= state.standing.released)
        {
            for Publication { is_shard, channel, message } in due.remove() {
                state.send(
                    if is_shard { To::Shard } else { To::All },
                    Body::Publish { is_shard, channel, message },
                );
            }
        }
        self.store.save(state, is_tick, config);
        if self.store.lets_bus_speak() && !state.outbox.is_empty() {
            self.links.flush(state, self.election.signals(), net, config);
        } else if self.store.failure().is_some() {
            state.outbox.clear();
        }
    }

    /// The record that is to be written now, if any, and whether replies must wait for it.
    pub fn take_due_record(&mut self, is_tick: bool) -> Option<(Record, bool)> {
        self.state
            .standing
            .may_write
            .then(|| self.state.shard.take_due(&self.state.view, is_tick))?
    }

    pub fn note_recorded(&mut self, batch: Batch) {
        self.state.shard.note_recorded(batch);
    }

    /// Slots whose keys must all be deleted now.
    pub fn take_doomed(&mut self) -> Option<SlotSet> {
        let is_settled = self.state.shard.is_settled();
        self.state.shard.doomed.take_if(|_| is_settled)
    }

    /// Slots whose keys are to be deleted in the background.
    pub fn dropping(&self) -> Option<&SlotSet> {
        let shard = Some(&self.state.shard)
            .filter(|it| it.is_settled() && self.state.standing.may_write)?;
        shard.marks().iter().find_map(|(mark, slots)| (mark == Mark::Dropping).then_some(slots))
    }

    /// Some of those have no keys left.
    pub fn note_dropped(&mut self, slots: &SlotSet) {
        self.state.shard.tidy(&mut self.state.view, slots, None);
    }

    pub fn doubts(&mut self) -> Doubts<'_> {
        Doubts { state: &mut self.state, attempts: &mut self.attempts }
    }

    /// Says whether a connection that shows this ticket is the source of an import.
    pub fn attach_source(&mut self, id: ClientId, ticket: u64) -> bool {
        self.tasks.import.as_mut().is_some_and(|import| import.attach(id, ticket))
    }

    /// The slots that this connection may write, if it is the source of an import.
    pub fn slots_from(&self, id: ClientId) -> Option<&SlotSet> {
        let import = self.tasks.import.as_ref().filter(|it| it.connection() == Some(id))?;
        Some(&import.task.slots).filter(|_| self.state.shard.is_settled())
    }

    /// Gives an export its view, if one waits for that. Every write must be sealed.
    pub fn start_export(
        &mut self,
        keyspace: &Keyspace,
        libraries: impl FnOnce() -> Vec<Vec<u8>>,
        config: &Config,
    ) {
        if let Some(export) = self.tasks.export.as_mut().filter(|export| export.needs_view()) {
            export.start(Frozen::of(keyspace, &export.task.slots, libraries(), config.into()));
        }
    }

    /// Whether each sealed batch must go to `feed_export`.
    pub fn is_exporting(&self) -> bool {
        self.tasks.export.as_ref().is_some_and(|export| export.needs_writes())
    }

    pub fn feed_export(&mut self, sealed: &Sealed) {
        self.tasks.export.iter_mut().for_each(|export| export.feed(sealed));
    }

    /// Takes a target's answers from the front of `input`.
    pub fn receive_answers(&mut self, id: ClientId, input: &mut &[u8]) {
        match self.tasks.export.as_mut().filter(|export| export.connection == Some(id)) {
            Some(export) => export.receive(&mut self.state, input),
            None => *input = &[],
        }
    }

    /// A database has been emptied or swapped.
    pub fn take_flush(&mut self) {
        self.tasks.take_flush(&mut self.state);
    }

    pub fn close(&mut self, config: &Config) {
        self.store.close(&self.state, config);
    }
}
