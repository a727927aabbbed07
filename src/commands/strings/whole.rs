//! Reads, stores and deletes whole strings.

use super::comparison::{Comparison, digest_of};
use super::options::{Of, Options, new_expiry};
use crate::commands::prelude::*;

const BAD_NUMKEYS: Error = Error::fixed("ERR invalid numkeys value");
const TOO_FEW_PAIRS: Error = Error::fixed("ERR wrong number of key-value pairs");
const NOT_COMPARABLE: Error =
    Error::fixed("ERR Key should be of string type if conditions are specified");
const BAD_COMPARISON: Error =
    Error::fixed("ERR Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE");

pub fn get(call: &mut Call, mut args: Args) -> Outcome {
    reply_with(call, args.bytes()?)
}

#[inline(always)]
fn reply_with(call: &mut Call, key: &[u8]) -> Outcome {
    call.reply.value_or_nil(call.keys.object(key).map(Str::bulk).transpose()?);
    Ok(())
}

pub fn mget(call: &mut Call, keys: Args) -> Outcome {
    call.reply.with_each(keys, |reply, key| {
        reply.value_or_nil(call.keys.object(key).and_then(|object| Str::bulk(object).ok()));
    })
}

pub fn digest(call: &mut Call, mut args: Args) -> Outcome {
    call.reply.with_bulk_or_nil(call.keys.read(Str, args.bytes()?)?.map(digest_of))
}

pub fn set(call: &mut Call, mut args: Args) -> Outcome {
    let (key, value) = (args.bytes()?, args.bytes()?);
    if !args.is_empty() {
        return set_with_options(call, key, value, args);
    }
    call.keys.set_string(key, value, NewExpiry::Clear);
    call.reply.with_ok()
}

#[inline(never)]
fn set_with_options(call: &mut Call, key: &[u8], value: &[u8], args: Args) -> Outcome {
    let options = Options::parse(args, Of::Set)?;
    let expiry = options.expiry(call.keys.now(), "set")?.unwrap_or(NewExpiry::Clear);
    let is_allowed = options.allow(&mut call.keys, key)?;
    if options.get {
        call.keys.count_lookups();
        reply_with(call, key)?;
    }
    if is_allowed {
        store(&mut call.keys, key, value, expiry);
    }
    match (options.get, is_allowed) {
        (true, _) => Ok(()),
        (false, true) => call.reply.with_ok(),
        (false, false) => call.reply.with_nil(),
    }
}

/// `SET` needs the permission to read only when it gives the old value.
pub fn key_of_set(args: Args) -> Vec<(usize, Access)> {
    let access = match Options::parse(args.at(3), Of::Set) {
        Ok(Options { get: true, .. }) => MODIFY,
        Ok(Options { comparison: Some(_), .. }) => UPDATE,
        _ => OVERWRITE,
    };
    vec![(1, access)]
}

/// Stores a string, or deletes the key if its expiry has passed already.
fn store(keys: &mut Keys, key: &[u8], value: &[u8], expiry: NewExpiry) {
    match expiry {
        NewExpiry::At(time) if keys.has_passed(time) => {
            delete(keys, key);
            return;
        }
        NewExpiry::At(_) => {
            keys.set_string(key, value, expiry);
            keys.announce(key, Event::generic("expire"));
        }
        NewExpiry::Clear | NewExpiry::Keep => keys.set_string(key, value, expiry),
    }
    propagate_set(keys, key, value, expiry);
}

/// Propagates a string that has been stored, with no condition and no relative time.
pub fn propagate_set(keys: &mut Keys, key: &[u8], value: &[u8], expiry: NewExpiry) {
    match expiry {
        NewExpiry::Clear => keys.propagate_as(&[b"SET", key, value]),
        NewExpiry::Keep => keys.propagate_as(&[b"SET", key, value, b"KEEPTTL"]),
        NewExpiry::At(time) => {
            keys.propagate_as(&[b"SET", key, value, b"PXAT", &Digits::integer(time.0)]);
        }
    }
}

pub fn set_for_a_time(call: &mut Call, mut args: Args, scale: Scale, command: &str) -> Outcome {
    let (key, amount, value) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let expiry = new_expiry(scale, amount, call.keys.now(), command)?;
    store(&mut call.keys, key, value, expiry);
    call.reply.with_ok()
}

pub fn getset(call: &mut Call, mut args: Args) -> Outcome {
    call.keys.count_lookups();
    let (key, value) = (args.bytes()?, args.bytes()?);
    reply_with(call, key)?;
    store(&mut call.keys, key, value, NewExpiry::Clear);
    Ok(())
}

pub fn getex(call: &mut Call, mut args: Args) -> Outcome {
    call.keys.count_lookups();
    let (key, options) = (args.bytes()?, Options::parse(args, Of::Getex)?);
    let Some(object) = call.keys.object(key) else { return call.reply.with_nil() };
    call.reply.value(Str::bulk(object)?);
    let had_expiry = object.expiry().is_some();
    match options.expiry(call.keys.now(), "getex")? {
        Some(NewExpiry::At(time)) if call.keys.has_passed(time) => _ = delete(&mut call.keys, key),
        Some(NewExpiry::At(time)) => {
            call.keys.set_expiry(key, Some(time));
            call.keys.propagate_as(&[b"PEXPIREAT", key, &Digits::integer(time.0)]);
        }
        Some(NewExpiry::Clear) if had_expiry => {
            call.keys.set_expiry(key, None);
            call.keys.propagate_as(&[b"PERSIST", key]);
        }
        _ => {}
    }
    Ok(())
}

pub fn getdel(call: &mut Call, mut args: Args) -> Outcome {
    call.keys.count_lookups();
    let key = args.bytes()?;
    reply_with(call, key)?;
    delete(&mut call.keys, key);
    Ok(())
}

pub fn delifeq(call: &mut Call, mut args: Args) -> Outcome {
    let (key, expected) = (args.bytes()?, args.bytes()?);
    let is_equal = call.keys.read(Str, key)? == Some(expected);
    call.reply.with_bit(is_equal && delete(&mut call.keys, key))
}

pub fn delex(call: &mut Call, mut args: Args) -> Outcome {
    call.keys.count_lookups();
    let key = args.bytes()?;
    let is_allowed = match (args.word(), args.next(), args.next()) {
        (None, ..) => true,
        (Some(name), Some(operand), None) => match call.keys.object(key) {
            None => false,
            Some(object) => {
                let value = object.view(Str).or(Err(NOT_COMPARABLE))?;
                Comparison::named(&name).ok_or(BAD_COMPARISON)?.holds(Some(value), operand)?
            }
        },
        _ => return Err(Error::wrong_arity("delex")),
    };
    call.reply.with_bit(is_allowed && delete(&mut call.keys, key))
}

/// With a condition, `DELEX` reads the value before it deletes it.
pub fn key_of_delex(args: Args) -> Vec<(usize, Access)> {
    let comparison = args.at(2).word().and_then(|name| Comparison::named(&name));
    vec![(1, if comparison.is_some() { TRIM } else { REMOVE })]
}

/// Says whether the key existed.
pub fn delete(keys: &mut Keys, key: &[u8]) -> bool {
    let existed = keys.delete(key);
    keys.propagate_as(&[b"DEL", key]);
    existed
}

pub fn mset(call: &mut Call, args: Args) -> Outcome {
    let pairs = args.pairs().ok_or_else(|| Error::wrong_arity("mset"))?;
    pairs.for_each(|(key, value)| call.keys.set_string(key, value, NewExpiry::Clear));
    call.reply.with_ok()
}

pub fn msetnx(call: &mut Call, args: Args) -> Outcome {
    let pairs = args.pairs().ok_or_else(|| Error::wrong_arity("msetnx"))?;
    let are_missing = pairs.clone().all(|(key, _)| call.keys.object(key).is_none());
    if are_missing {
        pairs.for_each(|(key, value)| call.keys.set_string(key, value, NewExpiry::Clear));
    }
    call.reply.with_bit(are_missing)
}

pub fn msetex(call: &mut Call, mut args: Args) -> Outcome {
    let count = args.integer_or(1..=i32::MAX.into(), BAD_NUMKEYS)?;
    let pairs = args.front(2 * count as usize).and_then(Args::pairs).ok_or(TOO_FEW_PAIRS)?;
    let of = if call.keys.is_replaying() { Of::ReplayedMsetex } else { Of::Msetex };
    let options = Options::parse(args, of)?;
    let expiry = options.expiry(call.keys.now(), "msetex")?.unwrap_or(NewExpiry::Clear);
    if pairs.clone().any(|(key, _)| options.allow(&mut call.keys, key) != Ok(true)) {
        return call.reply.with_bit(false);
    }
    for (key, value) in pairs {
        // Unlike `SET`, it announces the expiry first, and stores a key whose time has passed.
        if let NewExpiry::At(time) = expiry {
            call.keys.put(Str::object(key, value, Some(time)), Event::generic("expire"));
            call.keys.announce(key, Event::of(Kind::String, "set"));
        } else {
            call.keys.set_string(key, value, expiry);
        }
        propagate_set(&mut call.keys, key, value, expiry);
    }
    call.reply.with_bit(true)
}
