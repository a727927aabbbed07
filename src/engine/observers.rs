//! Tells watchers, blocked clients, trackers and subscribers what a command has changed.

use super::client::ClientId;
use super::{Engine, pubsub, tracking};
use crate::keyspace::Change;

#[inline]
pub fn are_present(engine: &Engine) -> bool {
    !engine.watches.is_empty()
        || !engine.blocked.is_empty()
        || engine.tracking.is_active()
        || !engine.config.notify_keyspace_events.is_empty()
}

pub fn inform(engine: &mut Engine, author: Option<ClientId>) {
    let mut changes = std::mem::take(&mut engine.keyspace.effects.changes);
    let mut replaced_a_database = false;
    for change in changes.iter() {
        match change {
            Change::Key { db, key, event, modified } => {
                if modified {
                    engine.blocked.signal(db, key);
                }
                // A change with no event, such as to a consumer group, is not one to the value.
                if modified && !event.name.is_empty() {
                    engine.watches.touch(db, key);
                    let is_expiry = matches!(event.name, "expired" | "hexpired");
                    tracking::invalidate(engine, key, author.filter(|_| !is_expiry));
                }
                pubsub::notify(engine, db, key, event);
            }
            Change::Database { db, old } => {
                let (new, now) = (&engine.keyspace.databases()[db.position()], engine.keyspace.now);
                let is_live =
                    |object: &crate::value::Object| object.expiry().is_none_or(|at| at >= now);
                let existed = |key: &[u8]| {
                    [old, new].iter().any(|db| db.objects().get(key).is_some_and(is_live))
                };
                engine.watches.touch_where(db, existed);
                engine.blocked.signal_all(db);
                replaced_a_database = true;
            }
        }
    }
    if replaced_a_database {
        tracking::invalidate_all(engine);
    }
    changes.clear();
    engine.keyspace.effects.changes = changes;
}
