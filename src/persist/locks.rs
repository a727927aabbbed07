//! Keeps two servers from writing the same AOF, or the same snapshot.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use super::{Disk, DiskError, Layout, Lock};

#[derive(Clone, Copy)]
pub enum Claim {
    Aof,
    Snapshot,
}

#[derive(Debug, thiserror::Error)]
pub enum ClaimError {
    #[error(
        "another process is using the data directory {directory:?}, and holds {lock:?}: stop it, \
         or give this server its own 'dir'"
    )]
    Taken { directory: PathBuf, lock: PathBuf },
    #[error(transparent)]
    Disk(#[from] DiskError),
}

type Held = Option<(PathBuf, Box<dyn Lock>)>;

/// A clone shares the same locks.
#[derive(Clone)]
pub struct Locks {
    disk: Arc<dyn Disk>,
    held: Arc<Mutex<[Held; 2]>>,
}

impl Locks {
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, held: Arc::default() }
    }

    /// Call before each time that the files are written. A lock that has been removed is taken
    /// again, and so is the data directory made again. A lock on other such files is let go.
    pub fn claim(&self, claim: Claim, layout: &Layout) -> Result<(), ClaimError> {
        // Where the snapshot's lock file cannot be made, neither can a snapshot.
        let (path, fallback) = match claim {
            Claim::Aof => (layout.aof_lock(), Some(&*layout.aof_directory)),
            Claim::Snapshot => (layout.snapshot_lock(), None),
        };
        let held = &mut self.held.lock().unwrap_or_else(PoisonError::into_inner)[claim as usize];
        if held.as_ref().is_some_and(|(known, lock)| *known == path && lock.is_in_force()) {
            return Ok(());
        }
        let directory = &layout.directory;
        self.disk.create_directory(directory).map_err(DiskError::to("create", directory))?;
        let Some(lock) = self.disk.lock(&path, fallback) else {
            return Err(ClaimError::Taken { directory: directory.clone(), lock: path });
        };
        *held = Some((path, lock));
        Ok(())
    }

    /// Whether files that this server does not hold could be claimed. No lock changes hands.
    pub fn probe(&self, claim: Claim, layout: &Layout) -> Result<(), ClaimError> {
        Self::new(self.disk.clone()).claim(claim, layout)
    }

    pub fn disk(&self) -> &Arc<dyn Disk> {
        &self.disk
    }

    /// Lets the next server in, without waiting for this process to give back its memory.
    pub fn release(&self) {
        *self.held.lock().unwrap_or_else(PoisonError::into_inner) = Default::default();
    }
}
