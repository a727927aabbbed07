//! The increment that the log is growing at.

use std::path::PathBuf;

use super::batch::{BATCH_HEADER_LEN, BatchHeader, FILE_HEADER_LEN};
use super::{Disk, DiskError, Ending, File, FileHeader};
use crate::clock::Micros;

const KIB: u64 = 1024;
/// With less room than this ahead, the disk counts as full.
pub const MIN_ROOM: u64 = 64 * KIB;
/// The room that is kept ahead grows with the file, between these.
const ROOM: std::ops::RangeInclusive<u64> = 1024 * KIB..=16 * 1024 * KIB;
/// A sync into space that has been written need not also commit the file's new length, which
/// nearly halves its time. So zeros are written ahead of batches that are smaller than this.
const SMALL_BATCH: usize = 32 * 1024;
static ZEROS: [u8; 256 * 1024] = [0; 256 * 1024];
/// The buffer that is kept between writes.
const KEPT_CAPACITY: usize = 4 * 1024 * 1024;

pub struct Tail {
    file: Box<dyn File>,
    path: PathBuf,
    salt: u64,
    /// The end of the batches that have been written, and of those that have been synced.
    len: u64,
    synced: u64,
    /// The end of the last batch that held commands, and the most that a header has called synced.
    commands_end: u64,
    vouched: u64,
    zeroed: u64,
    reserved: u64,
    /// Batches that are encoded and not yet written. After a failure exactly these bytes are
    /// written again, so whatever part of them did reach the file stays true.
    unwritten: Vec<u8>,
}

impl Tail {
    fn at(file: Box<dyn File>, path: PathBuf, salt: u64, len: u64, vouched: u64) -> Self {
        let (synced, commands_end, zeroed, reserved) = (len, len, len, len);
        Self {
            file,
            path,
            salt,
            len,
            synced,
            commands_end,
            vouched,
            zeroed,
            reserved,
            unwritten: Vec::new(),
        }
    }

    /// Creates an increment and syncs it. Its name is not synced.
    pub fn create(disk: &dyn Disk, path: PathBuf, header: FileHeader) -> Result<Self, DiskError> {
        let mut file = disk.create(&path).map_err(DiskError::to("create", &path))?;
        let written = file.write_all_at(&header.encode(), 0).and_then(|()| file.sync());
        written.map_err(DiskError::to("write", &path)).inspect_err(|_| _ = disk.remove(&path))?;
        let len = FILE_HEADER_LEN as u64;
        Ok(Self::at(file, path, header.salt, len, len))
    }

    /// Cuts a file that has been read back to its good part, and makes all of that durable.
    /// Returns it if batches can be added to it.
    pub fn reopen(
        disk: &dyn Disk,
        path: PathBuf,
        ending: Ending,
    ) -> Result<Option<Self>, DiskError> {
        let mut file = disk.open(&path).map_err(DiskError::to("open", &path))?;
        if ending.salt.is_some() {
            // After a failed sync the kernel may show bytes that it will never write. Only writing
            // them again makes the next sync cover them.
            let contents = disk.read(&path).map_err(DiskError::to("read", &path))?;
            let unsure =
                contents.get(ending.synced as usize..ending.len as usize).unwrap_or_default();
            for (offset, piece) in
                (ending.synced..).step_by(ZEROS.len()).zip(unsure.chunks(ZEROS.len()))
            {
                let copy = piece.to_vec();
                file.write_all_at(&copy, offset).map_err(DiskError::to("write", &path))?;
            }
        }
        if ending.excess > 0 {
            file.set_len(ending.len).map_err(DiskError::to("cut", &path))?;
        }
        file.sync().map_err(DiskError::to("sync", &path))?;
        Ok(ending.salt.map(|salt| Self::at(file, path, salt, ending.len, ending.synced)))
    }

    pub fn end(&self) -> super::bookmark::LogEnd {
        (self.salt, self.len)
    }

    pub fn path(&self) -> &std::path::Path {
        &self.path
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    /// Bytes that can be written without finding the disk full.
    pub fn room(&self) -> u64 {
        self.reserved.saturating_sub(self.len + self.unwritten.len() as u64)
    }

    pub fn unwritten(&self) -> usize {
        self.unwritten.len()
    }

    pub fn unsynced(&self) -> u64 {
        self.len - self.synced
    }

    /// Whether there are synced commands that no header yet calls synced.
    pub fn needs_seal(&self) -> bool {
        self.vouched < self.commands_end && self.commands_end <= self.synced
    }

    /// Encodes a batch for the next `write`. An empty one seals those before it.
    pub fn push<'a>(&mut self, time: Micros, pieces: impl Iterator<Item = &'a [u8]> + Clone) {
        let offset = self.len + self.unwritten.len() as u64;
        BatchHeader { time, synced: self.synced }.encode(
            &mut self.unwritten,
            self.salt,
            offset,
            pieces,
        );
        self.vouched = self.synced;
        let end = self.len + self.unwritten.len() as u64;
        if end - offset > BATCH_HEADER_LEN as u64 {
            self.commands_end = end;
        }
    }

    /// May be tried again after a failure.
    pub fn write(&mut self, syncs_each: bool) -> Result<(), DiskError> {
        self.file
            .write_all_at(&self.unwritten, self.len)
            .map_err(DiskError::to("write", &self.path))?;
        self.len += self.unwritten.len() as u64;
        if syncs_each && self.len > self.zeroed && self.unwritten.len() < SMALL_BATCH {
            let zeros = &ZEROS[..(self.len as usize * 4).min(ZEROS.len())];
            // Only an optimization: if it fails, the next write finds out why.
            _ = self.file.write_all_at(zeros, self.len);
            self.zeroed = self.len + zeros.len() as u64;
        }
        self.unwritten.clear();
        self.unwritten.shrink_to(KEPT_CAPACITY);
        Ok(())
    }

    /// Must not be tried again after a failure.
    pub fn sync(&mut self) -> Result<(), DiskError> {
        self.file.sync().map_err(DiskError::to("sync", &self.path))?;
        self.synced = self.len;
        Ok(())
    }

    /// Keeps space set aside ahead: plenty if there is, and at least `needed`.
    pub fn reserve(&mut self, needed: u64) -> Result<(), DiskError> {
        let plenty = self.len.clamp(*ROOM.start(), *ROOM.end());
        if self.room() >= needed.max(plenty / 2) {
            return Ok(());
        }
        let start = self.len + self.unwritten.len() as u64;
        let mut result = Ok(());
        for len in [needed + plenty, needed] {
            result = if len > self.room() { self.file.reserve(start, len) } else { Ok(()) };
            if result.is_ok() {
                self.reserved = self.reserved.max(start + len);
                break;
            }
        }
        result.map_err(DiskError::to("reserve space in", &self.path))
    }

    /// Leaves the file as Redis would accept it: with nothing after its last batch, and synced.
    /// A failure is as final as that of `sync`.
    pub fn trim(&mut self) -> Result<(), DiskError> {
        self.file.set_len(self.len).map_err(DiskError::to("cut", &self.path))?;
        (self.zeroed, self.reserved) = (self.len, self.len);
        self.sync()
    }
}
