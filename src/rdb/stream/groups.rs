//! The consumer groups of a stream.
//!
//! ```text
//! group:    name, last ID, [entries read], pending entries, consumers, <raw IDs of the released>
//! pending:  raw ID, time of delivery, number of deliveries
//! consumer: name, seen time, {active time}, raw IDs
//! ```
//!
//! Type 19 adds what is in brackets, 21 what is in braces, and 27 what is in angle brackets.
//! Before 27 every pending entry needs a consumer. The released ones then go to the consumer with
//! the empty name, where they look as old as the epoch and the next claim finds them.

use super::{RAW_ID_BYTES, from_raw, raw, read_id, write_id};
use crate::clock::Timestamp;
use crate::rdb::format::tag;
use crate::rdb::{Fault, Input, Output, Result, ensure};
use crate::value::stream::{Builder, Delivery, Group, GroupBuilder, Id, Paged, Position};

const NEVER_ACTIVE: Timestamp = Timestamp(-1);
const UNKNOWN_COUNT: u64 = u64::MAX;

/// A consumer as it is written.
struct Member<'a> {
    name: &'a [u8],
    seen_time: Timestamp,
    active_time: Timestamp,
}

/// The consumers of a group, after a stand-in if that has to hold the released entries.
fn members(group: &Group, tag: u8) -> impl Iterator<Item = Member<'_>> {
    let needs_stand_in =
        tag < tag::STREAM_RELEASED && group.released_count() > 0 && group.consumer(b"").is_none();
    let stand_in = Member { name: b"", seen_time: Timestamp(0), active_time: Timestamp(0) };
    needs_stand_in.then_some(stand_in).into_iter().chain(group.consumers().map(|consumer| Member {
        name: &consumer.name,
        seen_time: consumer.seen_time,
        active_time: consumer.active_time.unwrap_or(NEVER_ACTIVE),
    }))
}

pub fn write_all(out: &mut Output, stream: &Paged, tag: u8) {
    out.count(stream.group_count());
    stream.groups().for_each(|group| write(out, group, tag));
}

fn write(out: &mut Output, group: &Group, tag: u8) {
    out.string(&group.name);
    write_id(out, group.position.last_id);
    if tag >= tag::STREAM_COUNTERS {
        out.number(group.position.entries_read.unwrap_or(UNKNOWN_COUNT));
    }
    out.count(group.pending_count());
    for pending in group.pending(Id::ALL) {
        out.bytes(&raw(pending.id));
        out.millis(pending.delivery.time.0);
        out.number(pending.delivery.count);
    }
    out.count(members(group, tag).count());
    for Member { name, seen_time, active_time } in members(group, tag) {
        out.string(name);
        out.millis(seen_time.0);
        if tag >= tag::STREAM_ACTIVE_TIME {
            out.millis(active_time.0);
        }
        write_ids(out, group, Some(name), tag < tag::STREAM_RELEASED && name.is_empty());
    }
    if tag >= tag::STREAM_RELEASED {
        write_ids(out, group, None, true);
    }
}

/// Writes one list, with the pending IDs of a consumer, the released ones, or both.
fn write_ids(out: &mut Output, group: &Group, consumer: Option<&[u8]>, with_released: bool) {
    let consumer = consumer.and_then(|name| group.consumer(name));
    let released = if with_released { group.released_count() } else { 0 };
    out.count(consumer.map_or(0, |it| it.pending_count()) + released);
    let held = consumer.into_iter().flat_map(|it| it.pending(Id::ALL));
    let released = group.released().take(released).map(|it| it.id);
    held.chain(released).for_each(|id| out.bytes(&raw(id)));
}

/// The active time of each consumer of each group, unless a reader would assume them all.
pub fn active_times(stream: &Paged, tag: u8) -> Option<Vec<u8>> {
    let all = || stream.groups().flat_map(|group| members(group, tag));
    let is_assumed = all().all(|member| member.active_time == member.seen_time);
    (!is_assumed).then(|| all().flat_map(|member| member.active_time.0.to_le_bytes()).collect())
}

/// A group whose consumers' active times may be yet to come.
pub struct Stored<'a> {
    builder: GroupBuilder,
    consumers: Vec<StoredConsumer<'a>>,
    released: RawIds<'a>,
}

struct StoredConsumer<'a> {
    name: Vec<u8>,
    seen_time: Timestamp,
    active_time: Timestamp,
    pending: RawIds<'a>,
}

type RawIds<'a> = &'a [[u8; RAW_ID_BYTES]];

pub fn read_all<'a>(input: &mut Input<'a>, tag: u8, stream: &Builder) -> Result<Vec<Stored<'a>>> {
    (0..input.count()?).map(|_| read(input, tag, stream)).collect()
}

fn read<'a>(input: &mut Input<'a>, tag: u8, stream: &Builder) -> Result<Stored<'a>> {
    let (name, last_id) = (input.owned_string()?, read_id(input)?);
    let entries_read = match tag {
        tag::STREAM => stream.estimate_entries_read(last_id),
        _ => Some(input.number()?).filter(|&count| count != UNKNOWN_COUNT),
    };
    let mut builder = GroupBuilder::new(&name, Position { last_id, entries_read });
    for _ in 0..input.count()? {
        let (id, time) = (from_raw(input.array()?), Timestamp(input.millis()?));
        builder.pending(id, Delivery { time, count: input.number()? })?;
    }
    let consumers = (0..input.count()?).map(|_| {
        let (name, seen_time) = (input.owned_string()?, Timestamp(input.millis()?));
        let active_time =
            if tag >= tag::STREAM_ACTIVE_TIME { Timestamp(input.millis()?) } else { seen_time };
        Ok(StoredConsumer { name, seen_time, active_time, pending: read_ids(input)? })
    });
    let consumers = consumers.collect::<Result<_, Fault>>()?;
    let released = if tag >= tag::STREAM_RELEASED { read_ids(input)? } else { &[] };
    Ok(Stored { builder, consumers, released })
}

fn read_ids<'a>(input: &mut Input<'a>) -> Result<RawIds<'a>> {
    let size = input.count()?.saturating_mul(RAW_ID_BYTES);
    Ok(input.bytes(size)?.as_chunks().0)
}

pub fn read_active_times(times: &[u8], groups: &mut [Stored]) -> Result {
    let mut times = Input::new(times);
    for consumer in groups.iter_mut().flat_map(|group| &mut group.consumers) {
        consumer.active_time = Timestamp(times.millis()?);
    }
    ensure(times.rest().is_empty(), "a stream has more active times than consumers")
}

pub fn add_all(groups: Vec<Stored>, stream: &mut Builder) -> Result {
    for Stored { mut builder, consumers, released } in groups {
        for StoredConsumer { name, seen_time, active_time, pending } in consumers {
            let ids = pending.iter().copied().map(from_raw);
            builder.consumer(&name, seen_time, active_time, ids)?;
        }
        released.iter().try_for_each(|id| builder.released(from_raw(*id)))?;
        stream.group(builder)?;
    }
    Ok(())
}
