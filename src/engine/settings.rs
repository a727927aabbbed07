//! Puts changed settings into effect.

use super::{Engine, waiting};
use crate::config::Config;

/// Adopts `config`. If that turns the log on, the log has been claimed.
pub fn apply(engine: &mut Engine, config: Config) {
    let old = std::mem::replace(&mut engine.config, config);
    crate::logging::set_level(engine.config.loglevel);
    engine.keyspace.configure(&engine.config);
    engine.observers.tracking.set_max_keys(engine.config.tracking_table_max_keys);
    if engine.config.requirepass != old.requirepass {
        engine.acl.set_default_password(&engine.config, &engine.table);
    }
    engine.memory_limit.reconsider();
    engine.clients.limits.configure(&engine.config, engine.acl.requires_authentication());
    engine.storage.log.configure(
        &old,
        &engine.config,
        engine.depth > 1,
        &mut engine.keyspace.effects,
    );
    waiting::retry_all(engine);
}
