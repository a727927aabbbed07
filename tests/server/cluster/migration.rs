//! `CLUSTER MIGRATION`.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::process::Signal;

use super::{A, B, cluster, node};
use crate::support::cluster::{ClusterClient, Node, wait_until_agreed};
use crate::support::replication::wait_until_in_step;
use crate::support::{Value, contents, populate, wait_for, wait_until, words};

fn import(target: &Node, first: usize, last: usize) -> String {
    target.client().must(words!["CLUSTER", "MIGRATION", "IMPORT", first, last]).text().to_owned()
}

fn status(node: &Node, task: &str) -> Option<Value> {
    node.client()
        .must(words!["CLUSTER", "MIGRATION", "STATUS", "ID", task])
        .items()
        .first()
        .cloned()
}

fn wait_for_state(node: &Node, task: &str, state: &str) -> Value {
    wait_for(state, || status(node, task).filter(|it| it.field("state").text() == state))
}

#[test]
fn every_type_moves_with_its_slots_and_reaches_the_replicas() {
    const SETTINGS: &str = "--cluster-databases 16 --enable-debug-command yes";
    let [source, replica] = cluster(1, SETTINGS);
    populate(&mut source.client());
    source.client().must([
        "FUNCTION",
        "LOAD",
        "#!lua name=l\nredis.register_function('f', function() return 7 end)",
    ]);
    let (before, target) = (contents(&mut source.client()), node(SETTINGS));
    target.join([&source, &replica]);
    wait_until_agreed([&source, &replica, &target]);
    let task = import(&target, 0, 16383);
    for (node, operation) in [(&target, "import"), (&source, "migrate")] {
        assert_eq!(wait_for_state(node, &task, "completed").field("operation").text(), operation);
    }
    contents(&mut target.client()).assert_same(&before, "at the target");
    target.client().transcript("FCALL f 0 => 7");
    // The source has no slot left, so it follows the target, and so does its replica.
    for node in [&source, &replica] {
        wait_until_in_step(node, &target);
        assert_eq!(node.client().must("DEBUG DIGEST"), target.client().must("DEBUG DIGEST"));
    }
}

#[test]
fn writes_go_on_while_a_slot_moves_back_and_forth_and_none_is_lost_or_doubled() {
    let [first, second] = cluster(2, "");
    first
        .client()
        .must_all((0..2000).map(|it| words!["SET", format!("{{b}}{it}"), "x".repeat(500)]));
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let mover = scope.spawn(|| {
            let moves = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                for target in [&second, &first, &second, &first] {
                    wait_for_state(target, &import(target, B, B), "completed");
                    wait_until_agreed([&first, &second]);
                }
            }));
            is_over.store(true, Relaxed);
            moves.is_ok()
        });
        let (mut client, mut count) = (ClusterClient::of([&first]), 0);
        while !is_over.load(Relaxed) {
            count += 1;
            let script = "redis.call('RPUSH', KEYS[1], 1) return redis.call('INCR', KEYS[2])";
            assert_eq!(client.call(["EVAL", script, "2", "{b}list", "{b}n"]).integer(), count);
        }
        assert!(mover.join().unwrap());
        assert_eq!(client.call("LLEN {b}list").integer(), count);
    });
    first.client().transcript("DBSIZE => 2002");
    wait_until("the old keys to be gone", || {
        !second.client().must("INFO keyspace").text().contains("db0")
    });
}

#[test]
fn an_import_that_is_cancelled_or_whose_target_is_killed_leaves_the_slot_where_it_was() {
    let [mut target, source] = cluster(2, "--cluster-node-timeout 60000");
    source.client().must("SET a 1");
    for is_killed in [false, true] {
        // A source that takes no writes sends the keys, but cannot give the slot away.
        source.client().must("CLIENT PAUSE 60000 WRITE");
        let task = import(&target, A, A);
        wait_until("the key to arrive", || {
            target.client().must("INFO keyspace").text().contains("db0")
        });
        target.client().transcript(format!(
            "DBSIZE => 0\n KEYS * => []\n CLUSTER COUNTKEYSINSLOT {A} => 0\n GET a => -MOVED ...
             CLUSTER MIGRATION IMPORT 16000 16000 => -ERR another ASM task is already in progress
             CLUSTER SETSLOT {A} STABLE => -ERR A slot is being moved by CLUSTER MIGRATION..."
        ));
        match is_killed {
            true => target.restart(),
            false => target.client().transcript("CLUSTER MIGRATION CANCEL ALL => 1"),
        }
        wait_until("the export to end", || {
            source.info("cluster_slot_migration_active_tasks") == "0"
        });
        source.client().must("CLIENT UNPAUSE");
        wait_until("the import to end", || {
            target.info("cluster_slot_migration_active_tasks") == "0"
        });
        assert!(is_killed || status(&target, &task).unwrap().field("state").text() == "canceled");
        wait_until("the key to be gone", || {
            !target.client().must("INFO keyspace").text().contains("db0")
        });
        source.client().transcript("GET a => \"1\"");
    }
}

#[test]
fn a_target_that_is_short_of_memory_or_of_the_password_says_why_it_has_failed() {
    let [target, source] = cluster(2, "");
    source.client().must("SET a 1");
    target.client().must("CONFIG SET maxmemory 1");
    let task = import(&target, A, A);
    let has_error =
        |status: Option<Value>, text| status.unwrap().field("last_error").text().contains(text);
    wait_until("the shortage", || has_error(status(&target, &task), "OOM"));
    let mut client = target.client();
    client.must("CONFIG SET maxmemory 0 requirepass secret");
    let failed = wait_for("the import to be given up", || {
        let status =
            client.must(words!["CLUSTER", "MIGRATION", "STATUS", "ID", &task]).items()[0].clone();
        (status.field("state").text() == "failed").then_some(status)
    });
    assert!(has_error(Some(failed), "NOAUTH"));
    source.client().must("CONFIG SET masterauth secret");
    client.must(words!["CLUSTER", "MIGRATION", "IMPORT", A, A]);
    wait_until("the slot to move", || !client.call("GET a").is_error());
}

#[test]
fn a_target_that_stalls_holds_up_only_the_writes_of_its_slots_and_only_for_a_while() {
    let [target, source] = cluster(2, "--cluster-node-timeout 60000");
    source.client().must_all(["SET a 1", "CLIENT PAUSE 60000 WRITE"]);
    source.client().must("CONFIG SET cluster-slot-migration-write-pause-timeout 60000");
    target.client().must("CONFIG SET cluster-slot-migration-write-pause-timeout 60000");
    let task = import(&target, A, A);
    wait_for_state(&source, &task, "handoff");
    target.signal(Signal::STOP);
    source.client().must("CLIENT UNPAUSE");
    let (mut writer, mut other) = (source.client(), source.client());
    writer.send("INCR a");
    assert!(writer.is_unanswered(&mut other));
    other.transcript(
        "SET d 1 => +OK\n CONFIG SET cluster-slot-migration-write-pause-timeout 1 => +OK",
    );
    // It has either given the slot away by now, or kept it.
    let reply = writer.receive();
    target.signal(Signal::CONT);
    let wanted = if reply.is_error() { "1" } else { "2" };
    assert_eq!(ClusterClient::of([&source]).call("GET a").text(), wanted);
}

#[test]
fn a_count_that_is_cached_while_a_slot_moves_goes_along() {
    let [source, target] = cluster(2, "");
    let mut client = ClusterClient::of([&source]);
    client.call(words!["SET", "{b}large", "x".repeat(8 << 20)]);
    let (task, mut added) = (import(&target, B, B), 0);
    wait_until("the import to end", || {
        for _ in 0..20 {
            added += 1;
            client.call(words!["PFADD", "b", added]);
            client.call("PFCOUNT b");
        }
        target.info("cluster_slot_migration_active_tasks") == "0"
    });
    assert_eq!(wait_for_state(&target, &task, "completed").field("retries").integer(), 0);
}

#[test]
fn half_an_import_goes_when_its_source_is_forgotten() {
    let [target, source] = cluster(2, "--cluster-node-timeout 60000");
    source.client().must_all(["SET a 1", "CLIENT PAUSE 60000 WRITE"]);
    let has_keys = || target.client().must("INFO keyspace").text().contains("db0");
    import(&target, A, A);
    wait_until("the key to arrive", has_keys);
    target.client().must(words!["CLUSTER", "FORGET", &source.id]);
    wait_until("the key to go", || !has_keys());
}

#[test]
fn an_import_goes_on_from_the_successor_of_a_source_that_is_forgotten() {
    let [mut source, target, heir] = cluster(2, "--cluster-node-timeout 60000");
    source.client().must("SET b 1");
    wait_until_in_step(&heir, &source);
    source.client().must("CLIENT PAUSE 60000 WRITE");
    let task = import(&target, B, B);
    wait_for_state(&source, &task, "handoff");
    source.kill();
    heir.client().must("CLUSTER FAILOVER TAKEOVER");
    wait_until("the successor to be known", || target.flags(&heir.id, "master"));
    target.client().must(words!["CLUSTER", "FORGET", &source.id]);
    wait_for_state(&target, &task, "completed");
    target.client().transcript("GET b => \"1\"");
}
