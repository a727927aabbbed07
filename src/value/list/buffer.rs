//! A run that grows and shrinks at either end in amortized constant time.

use super::End;
use super::run::Run;

const LEAST_CAPACITY: usize = 64;

/// Some kilobytes at most: whoever pushes keeps it short.
#[derive(Clone, Default)]
pub struct Buffer {
    count: usize,
    lengths: Strip,
    bytes: Strip,
}

impl Buffer {
    pub fn len(&self) -> usize {
        self.count
    }

    pub fn run(&self) -> Run<'_> {
        Run { count: self.count, lengths: self.lengths.live(), bytes: self.bytes.live() }
    }

    /// The elements of `run` keep their order, at whichever end.
    #[inline]
    pub fn push(&mut self, end: End, run: Run) {
        self.count += run.count;
        self.lengths.push(end, run.lengths);
        self.bytes.push(end, run.bytes);
    }

    /// Drops up to `count` elements, and returns how many it was short of.
    #[inline]
    pub fn remove(&mut self, end: End, count: usize) -> usize {
        let removed = count.min(self.count);
        let gone = match end {
            End::Front => self.run().split_at(removed).0,
            End::Back => self.run().split_at(self.count - removed).1,
        };
        let (lengths, bytes) = (gone.lengths.len(), gone.bytes.len());
        self.count -= removed;
        self.lengths.remove(end, lengths);
        self.bytes.remove(end, bytes);
        count - removed
    }

    pub fn clear(&mut self) {
        self.remove(End::Back, self.count);
    }

    pub fn footprint(&self) -> usize {
        self.lengths.space.len() + self.bytes.space.len()
    }
}

/// Contiguous bytes with room on both sides.
#[derive(Clone, Default)]
struct Strip {
    space: Box<[u8]>,
    start: usize,
    end: usize,
}

impl Strip {
    fn live(&self) -> &[u8] {
        &self.space[self.start..self.end]
    }

    #[inline]
    fn push(&mut self, end: End, bytes: &[u8]) {
        let room = if end == End::Front { self.start } else { self.space.len() - self.end };
        if room < bytes.len() {
            self.make_room(end, bytes.len());
        }
        let at = if end == End::Front { self.start - bytes.len() } else { self.end };
        self.space[at..][..bytes.len()].copy_from_slice(bytes);
        self.start = self.start.min(at);
        self.end = self.end.max(at + bytes.len());
    }

    /// Puts all the room at one end: at least half as much as is moved, which pays for the move.
    #[cold]
    fn make_room(&mut self, end: End, needed: usize) {
        let len = self.end - self.start;
        let wanted = (len + len / 2 + needed).next_power_of_two().max(LEAST_CAPACITY);
        let start = if end == End::Front { wanted.max(self.space.len()) - len } else { 0 };
        if wanted > self.space.len() {
            let mut space = vec![0; wanted].into_boxed_slice();
            space[start..][..len].copy_from_slice(self.live());
            self.space = space;
        } else {
            self.space.copy_within(self.start..self.end, start);
        }
        self.start = start;
        self.end = start + len;
    }

    #[inline]
    fn remove(&mut self, end: End, len: usize) {
        match end {
            End::Front => self.start += len,
            End::Back => self.end -= len,
        }
    }
}
