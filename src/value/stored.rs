//! How a type's values lie in an entry.
//!
//! A type knows neither the other types nor the list of them. Its code works on an `Entry<L>` for
//! any `L` that can hold the type's large form, and the list in `kinds` supplies the one real `L`.

use crate::pages::{Entry, Expiry, Progress, Step};

/// The form of a value that does not lie inside its entry.
pub trait LargeForm: Clone {
    /// Bytes that it takes, estimated in a time that hardly grows with its size.
    fn memory(&self) -> usize;
    /// Goes on compacting its memory, and says whether it is done.
    fn compact(&mut self, progress: &mut Progress, step: &mut Step) -> bool;
}

/// A large value of any type, as seen by the type whose large form is `T`.
pub trait Holds<T>: Clone + 'static {
    /// The entry's label for the type's form 0. Its other forms follow.
    const FIRST_LABEL: u8;

    fn of(large: T) -> Self;
    fn get(&self) -> Option<&T>;
    fn get_mut(&mut self) -> Option<&mut T>;
}

/// An entry whose value lies inside it, in one of its type's forms.
pub fn packed<T, L: Holds<T>>(key: &[u8], expiry: Expiry, form: u8, bytes: &[u8]) -> Entry<L> {
    Entry::new(key, L::FIRST_LABEL + form, expiry, bytes)
}

pub fn large<T, L: Holds<T>>(key: &[u8], expiry: Expiry, large: T) -> Entry<L> {
    let mut entry = packed(key, expiry, 0, b"");
    entry.set_large(L::of(large));
    entry
}

/// Which of its type's layouts a packed value has. An empty value has form 0.
pub fn form<T, L: Holds<T>>(entry: &Entry<L>) -> u8 {
    entry.label().wrapping_sub(L::FIRST_LABEL)
}
