//! The server's settings, read from a `redis.conf` and from `--directive value` arguments.
//!
//! Every directive is one row: in `table` if it has an effect, in `inert` if it has none. Loading,
//! `CONFIG GET`, `CONFIG SET`, `CONFIG REWRITE` and the reference page all come from that row.
//! No error repeats a directive's value, since a value may be a password.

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
mod values;

pub use load::{Loaded, load};
#[cfg(test)]
pub use reference::reference;
pub use rewrite::{RewriteError, cannot_sync_directories, replace_file};
pub use runtime::{SetError, is_sensitive};
pub use summary::{Summary, summaries};
pub use table::Config;
pub use text::{quote, read_text, split_words, word};
pub use values::*;

impl Config {
    /// `CONFIG GET`: each name that one of the patterns matches, once, with its value.
    pub fn get<'a>(&self, patterns: impl Iterator<Item = &'a [u8]>) -> Vec<(String, Vec<u8>)> {
        runtime::get(self, patterns)
    }

    /// `CONFIG SET`: a copy with every one of the changes, or the first reason to make none.
    pub fn with_changes(
        &self,
        pairs: &[(&[u8], &[u8])],
        allow_protected: bool,
    ) -> Result<Config, SetError> {
        runtime::with_changes(self, pairs, allow_protected)
    }

    /// `maxmemory-clients` in bytes, or 0 for no limit.
    #[inline]
    pub fn clients_limit(&self) -> usize {
        /// As in Redis, so that a slip cannot lock every client out.
        const LOWEST: usize = 128 * 1024;
        match self.maxmemory_clients {
            Share::Bytes(0) => 0,
            Share::Bytes(bytes) => bytes.max(LOWEST),
            Share::Percent(_) if self.maxmemory == 0 => 0,
            Share::Percent(percent) => (self.maxmemory / 100 * percent).max(LOWEST),
        }
    }

    /// `CONFIG REWRITE`: edits the config file so that loading it gives these settings.
    pub fn rewrite(&self) -> Result<(), RewriteError> {
        rewrite::rewrite(self)
    }
}
