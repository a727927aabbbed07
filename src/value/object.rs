//! A key with a value of any kind.

use super::{Hash, List, Set, Shape, SortedSet, Str, Stream};
use super::{hash, list, set, sorted_set, stream, string};
use crate::clock::Timestamp;
use crate::pages::{Entry, Progress, Step};
use crate::resp::error::{self, Error};

/// The entry's label holds the kind in its low three bits, and the kind's own form above them.
pub type Object = Entry<Large>;

const KIND_BITS: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
}

impl Kind {
    pub const ALL: [Self; 6] =
        [Self::String, Self::List, Self::Set, Self::SortedSet, Self::Hash, Self::Stream];

    /// As `TYPE` gives it.
    pub fn name(self) -> &'static str {
        ["string", "list", "set", "zset", "hash", "stream"][self as usize]
    }

    pub(super) fn label(self, form: u8) -> u8 {
        self as u8 | form << KIND_BITS
    }
}

/// A value that does not lie inside its entry.
#[derive(Clone)]
pub enum Large {
    String(string::Long),
    List(list::Paged),
    Set(set::Paged),
    SortedSet(sorted_set::Paged),
    Hash(hash::Paged),
    Stream(stream::Paged),
}

macro_rules! for_shape {
    ($object:expr, $function:ident) => {
        match $object.kind() {
            Kind::String => Str::$function($object),
            Kind::List => List::$function($object),
            Kind::Set => Set::$function($object),
            Kind::SortedSet => SortedSet::$function($object),
            Kind::Hash => Hash::$function($object),
            Kind::Stream => Stream::$function($object),
        }
    };
}

impl Object {
    /// No bytes at all are the empty value of every kind.
    #[inline]
    pub fn empty(key: &[u8], kind: Kind) -> Self {
        Self::new(key, kind.label(0), None, b"")
    }

    #[inline]
    pub fn is(&self, kind: Kind) -> bool {
        self.label() & ((1 << KIND_BITS) - 1) == kind as u8
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        Kind::ALL[usize::from(self.label() & ((1 << KIND_BITS) - 1))]
    }

    /// Two bits that each kind uses as it likes. They are zero in an empty value.
    #[inline]
    pub fn form(&self) -> u8 {
        self.label() >> KIND_BITS
    }

    #[inline]
    pub fn view<S: Shape>(&self, _: S) -> Result<S::View<'_>, Error> {
        if self.is(S::KIND) { Ok(S::view(self)) } else { Err(error::WRONG_TYPE) }
    }

    /// A time before which none of the value's fields expires.
    #[inline]
    pub fn field_deadline(&self) -> Timestamp {
        if self.is(Kind::Hash) { hash::field_deadline(self) } else { Timestamp::NEVER }
    }

    /// A time before which neither the key nor any of its fields expires.
    #[inline]
    pub fn deadline(&self) -> Timestamp {
        self.expiry().unwrap_or(Timestamp::NEVER).min(self.field_deadline())
    }

    /// The name that `OBJECT ENCODING` gives the nearest of Redis's encodings.
    pub fn encoding(&self) -> &'static str {
        for_shape!(self, encoding)
    }

    /// The number of elements, or of bytes in a string.
    pub fn len(&self) -> usize {
        for_shape!(self, len)
    }

    /// Bytes of memory, estimated from a sample for a large collection.
    pub fn memory(&self) -> usize {
        self.footprint() + self.large().map_or(0, |_| size_of::<Large>() + for_shape!(self, memory))
    }

    /// Goes on compacting the memory of a large value, and says whether it is done.
    pub fn compact_large(&mut self, progress: &mut Progress, step: &mut Step) -> bool {
        match self.unshared_large() {
            Some(Large::String(long)) => {
                if long.is_unique() && step.moves(long.capacity()) {
                    *long = long.clone();
                }
                true
            }
            Some(Large::List(paged)) => paged.compact(progress, step),
            Some(Large::Set(paged)) => paged.compact(progress, step),
            Some(Large::SortedSet(paged)) => paged.compact(progress, step),
            Some(Large::Hash(paged)) => paged.compact(progress, step),
            Some(Large::Stream(paged)) => paged.entries.compact(progress, step),
            None => true,
        }
    }

    /// Whether encoding or freeing the value takes long enough to belong on a worker.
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
