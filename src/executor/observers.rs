//! Passes what a command has changed to watchers, blocked clients, trackers, subscribers and the
//! large writes that are running.

use crate::client_id::ClientId;
use crate::config::Config;
use crate::keyspace::{Change, Keyspace};
use crate::output::Outbox;
use crate::services::blocking::{Blocked, ReadyKey};
use crate::services::pubsub::subkey_events;
use crate::services::tracking::{Recipients, Tracking};
use crate::services::{Clients, LargeWrites, PubSub, Watches};
use crate::value::Object;

#[derive(Default)]
pub struct Observers {
    pub watches: Watches,
    pub blocked: Blocked,
    pub pubsub: PubSub,
    pub tracking: Tracking,
    pub large_writes: LargeWrites,
}

impl Observers {
    pub fn new(config: &Config, random: fastrand::Rng) -> Self {
        let tracking = Tracking::new(config.tracking_table_max_keys, random);
        Self { tracking, ..Self::default() }
    }

    /// While there are none, the keyspace keeps no list of changes.
    pub fn are_present(&self, config: &Config) -> bool {
        !self.watches.is_empty()
            || !self.blocked.is_empty()
            || self.tracking.is_active()
            || self.large_writes.version().is_some()
            || !config.notify_keyspace_events.is_empty()
    }

    /// Takes the keyspace's list of changes, which `author` has made.
    pub fn inform(
        &mut self,
        keyspace: &mut Keyspace,
        clients: &mut Clients,
        config: &Config,
        author: Option<ClientId>,
    ) {
        let mut replaced_a_database = false;
        for change in keyspace.effects.changes.iter() {
            match change {
                Change::Key { db, key, event, modified } => {
                    if modified {
                        self.blocked.signal(db, key);
                        self.large_writes.touch(db, Some(key));
                    }
                    // A change with no event, such as to a consumer group, is not one to the value.
                    if modified && !event.name.is_empty() {
                        self.watches.touch(db, key);
                        let author =
                            author.filter(|_| !matches!(event.name, "expired" | "hexpired"));
                        self.tracking.invalidate(key, author, &mut (&mut *clients, &self.pubsub));
                    }
                    let wanted = config.notify_keyspace_events;
                    self.pubsub.notify(&mut clients.outbox, wanted, db, key, event);
                }
                Change::Fields { db, key, event, fields } => {
                    let messages =
                        subkey_events(config.notify_keyspace_events, db, key, event, fields);
                    for (channel, message) in messages {
                        self.pubsub.publish(&mut clients.outbox, &channel, &message);
                    }
                }
                Change::Database { db, old } => {
                    let (both, now) = ([old, &keyspace.databases()[db.position()]], keyspace.now);
                    let is_live = |object: &Object| object.expiry().is_none_or(|at| at >= now);
                    self.watches.touch_where(db, |key| {
                        both.iter().any(|db| db.objects().get(key).is_some_and(is_live))
                    });
                    self.blocked.signal_all(db);
                    self.large_writes.touch(db, None);
                    replaced_a_database = true;
                }
            }
        }
        if replaced_a_database {
            self.tracking.invalidate_all(&mut (clients, &self.pubsub));
        }
        keyspace.effects.changes.clear();
    }

    /// Sends what was gathered over a whole unit.
    pub fn end_unit(&mut self, clients: &mut Clients) {
        self.tracking.end_unit(&mut (clients, &self.pubsub));
    }

    /// Ten times a second, as a unit.
    pub fn tick(&mut self, keyspace: &mut Keyspace, clients: &mut Clients) {
        keyspace.effects.garbage.extend(self.tracking.tick(&mut (clients, &self.pubsub)));
    }

    /// The next blocked client that a key wakes, as that key is now.
    pub fn next_waiter(&mut self, ready: &mut ReadyKey, keyspace: &Keyspace) -> Option<ClientId> {
        let object = keyspace.databases()[ready.db.position()].objects().get(&ready.key);
        self.blocked.next_waiter(ready, object.map(Object::kind))
    }

    /// A client has been reset, or has gone.
    pub fn forget(&mut self, id: ClientId) {
        self.watches.forget(id);
        self.pubsub.forget(id);
        self.tracking.forget(id);
    }
}

impl Recipients for (&mut Clients, &PubSub) {
    fn is_connected(&self, id: ClientId) -> bool {
        self.0.slots.contains(id)
    }

    fn is_subscriber(&self, id: ClientId) -> bool {
        self.1.has_subscriber(id)
    }

    fn awaits_reply(&self, id: ClientId) -> bool {
        self.0.slots.get(id).is_some_and(|it| it.wait.is_some() || it.input.finish.is_some())
    }

    fn outbox(&mut self) -> &mut Outbox {
        &mut self.0.outbox
    }
}
