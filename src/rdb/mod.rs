//! The RDB codec: the one encoding of values, for `DUMP`, `RESTORE`, files and replication.
//!
//! It reads what any Redis or Valkey wrote, and trusts none of it: whatever it accepts is a
//! well-formed value. It writes the oldest version that loses nothing, so that the most servers
//! can read the result.

mod array;
mod compact;
mod decode;
mod encode;
mod error;
mod format;
mod input;
mod lzf;
mod modules;
mod output;
mod payload;
mod reader;
mod record;
mod stream;
mod strings;
#[cfg(test)]
mod tests;
mod window;
mod writer;

pub use encode::{LATEST_IN_REDIS, required_version, version_of};
use error::{Fault, Result, ensure};
pub use error::{FileError, show_key};
pub use format::Version;
use input::{Input, Source};
use output::Output;
pub use payload::{Checksum, dump, dump_again, dump_libraries, restore, restore_libraries};
pub use reader::FileReader;
pub use record::{Item, SLOT_IMPORT_FIELD};
pub use window::{Arriving, Window};
pub use writer::{FileWriter, FrozenDatabase, Snapshot, write_file};

use crate::config::{Config, FieldExpiryFormat};

/// How values are written.
#[derive(Clone, Copy)]
pub struct Options {
    pub compress: bool,
    /// The family whose layout is used where the two differ, as they do for field expiry.
    pub field_expiry: FieldExpiryFormat,
}

impl From<&Config> for Options {
    fn from(config: &Config) -> Self {
        Self { compress: config.rdbcompression, field_expiry: config.rdb_field_expiry_format }
    }
}
