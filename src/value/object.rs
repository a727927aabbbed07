//! A key with a value of any kind.

use std::marker::PhantomData;

use super::{Kind, Large, LargeForm, Limits, Shape, Slot, ValueType, hash};
use crate::clock::Timestamp;
use crate::pages::{Entry, Progress, Step};
use crate::resp::HUGE_BUFFER;
use crate::resp::error::{self, Error};

pub type Object = Entry<Large>;

/// What changes an object of the type `S`.
pub type Editor<'a, S> = <S as Shape<Large>>::Editor<'a>;

impl Object {
    /// No bytes at all are the empty value of every kind.
    pub fn empty(key: &[u8], kind: Kind) -> Self {
        Self::new(key, kind.first_label(), None, b"")
    }

    pub fn is(&self, kind: Kind) -> bool {
        kind.has_label(self.label())
    }

    pub fn kind(&self) -> Kind {
        Kind::of_label(self.label())
    }

    pub fn view<S: ValueType>(&self, _: S) -> Result<S::View<'_>, Error> {
        if self.is(S::KIND) { Ok(S::view(self)) } else { Err(error::WRONG_TYPE) }
    }

    /// A time before which none of the value's fields expires.
    #[inline(always)]
    pub fn field_deadline(&self) -> Timestamp {
        if self.is(Kind::Hash) { hash::field_deadline(self) } else { Timestamp::NEVER }
    }

    /// A time before which neither the key nor any of its fields expires.
    #[inline(always)]
    pub fn deadline(&self) -> Timestamp {
        self.expiry().unwrap_or(Timestamp::NEVER).min(self.field_deadline())
    }

    /// The name that `OBJECT ENCODING` gives the nearest of Redis's encodings.
    pub fn encoding(&self) -> &'static str {
        (self.kind().row().encoding)(self)
    }

    /// The number of elements, or of bytes in a string.
    pub fn len(&self) -> usize {
        (self.kind().row().len)(self)
    }

    /// Bytes of memory, estimated from a sample for a large collection.
    pub fn memory(&self) -> usize {
        self.footprint() + self.large().map_or(0, |large| size_of::<Large>() + large.memory())
    }

    /// Goes on compacting the memory of a large value, and says whether it is done.
    pub fn compact_large(&mut self, progress: &mut Progress, step: &mut Step) -> bool {
        self.unshared_large().is_none_or(|large| large.compact(progress, step))
    }

    /// Whether freeing it belongs on a worker. A string is one block, so only a huge one does.
    #[inline]
    pub fn is_slow_to_free(&self) -> bool {
        match self.large() {
            Some(Large::String(bytes)) => bytes.memory() >= HUGE_BUFFER,
            _ => self.is_heavy(),
        }
    }

    /// Whether encoding the value takes long enough to belong on a worker.
    #[inline]
    pub fn is_heavy(&self) -> bool {
        const HEAVY_ELEMENTS: usize = 1024;
        const HEAVY_BYTES: usize = 256 * 1024;
        match self.large() {
            None => false,
            Some(Large::String(bytes)) => bytes.len() > HEAVY_BYTES,
            Some(_) => self.len() > HEAVY_ELEMENTS || self.memory() > HEAVY_BYTES,
        }
    }
}

/// A value under construction, outside any database.
pub struct Draft<S> {
    object: Object,
    limits: Limits,
    changed: bool,
    shape: PhantomData<S>,
}

impl<S: ValueType> Draft<S> {
    pub fn new(_: S, key: &[u8], limits: &Limits) -> Self {
        let object = Object::empty(key, S::KIND);
        Self { object, limits: *limits, changed: false, shape: PhantomData }
    }

    pub fn edit(&mut self) -> S::Editor<'_> {
        S::edit(Slot::new(&mut self.object, &self.limits, &mut self.changed))
    }

    /// The finished object, unless it is an empty collection.
    pub fn finish(self) -> Option<Object> {
        (!S::vanishes(&self.object)).then_some(self.object)
    }
}

/// A frozen view of one value, which borrows nothing and may go to another thread.
#[derive(Clone)]
pub struct Held<S> {
    object: Object,
    shape: PhantomData<S>,
}

impl<S: ValueType> Held<S> {
    pub fn new(shape: S, object: &Object) -> Result<Self, Error> {
        object.view(shape)?;
        Ok(Self { object: object.clone(), shape: PhantomData })
    }

    pub fn view(&self) -> S::View<'_> {
        S::view(&self.object)
    }
}

/// The empty value, which a missing key reads as.
impl<S: ValueType> Default for Held<S> {
    fn default() -> Self {
        Self { object: Object::empty(b"", S::KIND), shape: PhantomData }
    }
}
