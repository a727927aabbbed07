//! Finds the AOF in a directory without being told the server's settings.

use std::path::{Path, PathBuf};

use super::{DISK, Failure};
use crate::config::Config;
use crate::persist::{DiskError, Layout};

/// The layout for a data directory, an AOF directory or a manifest.
pub fn layout(path: &Path) -> Result<Layout, Failure> {
    let path = path.canonicalize().map_err(DiskError::to("open", path))?;
    let parent = |path: &Path| path.parent().unwrap_or(path).to_owned();
    let mut aofs = if path.is_dir() { aofs_in(&path) } else { Vec::from_iter(aof_of(&path)) };
    if aofs.is_empty() {
        let directories = entries(&path).into_iter().filter(|entry| entry.is_dir());
        aofs.extend(directories.flat_map(|directory| aofs_in(&directory)));
    }

    let default = Layout::from(&Config { dir: path.clone(), ..Config::default() });
    match &aofs[..] {
        [] => Ok(default),
        [(aof_directory, aof_name)] => {
            let (aof_directory, aof_name) = (aof_directory.clone(), aof_name.clone());
            Ok(Layout { directory: parent(&aof_directory), aof_directory, aof_name, ..default })
        }
        _ => Err(format!("{path:?} holds several AOFs: name the manifest of one").into()),
    }
}

pub fn entries(directory: &Path) -> Vec<PathBuf> {
    let mut names = DISK.list(directory).unwrap_or_default();
    names.sort();
    names.iter().map(|name| directory.join(name)).collect()
}

fn aofs_in(directory: &Path) -> Vec<(PathBuf, String)> {
    let mut aofs: Vec<_> = entries(directory).iter().filter_map(|path| aof_of(path)).collect();
    aofs.dedup();
    aofs
}

/// The directory and name of the AOF that a manifest or an increment belongs to.
fn aof_of(path: &Path) -> Option<(PathBuf, String)> {
    let name = path.file_name()?.to_str().filter(|name| !name.starts_with("temp-"))?;
    let of_increment = || Some(name.strip_suffix(".incr.aof")?.rsplit_once('.')?.0);
    let aof_name = name.strip_suffix(".manifest").or_else(of_increment)?;
    Some((path.parent()?.to_owned(), aof_name.to_owned()))
}
