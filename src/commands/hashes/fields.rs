//! Reading and writing fields by name. Storing a field clears its expiry, and adding keeps it.

use crate::commands::prelude::*;
use crate::resp::long_double::LongDouble;

const VALUE_NOT_INTEGER: Error = Error::fixed("ERR hash value is not an integer");
const VALUE_NOT_FLOAT: Error = Error::fixed("ERR hash value is not a float");
const INCREMENT_NOT_FINITE: Error = Error::fixed("ERR value is NaN or Infinity");

pub fn hset(call: &mut Call, args: Args) -> Outcome {
    let added = set_pairs(call, args, "hset")?;
    call.reply.with_integer(added)
}

pub fn hmset(call: &mut Call, args: Args) -> Outcome {
    set_pairs(call, args, "hmset")?;
    call.reply.with_ok()
}

#[inline]
fn set_pairs(call: &mut Call, mut args: Args, command: &str) -> Outcome<usize> {
    let key = args.bytes()?;
    let pairs = args.pairs().ok_or_else(|| Error::wrong_arity(command))?;
    let added = call.keys.upsert(Hash, key, "hset", |hash| {
        Ok(pairs.filter(|(name, value)| hash.set(name, value)).count())
    })?;
    call.keys.name_fields("hset", args.step_by(2));
    Ok(added)
}

pub fn hsetnx(call: &mut Call, mut args: Args) -> Outcome {
    let (key, name, value) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let added = call.keys.upsert(Hash, key, "hset", |hash| {
        Ok(hash.view().get(name).is_none() && hash.set(name, value))
    })?;
    call.keys.name_fields("hset", [name]);
    call.reply.with_bit(added)
}

pub fn hdel(call: &mut Call, mut args: Args) -> Outcome {
    let mut named = call.keys.names_fields().then(Vec::new);
    let count = call.keys.update(Hash, args.bytes()?, "hdel", |hash| {
        let removed = args.filter(|name| hash.remove(name));
        Ok(removed.inspect(|name| named.iter_mut().for_each(|named| named.push(*name))).count())
    })?;
    call.keys.name_fields("hdel", named.unwrap_or_default());
    call.reply.with_integer(count.unwrap_or(0))
}

pub fn hincrby(call: &mut Call, mut args: Args) -> Outcome {
    let (key, name, amount) = (args.bytes()?, args.bytes()?, args.integer()?);
    let sum = call.keys.upsert(Hash, key, "hincrby", |hash| {
        let old = hash.view().get(name).map_or(Some(0), parse_integer).ok_or(VALUE_NOT_INTEGER)?;
        let sum = old.checked_add(amount).ok_or(error::OVERFLOW)?;
        hash.set_with(name, &Digits::integer(sum), |expiry| expiry);
        Ok(sum)
    })?;
    call.keys.name_fields("hincrby", [name]);
    call.reply.with_integer(sum)
}

pub fn hincrbyfloat(call: &mut Call, mut args: Args) -> Outcome {
    let (key, name) = (args.bytes()?, args.bytes()?);
    let amount = LongDouble::parse(args.bytes()?).ok_or(error::NOT_FLOAT)?;
    refuse_if(!amount.is_finite(), INCREMENT_NOT_FINITE)?;
    let (sum, expiry) = call.keys.upsert(Hash, key, "hincrbyfloat", |hash| {
        let field = hash.view().field(name);
        let old = field.map_or(Some(LongDouble::ZERO), |field| LongDouble::parse(field.value));
        let sum = old.ok_or(VALUE_NOT_FLOAT)?.checked_add(amount).ok_or(error::NOT_FINITE)?;
        let (sum, expiry) = (sum.to_text(), field.and_then(|field| field.expiry));
        hash.set_with(name, &sum, |_| expiry);
        Ok((sum, expiry))
    })?;
    call.keys.name_fields("hincrbyfloat", [name]);
    // Another machine's arithmetic may round differently, so the result is propagated.
    call.keys.propagate_as(&[b"HSET", key, name, &sum]);
    if let Some(expiry) = expiry {
        propagate_expiry(&mut call.keys, key, expiry, [name].into_iter());
    }
    call.reply.with_bulk(sum)
}

pub(super) fn propagate_expiry<'a>(
    keys: &mut Keys,
    key: &[u8],
    time: Timestamp,
    names: impl ExactSizeIterator<Item = &'a [u8]>,
) {
    let (time, count) = (Digits::integer(time.0), Digits::integer(names.len()));
    keys.propagate_as_many(&[b"HPEXPIREAT", key, &time, b"FIELDS", &count], names);
}

pub fn hget(call: &mut Call, mut args: Args) -> Outcome {
    let hash = call.keys.read(Hash, args.bytes()?)?.unwrap_or_default();
    call.reply.with_bulk_or_nil(hash.get(args.bytes()?))
}

pub fn hmget(call: &mut Call, mut args: Args) -> Outcome {
    reply_values(call, args.bytes()?, args)
}

pub(super) fn reply_values(call: &mut Call, key: &[u8], names: Args) -> Outcome {
    let hash = call.keys.read(Hash, key)?.unwrap_or_default();
    call.reply.with_each(names, |reply, name| reply.bulk_or_nil(hash.get(name)))
}

pub fn hexists(call: &mut Call, mut args: Args) -> Outcome {
    let hash = call.keys.read(Hash, args.bytes()?)?.unwrap_or_default();
    call.reply.with_bit(hash.get(args.bytes()?).is_some())
}

pub fn hstrlen(call: &mut Call, mut args: Args) -> Outcome {
    let hash = call.keys.read(Hash, args.bytes()?)?.unwrap_or_default();
    call.reply.with_integer(hash.get(args.bytes()?).unwrap_or_default().len())
}
