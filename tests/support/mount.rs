//! Small disks that a test can fill. Mounting one needs root.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::{Words, run, words};

fn must_run(line: Words) {
    let exit = run(line);
    assert!(exit.status.success(), "{}", exit.output());
}

/// A file system of its own.
pub struct Mount {
    path: PathBuf,
    _scratch: TempDir,
}

impl Mount {
    pub fn tmpfs(options: &str) -> Self {
        Self::at(|_| words!["-t", "tmpfs", "-o", options, "tmpfs"])
    }

    /// `kind` is `ext4`, or `ext2`, which cannot reserve space.
    pub fn image(kind: &str, megabytes: u64) -> Self {
        Self::at(|scratch| {
            let image = scratch.join("image");
            fs::File::create(&image).unwrap().set_len(megabytes << 20).unwrap();
            must_run(words![format!("mkfs.{kind}"), "-q", "-m", 0, "-b", 4096, image]);
            words!["-o", "loop", image]
        })
    }

    fn at(source: impl FnOnce(&Path) -> Words) -> Self {
        let scratch = TempDir::new().unwrap();
        let path = scratch.path().join("mount");
        fs::create_dir(&path).unwrap();
        must_run(words!["mount"].and(source(scratch.path())).and([&path]));
        Self { path, _scratch: scratch }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn free_bytes(&self) -> u64 {
        let disk = rustix::fs::statvfs(&self.path).unwrap();
        disk.f_bavail * disk.f_frsize
    }

    /// Takes all the free space, as another program would.
    pub fn fill(&self) {
        let mut ballast = fs::File::create(self.path.join("ballast")).unwrap();
        while ballast.write_all(&[1; 4096]).is_ok() {}
        _ = ballast.sync_all();
    }

    pub fn make_room(&self) {
        fs::remove_file(self.path.join("ballast")).unwrap();
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        run(words!["umount", "--lazy", self.path]);
    }
}
