//! Records written as a snapshot of a given version, and what that version would lose of them.

use std::io::{self, Write};

use crate::cli::streaming::Record;
use crate::clock::{Micros, Timestamp};
use crate::config::{FieldExpiryFormat, quote};
use crate::persist::snapshot::FROZEN_AT;
use crate::rdb::{FileWriter, LATEST_IN_REDIS, Options, Version, required_version, version_of};
use crate::value::{Hash, Kind, Limits, Object, Shape, hash};

/// The aux fields that stay true of a rewritten file. A replication offset, for one, does not.
const KEPT_AUX: [&[u8]; 2] = [b"ctime", FROZEN_AT.as_bytes()];

pub struct Rewriter<'a> {
    writer: FileWriter<'a>,
    version: Version,
    selected: Option<u32>,
    now: Timestamp,
    limits: Limits,
}

impl<'a> Rewriter<'a> {
    pub fn new(out: &'a mut dyn Write, version: Version) -> Self {
        // Before its own version, which implies its own layouts, Valkey read those of Redis.
        let options = Options { compress: true, field_expiry: FieldExpiryFormat::Redis };
        let (writer, now) = (FileWriter::new(out, version, options), Micros::now().timestamp());
        Self { writer, version, selected: None, now, limits: Limits::default() }
    }

    /// What `write` would leave out of a record.
    pub fn loss(&self, record: &Record) -> Option<String> {
        match *record {
            Record::Key { db, object, .. } => {
                // Valkey's version holds the field expiries that Redis's does.
                let needed = required_version(object, FieldExpiryFormat::Redis);
                (!self.version.holds(needed.version)).then(|| {
                    let holds_some =
                        needed.version.is_valkey() && self.version >= Version::REDIS_FIELD_EXPIRY;
                    let which = if holds_some { " after the year 10889" } else { "" };
                    let (what, key) = (needed.feature, quote(object.key()));
                    format!("{what}{which}, in the key {key} of database {db}")
                })
            }
            Record::Library(source) if self.version < Version::REDIS_7 => {
                let first_line = source.split(|&byte| byte == b'\n').next().unwrap_or_default();
                Some(format!("the function library {}", quote(first_line)))
            }
            _ => None,
        }
    }

    /// Says whether a key was written.
    pub fn write(&mut self, record: Record) -> io::Result<bool> {
        match record {
            Record::Key { object, .. } if !self.version.holds(version_of(object.kind())) => {}
            Record::Key { db, object, usage, .. } => {
                self.select(db);
                let needed = required_version(object, FieldExpiryFormat::Redis).version;
                if self.version.holds(needed) || !object.is(Kind::Hash) {
                    return self.writer.key(object, *usage).map(|()| true);
                }
                if let Some(hash) = self.with_fewer_expiries(object) {
                    return self.writer.key(&hash, *usage).map(|()| true);
                }
            }
            Record::ExpectedKeys { db, count } => {
                self.select(db);
                self.writer.expect_keys(count, 0);
            }
            Record::Library(source) if self.version >= Version::REDIS_7 => {
                self.writer.library(source);
            }
            Record::Aux(name, value) if KEPT_AUX.contains(&name) => self.writer.aux(name, value),
            Record::Library(_) | Record::Aux(..) => {}
        }
        Ok(false)
    }

    pub fn finish(self) -> io::Result<()> {
        self.writer.finish()
    }

    fn select(&mut self, db: u32) {
        if self.selected.replace(db) != Some(db) {
            self.writer.database(db);
        }
    }

    /// Without the times that the version cannot hold. A field whose time has passed would come back to life if it only lost that time.
    fn with_fewer_expiries(&self, hash: &Object) -> Option<Object> {
        let mut builder = hash::Builder::new(&self.limits);
        let has_expiries = self.version >= Version::REDIS_FIELD_EXPIRY;
        let is_held = |expiry: &Timestamp| has_expiries && *expiry <= LATEST_IN_REDIS;
        let fields = Hash::view(hash).iter();
        let living = fields.filter(|field| field.expiry.is_none_or(|expiry| expiry >= self.now));
        living
            .for_each(|field| builder.push(field.name, field.value, field.expiry.filter(is_held)));
        builder.finish(hash.key(), hash.expiry()).ok().flatten()
    }
}
