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
//! | `doubts`, `tasks`, `import`, `export`, `slot_stream`, `stock_imports` | Moving keys, and whole slots |
//! | `role`, `recording`, `transfer` | What replication and the data have to do about it |
//! | `admin`, `report`, `routes`, `publications` | What clients may do with it |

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
mod publications;
mod reception;
mod record;
mod recording;
mod report;
mod role;
mod routes;
mod shard;
mod slot_stream;
mod state;
mod stock_imports;
mod store;
mod task;
mod tasks;
#[cfg(test)]
mod tests;
mod transfer;
mod view;

use std::sync::Arc;

pub use self::admin::{Admin, FailoverMode, SlotSetting};
use self::doubts::{Attempts, Doubts};
use self::election::Election;
use self::failures::Availability;
use self::links::Links;
#[cfg(test)]
pub use self::node::Role;
pub use self::node::{Addresses, Node, NodeId};
pub use self::publications::Publication;
use self::publications::Publications;
use self::reception::{Complaints, Reception};
use self::record::Mark;
pub use self::record::Record;
use self::recording::Recording;
pub use self::report::Report;
use self::role::Followed;
pub use self::role::RoleChange;
use self::routes::Handoff;
pub use self::routes::{Asker, Detour, Route, slot_of};
use self::shard::Shard;
pub use self::state::Standing;
use self::state::State;
use self::store::Store;
use self::tasks::Tasks;
use self::transfer::Transfer;
pub use self::view::View;
use crate::client_id::{ClientId, Endpoint};
use crate::clock::{Clock, TICK_MILLIS, Timestamp};
use crate::commands::{Outcome, Query, refuse_if};
use crate::config::{Config, Fsync};
use crate::hash_slot::SlotSet;
use crate::keyspace::{Batch, Keyspace};
use crate::output::Connections;
use crate::persist::Disk;
use crate::resp::Error;
use crate::workers::Workers;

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
    followed: Followed,
    publications: Publications,
    attempts: Attempts,
    /// Whether the data is from this node's own AOF, which has every write that it acknowledged.
    has_own_writes: bool,
    announces_ip: bool,
    next_tick: Timestamp,
    complaints: Complaints,
}

impl Cluster {
    /// Reads `nodes.conf`, or makes it. Call `Recording::end_load` once the data is loaded.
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
            availability: Availability::new(&state),
            state,
            links: Links::default(),
            election: Election::default(),
            tasks: Tasks::new(workers),
            routing: Routing::default(),
            followed: Followed::default(),
            publications: Publications::default(),
            attempts: Attempts::default(),
            has_own_writes: config.appendonly && config.appendfsync == Fsync::Always,
            announces_ip: false,
            next_tick: now,
            complaints: Complaints::default(),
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

    pub fn recording(&mut self) -> Recording<'_> {
        Recording { state: &mut self.state }
    }

    pub fn transfer(&mut self) -> Transfer<'_> {
        Transfer { state: &mut self.state, tasks: &mut self.tasks }
    }

    pub fn doubts(&mut self) -> Doubts<'_> {
        Doubts { state: &mut self.state, attempts: &mut self.attempts }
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
        let State { view, shard, stock_imports, .. } = &self.state;
        let is_hidden = |mark| matches!(mark, Mark::Receiving(_) | Mark::Given(_) | Mark::Dropping);
        let hidden = &shard.marks().slots(is_hidden) | &stock_imports.copies(view, shard.marks());
        Some(hidden).filter(|slots| !slots.is_empty())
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
        let change = self.followed.take_change(&mut self.state, config)?;
        self.has_own_writes &= change.primary.is_none();
        self.publications.clear();
        Some(change)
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
        let Self { state, links, election, tasks, complaints, .. } = self;
        let reception =
            Reception { state, links, election, tasks, complaints, keyspace, config, link };
        let publications = reception.take_all(input);
        if self.availability.is_starting() {
            self.review_availability(config);
        }
        self.review_routes(config);
        publications
    }

    /// A connection of any kind has ended.
    pub fn forget(&mut self, id: ClientId, cause: &str) {
        self.links.forget(&mut self.state, id);
        self.tasks.forget(&mut self.state, id, cause);
    }

    /// Sends a message to the other nodes, once the batch that it could reveal is safe.
    pub fn publish(&mut self, publication: Publication, shown: Batch) {
        self.publications.add(publication, shown);
    }

    /// The cluster's part of a turn, once every write is sealed. Says whether it was a tick's.
    pub fn advance(
        &mut self,
        keyspace: &mut Keyspace,
        net: &mut impl Connections,
        config: &Config,
    ) -> bool {
        let (now, due) = (self.state.now(), self.next_tick);
        let is_tick = !(1..=TICK_MILLIS).contains(&due.millis_since(now));
        if is_tick {
            self.next_tick = now.plus_millis(TICK_MILLIS);
            let is_second = self.next_tick.seconds() != due.seconds();
            let state = &mut self.state;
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
        self.publications.send_released(state);
        self.store.save(state, is_tick, config);
        if self.store.lets_bus_speak() && !state.outbox.is_empty() {
            self.links.flush(state, self.election.signals(), net, config);
        } else if self.store.failure().is_some() {
            state.outbox.clear();
        }
    }

    pub fn close(&mut self, config: &Config) {
        self.store.close(&self.state, config);
    }
}
