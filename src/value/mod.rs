//! The types of value. Each has a module of its own, and one line in the list in `kinds`.
//!
//! A small value is packed into its key's entry. A large one hangs off the entry and, if it is a
//! collection, is paged, so that a write to a frozen one copies a page and not the whole.

pub mod array;
pub mod elements;
pub mod hash;
pub mod hyperloglog;
mod kinds;
pub mod list;
mod object;
pub mod pack;
pub mod set;
mod slot;
pub mod sorted_set;
mod stored;
pub mod stream;
pub mod string;

pub use array::Array;
pub use hash::Hash;
pub use kinds::{Kind, Large, ValueType};
pub use list::List;
pub use object::{Draft, Editor, Held, Object};
pub use set::Set;
pub use slot::{Limits, Shape, Slot};
pub use sorted_set::SortedSet;
use stored::{Holds, LargeForm};
pub use stream::Stream;
pub use string::Str;
