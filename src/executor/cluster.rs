//! Brings the rest of a cluster node into line with what the cluster has decided: its role in
//! replication, its shard's record, its keys, and the clients that wait on slots.

use super::routing::{Routing, resolve_doubt};
use super::{Executor, Observers};
use crate::client_id::ClientId;
use crate::config::Config;
use crate::hash_slot::{self, SlotSet};
use crate::keyspace::{DbIndex, Keyspace};
use crate::output::Connections;
use crate::services::clients::{Ending, Wait};
use crate::services::cluster::{Cluster, Detour, Publication, RoleChange, Standing};
use crate::services::migrate::Order;
use crate::services::pubsub::Kind;
use crate::services::{Clients, Migrations, Scripts};

/// How many keys of lost slots are deleted in one turn.
const TRIM_KEYS: usize = 1024;
/// How many keys that are in doubt go in one migration.
const DOUBTFUL_KEYS: usize = 1024;

/// An executor whose server is a node.
pub struct ClusterNode<'n, 'a>(&'n mut Executor<'a>);

/// What is worked on beside the cluster.
struct Parts<'a> {
    config: &'a Config,
    keyspace: &'a mut Keyspace,
    clients: &'a mut Clients,
    observers: &'a mut Observers,
    scripts: &'a Scripts,
    migrations: &'a mut Migrations,
}

impl<'n, 'a> ClusterNode<'n, 'a> {
    #[inline]
    pub fn of(executor: &'n mut Executor<'a>) -> Option<Self> {
        executor.cluster.is_some().then_some(Self(executor))
    }

    fn with<R>(&mut self, work: impl FnOnce(&mut Cluster, Parts) -> R) -> R {
        let Executor { cluster, config, keyspace, clients, observers, scripts, migrations, .. } =
            self.0;
        let cluster = cluster.as_mut().expect("`of` has found it");
        work(cluster, Parts { config, keyspace, clients, observers, scripts, migrations })
    }

    /// Tells the cluster how the rest of the server stands.
    pub(super) fn observe(&mut self) {
        let it = &*self.0;
        let (effects, has_history) =
            (&it.keyspace.effects, it.loading.is_over && it.replication.has_history());
        let standing = Standing {
            offset: it.replication.stream.position().offset,
            data_age: it.replication.data_age(),
            has_history,
            may_write: has_history && it.pauses().allow_deletions(it.aof),
            released: effects.unsynced.released(),
            is_still: !effects.has_unsealed()
                && effects.unsynced.latest() <= effects.unsynced.released(),
            has_keys_in_flight: it.migrations.keys_in_flight().is_some(),
        };
        self.with(|cluster, _| cluster.observe(standing));
    }

    pub fn end_load(&mut self) {
        self.with(|cluster, _| cluster.recording().end_load());
        self.observe();
        self.with(|cluster, it| cluster.review(it.config));
    }

    /// Lets go of the replies that waited for `nodes.conf`. If it has failed, they cannot be given.
    pub fn take_saved(&mut self) {
        let Some((held, is_saved)) = self.with(|cluster, _| cluster.take_saved()) else { return };
        for id in held {
            match is_saved {
                true => self.0.clients.slots.flush_soon(id),
                false => self.0.clients.close(id),
            }
        }
    }

    /// Takes messages from the front of a link's `input`.
    pub(super) fn receive(&mut self, id: ClientId, input: &mut &[u8]) {
        self.observe();
        for Publication { is_shard, channel, message } in
            self.with(|cluster, it| cluster.receive(id, input, it.keyspace, it.config))
        {
            let (pubsub, outbox) = (&self.0.observers.pubsub, &mut self.0.clients.outbox);
            match is_shard {
                true => pubsub.publish_to_shard(outbox, &channel, &message),
                false => pubsub.publish(outbox, &channel, &message),
            };
        }
        if self.0.dispatcher.depth == 0 {
            self.0.clients.deliver_messages(None, Default::default());
        }
        // No turn ends during a load or a script, and a node that does not answer is failed over.
        if self.0.dispatcher.busy.is_some() {
            self.take_saved();
            self.with(|cluster, it| cluster.flush(false, it.clients, it.config));
        }
    }

    /// The cluster's part of a turn. Says whether the next has more to do at once.
    pub fn advance(&mut self) -> bool {
        self.0.storage().seal();
        let mut has_new_role = self.follow_role();
        let is_tick = self.with(|cluster, it| {
            cluster.transfer().start_export(it.keyspace, || it.scripts.libraries(), it.config);
            let is_tick = cluster.advance(it.keyspace, it.clients, it.config);
            let propagation = &mut it.keyspace.effects.propagation;
            if propagation.feeds_export() != cluster.transfer().is_exporting() {
                propagation.feed_export(cluster.transfer().is_exporting());
            }
            is_tick
        });
        has_new_role |= self.follow_role();
        let is_trimming = self.trim();
        self.move_doubtful_keys();
        self.0.in_background(|it| ClusterNode(it).write_record(is_tick));
        self.reroute();
        self.with(|cluster, it| cluster.flush(is_tick, it.clients, it.config));
        has_new_role || is_trimming
    }

    /// After a command that may have changed the cluster, within its unit.
    pub(super) fn end_command(&mut self, client: ClientId) {
        // No batch may end inside a transaction or a script, so a new role waits for the turn.
        if self.0.dispatcher.depth <= 1 {
            self.follow_role();
        }
        self.write_record(false);
        self.with(|cluster, _| cluster.hold(client, false));
    }

    /// Says whether the role has changed.
    fn follow_role(&mut self) -> bool {
        let change = self.with(|cluster, it| cluster.take_role_change(it.config));
        let has_changed = change.is_some();
        if let Some(RoleChange { primary, has_left_shard }) = change {
            self.with(|cluster, it| cluster.review(it.config));
            self.redirect_blocked();
            let it = &mut *self.0;
            if has_left_shard {
                it.storage().seal();
                it.replication.forget_history(it.clients);
            }
            match primary {
                Some(address) => it.replication.follow(address, it.clients),
                None => it.replication.promote(it.clients),
            }
            it.storage().apply_role();
        }
        self.observe();
        self.with(|cluster, it| cluster.review(it.config));
        has_changed
    }

    /// Deletes keys that must not outlast their slots' new marks, and then records those.
    fn write_record(&mut self, is_tick: bool) {
        self.with(|cluster, it| {
            cluster.review(it.config);
            if let Some(doomed) = cluster.recording().take_doomed() {
                it.keyspace.delete_slots(&doomed, usize::MAX);
            }
            let Some((record, is_awaited)) = cluster.recording().take_due(is_tick) else { return };
            record.propagate(&mut it.keyspace.effects.propagation);
            if is_awaited {
                it.keyspace.effects.unsynced.write_everything();
                cluster.recording().note_recorded(it.keyspace.effects.unsynced.latest());
            }
        });
        self.with(|cluster, it| {
            if cluster.has_new_routes() {
                it.keyspace.hidden = cluster.hidden_slots();
            }
        });
    }

    /// Deletes some keys of the slots that are lost. Says whether there are more.
    fn trim(&mut self) -> bool {
        let Some(slots) = self.with(|cluster, _| cluster.recording().dropping().cloned()) else {
            return false;
        };
        if self.0.aof.must_wait(&self.0.keyspace.effects, 0) {
            return false;
        }
        let is_done = self.0.in_background(|it| it.keyspace.delete_slots(&slots, TRIM_KEYS));
        let keyspace = &*self.0.keyspace;
        let empty: SlotSet =
            slots.iter().take_while(|&slot| keyspace.count_in_slot(slot) == 0).collect();
        if !empty.is_empty() {
            self.with(|cluster, _| cluster.recording().note_dropped(&empty));
        }
        !is_done
    }

    /// Sends again the keys that may be on both ends of a move, so that none can outlive its deletion.
    fn move_doubtful_keys(&mut self) {
        self.with(|cluster, it| {
            let Some((slot, target, credentials)) = cluster.doubts().next(it.keyspace, it.config)
            else {
                return;
            };
            let mut databases = (0..).map(DbIndex).zip(it.keyspace.databases());
            let Some((db, database)) =
                databases.find(|(_, it)| it.objects().count_in_slot(slot) > 0)
            else {
                return;
            };
            let mut order = Order {
                target,
                target_db: db.0.into(),
                credentials,
                timeout_millis: it.config.cluster_node_timeout.max(1000),
                keeps_source: false,
                replaces: false,
                db,
                is_from_replica: false,
                options: it.config.into(),
                objects: database.objects().in_slot(slot).take(DOUBTFUL_KEYS).cloned().collect(),
                slot: Some(slot),
                is_second_try: true,
                fences: false,
                yields: false,
            };
            resolve_doubt(cluster, &mut order, it.config);
            let latest = it.keyspace.effects.unsynced.latest();
            it.migrations.start(order, Some(ClientId::default()), latest, it.clients);
        });
    }

    /// Looks again at the clients that wait, if any route has changed.
    fn reroute(&mut self) {
        if self.with(|cluster, _| cluster.take_has_new_routes()) {
            self.redirect_blocked();
            self.end_subscriptions();
            self.0.retry_postponed();
        }
    }

    /// A client that is blocked on a slot which is not served here would wait for ever.
    fn redirect_blocked(&mut self) {
        if self.0.observers.blocked.is_empty() {
            return;
        }
        self.with(|cluster, it| {
            for id in it.clients.slots.ids_where(|client| client.wait == Some(Wait::Keys)) {
                let Some(client) = it.clients.slots.get(id) else { continue };
                let mut routing = Routing {
                    cluster,
                    keyspace: it.keyspace,
                    scripts: it.scripts,
                    migrations: it.migrations,
                    config: it.config,
                };
                if let Err(
                    detour @ (Detour::Moved(..)
                    | Detour::Unassigned
                    | Detour::Down
                    | Detour::DownForWrites),
                ) = routing.check_blocked(client)
                {
                    it.clients.waits.end(id, Ending::Error(detour.error()));
                }
            }
        });
        self.0.answer_waiters();
    }

    /// Tells the subscribers of shard channels whose slots have left that they are so no longer.
    fn end_subscriptions(&mut self) {
        self.with(|cluster, it| {
            let pubsub = &mut it.observers.pubsub;
            let gone = pubsub
                .names(Kind::Shard)
                .filter(|it| !cluster.serves_channels_of(hash_slot::of(it)));
            for channel in Vec::from_iter(gone.map(Box::<[u8]>::from)) {
                for id in pubsub.close_shard_channel(&mut it.clients.outbox, &channel) {
                    let is_subscribed = pubsub.has_subscriber(id);
                    it.clients
                        .slots
                        .get_mut(id)
                        .into_iter()
                        .for_each(|it| it.set_subscribed(is_subscribed));
                }
            }
            it.clients.deliver_messages(None, Default::default());
        });
    }
}
