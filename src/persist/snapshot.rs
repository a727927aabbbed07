//! Snapshot files: written from a frozen view, and loaded on two threads.

use std::ops::Range;
use std::path::Path;
use std::sync::mpsc;

use super::{Contents, Disk, DiskError, FileWriter, Layout, Meter, Result};
use crate::clock::{Micros, Timestamp};
use crate::config::Config;
use crate::keyspace::{self, AccessPolicy, Database};
use crate::pages::{KeyHash, PREFETCH_GROUP, memory};
use crate::rdb::{self, Arriving, FileError, FileReader, Item, Snapshot, Window};
use crate::resp::number::parse_integer;
use crate::value::{Limits, Object};

/// The aux field that says when a snapshot was frozen, in microseconds.
pub const FROZEN_AT: &str = "amberkv-time";

/// Items that the decoding thread hands over at a time.
const PARCEL_ITEMS: usize = 2048;
/// It also hands over after this many bytes, so that progress shows and pages are released.
const PARCEL_BYTES: usize = 4 * 1024 * 1024;
/// Enough to keep one thread busy while the other waits for memory or for a core.
const QUEUED_PARCELS: usize = 32;
/// A snapshot that is still arriving is decoded this many bytes at a time, or a whole key if more.
const WINDOW_BYTES: usize = 4 * 1024 * 1024;
/// Smaller files are not worth a second thread.
const PARALLEL_FROM: usize = 256 * 1024;

/// Writes and syncs a snapshot at `path`, and returns its length.
pub fn write(
    disk: &dyn Disk,
    path: &Path,
    snapshot: Snapshot,
    options: rdb::Options,
    meter: &Meter,
) -> Result<u64> {
    FileWriter::write_synced(disk, path, |out| {
        rdb::write_file(snapshot, options, &mut meter.until_cancelled(out), &mut meter.reporter())
    })
}

/// Replaces the directory's snapshot. Until this succeeds, the old one stays whole.
pub fn save(
    disk: &dyn Disk,
    layout: &Layout,
    snapshot: Snapshot,
    options: rdb::Options,
    meter: &Meter,
) -> Result {
    let (temporary, path) = (layout.temporary_snapshot(), layout.snapshot());
    write(disk, &temporary, snapshot, options, meter)?;
    let renamed = disk.rename(&temporary, &path).inspect_err(|_| _ = disk.remove(&temporary));
    renamed.map_err(DiskError::to("replace", &path))?;
    disk.sync_names(&layout.directory)
}

/// When the snapshot at the start of a file was frozen, if it says. Redis says only the second.
pub fn frozen_at(file: &[u8]) -> Option<Micros> {
    let (mut reader, mut time) = (FileReader::new(file, &Limits::default()).ok()?, None);
    while let Ok(Some(Item::Aux(name, value))) = reader.next_item() {
        let number = parse_integer(&value).and_then(|number| u64::try_from(number).ok());
        if name == FROZEN_AT.as_bytes() {
            return number.map(Micros);
        } else if name == b"ctime" {
            time = number.and_then(|seconds| seconds.checked_add(1)?.checked_mul(1_000_000));
        }
    }
    time.map(Micros)
}

pub struct LoadOptions {
    pub databases: usize,
    by_slot: bool,
    pub limits: Limits,
    access: AccessPolicy,
    now: Timestamp,
    /// Keys that expired before this are left out. They must stay if commands are to follow.
    pub drop_expired_before: Option<Timestamp>,
}

impl LoadOptions {
    /// For a load that keeps every key.
    pub fn new(config: &Config, now: Timestamp) -> Self {
        let (databases, access) = (config.database_count(), config.into());
        let by_slot = config.cluster_enabled;
        Self { databases, by_slot, limits: config.into(), access, now, drop_expired_before: None }
    }
}

pub struct Loaded {
    pub databases: Vec<Database>,
    pub libraries: Vec<Vec<u8>>,
    pub aux_fields: Vec<(Vec<u8>, Vec<u8>)>,
    pub expired: usize,
    /// Where the snapshot ends in its file.
    pub len: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("before offset {offset}: the key {key} appears twice")]
    DuplicateKey { offset: usize, key: String },
    #[error("it uses database {0}: raise the directive 'databases' above that")]
    TooFewDatabases(u32),
    #[error("{0} bytes follow its end")]
    Excess(usize),
    #[error("{0}")]
    Library(String),
    #[error("there is no memory for it beside the present data")]
    NoMemory,
    #[error("loading was interrupted")]
    Interrupted,
}

/// What another copy of a snapshot that did not load is good for.
#[derive(PartialEq)]
pub enum Outlook {
    /// The fault was not the snapshot's.
    Good,
    /// It is damaged, which may have happened on the way.
    Doubtful,
    Hopeless,
}

impl LoadError {
    pub fn outlook(&self) -> Outlook {
        match self {
            Self::Interrupted | Self::NoMemory => Outlook::Good,
            Self::File(error) if error.fault.is_unsupported() => Outlook::Hopeless,
            Self::TooFewDatabases(_) | Self::Library(_) => Outlook::Hopeless,
            Self::File(_) | Self::DuplicateKey { .. } | Self::Excess(_) => Outlook::Doubtful,
        }
    }
}

type Loading = Result<Loaded, LoadError>;
/// It is told the offset now and then, and says whether to go on.
type Progress<'a> = &'a mut dyn FnMut(usize) -> bool;

/// Decoded items, and the offset that was reached.
struct Parcel {
    items: Vec<(KeyHash, Item)>,
    offset: usize,
}

/// Loads the snapshot at the start of `contents`. Nothing is returned unless all of it checks out.
pub fn load(contents: &dyn Contents, options: &LoadOptions, progress: Progress) -> Loading {
    let reader = FileReader::new(contents, &options.limits)?;
    let parcels = decode(reader, |range| contents.release(range), options);
    build(parcels, contents.len() >= PARALLEL_FROM, options, progress)
}

/// Like `load`, but decodes a snapshot while its pieces arrive. They must hold nothing else.
pub fn load_arriving(
    pieces: impl Iterator<Item = Vec<u8>> + Send,
    options: &LoadOptions,
    progress: Progress,
) -> Loading {
    let mut arrived = 0;
    let mut pieces = pieces.fuse().inspect(|piece| arrived += piece.len());
    let reader = FileReader::through(Arriving::new(&mut pieces, WINDOW_BYTES), &options.limits)?;
    let loaded = build(decode(reader, |_| {}, options), true, options, progress)?;
    pieces.for_each(drop);
    match arrived - loaded.len {
        0 => Ok(loaded),
        excess => Err(LoadError::Excess(excess)),
    }
}

fn build(
    mut parcels: impl Iterator<Item = Result<Parcel, FileError>> + Send,
    is_parallel: bool,
    options: &LoadOptions,
    progress: Progress,
) -> Loading {
    let databases = vec![Database::new(options.by_slot); options.databases];
    let loaded =
        Loaded { databases, libraries: Vec::new(), aux_fields: Vec::new(), expired: 0, len: 0 };
    let mut builder = Builder { loaded, db: 0, options };
    let mut accept = |parcel: Result<Parcel, FileError>| {
        builder.take(parcel?)?;
        if progress(builder.loaded.len) { Ok(()) } else { Err(LoadError::Interrupted) }
    };
    let on_two_threads = is_parallel.then(|| {
        std::thread::scope(|scope| {
            let ((sender, receiver), parcels) = (mpsc::sync_channel(QUEUED_PARCELS), &mut parcels);
            let decoder = std::thread::Builder::new().spawn_scoped(scope, move || {
                parcels.try_for_each(|parcel| sender.send(parcel).ok());
                memory::leave_thread();
            });
            decoder.ok().map(|_| receiver.into_iter().try_for_each(&mut accept))
        })
    });
    on_two_threads.flatten().unwrap_or_else(|| parcels.try_for_each(&mut accept))?;
    memory::purge();
    Ok(builder.loaded)
}

/// `release` is told which parts of the file have been left behind.
fn decode(
    mut reader: FileReader<impl Window>,
    release: impl Fn(Range<usize>),
    options: &LoadOptions,
) -> impl Iterator<Item = Result<Parcel, FileError>> {
    let (mut is_done, mut released) = (false, 0);
    std::iter::from_fn(move || {
        let (start, mut items) = (reader.offset(), Vec::new());
        if is_done {
            return None;
        }
        items.reserve(PARCEL_ITEMS);
        while !is_done && items.len() < PARCEL_ITEMS && reader.offset() - start < PARCEL_BYTES {
            match reader.next_item() {
                Ok(Some(Item::Key(object))) => {
                    object.set_access(options.access.stamp(options.now, *reader.usage()));
                    items.push((keyspace::hash(options.by_slot, object.key()), Item::Key(object)));
                }
                Ok(Some(item)) => items.push((KeyHash::default(), item)),
                Ok(None) => is_done = true,
                Err(error) => {
                    is_done = true;
                    return Some(Err(error));
                }
            }
        }
        if start - released >= PARCEL_BYTES {
            // Reading on from the last release mapped some of the pages before it again.
            let from = std::mem::replace(&mut released, start).saturating_sub(PARCEL_BYTES);
            release(from..start);
        }
        Some(Ok(Parcel { items, offset: reader.offset() }))
    })
}

struct Builder<'a> {
    loaded: Loaded,
    db: usize,
    options: &'a LoadOptions,
}

impl Builder<'_> {
    fn take(&mut self, Parcel { items, offset }: Parcel) -> Result<(), LoadError> {
        self.loaded.len = offset;
        let mut items = items.into_iter();
        while items.len() > 0 {
            let mut hashes = [KeyHash::default(); PREFETCH_GROUP];
            for ((hash, item), ahead) in items.as_slice().iter().zip(&mut hashes) {
                *ahead = *hash;
                if let Item::Key(object) = item {
                    object.prefetch();
                }
            }
            self.loaded.databases[self.db].objects().prefetch(&hashes);
            let mut group = items.by_ref().take(PREFETCH_GROUP);
            group.try_for_each(|(hash, item)| self.add(hash, item))?;
        }
        Ok(())
    }

    #[inline]
    fn add(&mut self, hash: KeyHash, item: Item) -> Result<(), LoadError> {
        let Loaded { databases, libraries, aux_fields, .. } = &mut self.loaded;
        match item {
            Item::Key(object) => self.add_key(hash, object)?,
            Item::Database(db) if (db as usize) < databases.len() => self.db = db as usize,
            Item::Database(db) => return Err(LoadError::TooFewDatabases(db)),
            Item::ExpectedKeys(keys) => databases[self.db].expect(keys),
            Item::Library(source) => libraries.push(source),
            Item::Aux(name, value) => aux_fields.push((name, value)),
            Item::Unused(what) => log::warn!("Leaving out {what}: amberkv does not run modules"),
        }
        Ok(())
    }

    #[inline]
    fn add_key(&mut self, hash: KeyHash, object: Object) -> Result<(), LoadError> {
        let (database, offset) = (&mut self.loaded.databases[self.db], self.loaded.len);
        if database.objects().find(hash, object.key()).is_some() {
            return Err(LoadError::DuplicateKey { offset, key: rdb::show_key(object.key()) });
        }
        match object.expiry().zip(self.options.drop_expired_before) {
            Some((expiry, now)) if expiry < now => self.loaded.expired += 1,
            _ => database.insert_new(hash, object),
        }
        Ok(())
    }
}
