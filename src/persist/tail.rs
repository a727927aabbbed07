//! The increment that the AOF is growing at.
//!
//! A write shares its first sector with bytes that are already synced. A sound disk keeps those
//! through a power cut. For one that may not, commands are followed by empty records to the end of
//! their sector, and the record that crosses into the next sector is never called synced.

use std::path::PathBuf;

use arrayvec::ArrayVec;

use super::record::{self, FILE_HEADER_LEN, RECORD_HEADER_LEN, RecordHeader};
use super::{Disk, DiskError, Ending, File, FileHeader, Part, Result, padding};
use crate::clock::Micros;
use crate::resp::{Bulk, Spliced};

const KIB: u64 = 1024;
/// With less room than this ahead, the disk counts as full.
pub const MIN_ROOM: u64 = 64 * KIB;
/// The room that is kept ahead grows with the file, between these.
const ROOM: std::ops::RangeInclusive<u64> = 1024 * KIB..=16 * 1024 * KIB;
/// A sync into space that has been written need not also commit the file's new length, which
/// nearly halves its time. So padding is written ahead of any write that is smaller than this.
const SMALL_WRITE: usize = 32 * 1024;
/// How much is written again at a time, when a file is reopened.
const REWRITTEN_BYTES: usize = 256 * 1024;
/// The buffer that is kept between writes.
const KEPT_CAPACITY: usize = 4 * 1024 * 1024;

/// How many of its last bytes the file is recognized by. A sealing record is no shorter.
const FINGERPRINT: usize = 64;

/// Some bytes of the file, and where they end.
#[derive(Clone, Default, PartialEq)]
struct Fingerprint {
    bytes: ArrayVec<u8, FINGERPRINT>,
    end: u64,
}

pub struct Tail {
    /// Whether the manifest lists it, so that syncing it makes writes safe.
    pub is_listed: bool,
    /// Its line for the next manifest, while the base that it is to follow is being written.
    pub awaits_base_as: Option<Part>,
    file: Box<dyn File>,
    path: PathBuf,
    salt: u64,
    /// The end of the records that have been written, and of those that have been synced.
    len: u64,
    synced: u64,
    /// The end of the last record that held commands, and the most that a header has called synced.
    commands_end: u64,
    vouched: u64,
    /// The size of a sector that must not be written twice, or 0.
    sector: u64,
    /// The end of the records that share no sector with a later write, which therefore cannot
    /// harm them: of those that are written, and of those that are also synced.
    firm: u64,
    firm_and_synced: u64,
    /// The time of the last record.
    time: Micros,
    /// The second that the last `#TS:` line gave.
    stamped: u64,
    padded: u64,
    reserved: u64,
    /// Records that are encoded and not yet written. After a failure exactly these bytes are
    /// written again, so whatever part of them did reach the file stays true.
    unwritten: Spliced,
    /// The end of the file as it was last verified, and as it was last written.
    verified: Fingerprint,
    latest: Fingerprint,
}

impl Fingerprint {
    fn of(bytes: &[u8], end: u64) -> Self {
        let last = &bytes[bytes.len().saturating_sub(FINGERPRINT)..];
        Self { bytes: last.iter().copied().collect(), end }
    }

    /// These bytes follow in the file.
    fn extend(&mut self, bytes: &[u8]) {
        let last = &bytes[bytes.len().saturating_sub(FINGERPRINT)..];
        self.bytes.drain(..last.len().saturating_sub(self.bytes.remaining_capacity()));
        self.bytes.extend(last.iter().copied());
        self.end += bytes.len() as u64;
    }

    fn is_in(&self, file: &dyn File) -> bool {
        let mut found = self.bytes.clone();
        let read = file.read_exact_at(&mut found, self.end - self.bytes.len() as u64);
        read.is_ok() && found == self.bytes
    }
}

impl Tail {
    fn at(file: Box<dyn File>, path: PathBuf, salt: u64, end: Fingerprint, vouched: u64) -> Self {
        let len = end.end;
        Self {
            is_listed: false,
            awaits_base_as: None,
            file,
            path,
            salt,
            len,
            synced: len,
            commands_end: len,
            vouched,
            sector: 0,
            firm: len,
            firm_and_synced: len,
            time: Micros(0),
            stamped: 0,
            padded: len,
            reserved: len,
            unwritten: Spliced::default(),
            verified: end.clone(),
            latest: end,
        }
    }

    /// Creates an increment and syncs it. Its name is not synced.
    pub fn create(disk: &dyn Disk, path: PathBuf, header: FileHeader, sector: u64) -> Result<Self> {
        let mut file = disk.create(&path).map_err(DiskError::to("create", &path))?;
        let written = file.write_all_at(&header.encode(), 0).map_err(DiskError::to("write", &path));
        let len = FILE_HEADER_LEN as u64;
        let mut tail =
            Self::at(file, path, header.salt, Fingerprint::of(&header.encode(), len), len);
        let created = written.and_then(|()| tail.pad_to_sectors(sector));
        created.inspect_err(|_| _ = disk.remove(&tail.path)).map(|()| tail)
    }

    /// Pads what the file holds, and syncs it. From here on every write is padded too.
    pub fn pad_to_sectors(&mut self, sector: u64) -> Result {
        self.sector = sector;
        self.fill_sector();
        if !self.unwritten.is_empty() {
            self.write(false)?;
        }
        self.sync()
    }

    fn fill_sector(&mut self) {
        let boundary = self.commands_end.checked_next_multiple_of(self.sector).unwrap_or(0);
        while self.encoded_len() < boundary {
            self.firm = self.encoded_len();
            self.push(self.time, std::iter::empty());
        }
    }

    pub fn rename(&mut self, disk: &dyn Disk, path: PathBuf) -> Result {
        disk.rename(&self.path, &path).map_err(DiskError::to("replace", &path))?;
        self.path = path;
        Ok(())
    }

    /// Cuts a file that has been read back to its good part, and makes all of that durable.
    /// Returns it if records can be added to it.
    pub fn reopen(disk: &dyn Disk, path: PathBuf, ending: Ending) -> Result<Option<Self>> {
        let mut file = disk.open(&path).map_err(DiskError::to("open", &path))?;
        let mut end = Fingerprint::default();
        if ending.salt.is_some() {
            // After a failed sync the kernel may show bytes that it will never write. Only writing
            // them again makes the next sync cover them.
            let contents = disk.contents(&path)?;
            let good = contents.get(..ending.len as usize).unwrap_or_default();
            end = Fingerprint::of(good, ending.len);
            let unsure = good.get(ending.synced as usize..).unwrap_or_default();
            let offsets = (ending.synced..).step_by(REWRITTEN_BYTES);
            for (offset, piece) in offsets.zip(unsure.chunks(REWRITTEN_BYTES)) {
                let copy = piece.to_vec();
                file.write_all_at(&copy, offset).map_err(DiskError::to("write", &path))?;
            }
        }
        // This also dates the AOF after any snapshot that was passed over for it.
        file.set_len(ending.len).map_err(DiskError::to("cut", &path))?;
        file.sync().map_err(DiskError::to("sync", &path))?;
        let salt = ending.salt.filter(|_| !ending.is_format_1);
        Ok(salt.map(|salt| Self::at(file, path, salt, end, ending.synced)))
    }

    pub fn path(&self) -> &std::path::Path {
        &self.path
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    fn encoded_len(&self) -> u64 {
        self.len + self.unwritten.len() as u64
    }

    /// Bytes that can be written without finding the disk full.
    pub fn room(&self) -> u64 {
        self.reserved.saturating_sub(self.encoded_len())
    }

    pub fn unwritten(&self) -> usize {
        self.unwritten.len()
    }

    pub fn unsynced(&self) -> u64 {
        self.len - self.synced
    }

    /// Whether there are synced commands that no later record's header yet calls synced.
    pub fn needs_seal(&self) -> bool {
        self.vouched < self.commands_end && self.commands_end <= self.firm_and_synced
    }

    /// Encodes a record for the next `write`. An empty one seals those before it: its header
    /// says that they were synced, so that damage to them cannot pass for a torn tail.
    pub fn push<'a>(&mut self, time: Micros, pieces: impl Iterator<Item = Bulk<'a>> + Clone) {
        let offset = self.encoded_len();
        let header = RecordHeader { time, synced: self.firm_and_synced };
        header.encode(
            &mut self.unwritten.copied,
            self.salt,
            offset,
            pieces.clone().map(Bulk::bytes),
        );
        pieces.for_each(|piece| self.unwritten.push(piece));
        self.vouched = self.firm_and_synced;
        self.time = time;
        let end = self.encoded_len();
        if end - offset > RECORD_HEADER_LEN as u64 {
            self.commands_end = end;
        }
        if self.sector == 0 || end == self.commands_end {
            self.firm = end;
        }
    }

    /// Encodes Redis's `#TS:` line, if a record of this time begins a new second.
    pub fn push_timestamp(&mut self, time: Micros) {
        let second = time.timestamp().seconds() as u64;
        if std::mem::replace(&mut self.stamped, second) != second {
            self.unwritten.copied.extend_from_slice(record::timestamp_line(second).as_bytes());
        }
    }

    /// May be tried again after a failure.
    pub fn write(&mut self, syncs_each: bool) -> Result {
        if syncs_each {
            self.fill_sector();
        }
        if (syncs_each || self.encoded_len() < self.padded)
            && !padding::may_begin_at(self.encoded_len())
        {
            self.push(self.time, std::iter::empty());
        }
        let mut latest = Fingerprint { end: self.len, ..Fingerprint::default() };
        for piece in self.unwritten.pieces().map(Bulk::bytes) {
            if let Err(error) = self.file.write_all_at(piece, latest.end) {
                // Whatever was set aside has proved not to be.
                self.reserved = self.len;
                return Err(DiskError::to("write", &self.path)(error));
            }
            latest.extend(piece);
        }
        self.len = latest.end;
        self.latest = latest;
        if syncs_each && self.len > self.padded && self.unwritten.len() < SMALL_WRITE {
            self.write_padding();
        }
        self.unwritten.clear();
        self.unwritten.copied.shrink_to(KEPT_CAPACITY);
        Ok(())
    }

    /// Only an optimization: if it fails, the next write finds out why.
    fn write_padding(&mut self) {
        let padding = padding::at(self.len, (self.len as usize).saturating_mul(4));
        self.padded = self.len + padding.len() as u64;
        // The last line goes first. Redis refuses a hole, but it would add its commands to a line
        // that a crash had left without an end, and so lose them.
        let (body, last) = padding::split_last_line(padding);
        let written = self.file.write_all_at(last, self.len + body.len() as u64);
        if written.and_then(|()| self.file.write_all_at(body, self.len)).is_err() {
            _ = self.file.set_len(self.len);
            self.reserved = self.len;
        }
    }

    /// Whether the path still leads to this file, and nobody has cut it or written over it. Bytes
    /// from before the last writes are looked at too, since a write past a cut hides the cut.
    pub fn is_intact(&mut self) -> bool {
        let file = &*self.file;
        let is_intact = file.is_at(&self.path).is_ok_and(|is_at| is_at)
            && self.verified.is_in(file)
            && (self.latest == self.verified || self.latest.is_in(file));
        self.verified.clone_from(&self.latest);
        is_intact
    }

    /// Must not be tried again after a failure.
    pub fn sync(&mut self) -> Result {
        self.file.sync().map_err(DiskError::to("sync", &self.path))?;
        self.synced = self.len;
        if self.firm <= self.len {
            self.firm_and_synced = self.firm;
        }
        Ok(())
    }

    /// Keeps space set aside ahead: plenty if there is, and at least `needed`.
    pub fn reserve(&mut self, needed: u64) -> Result {
        let plenty = self.len.clamp(*ROOM.start(), *ROOM.end());
        if self.room() >= needed.max(plenty / 2) {
            return Ok(());
        }
        let start = self.encoded_len();
        let mut result = Ok(());
        for len in [needed + plenty, needed] {
            let more = start + self.room()..start + len;
            result = if more.is_empty() { Ok(()) } else { self.file.reserve(more) };
            if result.is_ok() {
                self.reserved = self.reserved.max(start + len);
                break;
            }
        }
        result.map_err(DiskError::to("reserve space in", &self.path))
    }

    /// Leaves nothing after the last record. The next sync makes that safe.
    pub fn trim(&mut self) -> Result {
        self.file.set_len(self.len).map_err(DiskError::to("cut", &self.path))?;
        self.padded = self.len;
        self.reserved = self.len;
        Ok(())
    }
}
