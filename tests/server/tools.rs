//! `amberkv check` and `amberkv recover`.

use std::fs;
use std::path::Path;

use crate::support::data::*;
use crate::support::{Exit, Server, amberkv, contents, populate, wait_until, words};

#[track_caller]
fn assert_says(exit: Exit, succeeds: bool, texts: &[&str]) {
    let output = exit.output();
    assert!(
        exit.status.success() == succeeds && texts.iter().all(|text| output.contains(text)),
        "{output}"
    );
}

/// A stopped server with a snapshot, and an AOF of three writes.
fn stopped() -> Server {
    let mut server = Server::start();
    let mut client = server.client();
    ["SET a 11111", "SET b 22222", "SET c 33333"]
        .into_iter()
        .for_each(|request| _ = client.must(request));
    server.terminate();
    server
}

fn spoil(path: &Path, text: &str) {
    edit_file(path, |bytes| {
        let offset = offset_of(bytes, text);
        bytes[offset] ^= 1;
    });
}

#[test]
fn check_passes_a_sound_directory_and_each_of_its_files() {
    let server = stopped();
    let directory = server.directory();
    for path in
        files(directory).into_keys().chain([directory.into(), directory.join("appendonlydir")])
    {
        assert_says(amberkv(words!["check", path]), true, &["is sound"]);
    }
    let empty = tempfile::tempdir().unwrap();
    assert_says(amberkv(words!["check", empty.path()]), false, &["no snapshot and no log"]);
    assert_says(amberkv(words!["check", empty.path().join("none")]), false, &["No such file"]);
}

#[test]
fn check_names_damage_and_fix_says_what_it_loses_and_keeps_the_original() {
    let mut server = stopped();
    let aof = aof_file(server.directory(), "incr");
    spoil(&aof, "22222\r\n");
    let (damaged, name) = (files(server.directory()), aof.file_name().unwrap().to_str().unwrap());
    assert_says(amberkv(words!["check", server.directory()]), false, &[name, "at offset"]);
    assert!(files(server.directory()) == damaged);

    let fixed = amberkv(words!["check", server.directory(), "--fix"]);
    assert!(fixed.stdout.find("Will be lost") < fixed.stdout.find("Kept the original"));
    assert_says(fixed, true, &["Will be lost", "1 intact commands", "is sound"]);
    assert_eq!(fs::read(aof.with_extension("aof.before-fix")).unwrap(), damaged[&aof]);
    server.restart();
    server.client().transcript(r#"KEYS * => ["a"]"#);
    assert_says(amberkv(words!["check", server.directory(), "--fix"]), false, &["stop the server"]);
}

#[test]
fn fix_rebuilds_a_lost_manifest_but_does_not_guess_at_a_snapshot() {
    let mut server = stopped();
    fs::remove_file(server.directory().join("appendonlydir/appendonly.aof.manifest")).unwrap();
    assert_says(amberkv(words!["check", server.directory()]), false, &["manifest", "missing"]);
    assert_says(amberkv(words!["check", server.directory(), "--fix"]), true, &["is sound"]);
    server.restart();
    server.client().transcript("DBSIZE => 3");

    server.terminate();
    let snapshot = server.directory().join("dump.rdb");
    spoil(&snapshot, "amberkv");
    let damaged = files(server.directory());
    assert_says(amberkv(words!["check", snapshot, "--fix"]), false, &["offset", "cannot be fixed"]);
    assert!(files(server.directory()) == damaged);
}

#[test]
fn recover_brings_back_the_data_from_just_before_a_flushall_and_a_rewrite() {
    let server = Server::with("--aof-history-seconds 3600");
    let mut client = server.client();
    populate(&mut client);
    rewrite_aof(&mut client);
    client.must("SET last 1");
    let expected = contents(&mut client);
    // In one batch with the accident, on both sides of it.
    client.must_all(["SET last 2", "SET last 1", "FLUSHALL", "SET after 1"]);
    rewrite_aof(&mut client);
    rewrite_aof(&mut client);
    let mut server = server;
    server.terminate();
    let source = files(server.directory());

    let listing = amberkv(words!["recover", server.directory(), "--list"]).stdout;
    let time = listing.lines().find_map(|line| line.strip_suffix("  FLUSHALL")).expect(&listing);
    let scratch = tempfile::tempdir().unwrap();
    let out = scratch.path().join("recovered");
    let recover =
        |time: &str| amberkv(words!["recover", server.directory(), "--until", time, "--out", out]);
    assert_says(recover("2 days ago"), false, &["only goes back to"]);
    assert_says(recover("whenever"), false, &["10 minutes ago"]);
    assert_says(recover(time), true, &[time]);
    assert_says(recover(time), false, &["not an empty directory"]);
    assert!(files(server.directory()) == source);
    let recovered = Server::launch().directory(&out).start();
    contents(&mut recovered.client()).assert_same(&expected, "after recovery");
}

#[test]
fn history_is_kept_within_its_size_and_survives_a_start_without_the_directive() {
    let mut server = Server::with("--aof-history-size 25kb");
    let mut client = server.client();
    for _ in 0..5 {
        client.must(words!["SET", "key", "x".repeat(10_000)]);
        rewrite_aof(&mut client);
    }
    let generations = |server: &Server| {
        amberkv(words!["recover", server.directory(), "--list"]).stdout.lines().count()
    };
    assert_eq!(generations(&server), 3);
    server.restart_with("");
    assert_eq!(generations(&server), 3);
    server.restart_with("--aof-history-size 1");
    wait_until("pruning", || files(server.directory()).len() == 3);
}

#[test]
fn recover_warns_of_a_time_when_the_aof_was_off() {
    let server = Server::with("--aof-history-seconds 3600");
    let mut client = server.client();
    // Its reply shows that the first base is complete, so that there is a generation to go back to.
    client.must("SET k 1");
    client.must("CONFIG SET appendonly no");
    let time = client.must_all(["SET k 2", "TIME"]).remove(1);
    let time = format!("{}.{:0>6}", time.items()[0].text(), time.items()[1].text());
    client.must("CONFIG SET appendonly yes");
    let scratch = tempfile::tempdir().unwrap();
    let exit =
        amberkv(words!["recover", server.directory(), "--until", time, "--out", scratch.path()]);
    assert_says(exit, true, &["Writes from that gap are missing"]);
}
