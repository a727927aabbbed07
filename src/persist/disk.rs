//! The whole of what persistence asks of a file system.

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::ops::Deref;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::UNIX_EPOCH;

use memmap2::{Advice, Mmap, UncheckedAdvice};
use rustix::fs::{FallocateFlags, fadvise, fallocate};

use super::disposal::Held;
use crate::clock::Micros;

/// Nothing is safe from a power cut until it has been synced: a file's bytes by `File::sync`, and
/// its name by `sync_directory`.
pub trait Disk: Send + Sync {
    /// Keeps other processes out of a directory until this one ends. May be called again.
    fn lock(&self, directory: &Path) -> io::Result<()>;
    /// The names in a directory, or none if it does not exist.
    fn list(&self, directory: &Path) -> io::Result<Vec<String>>;
    fn stat(&self, path: &Path) -> io::Result<Option<Stat>>;
    fn read(&self, path: &Path) -> io::Result<Box<dyn Contents>>;
    /// Opens a file for writing, empty, whether or not it existed.
    fn create(&self, path: &Path) -> io::Result<Box<dyn File>>;
    /// Opens an existing file for writing.
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>>;
    /// Does nothing if the directory exists.
    fn create_directory(&self, path: &Path) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    fn sync_directory(&self, path: &Path) -> io::Result<()>;
    /// Holds on to a file that is about to be removed, if it is best freed gradually.
    fn hold(&self, _path: &Path) -> Option<Held> {
        None
    }
}

#[derive(Clone, Copy)]
pub struct Stat {
    pub len: u64,
    pub modified: Micros,
}

pub trait File: Send {
    /// May write fewer bytes than it is given.
    fn write_at(&mut self, bytes: &[u8], offset: u64) -> io::Result<usize>;
    /// Sets space aside for a range, without changing the file's length.
    fn reserve(&mut self, offset: u64, len: u64) -> io::Result<()>;
    fn set_len(&mut self, len: u64) -> io::Result<()>;
    fn sync(&mut self) -> io::Result<()>;
    /// A hint to start writing the file out, so that the final sync has little to do, and to drop
    /// what is out already from the cache, so that a large file passes through the same few pages.
    fn write_behind(&mut self) {}

    fn write_all_at(&mut self, mut bytes: &[u8], mut offset: u64) -> io::Result<()> {
        while !bytes.is_empty() {
            match self.write_at(bytes, offset) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(written) => (bytes, offset) = (&bytes[written..], offset + written as u64),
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
    fn release(&self, _range: std::ops::Range<usize>) {}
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
    ) -> Result<u64, DiskError> {
        let file = disk.create(path).map_err(DiskError::to("create", path))?;
        let mut writer = Self { file, len: 0, written_out: 0 };
        let written = fill(&mut writer).map_err(DiskError::to("write", path));
        let synced = written.and_then(|()| writer.file.sync().map_err(DiskError::to("sync", path)));
        synced.map(|()| writer.len).inspect_err(|_| _ = disk.remove(path))
    }
}

impl Write for FileWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // One large sync at the end would hold up the log's syncs behind it.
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

#[derive(Default)]
pub struct RealDisk {
    locked: Mutex<Option<fs::File>>,
}

impl Disk for RealDisk {
    fn lock(&self, directory: &Path) -> io::Result<()> {
        let mut locked = self.locked.lock().unwrap_or_else(PoisonError::into_inner);
        if locked.is_none() {
            let handle = fs::File::open(directory)?;
            handle.try_lock()?;
            *locked = Some(handle);
        }
        Ok(())
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        let Some(entries) = unless_missing(fs::read_dir(directory))? else { return Ok(Vec::new()) };
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn stat(&self, path: &Path) -> io::Result<Option<Stat>> {
        let Some(metadata) = unless_missing(fs::metadata(path))? else { return Ok(None) };
        let modified = metadata.modified()?.duration_since(UNIX_EPOCH).unwrap_or_default();
        Ok(Some(Stat { len: metadata.len(), modified: Micros(modified.as_micros() as u64) }))
    }

    #[allow(unsafe_code)]
    fn read(&self, path: &Path) -> io::Result<Box<dyn Contents>> {
        let mut file = fs::File::open(path)?;
        if !file.metadata()?.is_file() {
            let mut bytes = Vec::new();
            io::Read::read_to_end(&mut file, &mut bytes)?;
            return Ok(Box::new(bytes));
        }
        // SAFETY: the directory's lock keeps other servers from changing its files, and this one
        // changes none while it reads it.
        let map = unsafe { Mmap::map(&file) }?;
        _ = map.advise(Advice::Sequential);
        Ok(Box::new(map))
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(fs::File::create(path)?))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(fs::File::options().write(true).open(path)?))
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        fs::create_dir_all(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        fs::File::open(path)?.sync_all()
    }

    fn hold(&self, path: &Path) -> Option<Held> {
        Held::open(path)
    }
}

fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

impl File for fs::File {
    fn write_at(&mut self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        FileExt::write_at(self, bytes, offset)
    }

    fn reserve(&mut self, offset: u64, len: u64) -> io::Result<()> {
        match fallocate(&*self, FallocateFlags::KEEP_SIZE, offset, len) {
            // Where space cannot be set aside, a full disk shows when a write fails.
            Err(rustix::io::Errno::OPNOTSUPP) => Ok(()),
            result => Ok(result?),
        }
    }

    fn set_len(&mut self, len: u64) -> io::Result<()> {
        fs::File::set_len(self, len)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.sync_data()
    }

    fn write_behind(&mut self) {
        _ = fadvise(&*self, 0, None, rustix::fs::Advice::DontNeed);
    }
}

impl Contents for Mmap {
    #[allow(unsafe_code)]
    fn release(&self, range: std::ops::Range<usize>) {
        // SAFETY: the mapping is read-only and backed by a file, so a page that is dropped reads
        // the same when it is touched again.
        _ = unsafe {
            self.unchecked_advise_range(UncheckedAdvice::DontNeed, range.start, range.len())
        };
    }
}
