//! Decides what a data directory holds, and reads it. Nothing here changes a file.

use std::io::ErrorKind::NotFound;
use std::path::{Path, PathBuf};

use super::aof_reader::Damage;
use super::record::RECORD_HEADER_LEN;
use super::{AofReader, AofRecord, Ending, FileHeader, snapshot};
use super::{Contents, Disk, DiskError, Layout, Manifest};
use crate::clock::Micros;
use crate::config::MAX_SECTOR;

/// Read bytes of an AOF are let go in steps of this size.
const RELEASE_EVERY: usize = 4 * 1024 * 1024;

/// What there is in a directory, as far as it decides what is loaded.
#[derive(Clone, Copy, Debug)]
pub struct State {
    pub aof_is_on: bool,
    pub has_manifest: bool,
    /// Whether there is a base or an increment, and no marker that a new AOF was being started.
    pub has_parts: bool,
    pub has_single_aof: bool,
    pub has_snapshot: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Plan {
    StartEmpty,
    LoadSnapshot,
    LoadAof,
    LoadSingleAof,
    RefuseLostManifest,
}

const YES: Option<bool> = Some(true);
const NO: Option<bool> = Some(false);
const ANY: Option<bool> = None;

/// Every state matches exactly one row.
#[rustfmt::skip]
const DECISIONS: [([Option<bool>; 5], Plan); 7] = [
    // AOF on, manifest, parts, single AOF, snapshot
    ([NO,  ANY, ANY, ANY, NO ], Plan::StartEmpty),
    ([NO,  ANY, ANY, ANY, YES], Plan::LoadSnapshot),
    ([YES, YES, ANY, ANY, ANY], Plan::LoadAof),
    ([YES, NO,  YES, ANY, ANY], Plan::RefuseLostManifest),
    ([YES, NO,  NO,  YES, ANY], Plan::LoadSingleAof),
    ([YES, NO,  NO,  NO,  YES], Plan::LoadSnapshot),
    ([YES, NO,  NO,  NO,  NO ], Plan::StartEmpty),
];

impl State {
    pub fn survey(disk: &dyn Disk, layout: &Layout, aof_is_on: bool) -> Result<Self, DiskError> {
        let names = list(disk, layout)?;
        Ok(Self {
            aof_is_on,
            has_manifest: disk.exists(&layout.manifest())? && !is_superseded(disk, layout)?,
            has_parts: names.iter().any(|name| layout.is_part(name))
                && !disk.exists(&layout.starting_marker())?,
            has_single_aof: disk.exists(&layout.single_aof())?,
            has_snapshot: disk.exists(&layout.snapshot())?,
        })
    }

    fn matching_rows(self) -> impl Iterator<Item = Plan> {
        let Self { aof_is_on, has_manifest, has_parts, has_single_aof, has_snapshot } = self;
        let facts = [aof_is_on, has_manifest, has_parts, has_single_aof, has_snapshot];
        let holds = move |row: [Option<bool>; 5]| {
            row.iter().zip(facts).all(|(wanted, fact)| wanted.is_none_or(|wanted| wanted == fact))
        };
        DECISIONS.into_iter().filter(move |(row, _)| holds(*row)).map(|(_, plan)| plan)
    }

    pub fn plan(self) -> Plan {
        self.matching_rows().next().expect("the table covers every state")
    }
}

pub(super) fn list(disk: &dyn Disk, layout: &Layout) -> Result<Vec<String>, DiskError> {
    let directory = &layout.aof_directory;
    let mut names = disk.list(directory).map_err(DiskError::to("list", directory))?;
    names.sort();
    Ok(names)
}

/// When the AOF, in either form, was last written.
pub fn aof_modified(disk: &dyn Disk, layout: &Layout) -> Result<Option<Micros>, DiskError> {
    let manifest = match read_manifest(disk, &layout.manifest()) {
        Err(Refusal::Disk(error)) if error.cause.kind() != NotFound => return Err(error),
        other => other.unwrap_or_default(),
    };
    let parts = manifest.parts().map(|part| layout.in_aof(&part.name));
    parts.chain([layout.single_aof()]).try_fold(None, |latest: Option<Micros>, path| {
        Ok(latest.max(disk.examine(&path)?.map(|stat| stat.modified)))
    })
}

/// Whether an AOF had been given up for a new one that was never completed, and the snapshot was
/// frozen after its last write. Then the snapshot holds all that it does, and more.
fn is_superseded(disk: &dyn Disk, layout: &Layout) -> Result<bool, DiskError> {
    /// A file's time comes from a coarser clock.
    const SLACK_MICROS: u64 = 10_000;
    let path = layout.snapshot();
    if !disk.exists(&layout.starting_marker())? || !disk.exists(&path)? {
        return Ok(false);
    }
    let frozen = snapshot::frozen_at(&disk.contents(&path)?);
    let times = frozen.zip(aof_modified(disk, layout)?);
    Ok(times.is_some_and(|(frozen, written)| frozen.0 > written.0 + SLACK_MICROS))
}

type Result<T = (), E = Refusal> = std::result::Result<T, E>;

/// Why data cannot be served.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error("{path:?} is damaged at offset {offset}: {problem}")]
    DamagedAof { path: PathBuf, offset: u64, problem: String },
    #[error("{path:?} cannot be loaded: {problem}")]
    Unloadable { path: PathBuf, problem: String },
    #[error("{0:?} is listed in the manifest, but is missing")]
    MissingPart(PathBuf),
    #[error("{0:?} holds commands, but the manifest does not list it")]
    UnlistedPart(PathBuf),
    #[error(
        "{0:?} does not follow the file before it in the manifest: one is missing or cut short"
    )]
    BrokenChain(PathBuf),
    #[error("{0:?} is missing, though the AOF's other files are there")]
    LostManifest(PathBuf),
    /// The sink wants no more.
    #[error("reading was interrupted")]
    Interrupted,
}

impl Refusal {
    pub fn bad_command(path: &Path, offset: usize, error: impl std::fmt::Display) -> Self {
        Self::unloadable(path, format_args!("the command at offset {offset} fails: {error}"))
    }

    pub fn damaged(path: &Path, offset: u64, problem: &str) -> Self {
        Self::DamagedAof { path: path.to_owned(), offset, problem: problem.into() }
    }

    pub fn unloadable(path: &Path, problem: impl ToString) -> Self {
        Self::Unloadable { path: path.to_owned(), problem: problem.to_string() }
    }
}

/// Takes what recovery reads.
pub trait Sink {
    /// Loads the snapshot at the start of a file, and returns its length.
    fn snapshot(&mut self, path: &Path, contents: &dyn Contents) -> Result<usize>;
    fn commands(&mut self, path: &Path, record: &AofRecord) -> Result;
    /// Whether damage this many bytes before a file's end is to count as a torn write.
    fn forgives(&self, _bytes: usize) -> bool {
        false
    }
}

pub fn read_manifest(disk: &dyn Disk, path: &Path) -> Result<Manifest> {
    Manifest::parse(&disk.contents(path)?).map_err(|error| Refusal::unloadable(path, error))
}

/// Refuses a manifest that leaves out commands later than the ones that it lists.
pub fn check_nothing_is_unlisted(disk: &dyn Disk, layout: &Layout, manifest: &Manifest) -> Result {
    if disk.exists(&layout.starting_marker())? {
        return Ok(());
    }
    let last = manifest.increments.last().and_then(|part| layout.parse(&part.name));
    for name in list(disk, layout)?.iter().filter(|name| !manifest.lists(name)) {
        let path = layout.in_aof(name);
        let is_later = |sequence| last.is_none_or(|(last, _)| sequence > last);
        if matches!(layout.parse(name), Some((sequence, "incr.aof")) if is_later(sequence))
            && may_hold_commands(&disk.contents(&path)?)
        {
            return Err(Refusal::UnlistedPart(path));
        }
    }
    Ok(())
}

/// An increment that has just been made holds its header, and at most a sector of empty records.
fn may_hold_commands(increment: &[u8]) -> bool {
    let mut reader = AofReader::new(increment, 0);
    // Without a header, the junk of a power cut reads as damage.
    let is_ours = reader.header().is_some();
    let mut records = std::iter::from_fn(|| match reader.next_record() {
        Err(_) if !is_ours => None,
        next => next.transpose(),
    });
    increment.len() > MAX_SECTOR as usize + RECORD_HEADER_LEN
        || records.any(|record| !record.is_ok_and(|record| record.commands.is_empty()))
}

/// Reads one generation of the AOF into `sink`, and says how its last increment ends.
pub fn read_aof(
    disk: &dyn Disk,
    layout: &Layout,
    manifest: &Manifest,
    sink: &mut dyn Sink,
) -> Result<Option<Ending>> {
    for path in manifest.parts().map(|part| layout.in_aof(&part.name)) {
        if !disk.exists(&path)? {
            return Err(Refusal::MissingPart(path));
        }
    }
    if let Some(base) = &manifest.base {
        let path = layout.in_aof(&base.name);
        let contents = disk.contents(&path)?;
        let is_snapshot = base.name.ends_with(".rdb") || begins_with_snapshot(&contents);
        let ending = read_contents(&path, &*contents, is_snapshot, sink)?;
        require_whole(&path, ending)?;
        if !is_snapshot && !ending.is_sealed && is_own_base(disk, layout, manifest)? {
            return Err(Refusal::unloadable(&path, "it was cut short"));
        }
    }
    let mut previous: Option<(PathBuf, Ending)> = None;
    for part in &manifest.increments {
        let path = layout.in_aof(&part.name);
        let contents = disk.contents(&path)?;
        if let Some((path, ending)) = &previous {
            require_whole(path, *ending)?;
        }
        let follows = |header: FileHeader| match &previous {
            Some((_, ending)) => header.previous_len == ending.len,
            None => header.base == manifest.base.as_ref().map_or(0, |base| base.sequence),
        };
        if !FileHeader::decode(&contents).is_none_or(follows) {
            return Err(Refusal::BrokenChain(path));
        }
        let ending = read_contents(&path, &*contents, false, sink)?;
        previous = Some((path, ending));
    }
    Ok(previous.map(|(_, ending)| ending))
}

/// Whether amberkv wrote the base, and so made the increment of the same number with it.
fn is_own_base(disk: &dyn Disk, layout: &Layout, manifest: &Manifest) -> Result<bool> {
    let pair = manifest.base.as_ref().zip(manifest.increments.first());
    let Some((_, first)) = pair.filter(|(base, first)| base.sequence == first.sequence) else {
        return Ok(false);
    };
    Ok(FileHeader::decode(&disk.contents(&layout.in_aof(&first.name))?).is_some())
}

/// Reads one file of commands, which may begin with a snapshot, into `sink`.
pub fn read_single_aof(disk: &dyn Disk, path: &Path, sink: &mut dyn Sink) -> Result<Ending> {
    let contents = disk.contents(path)?;
    read_contents(path, &*contents, begins_with_snapshot(&contents), sink)
}

pub fn begins_with_snapshot(file: &[u8]) -> bool {
    !matches!(file.first(), None | Some(b'*' | b'#' | 0))
}

fn read_contents(
    path: &Path,
    contents: &dyn Contents,
    has_snapshot: bool,
    sink: &mut dyn Sink,
) -> Result<Ending> {
    let mut released = if has_snapshot { sink.snapshot(path, contents)? } else { 0 };
    let mut reader = AofReader::new(contents, released);
    loop {
        let record = match reader.next_record() {
            Ok(Some(record)) => record,
            Ok(None) => return Ok(reader.ending()),
            Err(Damage { offset, problem }) => {
                let damage = Refusal::damaged(path, offset as u64, problem);
                if !sink.forgives(reader.unread()) {
                    return Err(damage);
                }
                log::warn!(
                    "{damage}. As aof-load-corrupt-tail-max-size allows, that counts as a torn \
                     write, though writes that were acknowledged may be lost with it"
                );
                return Ok(reader.ending());
            }
        };
        sink.commands(path, &record)?;
        if record.offset - released >= RELEASE_EVERY {
            contents.release(std::mem::replace(&mut released, record.offset)..record.offset);
        }
    }
}

/// Only the last file can have been cut by a crash.
fn require_whole(path: &Path, ending: Ending) -> Result {
    if ending.excess == 0 {
        return Ok(());
    }
    Err(Refusal::damaged(path, ending.len, "it ends badly, and is not the AOF's last file"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_state_matches_exactly_one_row() {
        for bits in 0..32 {
            let [aof_is_on, has_manifest, has_parts, has_single_aof, has_snapshot] =
                std::array::from_fn(|bit| bits >> bit & 1 == 1);
            let state = State { aof_is_on, has_manifest, has_parts, has_single_aof, has_snapshot };
            assert_eq!(state.matching_rows().count(), 1, "{state:?}");
        }
    }
}
