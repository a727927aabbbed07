//! Commands on strings.

use super::prelude::*;
use crate::keyspace::NewExpiry;
use crate::resp::number::{Digits, parse_integer};
use crate::value::Str;

#[rustfmt::skip]
pub const FAMILY: Family = Family { group: "string", categories: &[Category::String], commands: &[
    Command::read("get", 2, get).fast().key(1, READ)
        .doc("key", "Gives a string."),
    Command::write("set", -3, set).grows().key(1, MODIFY)
        .doc("key value", "Stores a string, whatever the key held."),
    Command::write("incr", 2, incr).fast().grows().key(1, MODIFY)
        .doc("key", "Adds one to an integer."),
]};

fn get(call: &mut Call, mut args: Args) -> Outcome {
    call.reply.bulk_or_nil(call.keys.read(Str, args.bytes()?)?);
    Ok(())
}

fn set(call: &mut Call, mut args: Args) -> Outcome {
    let (key, value) = (args.bytes()?, args.bytes()?);
    args.end()?;
    call.keys.set_string(key, value, NewExpiry::Clear);
    call.reply.ok();
    Ok(())
}

fn incr(call: &mut Call, mut args: Args) -> Outcome {
    add(call, args.bytes()?, 1)
}

fn add(call: &mut Call, key: &[u8], amount: i64) -> Outcome {
    let sum = call.keys.upsert(Str, key, "incrby", |string| {
        let old = if string.is_new() { Some(0) } else { parse_integer(string.bytes()) };
        let sum = old.ok_or(error::NOT_INTEGER)?.checked_add(amount).ok_or(error::OVERFLOW)?;
        string.set(&Digits::integer(sum));
        Ok(sum)
    })?;
    call.reply.integer(sum);
    Ok(())
}
