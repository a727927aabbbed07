//! `XINFO` and `XPENDING`.

use super::groups::{no_such_group, no_such_key_or_group};
use super::{ids, write_each, write_entries, write_entry};
use crate::commands::prelude::*;
use crate::value::stream::{Group, Id, Paged, Pending, Producers};

/// How many items of each list `XINFO STREAM FULL` gives unless it is told.
const DEFAULT_COUNT: usize = 10;

fn existing(stream: Outcome<Option<&Paged>>) -> Outcome<&Paged> {
    stream?.ok_or(error::NO_SUCH_KEY)
}

fn idle_since(time: Timestamp, now: Timestamp) -> i64 {
    now.millis_since(time).max(0)
}

pub fn stream(call: &mut Call, mut args: Args) -> Outcome {
    let now = call.keys.now();
    let (stream, reply) = (existing(call.keys.read(Stream, args.bytes()?))?, &mut *call.reply);
    if args.is_empty() {
        reply.map(16);
        write_counters(reply, stream);
        write_producers(reply, &stream.producers, now);
        reply.field("groups").integer(stream.group_count());
        reply.field("first-entry").or_nil(stream.entries.first(), write_entry);
        reply.field("last-entry").or_nil(stream.entries.last(), write_entry);
        return Ok(());
    }
    let has_count = args.flag("FULL") && args.len() == 2 && args.flag("COUNT");
    at_most(args, has_count.into())?;
    let count = match has_count.then(|| args.integer()).transpose()? {
        Some(0) => usize::MAX,
        Some(count @ 1..) => count as usize,
        _ => DEFAULT_COUNT,
    };
    reply.map(15);
    write_counters(reply, stream);
    write_producers(reply, &stream.producers, now);
    write_entries(reply.field("entries"), stream.entries.iter().take(count));
    write_each(reply.field("groups"), stream.groups(), |reply, group| {
        write_full_group(reply, stream, group, count);
    });
    Ok(())
}

fn write_counters(reply: &mut Reply, stream: &Paged) {
    reply.field("length").integer(stream.entries.len());
    // Clients insist on both figures. Chunks are all that there is to count.
    reply.field("radix-tree-keys").integer(stream.entries.chunk_count());
    reply.field("radix-tree-nodes").integer(stream.entries.chunk_count());
    reply.field("last-generated-id").bulk(stream.counters.last_id.text());
    reply.field("max-deleted-entry-id").bulk(stream.counters.max_deleted_id.text());
    reply.field("entries-added").integer(stream.counters.entries_added);
    reply.field("recorded-first-entry-id").bulk(stream.first_id().text());
}

fn write_producers(reply: &mut Reply, producers: &Producers, now: Timestamp) {
    reply.field("idmp-duration").integer(producers.retention().seconds);
    reply.field("idmp-maxsize").integer(producers.retention().max_size);
    reply.field("pids-tracked").integer(producers.live_counts(now).count());
    reply.field("iids-tracked").integer(producers.live_counts(now).sum::<usize>());
    reply.field("iids-added").integer(producers.counts().added);
    reply.field("iids-duplicates").integer(producers.counts().duplicates);
}

fn write_position(reply: &mut Reply, stream: &Paged, group: &Group) {
    reply.field("last-delivered-id").bulk(group.position.last_id.text());
    reply.field("entries-read").or_nil(group.position.entries_read, Reply::integer);
    reply.field("lag").or_nil(stream.progress().lag(group.position), Reply::integer);
}

/// A pending entry, with `time` as either the time of its delivery or the time since.
fn write_pending(reply: &mut Reply, pending: &Pending, names_consumer: bool, time: i64) {
    reply.array(3 + usize::from(names_consumer));
    reply.bulk(pending.id.text());
    if names_consumer {
        reply.bulk(&*pending.consumer);
    }
    reply.integer(time);
    reply.integer(pending.delivery.count);
}

fn write_full_group(reply: &mut Reply, stream: &Paged, group: &Group, count: usize) {
    reply.map(8);
    reply.field("name").bulk(&group.name);
    write_position(reply, stream, group);
    reply.field("pel-count").integer(group.pending_count());
    reply.field("nacked-count").integer(group.released_count());
    write_each(reply.field("pending"), group.pending(Id::ALL).take(count), |reply, pending| {
        write_pending(reply, pending, true, pending.delivery.time.0);
    });
    write_each(reply.field("consumers"), group.consumers(), |reply, consumer| {
        reply.map(5);
        reply.field("name").bulk(&consumer.name);
        reply.field("seen-time").integer(consumer.seen_time.0);
        reply.field("active-time").integer(consumer.active_time.map_or(-1, |time| time.0));
        reply.field("pel-count").integer(consumer.pending_count());
        let pending = group.pending_with(&consumer.name, Id::ALL).take(count);
        write_each(reply.field("pending"), pending, |reply, pending| {
            write_pending(reply, pending, false, pending.delivery.time.0);
        });
    });
}

pub fn groups(call: &mut Call, mut args: Args) -> Outcome {
    let stream = existing(call.keys.read(Stream, args.bytes()?))?;
    write_each(call.reply, stream.groups(), |reply, group| {
        reply.map(6);
        reply.field("name").bulk(&group.name);
        reply.field("consumers").integer(group.consumer_count());
        reply.field("pending").integer(group.pending_count());
        write_position(reply, stream, group);
    });
    Ok(())
}

pub fn consumers(call: &mut Call, mut args: Args) -> Outcome {
    let (key, name, now) = (args.bytes()?, args.bytes()?, call.keys.now());
    let group = existing(call.keys.read(Stream, key))?.group(name);
    let group = group.ok_or_else(|| no_such_group(key, name))?;
    write_each(call.reply, group.consumers(), |reply, consumer| {
        reply.map(4);
        reply.field("name").bulk(&consumer.name);
        reply.field("pending").integer(consumer.pending_count());
        reply.field("idle").integer(idle_since(consumer.seen_time, now));
        reply.field("inactive").integer(consumer.active_time.map_or(-1, |it| idle_since(it, now)));
    });
    Ok(())
}

pub fn xpending(call: &mut Call, mut args: Args) -> Outcome {
    let (key, name, now) = (args.bytes()?, args.bytes()?, call.keys.now());
    let listing = match args.len() {
        0 => None,
        3..=6 => {
            let min_idle = if args.flag("IDLE") { args.integer()? } else { 0 };
            let (start, end) = (args.bytes()?, args.bytes()?);
            let count = args.integer()?.try_into().unwrap_or(0);
            Some((min_idle, ids::parse_range(start, end)?, count))
        }
        _ => return Err(error::SYNTAX),
    };
    let group = call.keys.read(Stream, key)?.and_then(|stream| stream.group(name));
    let group = group.ok_or_else(|| no_such_key_or_group(key, name))?;
    let Some((min_idle, range, count)) = listing else {
        write_pending_summary(call.reply, group);
        return Ok(());
    };
    let pending: &mut dyn Iterator<Item = &Pending> = match args.next() {
        Some(consumer) => &mut group.pending_with(consumer, range),
        None => &mut group.pending(range),
    };
    let idle = |it: &Pending| (!it.is_released()).then(|| idle_since(it.delivery.time, now));
    let listed = pending.filter(|it| idle(it).is_none_or(|idle| idle >= min_idle)).take(count);
    write_each(call.reply, listed, |reply, it| {
        write_pending(reply, it, true, idle(it).unwrap_or(-1));
    });
    Ok(())
}

fn write_pending_summary(reply: &mut Reply, group: &Group) {
    reply.array(4);
    reply.integer(group.pending_count());
    for end in [group.pending(Id::ALL).next(), group.pending(Id::ALL).next_back()] {
        reply.bulk_or_nil(end.map(|pending| pending.id.text()));
    }
    if group.pending_count() == 0 {
        return reply.nil_array();
    }
    let holders = group.consumers().filter(|consumer| consumer.pending_count() > 0);
    write_each(reply, holders, |reply, consumer| {
        reply.bulks([&*consumer.name, &Digits::integer(consumer.pending_count())]);
    });
}
