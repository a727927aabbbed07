//! Streams, in their three forms.
//!
//! ```text
//! stream:   nodes, length, last ID, [first ID, greatest deleted ID, entries added], groups
//! group:    name, last ID, [entries read], pending entries, consumers
//! pending:  raw ID, time of delivery, number of deliveries
//! consumer: name, seen time, {active time}, raw IDs
//! ```
//!
//! The second form adds what is in brackets, and the third what is in braces. Redis 7.0 cannot
//! read the third, and nearly every group would need it for the sake of one statistic. So the
//! counters alone decide the version, and active times follow an older form in an aux field.
//! Other servers pass over that field, both in a file and at the end of a payload.

mod node;

use super::format::{Version, tag};
use super::{Fault, Input, Output, Result, Source, ensure};
use crate::clock::Timestamp;
use crate::value::Limits;
use crate::value::stream::{Builder, Consumer, Counters, Delivery, Group, GroupBuilder};
use crate::value::stream::{Id, Paged, Position};

/// The aux field's opcode and name. Its value has a time for each consumer of each group.
const ACTIVE_TIMES: &[u8] = b"\xfa\x0cactive-times";
const NEVER_ACTIVE: i64 = -1;
const UNKNOWN_COUNT: u64 = u64::MAX;
const RAW_ID_BYTES: usize = size_of::<u128>();

pub fn tag_for(version: Version) -> u8 {
    match version {
        _ if version >= Version::ACTIVE_TIME => tag::STREAM_ACTIVE_TIME,
        Version::REDIS_7 => tag::STREAM_COUNTERS,
        _ => tag::STREAM,
    }
}

/// The oldest version that holds a stream, and what an older one would lose.
pub fn required_version(stream: &Paged) -> (Version, &'static str) {
    if needs_counters(stream) {
        return (Version::REDIS_7, "a stream's counts of entries added, deleted and read");
    }
    (Version::STREAMS, "a stream")
}

/// Whether a reader of the first form would assume other counters than the stream has.
fn needs_counters(stream: &Paged) -> bool {
    let progress = stream.progress();
    let is_assumed = |Position { last_id, entries_read }| {
        entries_read == progress.estimate_entries_read(last_id)
    };
    stream.counters.max_deleted_id != Id::MIN
        || stream.counters.entries_added != stream.entries.len() as u64
        || !stream.groups().all(|group| is_assumed(group.position))
}

pub fn write(out: &mut Output, stream: &Paged, tag: u8, is_for_valkey: bool) {
    node::write_all(out, &stream.entries, is_for_valkey);
    out.count(stream.entries.len());
    write_id(out, stream.counters.last_id);
    if tag >= tag::STREAM_COUNTERS {
        write_id(out, stream.first_id());
        write_id(out, stream.counters.max_deleted_id);
        out.number(stream.counters.entries_added);
    }
    out.count(stream.group_count());
    stream.groups().for_each(|group| write_group(out, group, tag));

    let consumers = || stream.groups().flat_map(Group::consumers);
    let is_assumed = |consumer: &Consumer| consumer.active_time == Some(consumer.seen_time);
    if tag < tag::STREAM_ACTIVE_TIME && !consumers().all(is_assumed) {
        out.bytes(ACTIVE_TIMES);
        out.count(consumers().count() * size_of::<i64>());
        consumers().for_each(|consumer| write_active_time(out, consumer));
    }
}

fn write_group(out: &mut Output, group: &Group, tag: u8) {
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
    out.count(group.consumer_count());
    for consumer in group.consumers() {
        out.string(&consumer.name);
        out.millis(consumer.seen_time.0);
        if tag >= tag::STREAM_ACTIVE_TIME {
            write_active_time(out, consumer);
        }
        out.count(consumer.pending_count());
        consumer.pending(Id::ALL).for_each(|id| out.bytes(&raw(id)));
    }
}

fn write_active_time(out: &mut Output, consumer: &Consumer) {
    out.millis(consumer.active_time.map_or(NEVER_ACTIVE, |time| time.0));
}

fn write_id(out: &mut Output, id: Id) {
    out.number(id.millis);
    out.number(id.sequence);
}

fn raw(id: Id) -> [u8; RAW_ID_BYTES] {
    u128::from(id).to_be_bytes()
}

fn from_raw(bytes: [u8; RAW_ID_BYTES]) -> Id {
    u128::from_be_bytes(bytes).into()
}

fn read_id(input: &mut Input) -> Result<Id> {
    Ok(Id::new(input.number()?, input.number()?))
}

pub fn read(
    input: &mut Input,
    tag: u8,
    source: Source,
    buffer: &mut Vec<u8>,
    limits: &Limits,
) -> Result<Builder> {
    let mut stream = Builder::new(limits);
    node::read_all(input, buffer, &mut stream)?;
    let (len, last_id) = (input.number()?, read_id(input)?);
    // Early servers missed some deletions in this length, and their successors pass it on. That
    // must not keep a whole file from loading, since the nodes' own counts have been checked.
    let excess = len.checked_sub(stream.len() as u64);
    let is_counted = matches!((excess, source), (Some(0), _) | (Some(_), Source::File));
    ensure(is_counted, "a stream miscounts its entries")?;
    let mut counters = Counters { last_id, max_deleted_id: Id::MIN, entries_added: len };
    if tag >= tag::STREAM_COUNTERS {
        let _first_id = read_id(input)?;
        counters.max_deleted_id = read_id(input)?;
        counters.entries_added = input.number()?;
    }
    stream.counters(counters)?;

    let groups = (0..input.count()?).map(|_| read_group(input, tag, &stream));
    let mut groups = groups.collect::<Result<Vec<_>, _>>()?;
    // A file has at least its end mark to come, so these bytes are cut short of what they begin.
    if matches!(source, Source::File) && ACTIVE_TIMES.starts_with(input.rest()) {
        return Err(Fault::Truncated);
    }
    if input.skip(ACTIVE_TIMES) {
        let mut times = Input::new(input.string(buffer)?);
        for consumer in groups.iter_mut().flat_map(|(_, consumers)| consumers) {
            consumer.active_time = Timestamp(times.millis()?);
        }
        ensure(times.rest().is_empty(), "a stream has more active times than consumers")?;
    }
    for (mut group, consumers) in groups {
        for StoredConsumer { name, seen_time, active_time, pending } in consumers {
            group.consumer(&name, seen_time, active_time, pending.iter().copied().map(from_raw))?;
        }
        stream.group(group)?;
    }
    Ok(stream)
}

/// A consumer whose active time may be yet to come.
struct StoredConsumer<'a> {
    name: Vec<u8>,
    seen_time: Timestamp,
    active_time: Timestamp,
    pending: &'a [[u8; RAW_ID_BYTES]],
}

type StoredGroup<'a> = (GroupBuilder, Vec<StoredConsumer<'a>>);

fn read_group<'a>(input: &mut Input<'a>, tag: u8, stream: &Builder) -> Result<StoredGroup<'a>> {
    let (name, last_id) = (input.owned_string()?, read_id(input)?);
    let entries_read = match tag {
        tag::STREAM => stream.estimate_entries_read(last_id),
        _ => Some(input.number()?).filter(|&count| count != UNKNOWN_COUNT),
    };
    let mut group = GroupBuilder::new(&name, Position { last_id, entries_read });
    for _ in 0..input.count()? {
        let id = from_raw(input.array()?);
        group.pending(id, Delivery { time: Timestamp(input.millis()?), count: input.number()? })?;
    }
    let consumers = (0..input.count()?).map(|_| {
        let (name, seen_time) = (input.owned_string()?, Timestamp(input.millis()?));
        let active_time =
            if tag >= tag::STREAM_ACTIVE_TIME { Timestamp(input.millis()?) } else { seen_time };
        let size = input.count()?.saturating_mul(RAW_ID_BYTES);
        let pending = input.bytes(size)?.as_chunks().0;
        Ok(StoredConsumer { name, seen_time, active_time, pending })
    });
    Ok((group, consumers.collect::<Result<_, Fault>>()?))
}
