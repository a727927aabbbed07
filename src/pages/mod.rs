//! Copy-on-write storage. Cloning anything here is cheap and gives a frozen view, which another
//! thread may read while the original goes on changing: a write copies only the nodes on its own
//! path that are still shared.

mod address_space;
pub mod ceiling;
mod compaction;
mod entry;
mod hash;
mod heap;
pub mod memory;
mod page;
mod pointer;
mod region;
mod reserve;
mod segment;
mod slab;
mod table;
mod tally;
pub mod tree;
mod waste;

pub use compaction::{Progress, Scope, Step};
pub use entry::{Entry, Expiry, LABELS};
pub use hash::{KeyHash, fix_seed};
#[cfg(test)]
pub use page::PAGE_WALKS;
pub use table::{Cursor, PREFETCH_GROUP, Place, Table, prefetch_in};
pub use tally::locate;
pub use waste::Waste;

#[cfg(test)]
mod tests;
