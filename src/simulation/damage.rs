//! Every change of one byte, and every cut, of a small data directory.

use std::path::PathBuf;

use super::sample::{Files, small_directory};
use super::{Contents, FakeDisk, Machine, config};
use crate::clock::{Micros, Timestamp};
use crate::config::Config;

/// What a server serves from these files, or nothing if it refuses them, untouched.
fn served(config: &Config, files: &Files) -> Option<Contents> {
    let disk = FakeDisk::holding(&config.dir, files);
    disk.state().now = Micros(1);
    let machine = Machine::start(config.clone(), &disk, 2);
    assert!(machine.is_ok() || disk.files() == *files, "a refusal changed the files");
    machine.ok().map(|mut machine| machine.contents())
}

fn is_same(first: &Contents, second: &Contents) -> bool {
    first.differences(second, Timestamp(0)).is_empty()
}

fn change_each_byte(config: &Config, is_read: impl Fn(&PathBuf) -> bool) {
    let (files, states) = small_directory();
    let whole = states.last().unwrap();
    assert!(is_same(&served(config, &files).unwrap(), whole));
    let mut refusals = 0;
    for (path, bytes) in files.iter().filter(|(path, _)| is_read(path)) {
        for (offset, &byte) in bytes.iter().enumerate() {
            for other in [byte ^ 1, !byte, [0, b'*', b'#', b'\n'][offset % 4]] {
                let mut changed = files.clone();
                changed.get_mut(path).unwrap()[offset] = other;
                let data = served(config, &changed);
                refusals += usize::from(data.is_none());
                let is_right = data.is_none_or(|data| is_same(&data, whole));
                assert!(is_right, "{path:?} with {other} at {offset}");
            }
        }
    }
    assert!(refusals > 100, "the files were not read");
}

#[test]
fn any_changed_byte_of_the_aof_gives_the_right_data_or_a_refusal() {
    change_each_byte(&config(), |path| !path.ends_with("dump.rdb"));
}

#[test]
fn any_changed_byte_of_a_snapshot_gives_the_right_data_or_a_refusal() {
    let config = Config { appendonly: false, ..config() };
    change_each_byte(&config, |path| path.ends_with("dump.rdb"));
}

#[test]
fn an_aof_cut_at_any_byte_gives_a_prefix_of_whole_transactions() {
    let (files, states) = small_directory();
    let (path, bytes) =
        files.iter().find(|(path, _)| path.extension().is_some_and(|it| it == "aof")).unwrap();
    let mut reached = Vec::new();
    for len in 0..=bytes.len() {
        let mut cut = files.clone();
        cut.get_mut(path).unwrap().truncate(len);
        let data = served(&config(), &cut).unwrap_or_else(|| panic!("refused a cut at {len}"));
        reached.push(states.iter().position(|state| is_same(state, &data)).expect("a whole state"));
    }
    assert!(reached.is_sorted());
    reached.dedup();
    assert_eq!(reached, Vec::from_iter(0..states.len()));
}

#[test]
fn an_aof_that_lacks_any_file_or_any_line_of_its_manifest_is_refused() {
    let (mut files, _) = small_directory();
    files.retain(|path, _| !path.ends_with("dump.rdb"));
    assert_eq!(files.len(), 3);
    for (path, bytes) in &files {
        let mut lacking = files.clone();
        lacking.remove(path);
        assert!(served(&config(), &lacking).is_none(), "served without {path:?}");
        let lines = bytes.split_inclusive(|&byte| byte == b'\n');
        for line in lines.filter(|line| line.starts_with(b"file ")) {
            lacking.insert(path.clone(), line.to_vec());
            assert!(served(&config(), &lacking).is_none(), "served from one line of the manifest");
        }
    }
}
