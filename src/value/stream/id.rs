//! The ID of an entry, and its text.

use std::fmt;
use std::ops::{Deref, RangeInclusive};

/// IDs are ordered by time, and then by sequence number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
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

    #[inline]
    pub fn text(self) -> IdText {
        let mut text = IdText { bytes: [b'-'; 41], len: 0 };
        let mut buffer = itoa::Buffer::new();
        let millis = buffer.format(self.millis).as_bytes();
        text.bytes[..millis.len()].copy_from_slice(millis);
        let start = millis.len() + 1;
        let sequence = buffer.format(self.sequence).as_bytes();
        text.len = start + sequence.len();
        text.bytes[start..text.len].copy_from_slice(sequence);
        text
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

impl fmt::Display for Id {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}-{}", self.millis, self.sequence)
    }
}

/// `millis-sequence`, on the stack.
pub struct IdText {
    bytes: [u8; 41],
    len: usize,
}

impl Deref for IdText {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl AsRef<[u8]> for IdText {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
