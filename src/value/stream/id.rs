//! The ID of an entry, and its text.

use std::ops::RangeInclusive;

use crate::resp::number::Digits;

/// IDs are ordered by time, and then by sequence number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, derive_more::Display)]
#[display("{millis}-{sequence}")]
pub struct Id {
    pub millis: u64,
    pub sequence: u64,
}

impl Id {
    pub const MIN: Self = Self::new(0, 0);
    pub const MAX: Self = Self::new(u64::MAX, u64::MAX);
    pub const ALL: RangeInclusive<Self> = Self::MIN..=Self::MAX;

    pub const fn new(millis: u64, sequence: u64) -> Self {
        Self { millis, sequence }
    }

    pub fn next(self) -> Option<Self> {
        u128::from(self).checked_add(1).map(Self::from)
    }

    pub fn previous(self) -> Option<Self> {
        u128::from(self).checked_sub(1).map(Self::from)
    }

    /// `millis-sequence`, on the stack.
    #[inline(always)]
    pub fn text(self) -> Digits<41> {
        let (mut millis, mut sequence) = (itoa::Buffer::new(), itoa::Buffer::new());
        let (millis, sequence) = (millis.format(self.millis), sequence.format(self.sequence));
        Digits::of(&[millis.as_bytes(), b"-", sequence.as_bytes()])
    }
}

/// The time is the upper half, so the big-endian bytes are the raw ID of an RDB file.
impl From<Id> for u128 {
    fn from(id: Id) -> Self {
        Self::from(id.millis) << 64 | Self::from(id.sequence)
    }
}

impl From<u128> for Id {
    fn from(number: u128) -> Self {
        Self::new((number >> 64) as u64, number as u64)
    }
}
