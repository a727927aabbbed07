//! How a value is read and changed, whatever its kind.

use std::ops::Range;

use super::stored::Holds;
use crate::config::{Config, EventClasses};
use crate::pages::Entry;

/// All that a type of value does. The unit structs `List`, `Hash` and so on implement it, for any
/// `L` that `Holds` their large form.
pub trait Shape<L: 'static>: Copy {
    /// As `TYPE` gives it.
    const NAME: &'static str;
    /// The class of its keyspace notifications.
    const EVENTS: EventClasses;
    /// How many packed layouts the entry's label has to tell apart.
    const FORMS: u8 = 1;
    /// Whether the key goes when its last element does.
    const VANISHES_WHEN_EMPTY: bool = true;
    type View<'a>;
    type Editor<'a>;

    /// Here and below, the object is of this type.
    fn view(object: &Entry<L>) -> Self::View<'_>;
    fn edit(slot: Slot<'_, L>) -> Self::Editor<'_>;
    fn len(object: &Entry<L>) -> usize;
    fn encoding(object: &Entry<L>) -> &'static str;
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
    pub stream_idmp_seconds: u32,
    pub stream_idmp_size: u16,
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
            stream_idmp_seconds: config.stream_idmp_duration as u32,
            stream_idmp_size: config.stream_idmp_maxsize as u16,
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self::from(&Config::default())
    }
}

/// An object opened for writing. An editor calls `mark_changed` whenever the data, and not just
/// its layout, has changed: propagation, `WATCH` and notifications all follow from that mark.
pub struct Slot<'a, L> {
    object: &'a mut Entry<L>,
    pub limits: &'a Limits,
    changed: &'a mut bool,
    /// Whether the key does not exist yet, which an empty string or stream does not show.
    pub is_new: bool,
}

impl<'a, L> Slot<'a, L> {
    pub fn new(object: &'a mut Entry<L>, limits: &'a Limits, changed: &'a mut bool) -> Self {
        Self { object, limits, changed, is_new: false }
    }

    pub fn object(&self) -> &Entry<L> {
        self.object
    }

    pub fn mark_changed(&mut self) {
        *self.changed = true;
    }

    /// Replaces a range of the packed bytes. A large value is dropped.
    pub fn splice(&mut self, range: Range<usize>, insert: &[u8]) {
        self.object.splice(range, insert);
    }

    /// Replaces all the packed bytes. A large value is dropped.
    pub fn set_bytes(&mut self, bytes: &[u8]) {
        self.object.set_bytes(bytes);
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        self.object.bytes_mut()
    }

    #[inline]
    pub fn large_mut<T>(&mut self) -> Option<&mut T>
    where
        L: Holds<T>,
    {
        self.object.large_mut()?.get_mut()
    }

    /// For a type that has no packed form but the empty one.
    #[inline]
    pub fn large_or_default<T: Default>(&mut self) -> &mut T
    where
        L: Holds<T>,
    {
        if self.object.large().is_none() {
            self.set_large(T::default());
        }
        self.large_mut().expect("the object is of this type")
    }

    /// Replaces the packed bytes with the type's large form.
    pub fn set_large<T>(&mut self, large: T)
    where
        L: Holds<T>,
    {
        self.object.set_large(L::of(large));
    }

    pub fn set_form<T>(&mut self, form: u8)
    where
        L: Holds<T>,
    {
        if L::FIRST_LABEL + form != self.object.label() {
            self.object.set_label(L::FIRST_LABEL + form);
        }
    }
}
