//! How a value is read and changed, whatever its kind.

use std::marker::PhantomData;
use std::ops::Range;

use super::{Kind, Large, Object};
use crate::config::Config;
use crate::resp::Error;

/// A kind of value as a type. The unit structs `List`, `Hash` and so on implement it.
pub trait Shape: Copy {
    const KIND: Kind;
    /// Whether the key goes when its last element does.
    const VANISHES_WHEN_EMPTY: bool = true;
    type View<'a>;
    type Editor<'a>;

    /// Here and below, the object is of this kind.
    fn view(object: &Object) -> Self::View<'_>;
    fn edit(slot: Slot<'_>) -> Self::Editor<'_>;
    fn len(object: &Object) -> usize;
    fn encoding(object: &Object) -> &'static str;
    /// Bytes that a large value takes, estimated in a time that hardly grows with its size.
    fn memory(object: &Object) -> usize;
}

/// The sizes up to which collections stay packed.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub hash_entries: usize,
    pub hash_value: usize,
    pub set_integers: usize,
    pub set_entries: usize,
    pub set_value: usize,
    pub sorted_set_entries: usize,
    pub sorted_set_value: usize,
    /// As `list-max-listpack-size`: a count, or a code for a size when negative.
    pub list_size: i64,
    pub stream_node_bytes: usize,
    pub stream_node_entries: usize,
}

impl From<&Config> for Limits {
    fn from(config: &Config) -> Self {
        Self {
            hash_entries: config.hash_max_listpack_entries,
            hash_value: config.hash_max_listpack_value,
            set_integers: config.set_max_intset_entries,
            set_entries: config.set_max_listpack_entries,
            set_value: config.set_max_listpack_value,
            sorted_set_entries: config.zset_max_listpack_entries,
            sorted_set_value: config.zset_max_listpack_value,
            list_size: config.list_max_listpack_size,
            stream_node_bytes: config.stream_node_max_bytes,
            stream_node_entries: config.stream_node_max_entries,
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self::from(&Config::default())
    }
}

/// An object opened for writing. An editor calls `mark_changed` whenever the data, and not just
/// its layout, has changed: the log, `WATCH` and notifications all follow from that mark.
pub struct Slot<'a> {
    object: &'a mut Object,
    pub limits: &'a Limits,
    changed: &'a mut bool,
    /// Whether the key does not exist yet, which an empty string or stream does not show.
    pub is_new: bool,
}

impl<'a> Slot<'a> {
    #[inline]
    pub fn new(object: &'a mut Object, limits: &'a Limits, changed: &'a mut bool) -> Self {
        Self { object, limits, changed, is_new: false }
    }

    #[inline]
    pub fn object(&self) -> &Object {
        self.object
    }

    #[inline]
    pub fn mark_changed(&mut self) {
        *self.changed = true;
    }

    /// Replaces a range of the packed bytes. A large value is dropped.
    #[inline]
    pub fn splice(&mut self, range: Range<usize>, insert: &[u8]) {
        self.object.splice(range, insert);
    }

    #[inline]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        self.object.bytes_mut()
    }

    #[inline]
    pub fn large_mut(&mut self) -> Option<&mut Large> {
        self.object.large_mut()
    }

    /// Replaces the packed bytes with a large value of the same kind.
    pub fn set_large(&mut self, large: Large) {
        self.object.set_large(large);
    }

    pub fn set_form(&mut self, form: u8) {
        if form != self.object.form() {
            self.object.set_label(self.object.kind().label(form));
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

impl<S: Shape> Draft<S> {
    pub fn new(_: S, key: &[u8], limits: &Limits) -> Self {
        let object = Object::empty(key, S::KIND);
        Self { object, limits: *limits, changed: false, shape: PhantomData }
    }

    pub fn edit(&mut self) -> S::Editor<'_> {
        S::edit(Slot::new(&mut self.object, &self.limits, &mut self.changed))
    }

    /// The finished object, unless it is an empty collection.
    pub fn finish(self) -> Option<Object> {
        (!S::VANISHES_WHEN_EMPTY || S::len(&self.object) > 0).then_some(self.object)
    }
}

/// A frozen view of one value, which borrows nothing and may go to another thread.
#[derive(Clone)]
pub struct Held<S> {
    object: Object,
    shape: PhantomData<S>,
}

impl<S: Shape> Held<S> {
    pub fn new(shape: S, object: &Object) -> Result<Self, Error> {
        object.view(shape)?;
        Ok(Self { object: object.clone(), shape: PhantomData })
    }

    pub fn view(&self) -> S::View<'_> {
        S::view(&self.object)
    }
}
