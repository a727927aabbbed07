//! Reads elements by index, and the figures of an array.

use super::indexes::*;
use crate::commands::prelude::*;
use crate::value::array::{MAX_INDEX, Paged, WINDOW};

/// The most indexes in one `ARGETRANGE`, whose reply grows with its gaps too.
const MAX_RANGE_ITEMS: u64 = 1_000_000;
const BAD_COUNT: Error = Error::fixed("ERR invalid COUNT");

pub fn arget(call: &mut Call, mut args: Args) -> Outcome {
    let array = call.keys.read(Array, args.bytes()?)?;
    let index = parse_index(args.bytes()?)?;
    call.reply.with_bulk_or_nil(array.and_then(|array| array.get(index)))
}

pub fn armget(call: &mut Call, mut args: Args) -> Outcome {
    let array = call.keys.read(Array, args.bytes()?)?;
    call.reply.with_each(parse_indexes(args)?, |reply, index| {
        reply.bulk_or_nil(array.and_then(|array| array.get(index)));
    })
}

pub fn argetrange(call: &mut Call, mut args: Args) -> Outcome {
    let (key, span) = (args.bytes()?, Span::read(&mut args)?);
    let array = call.keys.hold(Array, key)?.unwrap_or_default();
    if span.len() > MAX_RANGE_ITEMS {
        return Err(Error::general(format_args!(
            "range exceeds maximum of {MAX_RANGE_ITEMS} items"
        )));
    }
    reply_with_spans(call, args, array, vec![span])
}

pub fn arlastitems(call: &mut Call, mut args: Args) -> Outcome {
    let (key, count) = (args.bytes()?, args.integer().or(Err(BAD_COUNT))?);
    if count <= 0 {
        return call.reply.with_array(0);
    }
    refuse_if(args.len() > 1, Error::wrong_arity("arlastitems"))?;
    let is_newest_first = args.flag("REV");
    args.end()?;
    let Some(held) = call.keys.hold(Array, key)? else { return call.reply.with_array(0) };
    let array = held.view();
    let newest = if array.cursor == 0 { array.length() } else { array.cursor } - 1;
    let runs = array.back_from(newest, (count as u64).min(array.count() as u64));
    let mut spans = Vec::from_iter(runs.map(|run| Span { from: *run.end(), to: *run.start() }));
    if !is_newest_first {
        spans = spans.iter().rev().map(|span| Span { from: span.to, to: span.from }).collect();
    }
    reply_with_spans(call, args, held, spans)
}

/// Replies with the value, or nil, at each index of the spans.
fn reply_with_spans(call: &mut Call, args: Args, array: Held<Array>, spans: Vec<Span>) -> Outcome {
    let len = spans.iter().map(|span| span.len() as usize).sum();
    let is_heavy = len > HEAVY_ELEMENTS || spans.iter().any(|it| it.is_heavy(array.view(), len));
    call.reply_from_view(args, is_heavy, move |reply| {
        reply.array(len);
        spans.iter().for_each(|span| span.reply_values(reply, array.view()));
    })
}

pub fn arscan(call: &mut Call, mut args: Args) -> Outcome {
    let (key, span) = (args.bytes()?, Span::read(&mut args)?);
    let array = call.keys.hold(Array, key)?.unwrap_or_default();
    let limit = match args.len() {
        0 => usize::MAX,
        2 if args.flag("LIMIT") => read_limit(&mut args)?,
        2 => return Err(error::SYNTAX),
        _ => return Err(Error::wrong_arity("arscan")),
    };
    call.reply_from_view(args, span.is_heavy(array.view(), limit), move |reply| {
        reply.array(array.view().count_in(&span.ascending()).min(limit));
        span.elements(array.view()).take(limit).for_each(|element| reply_element(reply, element));
    })
}

pub fn arlen(call: &mut Call, mut args: Args) -> Outcome {
    reply_index(call.reply, call.keys.read(Array, args.bytes()?)?.map_or(0, Paged::length));
    Ok(())
}

pub fn arnext(call: &mut Call, mut args: Args) -> Outcome {
    let array = call.keys.read(Array, args.bytes()?)?;
    call.reply.with_optional(array.map_or(Some(0), next_index), reply_index)
}

fn next_index(array: &Paged) -> Option<u64> {
    Some(array.cursor).filter(|&cursor| cursor <= MAX_INDEX)
}

/// Every slice has one layout and one place in the tree. Clients expect all of Redis's fields.
pub fn arinfo(call: &mut Call, mut args: Args) -> Outcome {
    let (key, is_full) = (args.bytes()?, args.flag("FULL"));
    args.end()?;
    let held = call.keys.hold(Array, key)?.ok_or(error::NO_SUCH_KEY)?;
    call.reply_from_view(args, held.view().count() > HEAVY_ELEMENTS, move |reply| {
        let (array, slices) = (held.view(), held.view().slice_count());
        reply.map(if is_full { 12 } else { 7 });
        reply.field("count").integer(array.count());
        reply_index(reply.field("len"), array.length());
        reply_index(reply.field("next-insert-index"), next_index(array).unwrap_or(0));
        reply.field("slices").integer(slices);
        reply.field("directory-size").integer(slices);
        reply.field("super-dir-entries").integer(0);
        reply.field("slice-size").integer(WINDOW);
        if is_full {
            let mean_size = array.count() as f64 / slices as f64;
            reply.field("dense-slices").integer(slices);
            reply.field("sparse-slices").integer(0);
            reply.field("avg-dense-size").double(mean_size);
            reply.field("avg-dense-fill").double(mean_size / WINDOW as f64);
            reply.field("avg-sparse-size").double(0.0);
        }
    })
}
