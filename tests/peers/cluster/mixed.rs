//! Clusters that are part stock and part amberkv.

use super::amberkv_beside;
use super::cli::Cli;
use super::keys::{Keys, Writer, count_keys, key_in, scattered_slots};
use crate::support::cluster::{Node, SLOTS, form, wait_until_agreed};
use crate::support::replication::wait_until_in_step;
use crate::support::{Launch, Peer, wait_until, words};

test_each_family!(
    stock_voters_elect_an_amberkv_replica,
    amberkv_voters_elect_a_stock_replica,
    slots_move_both_ways_under_writes,
    messages_cross_the_bus_both_ways,
    host_names_are_seen_both_ways,
    forgetting_spreads_both_ways,
);

/// A stock primary, an amberkv primary, and for each a replica of the other make.
fn crossed_shards(peer: Peer) -> [Node; 4] {
    let launches = [peer.launch(), amberkv_beside(peer), amberkv_beside(peer), peer.launch()];
    let nodes = launches.map(Node::of);
    form(&nodes, 2);
    nodes
}

fn stock_voters_elect_an_amberkv_replica(peer: Peer) {
    elect(peer.launch(), amberkv_beside(peer));
}

fn amberkv_voters_elect_a_stock_replica(peer: Peer) {
    elect(amberkv_beside(peer), peer.launch());
}

fn elect(primaries: Launch, replica: Launch) {
    let mut nodes = [primaries.clone(), primaries.clone(), primaries, replica].map(Node::of);
    form(&nodes, 3);
    let mut keys = Keys::write(&nodes, scattered_slots());
    wait_until_in_step(&nodes[3], &nodes[0]);

    nodes[0].kill();
    let [killed, survivors @ ..] = &nodes;
    let elected = &nodes[3];
    wait_until("the replica to be elected", || elected.is_primary());
    wait_until_agreed(survivors);
    assert_eq!(survivors[0].owner_of(0).as_ref(), Some(&elected.id));
    wait_until("the failure to be known", || {
        survivors.iter().all(|it| it.flags(&killed.id, "fail"))
    });
    keys.add(survivors, [0]);
    keys.assert_all_of(survivors);

    nodes[0].restart();
    let [returned, .., elected] = &nodes;
    wait_until_in_step(returned, elected);
    wait_until_agreed(&nodes);
    assert_eq!(returned.client().must("DBSIZE"), elected.client().must("DBSIZE"));
}

fn slots_move_both_ways_under_writes(peer: Peer) {
    const MOVED: usize = 12;
    let (cli, nodes) = (Cli(peer), crossed_shards(peer));
    let [stock, ours, replica_of_stock, replica_of_ours] = &nodes;
    let keys = Keys::write(&nodes, 0..MOVED);
    let writer = Writer::start(&nodes, 0..MOVED);

    for (source, target) in [(stock, ours), (ours, stock)] {
        cli.reshard(0..MOVED, source, target);
        cli.check(&nodes);
        assert_eq!(source.client().must("DBSIZE").integer(), 0);
        keys.assert_served_by(&nodes);
        writer.wait_for_a_round();
        writer.assert_served_by(&nodes);
    }

    let sets = writer.finish(&nodes);
    assert_eq!(count_keys(&nodes), keys.count() + sets);
    for (replica, primary) in [(replica_of_stock, stock), (replica_of_ours, ours)] {
        wait_until_in_step(replica, primary);
        assert_eq!(replica.client().must("DBSIZE"), primary.client().must("DBSIZE"));
    }
}

fn messages_cross_the_bus_both_ways(peer: Peer) {
    let nodes = crossed_shards(peer);
    let [stock, ours, replica_of_stock, replica_of_ours] = &nodes;
    exchange(&nodes.each_ref(), "", "news");
    exchange(&[stock, replica_of_stock], "s", &key_in(0, "news"));
    exchange(&[ours, replica_of_ours], "s", &key_in(SLOTS - 1, "news"));
}

/// Each node publishes in turn, and a subscriber on each gets each message once. `prefix` is `s`
/// for a shard channel.
fn exchange(nodes: &[&Node], prefix: &str, channel: &str) {
    let mut subscribers = Vec::from_iter(nodes.iter().map(|node| node.client()));
    for subscriber in &mut subscribers {
        subscriber.must(words![format!("{prefix}subscribe"), channel]);
    }
    for (number, node) in nodes.iter().chain(nodes).enumerate() {
        let message = format!(r#""\x00\xff{number}""#);
        node.client().transcript(format!("{prefix}publish {channel} {message} => 1"));
        for subscriber in &mut subscribers {
            subscriber.transcript(format!(r#"=> ["{prefix}message", "{channel}", {message}]"#));
        }
    }
}

fn host_names_are_seen_both_ways(peer: Peer) {
    let launches = [(peer.launch(), "stock.test"), (amberkv_beside(peer), "amberkv.test")];
    let nodes = launches
        .map(|(launch, name)| Node::of(launch.arguments(["--cluster-announce-hostname", name])));
    form(&nodes, 2);
    let [stock, ours] = &nodes;
    let wait_for_name = |observer: &Node, named: &Node, name: &str| {
        wait_until(&format!("the host name {name:?}"), || {
            let fields = observer.line_of(&named.id).expect("a known node");
            fields[1].split(',').nth(1).unwrap_or_default() == name
        });
    };

    for (observer, named, name, slot) in
        [(ours, stock, "stock.test", 0), (stock, ours, "amberkv.test", SLOTS - 1)]
    {
        wait_for_name(observer, named, name);
        let (key, port, id) = (key_in(slot, "key"), named.port(), &named.id);
        observer.client().transcript(format!(
            r#"
            CLUSTER SLOTS => ...["127.0.0.1", {port}, "{id}", ["hostname", "{name}"]]...
            CONFIG SET cluster-preferred-endpoint-type hostname => +OK
            GET {key} => -MOVED {slot} {name}:{port}
            "#
        ));
    }
    for name in ["renamed.test", ""] {
        for node in &nodes {
            node.client().must(["CONFIG", "SET", "cluster-announce-hostname", name]);
        }
        wait_for_name(ours, stock, name);
        wait_for_name(stock, ours, name);
    }
}

fn forgetting_spreads_both_ways(peer: Peer) {
    let mut nodes = crossed_shards(peer);
    let [stock, ours, replica_of_stock, replica_of_ours] = &mut nodes;
    for (told, other, gone) in [(&*stock, &*ours, replica_of_stock), (ours, stock, replica_of_ours)]
    {
        gone.kill();
        assert!(other.line_of(&gone.id).is_some());
        told.client().must(words!["CLUSTER", "FORGET", gone.id]);
        wait_until("the other node to forget it too", || other.line_of(&gone.id).is_none());
    }
    assert_eq!([stock, ours].map(|node| node.info("cluster_known_nodes")), ["2", "2"]);
}

#[test]
fn two_replicas_of_redis_7_0_which_names_no_shard_stay_together_in_a_failover() {
    let peer = Peer::Redis70;
    let ours = amberkv_beside(peer).arguments("--cluster-allow-replica-migration no");
    let mut nodes = [peer.launch(), peer.launch(), peer.launch(), ours.clone(), ours].map(Node::of);
    form(&nodes[..4], 3);
    nodes[4].join(&nodes[..4]);
    nodes[4].replicate(&nodes[0]);
    wait_until_agreed(&nodes);
    nodes[0].kill();
    let [.., first, second] = &nodes;
    wait_until("a replica to be elected", || first.is_primary() || second.is_primary());
    let (winner, other) = if first.is_primary() { (first, second) } else { (second, first) };
    wait_until_in_step(other, winner);
    assert_eq!(winner.client().info_number("sync_full"), 0);
}

#[test]
fn whole_slots_do_not_move_while_a_stock_replica_could_take_over() {
    let peer = Peer::Redis88;
    let nodes = [amberkv_beside(peer), amberkv_beside(peer), peer.launch()].map(Node::of);
    form(&nodes, 2);
    for (target, slot) in [(&nodes[0], SLOTS - 1), (&nodes[1], 0)] {
        target.client().transcript(format!(
            "CLUSTER MIGRATION IMPORT {slot} {slot} => -ERR a replica of the source or of this node ..."
        ));
    }
}
