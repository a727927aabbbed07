//! Writes the base of an AOF: a snapshot or, with `aof-use-rdb-preamble no`, commands. Those are
//! divided into records as an increment's are, so they too have checksums. An empty one ends it.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::record::RecordHeader;
use super::{AofReader, Commands, Disk, FileHeader, FileWriter, Layout, Meter, Result, snapshot};
use crate::clock::Micros;
use crate::rdb::{self, Snapshot};

/// A record ends with the command that takes it to this size.
const RECORD_BYTES: usize = 256 * 1024;

#[derive(Clone, Copy)]
pub enum Form {
    Snapshot(rdb::Options),
    Commands { salt: u64, frozen_at: Micros },
}

impl Form {
    /// How the name of such a base ends.
    pub fn suffix(self) -> &'static str {
        if matches!(self, Self::Snapshot(_)) { "base.rdb" } else { "base.aof" }
    }
}

/// A base that is synced, under a temporary name.
pub struct Base {
    pub path: PathBuf,
    pub len: u64,
    pub form: Form,
}

/// `number` sets it apart from the others that are being written.
pub fn write(
    disk: &dyn Disk,
    layout: &Layout,
    number: u64,
    view: Snapshot,
    form: Form,
    meter: &Meter,
) -> Result<Base> {
    let path = layout.temporary(format!("{number}.base"));
    let len = match form {
        Form::Snapshot(options) => snapshot::write(disk, &path, view, options, meter)?,
        Form::Commands { salt, frozen_at } => {
            write_commands(disk, &path, view, salt, frozen_at, meter)?
        }
    };
    Ok(Base { path, len, form })
}

/// When the view was frozen that a base holds, if it says.
pub fn frozen_at(file: &[u8]) -> Option<Micros> {
    let mut reader = AofReader::new(file, 0);
    match reader.header() {
        Some(_) => reader.next_record().ok()??.time,
        None => snapshot::frozen_at(file),
    }
}

fn write_commands(
    disk: &dyn Disk,
    path: &Path,
    view: Snapshot,
    salt: u64,
    time: Micros,
    meter: &Meter,
) -> Result<u64> {
    FileWriter::write_synced(disk, path, |out| {
        let header = FileHeader { salt, base: 0, previous_len: 0 }.encode();
        out.write_all(&header)?;
        let offset = header.len() as u64;
        let mut records = Records { out, salt, time, offset, commands: Vec::new() };
        let (mut commands, mut report, mut done) =
            (Commands::new(&mut records), meter.reporter(), 0);
        view.libraries.iter().try_for_each(|source| commands.library(source))?;
        for database in view.databases {
            database.objects.consume(|object| {
                done += 1;
                report(done);
                commands.key(database.number, object)
            })?;
        }
        records.flush().and_then(|()| records.flush())
    })
}

/// Takes whole commands, and writes them as records.
struct Records<'a> {
    out: &'a mut FileWriter,
    salt: u64,
    time: Micros,
    offset: u64,
    commands: Vec<u8>,
}

impl Write for Records<'_> {
    fn write(&mut self, command: &[u8]) -> io::Result<usize> {
        if self.commands.len() >= RECORD_BYTES {
            self.flush()?;
        }
        self.commands.write(command)
    }

    /// The file is synced before anybody reads it, so each record vouches for all before it.
    fn flush(&mut self) -> io::Result<()> {
        let (header, mut record) =
            (RecordHeader { time: self.time, synced: self.offset }, Vec::new());
        header.encode(&mut record, self.salt, self.offset, std::iter::once(&self.commands[..]));
        record.extend_from_slice(&self.commands);
        self.commands.clear();
        self.offset += record.len() as u64;
        self.out.write_all(&record)
    }
}
