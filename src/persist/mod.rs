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
mod log_reader;
mod log_writer;
mod manifest;
pub mod recovery;
pub mod snapshot;
mod tail;

pub use batch::FileHeader;
#[cfg(any(test, fuzzing))]
pub use disk::Stat;
pub use disk::{Contents, Disk, DiskError, File, FileWriter, RealDisk};
pub use layout::Layout;
pub use log_reader::{Ending, LogReader, Stretch};
pub use log_writer::{Figures, LogHandle, LogWriter, Order, Progress};
pub use manifest::{Manifest, Part};
