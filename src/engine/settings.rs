//! Puts changed settings into effect.

use super::{Engine, acl, storage, waiting};
use crate::config::Config;
use crate::resp::Error;

/// Adopts `config`, or none of it.
pub fn apply(engine: &mut Engine, config: Config) -> Result<(), Error> {
    if config.appendonly && !engine.config.appendonly {
        engine.storage.claim_directory().map_err(|cause| {
            Error::general(format_args!(
                "CONFIG SET failed (possibly related to argument 'appendonly') - {cause}"
            ))
        })?;
    }
    let old = std::mem::replace(&mut engine.config, config);
    crate::logging::set_level(engine.config.loglevel);
    engine.keyspace.configure(&engine.config);
    acl::configure(engine, &old);
    storage::configure(engine, &old);
    waiting::retry_all(engine);
    Ok(())
}
