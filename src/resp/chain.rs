//! Bytes on their way to a socket: small pieces that were copied, between references to large ones.
//!
//! A chain never passes its budget, and never ends the process for lack of memory. It overflows
//! instead: it lets go of all that it holds, and drops whatever is written to it afterwards.

use std::collections::VecDeque;
use std::ops::Range;

use super::shared::{Bulk, Charge, SharedBytes, client_memory};

/// Fewer bytes than this are cheaper to copy than to refer to.
pub const MIN_SHARED: usize = 1024;
/// A chain shorter than this is not to blame when memory is short.
const LARGE: usize = 1024 * 1024;
/// Sent bytes are moved out of the way once there are this many, and far more than unsent ones.
const COMPACT_AFTER: usize = 1024 * 1024;
/// The references that an empty chain keeps room for.
const KEPT_REFERENCES: usize = 64;

/// A count of the bytes that were written to a chain before some point, sent or not.
pub type Offset = u64;

#[derive(Clone, Copy)]
pub struct Budget {
    /// The most that may be unsent.
    pub unsent: usize,
    /// The `client_memory` beyond which a large chain may not grow.
    pub memory: usize,
}

impl Default for Budget {
    fn default() -> Self {
        Self { unsent: usize::MAX, memory: usize::MAX }
    }
}

struct Reference {
    start: Offset,
    buffer: SharedBytes,
    range: Range<usize>,
}

#[derive(Default)]
pub struct Chain {
    pub budget: Budget,
    copied: Vec<u8>,
    /// How many bytes at the front of `copied` have been sent.
    head: usize,
    references: VecDeque<Reference>,
    sent: Offset,
    /// Bytes that were written and are not in `copied`: those referred to, and those moved out.
    elsewhere: Offset,
    has_overflowed: bool,
    /// The offset of the first byte that the overflow dropped.
    lost_from: Offset,
    charge: Charge,
}

impl Chain {
    /// The offset of the first byte that has not been sent.
    pub fn start(&self) -> Offset {
        self.sent
    }

    pub fn end(&self) -> Offset {
        self.elsewhere + self.copied.len() as Offset
    }

    /// The bytes that have not been sent, whether copied or referred to.
    pub fn len(&self) -> usize {
        (self.end() - self.sent) as usize
    }

    pub fn has_overflowed(&self) -> bool {
        self.has_overflowed
    }

    /// The room for copied bytes.
    pub fn capacity(&self) -> usize {
        self.copied.capacity()
    }

    pub fn reference_count(&self) -> usize {
        self.references.len()
    }

    /// The client memory that this chain keeps in use, alone or with others.
    pub fn memory(&self) -> usize {
        let kept = self.references.iter().filter(|it| it.buffer.is_client_memory());
        self.charge.bytes() + kept.map(|it| it.buffer.capacity()).sum::<usize>()
    }

    /// Lets `write` append at most `len` bytes.
    #[inline]
    pub fn write(&mut self, len: usize, write: impl FnOnce(&mut Vec<u8>)) {
        if self.copied.capacity() - self.copied.len() >= len || self.grow(len) {
            write(&mut self.copied);
        }
    }

    pub fn copy(&mut self, bytes: &[u8]) {
        self.write(bytes.len(), |out| out.extend_from_slice(bytes));
    }

    pub fn push(&mut self, bytes: Bulk) {
        match bytes {
            Bulk::Shared(buffer, start, end) if end - start >= MIN_SHARED => {
                self.refer(buffer, start..end)
            }
            _ => self.copy(bytes.bytes()),
        }
    }

    fn refer(&mut self, buffer: &SharedBytes, range: Range<usize>) {
        if !self.allows(range.len(), 0) || self.references.try_reserve(1).is_err() {
            return self.overflow();
        }
        let start = self.end();
        self.elsewhere += range.len() as Offset;
        self.references.push_back(Reference { start, buffer: buffer.clone(), range });
        self.recount();
    }

    /// Appends a range of another chain, whose references stay references.
    pub fn extend(&mut self, other: &Self, range: Range<Offset>, skipped: &mut Cursor) {
        if other.has_overflowed {
            return self.overflow();
        }
        other.pieces_from(skipped, range).for_each(|piece| self.push(piece));
    }

    /// Appends all of another chain, without copying it if this one is empty.
    pub fn append(&mut self, mut other: Self) {
        if self.len() > 0 || other.sent > 0 || other.has_overflowed || !self.allows(other.len(), 0)
        {
            return self.extend(&other, other.start()..other.end(), &mut Cursor::default());
        }
        other.references.iter_mut().for_each(|it| it.start += self.sent);
        other.elsewhere += self.sent;
        *self = Self { budget: self.budget, sent: self.sent, ..other };
    }

    fn allows(&self, more: usize, more_memory: usize) -> bool {
        let len = self.len().saturating_add(more);
        let is_short = client_memory().saturating_add(more_memory) > self.budget.memory;
        !self.has_overflowed && len <= self.budget.unsent && (len < LARGE || !is_short)
    }

    #[cold]
    fn grow(&mut self, len: usize) -> bool {
        let used = self.copied.len();
        let extra = len.max(if used < 4 * LARGE { used.max(64) } else { used / 4 });
        if self.allows(len, extra) && self.copied.try_reserve_exact(extra).is_ok() {
            self.recount();
        } else {
            self.overflow();
        }
        !self.has_overflowed
    }

    /// Drops what is unsent, and all that is written later.
    #[cold]
    pub fn overflow(&mut self) {
        let lost_from = if self.has_overflowed { self.lost_from } else { self.sent };
        *self = Self { has_overflowed: true, lost_from, ..self.empty_at(self.end()) };
    }

    fn empty_at(&self, offset: Offset) -> Self {
        Self { budget: self.budget, sent: offset, elsewhere: offset, ..Self::default() }
    }

    /// Like `truncate`, but also takes back an overflow that dropped nothing before `offset`.
    #[inline]
    pub fn discard(&mut self, offset: Offset) {
        if self.has_overflowed && self.lost_from == offset {
            *self = self.empty_at(offset);
        }
        self.truncate(offset);
    }

    fn recount(&mut self) {
        let references = self.references.capacity() * size_of::<Reference>();
        self.charge.set(self.copied.capacity() + references);
    }

    /// Takes back what was written from `offset` on, which must lie between two writes.
    #[inline]
    pub fn truncate(&mut self, offset: Offset) {
        if offset < self.sent {
            return;
        }
        while let Some(last) = self.references.back().filter(|last| last.start >= offset) {
            self.elsewhere -= last.range.len() as Offset;
            self.references.pop_back();
        }
        self.copied.truncate((offset - self.elsewhere) as usize);
    }

    /// Moves the last `len` bytes, which were copied, to `offset`.
    pub fn move_back(&mut self, len: usize, offset: Offset) {
        if self.has_overflowed {
            return;
        }
        let mut elsewhere = self.elsewhere;
        for reference in self.references.iter_mut().rev().take_while(|it| it.start >= offset) {
            reference.start += len as Offset;
            elsewhere -= reference.range.len() as Offset;
        }
        self.copied[(offset - elsewhere) as usize..].rotate_right(len);
    }

    /// The unsent bytes before `end`, in order.
    pub fn pieces(&self, end: Offset) -> Pieces<'_> {
        Pieces { chain: self, cursor: Cursor::default(), range: self.sent..end }
    }

    /// `cursor` saves looking through the earlier references again, while the ranges only rise.
    fn pieces_from(&self, cursor: &mut Cursor, range: Range<Offset>) -> Pieces<'_> {
        while let Some(passed) = self.references.get(cursor.references)
            && passed.start < range.start
        {
            cursor.pass(passed);
        }
        Pieces { chain: self, cursor: *cursor, range }
    }

    /// The unsent bytes, if none of them is referred to.
    pub fn contiguous(&self) -> Option<&[u8]> {
        self.references.is_empty().then(|| &self.copied[self.head..])
    }

    /// Copies in what is referred to, and returns all the unsent bytes.
    #[inline]
    pub fn flatten(&mut self) -> &[u8] {
        if !self.references.is_empty() {
            let mut flat = Self { budget: self.budget, ..Self::default() };
            flat.write(self.len(), |out| {
                self.pieces(self.end()).for_each(|piece| out.extend_from_slice(piece.bytes()))
            });
            flat.elsewhere += self.sent;
            *self = Self { sent: self.sent, ..flat };
        }
        &self.copied[self.head..]
    }

    /// Forgets `len` bytes at the front. `release` gets each buffer that is done with.
    #[inline]
    pub fn advance(&mut self, len: usize, mut release: impl FnMut(SharedBytes)) {
        let end = self.sent + len as Offset;
        while let Some(first) = self.references.front_mut().filter(|first| first.start < end) {
            let taken = first.range.len().min((end - first.start) as usize);
            self.head += (first.start - self.sent) as usize;
            first.start += taken as Offset;
            first.range.start += taken;
            self.sent = first.start;
            if first.range.is_empty() {
                self.references.pop_front().into_iter().for_each(|it| release(it.buffer));
            }
        }
        self.head += (end - self.sent) as usize;
        self.sent = end;
        let left = self.copied.len() - self.head;
        if left == 0 || self.head > COMPACT_AFTER.max(8 * left) {
            self.copied.drain(..self.head);
            self.elsewhere += std::mem::take(&mut self.head) as Offset;
        }
    }

    /// Gives up spare room beyond `kept` bytes, or beyond as much again as is in use.
    pub fn shrink(&mut self, kept: usize) {
        self.copied.shrink_to(kept.max(2 * self.copied.len()));
        self.references.shrink_to(KEPT_REFERENCES.max(2 * self.references.len()));
        self.recount();
    }

    /// Gives up all the room of an empty chain. It counts as client memory until it is freed.
    pub fn take_room(&mut self) -> (Vec<u8>, Charge) {
        debug_assert_eq!(self.len(), 0);
        self.references = VecDeque::new();
        (std::mem::take(&mut self.copied), std::mem::take(&mut self.charge))
    }

    /// Starts again from nothing, with the room that it had.
    #[inline]
    pub fn clear(&mut self) {
        self.copied.clear();
        self.references.clear();
        self.head = 0;
        self.sent = 0;
        self.elsewhere = 0;
        self.has_overflowed = false;
    }
}

/// The references that lie before some offset: how many, and their bytes.
#[derive(Clone, Copy, Default)]
pub struct Cursor {
    references: usize,
    bytes: usize,
}

impl Cursor {
    fn pass(&mut self, reference: &Reference) {
        self.references += 1;
        self.bytes += reference.range.len();
    }
}

pub struct Pieces<'a> {
    chain: &'a Chain,
    cursor: Cursor,
    range: Range<Offset>,
}

impl Pieces<'_> {
    /// How many bytes are left.
    pub fn size(&self) -> usize {
        self.range.end.saturating_sub(self.range.start) as usize
    }
}

impl<'a> Iterator for Pieces<'a> {
    type Item = Bulk<'a>;

    #[inline]
    fn next(&mut self) -> Option<Bulk<'a>> {
        let (chain, start) = (self.chain, self.range.start);
        if self.range.is_empty() {
            return None;
        }
        let next = chain.references.get(self.cursor.references);
        if let Some(reference) = next.filter(|next| next.start == start) {
            self.cursor.pass(reference);
            self.range.start += reference.range.len() as Offset;
            let Reference { buffer, range, .. } = reference;
            return Some(Bulk::Shared(buffer, range.start, range.end));
        }
        self.range.start = next.map_or(self.range.end, |next| next.start.min(self.range.end));
        let index = chain.head + (start - chain.sent) as usize - self.cursor.bytes;
        Some(Bulk::Copied(&chain.copied[index..][..(self.range.start - start) as usize]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn unsent(chain: &Chain) -> Vec<u8> {
        Vec::from_iter(chain.pieces(chain.end()).map(Bulk::bytes)).concat()
    }

    /// Writes a few pieces, and returns their bytes.
    fn fill(chain: &mut Chain, random: &mut fastrand::Rng) -> Vec<u8> {
        let pieces = (0..random.usize(..4)).map(|_| {
            let len = random.usize(..2 * MIN_SHARED);
            let bytes = SharedBytes::new((0..len).map(|_| random.u8(..)).collect());
            chain.push(if random.bool() { Bulk::from(&bytes) } else { Bulk::Copied(&bytes) });
            bytes.to_vec()
        });
        Vec::from_iter(pieces).concat()
    }

    #[test]
    fn a_chain_gives_the_same_bytes_as_one_buffer() {
        for seed in 0..50 {
            let random = &mut fastrand::Rng::with_seed(seed);
            let (mut chain, mut model) = (Chain::default(), Vec::new());
            for _ in 0..40 {
                let (start, mut other) = (chain.end(), Chain::default());
                match random.u8(..7) {
                    0 => model.extend(fill(&mut chain, random)),
                    1 => {
                        fill(&mut chain, random);
                        chain.truncate(start);
                    }
                    2 => {
                        let items = fill(&mut chain, random);
                        chain.copy(b"head");
                        chain.move_back(4, start);
                        model.extend([b"head", &items[..]].concat());
                    }
                    3 => {
                        model.extend(fill(&mut other, random));
                        chain.append(other);
                    }
                    4 => {
                        let skipped = fill(&mut other, random).len() as Offset;
                        model.extend(fill(&mut other, random));
                        chain.extend(&other, skipped..other.end(), &mut Cursor::default());
                    }
                    5 => assert_eq!(chain.flatten(), model, "seed {seed}"),
                    _ => {
                        let len = model.len().min(random.usize(..4 * MIN_SHARED));
                        chain.advance(len, drop);
                        model.drain(..len);
                    }
                }
                assert_eq!((chain.len(), unsent(&chain)), (model.len(), model.clone()), "{seed}");
            }
        }
    }

    #[test]
    fn a_chain_that_would_pass_its_budget_holds_nothing_from_then_on() {
        let value = SharedBytes::new(vec![1; 4000]);
        for piece in [Bulk::from(&value), Bulk::Copied(&value)] {
            let mut chain = Chain::default();
            chain.budget.unsent = 10_000;
            (0..2).for_each(|_| chain.push(piece));
            assert_eq!((chain.has_overflowed(), chain.len()), (false, 8000));
            (0..2).for_each(|_| chain.push(piece));
            chain.copy(b"more");
            assert_eq!((chain.has_overflowed(), chain.len(), chain.memory()), (true, 0, 0));
        }
        assert!(value.is_unique());
    }
}
