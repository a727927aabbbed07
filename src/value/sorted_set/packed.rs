//! A small sorted set, laid out in order inside its entry so that it reads from either end.
//!
//! ```text
//! count (u16) | record | record | ...
//! record: length of the member, length of the score | member | score | length of the record
//! ```
//!
//! A length is one byte. A score is big-endian without its trailing zero bytes, so a small whole
//! number takes two or three. No bytes at all are the empty set.

use std::ops::Range;

use arrayvec::ArrayVec;

use super::{Members, Scored, compare};
use crate::value::pack::{MAX_BYTES, same};
use crate::value::{Limits, Slot};

const COUNT_BYTES: usize = 2;
const LENGTH_BYTES: usize = 3;
const MAX_RECORD: usize = u8::MAX as usize;
const MAX_OVERHEAD: usize = LENGTH_BYTES + size_of::<f64>();

/// Some consecutive records.
#[derive(Clone, Copy)]
pub struct Packed<'a> {
    records: &'a [u8],
    len: usize,
}

impl<'a> Packed<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        let (count, records) = bytes.split_first_chunk().unwrap_or((&[0; COUNT_BYTES], &[]));
        Self { records, len: u16::from_le_bytes(*count).into() }
    }

    fn take_first(&mut self) -> Option<&'a [u8]> {
        let [member_len, score_len] = self.records.first_chunk()?.map(usize::from);
        self.len -= 1;
        self.records.split_off(..member_len + score_len + LENGTH_BYTES)
    }

    fn take_last(&mut self) -> Option<&'a [u8]> {
        let start = self.records.len() - usize::from(*self.records.last()?);
        self.len -= 1;
        self.records.split_off(start..)
    }

    /// The rank and the score of a member.
    pub fn find(mut self, member: &[u8]) -> Option<(usize, f64)> {
        let mut records = std::iter::from_fn(|| self.take_first()).enumerate();
        let (rank, record) = records.find(|(_, record)| same(member_of(record), member))?;
        Some((rank, decode(record).1))
    }

    /// Where the record of this rank begins, found from the nearer end.
    #[inline]
    fn offset(self, rank: usize) -> usize {
        let mut rest = self;
        if rank < self.len / 2 {
            (0..rank).for_each(|_| _ = rest.take_first());
            self.records.len() - rest.records.len()
        } else {
            (rank..self.len).for_each(|_| _ = rest.take_last());
            rest.records.len()
        }
    }

    fn offsets(self, ranks: &Range<usize>) -> Range<usize> {
        self.offset(ranks.start)..self.offset(ranks.start + ranks.len())
    }

    pub fn range(self, ranks: Range<usize>) -> Self {
        Self { records: &self.records[self.offsets(&ranks)], len: ranks.len() }
    }
}

impl<'a> Iterator for Packed<'a> {
    type Item = Scored<'a>;

    fn next(&mut self) -> Option<Scored<'a>> {
        self.take_first().map(decode)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.len, Some(self.len))
    }
}

impl DoubleEndedIterator for Packed<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.take_last().map(decode)
    }
}

impl ExactSizeIterator for Packed<'_> {}

fn member_of(record: &[u8]) -> &[u8] {
    &record[2..][..record[0].into()]
}

fn decode(record: &[u8]) -> Scored<'_> {
    let member = member_of(record);
    let score = record[2 + member.len()..record.len() - 1].iter().rev();
    (member, f64::from_bits(score.fold(0, |bits, &byte| bits >> 8 | u64::from(byte) << 56)))
}

type Encoded = ArrayVec<u8, MAX_RECORD>;

/// The record for a member, if a set that takes `bytes` and has `len` others has room for it.
#[inline]
fn encode((member, score): Scored, len: usize, bytes: usize, limits: &Limits) -> Option<Encoded> {
    let fits = len < limits.sorted_set_entries
        && member.len() <= limits.sorted_set_value.min(MAX_RECORD - MAX_OVERHEAD)
        && bytes + MAX_RECORD <= MAX_BYTES;
    fits.then(|| {
        // The sum drops the sign of a zero, as Redis does in a small set.
        let bits = (score + 0.0).to_bits();
        let score = &bits.to_be_bytes()[..size_of::<f64>() - bits.trailing_zeros() as usize / 8];
        let lengths = [member.len(), score.len(), member.len() + score.len() + LENGTH_BYTES];
        let lengths = lengths.map(|len| len as u8);
        let mut record = ArrayVec::new();
        for part in [&lengths[..2], member, score, &lengths[2..]] {
            record.try_extend_from_slice(part).expect("the member is short enough");
        }
        record
    })
}

/// Packs members that are in order, unless they are too many or too long.
pub fn pack<'a>(members: impl Members<'a>, limits: &Limits) -> Option<Vec<u8>> {
    let mut bytes = u16::try_from(members.len()).ok()?.to_le_bytes().to_vec();
    for (rank, scored) in members.enumerate() {
        bytes.extend_from_slice(&encode(scored, rank, bytes.len(), limits)?);
    }
    Some(bytes)
}

/// Adds a new member, and says whether there was room for it.
pub fn insert<L>(slot: &mut Slot<L>, scored: Scored) -> bool {
    let set = Packed::new(slot.object().bytes());
    let record = encode(scored, set.len, set.records.len(), slot.limits);
    let Some(record) = record else { return false };
    // From the back, because scores are often times.
    let mut before = set;
    while before.clone().next_back().is_some_and(|last| compare(last, scored).is_gt()) {
        before.take_last();
    }
    let (offset, len) = (before.records.len(), set.len + 1);
    splice(slot, offset..offset, &record, len);
    true
}

pub fn remove<L>(slot: &mut Slot<L>, ranks: Range<usize>) {
    let set = Packed::new(slot.object().bytes());
    let (offsets, len) = (set.offsets(&ranks), set.len - ranks.len());
    splice(slot, offsets, b"", len);
}

/// Replaces some bytes of the records, after which there are `len` of them.
fn splice<L>(slot: &mut Slot<L>, offsets: Range<usize>, records: &[u8], len: usize) {
    if slot.object().bytes().is_empty() {
        slot.splice(0..0, &[0; COUNT_BYTES]);
    }
    slot.splice(COUNT_BYTES + offsets.start..COUNT_BYTES + offsets.end, records);
    slot.bytes_mut()[..COUNT_BYTES].copy_from_slice(&(len as u16).to_le_bytes());
}
