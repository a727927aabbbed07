use super::cluster;
use crate::support::{Server, wait_until, words};

#[test]
fn a_node_says_that_it_is_one_and_hides_the_bus_from_the_list_of_clients() {
    let [first, _second] = cluster(2, "");
    let mut client = first.client();
    assert_eq!(client.call("HELLO").field("mode").text(), "cluster");
    for (name, value) in
        [("redis_mode", "cluster"), ("cluster_enabled", "1"), ("cluster_connections", "2")]
    {
        wait_until(name, || client.info_field(name) == value);
    }
    wait_until("one client to be left", || client.must("CLIENT LIST").text().lines().count() == 1);
    Server::volatile()
        .client()
        .transcript("CLUSTER INFO => -ERR This instance has cluster support disabled");
}

#[test]
fn a_message_reaches_each_node_once_and_a_shard_message_only_its_shard() {
    let nodes = cluster::<3>(2, "");
    let mut listeners = nodes.each_ref().map(|node| node.client().resp3());
    listeners.iter_mut().for_each(|listener| _ = listener.must("SUBSCRIBE news"));
    listeners[2].must("SSUBSCRIBE b");
    nodes[0].client().must_all(["SPUBLISH b first", "PUBLISH news second", "PUBLISH news third"]);
    listeners[2].transcript(r#"=> push["smessage", "b", "first"]"#);
    for listener in &mut listeners {
        listener.transcript("=> push[\"message\", \"news\", \"second\"]\n => push[\"message\", \"news\", \"third\"]");
    }
    let large = "x".repeat(5 << 20);
    nodes[1].client().must(words!["PUBLISH", "news", &large]);
    assert_eq!(listeners[0].receive().items()[2].text(), large);
}

#[test]
fn a_node_with_several_databases_moves_a_slot_in_all_of_them() {
    let [source, target] = cluster(2, "--cluster-databases 3");
    source.client().transcript(
        "SET b 0 => +OK\n SELECT 2 => +OK\n SET b 2 => +OK\n SELECT 3 => -ERR DB index is out of range",
    );
    let mut client = target.client();
    client.must("CLUSTER MIGRATION IMPORT 3300 3300");
    wait_until("the slot to move", || !client.call("GET b").is_error());
    client.transcript("GET b => \"0\"\n SELECT 2 => +OK\n GET b => \"2\"\n CLUSTER FLUSHSLOT 3300 => +OK\n DBSIZE => 0");
}

#[test]
fn a_node_evicts_keys_from_all_its_slots() {
    let [node] = cluster(1, "--appendonly no --maxmemory 8mb --maxmemory-policy allkeys-lru");
    let mut client = node.client();
    client.must_all((0..20_000).map(|it| words!["SET", it, "x".repeat(500)]));
    assert!(client.info_number("evicted_keys") > 0 && client.must("DBSIZE").integer() > 1000);
}

#[test]
fn a_node_answers_the_bus_while_a_script_keeps_it_busy() {
    let [busy, other] = cluster(2, "--busy-reply-threshold 10");
    busy.client().send(["EVAL", "while true do end", "0"]);
    let mut client = busy.client();
    wait_until("the script to run", || client.call("PING").is_error());
    let pongs = || other.info("cluster_stats_messages_pong_received").parse::<u64>().unwrap();
    let before = pongs();
    wait_until("two more answers", || pongs() >= before + 2);
    client.must("SCRIPT KILL");
}

#[test]
fn an_announced_address_goes_with_its_setting() {
    let [node, _other] = cluster(2, "");
    let is_at = |ip: &str| node.line_of(&node.id).unwrap()[1].starts_with(ip);
    node.client().must("CONFIG SET cluster-announce-ip localhost");
    assert!(is_at("localhost:"));
    node.client().must("CONFIG SET cluster-announce-ip ''");
    crate::support::wait_until("the address to be learnt", || is_at("127.0.0.1:"));
}
