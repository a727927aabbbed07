//! When a partial resync is enough, and when it must not be.

use rustix::process::Signal;

use super::{AOF, SNAPSHOTS, VOLATILE};
use crate::support::data::{files, rewrite_aof};
use crate::support::replication::*;
use crate::support::{populate, words};

#[test]
fn after_a_promotion_the_sibling_and_the_old_primary_resume() {
    let primary = node("--repl-ping-replica-period 1000000000");
    let [heir, sibling] = [(); 2].map(|()| replica_of(&primary, AOF));
    primary.client().must_all(["SELECT 3", "SET k 1", "WAIT 2 0"]);
    wait_until_in_step(&heir, &primary);
    heir.client().must_all(["REPLICAOF NO ONE", "SET k 2", "SELECT 3", "INCR k"]);
    for server in [&sibling, &primary] {
        follow(server, heir.port());
        assert_converges(server, &heir, "after the promotion");
    }
    assert_eq!(syncs(&heir), (0, 2));
}

#[test]
fn an_old_primary_that_went_on_alone_gets_a_full_sync() {
    let primary = node(VOLATILE);
    let heir = replica_of(&primary, VOLATILE);
    heir.client().must_all(["REPLICAOF NO ONE", "SET theirs 1", "SET more 1"]);
    primary.client().must("SET lost 1");
    follow(&primary, heir.port());
    assert_converges(&primary, &heir, "after a split");
    assert_eq!(syncs(&heir), (1, 0));
}

#[test]
fn a_replica_resumes_after_a_clean_restart() {
    for storage in [AOF, SNAPSHOTS] {
        let primary = node(storage);
        let (mut replica, mut writer) = (replica_of(&primary, storage), primary.client());
        populate(&mut writer);
        writer.must_all(["SELECT 7", "INCR n", "WAIT 1 0"]);
        assert!(replica.terminate().status.success());
        writer.must("INCR n");
        replica.restart();
        assert_converges(&replica, &primary, storage);
        assert_eq!(syncs(&primary), (1, 1), "{storage}");
    }
}

#[test]
fn a_replica_resumes_after_a_clean_restart_of_its_primary() {
    for storage in [AOF, SNAPSHOTS] {
        let mut primary = node(storage);
        let replica = replica_of(&primary, storage);
        primary.client().must_all(["SELECT 7", "INCR n"]);
        assert!(primary.terminate().status.success());
        primary.restart();
        primary.client().must("INCR n");
        assert_converges(&replica, &primary, storage);
        assert_eq!(syncs(&primary), (0, 1), "{storage}");
    }
}

#[test]
fn a_replica_resumes_after_a_crash_in_the_database_that_its_stream_had_selected() {
    for needed in [0, 1] {
        let primary = member(needed, "");
        let follows = words!["--replicaof", "127.0.0.1", primary.port()];
        let [mut replica, _other] = [(); 2].map(|()| member(needed, &follows));
        wait_for_info(&primary, "connected_slaves", "2");
        wait_until_in_step(&replica, &primary);
        let mut writer = primary.client();
        writer.must_all(["SELECT 2", "INCR n", "WAIT 2 0"]);
        for rewrites in [false, true] {
            if rewrites {
                rewrite_aof(&mut replica.client());
            }
            writer.must_all(vec!["INCR n"; 200]);
            replica.kill();
            writer.must("INCR n");
            replica.restart();
            assert_converges(&replica, &primary, "after kill -9");
        }
        assert_eq!(syncs(&primary), (2, 2), "{needed}");
    }
}

#[test]
fn a_primary_that_crashes_has_the_backlog_for_a_replica_that_is_behind() {
    for needed in [0, 1] {
        let mut primary = member(needed, "");
        let follows = words!["--replicaof", "127.0.0.1", primary.port()];
        let [mut behind, current] = [(); 2].map(|()| member(needed, &follows));
        [&behind, &current].iter().for_each(|replica| wait_until_in_step(replica, &primary));
        primary.client().must_all(["SET first 1", "WAIT 2 0"]);
        behind.kill();
        let mut writer = primary.client();
        for request in ["SELECT 2", "INCR n", "PUBLISH c m", "FLUSHDB", "INCR n", "WAIT 1 0"] {
            writer.must(request);
        }
        primary.restart();
        behind.restart();
        for replica in [&behind, &current] {
            assert_converges(replica, &primary, "after kill -9");
        }
        assert_eq!(syncs(&primary), (0, 2), "{needed}");
    }
}

#[test]
fn a_replica_that_is_ahead_of_a_primary_on_an_old_copy_of_its_aof_gets_a_full_sync() {
    let mut primary = node(AOF);
    let replica = replica_of(&primary, AOF);
    primary.client().must("INCR n");
    let backup = files(primary.directory());
    primary.client().must_all(["INCR n", "WAIT 1 0"]);
    primary.kill();
    backup.iter().for_each(|(path, bytes)| std::fs::write(path, bytes).unwrap());
    primary.restart();
    assert_converges(&replica, &primary, "after going back");
    assert_eq!(syncs(&primary), (1, 0));
}

#[test]
fn a_primarys_snapshot_resumes_in_the_database_that_its_stream_had_selected() {
    let mut primary = node(SNAPSHOTS);
    let heir = replica_of(&primary, VOLATILE);
    primary.client().must_all(["SELECT 4", "INCR n", "SAVE", "INCR n", "WAIT 1 0"]);
    primary.kill();
    heir.client().must("REPLICAOF NO ONE");
    primary.restart_with(words!["--replicaof", "127.0.0.1", heir.port()].and(SNAPSHOTS));
    assert_converges(&primary, &heir, "after resuming from the snapshot");
    assert_eq!(syncs(&heir), (0, 1));
}

#[test]
fn a_gap_resumes_if_the_backlog_holds_it_whatever_the_buffer_limit() {
    for (backlog, expected) in [("16mb", (1, 1)), ("1mb", (2, 0))] {
        let (primary, replica) = (node(VOLATILE), node(VOLATILE));
        let (cable, mut writer) = (Cable::to(&primary), primary.client());
        writer.must(words!["CONFIG", "SET", "repl-backlog-size", backlog]);
        writer.must("CONFIG SET client-output-buffer-limit 'replica 2mb 0 0'");
        follow(&replica, cable.port());
        wait_until_in_step(&replica, &primary);
        cable.allow(0);
        cable.cut();
        wait_for_info(&primary, "connected_slaves", "0");
        writer.must_all(vec![words!["SET", "k", "x".repeat(100_000)]; 120]);
        // Enough for the handshake, so that the gap is still queued when the next write comes.
        cable.allow(100);
        cable.wait_until_stalled();
        writer.must("SET later 1");
        cable.allow(usize::MAX);
        assert_converges(&replica, &primary, backlog);
        assert_eq!(syncs(&primary), expected, "{backlog}");
    }
}

#[test]
fn each_side_drops_a_link_that_falls_silent_and_the_replica_resumes() {
    let primary = node("--repl-ping-replica-period 1");
    let replica = replica_of(&primary, VOLATILE);
    for (silent, watchful) in [(&primary, &replica), (&replica, &primary)] {
        silent.signal(Signal::STOP);
        watchful.client().must("CONFIG SET repl-timeout 1");
        watchful.wait_for_output("silent for longer than repl-timeout");
        watchful.client().must("CONFIG SET repl-timeout 60");
        silent.signal(Signal::CONT);
        primary.client().must("INCR n");
        assert_converges(&replica, &primary, "after the silence");
    }
    assert_eq!(syncs(&primary).0, 1);
}
