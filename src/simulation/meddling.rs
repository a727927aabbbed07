//! What an operator or a cleaning job does to the files of a running server.

use std::path::{Path, PathBuf};

use fastrand::Rng;

use super::FakeDisk;
use crate::persist::Layout;

/// Does one such thing, and says whether it destroys data. Moving a file away is removing it.
pub fn meddle(disk: &FakeDisk, layout: &Layout, random: &mut Rng) -> bool {
    let mut files = disk.files();
    files.retain(|path, _| path.starts_with(&layout.aof_directory));
    let Some((path, bytes)) = random.choice(&files) else { return false };
    let shorter = &bytes[..random.usize(..=bytes.len()) / 2];
    let remove = |path: &Path| disk.state().remove_behind_back(path);
    let put = |path: &PathBuf, bytes: &[u8]| disk.state().put_behind_back(path, bytes);
    match random.u8(..7) {
        0 => remove(&layout.directory),
        1 => remove(&layout.aof_directory),
        2 => remove(path),
        3 => put(path, shorter),
        4 => disk.state().cut_behind_back(path, shorter.len()),
        harmless => {
            let copied = files.iter().filter(|(other, _)| harmless == 5 || *other == path);
            copied.for_each(|(path, bytes)| put(path, bytes));
            return false;
        }
    }
    true
}
