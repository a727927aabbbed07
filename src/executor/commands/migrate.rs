//! `MIGRATE`.

use foldhash::HashSet;

use super::prelude::*;
use crate::commands::key_spec::Start;
use crate::config::Config;
use crate::hash_slot;
use crate::output::Address;
use crate::services::migrate::Order;

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "generic", categories: &[Category::Keyspace], commands: &[
    Command::new("migrate", -6, Migrate).flags(&[Flag::Write]).categories(&[Category::Dangerous])
        .key(KEY, TAKE).keys(LISTED_KEYS).keys_found_by(find_keys)
        .doc("host port key destination-db timeout [COPY] [REPLACE] \
              [AUTH password | AUTH2 username password] [KEYS key [key ...]]",
             "Moves keys to another server, deleting each once it has been accepted there."),
]};

/// The positions of the single key and of the first option.
const KEY: usize = 3;
const OPTIONS: usize = 6;
/// A key or a password may itself be the keyword, so `find_keys` has the last word.
const LISTED_KEYS: KeySpec = KeySpec {
    start: Start::LastKeyword("KEYS"),
    ..KeySpec::all_from(0, TAKE.union(Access::of(&[KeyFlag::Incomplete])))
};
const DEFAULT_TIMEOUT_MILLIS: i64 = 1000;
const KEY_BESIDE_KEYS: Error = Error::fixed(
    "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
);

struct Options<'a> {
    keeps_source: bool,
    replaces: bool,
    credentials: Option<Args<'a>>,
    keys: Args<'a>,
}

fn read_options(args: Args) -> Result<Options, Error> {
    let keys = args.at(KEY).front(1).ok_or(error::SYNTAX)?;
    let mut options = Options { keeps_source: false, replaces: false, credentials: None, keys };
    let mut args = args.at(OPTIONS);
    while let Some(word) = args.word() {
        match &*word {
            "COPY" => options.keeps_source = true,
            "REPLACE" => options.replaces = true,
            "AUTH" => options.credentials = Some(args.front(1).ok_or(error::SYNTAX)?),
            "AUTH2" => options.credentials = Some(args.front(2).ok_or(error::SYNTAX)?),
            "KEYS" if keys.peek(0) == Some(b"") => return Ok(Options { keys: args, ..options }),
            "KEYS" => return Err(KEY_BESIDE_KEYS),
            _ => return Err(error::SYNTAX),
        }
    }
    Ok(options)
}

fn find_keys(args: Args) -> Vec<(usize, Access)> {
    let keys = read_options(args)
        .map_or(KEY..KEY + 1, |Options { keys, .. }| keys.index()..keys.index() + keys.len());
    keys.map(|position| (position, TAKE)).collect()
}

/// What a `MIGRATE` asks for, unless none of its keys exists.
pub fn read_migrate(
    mut source: Keys,
    config: &Config,
    is_replica: bool,
    mut args: Args,
) -> Outcome<Option<Order>> {
    let Options { keeps_source, replaces, credentials, keys } = read_options(args)?;
    let host = String::from_utf8_lossy(args.bytes()?).into_owned();
    let port = args.integer_between(0..=u16::MAX.into());
    args.next();
    let (target_db, timeout) = (args.integer()?, args.integer()?);
    let mut seen = HashSet::default();
    let distinct = keys.filter(|key| seen.insert(*key));
    let objects: Vec<_> = distinct.filter_map(|key| source.object(key).cloned()).collect();
    if objects.is_empty() {
        return Ok(None);
    }
    Ok(Some(Order {
        target: Address { host, port: port? as u16, tls: config.tls_cluster },
        target_db,
        credentials: credentials.into_iter().flatten().map(<[u8]>::to_vec).collect(),
        timeout_millis: if timeout > 0 { timeout } else { DEFAULT_TIMEOUT_MILLIS },
        keeps_source,
        replaces,
        db: source.db(),
        is_from_replica: is_replica,
        options: config.into(),
        slot: config.cluster_enabled.then(|| hash_slot::of(objects[0].key())),
        is_second_try: false,
        yields: false,
        fences: false,
        objects,
    }))
}
