use std::fs;

use super::cluster;
use crate::support::cluster::{Node, wait_until_agreed};
use crate::support::{Server, wait_until, words};

#[test]
fn a_killed_node_comes_back_as_itself_with_its_slots_and_its_open_slot() {
    for settings in ["", "--aof-use-rdb-preamble no"] {
        let [mut first, second] = cluster(2, settings);
        let owners = first.owners();
        first.client().must(words!["CLUSTER", "SETSLOT", 7, "MIGRATING", &second.id]);
        first.client().must("BGREWRITEAOF");
        wait_until("the rewrite", || first.client().info_field("aof_rewrite_in_progress") == "0");
        first.restart();
        wait_until_agreed([&first, &second]);
        assert_eq!(first.owners(), owners);
        assert_eq!(first.line_of(&first.id).unwrap().last(), Some(&format!("[7->-{}]", second.id)));
    }
}

#[test]
fn a_change_of_owner_is_in_the_file_when_it_is_answered() {
    let [first, second] = cluster(2, "--appendonly no");
    for slot in 0..20 {
        for node in [&second, &first] {
            node.client().must(words!["CLUSTER", "SETSLOT", slot, "NODE", &second.id]);
            let text = fs::read_to_string(node.directory().join("nodes.conf")).unwrap();
            assert!(text.contains(&format!(" {}-8191\n", slot + 1)), "{text}");
        }
    }
}

#[test]
fn a_damaged_file_stops_the_start_and_is_left_alone() {
    let [mut node] = cluster(1, "");
    node.kill();
    let path = node.directory().join("nodes.conf");
    let damaged = format!("\n{}", fs::read_to_string(&path).unwrap().replace("0-16383", "0-x"));
    fs::write(&path, &damaged).unwrap();
    let exit = node.try_restart().unwrap_err();
    assert!(
        exit.output().contains("nodes.conf\" is damaged at line 2: a slot"),
        "{}",
        exit.output()
    );
    assert_eq!(fs::read_to_string(&path).unwrap(), damaged);
}

#[test]
fn two_nodes_cannot_share_a_file() {
    let node = Node::start();
    let launch = Server::launch().volatile().directory(node.directory());
    let bus = crate::support::Port::reserve();
    let exit = launch
        .arguments(words!["--cluster-enabled", "yes", "--cluster-port", bus.number()])
        .try_start();
    assert!(exit.unwrap_err().output().contains("another node is using"));
}

#[test]
fn a_node_whose_file_cannot_be_saved_says_so_and_recovers() {
    let [node] = cluster(1, "");
    let spare = node.directory().join("nodes.conf.tmp");
    node.client().must_all(["SET b 1", "CLUSTER SAVECONFIG"]);
    wait_until("the spare to be blocked", || {
        _ = fs::remove_file(&spare);
        fs::create_dir(&spare).is_ok()
    });
    assert!(
        node.client().try_call("CLUSTER SAVECONFIG").is_ok_and(|it| it.is_error())
            || node.output().contains("config file can be saved")
    );
    node.client().transcript(
        "CLUSTER DELSLOTS 1 => -MISCONF The cluster config file cannot be saved: ...
         INCR b => 2",
    );
    assert_eq!(node.info("cluster_state"), "ok");
    Node::start().join([&node]);
    fs::remove_dir(&spare).unwrap();
    wait_until("the file to be saved", || !node.client().call("CLUSTER SAVECONFIG").is_error());
}

#[test]
fn a_rewritten_config_of_a_replica_starts_again() {
    let (primary, mut replica) = (Node::start(), Node::of(Server::launch().config("timeout 9\n")));
    primary.client().must("CLUSTER ADDSLOTSRANGE 0 16383");
    replica.join([&primary]);
    replica.replicate(&primary);
    replica.client().must("CONFIG REWRITE");
    replica.restart();
    assert!(!replica.is_primary());
    let exit =
        Server::launch().arguments("--cluster-enabled yes --replicaof 127.0.0.1 1").try_start();
    assert!(exit.unwrap_err().output().contains("replicaof directive not allowed in cluster mode"));
}
