//! The files in the data directory: the snapshot, and the AOF with its manifest.
//!
//! Everything here reaches the disk through [`Disk`], so a simulation can cut its power. Reading
//! hands commands upward and does not run them.

mod aof_orders;
mod aof_reader;
mod aof_writer;
pub mod base;
pub mod bookmark;
mod commands;
mod directory;
mod disk;
mod disposal;
mod group_commit;
pub mod history;
mod layout;
mod lock_file;
mod locks;
mod manifest;
mod meter;
mod padding;
mod real_disk;
mod record;
pub mod recovery;
mod small_file;
pub mod snapshot;
mod tail;

pub use aof_orders::{AofHandle, Order, Progress, Settings, Volume};
pub use aof_reader::{AofReader, AofRecord, Ending};
pub use aof_writer::AofWriter;
pub use commands::Commands;
use disk::Result;
pub use disk::{Contents, Disk, DiskError, File, FileWriter, Held, Lock, Stat};
pub use layout::Layout;
pub use lock_file::LockFile;
pub use locks::{Claim, ClaimError, Locks};
pub use manifest::{Manifest, Part};
pub use meter::{Meter, REPORT_EVERY};
pub use real_disk::RealDisk;
pub use record::FileHeader;
pub use small_file::SmallFile;
