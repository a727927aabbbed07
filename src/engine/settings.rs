//! Puts changed settings into effect.

use super::{Engine, acl, storage, waiting};
use crate::config::Config;

/// Adopts `config`. If that turns the log on, the data directory has been claimed.
pub fn apply(engine: &mut Engine, config: Config) {
    let old = std::mem::replace(&mut engine.config, config);
    crate::logging::set_level(engine.config.loglevel);
    engine.keyspace.configure(&engine.config);
    acl::configure(engine, &old);
    storage::configure(engine, &old);
    waiting::retry_all(engine);
}
