//! Commands on keys of any kind. None of them copies a large value: a renamed, moved or copied
//! key shares its pages until one side is written.

use super::prelude::*;

const SAME_OBJECT: Error = Error::fixed("ERR source and destination objects are the same");

#[rustfmt::skip]
pub const FAMILY: Family = Family { group: "generic", categories: &[Category::Keyspace], commands: &[
    Command::write("del", -2, del).keys(KeySpec::all_from(1, REMOVE))
        .doc("key [key ...]", "Deletes keys. Large values are freed in the background."),
    Command::write("unlink", -2, del).fast().keys(KeySpec::all_from(1, REMOVE))
        .doc("key [key ...]", "Deletes keys, as DEL does."),
    Command::read("exists", -2, exists).fast().keys(KeySpec::all_from(1, INSPECT))
        .doc("key [key ...]", "Counts the given keys that exist."),
    Command::read("touch", -2, touch).fast().keys(KeySpec::all_from(1, INSPECT))
        .doc("key [key ...]", "Marks keys as used, and counts those that exist."),
    Command::read("type", 2, type_name).fast().key(1, INSPECT)
        .doc("key", "Names the kind of a key's value."),
    Command::write("rename", 3, rename).key(1, TAKE).key(2, OVERWRITE)
        .doc("key newkey", "Renames a key, in place of whatever had the new name."),
    Command::write("renamenx", 3, renamenx).fast().key(1, TAKE).key(2, CREATE)
        .doc("key newkey", "Renames a key, unless the new name is taken."),
    Command::write("copy", -3, copy).grows().key(1, READ).key(2, OVERWRITE)
        .doc("source destination [DB destination-db] [REPLACE]", "Copies a value and its expiry."),
    Command::write("move", 3, move_key).fast().key(1, MODIFY)
        .doc("key db", "Moves a key to another database, unless its name is taken there."),
    Command::container("object", "Tells how a key is stored and used."),
    Command::read("object|encoding", 3, encoding).key(2, INSPECT)
        .doc("key", "Names the Redis encoding that is nearest to the value's layout."),
    Command::read("object|freq", 3, frequency).key(2, INSPECT)
        .doc("key", "Gives a key's logarithmic counter of uses, under an LFU policy."),
    Command::read("object|idletime", 3, idle_time).key(2, INSPECT)
        .doc("key", "Gives the seconds since a key was last used."),
    Command::read("object|refcount", 3, reference_count).key(2, INSPECT)
        .doc("key", "Gives 1 for a key that exists, since each key behaves as its value's owner."),
    Command::help("object|help"),
]};

fn del(call: &mut Call, keys: Args) -> Outcome {
    call.reply.with_integer(keys.filter(|key| call.keys.delete(key)).count())
}

fn exists(call: &mut Call, keys: Args) -> Outcome {
    call.reply.with_integer(keys.filter(|key| call.keys.inspect(key).is_some()).count())
}

/// Stamps the keys itself, because it does so even for a client under `CLIENT NO-TOUCH`.
fn touch(call: &mut Call, keys: Args) -> Outcome {
    let (policy, now, mut random) =
        (call.keys.access_policy(), call.keys.now(), call.keys.random());
    let mut stamp = |object: &Object| policy.note_use(object, false, now, &mut random);
    call.reply.with_integer(keys.filter_map(|key| call.keys.inspect(key).map(&mut stamp)).count())
}

fn type_name(call: &mut Call, mut args: Args) -> Outcome {
    let object = call.keys.inspect(args.bytes()?);
    call.reply.status(object.map_or("none", |object| object.kind().name()));
    Ok(())
}

/// `STRLEN`, `LLEN`, `HLEN`, `SCARD`, `ZCARD` and `XLEN`.
pub fn length<S: ValueType>(call: &mut Call, mut args: Args) -> Outcome {
    match call.keys.object(args.bytes()?) {
        Some(object) if !object.is(S::KIND) => Err(error::WRONG_TYPE),
        object => call.reply.with_integer(object.map_or(0, S::len)),
    }
}

fn rename(call: &mut Call, mut args: Args) -> Outcome {
    let (key, new_key) = (args.bytes()?, args.bytes()?);
    call.keys.object(key).ok_or(error::NO_SUCH_KEY)?;
    if key != new_key {
        give_name(&mut call.keys, key, new_key);
    }
    call.reply.with_ok()
}

fn renamenx(call: &mut Call, mut args: Args) -> Outcome {
    let (key, new_key) = (args.bytes()?, args.bytes()?);
    call.keys.object(key).ok_or(error::NO_SUCH_KEY)?;
    let is_free = call.keys.peek(new_key).is_none();
    if is_free {
        give_name(&mut call.keys, key, new_key);
    }
    call.reply.with_bit(is_free)
}

fn give_name(keys: &mut Keys, key: &[u8], new_key: &[u8]) {
    if let Some(object) = keys.remove(key, Event::generic("rename_from")) {
        settle(keys, new_key, &object, "rename_to");
    }
}

/// Stores an object that has been removed elsewhere. It keeps its history of use.
fn settle(keys: &mut Keys, key: &[u8], removed: &Object, event: &'static str) {
    let object = removed.with_key(key);
    keys.put(object.clone(), Event::generic(event));
    object.set_access(removed.access());
}

fn read_database(keys: &mut Keys, args: &mut Args) -> Outcome<i64> {
    let number = args.integer_between(i32::MIN.into()..=i32::MAX.into())?;
    keys.other(number).map(|_| number)
}

fn copy(call: &mut Call, mut args: Args) -> Outcome {
    call.keys.count_lookups();
    let (source, destination) = (args.bytes()?, args.bytes()?);
    let here = i64::from(call.keys.db().0);
    let (mut there, mut replaces) = (here, false);
    while let Some(word) = args.word() {
        match &*word {
            "DB" => there = read_database(&mut call.keys, &mut args)?,
            "REPLACE" => replaces = true,
            _ => return Err(error::SYNTAX),
        }
    }
    refuse_if((here, source) == (there, destination), SAME_OBJECT)?;
    let copy = call.keys.object(source).map(|object| object.with_key(destination));
    let mut target = call.keys.other(there)?;
    let copy = copy.filter(|_| replaces || target.peek(destination).is_none());
    call.reply.with_bit(copy.map(|copy| target.put(copy, Event::generic("copy_to"))).is_some())
}

fn move_key(call: &mut Call, mut args: Args) -> Outcome {
    if call.config.has_one_database() {
        return Err(Error::not_in_cluster("MOVE"));
    }
    let (key, there) = (args.bytes()?, read_database(&mut call.keys, &mut args)?);
    refuse_if(there == i64::from(call.keys.db().0), SAME_OBJECT)?;
    let moves = call.keys.object(key).is_some() && call.keys.other(there)?.peek(key).is_none();
    if moves && let Some(object) = call.keys.remove(key, Event::generic("move_from")) {
        settle(&mut call.keys.other(there)?, key, &object, "move_to");
    }
    call.reply.with_bit(moves)
}

/// The key of a subcommand of `OBJECT`. They all give nil if it is missing.
fn described<'a>(keys: &'a mut Keys, args: Args) -> Outcome<Option<&'a Object>> {
    Ok(keys.inspect(args.at(2).bytes()?))
}

fn encoding(call: &mut Call, args: Args) -> Outcome {
    call.reply.with_bulk_or_nil(described(&mut call.keys, args)?.map(Object::encoding))
}

fn reference_count(call: &mut Call, args: Args) -> Outcome {
    call.reply.with_optional(described(&mut call.keys, args)?.map(|_| 1), Reply::integer)
}

fn frequency(call: &mut Call, args: Args) -> Outcome {
    let (policy, now) = (call.keys.access_policy(), call.keys.now());
    let stamp = described(&mut call.keys, args)?.map(Object::access);
    if stamp.is_some() && !policy.counts_uses {
        return Err(not_tracked("not selected, access frequency"));
    }
    call.reply.with_optional(stamp.map(|stamp| policy.frequency(stamp, now)), Reply::integer)
}

fn idle_time(call: &mut Call, args: Args) -> Outcome {
    let (policy, now) = (call.keys.access_policy(), call.keys.now());
    let stamp = described(&mut call.keys, args)?.map(Object::access);
    if stamp.is_some() && policy.counts_uses {
        return Err(not_tracked("selected, idle time"));
    }
    call.reply.with_optional(stamp.map(|stamp| policy.idle_seconds(stamp, now)), Reply::integer)
}

fn not_tracked(cause: &str) -> Error {
    Error::general(format_args!(
        "An LFU maxmemory policy is {cause} not tracked. Please note that when switching between \
         policies at runtime LRU and LFU data will take some time to adjust."
    ))
}
