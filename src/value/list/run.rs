//! Consecutive elements of a list, with their lengths kept apart from their bytes. That costs one
//! byte for a short element, and still lets a reader start from either end.
//!
//! ```text
//! count (u16) | size of the lengths (u16) | lengths | bytes
//! ```
//!
//! A length is one byte, or six between two bytes of 255. No bytes at all are the empty run.

const HEADER_BYTES: usize = 4;
const LONG_MARK: u8 = 255;
const LONG_LENGTH_BYTES: usize = 8;

#[derive(Clone, Copy, Default)]
pub struct Run<'a> {
    pub count: usize,
    pub lengths: &'a [u8],
    pub bytes: &'a [u8],
}

impl<'a> Run<'a> {
    #[inline]
    pub fn decode(encoded: &'a [u8]) -> Self {
        let header = encoded.split_first_chunk::<HEADER_BYTES>();
        let Some((&[a, b, c, d], rest)) = header else { return Self::default() };
        let (lengths, bytes) = rest.split_at(u16::from_le_bytes([c, d]).into());
        Self { count: u16::from_le_bytes([a, b]).into(), lengths, bytes }
    }

    /// Appends one encoded run with the elements of all `runs`. Their lengths must fit 64 KiB.
    pub fn encode(runs: &[Self], out: &mut Vec<u8>) {
        let total = |part: fn(&Self) -> usize| {
            u16::try_from(runs.iter().map(part).sum::<usize>()).expect("a run is short")
        };
        out.reserve_exact(Self::encoded_size(runs));
        out.extend_from_slice(&total(|run| run.count).to_le_bytes());
        out.extend_from_slice(&total(|run| run.lengths.len()).to_le_bytes());
        runs.iter().for_each(|run| out.extend_from_slice(run.lengths));
        runs.iter().for_each(|run| out.extend_from_slice(run.bytes));
    }

    pub fn encoded_size(runs: &[Self]) -> usize {
        HEADER_BYTES + runs.iter().map(|run| run.lengths.len() + run.bytes.len()).sum::<usize>()
    }

    /// The first `count` elements, and the others. It works from the nearer end.
    #[inline]
    pub fn split_at(self, count: usize) -> (Self, Self) {
        let from_front = count <= self.count / 2;
        let (lengths, bytes) = if self.lengths.len() == self.count {
            let sum = |lengths: &[u8]| lengths.iter().map(|&len| u32::from(len)).sum::<u32>();
            match self.lengths.split_at(count) {
                (before, _) if from_front => (count, sum(before) as usize),
                (_, after) => (count, self.bytes.len() - sum(after) as usize),
            }
        } else if from_front {
            let mut rest = self;
            rest.by_ref().take(count).for_each(drop);
            (self.lengths.len() - rest.lengths.len(), self.bytes.len() - rest.bytes.len())
        } else {
            let mut head = self;
            head.by_ref().rev().take(self.count - count).for_each(drop);
            (head.lengths.len(), head.bytes.len())
        };
        let (lengths, bytes) = (self.lengths.split_at(lengths), self.bytes.split_at(bytes));
        let head = Self { count, lengths: lengths.0, bytes: bytes.0 };
        (head, Self { count: self.count - count, lengths: lengths.1, bytes: bytes.1 })
    }
}

fn long_length(encoded: &[u8]) -> usize {
    (u64::from_le_bytes(encoded.try_into().expect("a long length is one word")) << 8 >> 16) as usize
}

impl<'a> Iterator for Run<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let len = match *self.lengths.first()? {
            LONG_MARK => long_length(self.lengths.split_off(..LONG_LENGTH_BYTES)?),
            _ => usize::from(*self.lengths.split_off_first()?),
        };
        self.count -= 1;
        self.bytes.split_off(..len)
    }
}

impl<'a> DoubleEndedIterator for Run<'a> {
    #[inline]
    fn next_back(&mut self) -> Option<&'a [u8]> {
        let end = self.lengths.len();
        let len = match *self.lengths.last()? {
            LONG_MARK => long_length(self.lengths.split_off(end - LONG_LENGTH_BYTES..)?),
            _ => usize::from(*self.lengths.split_off_last()?),
        };
        self.count -= 1;
        self.bytes.split_off(self.bytes.len() - len..)
    }
}

/// One element with its encoded length, which makes a run without copying it.
pub struct Single<'a> {
    length: [u8; LONG_LENGTH_BYTES],
    bytes: &'a [u8],
}

impl<'a> Single<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        let mut length = ((bytes.len() as u64) << 8).to_le_bytes();
        length[0] = u8::try_from(bytes.len()).unwrap_or(LONG_MARK);
        length[LONG_LENGTH_BYTES - 1] = LONG_MARK;
        Self { length, bytes }
    }

    pub fn run(&self) -> Run<'_> {
        let used = if self.length[0] == LONG_MARK { LONG_LENGTH_BYTES } else { 1 };
        Run { count: 1, lengths: &self.length[..used], bytes: self.bytes }
    }
}
