//! The list of value types, and all that follows from it.
//!
//! An entry's label gives both the type of its value and the value's form. Each type takes as many
//! labels as it has forms, in the order of the list. Labels are never written to a file.

use super::{Holds, LargeForm, Shape, array, hash, list, set, sorted_set, stream, string};
use crate::config::EventClasses;
use crate::pages::{Entry, LABELS, Progress, Step};

/// A type that is in the list.
pub trait ValueType: Shape<Large> {
    const KIND: Kind;

    /// Whether this object's key must go, because its last element has.
    fn vanishes(object: &Entry<Large>) -> bool {
        Self::VANISHES_WHEN_EMPTY && Self::len(object) == 0
    }
}

/// What a type's `Shape` says, for code that learns the type only at run time.
pub(super) struct Row {
    name: &'static str,
    events: EventClasses,
    forms: u8,
    pub len: fn(&Entry<Large>) -> usize,
    pub encoding: fn(&Entry<Large>) -> &'static str,
}

impl Row {
    const fn of<S: ValueType>() -> Self {
        let (len, encoding) = (S::len, S::encoding);
        Self { name: S::NAME, events: S::EVENTS, forms: S::FORMS, len, encoding }
    }
}

macro_rules! value_types {
    ($($kind:ident($shape:ty, $large:ty),)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Kind { $($kind),* }

        const KINDS: &[Kind] = &[$(Kind::$kind),*];
        const ROWS: &[Row] = &[$(Row::of::<$shape>()),*];

        /// A value that does not lie inside its entry.
        #[derive(Clone)]
        pub enum Large { $($kind($large)),* }

        impl LargeForm for Large {
            fn memory(&self) -> usize {
                match self { $(Self::$kind(large) => large.memory()),* }
            }

            fn compact(&mut self, progress: &mut Progress, step: &mut Step) -> bool {
                match self { $(Self::$kind(large) => large.compact(progress, step)),* }
            }
        }

        $(impl ValueType for $shape {
            const KIND: Kind = Kind::$kind;
        }

        impl Holds<$large> for Large {
            const FIRST_LABEL: u8 = Kind::$kind.first_label();

            fn of(large: $large) -> Self {
                Self::$kind(large)
            }

            fn get(&self) -> Option<&$large> {
                if let Self::$kind(large) = self { Some(large) } else { None }
            }

            fn get_mut(&mut self) -> Option<&mut $large> {
                if let Self::$kind(large) = self { Some(large) } else { None }
            }
        })*
    };
}

// Oldest first: a new type goes at the end.
value_types! {
    String(string::Str, string::Long),
    List(list::List, list::Paged),
    Set(set::Set, set::Paged),
    SortedSet(sorted_set::SortedSet, sorted_set::Paged),
    Hash(hash::Hash, hash::Paged),
    Stream(stream::Stream, stream::Paged),
    Array(array::Array, array::Paged),
}

/// Each kind's first label, and each label's kind. Building it fails if the labels run out.
const LABELLING: ([u8; KINDS.len()], [Kind; LABELS]) = {
    let (mut first_labels, mut kinds) = ([0; _], [Kind::String; _]);
    let (mut index, mut label) = (0, 0);
    while index < KINDS.len() {
        first_labels[index] = label;
        while label < first_labels[index] + ROWS[index].forms {
            kinds[label as usize] = KINDS[index];
            label += 1;
        }
        index += 1;
    }
    (first_labels, kinds)
};

impl Kind {
    #[cfg(test)]
    pub const ALL: [Self; KINDS.len()] = *KINDS.first_chunk().unwrap();

    pub(super) const fn row(self) -> &'static Row {
        &ROWS[self as usize]
    }

    pub fn name(self) -> &'static str {
        self.row().name
    }

    pub const fn events(self) -> EventClasses {
        self.row().events
    }

    pub(super) const fn first_label(self) -> u8 {
        LABELLING.0[self as usize]
    }

    pub(super) fn has_label(self, label: u8) -> bool {
        label.wrapping_sub(self.first_label()) < self.row().forms
    }

    pub(super) fn of_label(label: u8) -> Self {
        let kinds: &[Self; LABELS] = &LABELLING.1;
        kinds[usize::from(label)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_has_a_label_of_its_own_and_sixteen_more_types_would_fit() {
        let forms = Kind::ALL.map(|kind| vec![kind; kind.row().forms.into()]).concat();
        for (label, &kind) in (0..).zip(&forms) {
            let object = Entry::<Large>::new(b"key", label, None, b"value");
            assert_eq!((object.kind(), object.footprint()), (kind, 16));
            assert!(Kind::ALL.iter().all(|&other| object.is(other) == (other == kind)));
        }
        assert!(forms.len() + 16 <= LABELS, "{} labels are taken", forms.len());
    }
}
