//! Stores and deletes elements, and moves the cursor.

use super::indexes::{Span, parse_cursor, parse_index, parse_indexes, reply_index};
use crate::commands::prelude::*;

const INDEX_OVERFLOW: Error = Error::fixed("ERR array index overflow");
const CURSOR_OVERFLOW: Error = Error::fixed("ERR insert index overflow");
const BAD_SIZE: Error = Error::fixed("ERR invalid size");
const SIZE_NOT_POSITIVE: Error = Error::fixed("ERR size must be positive");

pub fn arset(call: &mut Call, mut args: Args) -> Outcome {
    let (key, first) = (args.bytes()?, parse_index(args.bytes()?)?);
    let end = first.checked_add(args.len() as u64).ok_or(INDEX_OVERFLOW)?;
    let added =
        call.keys.upsert(Array, key, "arset", |array| Ok(array.set((first..end).zip(args))))?;
    call.reply.with_integer(added)
}

pub fn armset(call: &mut Call, mut args: Args) -> Outcome {
    let key = args.bytes()?;
    let pairs = args.pairs().ok_or_else(|| Error::wrong_arity("armset"))?;
    let indexes = parse_indexes(pairs.clone().map(|(index, _)| index))?;
    let elements = indexes.zip(pairs.map(|(_, value)| value));
    let added = call.keys.upsert(Array, key, "armset", |array| Ok(array.set(elements)))?;
    call.reply.with_integer(added)
}

pub fn arinsert(call: &mut Call, mut args: Args) -> Outcome {
    let end = call.keys.upsert(Array, args.bytes()?, "arinsert", |array| {
        let first = array.view().cursor;
        let end = first.checked_add(args.len() as u64).ok_or(CURSOR_OVERFLOW)?;
        array.set((first..end).zip(args));
        array.seek(end);
        Ok(end)
    })?;
    reply_index(call.reply, end - 1);
    Ok(())
}

pub fn arring(call: &mut Call, mut args: Args) -> Outcome {
    let (key, size) = (args.bytes()?, args.integer().or(Err(BAD_SIZE))?);
    refuse_if(size <= 0, SIZE_NOT_POSITIVE)?;
    let last = call.keys.upsert(Array, key, "arring", |array| {
        let moved = if array.is_ring_of(size as u64) { 0 } else { array.view().count() };
        call.work_limit.check_elements(moved).map(|()| array.ring(size as u64, args))
    })?;
    call.reply.with_integer(last)
}

pub fn arseek(call: &mut Call, mut args: Args) -> Outcome {
    let (key, cursor) = (args.bytes()?, parse_cursor(args.bytes()?)?);
    let found = call.keys.update(Array, key, "arseek", |array| {
        array.seek(cursor);
        Ok(())
    })?;
    call.reply.with_bit(found.is_some())
}

pub fn ardel(call: &mut Call, mut args: Args) -> Outcome {
    let (key, indexes) = (args.bytes()?, parse_indexes(args)?);
    remove(call, key, "ardel", indexes.map(|index| Span { from: index, to: index }))
}

pub fn ardelrange(call: &mut Call, mut args: Args) -> Outcome {
    let key = args.bytes()?;
    refuse_if(args.len() % 2 == 1, Error::wrong_arity("ardelrange"))?;
    let mut ends = parse_indexes(args)?;
    let spans = std::iter::from_fn(|| Some(Span { from: ends.next()?, to: ends.next()? }));
    let spans = Vec::from_iter(spans);
    if let Some(Ok(array)) = call.keys.peek(key).map(|object| object.view(Array)) {
        let counts = spans.iter().map(|span| array.count_in(&span.ascending()));
        call.work_limit.check_scan(counts.sum())?;
    }
    remove(call, key, "ardelrange", spans.into_iter())
}

fn remove(
    call: &mut Call,
    key: &[u8],
    event: &'static str,
    spans: impl Iterator<Item = Span>,
) -> Outcome {
    let removed = call.keys.update(Array, key, event, |array| {
        Ok(spans.map(|span| array.remove(span.ascending())).sum::<usize>())
    })?;
    call.reply.with_integer(removed.unwrap_or(0))
}
