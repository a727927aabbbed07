//! Adding, removing and reading the members of a set.

use crate::commands::cursor::{ScanOptions, read_cursor, reply_cursor};
use crate::commands::prelude::*;
use crate::commands::unordered::reply_whole;
use crate::value::set;

pub fn sadd(call: &mut Call, mut args: Args) -> Outcome {
    let added = call.keys.upsert(Set, args.bytes()?, "sadd", |set| {
        Ok(args.filter(|member| set.insert(member)).count())
    })?;
    call.reply.with_integer(added)
}

pub fn srem(call: &mut Call, mut args: Args) -> Outcome {
    let removed = call.keys.update(Set, args.bytes()?, "srem", |set| {
        Ok(args.filter(|member| set.remove(member)).count())
    })?;
    call.reply.with_integer(removed.unwrap_or(0))
}

pub fn smove(call: &mut Call, mut args: Args) -> Outcome {
    let (source, destination, member) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let found = call.keys.read(Set, source)?.map(|set| set.contains(member));
    if found.is_some() {
        call.keys.read(Set, destination)?;
    }
    if found == Some(true) && source != destination {
        call.keys.update(Set, source, "srem", |set| Ok(set.remove(member)))?;
        call.keys.upsert(Set, destination, "sadd", |set| Ok(set.insert(member)))?;
    }
    call.reply.with_bit(found == Some(true))
}

pub fn sismember(call: &mut Call, mut args: Args) -> Outcome {
    let set = call.keys.read(Set, args.bytes()?)?.unwrap_or_default();
    call.reply.with_bit(set.contains(args.bytes()?))
}

pub fn smismember(call: &mut Call, mut args: Args) -> Outcome {
    let set = call.keys.read(Set, args.bytes()?)?.unwrap_or_default();
    call.reply.with_each(args, |reply, member| reply.bit(set.contains(member)))
}

pub fn smembers(call: &mut Call, args: Args) -> Outcome {
    reply_whole(call, args, Set, reply_members)
}

pub(super) fn reply_members(reply: &mut Reply, set: set::View) {
    reply.set(set.len());
    set.iter().for_each(|member| reply.bulk(member));
}

pub fn sscan(call: &mut Call, mut args: Args) -> Outcome {
    let (key, cursor) = (args.bytes()?, read_cursor(&mut args)?);
    let (mut next, mut found) = (Cursor(0), Vec::new());
    if let Some(set) = call.keys.read(Set, key)? {
        let options = ScanOptions::read(args, Some(Kind::Set))?;
        next = set.scan(cursor, options.count, |member| {
            found.extend(options.matches(member).then_some(member));
        });
    }
    reply_cursor(call.reply, next);
    call.reply.with_bulks(found)
}
