//! Strings. A short one lies inside its entry, and a long one in a buffer with room to grow.

use super::{Kind, Large, Object, Shape, Slot};
use crate::clock::Timestamp;
use crate::pages::ceiling;
use crate::resp::error::{self, Error};
use crate::resp::number::parse_integer;
use crate::resp::{Bulk, SharedBytes};

/// The longest string that lies inside its entry, where a change of expiry copies it.
const MAX_INLINE: usize = 4096;
/// A quarter to spare keeps appending linear without doubling the memory.
const SPARE_PART: usize = 4;
/// The longest string that Redis calls `embstr`.
const MAX_EMBEDDED: usize = 44;

/// A long string. Replies refer to its bytes, and keep them if it changes or goes meanwhile.
pub struct Long(SharedBytes);

impl Long {
    fn of(bytes: Vec<u8>) -> Large {
        Large::String(Self(SharedBytes::new(bytes)))
    }

    fn bytes_mut(&mut self) -> &mut Vec<u8> {
        if !self.0.is_unique() {
            *self = self.clone();
        }
        self.0.get_mut().expect("a copy is not shared")
    }
}

impl Clone for Long {
    fn clone(&self) -> Self {
        Self(SharedBytes::new(self.0.to_vec()))
    }
}

impl Drop for Long {
    fn drop(&mut self) {
        if !self.0.is_unique() {
            self.0.leave_to_clients();
        }
    }
}

impl std::ops::Deref for Long {
    type Target = SharedBytes;

    fn deref(&self) -> &SharedBytes {
        &self.0
    }
}

#[derive(Clone, Copy)]
pub struct Str;

impl Str {
    /// A string's value, for a reply.
    #[inline]
    pub fn bulk(object: &Object) -> Result<Bulk<'_>, Error> {
        match object.large() {
            Some(Large::String(long)) => Ok(Bulk::from(&long.0)),
            _ if object.is(Kind::String) => Ok(Bulk::Copied(object.bytes())),
            _ => Err(error::WRONG_TYPE),
        }
    }

    #[inline]
    pub fn object(key: &[u8], value: &[u8], expiry: Option<Timestamp>) -> Object {
        if value.len() <= MAX_INLINE {
            return Object::new(key, Kind::String.label(0), expiry, value);
        }
        let mut object = Object::new(key, Kind::String.label(0), expiry, b"");
        object.set_large(Long::of(value.to_vec()));
        object
    }

    /// Takes over a buffer, so that a long value is not copied.
    pub fn object_from(key: &[u8], value: Vec<u8>) -> Object {
        if value.len() <= MAX_INLINE {
            return Self::object(key, &value, None);
        }
        let mut object = Object::empty(key, Kind::String);
        object.set_large(Long::of(value));
        object
    }

    /// Writes `value` over a short string, if it is short too, and says whether it did.
    #[inline]
    pub fn overwrite(object: &mut Object, value: &[u8]) -> bool {
        let fits = object.is(Kind::String) && object.large().is_none() && value.len() <= MAX_INLINE;
        if fits {
            object.set_bytes(value);
        }
        fits
    }
}

impl Shape for Str {
    const KIND: Kind = Kind::String;
    const VANISHES_WHEN_EMPTY: bool = false;
    type View<'a> = &'a [u8];
    type Editor<'a> = Editor<'a>;

    #[inline]
    fn view(object: &Object) -> &[u8] {
        match object.large() {
            Some(Large::String(bytes)) => bytes,
            _ => object.bytes(),
        }
    }

    #[inline]
    fn edit(slot: Slot<'_>) -> Editor<'_> {
        Editor(slot)
    }

    fn len(object: &Object) -> usize {
        Self::view(object).len()
    }

    fn encoding(object: &Object) -> &'static str {
        match Self::view(object) {
            bytes if parse_integer(bytes).is_some() => "int",
            bytes if bytes.len() <= MAX_EMBEDDED => "embstr",
            _ => "raw",
        }
    }

    fn memory(object: &Object) -> usize {
        match object.large() {
            Some(Large::String(bytes)) => bytes.capacity(),
            _ => 0,
        }
    }
}

pub struct Editor<'a>(Slot<'a>);

impl Editor<'_> {
    pub fn is_new(&self) -> bool {
        self.0.is_new
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        Str::view(self.0.object())
    }

    #[inline]
    pub fn set(&mut self, value: &[u8]) {
        self.0.mark_changed();
        if value.len() <= MAX_INLINE {
            self.0.splice(0..self.0.object().bytes().len(), value);
        } else {
            self.0.set_large(Long::of(value.to_vec()));
        }
    }

    /// Refuses a `grown_to` that there is no memory for. A short request can ask for any length,
    /// and a change of one byte copies a string that a reply or a snapshot refers to.
    pub fn check_room(&self, len: usize) -> Result<(), Error> {
        let (object, old_len) = (self.0.object(), self.bytes().len());
        let (copied, capacity) = match object.large() {
            Some(Large::String(long)) if long.is_unique() && !object.shares_large() => {
                (0, long.capacity())
            }
            _ => (old_len, old_len),
        };
        let needed = copied + if len > capacity { len + len / SPARE_PART } else { 0 };
        let fits = needed <= MAX_INLINE || ceiling::can_spare(needed);
        if fits { Ok(()) } else { Err(error::NO_MEMORY) }
    }

    /// The bytes for changing, first padded with zeros to at least `len`.
    pub fn grown_to(&mut self, len: usize) -> &mut [u8] {
        static ZEROS: [u8; MAX_INLINE] = [0; MAX_INLINE];
        self.0.mark_changed();
        let old_len = self.bytes().len();
        let added = len.saturating_sub(old_len);
        if self.0.object().large().is_none() {
            if len <= MAX_INLINE {
                self.0.splice(old_len..old_len, &ZEROS[..added]);
                return self.0.bytes_mut();
            }
            let mut bytes = vec![0; len];
            bytes[..old_len].copy_from_slice(self.bytes());
            self.0.set_large(Long::of(bytes));
        }
        let Some(Large::String(long)) = self.0.large_mut() else { unreachable!("it is large") };
        let bytes = long.bytes_mut();
        if len > bytes.capacity() {
            bytes.reserve_exact(added + len / SPARE_PART);
        }
        bytes.resize(old_len + added, 0);
        bytes
    }
}
