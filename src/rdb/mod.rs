//! The RDB codec: the one encoding of values, for `DUMP`, `RESTORE`, files and replication.

use std::io::{self, Write};

use crate::config::{Config, FieldExpiryFormat};
use crate::pages::Table;
use crate::value::{Large, Limits, Object};

/// How values are written.
#[derive(Clone, Copy)]
pub struct Options {
    pub compress: bool,
    pub field_expiry: FieldExpiryFormat,
}

impl From<&Config> for Options {
    fn from(config: &Config) -> Self {
        Self { compress: config.rdbcompression, field_expiry: config.rdb_field_expiry_format }
    }
}

/// A frozen view of everything that a file holds.
#[derive(Default)]
pub struct Snapshot {
    pub databases: Vec<FrozenDatabase>,
    /// The source of each function library.
    pub libraries: Vec<Vec<u8>>,
    /// Auxiliary fields.
    pub notes: Vec<(&'static str, String)>,
}

pub struct FrozenDatabase {
    pub number: u32,
    pub objects: Table<Large>,
    /// How many of its keys have an expiry.
    pub expiring: usize,
    /// If false, it holds no stream and no field with an expiry.
    pub may_hold_newer_values: bool,
}

/// Writes a whole file in large pieces, letting go of each part of the view once it is written.
/// `progress` is told now and then how many keys are done.
pub fn write_file(
    _: Snapshot,
    _: Options,
    _out: &mut dyn Write,
    _progress: &mut dyn FnMut(usize),
) -> io::Result<()> {
    todo!()
}

/// What a file holds, in its order.
pub enum Item {
    /// The keys that follow belong to this database.
    Database(u32),
    /// How many keys it claims to have. Never more than the rest of the file could hold.
    ExpectedKeys(usize),
    /// With its expiry, which may have passed.
    Key(Object),
    Library(Vec<u8>),
    Note(Vec<u8>, Vec<u8>),
}

/// Says what is wrong, at which offset, and in which key.
#[derive(Debug, thiserror::Error)]
#[error("at offset {offset}")]
pub struct FileError {
    pub offset: usize,
}

/// Reads a file from the start of some bytes, checksumming them as it goes.
pub struct FileReader<'a> {
    _bytes: &'a [u8],
}

impl<'a> FileReader<'a> {
    pub fn new(_bytes: &'a [u8], _: &Limits) -> Result<Self, FileError> {
        todo!()
    }

    /// `None` once the end mark and the checksum have been read and verified.
    pub fn next_item(&mut self) -> Result<Option<Item>, FileError> {
        todo!()
    }

    /// How many bytes have been read. Other bytes may follow a file's end.
    pub fn offset(&self) -> usize {
        todo!()
    }
}
