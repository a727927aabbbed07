//! The six kinds of value.
//!
//! A small value is packed into its key's entry. A large one hangs off the entry and, if it is a
//! collection, is paged, so that a write to a frozen one copies a page and not the whole.

pub mod elements;
pub mod hash;
pub mod hyperloglog;
pub mod list;
mod object;
pub mod pack;
pub mod set;
mod slot;
pub mod sorted_set;
pub mod stream;
pub mod string;

pub use hash::Hash;
pub use list::List;
pub use object::{Kind, Large, Object};
pub use set::Set;
pub use slot::{Draft, Held, Limits, Shape, Slot};
pub use sorted_set::SortedSet;
pub use stream::Stream;
pub use string::Str;
