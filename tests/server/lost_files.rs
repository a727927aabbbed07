//! Files and directories that are removed, moved or replaced under a running server.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::data::{aof_file, files, wait_for_background_work};
use crate::support::{Server, amberkv, run, wait_until, words};

fn aof_of(directory: &Path) -> PathBuf {
    directory.join("appendonlydir")
}

/// The server may be making a file in there at this very moment.
fn remove_directory(path: &Path) {
    let away = tempfile::tempdir().unwrap();
    fs::rename(path, away.path().join("removed")).unwrap();
}

fn copy(from: &Path, to: &Path) {
    assert!(run(words!["cp", "-a", from, to]).status.success());
}

type Mishap = (&'static str, fn(&Path));

const MISHAPS: &[Mishap] = &[
    ("the data directory goes", remove_directory),
    ("the AOF's directory goes", |data| remove_directory(&aof_of(data))),
    ("the increment goes", |data| fs::remove_file(aof_file(data, "incr")).unwrap()),
    ("the base goes", |data| fs::remove_file(aof_file(data, "base")).unwrap()),
    ("the manifest goes", |data| {
        fs::remove_file(aof_of(data).join("appendonly.aof.manifest")).unwrap()
    }),
    ("the increment is emptied", |data| fs::write(aof_file(data, "incr"), "").unwrap()),
    ("the base is written over", |data| fs::write(aof_file(data, "base"), "junk").unwrap()),
    ("a copy takes the AOF's place", |data| {
        copy(&aof_of(data), &data.join("copy"));
        fs::rename(aof_of(data), data.join("original")).unwrap();
        fs::rename(data.join("copy"), aof_of(data)).unwrap();
    }),
];

#[test]
fn a_write_after_any_mishap_is_acknowledged_only_once_a_restart_would_find_everything() {
    for (mishap, cause) in MISHAPS {
        for fsync in ["always", "no"] {
            let mut server = Server::with(words!["--appendfsync", fsync]);
            let mut client = server.client();
            client.must("SET before 1");
            wait_for_background_work(&mut client);
            cause(server.directory());
            client.must("SET after 1");
            server.restart();
            assert_eq!(server.client().must("DBSIZE").integer(), 2, "{mishap} under {fsync}");
        }
    }
}

#[test]
fn an_aof_that_is_removed_just_after_the_start_and_then_rewritten_loses_no_write() {
    for _ in 0..20 {
        let mut server = Server::start();
        let mut client = server.client();
        wait_until("the removal", || fs::remove_dir_all(aof_of(server.directory())).is_ok());
        client.call("BGREWRITEAOF");
        wait_until("a write", || !client.call("SET k v").is_error());
        server.restart();
        server.client().transcript(r#"GET k => "v""#);
    }
}

#[test]
fn an_aof_that_is_removed_and_fails_to_be_rewritten_loses_no_write() {
    let mut server = Server::start();
    let mut client = server.client();
    client.must("SET before 1");
    wait_for_background_work(&mut client);
    let aof = aof_of(server.directory());
    // No rewrite can succeed while a file has the directory's name.
    wait_until("a file in its place", || {
        remove_directory(&aof);
        fs::write(&aof, "").is_ok()
    });
    client.call("BGREWRITEAOF");
    wait_until("the failure", || client.info_field("aof_last_bgrewrite_status") == "err");
    client.transcript("SET refused 1 => -MISCONF ...");
    fs::remove_file(&aof).unwrap();
    wait_until("a write", || !client.call("SET after 1").is_error());
    server.restart();
    server.client().transcript("EXISTS before after => 2");
}

#[test]
fn an_idle_server_notices_by_itself_and_so_does_one_that_is_stopping() {
    for is_stopped in [false, true] {
        let mut server = Server::with("--save ''");
        server.client().must("SET k v");
        remove_directory(&aof_of(server.directory()));
        if is_stopped {
            assert!(server.terminate().status.success());
        } else {
            server.wait_for_output("was removed, replaced or changed");
            wait_for_background_work(&mut server.client());
        }
        server.restart();
        server.client().transcript(r#"GET k => "v""#);
    }
}

#[test]
fn a_backup_that_is_put_in_the_place_of_a_live_aof_is_kept() {
    let (mut source, server) = (Server::start(), Server::start());
    source.client().must("SET from-backup precious");
    assert!(source.terminate().status.success());
    let mut client = server.client();
    client.must("SET live 1");
    server.signal(rustix::process::Signal::STOP);
    remove_directory(&aof_of(server.directory()));
    copy(&aof_of(source.directory()), &aof_of(server.directory()));
    server.signal(rustix::process::Signal::CONT);
    client.must("SET later 1");
    server.wait_for_output("is kept");
    let kept = files(server.directory()).into_values();
    assert!(kept.into_iter().any(|file| memchr::memmem::find(&file, b"precious").is_some()));
    assert!(amberkv(words!["check", server.directory()]).status.success());
}

#[test]
fn a_snapshot_makes_its_directory_again() {
    let mut server = Server::with("--appendonly no");
    server.client().must("SET k v");
    remove_directory(server.directory());
    assert!(server.terminate().status.success());
    server.restart();
    server.client().transcript(r#"GET k => "v""#);
}

#[test]
fn a_kill_while_an_aof_without_its_manifest_is_being_replaced_loses_no_write() {
    let mut server = Server::with("--save ''");
    server.client().must("SET k v");
    let aof = aof_of(server.directory());
    // No new base can be written while directories have the names for it.
    let names = (2..60).map(|number| aof.join(format!("temp-appendonly.aof.{number}.base")));
    names.for_each(|name| fs::create_dir(name).unwrap());
    fs::remove_file(aof.join("appendonly.aof.manifest")).unwrap();
    server.wait_for_output("could not be rewritten");
    wait_until("the marker", || aof.join("appendonly.aof.starting").exists());
    server.restart();
    server.client().transcript(r#"GET k => "v""#);
}

#[test]
fn touching_the_files_leaves_no_old_generation_behind() {
    let server = Server::start();
    let mut client = server.client();
    client.must("SET k v");
    wait_for_background_work(&mut client);
    let base = aof_file(server.directory(), "base");
    fs::File::open(&base).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    client.must("SET k w");
    wait_until("the old base to go", || !base.exists());
}
