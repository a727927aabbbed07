//! Frees a superseded AOF file's space a little at a time.
//!
//! A file system frees a file in one go when its last name and handle are gone. Where it tells the
//! device so, every sync waits behind that, for a time that grows with the file.
//!
//! It is not for the snapshot file. Backups read that, and one that reaches it through a bind mount
//! cannot be detected.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::thread;
use std::time::Instant;

use super::Held;
use crate::pages::memory;

const STEP_BYTES: u64 = 4 * 1024 * 1024;

pub struct HeldFile(fs::File);

impl HeldFile {
    /// Holds the file at `path` if it is large, if the disk can do without its space for a while,
    /// and if that disk is local. Another may have readers that this kernel does not know of.
    pub(super) fn open(path: &Path) -> Option<Self> {
        let local = [libc::EXT4_SUPER_MAGIC, libc::XFS_SUPER_MAGIC, libc::BTRFS_SUPER_MAGIC];
        let (disk, len) = (rustix::fs::statfs(path).ok()?, fs::symlink_metadata(path).ok()?.len());
        let free = disk.f_bavail.saturating_mul(disk.f_bsize as u64);
        if len <= STEP_BYTES || len > free || !local.contains(&(disk.f_type as _)) {
            return None;
        }
        // Without the flag, this would wait for another process to give up a lease.
        fs::File::options().write(true).custom_flags(libc::O_NONBLOCK).open(path).ok().map(Self)
    }

    /// The kernel grants a write lease only to a file's sole user.
    #[allow(unsafe_code)]
    fn may_be_open_elsewhere(&self) -> bool {
        // SAFETY: the descriptor is open, and the call takes no pointer.
        let lease = |kind: i32| unsafe { libc::fcntl(self.0.as_raw_fd(), libc::F_SETLEASE, kind) };
        lease(libc::F_WRLCK) != 0 || lease(libc::F_UNLCK) != 0
    }
}

impl Held for HeldFile {
    /// Leaves the file alone if anyone else can still read it, as a backup would.
    fn empty(self: Box<Self>) {
        let Ok(metadata) = self.0.metadata() else { return };
        if metadata.nlink() > 0 || self.may_be_open_elsewhere() {
            return;
        }
        for steps in (0..metadata.len().div_ceil(STEP_BYTES)).rev() {
            let began = Instant::now();
            if self.0.set_len(steps * STEP_BYTES).is_err() {
                return;
            }
            thread::sleep(began.elapsed());
        }
    }
}

/// With no thread to be had, they are freed at once.
pub(super) fn dispose(files: Vec<Box<dyn Held>>) {
    _ = thread::Builder::new().name("disposal".into()).spawn(|| {
        files.into_iter().for_each(Held::empty);
        memory::leave_thread();
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEN: u64 = 2 * STEP_BYTES + 1;

    /// The length of a file that is removed and emptied after `share` has had its path.
    fn len_after_disposal<T>(share: impl FnOnce(&Path) -> T) -> u64 {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("base.rdb");
        let file = fs::File::create(&path).unwrap();
        file.set_len(LEN).unwrap();
        let _shared = share(&path);
        fs::remove_file(&path).unwrap();
        // A duplicate of a descriptor is not another user.
        Box::new(HeldFile(file.try_clone().unwrap())).empty();
        file.metadata().unwrap().len()
    }

    #[test]
    fn a_file_that_nobody_can_reach_is_emptied() {
        assert_eq!(len_after_disposal(|_| ()), 0);
    }

    #[test]
    fn a_file_with_another_name_or_a_reader_stays_whole() {
        let link = |path: &Path| fs::hard_link(path, path.with_file_name("backup.rdb")).unwrap();
        assert_eq!(len_after_disposal(link), LEN);
        assert_eq!(len_after_disposal(|path| fs::File::open(path).unwrap()), LEN);
    }
}
