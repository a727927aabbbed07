//! Locks on a real file system.
//!
//! Only a lock on a file reaches other hosts over NFS. One on the directory is taken as well,
//! shared among servers: `amberkv check --fix` and the first release lock that alone, exclusively.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::Lock;

pub struct LockFile {
    path: PathBuf,
    /// Absent if it cannot be made or locked, as on a read-only disk.
    file: Option<File>,
    /// Whether this process made the file, and so takes it away again.
    is_new: bool,
    _directory: Option<File>,
}

impl LockFile {
    /// None if another process holds the lock.
    pub fn for_server(path: &Path, fallback: Option<&Path>) -> Option<Self> {
        let directory = lock_directory(path.parent()?, File::try_lock_shared).ok()?;
        let mut lock = Self::take(path, directory)?;
        match fallback {
            // Another server may have had to do without the file.
            Some(fallback) if lock.file.is_some() => {
                lock_directory(fallback, File::try_lock_shared).ok()?;
            }
            Some(fallback) => {
                lock.file = lock_directory(fallback, File::try_lock).ok()?;
                lock.path = fallback.into();
            }
            None => {}
        }
        Some(lock)
    }

    /// Keeps every server out of a directory, and the one that `path` stands for on other hosts.
    pub fn for_repair(directory: &Path, path: &Path) -> Option<Self> {
        Self::take(path, lock_directory(directory, File::try_lock).ok()?)
    }

    fn take(path: &Path, directory: Option<File>) -> Option<Self> {
        let mut lock = Self { path: path.into(), file: None, is_new: false, _directory: directory };
        // The last holder may remove the file between its being opened and locked here.
        for _ in 0..3 {
            let Ok((file, is_new)) = open(path) else { break };
            let outcome = file.try_lock();
            if matches!(outcome, Err(TryLockError::WouldBlock)) {
                return None;
            }
            if outcome.is_ok() && is_at(&file, path) {
                lock.file = Some(file);
                lock.is_new = is_new;
                break;
            }
        }
        Some(lock)
    }
}

type Locking<T> = Result<T, TryLockError>;

/// An error only if another process is in the way.
fn lock_directory(path: &Path, lock: fn(&File) -> Locking<()>) -> Locking<Option<File>> {
    let Ok(directory) = File::open(path) else { return Ok(None) };
    match lock(&directory) {
        Err(TryLockError::WouldBlock) => Err(TryLockError::WouldBlock),
        _ => Ok(Some(directory)),
    }
}

/// NFS locks only what is open for writing. Another user's file can still be locked locally.
fn open(path: &Path) -> io::Result<(File, bool)> {
    match File::create_new(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            let file = File::options().write(true).open(path).or_else(|_| File::open(path))?;
            Ok((file, false))
        }
        created => Ok((created?, true)),
    }
}

fn is_at(file: &File, path: &Path) -> bool {
    let identity = |metadata: fs::Metadata| (metadata.dev(), metadata.ino());
    let found = fs::metadata(path).map(identity).ok();
    file.metadata().is_ok_and(|own| Some(identity(own)) == found)
}

impl Lock for LockFile {
    fn is_in_force(&self) -> bool {
        self.file.as_ref().is_some_and(|file| is_at(file, &self.path))
    }
}

impl Drop for LockFile {
    fn drop(&mut self) {
        if self.is_new && self.is_in_force() {
            _ = fs::remove_file(&self.path);
        }
    }
}
