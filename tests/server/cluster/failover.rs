use rustix::process::Signal;

use super::{A, cluster, node};
use crate::support::cluster::{ClusterClient, Node, wait_until_agreed};
use crate::support::replication::{wait_for_info, wait_until_in_step};
use crate::support::{wait_until, words};

fn wait_for_promotion(node: &Node) {
    wait_until("the replica to be promoted", || node.is_primary());
}

#[test]
fn a_replica_takes_over_from_a_killed_primary_which_comes_back_as_its_replica() {
    let [mut primary, second, third, replica] = cluster(3, "");
    primary.client().must("SET b 1");
    wait_until_in_step(&replica, &primary);
    primary.kill();
    ClusterClient::of([&second]).call("INCR b");
    assert!(replica.is_primary());
    primary.restart();
    primary.client().transcript("SET b stale => -...");
    wait_until_agreed([&primary, &second, &third, &replica]);
    wait_until_in_step(&primary, &replica);
    primary.client().transcript("READONLY => +OK\n GET b => \"2\"");
}

#[test]
fn a_manual_failover_loses_no_write_and_sends_blocked_clients_on() {
    let [primary, replica] = cluster(1, "");
    let (mut blocked, mut client) = (primary.client(), ClusterClient::of([&primary]));
    blocked.send("BLPOP list 0");
    assert!(blocked.is_unanswered(&mut primary.client()));
    replica.client().must("CLUSTER FAILOVER");
    let mut count = 0;
    wait_until("the primary to step down", || {
        count += 1;
        assert_eq!(client.call("INCR n").integer(), count);
        !primary.is_primary()
    });
    blocked.transcript(format!("=> -MOVED 12291 {}", replica.address()));
    assert_eq!(client.call("INCR n").integer(), count + 1);
}

#[test]
fn a_forced_failover_needs_the_voters_and_a_takeover_needs_nobody() {
    let [first, second, third, heir, last] = cluster(3, "--cluster-replica-no-failover yes");
    first.signal(Signal::STOP);
    heir.client().must("CLUSTER FAILOVER FORCE");
    wait_for_promotion(&heir);
    [&second, &third].iter().for_each(|node| node.signal(Signal::STOP));
    last.client().must("CLUSTER FAILOVER TAKEOVER");
    assert!(last.is_primary());
    [&first, &second, &third].iter().for_each(|node| node.signal(Signal::CONT));
    wait_until_agreed([&first, &second, &third, &heir, &last]);
    assert!(!first.is_primary() && !second.is_primary());
}

#[test]
fn a_primary_that_is_cut_off_from_most_others_stops_serving() {
    let [first, second, third] = cluster(3, "--cluster-require-full-coverage no");
    let mut blocked = first.client();
    blocked.send("BLPOP {b}list 0");
    [&second, &third].iter().for_each(|node| node.signal(Signal::STOP));
    blocked.transcript("=> -CLUSTERDOWN The cluster is down");
    first.client().transcript(
        "SET b 1 => -CLUSTERDOWN The cluster is down
         CONFIG SET cluster-allow-reads-when-down yes => +OK
         GET b => nil
         SET b 1 => -CLUSTERDOWN The cluster is down and only accepts read commands",
    );
    second.signal(Signal::CONT);
    wait_until("the majority to be back", || !first.client().call("SET b 1").is_error());
}

#[test]
fn a_spare_replica_moves_to_a_primary_that_has_lost_its_own() {
    let [first, second, one, mut lost, other] = cluster(2, "");
    second.client().must("SET a 1");
    lost.kill();
    let follows = |node: &&Node| node.line_of(&node.id).unwrap()[3] == second.id;
    wait_until("a replica to move", || [&one, &other].iter().any(follows));
    let [moved] = Vec::from_iter([&one, &other].into_iter().filter(follows))[..] else {
        panic!("both")
    };
    wait_until_in_step(moved, &second);
    moved.client().transcript("DBSIZE => 1");
    wait_for_info(&first, "connected_slaves", "1");
}

#[test]
fn a_lagging_replica_that_takes_over_gets_every_acknowledged_write_and_open_slot() {
    let arguments = "--min-replicas-to-acknowledge 1 --cluster-replica-no-failover yes";
    let [mut primary, other, lagging, _spare, current, _last] = cluster(2, arguments);
    let mut client = ClusterClient::of([&primary, &other]);
    client.call("SET {b}1 old");
    client.call("SET a 1");
    lagging.client().must("CONFIG SET masteruser nobody masterauth wrong");
    lagging.client().must("CLIENT KILL TYPE master");
    client.call("SET {b}1 new");
    other.client().must(words!["CLUSTER", "SETSLOT", 3300, "IMPORTING", &primary.id]);
    primary.client().must(words!["CLUSTER", "SETSLOT", 3300, "MIGRATING", &other.id]);
    client.call("SET {b}2 moved");
    primary.kill();
    lagging.client().must("CLUSTER FAILOVER TAKEOVER");
    assert_eq!([client.call("GET {b}1").text(), client.call("GET {b}2").text()], ["new", "moved"]);
    assert!(lagging.is_primary() && !current.is_primary());
}

#[test]
fn a_replica_that_is_reset_drops_its_keys_for_good_and_can_join_again() {
    let [primary, mut replica] = cluster(1, "");
    primary.client().must("SET k v");
    wait_until_in_step(&replica, &primary);
    replica.client().transcript("CLUSTER RESET => +OK\n DBSIZE => 0\n ROLE => [\"master\", ...");
    replica.restart();
    replica.client().transcript("DBSIZE => 0");
    assert_eq!(replica.info("cluster_known_nodes"), "1");
    replica.join([&primary]);
    replica.replicate(&primary);
    replica.client().transcript("DBSIZE => 1");
    let stranger = node("");
    stranger.client().transcript("SHUTDOWN FAILOVER => -ERR SHUTDOWN FAILOVER is not supported...");
    primary.client().transcript("SHUTDOWN SAFE => -ERR Errors trying to SHUTDOWN...");
}

#[test]
fn a_replica_that_has_missed_the_gain_of_a_slot_still_takes_it_over() {
    let [mut primary, second, third, replica] = cluster(3, "");
    wait_until_in_step(&replica, &primary);
    replica.client().must("CONFIG SET masterauth wrong");
    primary.client().must("CLIENT KILL TYPE replica");
    // With the lower epoch, it would give the slot back on the old owner's next ping.
    primary.client().must("CLUSTER BUMPEPOCH");
    for node in [&primary, &third] {
        node.client().must(words!["CLUSTER", "SETSLOT", A, "NODE", &primary.id]);
    }
    wait_until_agreed([&primary, &second, &third, &replica]);
    primary.kill();
    wait_for_promotion(&replica);
    ClusterClient::of([&second]).call("SET a 1");
    assert_eq!(replica.owner_of(A), Some(replica.id.clone()));
}

#[test]
fn a_primary_that_comes_back_without_its_directory_is_replaced_and_empties_nobody() {
    let [mut primary, second, _third, replica] = cluster(3, "");
    primary.client().must("SET b 1");
    wait_until_in_step(&replica, &primary);
    primary.kill();
    std::fs::remove_file(primary.directory().join("nodes.conf")).unwrap();
    std::fs::remove_dir_all(primary.directory().join("appendonlydir")).unwrap();
    primary.restart();
    wait_for_promotion(&replica);
    assert_eq!(ClusterClient::of([&second]).call("GET b").text(), "1");
}
