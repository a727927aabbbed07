//! An amberkv replica of a stock primary that imports whole slots in its own way.

use super::amberkv_beside;
use super::keys::key_in;
use crate::support::cluster::{Node, form, wait_until_agreed, wait_until_linked};
use crate::support::replication::{wait_for_info, wait_until_in_step};
use crate::support::{Peer, wait_until, words};

test_each_family!(
    a_replica_that_is_promoted_in_the_midst_drops_the_keys,
    one_that_has_joined_in_the_midst_does_too,
    one_that_is_promoted_afterwards_serves_them,
);

const SLOT: usize = 7;

/// A source with a key in `SLOT`, a target with a key of its own, and a node that both know.
fn nodes(peer: Peer) -> [Node; 3] {
    let stock = peer.launch().arguments("--enable-debug-command yes");
    let nodes = [stock.clone(), stock, amberkv_beside(peer)].map(Node::of);
    form(&nodes[..2], 2);
    nodes[2].join(&nodes[..2]);
    nodes[0].client().must(words!["SET", key_in(SLOT, "moving"), "old"]);
    nodes[1].client().must(words!["SET", key_in(16000, "own"), "kept"]);
    wait_until_linked(&nodes);
    nodes
}

fn start_import(peer: Peer, [source, target, _]: &[Node; 3]) {
    if peer == Peer::Redis88 {
        target.client().must(words!["CLUSTER", "MIGRATION", "IMPORT", SLOT, SLOT]);
    } else {
        let request = words!["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", SLOT, SLOT];
        source.client().must(request.and(["NODE", &target.id]));
    }
}

/// The key arrives, but the slot is never handed over.
fn start_endless_import(peer: Peer, nodes: &[Node; 3]) {
    nodes[0].client().must(match peer {
        Peer::Redis88 => "DEBUG ASM-FAILPOINT migrate-main-channel handoff-prep",
        _ => "DEBUG SLOTMIGRATION PREVENT-PAUSE 1",
    });
    start_import(peer, nodes);
}

/// Hidden ones too, except on Valkey.
fn keys_held(node: &Node) -> i64 {
    let keyspace = node.client().info_field("db0");
    keyspace.split([',', '=']).nth(1).and_then(|it| it.parse().ok()).expect("a count")
}

fn promote([_, target, replica]: &mut [Node; 3]) {
    target.kill();
    replica.client().must("CLUSTER FAILOVER TAKEOVER");
    wait_until("the replica to serve", || {
        replica.client().call(words!["GET", key_in(16000, "own")]).to_string() == r#""kept""#
    });
}

fn assert_hides_and_drops_the_key(mut nodes: [Node; 3]) {
    wait_until("the key to reach the replica", || keys_held(&nodes[2]) == 2);
    nodes[2].client().transcript("DBSIZE => 1");
    promote(&mut nodes);
    wait_until("the key to be deleted", || keys_held(&nodes[2]) == 1);
    nodes[2].client().transcript("DBSIZE => 1");
}

fn a_replica_that_is_promoted_in_the_midst_drops_the_keys(peer: Peer) {
    let nodes = nodes(peer);
    nodes[2].replicate(&nodes[1]);
    start_endless_import(peer, &nodes);
    assert_hides_and_drops_the_key(nodes);
}

fn one_that_has_joined_in_the_midst_does_too(peer: Peer) {
    let nodes = nodes(peer);
    let [_, target, replica] = &nodes;
    start_endless_import(peer, &nodes);
    wait_until("the key to reach the target", || match peer {
        Peer::Redis88 => keys_held(target) == 2,
        _ => {
            let jobs = target.client().must("CLUSTER GETSLOTMIGRATIONS");
            jobs.to_string().contains("waiting-for-paused")
        }
    });
    replica.client().must(words!["CLUSTER", "REPLICATE", target.id]);
    wait_for_info(replica, "master_link_status", "up");
    assert_hides_and_drops_the_key(nodes);
}

fn one_that_is_promoted_afterwards_serves_them(peer: Peer) {
    let mut nodes = nodes(peer);
    let [_, target, replica] = &nodes;
    replica.replicate(target);
    start_import(peer, &nodes);
    wait_until("the slot to move", || replica.owner_of(SLOT).as_ref() == Some(&target.id));
    wait_until("the key to show", || replica.client().must("DBSIZE").integer() == 2);
    wait_until_agreed(&nodes);
    promote(&mut nodes);
    nodes[2].client().transcript(format!(r#"GET {} => "old""#, key_in(SLOT, "moving")));
}

#[test]
fn the_cluster_failover_that_valkey_propagates_promotes_no_other_replica() {
    let peer = Peer::Valkey91;
    let (mut nodes, sibling) = (nodes(peer), Node::of(peer.launch()));
    sibling.join(&nodes);
    sibling.replicate(&nodes[1]);
    nodes[2].replicate(&nodes[1]);
    wait_until_agreed(nodes.iter().chain([&sibling]));
    start_endless_import(peer, &nodes);
    wait_until("the key to reach the replica", || keys_held(&nodes[2]) == 2);
    wait_until_in_step(&sibling, &nodes[1]);
    nodes[1].kill();
    sibling.client().must("CLUSTER FAILOVER TAKEOVER");
    wait_until("the key to be deleted", || keys_held(&nodes[2]) == 1);
    wait_until_in_step(&nodes[2], &sibling);
    assert!(!nodes[2].is_primary());
}
