//! The whole of what persistence asks of a file system.

use std::io::{self, ErrorKind, Write};
use std::ops::{Deref, Range};
use std::path::{Path, PathBuf};

use crate::clock::Micros;

/// Nothing is safe from a power cut until it has been synced: a file's bytes by `File::sync`, and
/// its name by `sync_directory`.
pub trait Disk: Send + Sync {
    /// Takes the lock that a file stands for, unless another process has it. If the file cannot be
    /// made, the directory `fallback` is locked in its place.
    fn lock(&self, path: &Path, fallback: Option<&Path>) -> Option<Box<dyn Lock>>;
    /// The names in a directory, or none if it does not exist.
    fn list(&self, directory: &Path) -> io::Result<Vec<String>>;
    fn stat(&self, path: &Path) -> io::Result<Option<Stat>>;
    fn read(&self, path: &Path) -> io::Result<Box<dyn Contents>>;
    /// Opens a file for writing, empty, whether or not it existed.
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>>;
    /// Opens an existing file for writing.
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>>;
    /// Makes a directory, with those above it, and syncs their names. Does nothing if it exists.
    fn create_directory(&self, path: &Path) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Trades the names of two files in one step. Not every file system can.
    fn exchange(&self, first: &Path, second: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    fn sync_directory(&self, path: &Path) -> io::Result<()>;
    /// Holds on to a file that is about to be removed, if it is best freed gradually.
    fn hold(&self, path: &Path) -> Option<Box<dyn Held>>;
    /// Empties files, in the background. Call only once the loss of their names is synced, or a
    /// power cut could bring them back short.
    fn dispose(&self, files: Vec<Box<dyn Held>>);
}

/// The common operations, with errors that name the file.
impl dyn Disk + '_ {
    pub fn contents(&self, path: &Path) -> Result<Box<dyn Contents>> {
        self.read(path).map_err(DiskError::to("read", path))
    }

    pub fn examine(&self, path: &Path) -> Result<Option<Stat>> {
        self.stat(path).map_err(DiskError::to("examine", path))
    }

    pub fn exists(&self, path: &Path) -> Result<bool> {
        Ok(self.examine(path)?.is_some())
    }

    /// Creates a file with these bytes, and syncs it. Its name is not synced.
    pub fn write_whole(&self, path: &Path, bytes: impl AsRef<[u8]>) -> Result {
        FileWriter::write_synced(self, path, |out| out.write_all(bytes.as_ref())).map(drop)
    }

    pub fn sync_names(&self, directory: &Path) -> Result {
        self.sync_directory(directory).map_err(DiskError::to("sync", directory))
    }
}

/// Dropping it lets other processes in.
pub trait Lock: Send {
    /// False if its file has been removed, or could not be made.
    fn is_in_force(&self) -> bool;
}

/// Keeps a file's space taken after it has lost its name. Dropping it frees the space at once.
pub trait Held: Send {
    fn empty(self: Box<Self>);
}

/// Enough to tell that a file has been replaced or changed.
#[derive(Clone, Copy, PartialEq)]
pub struct Stat {
    pub inode: u64,
    pub len: u64,
    pub modified: Micros,
}

pub trait File: Send {
    /// May write fewer bytes than it is given.
    fn write_at(&mut self, bytes: &[u8], offset: u64) -> io::Result<usize>;
    fn read_exact_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()>;
    /// Whether a path leads to this very file.
    fn is_at(&self, path: &Path) -> io::Result<bool>;
    /// Sets space aside for a range, without changing the file's length. Not every file system can
    /// do that, so a write may still find the disk full.
    fn reserve(&mut self, range: Range<u64>) -> io::Result<()>;
    fn set_len(&mut self, len: u64) -> io::Result<()>;
    fn sync(&mut self) -> io::Result<()>;
    /// A hint to start writing the file out, so that the final sync has little to do, and to drop
    /// what is out already from the cache, so that a large file passes through the same few pages.
    fn write_behind(&mut self) {}

    fn write_all_at(&mut self, mut bytes: &[u8], mut offset: u64) -> io::Result<()> {
        while !bytes.is_empty() {
            match self.write_at(bytes, offset) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(written) => {
                    bytes = &bytes[written..];
                    offset += written as u64;
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// A file's bytes.
pub trait Contents: Deref<Target = [u8]> + Send + Sync {
    /// A hint that this range will not be needed soon, so it need not take up memory.
    fn release(&self, _range: Range<usize>) {}
}

impl Contents for Vec<u8> {}

/// A failed operation on a named file.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {path:?}: {cause}")]
pub struct DiskError {
    action: &'static str,
    path: PathBuf,
    pub cause: io::Error,
}

pub type Result<T = (), E = DiskError> = std::result::Result<T, E>;

impl DiskError {
    /// For `map_err`.
    pub fn to(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self { action, path: path.to_owned(), cause }
    }
}

/// Writes a new file from start to end.
pub struct FileWriter {
    file: Box<dyn File>,
    len: u64,
    written_out: u64,
}

impl FileWriter {
    /// Creates a file, lets `fill` write it, syncs it, and returns its length. If any of that
    /// fails, the file is removed.
    pub fn write_synced(
        disk: &dyn Disk,
        path: &Path,
        fill: impl FnOnce(&mut Self) -> io::Result<()>,
    ) -> Result<u64> {
        let file = disk.create(path).map_err(DiskError::to("create", path))?;
        let mut writer = Self { file, len: 0, written_out: 0 };
        let written = fill(&mut writer).map_err(DiskError::to("write", path));
        let synced = written.and_then(|()| writer.file.sync().map_err(DiskError::to("sync", path)));
        synced.map(|()| writer.len).inspect_err(|_| _ = disk.remove(path))
    }
}

impl Write for FileWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // One large sync at the end would hold up the AOF's syncs behind it.
        const WRITE_OUT_EVERY: u64 = 8 * 1024 * 1024;
        let written = self.file.write_at(bytes, self.len)?;
        self.len += written as u64;
        if self.len - self.written_out >= WRITE_OUT_EVERY {
            self.file.write_behind();
            self.written_out = self.len;
        }
        // A loop that wakes on this core would otherwise wait out this thread's time slice.
        std::thread::yield_now();
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
