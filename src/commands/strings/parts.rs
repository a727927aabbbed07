//! Reads and writes parts of strings.

use crate::commands::prelude::*;
use crate::pages::ceiling;

const TOO_LONG: Error =
    Error::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)");
const NEGATIVE_OFFSET: Error = Error::fixed("ERR offset is out of range");

/// The length to which a command may grow a string.
#[derive(Clone, Copy)]
pub struct SizeLimit {
    pub len: usize,
    is_replaying: bool,
    work: WorkLimit,
}

impl SizeLimit {
    /// The most that `proto-max-bulk-len` can be, which binds even a replay.
    pub const HIGHEST: Self =
        Self { len: u32::MAX as usize, is_replaying: true, work: WorkLimit::None };

    pub fn of(call: &Call) -> Self {
        match call.keys.is_replaying() {
            true => Self::HIGHEST,
            false => Self {
                len: call.config.proto_max_bulk_len,
                is_replaying: false,
                work: call.work_limit,
            },
        }
    }

    /// Call before `grown_to`. A short request can ask for any length, and a change of one byte
    /// copies a string that a reply or a snapshot refers to.
    #[inline]
    pub fn check_room(self, string: &Editor<Str>, len: usize) -> Outcome {
        let (written, allocated) = string.cost_of_growing(len);
        self.work.check_bytes(written)?;
        if allocated == 0 { Ok(()) } else { check_room(allocated, self.is_replaying) }
    }

    /// The end of `len` bytes that start at `offset`.
    fn end_of(self, offset: usize, len: usize) -> Outcome<usize> {
        offset.checked_add(len).filter(|&end| end <= self.len).ok_or(TOO_LONG)
    }
}

/// Refuses to take `bytes` that there is no memory for, unless in a replay.
pub fn check_room(bytes: usize, is_replaying: bool) -> Outcome {
    if is_replaying || ceiling::can_spare(bytes) { Ok(()) } else { Err(error::NO_MEMORY) }
}

/// The positions from `first` to `last` among `len`. A negative one counts from the end, and is
/// the very first if it reaches too far back.
pub fn clamped_range(first: i64, last: i64, len: usize) -> Range<usize> {
    let position = |index: i64| match usize::try_from(index) {
        Ok(position) => position,
        Err(_) => len.saturating_sub(index.unsigned_abs() as usize),
    };
    let end = position(last).saturating_add(1).min(len);
    position(first).min(end)..end
}

/// Like `clamped_range`, but negative ends in the wrong order give nothing, however far back.
pub fn ordered_range(first: i64, last: i64, len: usize) -> Range<usize> {
    if last < first && first < 0 { 0..0 } else { clamped_range(first, last, len) }
}

pub fn getrange(call: &mut Call, mut args: Args) -> Outcome {
    let (key, first, last) = (args.bytes()?, args.integer()?, args.integer()?);
    let string = call.keys.object(key).map_or(Ok(Bulk::Copied(b"")), Str::bulk)?;
    call.reply.value(string.slice(ordered_range(first, last, string.bytes().len())));
    Ok(())
}

pub fn append(call: &mut Call, mut args: Args) -> Outcome {
    let (key, tail, limit) = (args.bytes()?, args.bytes()?, SizeLimit::of(call));
    let len = call.keys.upsert(Str, key, "append", |string| {
        let start = string.bytes().len();
        let end = limit.end_of(start, tail.len())?;
        limit.check_room(string, end)?;
        string.grown_to(end)[start..].copy_from_slice(tail);
        Ok(end)
    })?;
    call.reply.with_integer(len)
}

pub fn setrange(call: &mut Call, mut args: Args) -> Outcome {
    let (key, offset, part) = (args.bytes()?, args.integer()?, args.bytes()?);
    let start = usize::try_from(offset).map_err(|_| NEGATIVE_OFFSET)?;
    let limit = SizeLimit::of(call);
    let len = call.keys.upsert(Str, key, "setrange", |string| {
        if !part.is_empty() {
            let end = limit.end_of(start, part.len())?;
            limit.check_room(string, end)?;
            string.grown_to(end)[start..end].copy_from_slice(part);
        }
        Ok(string.bytes().len())
    })?;
    call.reply.with_integer(len)
}
