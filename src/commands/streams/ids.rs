//! Entry IDs as arguments.

use std::ops::RangeInclusive;

use crate::commands::prelude::*;
use crate::value::stream::Id;

const INVALID: Error = Error::fixed("ERR Invalid stream ID specified as stream command argument");
const INVALID_START: Error = Error::fixed("ERR invalid start ID for the interval");
const INVALID_END: Error = Error::fixed("ERR invalid end ID for the interval");
/// Redis takes no longer text for an ID, however many of its digits are leading zeros.
const MAX_TEXT: usize = 127;

/// The ID that `XADD` is asked for.
#[derive(Clone, Copy)]
pub enum NewId {
    /// `*`
    Now,
    /// `millis-*`
    At(u64),
    Exactly(Id),
}

fn number(text: &[u8]) -> Outcome<u64> {
    let text = std::str::from_utf8(text.trim_ascii_start()).map_err(|_| INVALID)?;
    text.parse().map_err(|_| INVALID)
}

fn with_default_sequence(text: &[u8], sequence: u64) -> Outcome<Id> {
    match text.iter().position(|byte| *byte == b'-') {
        _ if text.len() > MAX_TEXT => Err(INVALID),
        Some(dash) => Ok(Id::new(number(&text[..dash])?, number(&text[dash + 1..])?)),
        None => Ok(Id::new(number(text)?, sequence)),
    }
}

/// `millis-sequence`, or `millis` for the sequence number 0.
pub fn parse(text: &[u8]) -> Outcome<Id> {
    with_default_sequence(text, 0)
}

/// Checks every argument before it gives the first, so that a bad one changes nothing.
pub fn parse_all(args: Args) -> Outcome<impl Iterator<Item = Id>> {
    { args }.try_for_each(|text| parse(text).map(drop))?;
    Ok(args.flat_map(parse))
}

pub fn parse_new(text: &[u8]) -> Outcome<NewId> {
    match text {
        b"*" => Ok(NewId::Now),
        [millis @ .., b'-', b'*'] => number(millis).map(NewId::At),
        _ => parse(text).map(NewId::Exactly),
    }
}

/// An ID, or `-` or `+` for the least or the greatest.
pub fn parse_bound(text: &[u8], default_sequence: u64) -> Outcome<Id> {
    match text {
        b"-" => Ok(Id::MIN),
        b"+" => Ok(Id::MAX),
        _ => with_default_sequence(text, default_sequence),
    }
}

/// The ends of a range, either of which `(` may leave out.
pub fn parse_range(start: &[u8], end: &[u8]) -> Outcome<RangeInclusive<Id>> {
    let start = match start {
        [b'(', id @ ..] => parse(id)?.next().ok_or(INVALID_START)?,
        _ => parse_bound(start, 0)?,
    };
    let end = match end {
        [b'(', id @ ..] => with_default_sequence(id, u64::MAX)?.previous().ok_or(INVALID_END)?,
        _ => parse_bound(end, u64::MAX)?,
    };
    Ok(start..=end)
}
