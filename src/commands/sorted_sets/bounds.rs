//! The three ways to name a range of a sorted set, and the ranks that each comes to.

use std::cmp::Ordering;

use crate::commands::lists::span;
use crate::commands::prelude::*;
use crate::resp::number::parse_score_bound;
use crate::value::sorted_set::View;

const BAD_SCORE: Error = Error::fixed("ERR min or max is not a float");
const BAD_NAME: Error = Error::fixed("ERR min or max not valid string range item");

#[derive(Clone, Copy, PartialEq)]
pub enum By {
    Rank,
    Score,
    Name,
}

/// A place between two neighbouring members.
#[derive(Clone, Copy)]
pub enum Cut<'a> {
    First,
    Last,
    /// Just below a score if the ordering is `Less`, and just above it if `Equal`.
    Score(f64, Ordering),
    Name(&'a [u8], Ordering),
}

impl<'a> Cut<'a> {
    /// `closed` is the side of the bound on which the cut falls unless the bound is exclusive.
    fn read(text: &'a [u8], by: By, closed: Ordering) -> Outcome<Self> {
        let open = if closed.is_lt() { Ordering::Equal } else { Ordering::Less };
        let score = |text, side| Ok(Self::Score(read_score(text).ok_or(BAD_SCORE)?, side));
        match (by, text) {
            (By::Score, [b'(', text @ ..]) => score(text, open),
            (By::Score, _) => score(text, closed),
            (_, b"-") => Ok(Self::First),
            (_, b"+") => Ok(Self::Last),
            (_, [b'(', name @ ..]) => Ok(Self::Name(name, open)),
            (_, [b'[', name @ ..]) => Ok(Self::Name(name, closed)),
            _ => Err(BAD_NAME),
        }
    }

    /// How many members lie below the cut.
    fn rank(self, set: View) -> usize {
        match self {
            Self::First => 0,
            Self::Last => set.len(),
            Self::Score(bound, side) => {
                set.partition_by_score(|score| score.partial_cmp(&bound) <= Some(side))
            }
            Self::Name(bound, side) => set.partition_by_member(|name| name.cmp(bound) <= side),
        }
    }
}

/// Redis 8.8 reads a bound as C does: after any blanks, up to a NUL, and perhaps in hexadecimal.
fn read_score(text: &[u8]) -> Option<f64> {
    parse_score_bound(text).or_else(|| {
        let text = text.split(|&byte| byte == 0).next()?;
        parse_score_bound(text).or_else(|| parse_double(text.trim_ascii_start()))
    })
}

/// Whether every peer reads this end of a range of scores.
pub fn is_portable_score(text: &[u8]) -> bool {
    parse_score_bound(text.strip_prefix(b"(").unwrap_or(text)).is_some()
}

#[derive(Clone, Copy)]
pub enum Bounds<'a> {
    /// Both are included, and a negative one counts from the end.
    Ranks(i64, i64),
    Cuts(Cut<'a>, Cut<'a>),
}

impl<'a> Bounds<'a> {
    pub fn read(by: By, min: &'a [u8], max: &'a [u8]) -> Outcome<Self> {
        if by == By::Rank {
            let rank = |text| parse_integer(text).ok_or(error::NOT_INTEGER);
            return Ok(Self::Ranks(rank(min)?, rank(max)?));
        }
        Ok(Self::Cuts(Cut::read(min, by, Ordering::Less)?, Cut::read(max, by, Ordering::Equal)?))
    }

    /// The ranks within the bounds. They never run backwards or past the set's end.
    pub fn ranks(self, set: View) -> Range<usize> {
        let (start, end) = match self {
            Self::Cuts(min, max) => (min.rank(set), max.rank(set)),
            Self::Ranks(start, stop) => return span(start, stop, set.len()),
        };
        start..end.max(start)
    }
}
