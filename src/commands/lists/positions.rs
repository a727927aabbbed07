//! Commands that reach into a list, by position or by value.

use crate::commands::prelude::*;
use crate::value::list::{End, View};

const NO_SUCH_INDEX: Error = Error::fixed("ERR index out of range");
const NEGATIVE_COUNT: Error = Error::fixed("ERR COUNT can't be negative");
const NEGATIVE_MAXLEN: Error = Error::fixed("ERR MAXLEN can't be negative");
const ZERO_RANK: Error = Error::fixed(
    "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use \
     negative to start from the end of the list",
);

/// A negative index counts from the end.
fn from_front(index: i64, len: usize) -> i64 {
    if index < 0 { index + len as i64 } else { index }
}

fn position(index: i64, len: usize) -> Option<usize> {
    usize::try_from(from_front(index, len)).ok().filter(|&position| position < len)
}

/// The positions from `start` to `stop`, both included, that a sequence of `len` has.
pub fn span(start: i64, stop: i64, len: usize) -> Range<usize> {
    let start = from_front(start, len).clamp(0, len as i64);
    start as usize..from_front(stop, len).saturating_add(1).clamp(start, len as i64) as usize
}

/// Reads a number whose sign says from which end to count.
fn read_directed(args: &mut Args) -> Outcome<(End, usize)> {
    let number = args.integer_between(-i64::MAX..=i64::MAX)?;
    Ok((if number < 0 { End::Back } else { End::Front }, number.unsigned_abs() as usize))
}

fn zero_as_unlimited(count: usize) -> usize {
    if count == 0 { usize::MAX } else { count }
}

/// The positions of `wanted` among the `depth` elements at one end, from that end on.
fn matches(list: View, wanted: &[u8], from: End, depth: usize) -> impl Iterator<Item = usize> {
    let positions = from.outermost(depth, list.len());
    let mut rest = positions.clone().zip(list.range(positions));
    let is_wanted = move |&(_, element): &(usize, &[u8])| element == wanted;
    std::iter::from_fn(move || match from {
        End::Front => rest.find(is_wanted),
        End::Back => rest.rfind(is_wanted),
    })
    .map(|(position, _)| position)
}

pub fn lindex(call: &mut Call, mut args: Args) -> Outcome {
    let element = match call.keys.read(List, args.bytes()?)? {
        Some(list) => position(args.integer()?, list.len()).and_then(|at| list.get(at)),
        None => None,
    };
    call.reply.with_bulk_or_nil(element)
}

pub fn lrange(call: &mut Call, mut args: Args) -> Outcome {
    let (key, start, stop) = (args.bytes()?, args.integer()?, args.integer()?);
    match call.keys.read(List, key)? {
        Some(list) => call.reply.with_bulks(list.range(span(start, stop, list.len()))),
        None => call.reply.with_array(0),
    }
}

pub fn lpos(call: &mut Call, mut args: Args) -> Outcome {
    let (key, element) = (args.bytes()?, args.bytes()?);
    let (mut from, mut rank, mut count, mut depth) = (End::Front, 1, None, usize::MAX);
    let read_limit = |args: &mut Args, error| {
        args.integer_or(0..=i64::MAX, error).map(|limit| zero_as_unlimited(limit as usize))
    };
    while let Some(word) = args.word() {
        match &*word {
            "RANK" => (from, rank) = read_directed(&mut args)?,
            "COUNT" => count = Some(read_limit(&mut args, NEGATIVE_COUNT)?),
            "MAXLEN" => depth = read_limit(&mut args, NEGATIVE_MAXLEN)?,
            _ => return Err(error::SYNTAX),
        }
        refuse_if(rank == 0, ZERO_RANK)?;
    }
    let list = call.keys.read(List, key)?;
    let mut found =
        list.into_iter().flat_map(|list| matches(list, element, from, depth)).skip(rank - 1);
    let Some(count) = count else { return call.reply.with_optional(found.next(), Reply::integer) };
    call.reply.counted(Reply::array, |reply| {
        found.take(count).inspect(|&position| reply.integer(position)).count()
    });
    Ok(())
}

pub fn lset(call: &mut Call, mut args: Args) -> Outcome {
    let is_replaying = call.keys.is_replaying();
    let found = call.keys.update(List, args.bytes()?, "lset", |list| {
        // Peers cut the index to 32 bits, and propagate it uncut.
        let index = args.integer()?;
        let index = if is_replaying { (index as i32).into() } else { index };
        list.set(position(index, list.len()).ok_or(NO_SUCH_INDEX)?, args.bytes()?);
        Ok(())
    })?;
    found.map(|()| call.reply.ok()).ok_or(error::NO_SUCH_KEY)
}

pub fn linsert(call: &mut Call, mut args: Args) -> Outcome {
    const NO_PIVOT: i64 = -1;
    let key = args.bytes()?;
    let offset = if args.either("BEFORE", "AFTER")? { 0 } else { 1 };
    let (pivot, element) = (args.bytes()?, args.bytes()?);
    let len = call.keys.update(List, key, "linsert", |list| {
        let depth = call.work_limit.most_to_scan(list.len());
        let Some(position) = matches(list.view(), pivot, End::Front, depth).next() else {
            return call.work_limit.check_scan(list.len()).map(|()| NO_PIVOT);
        };
        list.insert(position + offset, element);
        Ok(list.len() as i64)
    })?;
    call.reply.with_integer(len.unwrap_or(0))
}

pub fn lrem(call: &mut Call, mut args: Args) -> Outcome {
    let (key, (from, count), element) = (args.bytes()?, read_directed(&mut args)?, args.bytes()?);
    let removed = call.keys.update(List, key, "lrem", |list| {
        let (len, mut wanted) = (list.len(), zero_as_unlimited(count));
        let found = matches(list.view(), element, from, call.work_limit.most_to_scan(len));
        let found = found.take(wanted).inspect(|_| wanted -= 1);
        let within = found.fold(len..0, |span, at| span.start.min(at)..span.end.max(at + 1));
        call.work_limit.check_scan(if wanted > 0 { len } else { 0 })?;
        list.remove_equal(within, element);
        Ok(len - list.len())
    })?;
    call.reply.with_integer(removed.unwrap_or(0))
}

pub fn ltrim(call: &mut Call, mut args: Args) -> Outcome {
    let (key, start, stop) = (args.bytes()?, args.integer()?, args.integer()?);
    let kept_all = call.keys.update(List, key, "ltrim", |list| {
        let len = list.len();
        let kept = span(start, stop, len);
        call.work_limit.check_scan(len - kept.len())?;
        list.remove(End::Back, len - kept.end);
        list.remove(End::Front, kept.start);
        Ok(kept.len() == len)
    })?;
    // There is nothing to propagate, but Redis announces the trim all the same.
    if kept_all == Some(true) {
        call.keys.announce(key, Event::of(Kind::List, "ltrim"));
    }
    call.reply.with_ok()
}
