//! Stock `redis-cli --cluster` on nodes that are all amberkv.

use super::cli::Cli;
use super::keys::{Keys, key_in, scattered_slots};
use crate::support::cluster::{Node, SLOTS, form};
use crate::support::replication::wait_until_in_step;
use crate::support::{Peer, Words, wait_until, words};

macro_rules! test_each_cli {
    ($($check:ident),* $(,)?) => {$(
        mod $check {
            crate::test_each_peer!(
                $check: redis_7_0 Redis70, redis_8_8 Redis88, valkey_9_1 Valkey91
            );
        }
    )*};
}

test_each_cli!(
    create_makes_three_primaries_with_replicas,
    reshard_and_rebalance_move_slots_with_their_keys,
    nodes_are_added_and_deleted,
    fix_closes_a_half_moved_slot_and_covers_an_uncovered_one,
);

fn start_nodes<const COUNT: usize>() -> [Node; COUNT] {
    [(); COUNT].map(|()| Node::start())
}

fn count_slots(node: &Node) -> usize {
    let own = node.owners().into_iter().filter(|(_, owner)| *owner == node.id);
    own.map(|(range, _)| range.count()).sum()
}

fn create_makes_three_primaries_with_replicas(peer: Peer) {
    let (cli, nodes) = (Cli(peer), start_nodes::<6>());
    let addresses = Words::from_iter(nodes.iter().map(Node::address));
    cli.must(words!["create"].and(addresses).and("--cluster-replicas 1"));
    cli.check(&nodes);
    let keys = Keys::write(&nodes, scattered_slots());

    let (primaries, replicas): (Vec<_>, Vec<_>) = nodes.iter().partition(|it| it.is_primary());
    assert_eq!(primaries.len(), 3);
    for primary in primaries {
        assert!(count_slots(primary).abs_diff(SLOTS / 3) <= 1, "{:?}", primary.owners());
        let follows = |replica: &&&Node| primary.line_of(&replica.id).unwrap()[3] == primary.id;
        let replica = replicas.iter().find(follows).expect("a replica for each primary");
        wait_until_in_step(replica, primary);
        assert_eq!(replica.client().must("DBSIZE"), primary.client().must("DBSIZE"));
    }
    let report = cli.must(words!["info", nodes[0].address()]);
    assert!(report.contains(&format!("{} keys in 3 ", keys.count())), "{report}");
    keys.assert_all_of(&nodes);
}

fn reshard_and_rebalance_move_slots_with_their_keys(peer: Peer) {
    const MOVED: usize = 20;
    let (cli, nodes) = (Cli(peer), start_nodes::<3>());
    form(&nodes, 2);
    let [first, second, replica] = &nodes;
    let keys = Keys::write(&nodes, (0..MOVED).step_by(2).chain(scattered_slots()));

    cli.reshard(0..MOVED, first, second);
    cli.check(&nodes);
    assert_eq!([first, second].map(count_slots), [SLOTS / 2 - MOVED, SLOTS / 2 + MOVED]);
    keys.assert_all_of(&nodes);
    wait_until_in_step(replica, first);
    assert_eq!(replica.client().must("DBSIZE"), first.client().must("DBSIZE"));

    cli.must(words!["rebalance", first.address(), "--cluster-threshold", 0.01]);
    cli.check(&nodes);
    assert_eq!([first, second].map(count_slots), [SLOTS / 2; 2]);
    keys.assert_all_of(&nodes);
    wait_until_in_step(replica, first);
    assert_eq!(replica.client().must("DBSIZE"), first.client().must("DBSIZE"));
}

fn nodes_are_added_and_deleted(peer: Peer) {
    const MOVED: usize = 5;
    let (cli, nodes) = (Cli(peer), start_nodes::<4>());
    let [first, second, primary, replica] = &nodes;
    form(&nodes[..2], 2);
    let keys = Keys::write(&nodes[..2], (1..MOVED).chain(scattered_slots()));

    cli.must(words!["add-node", primary.address(), first.address()]);
    cli.check(&nodes[..3]);
    cli.reshard(0..MOVED, first, primary);
    cli.check(&nodes[..3]);
    let role = words!["--cluster-slave", "--cluster-master-id", primary.id];
    cli.must(words!["add-node", replica.address(), first.address()].and(role));
    cli.check(&nodes);
    wait_until_in_step(replica, primary);
    assert_eq!(replica.client().must("DBSIZE"), primary.client().must("DBSIZE"));
    keys.assert_all_of(&nodes);

    let delete = |node: &Node| words!["del-node", first.address(), node.id];
    let refusal = cli.run(delete(primary));
    assert!(!refusal.status.success() && refusal.output().contains("not empty"), "{refusal:?}");
    cli.must(delete(replica));
    cli.reshard(0..MOVED, primary, second);
    cli.check(&nodes[..3]);
    cli.must(delete(primary));

    cli.check(&nodes[..2]);
    let known = nodes.each_ref().map(|node| node.info("cluster_known_nodes"));
    assert_eq!(known, ["2", "2", "1", "1"]);
    keys.assert_all_of(&nodes);
}

fn fix_closes_a_half_moved_slot_and_covers_an_uncovered_one(peer: Peer) {
    /// Slots, and how many of the six keys of each have moved.
    const HALF_MOVED: [(usize, usize); 2] = [(6, 0), (7, 2)];
    const EMPTY: usize = 8;
    let (cli, nodes) = (Cli(peer), start_nodes::<2>());
    form(&nodes, 2);
    let [source, target] = &nodes;
    let keys = Keys::write(&nodes, scattered_slots().chain(HALF_MOVED.map(|(slot, _)| slot)));
    let assert_faulty = |fault: &str| {
        let exit = cli.run(words!["check", source.address()]);
        assert!(!exit.status.success() && exit.output().contains(fault), "{}", exit.output());
    };

    // `fix` finishes the first move and undoes the second. If most keys had moved, it would give
    // the slot to the target before the rest, which a stock source then deletes.
    for (slot, moved) in HALF_MOVED {
        target.client().must(words!["CLUSTER", "SETSLOT", slot, "IMPORTING", source.id]);
        source.client().must(words!["CLUSTER", "SETSLOT", slot, "MIGRATING", target.id]);
        for key in source.client().must(words!["CLUSTER", "GETKEYSINSLOT", slot, moved]).items() {
            let migrate = words!["MIGRATE", "127.0.0.1", target.port(), key.bytes(), 0, 30_000];
            source.client().must(migrate);
        }
        assert_faulty(&format!("The following slots are open: {slot}"));
        cli.must(words!["fix", source.address()]);
        cli.check(&nodes);
        keys.assert_all_of(&nodes);
    }

    // A node gives a slot back to its owner on a message that was sent before the owner let it go.
    wait_until("the slot to have no owner", || {
        nodes.iter().for_each(|node| _ = node.client().call(words!["CLUSTER", "DELSLOTS", EMPTY]));
        nodes.iter().all(|node| node.owner_of(EMPTY).is_none())
    });
    assert_faulty("Not all 16384 slots are covered");
    cli.must(words!["fix", source.address()]);
    cli.check(&nodes);
    keys.assert_all_of(&nodes);
    let owner = nodes.iter().find(|node| node.owner_of(EMPTY).as_ref() == Some(&node.id));
    owner.expect("an owner").client().must(words!["SET", key_in(EMPTY, "new"), 1]);
}
