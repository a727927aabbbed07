//! Finds the log in a directory without being told the server's settings.

use std::path::{Path, PathBuf};

use super::Failure;
use crate::config::Config;
use crate::persist::{Disk, DiskError, Layout, RealDisk};

/// The layout for a data directory, a log directory or a manifest.
pub fn layout(path: &Path) -> Result<Layout, Failure> {
    let path = path.canonicalize().map_err(DiskError::to("open", path))?;
    let parent = |path: &Path| path.parent().unwrap_or(path).to_owned();
    let mut logs = if path.is_dir() { logs_in(&path) } else { Vec::from_iter(log_of(&path)) };
    if logs.is_empty() {
        logs = entries(&path)
            .iter()
            .filter(|entry| entry.is_dir())
            .flat_map(|entry| logs_in(entry))
            .collect();
    }

    let default = Layout::from(&Config { dir: path.clone(), ..Config::default() });
    match &logs[..] {
        [] => Ok(default),
        [(aof_directory, aof_name)] => {
            let directory = parent(aof_directory);
            Ok(Layout {
                directory,
                aof_directory: aof_directory.clone(),
                aof_name: aof_name.clone(),
                ..default
            })
        }
        _ => Err(format!("{path:?} holds several logs: name the manifest of one").into()),
    }
}

pub fn entries(directory: &Path) -> Vec<PathBuf> {
    let mut names = RealDisk.list(directory).unwrap_or_default();
    names.sort();
    names.iter().map(|name| directory.join(name)).collect()
}

fn logs_in(directory: &Path) -> Vec<(PathBuf, String)> {
    let mut logs: Vec<_> = entries(directory).iter().filter_map(|path| log_of(path)).collect();
    logs.dedup();
    logs
}

/// The directory and name of the log that a manifest or an increment belongs to.
fn log_of(path: &Path) -> Option<(PathBuf, String)> {
    let name = path.file_name()?.to_str().filter(|name| !name.starts_with("temp-"))?;
    let of_increment = || Some(name.strip_suffix(".incr.aof")?.rsplit_once('.')?.0);
    Some((
        path.parent()?.to_owned(),
        name.strip_suffix(".manifest").or_else(of_increment)?.to_owned(),
    ))
}
