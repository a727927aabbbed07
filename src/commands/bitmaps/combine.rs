//! `BITOP`. Shorter strings count as padded with zeros. Every loop is a plain walk over two
//! slices, which compiles to vector instructions.

use crate::commands::prelude::*;
use crate::commands::strings::check_room;

const NOT_OF_SEVERAL: Error =
    Error::fixed("ERR BITOP NOT must be called with a single source key.");

/// Writes the combination of a first string and the others into zeros as long as the longest.
type Operator = fn(result: &mut [u8], first: &[u8], others: &[&[u8]]);

pub fn bitop(call: &mut Call, mut args: Args) -> Outcome {
    call.keys.count_lookups();
    let (name, destination) = (args.word().ok_or(error::SYNTAX)?, args.bytes()?);
    let operator: Operator = match (&*name, args.len()) {
        ("NOT", 2..) => return Err(NOT_OF_SEVERAL),
        (name @ ("DIFF" | "DIFF1" | "ANDOR"), 1) => {
            let message = format!("BITOP {name} must be called with at least two source keys.");
            return Err(Error::general(message));
        }
        ("NOT", _) => |result, first, _| blend(result, first, |_, byte| !byte),
        ("AND", _) => |result, first, others| fold(result, first, others, |a, b| a & b),
        ("OR", _) => |result, first, others| fold(result, first, others, |a, b| a | b),
        ("XOR", _) => |result, first, others| fold(result, first, others, |a, b| a ^ b),
        ("DIFF", _) => |result, first, others| weigh(result, first, others, |any, own| own & !any),
        ("DIFF1", _) => |result, first, others| weigh(result, first, others, |any, own| any & !own),
        ("ANDOR", _) => |result, first, others| weigh(result, first, others, |any, own| any & own),
        ("ONE", _) => exactly_one,
        _ => return Err(error::SYNTAX),
    };
    let held = args.map(|key| call.keys.hold(Str, key)).collect::<Result<Vec<_>, _>>()?;
    let sources: Vec<_> =
        held.iter().map(|it| it.as_ref().map_or(&[][..], |it| it.view())).collect();
    let (first, others) = sources.split_first().ok_or(error::SYNTAX)?;
    let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    call.work_limit.check_bytes(len.saturating_mul(sources.len()))?;
    // `ONE` needs as much again while it runs.
    check_room(if &*name == "ONE" { 2 * len } else { len }, call.keys.is_replaying())?;
    let mut result = vec![0; len];
    operator(&mut result, first, others);
    // Were a source still held, and also the destination, it would be freed here on the loop.
    drop(held);
    // Older servers, which may be replicas, lack Redis 8's operators.
    match (&*name, result.len()) {
        ("AND" | "OR" | "XOR" | "NOT", _) => {}
        (_, 0) => call.keys.propagate_as(&[b"DEL", destination]),
        _ => call.keys.propagate_as(&[b"SET", destination, &result]),
    }
    let object = (!result.is_empty()).then(|| Str::object_from(destination, result));
    call.reply.with_integer(call.keys.store(destination, object, "set"))
}

fn blend(result: &mut [u8], source: &[u8], operation: impl Fn(u8, u8) -> u8) {
    let (shared, padded) = result.split_at_mut(source.len());
    shared.iter_mut().zip(source).for_each(|(byte, &other)| *byte = operation(*byte, other));
    padded.iter_mut().for_each(|byte| *byte = operation(*byte, 0));
}

fn fold(result: &mut [u8], first: &[u8], others: &[&[u8]], operation: impl Fn(u8, u8) -> u8) {
    result[..first.len()].copy_from_slice(first);
    others.iter().for_each(|other| blend(result, other, &operation));
}

/// Sets the first string against the union of the others.
fn weigh(result: &mut [u8], first: &[u8], others: &[&[u8]], operation: impl Fn(u8, u8) -> u8) {
    fold(result, &[], others, |a, b| a | b);
    blend(result, first, operation);
}

fn exactly_one(result: &mut [u8], first: &[u8], others: &[&[u8]]) {
    let mut seen = vec![0; result.len()];
    for source in std::iter::once(&first).chain(others) {
        for ((once, seen), byte) in result.iter_mut().zip(&mut seen).zip(*source) {
            *once = *once & !byte | byte & !*seen;
            *seen |= byte;
        }
    }
}
