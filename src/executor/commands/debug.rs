//! `DEBUG`: the few subcommands that clients' own test suites use. It is off by default.

use std::time::Duration;

use super::config::is_allowed;
use super::prelude::*;
use crate::persist::snapshot::{self, LoadOptions};
use crate::rdb;

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "server", categories: &[], commands: &[
    Command::new("debug", -2, Persist(debug)).flags(ADMINISTRATIVE)
        .doc("<SLEEP seconds | SET-ACTIVE-EXPIRE flag | RELOAD | OBJECT key | LOG message>",
             "Aids testing, if enable-debug-command allows it."),
]};

const DISABLED: Error = Error::fixed(
    "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you \
     can run it from a local connection, otherwise you need to set this option in the \
     configuration file, and then restart the server.",
);

fn debug(storage: &mut Storage, client: &mut Client, mut args: Args) -> Outcome {
    refuse_if(!is_allowed(storage.config.enable_debug_command, client), DISABLED)?;
    let name = args.peek(0).unwrap_or_default();
    match (args.word().as_deref(), args.len()) {
        (Some("SLEEP"), 1) => {
            let time = Duration::try_from_secs_f64(args.double()?);
            std::thread::sleep(time.map_err(|_| error::OUT_OF_RANGE)?);
        }
        (Some("SET-ACTIVE-EXPIRE"), 1) => storage.keyspace.expires_actively = args.integer()? != 0,
        (Some("LOG"), 1) => log::warn!("DEBUG LOG: {}", String::from_utf8_lossy(args.bytes()?)),
        (Some("RELOAD"), 0) if storage.busy.is_none() => reload(storage)?,
        (Some("OBJECT"), 1) => return object(storage, client, args.bytes()?),
        _ => return Err(Error::misused_subcommand(name)),
    }
    client.ok()
}

/// Passes all data through a snapshot in memory.
fn reload(storage: &mut Storage) -> Outcome {
    let mut file = Vec::new();
    rdb::write_file(storage.freeze(), (&*storage.config).into(), &mut file, &mut |_| {})
        .map_err(Error::general)?;
    let options = LoadOptions::new(storage.config, storage.keyspace.now);
    let loaded = snapshot::load(&file, &options, &mut |_| true).map_err(Error::general)?;
    storage.keyspace.install(loaded.databases);
    Ok(())
}

fn object(storage: &mut Storage, client: &mut Client, key: &[u8]) -> Outcome {
    let mut keys = storage.keyspace.keys(client.session.db);
    let (access, now) = (keys.access_policy(), keys.now());
    let object = keys.peek(key).ok_or(error::NO_SUCH_KEY)?;
    // A payload adds a type before the value, and a version and a checksum after it.
    let len = rdb::dump(object, (&*storage.config).into()).len() - 11;
    let (encoding, idle) = (object.encoding(), access.idle_seconds(object.access(), now));
    let figures = format!("encoding:{encoding} serializedlength:{len} lru_seconds_idle:{idle}");
    client.reply().with_status(&format!("Value refcount:1 {figures}"))
}
