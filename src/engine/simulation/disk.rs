//! A disk that keeps only what it has promised to.
//!
//! When the power is cut, each sector of each unsynced write, each change of length and each
//! unsynced change to a directory is kept or lost by itself, and space that was never written may
//! hold junk. A failed sync drops writes that reads go on showing, as Linux does.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;

use crate::clock::Micros;
use crate::persist::{Contents, Disk, File, Stat};

/// Far smaller than a real sector, so that even short writes tear.
const SECTOR: usize = 32;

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
    pub skips_file_syncs: bool,
    pub skips_directory_syncs: bool,
}

pub struct State {
    pub faults: Faults,
    pub now: Micros,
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
        Self(Arc::new(Mutex::new(State {
            faults: Faults::default(),
            now: Micros(0),
            random: Rng::with_seed(seed),
            inodes: Vec::new(),
            stored_names: names.clone(),
            names,
            unsynced_names: Vec::new(),
        })))
    }

    /// A disk that holds these files, synced.
    pub fn holding(directory: &Path, files: &BTreeMap<PathBuf, Vec<u8>>) -> Self {
        let disk = Self::new(directory, 0);
        let mut state = disk.state();
        for (path, bytes) in files {
            let node = Node::File(state.inodes.len());
            state.inodes.push(Inode {
                cached: bytes.clone(),
                stored: bytes.clone(),
                ..Inode::default()
            });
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
        let State { random, inodes, names, stored_names, unsynced_names, .. } = &mut *self.state();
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
                store(&mut inode.stored, change, &mut || random.u8(..100) < kept_percent);
            }
            inode.cached.clone_from(&inode.stored);
        }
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

impl Disk for FakeDisk {
    fn lock(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        let state = self.operate()?;
        let paths = state.names.keys().filter(|path| path.parent() == Some(directory));
        Ok(paths.map(|path| path.file_name().unwrap().to_string_lossy().into_owned()).collect())
    }

    fn stat(&self, path: &Path) -> io::Result<Option<Stat>> {
        let state = self.operate()?;
        let inode = state.inode(path).ok().map(|inode| &state.inodes[inode]);
        Ok(inode.map(|inode| Stat { len: inode.cached.len() as u64, modified: inode.modified }))
    }

    fn read(&self, path: &Path) -> io::Result<Box<dyn Contents>> {
        let state = self.operate()?;
        Ok(Box::new(state.inodes[state.inode(path)?].cached.clone()))
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let mut state = self.operate()?;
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
        let inode = self.operate()?.inode(path)?;
        Ok(Box::new(FakeFile { disk: self.clone(), inode }))
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        let mut state = self.operate()?;
        if !state.names.contains_key(path) {
            state.need_space()?;
            state.relink(vec![(path.to_owned(), Some(Node::Directory))]);
        }
        Ok(())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.operate()?;
        let node = Node::File(state.inode(from)?);
        state.relink(vec![(from.to_owned(), None), (to.to_owned(), Some(node))]);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.operate()?;
        state.inode(path)?;
        state.relink(vec![(path.to_owned(), None)]);
        Ok(())
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        let State { faults, stored_names, unsynced_names, .. } = &mut *self.operate()?;
        let is_here = |relinking: &mut Relinking| parent(&relinking[0].0) == path;
        if !faults.skips_directory_syncs {
            unsynced_names
                .extract_if(.., is_here)
                .for_each(|relinking| relink(stored_names, &relinking));
        }
        Ok(())
    }
}

struct FakeFile {
    disk: FakeDisk,
    inode: usize,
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
        state.change(
            self.inode,
            Change::Write { offset: offset as usize, bytes: bytes[..len].to_vec() },
        );
        Ok(len)
    }

    fn reserve(&mut self, _: u64, _: u64) -> io::Result<()> {
        self.disk.operate()?.need_space()
    }

    fn set_len(&mut self, len: u64) -> io::Result<()> {
        self.disk.operate()?.change(self.inode, Change::SetLen(len as usize));
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        let failure = self.disk.operate().err();
        let State { faults, inodes, random, .. } = &mut *self.disk.state();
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
