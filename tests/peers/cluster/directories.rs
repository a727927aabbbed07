//! A stopped stock node's directory starts under amberkv as the same node, and the other way round.

use super::amberkv_beside;
use super::keys::{Keys, scattered_slots};
use crate::support::Peer;
use crate::support::cluster::{Node, form, wait_until_agreed};
use crate::support::replication::wait_until_in_step;

test_each_family!(nodes_with_an_aof_change_programs, nodes_with_only_a_snapshot_change_programs);

fn nodes_with_an_aof_change_programs(peer: Peer) {
    change_programs(peer, "--appendonly yes --save ''");
}

fn nodes_with_only_a_snapshot_change_programs(peer: Peer) {
    change_programs(peer, "--appendonly no --save '3600 1'");
}

/// One primary of two is no majority, so there is no election however long a restart takes.
fn change_programs(peer: Peer, persistence: &str) {
    let mut nodes = [(); 3].map(|()| Node::of(peer.launch().arguments(persistence)));
    form(&nodes, 2);
    let owners = nodes[0].owners();
    let mut keys = Keys::write(&nodes, scattered_slots());

    for launch in [amberkv_beside(peer), peer.launch()] {
        let [primary, _, replica] = &mut nodes;
        wait_until_in_step(replica, primary);
        let size = primary.client().must("DBSIZE");
        let epoch = primary.info("cluster_my_epoch");
        for node in [&mut *replica, &mut *primary] {
            let exit = node.terminate();
            assert!(exit.status.success(), "{}", exit.output());
        }

        // The replica is first, so that its keys can only have come from its own files.
        for node in [&mut *replica, &mut *primary] {
            node.restart_as(launch.clone().arguments(persistence));
            assert_eq!(node.client().must("CLUSTER MYID").text(), node.id);
            assert_eq!(node.client().must("DBSIZE"), size);
            assert_eq!(node.owners(), owners);
            assert_eq!(node.info("cluster_known_nodes"), "3");
        }
        assert_eq!(primary.info("cluster_my_epoch"), epoch);
        assert_eq!(replica.line_of(&replica.id).expect("its own line")[3], primary.id);

        wait_until_agreed(&nodes);
        keys.add(&nodes, scattered_slots());
        keys.assert_all_of(&nodes);
    }
    let [primary, _, replica] = &nodes;
    wait_until_in_step(replica, primary);
    assert_eq!(replica.client().must("DBSIZE"), primary.client().must("DBSIZE"));
}
