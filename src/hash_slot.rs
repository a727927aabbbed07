//! The slot of Redis Cluster that a key belongs to, and sets of slots.

use std::fmt;
use std::ops::{BitAnd, BitOr, RangeInclusive, Sub};

use wide::u8x16;

pub const SLOTS: usize = 16384;
const WORDS: usize = SLOTS / 64;

/// CRC-16/XMODEM of one byte that is followed by so many zeros. A general CRC crate takes longer to
/// set out than these take for a whole key.
static CRC: [[u16; 256]; 8] = {
    let mut tables = [[0; 256]; 8];
    let mut index = 0;
    while index < 8 * 256 {
        let (zeros, byte) = (index / 256, index % 256);
        let (mut crc, mut bit) = ((byte as u16) << 8, 0);
        while bit < 8 * (zeros + 1) {
            crc = (crc << 1) ^ ((crc >> 15) * 0x1021);
            bit += 1;
        }
        tables[zeros][byte] = crc;
        index += 1;
    }
    tables
};

#[inline]
fn crc16(bytes: &[u8]) -> u16 {
    let (words, rest) = bytes.as_chunks::<8>();
    let crc = words.iter().fold(0, |crc, word| {
        let bytes = (u64::from_be_bytes(*word) ^ (u64::from(crc) << 48)).to_le_bytes();
        (0..8).fold(0, |crc, zeros| crc ^ CRC[zeros][usize::from(bytes[zeros])])
    });
    rest.iter().fold(crc, |crc, byte| (crc << 8) ^ CRC[0][usize::from((crc >> 8) as u8 ^ byte)])
}

/// What lies between the first `{` and the next `}`, unless that is nothing.
#[inline]
pub fn tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    Some(&rest[..memchr::memchr(b'}', rest)?]).filter(|tag| !tag.is_empty())
}

/// Rules out a tag in a short key, in less time than it takes to call `memchr`.
#[inline]
fn may_have_tag(key: &[u8]) -> bool {
    let braces = |part: &[u8; 16]| u8x16::from(*part).simd_eq(u8x16::splat(b'{')).to_bitmask();
    match key.first_chunk().zip(key.last_chunk()) {
        Some((first, last)) => key.len() > 32 || braces(first) | braces(last) != 0,
        None => key.contains(&b'{'),
    }
}

/// Only the key's tag counts, if it has one.
pub fn of(key: &[u8]) -> usize {
    let hashed = if may_have_tag(key) { tag(key).unwrap_or(key) } else { key };
    usize::from(crc16(hashed)) % SLOTS
}

/// It is shown as `CLUSTER NODES` shows it: `0-99 200`.
#[derive(Clone, PartialEq, Eq)]
pub struct SlotSet(Box<[u64; WORDS]>);

impl Default for SlotSet {
    fn default() -> Self {
        Self(Box::new([0; WORDS]))
    }
}

impl SlotSet {
    /// The length of the bitmap that the bus carries.
    pub const BYTES: usize = SLOTS / 8;

    pub fn from_bitmap(bitmap: &[u8; Self::BYTES]) -> Self {
        let (words, _) = bitmap.as_chunks();
        Self(Box::new(std::array::from_fn(|index| u64::from_le_bytes(words[index]))))
    }

    pub fn write_bitmap(&self, out: &mut Vec<u8>) {
        self.0.iter().for_each(|word| out.extend_from_slice(&word.to_le_bytes()));
    }

    /// Reads `5` or `5-9`.
    pub fn parse_range(text: &str) -> Option<RangeInclusive<usize>> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        let (first, last) = (first.parse().ok()?, last.parse().ok()?);
        (first <= last && last < SLOTS).then_some(first..=last)
    }

    /// Reads ranges with spaces between them, as `Display` writes them.
    pub fn parse(text: &str) -> Option<Self> {
        let ranges = text.split_whitespace().map(Self::parse_range);
        Some(ranges.collect::<Option<Vec<_>>>()?.into_iter().flatten().collect())
    }

    #[inline]
    pub fn contains(&self, slot: usize) -> bool {
        self.0[slot / 64] >> (slot % 64) & 1 == 1
    }

    /// Says whether the slot is new.
    pub fn insert(&mut self, slot: usize) -> bool {
        let is_new = !self.contains(slot);
        self.0[slot / 64] |= 1 << (slot % 64);
        is_new
    }

    pub fn remove(&mut self, slot: usize) {
        self.0[slot / 64] &= !(1 << (slot % 64));
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|&word| word == 0)
    }

    pub fn intersects(&self, other: &Self) -> bool {
        self.0.iter().zip(&*other.0).any(|(own, other)| own & other != 0)
    }

    /// The first slot from `start` on that `is_in` the set, or that is not.
    fn find(&self, mut start: usize, is_in: bool) -> Option<usize> {
        loop {
            let word = *self.0.get(start / 64)?;
            match (if is_in { word } else { !word }) >> (start % 64) {
                0 => start = (start | 63) + 1,
                bits => return Some(start + bits.trailing_zeros() as usize),
            }
        }
    }

    /// The longest runs of its slots, in order.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<usize>> + Clone {
        let mut end = 0;
        std::iter::from_fn(move || {
            let first = self.find(end, true)?;
            end = self.find(first, false).unwrap_or(SLOTS);
            Some(first..=end - 1)
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = usize> + Clone {
        self.ranges().flatten()
    }

    fn combine(&self, other: &Self, combine: impl Fn(u64, u64) -> u64) -> Self {
        Self(Box::new(std::array::from_fn(|index| combine(self.0[index], other.0[index]))))
    }
}

impl FromIterator<usize> for SlotSet {
    fn from_iter<I: IntoIterator<Item = usize>>(slots: I) -> Self {
        let mut set = Self::default();
        slots.into_iter().for_each(|slot| _ = set.insert(slot));
        set
    }
}

impl BitAnd for &SlotSet {
    type Output = SlotSet;

    fn bitand(self, other: Self) -> SlotSet {
        self.combine(other, |own, other| own & other)
    }
}

impl BitOr for &SlotSet {
    type Output = SlotSet;

    fn bitor(self, other: Self) -> SlotSet {
        self.combine(other, |own, other| own | other)
    }
}

impl Sub for &SlotSet {
    type Output = SlotSet;

    fn sub(self, other: Self) -> SlotSet {
        self.combine(other, |own, other| own & !other)
    }
}

impl fmt::Display for SlotSet {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.ranges().enumerate().try_for_each(|(index, range)| {
            let gap = if index == 0 { "" } else { " " };
            match range.into_inner() {
                (first, last) if first == last => write!(out, "{gap}{first}"),
                (first, last) => write!(out, "{gap}{first}-{last}"),
            }
        })
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "[{self}]")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_xmodem_at_every_length() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in 0..100 {
            let bytes = Vec::from_iter((0..len).map(|_| random.u8(..)));
            let wanted = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc16Xmodem, &bytes);
            assert_eq!(u64::from(crc16(&bytes)), wanted);
        }
    }

    #[test]
    fn a_tag_counts_wherever_it_stands_in_a_key_of_any_length() {
        for (before, after) in (0..40).flat_map(|before| (0..40).map(move |after| (before, after)))
        {
            let key = format!("{}{{b}}{}", "x".repeat(before), "y".repeat(after));
            assert_eq!(of(key.as_bytes()), 3300, "{key}");
        }
    }

    #[test]
    fn a_set_is_shown_as_its_ranges() {
        let set = SlotSet::from_iter([0, 2].into_iter().chain(60..=200).chain(16380..SLOTS));
        assert_eq!(set.to_string(), "0 2 60-200 16380-16383");
        assert_eq!((set.len(), set.iter().count()), (147, 147));
    }
}
