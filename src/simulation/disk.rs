//! A disk that keeps only what it has promised to.
//!
//! When the power is cut, each sector of each unsynced write, each change of length and each
//! unsynced change to a directory is kept or lost by itself, and space that was never written may
//! hold junk. So may a sector that was being written: in the bytes that were to change, or on a
//! frail disk in all of them. A failed sync drops writes that reads go on showing, as Linux does.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;

use crate::clock::Micros;
use crate::persist::{Contents, Disk, File, Held, Lock, Stat};

/// Far smaller than a real sector, so that even short writes tear.
const SECTOR: usize = 32;
/// What a frail disk can lose at once. It holds several short batches.
pub const FRAIL_SECTOR: usize = 256;

enum Change {
    Write { offset: usize, bytes: Vec<u8> },
    SetLen(usize),
}

#[derive(Default)]
struct Inode {
    /// What reads see, and what the platter holds.
    cached: Vec<u8>,
    stored: Vec<u8>,
    unsynced: Vec<Change>,
    modified: Micros,
    /// Whether it has been emptied, as a file that nobody can reach any more.
    is_disposed: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Node {
    Directory,
    File(usize),
}

/// One atomic change to a directory: a creation, a removal, or both as a rename.
type Relinking = Vec<(PathBuf, Option<Node>)>;

/// What goes wrong, and which of the disk's duties are left out.
#[derive(Clone, Copy, Default)]
pub struct Faults {
    /// The machine stops after this many more operations.
    pub stop_after: Option<u32>,
    /// One operation in this many fails, and one write in this many is short.
    pub error_odds: Option<u32>,
    pub is_full: bool,
    /// A reservation succeeds even on a full disk.
    pub cannot_reserve: bool,
    /// The descriptors run out after this many more have been taken.
    pub descriptors_left: Option<u32>,
    pub is_frail: bool,
    pub skips_file_syncs: bool,
    pub skips_directory_syncs: bool,
    /// A directory that cannot be opened is said to have been synced.
    pub hides_shortages: bool,
    /// A directory is not synced between the holding of a file and its emptying.
    pub skips_sync_before_emptying: bool,
    /// What is done behind the server's back shows only after a restart.
    #[cfg(test)]
    pub hides_meddling: bool,
}

#[derive(Default)]
pub struct State {
    pub faults: Faults,
    pub now: Micros,
    /// Whether a sync of a file has failed. Nothing else may stop the server.
    pub has_failed_a_sync: bool,
    is_holding: bool,
    random: Rng,
    inodes: Vec<Inode>,
    names: BTreeMap<PathBuf, Node>,
    stored_names: BTreeMap<PathBuf, Node>,
    unsynced_names: Vec<Relinking>,
}

#[derive(Clone)]
pub struct FakeDisk(Arc<Mutex<State>>);

impl FakeDisk {
    /// A disk with one empty directory.
    pub fn new(directory: &Path, seed: u64) -> Self {
        let names = BTreeMap::from([(directory.to_owned(), Node::Directory)]);
        let (random, stored_names) = (Rng::with_seed(seed), names.clone());
        Self(Arc::new(Mutex::new(State { random, names, stored_names, ..State::default() })))
    }

    /// A disk that holds these files, synced.
    pub fn holding(directory: &Path, files: &BTreeMap<PathBuf, Vec<u8>>) -> Self {
        let disk = Self::new(directory, 0);
        let mut state = disk.state();
        for (path, bytes) in files {
            let node = state.add_synced_file(bytes, Micros(0));
            state.names.extend([(parent(path).to_owned(), Node::Directory), (path.clone(), node)]);
        }
        state.stored_names = state.names.clone();
        drop(state);
        disk
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    #[cfg(test)]
    pub fn has_stopped(&self) -> bool {
        self.state().faults.stop_after == Some(0)
    }

    pub fn files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        let state = self.state();
        let file = |(path, node): (&PathBuf, &Node)| match node {
            Node::File(inode) => Some((path.clone(), state.inodes[*inode].cached.clone())),
            Node::Directory => None,
        };
        state.names.iter().filter_map(file).collect()
    }

    pub fn cut_power(&self) {
        let State { faults, random, inodes, names, stored_names, unsynced_names, .. } =
            &mut *self.state();
        let kept_percent = [0, 50, 50, 90, 100][random.usize(..5)];
        for relinking in unsynced_names.drain(..) {
            if random.u8(..100) < kept_percent {
                relink(stored_names, &relinking);
            }
        }
        *names = stored_names.clone();
        stored_names
            .retain(|path, node| *node == Node::Directory || names.contains_key(parent(path)));
        names.clone_from(stored_names);
        for inode in inodes {
            let junk = random.bool();
            for change in std::mem::take(&mut inode.unsynced) {
                if let Change::Write { offset, bytes } = &change
                    && random.bool()
                {
                    // The length reached the disk, whether or not the bytes do.
                    let end = inode.stored.len().max(offset + bytes.len());
                    inode.stored.resize_with(end, || if junk { random.u8(..) } else { 0 });
                }
                let torn = match &change {
                    Change::Write { offset, bytes } if random.u8(..3) == 0 => {
                        torn_part(*offset..offset + bytes.len(), faults.is_frail, random)
                    }
                    _ => 0..0,
                };
                // Bytes that are written again as they were cannot come out different.
                let is_same = |at: usize| match &change {
                    Change::Write { offset, bytes } if !faults.is_frail => {
                        inode.stored.get(at) == bytes.get(at - offset)
                    }
                    _ => false,
                };
                let harmed: Vec<_> = torn.filter(|&at| !is_same(at)).collect();
                store(&mut inode.stored, change, &mut || random.u8(..100) < kept_percent);
                for at in harmed {
                    inode.stored.get_mut(at).into_iter().for_each(|byte| *byte = random.u8(..));
                }
            }
            inode.cached.clone_from(&inode.stored);
        }
    }

    /// A file that has a name, though it has been emptied.
    #[cfg(test)]
    pub fn find_disposed(&self) -> Option<PathBuf> {
        let state = self.state();
        let is_disposed = |inode: usize| state.inodes[inode].is_disposed;
        state.names.keys().find(|path| state.inode(path).is_ok_and(is_disposed)).cloned()
    }

    /// Like `operate`, for what takes a descriptor.
    fn operate_opening(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.operate()?;
        if let Some(left) = &mut state.faults.descriptors_left {
            *left = left.checked_sub(1).ok_or(io::Error::from_raw_os_error(libc::EMFILE))?;
        }
        Ok(state)
    }

    /// Counts an operation, and fails it if the machine has stopped or its luck is out.
    fn operate(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state();
        if let Some(left) = &mut state.faults.stop_after {
            *left = left.checked_sub(1).ok_or(ErrorKind::NotConnected)?;
        }
        if state.is_unlucky() { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(state) }
    }
}

/// The bytes that turn to junk when the power goes during the first sector of a write.
fn torn_part(write: Range<usize>, is_frail: bool, random: &mut Rng) -> Range<usize> {
    if is_frail {
        let start = write.start - write.start % FRAIL_SECTOR;
        return start..start + FRAIL_SECTOR;
    }
    let end = write.end.min((write.start + 1).next_multiple_of(SECTOR));
    random.usize(write.start..=end)..end
}

fn parent(path: &Path) -> &Path {
    path.parent().unwrap()
}

fn relink(names: &mut BTreeMap<PathBuf, Node>, relinking: &Relinking) {
    for (path, node) in relinking {
        match node {
            Some(node) => names.insert(path.clone(), *node),
            None => names.remove(path),
        };
    }
}

fn write_into(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    file.resize(file.len().max(offset + bytes.len()), 0);
    file[offset..][..bytes.len()].copy_from_slice(bytes);
}

/// Applies those parts of a change that `survives` picks.
fn store(file: &mut Vec<u8>, change: Change, survives: &mut dyn FnMut() -> bool) {
    match change {
        Change::SetLen(len) if survives() => file.resize(len, 0),
        Change::SetLen(_) => {}
        Change::Write { mut offset, bytes } => {
            let (head, rest) = bytes.split_at(bytes.len().min(SECTOR - offset % SECTOR));
            for piece in [head].into_iter().chain(rest.chunks(SECTOR)) {
                if survives() {
                    write_into(file, offset, piece);
                }
                offset += piece.len();
            }
        }
    }
}

impl State {
    fn is_unlucky(&mut self) -> bool {
        self.faults.error_odds.is_some_and(|odds| self.random.u32(..odds) == 0)
    }

    fn add_synced_file(&mut self, bytes: &[u8], modified: Micros) -> Node {
        let (cached, stored) = (bytes.to_vec(), bytes.to_vec());
        self.inodes.push(Inode { cached, stored, modified, ..Inode::default() });
        Node::File(self.inodes.len() - 1)
    }

    fn need_space(&self) -> io::Result<()> {
        if self.faults.is_full { Err(io::Error::from_raw_os_error(libc::ENOSPC)) } else { Ok(()) }
    }

    fn inode(&self, path: &Path) -> io::Result<usize> {
        match self.names.get(path) {
            Some(Node::File(inode)) => Ok(*inode),
            _ => Err(ErrorKind::NotFound.into()),
        }
    }

    fn relink(&mut self, relinking: Relinking) {
        relink(&mut self.names, &relinking);
        self.unsynced_names.push(relinking);
    }

    fn sync_names_in(&mut self, directory: &Path) {
        let is_here = |relinking: &mut Relinking| parent(&relinking[0].0) == directory;
        if !self.faults.skips_directory_syncs {
            let synced = self.unsynced_names.extract_if(.., is_here);
            synced.for_each(|relinking| relink(&mut self.stored_names, &relinking));
        }
    }

    fn change(&mut self, inode: usize, change: Change) {
        let inode = &mut self.inodes[inode];
        match &change {
            Change::Write { offset, bytes } => write_into(&mut inode.cached, *offset, bytes),
            Change::SetLen(len) => inode.cached.resize(*len, 0),
        }
        inode.unsynced.push(change);
        inode.modified = self.now;
    }
}

/// Changes that another process makes, and syncs.
#[cfg(test)]
impl State {
    fn relink_behind_back(&mut self, relinking: Relinking) {
        self.stored_names = self.names.clone();
        self.unsynced_names.clear();
        relink(&mut self.stored_names, &relinking);
        if !self.faults.hides_meddling {
            relink(&mut self.names, &relinking);
        }
    }

    /// Removes a file, or a directory with all that it holds.
    pub fn remove_behind_back(&mut self, path: &Path) {
        let within = self.names.keys().filter(|name| name.starts_with(path));
        self.relink_behind_back(within.map(|name| (name.clone(), None)).collect());
    }

    /// Renames a new file over an old one, whose time it keeps.
    pub fn put_behind_back(&mut self, path: &Path, bytes: &[u8]) {
        let node = self.add_synced_file(bytes, self.inodes[self.inode(path).unwrap()].modified);
        self.relink_behind_back(vec![(path.into(), Some(node))]);
    }

    pub fn cut_behind_back(&mut self, path: &Path, len: usize) {
        self.change(self.inode(path).unwrap(), Change::SetLen(len));
    }
}

struct NoRival;

impl Lock for NoRival {
    fn is_in_force(&self) -> bool {
        false
    }
}

impl Disk for FakeDisk {
    fn lock(&self, _: &Path, _: Option<&Path>) -> Option<Box<dyn Lock>> {
        Some(Box::new(NoRival))
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        let state = self.operate_opening()?;
        let paths = state.names.keys().filter(|path| path.parent() == Some(directory));
        Ok(paths.map(|path| path.file_name().unwrap().to_string_lossy().into_owned()).collect())
    }

    /// It is not counted as an operation, or the checks after each batch would use up the faults.
    fn stat(&self, path: &Path) -> io::Result<Option<Stat>> {
        let mut state = self.state();
        if state.is_unlucky() && state.random.u8(..4) == 0 {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        Ok(state.inode(path).ok().map(|inode| {
            let Inode { cached, modified, .. } = &state.inodes[inode];
            Stat { inode: inode as u64, len: cached.len() as u64, modified: *modified }
        }))
    }

    fn read(&self, path: &Path) -> io::Result<Box<dyn Contents>> {
        let state = self.operate_opening()?;
        Ok(Box::new(state.inodes[state.inode(path)?].cached.clone()))
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let mut state = self.operate_opening()?;
        state.need_space()?;
        state.names.get(parent(path)).ok_or(ErrorKind::NotFound)?;
        let inode = state.inode(path).unwrap_or_else(|_| {
            let inode = state.inodes.len();
            state.inodes.push(Inode::default());
            state.relink(vec![(path.to_owned(), Some(Node::File(inode)))]);
            inode
        });
        state.change(inode, Change::SetLen(0));
        Ok(Box::new(FakeFile { disk: self.clone(), inode }))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let inode = self.operate_opening()?.inode(path)?;
        Ok(Box::new(FakeFile { disk: self.clone(), inode }))
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        if path.parent().is_none() || self.state().names.contains_key(path) {
            return Ok(());
        }
        self.create_directory(parent(path))?;
        let mut state = self.operate_opening()?;
        state.need_space()?;
        state.relink(vec![(path.to_owned(), Some(Node::Directory))]);
        state.sync_names_in(parent(path));
        Ok(())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.operate()?;
        let node = Node::File(state.inode(from)?);
        state.relink(vec![(from.to_owned(), None), (to.to_owned(), Some(node))]);
        Ok(())
    }

    fn exchange(&self, first: &Path, second: &Path) -> io::Result<()> {
        let mut state = self.operate()?;
        let [one, other] = [state.inode(first)?, state.inode(second)?].map(Node::File).map(Some);
        state.relink(vec![(first.to_owned(), other), (second.to_owned(), one)]);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.operate()?;
        state.inode(path)?;
        state.relink(vec![(path.to_owned(), None)]);
        Ok(())
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        let Faults { hides_shortages, descriptors_left, .. } = self.state().faults;
        if hides_shortages && descriptors_left == Some(0) {
            return Ok(());
        }
        let mut state = self.operate_opening()?;
        state.names.get(path).ok_or(ErrorKind::NotFound)?;
        if !(std::mem::take(&mut state.is_holding) && state.faults.skips_sync_before_emptying) {
            state.sync_names_in(path);
        }
        Ok(())
    }

    fn hold(&self, path: &Path) -> Option<Box<dyn Held>> {
        let mut state = self.operate_opening().ok()?;
        state.is_holding = true;
        Some(Box::new(FakeFile { disk: self.clone(), inode: state.inode(path).ok()? }))
    }

    fn dispose(&self, files: Vec<Box<dyn Held>>) {
        files.into_iter().for_each(Held::empty);
    }
}

struct FakeFile {
    disk: FakeDisk,
    inode: usize,
}

impl Held for FakeFile {
    fn empty(mut self: Box<Self>) {
        if self.set_len(0).is_ok() {
            self.disk.state().inodes[self.inode].is_disposed = true;
        }
    }
}

impl File for FakeFile {
    fn write_at(&mut self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        let mut state = self.disk.operate()?;
        // As on a file system that cannot reserve, a full disk may show at any write.
        let is_short = state.is_unlucky() || state.faults.is_full;
        let len = if is_short { state.random.usize(..=bytes.len()) / 2 } else { bytes.len() };
        if len == 0 && !bytes.is_empty() {
            return Err(io::Error::from_raw_os_error(libc::ENOSPC));
        }
        let write = Change::Write { offset: offset as usize, bytes: bytes[..len].to_vec() };
        state.change(self.inode, write);
        Ok(len)
    }

    fn read_exact_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        let state = self.disk.state();
        let mut rest = state.inodes[self.inode].cached.get(offset as usize..).unwrap_or_default();
        io::Read::read_exact(&mut rest, bytes)
    }

    fn is_at(&self, path: &Path) -> io::Result<bool> {
        Ok(self.disk.state().inode(path).is_ok_and(|inode| inode == self.inode))
    }

    fn reserve(&mut self, _: Range<u64>) -> io::Result<()> {
        let state = self.disk.operate()?;
        if state.faults.cannot_reserve { Ok(()) } else { state.need_space() }
    }

    fn set_len(&mut self, len: u64) -> io::Result<()> {
        self.disk.operate()?.change(self.inode, Change::SetLen(len as usize));
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        let failure = self.disk.operate().err();
        let State { faults, inodes, random, has_failed_a_sync, .. } = &mut *self.disk.state();
        *has_failed_a_sync |= failure.is_some();
        let inode = &mut inodes[self.inode];
        if !faults.skips_file_syncs && faults.stop_after != Some(0) {
            for change in std::mem::take(&mut inode.unsynced) {
                let is_sure = failure.is_none() || matches!(change, Change::SetLen(_));
                store(&mut inode.stored, change, &mut || is_sure || random.bool());
            }
            inode.stored.resize(inode.cached.len(), 0);
        }
        failure.map_or(Ok(()), Err)
    }
}
