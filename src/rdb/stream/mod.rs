//! Streams, in their five forms.
//!
//! ```text
//! stream: nodes, length, last ID, [first ID, greatest deleted ID, entries added], groups,
//!         {producers}
//! ```
//!
//! Type 19 adds what is in brackets to type 15, and 26 what is in braces. Types 21 and 27 add only
//! to the groups. Redis 7.0 cannot read type 21, and nearly every group would need it for the sake
//! of one statistic. So active times never decide the version, and follow an older form in an aux
//! field. Other servers pass over that field, both in a file and at the end of a payload.

mod groups;
mod node;
mod producers;
#[cfg(test)]
mod tests;

use super::compact::CellSizes;
use super::format::{Version, tag};
use super::{Fault, Input, Output, Result, Source, ensure};
use crate::value::Limits;
use crate::value::stream::{Builder, Counters, Id, Paged, Position};

/// The aux field's opcode and name.
const ACTIVE_TIMES: &[u8] = b"\xfa\x0cactive-times";
const RAW_ID_BYTES: usize = size_of::<u128>();

pub fn tag_for(version: Version) -> u8 {
    match version {
        _ if version.is_valkey() => tag::STREAM_ACTIVE_TIME,
        _ if version >= Version::REDIS_8_8 => tag::STREAM_RELEASED,
        Version::IDEMPOTENCE => tag::STREAM_IDEMPOTENT,
        _ if version >= Version::ACTIVE_TIME => tag::STREAM_ACTIVE_TIME,
        Version::REDIS_7 => tag::STREAM_COUNTERS,
        _ => tag::STREAM,
    }
}

/// The oldest version that holds a stream, and what an older one would lose.
pub fn required_version(stream: &Paged) -> (Version, &'static str) {
    if stream.groups().any(|group| group.released_count() > 0) {
        (Version::REDIS_8_8, "the release of a stream's pending entries by XNACK")
    } else if !stream.producers.is_plain() {
        (Version::IDEMPOTENCE, "a stream's idempotent IDs and their settings")
    } else if needs_counters(stream) {
        (Version::REDIS_7, "a stream's counts of entries added, deleted and read")
    } else {
        (Version::STREAMS, "a stream")
    }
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

pub fn write(out: &mut Output, stream: &Paged, tag: u8, sizes: CellSizes) {
    node::write_all(out, &stream.entries, sizes);
    out.count(stream.entries.len());
    write_id(out, stream.counters.last_id);
    if tag >= tag::STREAM_COUNTERS {
        write_id(out, stream.first_id());
        write_id(out, stream.counters.max_deleted_id);
        out.number(stream.counters.entries_added);
    }
    groups::write_all(out, stream, tag);
    if tag >= tag::STREAM_IDEMPOTENT {
        producers::write(out, &stream.producers);
    }
    if tag < tag::STREAM_ACTIVE_TIME
        && let Some(times) = groups::active_times(stream, tag)
    {
        out.bytes(ACTIVE_TIMES);
        out.count(times.len());
        out.bytes(&times);
    }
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

    let mut groups = groups::read_all(input, tag, &stream)?;
    if tag >= tag::STREAM_IDEMPOTENT {
        producers::read(input, &mut stream)?;
    }
    // A file has at least its end mark to come, so these bytes are cut short of what they begin.
    if matches!(source, Source::File) && ACTIVE_TIMES.starts_with(input.rest()) {
        return Err(Fault::Truncated);
    }
    if input.skip(ACTIVE_TIMES) {
        groups::read_active_times(input.string(buffer)?, &mut groups)?;
    }
    groups::add_all(groups, &mut stream)?;
    Ok(stream)
}
