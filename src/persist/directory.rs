//! Changes the set of files that make up the AOF.
//!
//! At every step, and after a power cut at any step, the manifest on disk lists files that hold
//! every write that has been acknowledged. Each file is remembered as it was left, so that a
//! change by anybody else shows.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::base::Base;
use super::history::{self, Retention};
use super::recovery::{Refusal, list, read_manifest};
use super::tail::Tail;
use super::{Claim, ClaimError, Disk, DiskError, Ending, FileHeader, Held, Layout};
use super::{Locks, Manifest, Part, Result, Stat};
use crate::clock::Micros;
use crate::config::Config;

#[derive(derive_more::From)]
pub enum Failure {
    /// Nothing has changed, and the step may be tried again.
    #[from]
    Passing(DiskError),
    /// A restart could find the manifest from before the step, or the one from after it.
    Unsure(DiskError),
}

/// A new increment, and its line for the manifest.
type Increment = (Tail, Part);

pub struct AofDirectory {
    disk: Arc<dyn Disk>,
    layout: Layout,
    /// As it is on disk.
    manifest: Manifest,
    /// The manifest and the files that it lists, but for the one that is growing.
    known: Vec<(PathBuf, Stat)>,
    /// Whether the manifest lists files that somebody else may have put there.
    is_foreign: bool,
    locks: Locks,
    sector: u64,
    pub retention: Retention,
    random: fastrand::Rng,
}

impl AofDirectory {
    pub fn new(disk: Arc<dyn Disk>, locks: Locks, config: &Config, random: fastrand::Rng) -> Self {
        Self {
            disk,
            layout: config.into(),
            manifest: Manifest::default(),
            known: Vec::new(),
            is_foreign: false,
            locks,
            sector: config.aof_sector_size,
            retention: config.into(),
            random,
        }
    }

    pub fn claim(&self) -> Result<(), ClaimError> {
        self.locks.claim(Claim::Aof, &self.layout)
    }

    /// A file that a restart needs, and that is no longer as it was left.
    pub fn find_changed(&self) -> Option<&Path> {
        let is_changed = |path, known| !self.disk.stat(path).is_ok_and(|now| now == Some(known));
        self.known.iter().find(|(path, known)| is_changed(path, *known)).map(|(path, _)| &**path)
    }

    /// Whether the files differ from how they were left in nothing but their times.
    pub fn are_only_touched(&self) -> bool {
        let is_alike = |(path, known): &(PathBuf, Stat)| {
            let now = self.disk.stat(path).ok().flatten();
            now.is_some_and(|now| (now.inode, now.len) == (known.inode, known.len))
        };
        self.known.iter().all(is_alike)
            && read_manifest(&*self.disk, &self.layout.manifest())
                .is_ok_and(|found| found == self.manifest)
    }

    /// The next AOF is made in another directory. One that is there already will be kept.
    pub fn relocate(&mut self, layout: Layout) {
        self.layout = layout;
        self.manifest = Manifest::default();
        self.known.clear();
        self.distrust();
    }

    /// Has the next commit keep the files that it supersedes, if they make a whole AOF.
    pub fn distrust(&mut self) {
        self.is_foreign = true;
    }

    /// Takes the inode, length and time of the manifest, and of each file that is newly finished.
    fn remember(&mut self) -> Result {
        let finished = self.manifest.parts().count() - self.manifest.increments.len().min(1);
        let parts = self.manifest.parts().take(finished);
        let mut known = Vec::new();
        for path in parts.map(|part| self.layout.in_aof(&part.name)) {
            let before = self.known.iter().find(|(known, _)| *known == path).cloned();
            known.push(before.map_or_else(|| self.examine(path), Ok)?);
        }
        known.push(self.examine(self.layout.manifest())?);
        self.known = known;
        Ok(())
    }

    fn examine(&self, path: PathBuf) -> Result<(PathBuf, Stat)> {
        let missing = || DiskError::to("examine", &path)(ErrorKind::NotFound.into());
        let stat = self.disk.examine(&path)?.ok_or_else(missing)?;
        Ok((path, stat))
    }

    /// Takes over an AOF that has been read, and returns the increment to add to. A torn tail is
    /// copied aside and cut.
    pub fn resume(&mut self, manifest: Manifest, ending: Option<Ending>) -> Result<Tail> {
        self.manifest = manifest;
        // The manifest that was read may have been renamed into place and never synced.
        self.sync()?;
        self.discard_unfinished(true)?;
        let last = self.manifest.increments.last().map(|part| self.layout.in_aof(&part.name));
        if let Some((path, ending)) = last.zip(ending) {
            self.keep_torn_tail(&path, ending);
            if let Some(tail) = self.reopen(path, ending)? {
                return self.remember().map(|()| tail);
            }
        }
        let base = self.manifest.base.as_ref().map_or(0, |base| base.sequence);
        match self.extend(Some(base), ending.map_or(0, |ending| ending.len)) {
            Ok((tail, _)) => Ok(tail),
            Err(Failure::Passing(error) | Failure::Unsure(error)) => Err(error),
        }
    }

    /// Where sectors are not to be written twice, the increment is reopened as a copy.
    fn reopen(&self, path: PathBuf, ending: Ending) -> Result<Option<Tail>> {
        if self.sector == 0 || ending.salt.is_none() || ending.is_format_1 {
            return Tail::reopen(&*self.disk, path, ending);
        }
        let (disk, copy) = (&*self.disk, self.layout.temporary("increment"));
        let contents = disk.contents(&path)?;
        disk.write_whole(&copy, contents.get(..ending.len as usize).unwrap_or_default())?;
        let Some(mut tail) = Tail::reopen(disk, copy, ending)? else { return Ok(None) };
        tail.pad_to_sectors(self.sector)?;
        tail.rename(disk, path)?;
        self.sync().map(|()| Some(tail))
    }

    fn keep_torn_tail(&self, path: &Path, ending: Ending) {
        if ending.excess_is_blank {
            return;
        }
        let Ending { len, excess, .. } = ending;
        let copy = path.with_extension(format!("torn-at-{len}"));
        let kept = self.disk.contents(path).and_then(|contents| {
            self.disk.write_whole(&copy, contents.get(len as usize..).unwrap_or_default())
        });
        let fate = match kept {
            Ok(()) => format!("A copy is in {copy:?}"),
            Err(error) => format!("No copy was kept: {error}"),
        };
        log::warn!("{path:?} ends in a torn write at offset {len}. Cutting {excess} bytes. {fate}");
    }

    /// Adds an increment to the manifest, after one of `previous_len` bytes that is synced and
    /// whole. Unless it is given a `base`, it will follow a new one with its own sequence number.
    pub fn extend(&mut self, base: Option<u64>, previous_len: u64) -> Result<Increment, Failure> {
        let (tail, part) = self.create_increment(base, previous_len)?;
        let mut manifest = self.manifest.clone();
        manifest.increments.push(part.clone());
        self.publish(manifest, &self.layout.temporary("manifest"))
            .inspect_err(|failure| self.undo(failure, &part.name))?;
        Ok((tail, part))
    }

    /// Starts a new AOF, whose base will hold all the data. Old files stay in force until `commit`.
    pub fn start_afresh(&mut self) -> Result<Increment, ClaimError> {
        self.claim()?;
        self.restore_manifest()?;
        self.mark_starting()?;
        self.known.clear();
        // A damaged manifest is about to be replaced, so it only keeps its files out of history.
        self.manifest = read_manifest(&*self.disk, &self.layout.manifest()).unwrap_or_default();
        Ok(self.create_increment(None, 0)?)
    }

    /// Puts back a manifest that was removed from beside its files. Once the marker is there, a
    /// restart would take those for the remains of an unfinished start, and delete them.
    fn restore_manifest(&self) -> Result {
        let (disk, layout) = (&*self.disk, &self.layout);
        if !self.is_foreign || disk.exists(&layout.manifest())? {
            return Ok(());
        }
        if list(disk, layout)?.iter().any(|name| self.manifest.lists(name)) {
            self.write_manifest(&self.manifest, &layout.temporary("manifest"))?;
            self.sync()?;
        }
        Ok(())
    }

    pub fn mark_starting(&self) -> Result {
        let (disk, Layout { directory, aof_directory, .. }) = (&self.disk, &self.layout);
        disk.create_directory(aof_directory).map_err(DiskError::to("create", aof_directory))?;
        disk.sync_names(directory)?;
        let marker = self.layout.starting_marker();
        disk.create(&marker).map_err(DiskError::to("create", &marker))?;
        self.sync()
    }

    fn create_increment(&mut self, base: Option<u64>, previous_len: u64) -> Result<Increment> {
        let names = list(&*self.disk, &self.layout)?;
        let in_names = names.iter().filter_map(|name| Some(self.layout.parse(name)?.0));
        let last = in_names.chain(self.manifest.parts().map(|part| part.sequence)).max();
        let sequence = last.unwrap_or(0).saturating_add(1);
        let part = Part { name: self.layout.increment_name(sequence), sequence };
        let header =
            FileHeader { salt: self.random.u64(..), base: base.unwrap_or(sequence), previous_len };
        Ok((Tail::create(&*self.disk, self.layout.in_aof(&part.name), header, self.sector)?, part))
    }

    /// Makes `base` and the `increment` that follows it the whole AOF.
    pub fn commit(&mut self, base: &Base, increment: Part) -> Result<(), Failure> {
        let Base { path: base, len, form } = base;
        if self.examine(base.into())?.1.len != *len {
            let cause = io::Error::other("its length has changed");
            return Err(DiskError::to("use", base)(cause).into());
        }
        let (disk, layout, sequence) = (&*self.disk, &self.layout, increment.sequence);
        let name = layout.base_name(sequence, form.suffix());
        disk.rename(base, &layout.in_aof(&name)).map_err(DiskError::to("rename", base))?;
        self.supersede(Part { name: name.clone(), sequence }, increment)
            .inspect_err(|failure| self.undo(failure, &name))
    }

    /// Removes a new file that has certainly not made it into the manifest.
    fn undo(&self, failure: &Failure, name: &str) {
        if matches!(failure, Failure::Passing(_)) {
            self.remove(&self.layout.in_aof(name));
        }
    }

    fn supersede(&mut self, base: Part, increment: Part) -> Result<(), Failure> {
        let (disk, layout, sequence) = (&*self.disk, &self.layout, increment.sequence);
        let is_fresh = !self.manifest.lists(&increment.name);
        let mut superseded = self.manifest.clone();
        superseded.increments.retain(|part| *part != increment);
        let is_there = |part: &Part| disk.exists(&layout.in_aof(&part.name)).unwrap_or(true);
        let is_foreign = self.is_foreign && superseded.parts().all(is_there);
        if (self.retention.is_on() || is_foreign) && superseded.parts().next().is_some() {
            let temporary = layout.temporary("history");
            let path = layout.in_aof(&layout.history_name(sequence));
            disk.write_whole(&temporary, superseded.encode())?;
            disk.rename(&temporary, &path).map_err(DiskError::to("rename", &temporary))?;
            if is_foreign {
                log::warn!(
                    "The AOF that was found in place of this server's is kept: {path:?} lists its files"
                );
            }
        }
        let through =
            if is_fresh { layout.starting_marker() } else { layout.temporary("manifest") };
        let manifest = Manifest { base: Some(base), increments: vec![increment] };
        self.publish(manifest, &through).inspect(|()| self.is_foreign = false)
    }

    /// Replaces the manifest, once the names that it lists are safe.
    fn publish(&mut self, manifest: Manifest, through: &Path) -> Result<(), Failure> {
        self.write_manifest(&manifest, through)?;
        self.manifest = manifest;
        self.sync().and_then(|()| self.remember()).map_err(Failure::Unsure)
    }

    fn write_manifest(&self, manifest: &Manifest, through: &Path) -> Result {
        self.sync()?;
        let mut file = self.disk.create(through).map_err(DiskError::to("create", through))?;
        let written = file.write_all_at(manifest.encode().as_bytes(), 0).and_then(|()| file.sync());
        written.map_err(DiskError::to("write", through))?;
        self.disk.rename(through, &self.layout.manifest()).map_err(DiskError::to("rename", through))
    }

    fn sync(&self) -> Result {
        self.disk.sync_names(&self.layout.aof_directory)
    }

    /// Removes the temporary files that a crash left. Only before any new work has begun.
    pub fn discard_unfinished(&self, also_marker: bool) -> Result {
        let names = list(&*self.disk, &self.layout)?;
        let temporary = names.iter().filter(|name| self.layout.is_temporary(name));
        temporary.for_each(|name| self.remove(&self.layout.in_aof(name)));
        let marker = self.layout.starting_marker();
        // Without the marker, a restart would refuse unlisted files. So it must outlast them.
        if also_marker && self.unlink_unlisted(Micros(0)).is_some() && self.disk.exists(&marker)? {
            self.sync()?;
            self.remove(&marker);
        }
        Ok(())
    }

    /// Removes the files that neither the manifest nor a kept generation lists, without holding up
    /// the AOF. Not while a fresh start is under way.
    pub fn remove_unlisted(&self, now: Micros) {
        let held = self.unlink_unlisted(now).unwrap_or_default();
        // Only removals wait for this sync, so nothing is lost if it fails.
        if !held.is_empty() && self.sync().is_ok() {
            self.disk.dispose(held);
        }
    }

    /// Returns those whose space has yet to be freed, or nothing unless all their names are gone.
    fn unlink_unlisted(&self, now: Micros) -> Option<Vec<Box<dyn Held>>> {
        let remove_all = || -> Result<_, Refusal> {
            let kept = history::prune(&*self.disk, &self.layout, self.retention, now)?;
            let manifests =
                || kept.iter().map(|generation| &generation.manifest).chain([&self.manifest]);
            let mut held = Vec::new();
            for name in list(&*self.disk, &self.layout)? {
                let is_ours = self.layout.is_part(&name) || name == self.layout.aof_name;
                if is_ours && !manifests().any(|manifest| manifest.lists(&name)) {
                    let path = self.layout.in_aof(&name);
                    held.extend(self.disk.hold(&path));
                    self.disk.remove(&path).map_err(DiskError::to("remove", &path))?;
                }
            }
            Ok(held)
        };
        remove_all().inspect_err(|error| log::warn!("Leaving superseded AOF files: {error}")).ok()
    }

    /// Moves an old single-file AOF out of the way, once its data is in the new one. A Redis
    /// before 7.0 would otherwise serve it as if it were current.
    pub fn retire_single_aof(&self) {
        let path = self.layout.single_aof();
        let retired = self.layout.directory.join(format!("{}.imported", self.layout.aof_name));
        if self.disk.rename(&path, &retired).is_ok() {
            let directory = &self.layout.aof_directory;
            log::info!("The AOF is now in {directory:?}, and {path:?} is {retired:?}");
        }
    }

    pub fn remove(&self, path: &Path) {
        // What is left is tried again at the next start.
        _ = self.disk.remove(path);
    }

    /// The sizes of the base, and of all listed files but the last increment.
    pub fn sizes(&self) -> (u64, u64) {
        let stat = |part: &Part| self.disk.stat(&self.layout.in_aof(&part.name)).ok().flatten();
        let len = |part: &Part| stat(part).map_or(0, |stat| stat.len);
        let base = self.manifest.base.as_ref().map_or(0, len);
        (base, base + self.manifest.increments.iter().rev().skip(1).map(len).sum::<u64>())
    }
}
