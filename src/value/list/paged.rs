//! A large list: a buffer at each end, and between them a tree of chunks that never change.
//!
//! A push or a pop touches only a buffer, until that fills and becomes a chunk, or runs dry and
//! takes one in. A clone copies the two buffers and shares the rest. An element that is larger than
//! a chunk gets one of its own and never enters a buffer, so no later operation copies it.

use std::ops::Range;

use triomphe::Arc;

use super::End;
use super::buffer::Buffer;
use super::run::Run;
use crate::pages::tree::{Item, Tree};
use crate::pages::{Progress, Step};
use crate::value::stored::LargeForm;

const CHUNK_BYTES: usize = 4096;

pub fn fits_a_chunk(runs: &[Run]) -> bool {
    Run::encoded_size(runs) <= CHUNK_BYTES
}

#[derive(Clone)]
struct Chunk {
    count: usize,
    encoded: Arc<Vec<u8>>,
}

impl Chunk {
    fn new(runs: &[Run]) -> Self {
        let mut encoded = Vec::new();
        Run::encode(runs, &mut encoded);
        Self { count: Run::decode(&encoded).count, encoded: Arc::new(encoded) }
    }

    fn run(&self) -> Run<'_> {
        Run::decode(&self.encoded)
    }
}

impl Item for Chunk {
    type Key = ();

    fn key(&self) {}

    fn weight(&self) -> usize {
        self.count
    }
}

/// The chunks. Positions here do not count the front buffer.
#[derive(Clone, Default)]
struct Middle {
    chunks: Tree<Chunk>,
    bytes: usize,
}

impl Middle {
    fn len(&self) -> usize {
        self.chunks.weight()
    }

    fn insert(&mut self, position: usize, chunk: Chunk) {
        if chunk.count > 0 {
            self.bytes += chunk.encoded.len();
            self.chunks.insert(position, chunk);
        }
    }

    /// The chunk that a cut before `position` would divide, and the offset of the cut.
    fn divided_at(&self, position: usize) -> Option<(Chunk, usize)> {
        let (chunk, offset) = self.chunks.get(position)?;
        (offset > 0).then(|| (chunk.clone(), offset))
    }

    /// The range must divide no chunk.
    fn remove(&mut self, positions: Range<usize>) {
        let chunks = self.chunks.range(positions.clone());
        self.bytes -= chunks.map(|chunk| chunk.encoded.len()).sum::<usize>();
        self.chunks.remove_range(positions);
    }

    /// Merges the chunks that meet at `position`, if they fit in one.
    fn mend(&mut self, position: usize) {
        if let Some((right, 0)) = self.chunks.get(position)
            && let Some((left, _)) = self.chunks.get(position.wrapping_sub(1))
            && fits_a_chunk(&[left.run(), right.run()])
        {
            let (start, whole) = (position - left.count, Chunk::new(&[left.run(), right.run()]));
            self.remove(start..start + whole.count);
            self.insert(start, whole);
        }
    }

    fn splice(&mut self, positions: Range<usize>, inserted: Run) {
        let (first, last) = (self.divided_at(positions.start), self.divided_at(positions.end));
        let [(before, _), (_, after)] = [&first, &last].map(|cut| {
            cut.as_ref().map(|(chunk, offset)| chunk.run().split_at(*offset)).unwrap_or_default()
        });
        let start = positions.start - before.count;
        self.remove(start..positions.end + after.count);
        let runs = [before, inserted, after];
        let runs_per_chunk = if fits_a_chunk(&runs) { runs.len() } else { 1 };
        runs.chunks(runs_per_chunk).rev().for_each(|runs| self.insert(start, Chunk::new(runs)));
        let mut seam = start;
        self.mend(seam);
        for runs in runs.chunks(runs_per_chunk) {
            seam += runs.iter().map(|run| run.count).sum::<usize>();
            self.mend(seam);
        }
    }

    fn position_of(&self, end: End) -> usize {
        if end == End::Front { 0 } else { self.len() }
    }
}

#[derive(Clone, Default)]
pub struct Paged {
    /// Indexed by `End`. Boxed, since every kind of large value takes the size of the largest.
    ends: Box<[Buffer; 2]>,
    middle: Middle,
}

impl LargeForm for Paged {
    fn memory(&self) -> usize {
        let buffers: usize = self.ends.iter().map(Buffer::footprint).sum();
        size_of_val(&*self.ends) + buffers + self.middle.bytes + self.middle.chunks.footprint()
    }

    fn compact(&mut self, progress: &mut Progress, step: &mut Step) -> bool {
        let chunks = &mut self.middle.chunks;
        let is_done =
            chunks.compact(progress, step, |it, _, step| step.move_bytes(&mut it.encoded));
        if is_done && step.moves(self.ends.iter().map(Buffer::footprint).sum()) {
            self.ends = self.ends.clone();
        }
        is_done
    }
}

impl Paged {
    pub fn len(&self) -> usize {
        self.ends[0].len() + self.middle.len() + self.ends[1].len()
    }

    /// No less than the size of all the elements as one run.
    pub(super) fn encoded_size(&self) -> usize {
        self.middle.bytes + Run::encoded_size(&self.ends.each_ref().map(Buffer::run))
    }

    /// The run that holds the element at `position`, and the element's offset in it.
    pub(super) fn run_at(&self, position: usize) -> (Run<'_>, usize) {
        let [front, back] = &*self.ends;
        let Some(position) = position.checked_sub(front.len()) else {
            return (front.run(), position);
        };
        match self.middle.chunks.get(position) {
            Some((chunk, offset)) => (chunk.run(), offset),
            None => (back.run(), position - self.middle.len()),
        }
    }

    /// Adds a run of one element.
    #[inline]
    pub(super) fn push(&mut self, end: End, element: Run) {
        if !fits_a_chunk(&[self.ends[end as usize].run(), element]) {
            self.spill(end);
            if !fits_a_chunk(&[element]) {
                return self.middle.insert(self.middle.position_of(end), Chunk::new(&[element]));
            }
        }
        self.ends[end as usize].push(end, element);
    }

    /// Moves a buffer's elements to the middle. It keeps its room, for the pushes that follow.
    fn spill(&mut self, end: End) {
        let (buffer, position) = (&mut self.ends[end as usize], self.middle.position_of(end));
        if buffer.len() > 0 {
            self.middle.splice(position..position, buffer.run());
            buffer.clear();
        }
    }

    fn seal(&mut self, end: End) {
        self.spill(end);
        self.ends[end as usize] = Buffer::default();
    }

    /// Drops `count` elements, which the list must have.
    #[inline]
    pub(super) fn remove(&mut self, end: End, count: usize) {
        let short = self.ends[end as usize].remove(end, count);
        if short > 0 {
            self.remove_further(end, short);
        }
    }

    /// Goes on past an empty buffer, which takes what is left of the last chunk reached.
    fn remove_further(&mut self, end: End, count: usize) {
        let len = self.middle.len();
        let cut = if end == End::Front { count.min(len) } else { len.saturating_sub(count) };
        let divided = self.middle.divided_at(cut);
        let halves = divided.as_ref().map(|(chunk, offset)| chunk.run().split_at(*offset));
        let (before, after) = halves.unwrap_or_default();
        let (gone, kept) = match end {
            End::Front => (0..cut + after.count, after),
            End::Back => (cut - before.count..len, before),
        };
        self.middle.remove(gone);
        self.ends[end as usize].push(end, kept);
        self.ends[1 - end as usize].remove(end, count.saturating_sub(len));
    }

    /// Replaces the elements at `positions` with a run that fits a chunk or is one element.
    pub(super) fn splice(&mut self, positions: Range<usize>, inserted: Run) {
        if positions.end > self.len() - self.ends[End::Back as usize].len() {
            self.seal(End::Back);
        }
        if positions.start < self.ends[End::Front as usize].len() {
            self.seal(End::Front);
        }
        let skipped = self.ends[End::Front as usize].len();
        self.middle.splice(positions.start - skipped..positions.end - skipped, inserted);
    }

    /// The number of elements and of bytes in each chunk.
    #[cfg(test)]
    pub(super) fn chunk_sizes(&self) -> Vec<(usize, usize)> {
        let sizes: Vec<_> =
            self.middle.chunks.iter().map(|chunk| (chunk.count, chunk.encoded.len())).collect();
        assert_eq!(self.middle.bytes, sizes.iter().map(|(_, bytes)| bytes).sum::<usize>());
        sizes
    }
}
