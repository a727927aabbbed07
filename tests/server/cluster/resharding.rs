//! Slots that move by `MIGRATE`.

use super::{B, cluster};
use crate::support::cluster::{ClusterClient, Node, wait_until_agreed};
use crate::support::replication::Cable;
use crate::support::{wait_until, words};

fn open(source: &Node, target: &Node) {
    target.client().must(words!["CLUSTER", "SETSLOT", B, "IMPORTING", &source.id]);
    source.client().must(words!["CLUSTER", "SETSLOT", B, "MIGRATING", &target.id]);
}

fn close(source: &Node, target: &Node) {
    for node in [target, source] {
        node.client().must(words!["CLUSTER", "SETSLOT", B, "NODE", &target.id]);
    }
}

fn count(node: &Node) -> i64 {
    node.client().must(words!["CLUSTER", "COUNTKEYSINSLOT", B]).integer()
}

#[test]
fn a_key_that_a_broken_migrate_has_left_on_both_sides_does_not_outlive_its_deletion() {
    for is_killed in [false, true] {
        let [mut source, target] = cluster(2, "");
        source.client().must("MSET {b}deleted 1 {b}changed 1 {b}unsent 1");
        open(&source, &target);
        let (cable, mut mover) = (Cable::to(&target), source.client());
        // The answer to `SELECT` comes back, and those to the keys do not.
        cable.allow("+OK\r\n".len());
        mover.send(format!(
            "MIGRATE 127.0.0.1 {} '' 0 60000 KEYS {{b}}deleted {{b}}changed",
            cable.port()
        ));
        wait_until("the keys to arrive", || count(&target) == 2);
        if is_killed {
            source.restart();
        } else {
            cable.cut();
            mover.transcript("=> -IOERR ...");
        }
        let mut client = ClusterClient::of([&source]);
        assert_eq!(
            [client.call("DEL {b}deleted").integer(), client.call("INCR {b}changed").integer()],
            [1, 2]
        );
        wait_until("the slot to be empty", || count(&source) == 0);
        close(&source, &target);
        target.client().transcript(r#"MGET {b}deleted {b}changed {b}unsent => [nil, "2", "1"]"#);
    }
}

#[test]
fn a_key_that_was_sent_before_a_second_try_does_not_land_after_it() {
    let [source, target] = cluster(2, "");
    let payload = source.client().must_all(["SET b 1", "DUMP b"]).remove(1);
    open(&source, &target);
    let mut late = target.client();
    late.must("SELECT 0");
    target.client().must(words!["CLUSTER", "SYNCSLOTS", "FENCE", B]);
    assert!(late.call(words!["RESTORE-ASKING", "b", 0, payload.bytes()]).is_error());
    assert_eq!(count(&target), 0);
}

#[test]
fn a_killed_target_keeps_the_keys_that_it_has_accepted_and_goes_on_importing() {
    let [source, mut target] = cluster(2, "");
    source.client().must("MSET {b}1 1 {b}2 2");
    open(&source, &target);
    source.client().must(words!["MIGRATE", "127.0.0.1", target.port(), "{b}1", 0, 5000]);
    target.restart();
    assert_eq!(ClusterClient::of([&source]).call("GET {b}1").text(), "1");
}

#[test]
fn keys_that_are_left_when_the_target_takes_the_slot_are_kept_for_fix() {
    let [source, target] = cluster(2, "");
    source.client().must("SET b 1");
    open(&source, &target);
    target.client().must(words!["CLUSTER", "SETSLOT", B, "NODE", &target.id]);
    wait_until_agreed([&source, &target]);
    assert_eq!(source.line_of(&source.id).unwrap().last(), Some(&format!("[{B}-<-{}]", target.id)));
    source.client().must(words!["MIGRATE", "127.0.0.1", target.port(), "b", 0, 5000]);
    target.client().transcript("GET b => \"1\"");
}

#[test]
fn those_who_wait_on_a_slot_are_told_when_it_has_moved() {
    let [source, target] = cluster(2, "");
    let (mut blocked, mut subscriber) = (source.client(), source.client());
    blocked.send("BLPOP b 0");
    subscriber.must("SSUBSCRIBE {b}news");
    assert!(blocked.is_unanswered(&mut source.client()));
    open(&source, &target);
    close(&source, &target);
    blocked.transcript(format!("=> -MOVED {B} {}", target.address()));
    subscriber.transcript("=> [\"sunsubscribe\", \"{b}news\", 0]\n PING => +PONG");
}

#[test]
fn a_write_waits_for_a_key_that_is_evicted_in_flight() {
    let [source, target] = cluster(2, "--maxmemory-policy allkeys-random");
    source.client().must("SET b old");
    open(&source, &target);
    let (cable, mut mover, mut writer) = (Cable::to(&target), source.client(), source.client());
    cable.allow(0);
    mover.send(format!("MIGRATE 127.0.0.1 {} b 0 60000", cable.port()));
    cable.wait_until_stalled();
    source.client().must("CONFIG SET maxmemory 1");
    wait_until("the key to be evicted", || count(&source) == 0);
    source.client().must("CONFIG SET maxmemory 0");
    writer.send("DEL b");
    assert!(writer.is_unanswered(&mut source.client()));
    cable.allow(usize::MAX);
    mover.transcript("=> +OK");
    writer.transcript("=> -ASK ...");
    assert_eq!(ClusterClient::of([&source]).call("DEL b").integer(), 1);
}

#[test]
fn a_source_that_starts_from_an_old_snapshot_leaves_the_newer_copy_at_the_target() {
    let [mut source, target] = cluster(2, "--appendonly no");
    source.client().must("MSET {b}moved old {b}left old");
    open(&source, &target);
    source.client().must("SAVE");
    source.client().must(words!["MIGRATE", "127.0.0.1", target.port(), "{b}moved", 0, 5000]);
    target.client().must_all(["ASKING", "SET {b}moved new"]);
    source.restart();
    wait_until("the slot to be empty", || count(&source) == 0);
    close(&source, &target);
    target.client().transcript(r#"MGET {b}moved {b}left => ["new", "old"]"#);
}

#[test]
fn the_rest_of_a_broken_migrate_goes_with_its_password() {
    let [source, target] = cluster(2, "");
    source.client().must("SET b 1");
    open(&source, &target);
    let (cable, mut mover) = (Cable::to(&target), source.client());
    let mut watcher = target.client();
    watcher.must("CONFIG SET requirepass secret");
    cable.allow(2 * "+OK\r\n".len());
    mover.send(format!("MIGRATE 127.0.0.1 {} b 0 60000 AUTH secret", cable.port()));
    wait_until("the key to arrive", || watcher.must("DBSIZE").integer() == 1);
    cable.cut();
    wait_until("the slot to be empty", || count(&source) == 0);
}
