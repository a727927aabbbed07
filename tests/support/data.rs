//! A server's files, and its work on them.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::{Client, DEADLINE, wait_until, words};

/// Every file under a directory but the servers' locks, with its bytes.
pub fn files(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut found = BTreeMap::new();
    for path in fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            found.extend(files(&path));
        } else if path.extension().is_none_or(|extension| extension != "lock") {
            found.insert(path.clone(), fs::read(path).unwrap());
        }
    }
    found
}

/// Another directory with the same files.
pub fn copy_of(directory: &Path) -> TempDir {
    let copy = TempDir::new().unwrap();
    for (path, bytes) in files(directory) {
        let path = copy.path().join(path.strip_prefix(directory).unwrap());
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    copy
}

/// The last file that the AOF's manifest lists with a name that holds `part`: `base` or `incr`.
pub fn aof_file(directory: &Path, part: &str) -> PathBuf {
    let aof = directory.join("appendonlydir");
    let manifest = fs::read_to_string(aof.join("appendonly.aof.manifest")).unwrap();
    aof.join(manifest.split_whitespace().rfind(|word| word.contains(part)).unwrap())
}

/// Commands whose replay outlasts a test's deadline on any machine. They need
/// `--enable-debug-command yes`.
pub fn commands_that_load_slowly() -> Vec<u8> {
    const SLEEPS_PER_SECOND: usize = 5;
    let sleep = words!["DEBUG", "SLEEP", 1.0 / SLEEPS_PER_SECOND as f64].encode();
    // A load answers clients only after it has replayed about this many bytes.
    let padding = words!["SET", "padding", "x".repeat(1 << 18)].encode();
    [sleep, padding].concat().repeat(DEADLINE.as_secs() as usize * SLEEPS_PER_SECOND)
}

pub fn edit_file(path: &Path, edit: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    edit(&mut bytes);
    fs::write(path, bytes).unwrap();
}

/// Where `text` first stands in `bytes`.
pub fn offset_of(bytes: &[u8], text: &str) -> usize {
    memchr::memmem::find(bytes, text.as_bytes()).unwrap()
}

/// Waits until no snapshot or rewrite is running or scheduled, and checks that the last succeeded.
pub fn wait_for_background_work(client: &mut Client) {
    let activities = ["rdb_bgsave_in_progress", "aof_rewrite_scheduled", "aof_rewrite_in_progress"];
    wait_until("background work to end", || {
        activities.iter().all(|name| client.info_number(name) == 0)
    });
    for status in ["rdb_last_bgsave_status", "aof_last_bgrewrite_status"] {
        assert_eq!(client.info_field(status), "ok");
    }
}

pub fn rewrite_aof(client: &mut Client) {
    client.must("BGREWRITEAOF");
    wait_for_background_work(client);
}
