//! Strings. A short one lies inside its entry, and a long one in a buffer with room to grow.

use std::ops::{Deref, Range};

use super::{Holds, LargeForm, Shape, Slot, stored};
use crate::config::EventClasses;
use crate::pages::{Entry, Expiry, Progress, Step};
use crate::resp::error::{self, Error};
use crate::resp::number::parse_integer;
use crate::resp::{Bulk, SharedBytes};

/// The longest string that lies inside its entry, where a change of expiry copies it.
const MAX_INLINE: usize = 4096;
/// A quarter to spare keeps appending linear without doubling the memory.
const SPARE_PART: usize = 4;
/// The longest string that Redis calls `embstr`.
const MAX_EMBEDDED: usize = 44;
/// A string keeps the buffer of its request if all but this part of that is the string's.
const WASTED_PART: usize = 16;

/// A long string. Replies refer to its bytes, and keep them if it changes or goes meanwhile.
pub struct Long {
    buffer: SharedBytes,
    /// Around it may lie the rest of the request that it came in.
    range: Range<usize>,
}

impl Long {
    fn of(bytes: Vec<u8>) -> Self {
        Self { range: 0..bytes.len(), buffer: SharedBytes::new(bytes) }
    }

    fn capacity(&self) -> usize {
        self.buffer.capacity() - self.range.start
    }

    fn is_unique(&self) -> bool {
        self.buffer.is_unique()
    }

    /// The bytes for changing, first padded with zeros to at least `len`.
    fn grown_to(&mut self, len: usize) -> &mut [u8] {
        let bytes = self.buffer.get_mut().expect("a shared string is copied first");
        let end = self.range.end.max(self.range.start + len);
        bytes.truncate(self.range.end);
        if end > bytes.capacity() {
            bytes.reserve_exact(end - bytes.len() + len / SPARE_PART);
        }
        bytes.resize(end, 0);
        self.range.end = end;
        &mut bytes[self.range.start..]
    }
}

impl Deref for Long {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[self.range.clone()]
    }
}

impl LargeForm for Long {
    fn memory(&self) -> usize {
        self.buffer.capacity()
    }

    fn compact(&mut self, _: &mut Progress, step: &mut Step) -> bool {
        if self.is_unique() && step.moves(self.capacity()) {
            *self = self.clone();
        }
        true
    }
}

impl Clone for Long {
    fn clone(&self) -> Self {
        Self::of(self.to_vec())
    }
}

impl Drop for Long {
    fn drop(&mut self) {
        if !self.is_unique() {
            self.buffer.leave_to_clients();
        }
    }
}

#[derive(Clone, Copy)]
pub struct Str;

impl Str {
    /// A string's value, for a reply.
    #[inline]
    pub fn bulk<L: Holds<Long>>(object: &Entry<L>) -> Result<Bulk<'_>, Error> {
        match object.large().and_then(L::get) {
            Some(long) => Ok(Bulk::Shared(&long.buffer, long.range.start, long.range.end)),
            _ if object.label() == L::FIRST_LABEL => Ok(Bulk::Copied(object.bytes())),
            _ => Err(error::WRONG_TYPE),
        }
    }

    #[inline]
    pub fn object<L: Holds<Long>>(key: &[u8], value: &[u8], expiry: Expiry) -> Entry<L> {
        match value.len() {
            ..=MAX_INLINE => stored::packed(key, expiry, 0, value),
            _ => stored::large(key, expiry, Long::of(value.to_vec())),
        }
    }

    /// Like `object`, but a value that nearly fills the buffer of its request stays there.
    pub fn object_sharing<L: Holds<Long>>(key: &[u8], value: Bulk, expiry: Expiry) -> Entry<L> {
        if let Bulk::Shared(buffer, start, end) = value
            && buffer.capacity() - (end - start) <= (end - start) / WASTED_PART
            && buffer.give_to_key()
        {
            return stored::large(key, expiry, Long { buffer: buffer.clone(), range: start..end });
        }
        Self::object(key, value.bytes(), expiry)
    }

    /// Takes over a buffer, so that a long value is not copied.
    pub fn object_from<L: Holds<Long>>(key: &[u8], value: Vec<u8>) -> Entry<L> {
        match value.len() {
            ..=MAX_INLINE => stored::packed(key, None, 0, &value),
            _ => stored::large(key, None, Long::of(value)),
        }
    }

    /// Writes `value` over a short string, if it is short too, and says whether it did.
    #[inline]
    pub fn overwrite<L: Holds<Long>>(object: &mut Entry<L>, value: &[u8]) -> bool {
        let is_short_string = object.label() == L::FIRST_LABEL && object.large().is_none();
        let fits = is_short_string && value.len() <= MAX_INLINE;
        if fits {
            object.set_bytes(value);
        }
        fits
    }
}

impl<L: Holds<Long>> Shape<L> for Str {
    const NAME: &'static str = "string";
    const EVENTS: EventClasses = EventClasses::STRING;
    const VANISHES_WHEN_EMPTY: bool = false;
    type View<'a> = &'a [u8];
    type Editor<'a> = Editor<'a, L>;

    #[inline(always)]
    fn view(object: &Entry<L>) -> &[u8] {
        object.large().and_then(L::get).map_or_else(|| object.bytes(), |long| &long[..])
    }

    fn edit(slot: Slot<'_, L>) -> Editor<'_, L> {
        Editor(slot)
    }

    fn len(object: &Entry<L>) -> usize {
        Self::view(object).len()
    }

    fn encoding(object: &Entry<L>) -> &'static str {
        match Self::view(object) {
            bytes if parse_integer(bytes).is_some() => "int",
            bytes if bytes.len() <= MAX_EMBEDDED => "embstr",
            _ => "raw",
        }
    }
}

pub struct Editor<'a, L>(Slot<'a, L>);

impl<L: Holds<Long>> Editor<'_, L> {
    pub fn is_new(&self) -> bool {
        self.0.is_new
    }

    #[inline(always)]
    pub fn bytes(&self) -> &[u8] {
        Str::view(self.0.object())
    }

    #[inline]
    pub fn set(&mut self, value: &[u8]) {
        self.0.mark_changed();
        if value.len() <= MAX_INLINE {
            self.0.set_bytes(value);
        } else {
            self.0.set_large(Long::of(value.to_vec()));
        }
    }

    /// The long string, if nothing else refers to it. The buffer is asked last, since whoever still
    /// shares the object can give that to a reply.
    fn unshared(&self) -> Option<&Long> {
        let object = self.0.object();
        object.large().and_then(L::get).filter(|long| !object.shares_large() && long.is_unique())
    }

    /// How many bytes `grown_to` would copy or clear, and how many it would allocate for a long one.
    #[inline]
    pub fn cost_of_growing(&self, len: usize) -> (usize, usize) {
        let old_len = self.bytes().len();
        match self.unshared() {
            Some(long) if len <= long.capacity() => (len.saturating_sub(old_len), 0),
            _ if len.max(old_len) <= MAX_INLINE => (0, 0),
            _ if len <= old_len => (old_len, old_len),
            _ => (len, len + len / SPARE_PART),
        }
    }

    /// The bytes for changing, first padded with zeros to at least `len`.
    pub fn grown_to(&mut self, len: usize) -> &mut [u8] {
        static ZEROS: [u8; MAX_INLINE] = [0; MAX_INLINE];
        self.0.mark_changed();
        let old_len = self.bytes().len();
        let added = len.saturating_sub(old_len);
        let is_short = self.0.object().large().is_none();
        if is_short && len <= MAX_INLINE {
            self.0.splice(old_len..old_len, &ZEROS[..added]);
            return self.0.bytes_mut();
        } else if is_short {
            let mut bytes = vec![0; len];
            bytes[..old_len].copy_from_slice(self.bytes());
            self.0.set_large(Long::of(bytes));
        } else if self.unshared().is_none() {
            let mut bytes = Vec::with_capacity(self.cost_of_growing(len).1);
            bytes.extend_from_slice(self.bytes());
            self.0.set_large(Long::of(bytes));
        }
        self.0.large_mut().expect("it is large").grown_to(len)
    }
}
