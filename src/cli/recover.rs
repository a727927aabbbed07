//! `amberkv recover`: a new data directory as of an earlier moment. The source is only read.
//!
//! The result is the newest base from before that moment, and the records that followed it up to
//! the moment, copied as they are.

use std::path::{Path, PathBuf};

use super::check::Verifier;
use super::moment::Moment;
use super::{DISK, Outcome, locate, repair};
use crate::clock::Micros;
use crate::persist::recovery::{self, Refusal, Sink};
use crate::persist::{AofRecord, Contents, DiskError, FileHeader, Layout, Manifest};
use crate::persist::{Part, base, history};
use crate::resp::error::excerpt;
use crate::services::replication::for_recovered;

const UNDATED: &str = "the commands around that time were logged by another server, with no times";

/// Write a new data directory with the data as it was at an earlier time
#[derive(clap::Args)]
pub struct Arguments {
    /// The data directory to read
    directory: PathBuf,
    /// Keep the writes from before this time: RFC 3339, a Unix time, or "10 minutes ago"
    #[arg(long, value_name = "TIME", requires = "out", required_unless_present = "list")]
    until: Option<Moment>,
    /// The directory to create
    #[arg(long, value_name = "NEW", requires = "until")]
    out: Option<PathBuf>,
    /// Show how far back the AOF goes, and each FLUSHALL, FLUSHDB and SWAPDB with its time
    #[arg(long, conflicts_with = "until")]
    list: bool,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let layout = locate::layout(&arguments.directory)?;
    let mut manifests: Vec<_> =
        history::generations(DISK, &layout)?.into_iter().map(|it| it.manifest).collect();
    manifests.push(recovery::read_manifest(DISK, &layout.manifest())?);
    // A crash can leave a generation in history that is also still the present one.
    manifests.reverse();
    manifests.dedup_by(|older, newer| older.base == newer.base);
    manifests.reverse();
    let begun = |manifest: &Manifest| {
        let base = DISK.read(&layout.in_aof(&manifest.base.as_ref()?.name)).ok()?;
        base::frozen_at(&base)
    };
    let generations = Vec::from_iter(manifests.iter().map(|manifest| (begun(manifest), manifest)));
    let Some((Moment(until), out)) = arguments.until.zip(arguments.out.as_ref()) else {
        return list(&layout, &generations);
    };
    println!("Recovering the data as it was just before {}", Moment(until));
    let chosen = generations.iter().rposition(|(begun, _)| begun.is_some_and(|time| time < until));
    let Some(chosen) = chosen else {
        let earliest = generations.iter().find_map(|(begun, _)| *begun);
        let earliest = earliest.map_or("an unknown time".into(), |time| Moment(time).to_string());
        let advice = "aof-history-seconds and aof-history-size keep more.";
        return Err(format!("the AOF only goes back to {earliest}. {advice}").into());
    };
    let manifest = generations[chosen].1;
    let mut prefix = Prefix { until, ..Prefix::default() };
    match recovery::read_aof(DISK, &layout, manifest, &mut prefix) {
        Err(refusal) if !prefix.is_reached => return Err(refusal.into()),
        _ if prefix.is_undated => return Err(UNDATED.into()),
        _ => write(&layout, manifest, &prefix, out)?,
    }
    if let Some((resumed, next)) = generations.get(chosen + 1)
        && !prefix.is_reached
        && began_afresh(&layout, next)
    {
        let resumed = dated(*resumed);
        eprintln!(
            "Warning: the AOF was off, or the data was replaced by a full sync, some time before {resumed}. Writes from that gap are missing."
        );
    }
    let last =
        prefix.last_write.map_or("the base".into(), |time| format!("a write at {}", Moment(time)));
    println!("Wrote {out:?}. It ends with {last}.");
    Ok(())
}

/// Whether a generation does not continue the one before it, so that writes between are missing.
fn began_afresh(layout: &Layout, manifest: &Manifest) -> bool {
    let first = manifest.increments.first().map(|part| layout.in_aof(&part.name));
    let header = first.and_then(|path| FileHeader::decode(&DISK.read(&path).ok()?));
    header.is_some_and(|header| header.previous_len == 0)
}

fn list(layout: &Layout, generations: &[(Option<Micros>, &Manifest)]) -> Outcome {
    let mut refusals = Vec::new();
    for (begun, manifest) in generations {
        let name = manifest.parts().next().map_or("", |part| &part.name);
        println!("{}  base {name:?}", dated(*begun));
        refusals.extend(recovery::read_aof(DISK, layout, manifest, &mut Flushes::default()).err());
    }
    refusals.into_iter().next().map_or(Ok(()), |refusal| Err(refusal.into()))
}

fn dated(time: Option<Micros>) -> String {
    format!("{:27}", time.map_or("unknown time".into(), |time| Moment(time).to_string()))
}

/// Prints the commands that replace whole databases.
#[derive(Default)]
struct Flushes {
    db: String,
}

impl Sink for Flushes {
    fn snapshot(&mut self, _: &Path, contents: &dyn Contents) -> Result<usize, Refusal> {
        Ok(contents.len())
    }

    fn commands(&mut self, _: &Path, record: &AofRecord) -> Result<(), Refusal> {
        record.try_for_each_command(|_, mut args| {
            let (name, time) = (args.word(), || dated(record.time));
            let mut argument =
                || excerpt(args.next().unwrap_or_default()).escape_debug().to_string();
            match name.as_deref() {
                Some("SELECT") => self.db = argument(),
                Some("FLUSHALL") => println!("{}  FLUSHALL", time()),
                Some("FLUSHDB") => println!("{}  FLUSHDB of database {}", time(), self.db),
                Some("SWAPDB") => println!("{}  SWAPDB {} {}", time(), argument(), argument()),
                _ => {}
            }
            Ok(())
        })
    }
}

/// Verifies an AOF up to a moment, and finds how much of each file lies before it.
#[derive(Default)]
struct Prefix {
    until: Micros,
    verifier: Verifier,
    ends: Vec<(PathBuf, usize)>,
    last_write: Option<Micros>,
    /// Whether the last commands that were taken might be from after the moment.
    is_undated: bool,
    is_reached: bool,
    /// Whether any record says where the data stands in the replication stream.
    has_position: bool,
}

impl Sink for Prefix {
    fn snapshot(&mut self, path: &Path, contents: &dyn Contents) -> Result<usize, Refusal> {
        self.verifier.snapshot(path, contents)
    }

    fn commands(&mut self, path: &Path, record: &AofRecord) -> Result<(), Refusal> {
        if !record.commands.is_empty() {
            self.is_reached = record.time.is_some_and(|time| time >= self.until);
            if self.is_reached {
                return Err(Refusal::Interrupted);
            }
            self.last_write = record.time;
            self.is_undated = record.time.is_none();
        }
        self.has_position |= record.aux_fields.is_some();
        self.ends.pop_if(|(last, _)| last == path);
        self.ends.push((path.to_owned(), record.end()));
        self.verifier.commands(path, record)
    }
}

fn write(source: &Layout, manifest: &Manifest, prefix: &Prefix, out: &Path) -> Outcome {
    let ends = &prefix.ends;
    let parent = repair::directory_of(out);
    if out.exists() && (!out.is_dir() || !locate::entries(out).is_empty()) {
        return Err(format!("{out:?} exists and is not an empty directory").into());
    }
    let staging = tempfile::TempDir::with_prefix_in(".recovering-", &parent);
    let staging = staging.map_err(DiskError::to("write in", &parent))?;
    let aof_directory = staging.path().join(source.aof_directory.file_name().unwrap_or_default());
    let target = Layout { directory: staging.path().to_owned(), aof_directory, ..source.clone() };
    DISK.create_directory(&target.aof_directory)
        .map_err(DiskError::to("create", &target.aof_directory))?;
    let mut manifest = manifest.clone();
    let end_in = |path: &Path| ends.last().filter(|(last, _)| last == path).map(|(_, end)| *end);
    let is_last = |part: &Part| end_in(&source.in_aof(&part.name)).is_some();
    let last = manifest.increments.iter().rposition(is_last);
    manifest.increments.truncate(last.map_or(0, |last| last + 1));
    for part in manifest.parts() {
        let path = source.in_aof(&part.name);
        let contents = DISK.contents(&path)?;
        let len = end_in(&path).unwrap_or(contents.len());
        DISK.write_whole(&target.in_aof(&part.name), &contents[..len])?;
    }
    if prefix.has_position {
        detach(&target, &mut manifest, ends.last().map_or(0, |(_, end)| *end), prefix.until)?;
    }
    DISK.write_whole(&target.manifest(), manifest.encode())?;
    repair::sync_directory_of(&target.manifest())?;
    repair::sync_directory_of(&target.aof_directory)?;
    DISK.rename(staging.path(), out).map_err(DiskError::to("create", out))?;
    repair::sync_directory_of(out)
}

/// Adds an increment by which the data is of no stream and no group. Otherwise a member that was
/// started on it would fetch from its replicas the very writes that were left out.
fn detach(target: &Layout, manifest: &mut Manifest, previous_len: usize, time: Micros) -> Outcome {
    let sequence = manifest.parts().map(|part| part.sequence).max().unwrap_or(0).saturating_add(1);
    let header = FileHeader { salt: fastrand::u64(..), base: 0, previous_len: previous_len as u64 };
    let name = target.increment_name(sequence);
    DISK.write_whole(&target.in_aof(&name), header.with_aux_fields(&for_recovered(), time))?;
    manifest.increments.push(Part { name, sequence });
    Ok(())
}
