//! Bytes on their way to the AOF or the replicas, among which large pieces are not copied.
//!
//! Unlike a `Chain`, it has no limit and loses nothing.

use std::mem::replace;
use std::ops::Range;

use super::reply::write_header;
use super::{Bulk, Bulks, LARGE_ARGUMENT, SharedBytes};

/// A shorter piece is copied. A large argument stays above this however often it is passed on,
/// although its first and last byte are copied each time.
const MIN_LARGE: usize = LARGE_ARGUMENT / 2;

#[derive(Default)]
pub struct Spliced {
    /// All but the large pieces. Each of those has its first and last byte here, so that any length
    /// which this has had between two pushes says whether a large piece comes before or after.
    pub copied: Vec<u8>,
    large: Vec<Large>,
    large_bytes: usize,
}

struct Large {
    /// Where in `copied` it belongs.
    place: usize,
    buffer: SharedBytes,
    range: Range<usize>,
}

impl Spliced {
    pub fn with_capacity(bytes: usize) -> Self {
        Self { copied: Vec::with_capacity(bytes), ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.copied.len() + self.large_bytes
    }

    pub fn is_empty(&self) -> bool {
        self.copied.is_empty()
    }

    pub fn push(&mut self, piece: Bulk) {
        match piece {
            Bulk::Shared(buffer, start, end) if end - start >= MIN_LARGE => {
                self.copied.extend([buffer[start], buffer[end - 1]]);
                let (place, range) = (self.copied.len() - 1, start + 1..end - 1);
                self.large_bytes += range.len();
                self.large.push(Large { place, buffer: buffer.clone(), range });
            }
            _ => self.copied.extend_from_slice(piece.bytes()),
        }
    }

    /// Appends a command, `head` and then `tail`. Large arguments in `buffer` stay where they are.
    #[cold]
    pub fn push_command(&mut self, head: &[&[u8]], tail: impl Bulks, buffer: &SharedBytes) {
        let tail = tail.into_iter();
        write_header(&mut self.copied, b'*', head.len() + tail.len());
        let mut push = |argument: &[u8]| {
            write_header(&mut self.copied, b'$', argument.len());
            self.push(buffer.locate(argument));
            self.copied.extend_from_slice(b"\r\n");
        };
        head.iter().for_each(|argument| push(argument));
        tail.for_each(|argument| push(argument.as_ref()));
    }

    /// Moves all of `other` to the end.
    #[inline]
    pub fn append(&mut self, other: &mut Self) {
        if !other.large.is_empty() {
            let moved = |large: Large| Large { place: large.place + self.copied.len(), ..large };
            self.large.extend(other.large.drain(..).map(moved));
            self.large_bytes += other.large_bytes;
        }
        self.copied.extend_from_slice(&other.copied);
        other.clear();
    }

    /// Puts `bytes` at a place in `copied`.
    pub fn insert(&mut self, place: usize, bytes: &[u8]) {
        self.copied.splice(place..place, bytes.iter().copied());
        let later = self.large.iter_mut().rev().take_while(|large| large.place > place);
        later.for_each(|large| large.place += bytes.len());
    }

    #[inline]
    pub fn clear(&mut self) {
        self.copied.clear();
        self.large.clear();
        self.large_bytes = 0;
    }

    /// The same bytes, of which `append` then copies next to none.
    pub fn into_shared(self) -> Self {
        let (copied, mut shared, mut start) =
            (SharedBytes::to_send(self.copied), Self::default(), 0);
        for Large { place, buffer, range } in self.large {
            shared.push(Bulk::Shared(&copied, replace(&mut start, place), place));
            shared.push(Bulk::Shared(&buffer, range.start, range.end));
        }
        shared.push(Bulk::Shared(&copied, start, copied.len()));
        shared
    }

    /// All the bytes, cut anywhere.
    pub fn pieces(&self) -> impl Iterator<Item = Bulk<'_>> + Clone {
        self.pieces_of(0..self.copied.len())
    }

    /// What lies between two places in `copied`.
    pub fn pieces_of(&self, range: Range<usize>) -> impl Iterator<Item = Bulk<'_>> + Clone {
        let Range { mut start, end } = range;
        let count_before = |place| self.large.partition_point(|large| large.place < place);
        let within = &self.large[count_before(start)..count_before(end)];
        let rest = &self.copied[within.last().map_or(start, |large| large.place)..end];
        let leading = within.iter().flat_map(move |Large { place, buffer, range }| {
            let before = &self.copied[replace(&mut start, *place)..*place];
            [Bulk::Copied(before), Bulk::Shared(buffer, range.start, range.end)]
        });
        leading.chain([Bulk::Copied(rest)])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn whole<'a>(pieces: impl Iterator<Item = Bulk<'a>>) -> Vec<u8> {
        Vec::from_iter(pieces.map(Bulk::bytes)).concat()
    }

    #[test]
    fn it_gives_the_same_bytes_as_one_buffer_and_copies_no_large_piece() {
        for seed in 0..50 {
            let random = &mut fastrand::Rng::with_seed(seed);
            let (mut spliced, mut model) = (Spliced::default(), Vec::new());
            for _ in 0..12 {
                let (place, offset) = (spliced.copied.len(), model.len());
                let len = random.usize(..40) + if random.bool() { LARGE_ARGUMENT } else { 0 };
                let mut bytes = vec![0; len];
                random.fill(&mut bytes);
                model.extend(&bytes);
                let mut other = Spliced::default();
                other.push(Bulk::from(&SharedBytes::new(bytes)));
                spliced.append(&mut if random.bool() { other.into_shared() } else { other });
                if random.bool() {
                    spliced.insert(place, b"head");
                    model.splice(offset..offset, *b"head");
                }
                let last = spliced.pieces_of(place..spliced.copied.len());
                assert!(whole(last) == model[offset..], "seed {seed}");
            }
            assert!(
                whole(spliced.pieces()) == model && spliced.len() == model.len(),
                "seed {seed}"
            );
            assert!(spliced.copied.len() < 1024, "seed {seed}");
        }
    }
}
