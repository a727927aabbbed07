//! Reads, stores and deletes whole strings.

use super::options::{Condition, Of, Options, new_expiry};
use crate::commands::prelude::*;

const BAD_NUMKEYS: Error = Error::fixed("ERR invalid numkeys value or out of range");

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
    if options.get {
        reply_with(call, key)?;
    }
    let is_allowed = holds(&mut call.keys, key, options.condition)?;
    if is_allowed {
        store(&mut call.keys, key, value, expiry);
    }
    match (options.get, is_allowed) {
        (true, _) => Ok(()),
        (false, true) => call.reply.with_ok(),
        (false, false) => call.reply.with_nil(),
    }
}

/// `SET` needs the permission to read only when its reply depends on the old value.
pub fn key_of_set(args: Args) -> Vec<(usize, Access)> {
    let reveals = Options::parse(args.at(3), Of::Set)
        .is_ok_and(|options| options.get || matches!(options.condition, Some(Condition::Equal(_))));
    vec![(1, if reveals { MODIFY } else { OVERWRITE })]
}

fn holds(keys: &mut Keys, key: &[u8], condition: Option<Condition>) -> Outcome<bool> {
    Ok(match condition {
        None => true,
        Some(Condition::Missing) => keys.object(key).is_none(),
        Some(Condition::Present) => keys.object(key).is_some(),
        Some(Condition::Equal(expected)) => keys.read(Str, key)? == Some(expected),
    })
}

/// Stores a string, and propagates that with no condition and no relative time.
fn store(keys: &mut Keys, key: &[u8], value: &[u8], expiry: NewExpiry) {
    keys.set_string(key, value, expiry);
    match expiry {
        NewExpiry::Clear => keys.propagate_as(&[b"SET", key, value]),
        NewExpiry::Keep => keys.propagate_as(&[b"SET", key, value, b"KEEPTTL"]),
        NewExpiry::At(time) => {
            keys.announce(key, Event::generic("expire"));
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
    let (key, value) = (args.bytes()?, args.bytes()?);
    reply_with(call, key)?;
    store(&mut call.keys, key, value, NewExpiry::Clear);
    Ok(())
}

pub fn getex(call: &mut Call, mut args: Args) -> Outcome {
    let (key, options) = (args.bytes()?, Options::parse(args, Of::Getex)?);
    let Some(object) = call.keys.object(key) else { return call.reply.with_nil() };
    call.reply.value(Str::bulk(object)?);
    let had_expiry = object.expiry().is_some();
    match options.expiry(call.keys.now(), "getex")? {
        Some(NewExpiry::At(time)) if call.keys.has_passed(time) => delete(&mut call.keys, key),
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
    let key = args.bytes()?;
    reply_with(call, key)?;
    delete(&mut call.keys, key);
    Ok(())
}

pub fn delifeq(call: &mut Call, mut args: Args) -> Outcome {
    let (key, expected) = (args.bytes()?, args.bytes()?);
    let is_equal = call.keys.read(Str, key)? == Some(expected);
    if is_equal {
        delete(&mut call.keys, key);
    }
    call.reply.with_bit(is_equal)
}

fn delete(keys: &mut Keys, key: &[u8]) {
    keys.delete(key);
    keys.propagate_as(&[b"DEL", key]);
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
    let pairs = counted_pairs(&mut args)?.pairs().ok_or(error::SYNTAX)?;
    let options = Options::parse(args, Of::Msetex)?;
    let expiry = options.expiry(call.keys.now(), "msetex")?.unwrap_or(NewExpiry::Clear);
    let is_allowed =
        pairs.clone().all(|(key, _)| holds(&mut call.keys, key, options.condition) == Ok(true));
    if is_allowed {
        pairs.for_each(|(key, value)| store(&mut call.keys, key, value, expiry));
    }
    call.reply.with_bit(is_allowed)
}

pub fn keys_of_msetex(args: Args) -> Vec<(usize, Access)> {
    let len = counted_pairs(&mut args.at(1)).map_or(0, |pairs| pairs.len());
    (2..2 + len).step_by(2).map(|position| (position, OVERWRITE)).collect()
}

fn counted_pairs<'a>(args: &mut Args<'a>) -> Outcome<Args<'a>> {
    let count = args.integer_or(1..=i32::MAX.into(), BAD_NUMKEYS)?;
    args.front(2 * count as usize).ok_or(error::SYNTAX)
}
