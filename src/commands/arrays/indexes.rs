//! Indexes in requests and replies, and the ranges that reading commands walk.

use std::ops::RangeInclusive;

use crate::commands::prelude::*;
use crate::keyspace::Database;
use crate::value::array::{MAX_INDEX, Paged};

const BAD_INDEX: Error = Error::fixed("ERR invalid array index");
const LIMIT_NOT_POSITIVE: Error = Error::fixed("ERR LIMIT must be positive");

/// A walk of more elements or bytes than these belongs on a worker.
pub const HEAVY_ELEMENTS: usize = 1024;
const HEAVY_BYTES: usize = 256 * 1024;

/// An index, or the place after the last. As in Redis, it may have a sign and leading blanks.
#[inline]
pub fn parse_cursor(text: &[u8]) -> Outcome<u64> {
    let add_digit = |number: u64, digit: &u8| {
        let digit = digit.checked_sub(b'0').filter(|&digit| digit < 10)?;
        number.checked_mul(10)?.checked_add(digit.into())
    };
    let number = |digits: &[u8]| digits.first().and(digits.iter().try_fold(0, add_digit));
    let cursor = match text.trim_ascii_start() {
        [b'-', digits @ ..] => number(digits).filter(|&number| number == 0),
        [b'+', digits @ ..] | digits => number(digits),
    };
    cursor.ok_or(BAD_INDEX)
}

#[inline]
pub fn parse_index(text: &[u8]) -> Outcome<u64> {
    let index = parse_cursor(text)?;
    refuse_if(index > MAX_INDEX, BAD_INDEX).map(|()| index)
}

/// Prefetches for requests whose key is followed by an index.
pub fn first_element(database: &Database, requests: &mut dyn Iterator<Item = Args>) {
    Paged::prefetch(requests.filter_map(|args| {
        let array = database.objects().get(args.peek(1)?)?.view(Array).ok()?;
        Some((array, parse_index(args.peek(2)?).ok()?))
    }));
}

/// Checks all of the indexes before any is used.
pub fn parse_indexes<'a>(
    texts: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
) -> Outcome<impl ExactSizeIterator<Item = u64>> {
    texts.clone().try_for_each(|text| parse_index(text).map(drop))?;
    Ok(texts.map(|text| parse_index(text).unwrap_or_default()))
}

pub fn read_limit(args: &mut Args) -> Outcome<usize> {
    let limit = args.integer()?;
    refuse_if(limit <= 0, LIMIT_NOT_POSITIVE).map(|()| limit as usize)
}

/// The protocol's integers are signed, so a higher index goes as a big number.
pub fn reply_index(reply: &mut Reply, index: u64) {
    match i64::try_from(index) {
        Ok(index) => reply.integer(index),
        Err(_) => reply.big_number(&Digits::integer(index)),
    }
}

pub fn reply_element(reply: &mut Reply, (index, value): (u64, &[u8])) {
    reply.array(2);
    reply_index(reply, index);
    reply.bulk(value);
}

/// The indexes from one to another, both included, in either direction.
#[derive(Clone, Copy)]
pub struct Span {
    pub from: u64,
    pub to: u64,
}

impl Span {
    pub fn read(args: &mut Args) -> Outcome<Self> {
        Ok(Self { from: parse_index(args.bytes()?)?, to: parse_index(args.bytes()?)? })
    }

    pub fn ascending(self) -> RangeInclusive<u64> {
        self.from.min(self.to)..=self.from.max(self.to)
    }

    pub fn len(self) -> u64 {
        self.from.abs_diff(self.to) + 1
    }

    pub fn elements(self, array: &Paged) -> impl Iterator<Item = (u64, &[u8])> {
        self.directed(array.range(self.ascending()))
    }

    /// Gives each index's value, or nil.
    pub fn reply_values(self, reply: &mut Reply, array: &Paged) {
        let mut elements = self.elements(array).peekable();
        for index in self.directed(self.ascending()) {
            reply.bulk_or_nil(elements.next_if(|&(at, _)| at == index).map(|(_, value)| value));
        }
    }

    /// Whether a walk that stops after `limit` elements takes long.
    pub fn is_heavy(self, array: &Paged, limit: usize) -> bool {
        let bytes =
            || self.elements(array).take(limit).map(|(_, value)| value.len()).sum::<usize>();
        array.count_in(&self.ascending()).min(limit) > HEAVY_ELEMENTS || bytes() > HEAVY_BYTES
    }

    fn directed<I: DoubleEndedIterator>(self, mut items: I) -> impl Iterator<Item = I::Item> {
        std::iter::from_fn(
            move || if self.from <= self.to { items.next() } else { items.next_back() },
        )
    }
}
