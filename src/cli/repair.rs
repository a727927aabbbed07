//! `amberkv check --fix`. It says what will be lost before it changes anything, and every file
//! that it changes is first copied to `NAME.before-fix`.

use std::path::{Path, PathBuf};

use super::moment::Moment;
use super::{DISK, Failure, Outcome, locate};
use crate::config::Config;
use crate::persist::recovery::Refusal;
use crate::persist::{AofReader, DiskError, FileHeader, Layout, LockFile, Manifest, Part};

/// Keeps servers out of a data directory.
pub fn lock(layout: &Layout) -> Result<LockFile, Failure> {
    let lock = LockFile::for_repair(&layout.directory, &layout.aof_lock());
    lock.ok_or_else(|| format!("stop the server in {:?} first", layout.directory).into())
}

/// Like `lock`, for the directory that a file belongs to.
pub fn lock_around(path: &Path) -> Result<LockFile, Failure> {
    let layout = locate::layout(path).ok().filter(|layout| layout.directory.is_dir());
    let beside = || Layout::from(&Config { dir: directory_of(path), ..Config::default() });
    lock(&layout.unwrap_or_else(beside))
}

/// Repairs an AOF that is one file.
pub fn file(refusal: Refusal) -> Outcome {
    let Refusal::DamagedAof { path, offset, .. } = &refusal else {
        return Err(beyond_repair(refusal));
    };
    println!("{refusal}");
    describe_loss(path, *offset)?;
    cut(path, *offset)
}

/// Repairs an AOF with a manifest, and says whether that only rebuilt the manifest.
pub fn aof(layout: &Layout, manifest: Option<Manifest>, refusal: Refusal) -> Result<bool, Failure> {
    let position = |manifest: &Manifest, path: &Path| {
        manifest.increments.iter().position(|part| layout.in_aof(&part.name) == path)
    };
    let (mut manifest, kept, damage) = match (manifest, &refusal) {
        (_, Refusal::Disk(_)) => return Err(refusal.into()),
        (old @ None, _) | (old, Refusal::UnlistedPart(_)) => {
            let rebuilt = rebuild(layout).filter(|new| Some(new) != old.as_ref());
            let Some(manifest) = rebuilt else { return Err(beyond_repair(refusal)) };
            println!("{refusal}\nThe manifest will list the newest base and what follows it:");
            print!("{}", manifest.encode());
            return replace_manifest(layout, &manifest).map(|()| true);
        }
        (Some(manifest), Refusal::DamagedAof { path, offset, .. }) => {
            let kept = position(&manifest, path).map(|index| index + 1);
            (manifest, kept, Some((path, *offset)))
        }
        (Some(manifest), Refusal::MissingPart(path) | Refusal::BrokenChain(path)) => {
            let kept =
                position(&manifest, path).filter(|&index| index > 0 || manifest.base.is_some());
            (manifest, kept, None)
        }
        _ => return Err(beyond_repair(refusal)),
    };
    let Some(kept) = kept else { return Err(beyond_repair(refusal)) };
    println!("{refusal}");
    let dropped: Vec<_> =
        manifest.increments.split_off(kept).iter().map(|part| layout.in_aof(&part.name)).collect();
    for (path, offset) in damage.into_iter().chain(dropped.iter().map(|path| (path, 0))) {
        describe_loss(path, offset)?;
    }
    if !dropped.is_empty() {
        replace_manifest(layout, &manifest)?;
    }
    for path in dropped.iter().filter(|path| path.exists()) {
        keep_original(path)?;
        DISK.remove(path).map_err(DiskError::to("remove", path))?;
    }
    damage.map_or(Ok(()), |(path, offset)| cut(path, offset))?;
    sync_directory_of(&layout.manifest())?;
    Ok(false)
}

fn beyond_repair(refusal: Refusal) -> Failure {
    format!("{refusal}. This cannot be fixed in place: restore a backup, or see what 'amberkv recover --list' offers.").into()
}

/// The manifest that the files of an amberkv AOF imply.
fn rebuild(layout: &Layout) -> Option<Manifest> {
    let names = DISK.list(&layout.aof_directory).ok()?;
    let parts = |kind: &str| {
        let part = |name: &String| {
            let (sequence, _) = layout
                .parse(name)
                .filter(|(_, found)| found.starts_with(kind) && layout.is_part(name))?;
            Some(Part { name: name.clone(), sequence })
        };
        let mut parts = Vec::from_iter(names.iter().filter_map(part));
        parts.sort_by_key(|part| part.sequence);
        parts
    };
    let (base, mut increments) = (parts("base").pop()?, parts("incr"));
    // Redis numbers its increments apart from its bases, so only ours can be matched up.
    let follows_base = |part: &Part| {
        let contents = DISK.read(&layout.in_aof(&part.name)).ok();
        contents.and_then(|it| FileHeader::decode(&it)).is_some_and(|it| it.base == base.sequence)
    };
    increments.drain(..increments.iter().position(follows_base)?);
    Some(Manifest { base: Some(base), increments })
}

fn describe_loss(path: &Path, offset: u64) -> Outcome {
    if !path.exists() {
        println!("Lost: whatever {path:?} held");
        return Ok(());
    }
    let contents = DISK.contents(path)?;
    let (mut commands, mut times) = (0, None);
    for record in AofReader::new(&contents, 0).intact_records_from(offset as usize) {
        let Ok(()) = record.try_for_each_command(|_, _| {
            commands += 1;
            times = record.time.map(|time| (times.map_or(time, |(first, _)| first), time));
            Ok::<_, std::convert::Infallible>(())
        });
    }
    let intact = times.map_or(String::new(), |(first, last)| {
        let (first, last) = (Moment(first), Moment(last));
        format!(", among them {commands} intact commands from {first} to {last}")
    });
    let bytes = contents.len() as u64 - offset;
    println!("Will be lost: {bytes} bytes of {path:?} from offset {offset}{intact}");
    Ok(())
}

fn keep_original(path: &Path) -> Outcome {
    let with_suffix = |number: u32| {
        let suffix = if number == 1 { String::new() } else { format!("-{number}") };
        PathBuf::from(format!("{}.before-fix{suffix}", path.display()))
    };
    let copy =
        (1..).map(with_suffix).find(|copy| !copy.exists()).ok_or("no name is free for a copy")?;
    DISK.write_whole(&copy, &**DISK.contents(path)?)?;
    sync_directory_of(path)?;
    println!("Kept the original as {copy:?}");
    Ok(())
}

fn cut(path: &Path, len: u64) -> Outcome {
    keep_original(path)?;
    let cut = DISK.open(path).and_then(|mut file| file.set_len(len).and_then(|()| file.sync()));
    Ok(cut.map_err(DiskError::to("cut", path))?)
}

fn replace_manifest(layout: &Layout, manifest: &Manifest) -> Outcome {
    let (temporary, path) = (layout.temporary("manifest"), layout.manifest());
    if path.exists() {
        keep_original(&path)?;
    }
    DISK.write_whole(&temporary, manifest.encode())?;
    DISK.rename(&temporary, &path).map_err(DiskError::to("replace", &path))?;
    sync_directory_of(&path)
}

pub fn directory_of(path: &Path) -> PathBuf {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    parent.unwrap_or(Path::new(".")).to_owned()
}

pub fn sync_directory_of(path: &Path) -> Outcome {
    Ok(DISK.sync_names(&directory_of(path))?)
}
