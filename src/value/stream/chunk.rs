//! A run of entries in one copy-on-write buffer, which can be walked from either end.
//!
//! ```text
//! chunk:  count, names of the first entry's fields | record | record | ...
//! record: time since the base | sequence | 2 * length of body + own | body | length, reversed
//! body:   value, value, ...                   if its fields have the chunk's names
//!         count, name, value, name, value ... if `own` is 1
//! ```
//!
//! Numbers are LEB128, and each name and value follows its length.

use std::ops::{Range, RangeInclusive};

use triomphe::Arc;

use super::Id;
use crate::pages::Step;
use crate::pages::tree::Item;
use crate::value::Limits;

/// No chunk takes further entries past this size, whatever is configured: a write to a frozen
/// stream copies one, and a look-up walks one.
const MAX_BYTES: usize = 256 * 1024;

/// The names and values of an entry that is to be stored.
pub trait Pairs<'a>: ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone {}

impl<'a, T: ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone> Pairs<'a> for T {}

#[derive(Clone)]
pub(super) struct Chunk {
    /// The first and the latest ID that were added. Either entry may be gone.
    base: Id,
    last: Id,
    bytes: Arc<Vec<u8>>,
    /// Where the first record begins. Trimming moves this and copies nothing.
    start: usize,
    len: u32,
    /// As in Redis, an entry that is gone still counts towards filling its chunk.
    added: u32,
}

impl Item for Chunk {
    type Key = Id;

    fn key(&self) -> Id {
        self.base
    }
}

impl Chunk {
    /// A chunk of one entry, with room for about `expected_bytes`.
    pub fn new<'a>(id: Id, pairs: impl Pairs<'a>, expected_bytes: usize) -> Self {
        let mut bytes = Vec::with_capacity(expected_bytes + expected_bytes / 16);
        put_number(&mut bytes, pairs.len() as u64);
        pairs.clone().for_each(|(name, _)| put_text(&mut bytes, name));
        let (start, bytes) = (bytes.len(), Arc::new(bytes));
        let mut chunk = Self { base: id, last: id, bytes, start, len: 0, added: 0 };
        chunk.push(id, pairs);
        chunk
    }

    pub fn len(&self) -> usize {
        self.len as usize
    }

    /// No entry here has a greater ID.
    pub fn last(&self) -> Id {
        self.last
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn memory(&self) -> usize {
        self.bytes.capacity() + size_of::<(usize, Vec<u8>)>()
    }

    pub fn compact(&mut self, step: &mut Step) {
        step.move_bytes(&mut self.bytes);
    }

    /// Whether an entry whose names and values have `size` bytes belongs here.
    pub fn has_room_for(&self, size: usize, limits: &Limits) -> bool {
        let is_below = |amount: usize, limit: usize| limit == 0 || amount < limit;
        let total = self.size() + size;
        total < MAX_BYTES
            && is_below(total, limits.stream_node_bytes)
            && is_below(self.added as usize, limits.stream_node_entries)
    }

    /// Adds an entry with an ID above those that are here.
    #[inline]
    pub fn push<'a>(&mut self, id: Id, pairs: impl Pairs<'a>) {
        let mut names = &self.bytes[..];
        let mut has_own_names = take_number(&mut names) != pairs.len() as u64;
        let (mut name_bytes, mut body_bytes) = (number_size(pairs.len()), 0);
        for (name, value) in pairs.clone() {
            has_own_names = has_own_names || take_text(&mut names) != name;
            name_bytes += number_size(name.len()) + name.len();
            body_bytes += number_size(value.len()) + value.len();
        }
        body_bytes += if has_own_names { name_bytes } else { 0 };

        let bytes = Arc::make_mut(&mut self.bytes);
        let start = bytes.len();
        if body_bytes >= MAX_BYTES {
            // Four numbers go with the body. Doubling the buffer for the last would waste much.
            bytes.reserve_exact(body_bytes + 4 * number_size(usize::MAX));
        }
        put_number(bytes, id.millis - self.base.millis);
        put_number(bytes, id.sequence);
        put_number(bytes, 2 * body_bytes as u64 + u64::from(has_own_names));
        if has_own_names {
            put_number(bytes, pairs.len() as u64);
        }
        for (name, value) in pairs {
            if has_own_names {
                put_text(bytes, name);
            }
            put_text(bytes, value);
        }
        let end = bytes.len();
        put_number(bytes, (end - start) as u64);
        bytes[end..].reverse();
        self.last = id;
        self.len += 1;
        self.added = self.added.saturating_add(1);
    }

    /// Gives back spare room, once no more entries are expected.
    pub fn seal(&mut self) {
        if self.bytes.capacity() > self.size() + self.size() / 8 {
            self.bytes = Arc::new(self.bytes.to_vec());
        }
    }

    pub fn records(&self) -> Records<'_> {
        Records { chunk: self, offsets: self.start..self.size() }
    }

    /// The entries with an ID of at least `id`.
    pub fn starting_at(&self, id: Id) -> Records<'_> {
        Records { chunk: self, offsets: self.seek(id)..self.size() }
    }

    pub fn between(&self, ids: RangeInclusive<Id>) -> Records<'_> {
        let end = ids.end().next().map_or(self.size(), |after| self.seek(after));
        Records { chunk: self, offsets: self.seek(*ids.start())..end }
    }

    /// Where the first record with an ID of at least `id` begins, or else the end.
    fn seek(&self, id: Id) -> usize {
        if id <= self.base {
            return self.start;
        }
        if id > self.last {
            return self.size();
        }
        let [base, wanted, last] = [self.base, id, self.last].map(u128::from);
        let mut records = self.records();
        let mut offset;
        if wanted - base <= last - wanted {
            offset = records.offsets.start;
            while records.next().is_some_and(|entry| entry.id < id) {
                offset = records.offsets.start;
            }
        } else {
            offset = records.offsets.end;
            while records.next_back().is_some_and(|entry| entry.id >= id) {
                offset = records.offsets.end;
            }
        }
        offset
    }

    /// Removes the entry `id`, which is here.
    pub fn remove(&mut self, id: Id) {
        let records = self.starting_at(id);
        let start = records.offsets.start;
        let (_, end) = records.read(start);
        if start == self.start {
            self.start = end;
        } else {
            Arc::make_mut(&mut self.bytes).drain(start..end);
        }
        self.len -= 1;
    }
}

/// One entry of a stream.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub id: Id,
    /// The chunk's names, unless the body has its own.
    names: Option<&'a [u8]>,
    body: &'a [u8],
}

impl<'a> Entry<'a> {
    /// Names and values, in the order in which they were given.
    #[inline]
    pub fn fields(&self) -> impl Pairs<'a> + use<'a> {
        let Self { mut names, mut body, .. } = *self;
        let count = take_number(names.as_mut().unwrap_or(&mut body)) as usize;
        (0..count).map(move |_| {
            let name = take_text(names.as_mut().unwrap_or(&mut body));
            (name, take_text(&mut body))
        })
    }
}

#[derive(Clone)]
pub(super) struct Records<'a> {
    chunk: &'a Chunk,
    offsets: Range<usize>,
}

impl<'a> Records<'a> {
    /// The record at `offset`, and where the next begins.
    #[inline]
    fn read(&self, offset: usize) -> (Entry<'a>, usize) {
        let bytes = self.chunk.bytes.as_slice();
        let mut rest = &bytes[offset..];
        let id = Id::new(self.chunk.base.millis + take_number(&mut rest), take_number(&mut rest));
        let tag = take_number(&mut rest) as usize;
        let (body, rest) = rest.split_at(tag / 2);
        let end = bytes.len() - rest.len();
        let names = (tag & 1 == 0).then_some(bytes);
        (Entry { id, names, body }, end + number_size(end - offset))
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Entry<'a>;

    #[inline]
    fn next(&mut self) -> Option<Entry<'a>> {
        if self.offsets.is_empty() {
            return None;
        }
        let (entry, next) = self.read(self.offsets.start);
        self.offsets.start = next;
        Some(entry)
    }
}

impl<'a> DoubleEndedIterator for Records<'a> {
    #[inline]
    fn next_back(&mut self) -> Option<Entry<'a>> {
        if self.offsets.is_empty() {
            return None;
        }
        let length = read_number(self.chunk.bytes[..self.offsets.end].iter().rev()) as usize;
        self.offsets.end -= length + number_size(length);
        Some(self.read(self.offsets.end).0)
    }
}

fn number_size(number: usize) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

#[inline]
fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn put_text(out: &mut Vec<u8>, text: &[u8]) {
    put_number(out, text.len() as u64);
    out.extend_from_slice(text);
}

#[inline]
fn read_number<'a>(bytes: impl Iterator<Item = &'a u8>) -> u64 {
    let mut number = 0;
    for (index, byte) in bytes.enumerate() {
        number |= u64::from(byte & 0x7f) << (7 * index);
        if *byte < 0x80 {
            break;
        }
    }
    number
}

#[inline]
fn take_number(bytes: &mut &[u8]) -> u64 {
    let mut rest = bytes.iter();
    let number = read_number(&mut rest);
    *bytes = rest.as_slice();
    number
}

#[inline]
fn take_text<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let len = take_number(bytes) as usize;
    let (text, rest) = bytes.split_at(len);
    *bytes = rest;
    text
}
