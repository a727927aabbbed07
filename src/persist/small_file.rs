//! A small file that is replaced whole, and often. A power cut leaves the old one or the new one.
//!
//! The file that has been replaced is kept as a spare, and the next version is written over that.
//! No block or inode is then allocated or freed, which more than halves the time of the two syncs.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Disk, DiskError, Result};

pub struct SmallFile {
    disk: Arc<dyn Disk>,
    /// A file that is sure to have no other name, even after a power cut.
    spare: Option<PathBuf>,
    is_closed: bool,
}

impl SmallFile {
    pub fn on(disk: Arc<dyn Disk>) -> Self {
        Self { disk, spare: None, is_closed: false }
    }

    /// The path with more at the end of its name.
    pub fn beside(path: &Path, suffix: &str) -> PathBuf {
        let mut name = path.as_os_str().to_owned();
        name.push(suffix);
        name.into()
    }

    pub fn replace(&mut self, path: &Path, bytes: &[u8]) -> Result {
        if self.is_closed {
            return Ok(());
        }
        let (disk, spare) = (&*self.disk, Self::beside(path, ".tmp"));
        let overwrite = || {
            let (mut file, old) = (disk.open(&spare)?, disk.stat(&spare)?);
            file.write_all_at(bytes, 0)?;
            if old.is_none_or(|old| old.len > bytes.len() as u64) {
                file.set_len(bytes.len() as u64)?;
            }
            file.sync()
        };
        if self.spare.take().is_none_or(|known| known != spare) || overwrite().is_err() {
            // Until its last exchange is synced, a power cut could make this the file itself again.
            match disk.remove(&spare) {
                Err(cause) if cause.kind() == ErrorKind::NotFound => {}
                removed => removed.map_err(DiskError::to("remove", &spare))?,
            }
            disk.write_whole(&spare, bytes)?;
        }
        let is_kept = disk.exchange(&spare, path).is_ok();
        if !is_kept {
            disk.rename(&spare, path).map_err(DiskError::to("replace", path))?;
        }
        disk.sync_names(path.parent().unwrap_or(path))?;
        self.spare = is_kept.then_some(spare);
        Ok(())
    }

    /// Removes the spare. A version that another thread has yet to write is older than the last.
    pub fn close(&mut self) {
        self.is_closed = true;
        self.spare.take().into_iter().for_each(|spare| _ = self.disk.remove(&spare));
    }
}
