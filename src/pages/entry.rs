//! A key, its expiry and its value in one reference-counted allocation.
//!
//! ```text
//! header (8) | long lengths (8)? | expiry (8)? | pointer to a large value (8)? | key | value
//! ```
//!
//! An entry behaves as a plain value: changing one never shows through a clone of it.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU32, fence};

use triomphe::Arc;

use super::pointer::Pointer;
use super::{Step, memory, slab};
use crate::clock::Timestamp;

pub type Expiry = Option<Timestamp>;

const WORD: usize = 8;

// The low byte of `Header::marks`. Each of the three flags adds one word after the header.
const LONG: u32 = 1;
const EXPIRES: u32 = 2;
const LARGE: u32 = 4;
const FLAGS: u32 = LONG | EXPIRES | LARGE;
const LABEL_SHIFT: u32 = 3;
/// How many different labels the owner can give entries.
pub const LABELS: usize = 32;
const LABEL: u32 = (LABELS as u32 - 1) << LABEL_SHIFT;
const ACCESS_SHIFT: u32 = 8;

#[repr(C, align(8))]
struct Header {
    /// Flags, the owner's label, and a 24-bit access stamp. While the entry is shared, only the
    /// stamp changes.
    marks: AtomicU32,
    references: AtomicU8,
    key_len: u8,
    value_len: u16,
}

/// `L` is the type of a value that is too large to lie inside the entry.
pub struct Entry<L> {
    header: Pointer<Header>,
    large: PhantomData<Arc<L>>,
}

// SAFETY: like an `Arc`, an entry is changed only through its sole reference, or atomically.
unsafe impl<L: Send + Sync> Send for Entry<L> {}
// SAFETY: as for `Send`.
unsafe impl<L: Send + Sync> Sync for Entry<L> {}

impl<L> Entry<L> {
    /// An entry whose value is `bytes`. `label` is the owner's to use, and below `LABELS`.
    pub fn new(key: &[u8], label: u8, expiry: Expiry, bytes: &[u8]) -> Self {
        Self::build(key, label_marks(label), expiry, None, [bytes])
    }

    #[inline]
    fn build<const N: usize>(
        key: &[u8],
        marks: u32,
        expiry: Expiry,
        large: Option<Arc<L>>,
        parts: [&[u8]; N],
    ) -> Self {
        const { assert!(size_of::<Arc<L>>() <= WORD && size_of::<Header>() == WORD) };
        let value_len = parts.iter().map(|part| part.len()).sum();
        let short = u8::try_from(key.len()).ok().zip(u16::try_from(value_len).ok());
        let long = short.is_none().then(|| {
            [key.len(), value_len].map(|len| u32::try_from(len).expect("lengths are limited"))
        });
        let flags = (u32::from(long.is_some()) * LONG)
            | (u32::from(expiry.is_some()) * EXPIRES)
            | (u32::from(large.is_some()) * LARGE);
        let (key_len, short_len) = short.unwrap_or_default();
        let marks = AtomicU32::new(marks & !FLAGS | flags);
        let header = Header { marks, references: AtomicU8::new(1), key_len, value_len: short_len };
        let start = slab::allocate(offset_after(flags) + key.len() + value_len);
        // SAFETY: the block is new and aligned to a word, and its size is the sum of these parts.
        unsafe {
            start.cast().write(header);
            if let Some(lengths) = long {
                start.add(WORD).cast().write(lengths);
            }
            if let Some(expiry) = expiry {
                start.add(offset_after(flags & LONG)).cast().write(expiry);
            }
            if let Some(large) = large {
                start.add(offset_after(flags & !LARGE)).cast().write(large);
            }
            let mut next = start.add(offset_after(flags)).as_ptr();
            for part in [key].into_iter().chain(parts) {
                next.copy_from_nonoverlapping(part.as_ptr(), part.len());
                next = next.add(part.len());
            }
        }
        Self { header: Pointer::new(start.cast()), large: PhantomData }
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: this reference keeps the entry alive.
        unsafe { &*self.header.as_ptr() }
    }

    fn marks(&self) -> u32 {
        self.header().marks.load(Relaxed)
    }

    /// The address `offset` bytes into the entry.
    fn at<T>(&self, offset: usize) -> *mut T {
        self.header.as_ptr().wrapping_byte_add(offset).cast()
    }

    /// The offsets of the key, of the value and of the end.
    #[inline]
    fn bounds(&self) -> (usize, usize, usize) {
        let marks = self.marks();
        let [key_len, value_len] = if marks & LONG == 0 {
            [self.header().key_len.into(), self.header().value_len.into()]
        } else {
            // SAFETY: the flag says that `build` wrote this word.
            unsafe { self.at::<[u32; 2]>(WORD).read() }.map(|len| len as usize)
        };
        let key = offset_after(marks);
        (key, key + key_len, key + key_len + value_len)
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let (key, value, _) = self.bounds();
        // SAFETY: these bytes are initialized, and change only through `&mut self`.
        unsafe { std::slice::from_raw_parts(self.at(key), value - key) }
    }

    /// The value that lies inside the entry. Empty when the value is large.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        let (_, value, end) = self.bounds();
        // SAFETY: as for `key`.
        unsafe { std::slice::from_raw_parts(self.at(value), end - value) }
    }

    #[inline]
    fn expiry_word(&self) -> Option<*mut Timestamp> {
        let marks = self.marks();
        (marks & EXPIRES != 0).then(|| self.at(offset_after(marks & LONG)))
    }

    #[inline]
    fn large_word(&self) -> Option<*mut Arc<L>> {
        let marks = self.marks();
        (marks & LARGE != 0).then(|| self.at(offset_after(marks & !LARGE)))
    }

    #[inline]
    pub fn expiry(&self) -> Option<Timestamp> {
        // SAFETY: the flag says that `build` wrote this word.
        self.expiry_word().map(|word| unsafe { *word })
    }

    #[inline]
    fn shared_large(&self) -> Option<&Arc<L>> {
        // SAFETY: the flag says that `build` wrote this word.
        self.large_word().map(|word| unsafe { &*word })
    }

    pub fn large(&self) -> Option<&L> {
        self.shared_large().map(|large| &**large)
    }

    pub fn label(&self) -> u8 {
        ((self.marks() & LABEL) >> LABEL_SHIFT) as u8
    }

    /// A 24-bit stamp for eviction. It is a hint, not data: clones may see each other's stamps.
    pub fn access(&self) -> u32 {
        self.marks() >> ACCESS_SHIFT
    }

    #[inline]
    pub fn set_access(&self, stamp: u32) {
        let marks = self.marks();
        let stamped = marks & (FLAGS | LABEL) | stamp << ACCESS_SHIFT;
        if stamped != marks {
            self.header().marks.store(stamped, Relaxed);
        }
    }

    /// Bytes taken by the entry itself, without a large value.
    pub fn footprint(&self) -> usize {
        slab::block_size(self.bounds().2)
    }

    /// Starts loading as much as a short key and value take.
    #[inline]
    pub fn prefetch_start(&self) {
        memory::prefetch(self.at::<u8>(0));
        memory::prefetch(self.at::<u8>(39));
    }

    /// Starts loading the first 96 bytes, which lie in two cache lines or in three.
    pub fn prefetch(&self) {
        [0, 64, 95].into_iter().for_each(|offset| memory::prefetch(self.at::<u8>(offset)));
    }

    /// A copy that lies where it helps sparse memory to empty, to take the entry's place. None if
    /// there is no such place, or if the entry has other references than the caller's `holders`.
    pub fn moved(&self, holders: usize, step: &mut Step) -> Option<Self> {
        let (header, (_, _, size)) = (self.header(), self.bounds());
        step.visit();
        if usize::from(header.references.load(Relaxed)) != holders {
            return None;
        }
        let start = match slab::is_in_slab(size) {
            true => slab::allocate_below(self.header.cast(), size).inspect(|_| step.spend(size))?,
            false => step.moves(size).then(|| slab::allocate(size))?,
        };
        let (marks, references) = (AtomicU32::new(self.marks()), AtomicU8::new(1));
        // SAFETY: the block is new and as large as this one, whose bytes after the header do not
        // change while it is borrowed. A large value is cloned over its copied pointer.
        unsafe {
            start.cast().write(Header { marks, references, ..*header });
            start.add(WORD).as_ptr().copy_from_nonoverlapping(self.at(WORD), size - WORD);
            if let Some(large) = self.shared_large() {
                start.add(offset_after(self.marks() & !LARGE)).cast().write(large.clone());
            }
        }
        Some(Self { header: Pointer::new(start.cast()), large: PhantomData })
    }

    /// Moves the entry and the head of its large value, unless they are shared.
    pub(super) fn compact(&mut self, step: &mut Step) {
        if let Some(moved) = self.moved(1, step) {
            *self = moved;
        }
        if let Some(word) = self.large_word()
            && self.is_unique()
            && step.moves(size_of::<L>())
        {
            // SAFETY: nobody else can read the word, and nothing unwinds before it is put back.
            unsafe { word.write(Arc::try_unwrap(word.read()).map_or_else(|it| it, Arc::new)) };
        }
    }

    /// The large value, if it can be changed without a copy.
    pub fn unshared_large(&mut self) -> Option<&mut L> {
        let word = self.large_word().filter(|_| self.is_unique())?;
        // SAFETY: the word exists, and nobody else can read it.
        Arc::get_mut(unsafe { &mut *word })
    }

    /// The same value and expiry under another key. A large value is shared, not copied.
    pub fn with_key(&self, key: &[u8]) -> Self {
        self.copy(key, self.expiry())
    }

    fn copy(&self, key: &[u8], expiry: Expiry) -> Self {
        Self::build(key, self.marks(), expiry, self.shared_large().cloned(), [self.bytes()])
    }

    fn is_unique(&self) -> bool {
        self.header().references.load(Acquire) == 1
    }

    #[inline]
    fn make_unique(&mut self) {
        if !self.is_unique() {
            *self = self.copy(self.key(), self.expiry());
        }
    }

    pub fn set_label(&mut self, label: u8) {
        self.make_unique();
        self.header().marks.store(self.marks() & !LABEL | label_marks(label), Relaxed);
    }

    pub fn set_expiry(&mut self, expiry: Expiry) {
        match (self.expiry_word(), expiry) {
            (None, None) => {}
            // SAFETY: the word exists, and nobody else can read it.
            (Some(word), Some(expiry)) if self.is_unique() => unsafe { word.write(expiry) },
            _ => *self = self.copy(self.key(), expiry),
        }
    }

    #[inline]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        self.make_unique();
        let (_, value, end) = self.bounds();
        // SAFETY: these bytes are initialized, and nobody else can read them.
        unsafe { std::slice::from_raw_parts_mut(self.at(value), end - value) }
    }

    /// Whether `large_mut` would have to copy the value.
    pub fn shares_large(&self) -> bool {
        // SAFETY: the word exists, and is changed only through a unique entry's `&mut`.
        self.large_word().is_some_and(|word| !self.is_unique() || !unsafe { &*word }.is_unique())
    }

    #[inline]
    pub fn large_mut(&mut self) -> Option<&mut L>
    where
        L: Clone,
    {
        self.large_word()?;
        self.make_unique();
        // SAFETY: the word exists, and nobody else can read it.
        self.large_word().map(|word| Arc::make_mut(unsafe { &mut *word }))
    }

    /// Replaces the value, whatever it was, with a large one.
    pub fn set_large(&mut self, large: L) {
        *self = Self::build(self.key(), self.marks(), self.expiry(), Some(Arc::new(large)), []);
    }

    /// Replaces the value, whatever it was, with one inside the entry.
    #[inline]
    pub fn set_bytes(&mut self, bytes: &[u8]) {
        self.splice(0..self.bytes().len(), bytes);
    }

    /// Replaces a range of `bytes()`, in place where the entry is unshared and keeps its size
    /// class. A large value is dropped.
    #[inline(always)]
    pub fn splice(&mut self, range: Range<usize>, insert: &[u8]) {
        let (marks, (_, value, end)) = (self.marks(), self.bounds());
        assert!(range.start <= range.end && range.end <= end - value);
        let new_end = end - range.len() + insert.len();
        let stays = marks & (LONG | LARGE) == 0
            && slab::block_size(new_end) == slab::block_size(end)
            && self.is_unique();
        match u16::try_from(new_end - value) {
            // SAFETY: nobody else can read the entry, and both its old and its new contents end
            // within the block.
            Ok(value_len) if stays => unsafe {
                let gap = self.at::<u8>(value + range.start);
                let tail = end - value - range.end;
                if tail > 0 && insert.len() != range.len() {
                    gap.add(insert.len()).copy_from(gap.add(range.len()), tail);
                }
                gap.copy_from_nonoverlapping(insert.as_ptr(), insert.len());
                (*self.header.as_ptr()).value_len = value_len;
            },
            _ => self.splice_into_copy(range, insert),
        }
    }

    #[inline(never)]
    fn splice_into_copy(&mut self, range: Range<usize>, insert: &[u8]) {
        let bytes = self.bytes();
        let parts = [&bytes[..range.start], insert, &bytes[range.end..]];
        *self = Self::build(self.key(), self.marks(), self.expiry(), None, parts);
    }
}

fn label_marks(label: u8) -> u32 {
    u32::from(label) << LABEL_SHIFT & LABEL
}

/// The offset past the header and the words that these flags stand for.
fn offset_after(flags: u32) -> usize {
    WORD * (1 + (flags & LONG) + ((flags & EXPIRES) >> 1) + ((flags & LARGE) >> 2)) as usize
}

impl<L> Clone for Entry<L> {
    /// The count is one byte. When it is full, the clone is a real copy.
    #[inline]
    fn clone(&self) -> Self {
        let references = &self.header().references;
        match references.fetch_update(Relaxed, Relaxed, |count| count.checked_add(1)) {
            Ok(_) => Self { header: self.header, large: PhantomData },
            Err(_) => self.copy(self.key(), self.expiry()),
        }
    }
}

impl<L> Drop for Entry<L> {
    #[inline]
    fn drop(&mut self) {
        // Out of line, so that the usual case saves no registers.
        #[inline(never)]
        fn drop_shared_or_large<L>(entry: &mut Entry<L>) {
            if !entry.is_unique() {
                // SAFETY: the entry is alive until this subtraction. The reference covers the count
                // alone, as another thread may free the rest at once.
                if unsafe { &(*entry.header.as_ptr()).references }.fetch_sub(1, Release) != 1 {
                    return;
                }
                fence(Acquire);
            }
            // SAFETY: this was the last reference, and `splice` never changes the block's size.
            unsafe {
                if let Some(word) = entry.large_word() {
                    word.drop_in_place();
                }
                slab::free(entry.header.cast(), entry.bounds().2);
            }
        }
        if !self.is_unique() || self.large_word().is_some() {
            return drop_shared_or_large(self);
        }
        // SAFETY: as above.
        unsafe { slab::free(self.header.cast(), self.bounds().2) }
    }
}
