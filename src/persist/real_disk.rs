//! `Disk`, on the machine's own file systems.

use std::fs;
use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Once;
use std::time::UNIX_EPOCH;

use memmap2::{Advice, Mmap, UncheckedAdvice};
use rustix::fs::{AtFlags, CWD, FallocateFlags, StatxFlags, fadvise, fallocate, makedev, statx};
use rustix::io::Errno;
use rustix::process::{Resource, geteuid, getrlimit};

use super::disposal::{self, HeldFile};
use super::{Contents, Disk, File, Held, Lock, LockFile, Stat};
use crate::clock::Micros;
use crate::config::cannot_sync_directories;
use crate::fatal::Mapping;

/// A file up to this size is read whole, so that a failure to read it is an ordinary error.
const MAX_UNMAPPED: u64 = 1024 * 1024;

pub struct RealDisk;

impl Disk for RealDisk {
    fn lock(&self, path: &Path, fallback: Option<&Path>) -> Option<Box<dyn Lock>> {
        Some(Box::new(LockFile::for_server(path, fallback)?))
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        let Some(entries) = unless_missing(fs::read_dir(directory))? else { return Ok(Vec::new()) };
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn stat(&self, path: &Path) -> io::Result<Option<Stat>> {
        let Some(metadata) = unless_missing(fs::metadata(path))? else { return Ok(None) };
        let modified = metadata.modified()?.duration_since(UNIX_EPOCH).unwrap_or_default();
        let modified = Micros(modified.as_micros() as u64);
        Ok(Some(Stat { inode: metadata.ino(), len: metadata.len(), modified }))
    }

    #[allow(unsafe_code)]
    fn read(&self, path: &Path) -> io::Result<Box<dyn Contents>> {
        let mut file = fs::File::open(path)?;
        let metadata = file.metadata()?;
        if !metadata.is_file() || metadata.len() <= MAX_UNMAPPED {
            let mut bytes = Vec::new();
            file.read_to_end(&mut bytes)?;
            return Ok(Box::new(bytes));
        }
        // SAFETY: a server's lock keeps others from changing its files, and it changes none while
        // it reads it. Where a tool reads a live file, every reader checks bounds and checksums,
        // and a file that shrinks ends the process through `Mapping`.
        let map = unsafe { Mmap::map(&file) }?;
        _ = map.advise(Advice::Sequential);
        Ok(Box::new(Mapped { _name: Mapping::of(path, &map), map }))
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        RealFile::open(fs::File::options().create(true).truncate(true), path)
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        RealFile::open(&mut fs::File::options(), path)
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        let Some(parent) = path.parent().filter(|_| !path.is_dir()) else { return Ok(()) };
        let parent = if parent.as_os_str().is_empty() { Path::new(".") } else { parent };
        self.create_directory(parent)?;
        fs::create_dir_all(path)?;
        self.sync_directory(parent).inspect_err(|_| _ = fs::remove_dir(path))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn exchange(&self, first: &Path, second: &Path) -> io::Result<()> {
        use rustix::fs::{CWD, RenameFlags, renameat_with};
        Ok(renameat_with(CWD, first, CWD, second, RenameFlags::EXCHANGE)?)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        static WARNING: Once = Once::new();
        match fs::File::open(path)?.sync_all() {
            Err(error) if cannot_sync_directories(&error) => {
                WARNING.call_once(|| {
                    log::warn!(
                        "The file system of {path:?} cannot sync a directory ({error}). Unless it \
                         makes new names safe by itself, a power cut can lose a new file."
                    )
                });
                Ok(())
            }
            result => result,
        }
    }

    fn hold(&self, path: &Path) -> Option<Box<dyn Held>> {
        Some(Box::new(HeldFile::open(path)?))
    }

    fn dispose(&self, files: Vec<Box<dyn Held>>) {
        disposal::dispose(files);
    }
}

fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

struct RealFile {
    file: fs::File,
    /// Its device and inode.
    identity: (u64, u64),
    /// The end of the space that has been set aside.
    reserved: u64,
}

impl RealFile {
    fn open(options: &mut fs::OpenOptions, path: &Path) -> io::Result<Box<dyn File>> {
        let file = options.read(true).write(true).open(path)?;
        let metadata = file.metadata()?;
        Ok(Box::new(Self { file, identity: (metadata.dev(), metadata.ino()), reserved: 0 }))
    }

    /// Asking first keeps a hopeless attempt from filling the disk, and is all that can be done
    /// where space cannot be set aside.
    fn check_free_space(&self, Range { start, end }: Range<u64>) -> Result<(), Errno> {
        if getrlimit(Resource::Fsize).current.is_some_and(|longest| end > longest) {
            return Err(Errno::FBIG);
        }
        // A file system that knows nothing of its size reports no blocks at all.
        let Ok(disk) = rustix::fs::fstatvfs(&self.file) else { return Ok(()) };
        let free = if geteuid().is_root() { disk.f_bfree } else { disk.f_bavail };
        let is_full = disk.f_blocks > 0 && free.saturating_mul(disk.f_frsize) < end - start;
        if is_full { Err(Errno::NOSPC) } else { Ok(()) }
    }

    fn allocate(&self, Range { start, end }: Range<u64>) -> Result<(), Errno> {
        fallocate(&self.file, FallocateFlags::KEEP_SIZE, start, end - start)
    }

    /// ext4 keeps what a failed allocation got. Cutting the file where it ends frees that.
    fn give_back(&self) -> io::Result<()> {
        let len = self.file.metadata()?.len();
        self.file.set_len(len)?;
        if self.reserved > len { Ok(self.allocate(len..self.reserved)?) } else { Ok(()) }
    }
}

impl File for RealFile {
    fn write_at(&mut self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.file.write_at(bytes, offset)
    }

    fn read_exact_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        self.file.read_exact_at(bytes, offset)
    }

    fn is_at(&self, path: &Path) -> io::Result<bool> {
        // Asking for the file's times would have the kernel record the next write's exactly.
        let found = match statx(CWD, path, AtFlags::empty(), StatxFlags::INO) {
            Ok(it) => Ok((makedev(it.stx_dev_major, it.stx_dev_minor), it.stx_ino)),
            Err(_) => fs::metadata(path).map(|it| (it.dev(), it.ino())),
        };
        Ok(unless_missing(found)? == Some(self.identity))
    }

    fn reserve(&mut self, range: Range<u64>) -> io::Result<()> {
        let taken = self.reserved.max(self.file.metadata()?.len());
        self.check_free_space(range.start.min(taken)..range.end)?;
        match self.allocate(range.clone()) {
            Ok(()) => self.reserved = range.end,
            Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => {}
            Err(error) => {
                // If this fails too, a write that finds no room is tried again.
                _ = self.give_back();
                return Err(error.into());
            }
        }
        Ok(())
    }

    fn set_len(&mut self, len: u64) -> io::Result<()> {
        self.reserved = 0;
        self.file.set_len(len)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn write_behind(&mut self) {
        _ = fadvise(&self.file, 0, None, rustix::fs::Advice::DontNeed);
    }
}

#[derive(derive_more::Deref)]
struct Mapped {
    _name: Mapping,
    #[deref(forward)]
    map: Mmap,
}

impl Contents for Mapped {
    #[allow(unsafe_code)]
    fn release(&self, range: Range<usize>) {
        // SAFETY: the mapping is read-only and backed by a file, so a page that is dropped reads
        // the same when it is touched again.
        _ = unsafe {
            self.map.unchecked_advise_range(UncheckedAdvice::DontNeed, range.start, range.len())
        };
    }
}
