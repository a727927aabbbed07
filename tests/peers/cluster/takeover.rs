//! A live stock cluster is taken over node by node, and handed back.

use super::amberkv_beside;
use super::keys::{Keys, Writer, count_keys, scattered_slots};
use crate::support::cluster::{Node, form, wait_until_agreed, wait_until_linked};
use crate::support::replication::wait_for_info;
use crate::support::{Peer, wait_until, words};

test_each_family!(a_cluster_under_writes_is_taken_over_and_handed_back);

fn a_cluster_under_writes_is_taken_over_and_handed_back(peer: Peer) {
    let mut stock = [(); 3].map(|()| Node::of(peer.launch()));
    let mut ours = [(); 3].map(|()| Node::of(amberkv_beside(peer)));
    let fresh = [(); 3].map(|()| Node::of(peer.launch()));
    form(&stock, 3);
    let keys = Keys::write(&stock, scattered_slots());
    let writer = Writer::start(stock.iter().chain(&ours).chain(&fresh), scattered_slots());

    replace_each(&mut stock, &ours, &writer);
    keys.assert_served_by(&ours);
    writer.assert_served_by(&ours);

    replace_each(&mut ours, &fresh, &writer);
    keys.assert_served_by(&fresh);
    let sets = writer.finish(&fresh);
    assert_eq!(count_keys(&fresh), keys.count() + sets);
}

/// Each new node joins as a replica and takes its primary's place. The old node is then removed.
fn replace_each(old: &mut [Node], new: &[Node], writer: &Writer) {
    for (index, successor) in new.iter().enumerate() {
        let (leaving, waiting) = old[index..].split_first_mut().expect("as many old nodes as new");
        let staying = || waiting.iter().chain(&new[..=index]);
        let others = || waiting.iter().chain(&new[..index]).chain([&*leaving]);

        successor.join(others());
        wait_until("the primary to be known as one", || successor.flags(&leaving.id, "master"));
        successor.client().must(words!["CLUSTER", "REPLICATE", leaving.id]);
        // Under writes the offsets are equal only by chance, until the failover pauses the primary.
        wait_for_info(successor, "master_link_status", "up");
        // A primary votes only for a node that it knows as a replica.
        wait_until_agreed(others().chain([successor]));
        wait_until_linked(others().chain([successor]));
        successor.client().must("CLUSTER FAILOVER");
        wait_until("the two to change roles", || successor.is_primary() && !leaving.is_primary());
        wait_until_agreed(staying());
        writer.wait_for_a_round();

        leaving.kill();
        for node in staying() {
            // It may have been told by the node before it.
            let reply = node.client().call(words!["CLUSTER", "FORGET", leaving.id]);
            assert!(node.line_of(&leaving.id).is_none(), "CLUSTER FORGET => {reply}");
        }
    }
    for node in new {
        assert_eq!(node.info("cluster_known_nodes"), new.len().to_string());
    }
}
