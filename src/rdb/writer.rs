//! Writes a file: key by key in a version that the caller picks, or whole from a frozen view.

use std::io::{self, Write};

use super::format::{self, CHECKSUM_PROMISE, Version, opcode};
use super::{Options, Output, encode};
use crate::clock::Timestamp;
use crate::keyspace::{AccessPolicy, Database, Objects, Usage};
use crate::value::Object;

/// Progress is reported after this many keys.
const PROGRESS_KEYS: usize = 4096;

/// A frozen view of everything that a file holds.
#[derive(Clone, Default)]
pub struct Snapshot {
    pub databases: Vec<FrozenDatabase>,
    /// The source of each function library.
    pub libraries: Vec<Vec<u8>>,
    pub aux_fields: Vec<(&'static str, String)>,
    /// How to read the keys' stamps, and when the view was frozen.
    pub access: Option<(AccessPolicy, Timestamp)>,
}

#[derive(Clone)]
pub struct FrozenDatabase {
    pub number: u32,
    pub objects: Objects,
    /// How many of its keys have an expiry.
    pub expiring: usize,
    /// If false, it holds no stream, no array and no field with an expiry.
    pub may_hold_newer_values: bool,
}

impl FrozenDatabase {
    pub fn of(number: u32, database: &Database) -> Self {
        let (objects, expiring) = (database.objects().clone(), database.expiring());
        Self { number, objects, expiring, may_hold_newer_values: database.had_newer_values() }
    }
}

impl Snapshot {
    /// The oldest version that holds all of it.
    fn version(&self, options: Options) -> Version {
        let oldest = if self.libraries.is_empty() { Version::STREAMS } else { Version::REDIS_7 };
        let databases = self.databases.iter().filter(|database| database.may_hold_newer_values);
        databases
            .flat_map(|database| database.objects.iter())
            .map(|object| encode::required_version(object, options.field_expiry).version)
            .fold(oldest, Version::with)
    }
}

/// Writes a whole file in large pieces, letting go of each part of the view once it is written.
/// `progress` is told now and then how many keys are done.
pub fn write_file(
    snapshot: Snapshot,
    options: Options,
    out: &mut dyn Write,
    progress: &mut dyn FnMut(usize),
) -> io::Result<()> {
    let mut writer = FileWriter::new(out, snapshot.version(options), options);
    for (name, value) in &snapshot.aux_fields {
        writer.aux(name.as_bytes(), value.as_bytes());
    }
    for source in &snapshot.libraries {
        writer.library(source);
    }
    let mut done = 0;
    for database in snapshot.databases {
        writer.database(database.number);
        writer.expect_keys(database.objects.len(), database.expiring);
        database.objects.consume(|object| {
            done += 1;
            if done % PROGRESS_KEYS == 0 {
                progress(done);
            }
            let usage = snapshot.access.map(|(policy, now)| policy.usage(object.access(), now));
            writer.key(object, usage.unwrap_or_default())
        })?;
    }
    progress(done);
    writer.finish()
}

/// Writes one record at a time. An error of the sink comes from the next `key` or from `finish`.
pub struct FileWriter<'a> {
    out: Output<'a>,
    target: encode::Target,
}

impl<'a> FileWriter<'a> {
    /// `version` is at least `Version::STREAMS`.
    pub fn new(sink: &'a mut dyn Write, version: Version, options: Options) -> Self {
        let magic = if version.is_valkey() { format::VALKEY_MAGIC } else { format::REDIS_MAGIC };
        let digits = format::HEADER_BYTES - magic.len();
        let mut out = Output::to(sink, options.compress);
        out.bytes(format!("{magic}{version:0digits$}").as_bytes());
        out.bytes(CHECKSUM_PROMISE);
        Self { out, target: encode::Target::new(version, options.field_expiry) }
    }

    pub fn aux(&mut self, name: &[u8], value: &[u8]) {
        self.out.byte(opcode::AUX);
        self.out.string(name);
        self.out.string(value);
    }

    /// Only from `Version::REDIS_7` on.
    pub fn library(&mut self, source: &[u8]) {
        self.out.byte(opcode::LIBRARY);
        self.out.string(source);
    }

    /// The keys that follow belong to this database.
    pub fn database(&mut self, number: u32) {
        self.out.byte(opcode::DATABASE);
        self.out.number(number.into());
    }

    /// Lets a reader size its tables for the current database.
    pub fn expect_keys(&mut self, keys: usize, expiring: usize) {
        self.out.byte(opcode::TABLE_SIZES);
        self.out.count(keys);
        self.out.count(expiring);
    }

    /// Leaves out what the version cannot hold. `required_version` tells whether there is any.
    #[inline]
    pub fn key(&mut self, object: &Object, usage: Usage) -> io::Result<()> {
        if let Some(expiry) = object.expiry() {
            self.out.byte(opcode::EXPIRY_MILLIS);
            self.out.millis(expiry.0);
        }
        if let Some(seconds) = usage.idle_seconds {
            self.out.byte(opcode::IDLE_TIME);
            self.out.number(seconds);
        }
        if let Some(frequency) = usage.frequency {
            self.out.bytes(&[opcode::FREQUENCY, frequency]);
        }
        encode::record(&mut self.out, Some(object.key()), object, self.target);
        self.out.check()
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.out.byte(opcode::END);
        self.out.seal();
        self.out.check()
    }
}
