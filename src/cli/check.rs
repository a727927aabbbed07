//! `amberkv check`: reads files as the server would, and keeps none of their data.

use std::hash::BuildHasher;
use std::path::{Path, PathBuf};

use foldhash::HashSet;
use foldhash::quality::RandomState;

use super::{DISK, Failure, Outcome, locate, repair};
use crate::commands::CommandTable;
use crate::config::quote;
use crate::executor::command_table;
use crate::persist::recovery::{self, Plan, Refusal, Sink, State};
use crate::persist::snapshot::LoadError;
use crate::persist::{AofRecord, Contents, Ending, Layout, Manifest};
use crate::rdb::{FileReader, Item};
use crate::value::Limits;

/// Verify a snapshot, an AOF or a data directory
#[derive(clap::Args)]
pub struct Arguments {
    /// A file, an AOF's manifest, or a directory
    path: PathBuf,
    /// Cut an AOF back to its good part, saying what is lost and keeping the original
    #[arg(long)]
    fix: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Fix {
    No,
    Yes,
    /// Yes, and servers are already kept out of the directory.
    Locked,
}

pub fn run(Arguments { path, fix }: &Arguments) -> Outcome {
    let is_manifest = path.extension().is_some_and(|extension| extension == "manifest");
    let results = if path.is_dir() || is_manifest {
        check_directory(path, *fix)?
    } else {
        vec![check_file(path, if *fix { Fix::Yes } else { Fix::No })]
    };
    let failures =
        Vec::from_iter(results.iter().filter_map(|it| Some(it.as_ref().err()?.to_string())));
    if failures.is_empty() { Ok(()) } else { Err(failures.join("\namberkv: ").into()) }
}

fn check_directory(path: &Path, fix: bool) -> Result<Vec<Outcome>, Failure> {
    let layout = locate::layout(path)?;
    let lock = fix.then(|| repair::lock(&layout)).transpose()?;
    let fix = lock.as_ref().map_or(Fix::No, |_| Fix::Locked);
    let mut results = Vec::new();
    match State::survey(DISK, &layout, true)?.plan() {
        Plan::LoadAof | Plan::RefuseLostManifest => {
            results.push(check_aof(&layout, fix != Fix::No))
        }
        Plan::LoadSingleAof => results.push(check_file(&layout.single_aof(), fix)),
        Plan::LoadSnapshot | Plan::StartEmpty => {}
    }
    let is_snapshot = |file: &PathBuf| {
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        name.ends_with(".rdb") && !name.starts_with("temp-") && !layout.is_part(&name)
    };
    let snapshots = locate::entries(path).into_iter().filter(is_snapshot);
    results.extend(snapshots.map(|file| check_file(&file, fix)));
    if results.is_empty() {
        return Err(format!("{path:?} holds no snapshot and no log").into());
    }
    Ok(results)
}

fn check_file(path: &Path, fix: Fix) -> Outcome {
    let mut verifier = Verifier::default();
    let verdict = if path.extension().is_some_and(|extension| extension == "rdb") {
        verifier.snapshot(path, &*DISK.contents(path)?).map(drop)
    } else {
        recovery::read_single_aof(DISK, path, &mut verifier)
            .and_then(|ending| judge(path, ending, fix != Fix::No))
    };
    match verdict {
        Ok(()) => verifier.report(path),
        Err(refusal) if fix != Fix::No => {
            let _lock = (fix == Fix::Yes).then(|| repair::lock_around(path)).transpose()?;
            repair::file(refusal).and_then(|()| check_file(path, Fix::No))?
        }
        Err(refusal) => return Err(refusal.into()),
    }
    Ok(())
}

fn check_aof(layout: &Layout, fix: bool) -> Outcome {
    let mut verifier = Verifier::default();
    let manifest = match DISK.stat(&layout.manifest()) {
        Ok(None) => Err(Refusal::LostManifest(layout.manifest())),
        _ => recovery::read_manifest(DISK, &layout.manifest()),
    };
    let verify = |manifest: &Manifest, verifier: &mut Verifier| {
        recovery::check_nothing_is_unlisted(DISK, layout, manifest)?;
        let ending = recovery::read_aof(DISK, layout, manifest, verifier)?;
        let last = manifest.increments.last().map(|part| layout.in_aof(&part.name));
        last.zip(ending).map_or(Ok(()), |(path, ending)| judge(&path, ending, fix))
    };
    let listed = manifest.as_ref().ok().cloned();
    let verdict = manifest.and_then(|manifest| verify(&manifest, &mut verifier));
    match verdict {
        Ok(()) => verifier.report(&layout.aof_directory),
        // Only a repair that cuts can follow one that rebuilds the manifest, so this ends.
        Err(refusal) if fix => {
            let may_need_more = repair::aof(layout, listed, refusal)?;
            check_aof(layout, may_need_more)?;
        }
        Err(refusal) => return Err(refusal.into()),
    }
    Ok(())
}

/// A power cut can leave zeros after the last record, and so does the first release if it is killed.
fn judge(path: &Path, ending: Ending, fix: bool) -> Result<(), Refusal> {
    let what = match (ending.excess, ending.excess_is_blank) {
        (0, _) => return Ok(()),
        (_, true) if !fix => {
            let advice = "amberkv ignores them; --fix cuts them for Redis.";
            println!("{path:?} ends in {} zeros. {advice}", ending.excess);
            return Ok(());
        }
        (_, true) => "it ends in zeros",
        (_, false) => "it ends in a torn write, which the server would cut at start-up",
    };
    Err(Refusal::damaged(path, ending.len, what))
}

pub struct Verifier {
    table: CommandTable,
    keys: u64,
    commands: u64,
}

impl Default for Verifier {
    fn default() -> Self {
        Self { table: command_table(&[]).expect("only a rename can fail"), keys: 0, commands: 0 }
    }
}

impl Verifier {
    fn report(&self, path: &Path) {
        println!("{path:?} is sound: {} keys in a snapshot, {} commands", self.keys, self.commands);
    }
}

impl Sink for Verifier {
    fn snapshot(&mut self, path: &Path, contents: &dyn Contents) -> Result<usize, Refusal> {
        let unloadable = |error| Refusal::unloadable(path, error);
        let mut reader = FileReader::new(contents, &Limits::default()).map_err(unloadable)?;
        let hashers = [RandomState::default(), RandomState::default()];
        let (mut seen, mut db) = (HashSet::default(), 0);
        let mut is_new =
            |db, key: &[u8]| seen.insert(hashers.each_ref().map(|it| it.hash_one((db, key))));
        while let Some(item) = reader.next_item().map_err(unloadable)? {
            match item {
                Item::Database(number) => db = number,
                Item::Key(object) if !is_new(db, object.key()) => {
                    let (offset, key) = (reader.offset(), quote(object.key()));
                    return Err(Refusal::unloadable(path, LoadError::DuplicateKey { offset, key }));
                }
                Item::Key(_) => self.keys += 1,
                Item::Unused(what) => println!("{path:?} holds {what}, which a server leaves out"),
                _ => {}
            }
        }
        Ok(reader.offset())
    }

    fn commands(&mut self, path: &Path, record: &AofRecord) -> Result<(), Refusal> {
        record.try_for_each_command(|offset, args| {
            self.commands += 1;
            self.table.check(args).map_err(|error| Refusal::bad_command(path, offset, error))
        })
    }
}
