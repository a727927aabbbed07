//! What a replica tells a load balancer.

use super::VOLATILE;
use crate::support::http::assert_health;
use crate::support::replication::*;
use crate::support::{Port, populate, words};

#[test]
fn a_replica_is_ready_once_it_has_synced_and_for_as_long_as_it_serves_reads() {
    let (mut primary, port) = (node(VOLATILE), Port::reserve());
    populate(&mut primary.client());
    let cable = Cable::to(&primary);
    cable.allow(0);
    let replica =
        node(words!["--metrics-port", port.number(), "--replicaof", "127.0.0.1", cable.port()]);
    assert_health(&port, "503", "syncing");
    cable.allow(1000);
    wait_for_info(&replica, "master_sync_in_progress", "1");
    assert_health(&port, "503", "syncing");
    cable.allow(usize::MAX);
    wait_until_in_step(&replica, &primary);
    assert_health(&port, "200", "ready");

    primary.kill();
    wait_for_info(&replica, "master_link_status", "down");
    assert_health(&port, "200", "ready");
    replica.client().must("CONFIG SET replica-serve-stale-data no");
    assert_health(&port, "503", "syncing");
    replica.client().must("REPLICAOF NO ONE");
    assert_health(&port, "200", "ready");
}

#[test]
fn a_replica_whose_link_has_stopped_is_not_ready() {
    let (primary, port) = (node(VOLATILE), Port::reserve());
    let replica = replica_of(&primary, words!["--metrics-port", port.number(), "--databases", 1]);
    primary.client().must_all(["SELECT 1", "SET k v"]);
    replica.wait_for_output("Replication has stopped");
    replica.client().transcript("PING => -MISCONF Replication has stopped...");
    assert_health(&port, "503", "syncing");
}
