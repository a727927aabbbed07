//! The files in the data directory: the snapshot, and the log with its manifest.
//!
//! Everything here reaches the disk through [`Disk`], so a simulation can cut its power. Reading
//! hands commands upward and does not run them.

mod batch;
pub mod bookmark;
mod directory;
mod disk;
mod disposal;
pub mod history;
mod layout;
mod lock_file;
mod locks;
mod log_reader;
mod log_writer;
mod manifest;
mod real_disk;
pub mod recovery;
pub mod snapshot;
mod tail;

pub use batch::FileHeader;
pub use disk::{Contents, Disk, DiskError, File, FileWriter, Held, Lock, Stat};
pub use layout::Layout;
pub use lock_file::LockFile;
pub use locks::{Claim, ClaimError, Locks};
pub use log_reader::{Ending, LogReader, Stretch};
pub use log_writer::{Figures, LogHandle, LogWriter, Order, Progress};
pub use manifest::{Manifest, Part};
pub use real_disk::RealDisk;
