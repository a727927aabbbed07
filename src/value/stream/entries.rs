//! The entries of a stream, in order of ID. The chunk that takes new entries stands outside the
//! tree, so adding one descends nothing.

use super::chunk::{Chunk, Entry, Pairs};
use super::{Id, IdRange};
use crate::pages::tree::{Item, Tree};
use crate::pages::{Progress, Step};
use crate::value::Limits;

#[derive(Clone, Default)]
pub struct Entries {
    /// No chunk is empty, and each has a base above every entry before it.
    sealed: Tree<Chunk>,
    /// Absent only if there are no entries at all.
    tail: Option<Chunk>,
    len: usize,
    sealed_memory: usize,
}

impl Entries {
    pub(super) fn compact(&mut self, progress: &mut Progress, step: &mut Step) -> bool {
        let is_done = self.sealed.compact(progress, step, |chunk, _, step| chunk.compact(step));
        self.tail.iter_mut().filter(|_| is_done).for_each(|tail| tail.compact(step));
        is_done
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn chunk_count(&self) -> usize {
        self.sealed.weight() + usize::from(self.tail.is_some())
    }

    pub fn first(&self) -> Option<Entry<'_>> {
        self.chunk(0)?.records().next()
    }

    pub fn last(&self) -> Option<Entry<'_>> {
        self.tail.as_ref()?.records().next_back()
    }

    pub fn get(&self, id: Id) -> Option<Entry<'_>> {
        self.chunk(self.position(id))?.starting_at(id).next().filter(|entry| entry.id == id)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Entry<'_>> + Clone {
        self.range(Id::ALL)
    }

    pub fn range(&self, ids: IdRange) -> impl DoubleEndedIterator<Item = Entry<'_>> + Clone {
        let positions = self.position(*ids.start())..self.position(*ids.end()) + 1;
        let tail = self.tail.as_ref().filter(|_| positions.end > self.sealed.weight());
        self.sealed.range(positions).chain(tail).flat_map(move |chunk| chunk.between(ids.clone()))
    }

    /// Roughly how many entries lie in the chunks before the one for `id`.
    pub fn estimate_before(&self, id: Id) -> usize {
        self.position(id) * self.len.div_ceil(self.chunk_count().max(1))
    }

    /// Roughly the bytes that up to `count` entries of a range take.
    pub fn estimate_size(&self, ids: IdRange, count: usize) -> usize {
        let chunks = (self.position(*ids.end()) + 1).saturating_sub(self.position(*ids.start()));
        let memory = self.sealed_memory + self.tail.as_ref().map_or(0, Chunk::memory);
        let of_chunks = memory / self.chunk_count().max(1) * chunks;
        of_chunks.min(count.saturating_mul(memory / self.len.max(1)))
    }

    pub(super) fn memory(&self) -> usize {
        self.sealed.footprint() + self.sealed_memory + self.tail.as_ref().map_or(0, Chunk::memory)
    }

    pub(super) fn chunk(&self, position: usize) -> Option<&Chunk> {
        match self.sealed.get(position) {
            Some((chunk, _)) => Some(chunk),
            None => self.tail.as_ref().filter(|_| position == self.sealed.weight()),
        }
    }

    /// The position of the only chunk that could hold `id`.
    fn position(&self, id: Id) -> usize {
        if self.tail.as_ref().is_none_or(|tail| tail.key() <= id) {
            return self.sealed.weight();
        }
        self.sealed.partition_point(|base| *base <= id).saturating_sub(1)
    }

    /// Adds an entry with an ID above those that are here.
    #[inline]
    pub(super) fn push<'a>(&mut self, id: Id, pairs: impl Pairs<'a>, limits: &Limits) {
        let size = pairs.clone().map(|(name, value)| name.len() + value.len()).sum();
        match &mut self.tail {
            Some(tail) if tail.has_room_for(size, limits) => tail.push(id, pairs),
            _ => self.begin_chunk(id, pairs),
        }
        self.len += 1;
    }

    fn begin_chunk<'a>(&mut self, id: Id, pairs: impl Pairs<'a>) {
        let mut expected_bytes = 0;
        if let Some(mut full) = self.tail.take() {
            // One entry that filled a chunk alone says nothing about the next.
            expected_bytes = if full.len() > 1 { full.size() } else { 0 };
            full.seal();
            self.sealed_memory += full.memory();
            self.sealed.insert(self.sealed.weight(), full);
        }
        self.tail = Some(Chunk::new(id, pairs, expected_bytes));
    }

    /// Says whether the entry existed.
    pub(super) fn remove(&mut self, id: Id) -> bool {
        let position = self.position(id);
        let Some(chunk) = self.chunk(position) else { return false };
        if chunk.starting_at(id).next().is_none_or(|entry| entry.id != id) {
            return false;
        }
        if chunk.len() == 1 {
            self.remove_chunk(position);
            return true;
        }
        match &mut self.tail {
            Some(tail) if position == self.sealed.weight() => tail.remove(id),
            _ => {
                _ = self.sealed.edit(position, |chunk, _| {
                    self.sealed_memory -= chunk.memory();
                    chunk.remove(id);
                    self.sealed_memory += chunk.memory();
                })
            }
        }
        self.len -= 1;
        true
    }

    pub(super) fn remove_chunk(&mut self, position: usize) {
        let sealed = self.sealed.remove(position.min(self.sealed.weight().saturating_sub(1)));
        self.sealed_memory -= sealed.as_ref().map_or(0, Chunk::memory);
        let is_tail = sealed.is_none() || position > self.sealed.weight();
        let removed = if is_tail { std::mem::replace(&mut self.tail, sealed) } else { sealed };
        self.len -= removed.as_ref().map_or(0, Chunk::len);
    }
}
