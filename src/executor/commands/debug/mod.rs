//! `DEBUG`: the subcommands that tools and clients' test suites use. It is off by default.

mod digest;
mod samples;

use std::time::Duration;

use signal_hook::consts::SIGSEGV;

use super::config::is_allowed;
use super::prelude::*;
use crate::pages::ceiling;
use crate::persist::snapshot::{self, LoadOptions};
use crate::rdb;

const SYNTAX: &str = "<CHANGE-REPL-ID | DIGEST | DIGEST-VALUE [key ...] | ERROR text | HELP | \
    LOG message | OBJECT key | PANIC | POPULATE count [prefix [size]] | PROTOCOL type | RELOAD | \
    SEGFAULT | SET-ACTIVE-EXPIRE flag | SLEEP seconds>";

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "server", categories: &[], commands: &[
    Command::new("debug", -2, Persist(debug)).flags(ADMINISTRATIVE)
        .doc(SYNTAX, "Aids testing, if enable-debug-command allows it."),
]};

const NOT_WRITABLE: Error = Error::fixed("ERR DEBUG POPULATE needs a primary that takes writes");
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
        (Some("POPULATE"), 1..=3) if storage.busy.is_none() => populate(storage, client, args)?,
        (Some("CHANGE-REPL-ID"), 0) => storage.replication.stream.change_id(),
        (Some("DIGEST"), 0) => {
            storage.keyspace.effects.unsynced.read_everything();
            return client.reply().with_status(&digest::of_all(storage.keyspace.databases()));
        }
        (Some("DIGEST-VALUE"), _) => {
            let mut keys = storage.keyspace.keys(client.session.db);
            let digest = |reply: &mut Reply, key| reply.status(digest::of_value(keys.peek(key)));
            return client.reply().with_each(args, digest);
        }
        (Some("PROTOCOL"), 1) => return samples::reply(client.reply(), &Word::new(args.bytes()?)),
        (Some("ERROR"), 1) => {
            return Err(Error::new(String::from_utf8_lossy(args.bytes()?).into()));
        }
        (Some("SEGFAULT"), 0) => signal_hook::low_level::raise(SIGSEGV).map_err(Error::general)?,
        (Some("PANIC"), 0) => panic!("DEBUG PANIC"),
        (Some("HELP"), 0) => {
            let lines = Vec::from_iter(SYNTAX.trim_matches(['<', '>']).split(" | "));
            return client.reply().with_each(lines.into_iter(), Reply::status);
        }
        _ => {
            return Err(Error::general(format_args!(
                "unknown subcommand or wrong number of arguments for '{}'. Try DEBUG HELP.",
                error::excerpt(name)
            )));
        }
    }
    client.ok()
}

/// Makes the keys that are missing of `prefix:0` and up. They are propagated like any others.
fn populate(storage: &mut Storage, client: &Client, mut args: Args) -> Outcome {
    let (count, prefix) = (args.size()?, args.next().unwrap_or(b"key"));
    let size = if args.is_empty() { 0 } else { args.size()? };
    refuse_if(size > storage.config.proto_max_bulk_len, error::OUT_OF_RANGE)?;
    // An entry, its place in the table and its command for the AOF, with room to spare.
    let needed = count.saturating_mul(3 * (prefix.len() + size) + 200);
    refuse_if(!ceiling::can_spare(needed), error::NO_MEMORY)?;
    let mut keys = storage.keyspace.keys(client.session.db);
    refuse_if(!keys.may_change_unasked(), NOT_WRITABLE)?;
    for number in (0..count).map(Digits::integer) {
        let (key, mut value) = ([prefix, b":", &number].concat(), [b"value:", &*number].concat());
        if keys.peek(&key).is_none() {
            value.resize(if size == 0 { value.len() } else { size }, 0);
            keys.set_string(&key, &value, NewExpiry::Clear);
            keys.propagate_as(&[b"SET", &key, &value]);
        }
    }
    Ok(())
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
    let (address, stamp) = (object.key().as_ptr(), object.access());
    client.reply().with_status(&format!(
        "Value refcount:1 encoding:{encoding} serializedlength:{len} lru_seconds_idle:{idle} \
         lru:{stamp} at:{address:p}"
    ))
}
