//! The server's settings, read from a `redis.conf` and from `--directive value` arguments.
//!
//! Every directive is one row: in `table` if it has an effect, in `inert` if it has none. Loading,
//! `CONFIG GET`, `CONFIG SET`, `CONFIG REWRITE` and the reference page all come from that row.
//! No error repeats a directive's value, since a value may be a password.

mod arguments;
mod directive;
mod index;
mod inert;
mod lists;
mod load;
#[cfg(test)]
mod reference;
mod rewrite;
mod runtime;
mod summary;
mod syntax;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod title;
mod values;

pub use load::{Loaded, load};
#[cfg(test)]
pub use reference::reference;
pub use rewrite::{cannot_sync_directories, replace_file};
pub use runtime::{SetError, is_sensitive};
pub use summary::{Summary, summaries};
pub use syntax::{is_node_address, is_node_name};
pub use table::Config;
pub use text::{quote, read_text, split_words, word};
pub use values::*;
