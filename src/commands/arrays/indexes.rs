//! Indexes in requests and replies, and the ranges that reading commands walk.

use std::ops::RangeInclusive;

use crate::commands::prelude::*;
use crate::keyspace::Database;
use crate::value::Object;
use crate::value::array::{MAX_INDEX, Paged};

const BAD_INDEX: Error = Error::fixed("ERR invalid array index");
const LIMIT_NOT_POSITIVE: Error = Error::fixed("ERR LIMIT must be positive");

/// A walk of more elements or bytes than these belongs on a worker.
pub const HEAVY_ELEMENTS: usize = 1024;
const HEAVY_BYTES: usize = 256 * 1024;

/// Reads eight digits at a time, as long as there are that many.
#[inline]
fn number(digits: &[u8]) -> Option<u64> {
    const EACH: u64 = u64::MAX / 0xff;
    let (eights, rest) = digits.as_chunks();
    let mut number = digits.first().and(Some(0_u64))?;
    for &eight in eights {
        let ones = u64::from_le_bytes(eight) ^ (EACH * u64::from(b'0'));
        if (ones | ones.wrapping_add(EACH * 6)) & (EACH * 0xf0) != 0 {
            return None;
        }
        let pairs = (ones * 10 + (ones >> 8)) & 0x00ff_00ff_00ff_00ff;
        let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
        let value = (fours & 0xffff) * 10_000 + (fours >> 32);
        number = number.checked_mul(100_000_000)?.checked_add(value)?;
    }
    rest.iter().try_fold(number, |number, digit| {
        let digit = digit.checked_sub(b'0').filter(|&digit| digit < 10)?;
        number.checked_mul(10)?.checked_add(digit.into())
    })
}

/// An index, or the place after the last. As in Redis, it may have a sign and leading blanks.
#[inline]
pub fn parse_cursor(text: &[u8]) -> Outcome<u64> {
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
pub fn first_element<const FOR_WRITING: bool>(
    database: &Database,
    requests: &mut dyn Iterator<Item = Args>,
) {
    let mut latest: Option<&Object> = None;
    let elements = requests.filter_map(|args| {
        let key = args.peek(1)?;
        latest = latest.filter(|it| it.key() == key).or_else(|| database.objects().get(key));
        Some((latest?.view(Array).ok()?, parse_index(args.peek(2)?).ok()?))
    });
    Paged::prefetch(elements, FOR_WRITING);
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

#[cfg(test)]
mod tests {
    #[test]
    fn digits_read_as_the_standard_library_reads_them() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..100_000 {
            let mut text = Vec::from_iter((0..random.usize(..26)).map(|_| random.u8(b'0'..=b'9')));
            if !text.is_empty() && random.bool() {
                let position = random.usize(..text.len());
                text[position] = random.u8(..);
            }
            let unsigned = str::from_utf8(&text).ok().filter(|text| !text.starts_with('+'));
            assert_eq!(
                super::number(&text),
                unsigned.and_then(|text| text.parse().ok()),
                "{text:?}"
            );
        }
    }
}
