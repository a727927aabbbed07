//! Strings as counters.

use crate::commands::prelude::*;
use crate::resp::long_double::LongDouble;

const NO_NEGATION: Error = Error::fixed("ERR decrement would overflow");

pub fn incrby(call: &mut Call, args: Args) -> Outcome {
    add(call, args, args.at(2).integer()?)
}

pub fn decrby(call: &mut Call, args: Args) -> Outcome {
    add(call, args, args.at(2).integer()?.checked_neg().ok_or(NO_NEGATION)?)
}

pub fn add(call: &mut Call, mut args: Args, amount: i64) -> Outcome {
    let sum = call.keys.upsert(Str, args.bytes()?, "incrby", |string| {
        let old = if string.is_new() { Some(0) } else { parse_integer(string.bytes()) };
        let sum = old.ok_or(error::NOT_INTEGER)?.checked_add(amount).ok_or(error::OVERFLOW)?;
        string.set(&Digits::integer(sum));
        Ok(sum)
    })?;
    call.reply.with_integer(sum)
}

pub fn incrbyfloat(call: &mut Call, mut args: Args) -> Outcome {
    let (key, amount) = (args.bytes()?, args.bytes()?);
    let parse = |text: &[u8]| LongDouble::parse(text).ok_or(error::NOT_FLOAT);
    let sum = call.keys.upsert(Str, key, "incrbyfloat", |string| {
        let old = if string.is_new() { LongDouble::ZERO } else { parse(string.bytes())? };
        let sum = old.checked_add(parse(amount)?).ok_or(error::NOT_FINITE)?.to_text();
        string.set(&sum);
        Ok(sum)
    })?;
    call.keys.propagate_as(&[b"SET", key, &sum, b"KEEPTTL"]);
    call.reply.with_bulk(sum)
}
