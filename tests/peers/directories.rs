//! The peers and their tools on our directory as a crash leaves it, and we on a cluster node's.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::data::{aof_file, copy_of, rewrite_aof};
use crate::support::replication::{group, wait_for_info};
use crate::support::{
    Client, Peer, Port, Server, amberkv, contents, populate, run, wait_until, words,
};

crate::test_each_peer!(
    a_crashed_directory_passes_to_the_peer_and_back,
    a_base_of_commands_loads_in_the_peer,
    a_members_directory_passes_to_the_peer_and_back,
);

fn manifest(directory: &Path) -> PathBuf {
    directory.join("appendonlydir/appendonly.aof.manifest")
}

#[track_caller]
fn assert_valid(peer: Peer, directory: &Path) {
    let exit = run(words![peer.tool("redis-check-aof"), manifest(directory)]);
    assert!(exit.status.success(), "{peer:?}: {}", exit.output());
}

fn a_crashed_directory_passes_to_the_peer_and_back(peer: Peer) {
    let mut ours = Server::start();
    ours.client().must_all(["SET a 1", "RPUSH l x y"]);
    let increment = aof_file(ours.directory(), "incr");
    ours.kill();
    assert!(fs::read(&increment).unwrap().ends_with(b"###\n"), "there is no padding");
    assert_valid(peer, ours.directory());

    let launch = peer.launch().arguments("--appendonly yes --appendfsync always --save ''");
    let mut theirs = launch.directory(ours.directory()).start();
    theirs.client().transcript("INCR a => 2 \n RPUSH l z => 3");
    theirs.restart();
    theirs.client().transcript("INCR a => 3 \n LLEN l => 3");
    theirs.kill();

    for expected in ["INCR a => 4 \n LLEN l => 3", "INCR a => 5"] {
        ours.restart();
        ours.client().transcript(expected);
        assert!(!ours.output().contains("torn"), "{}", ours.output());
    }
}

#[test]
fn a_copy_of_a_live_directory_is_valid_wherever_its_last_record_ends() {
    let server = Server::start();
    let (mut client, mut ends) = (server.client(), std::collections::BTreeSet::new());
    client.must("SET k v");
    let increment = aof_file(server.directory(), "incr");
    // The lines of padding are 512 bytes long, and end in the middle of a sector.
    for len in (0..3000).cycle().step_by(7).take(20_000) {
        client.must(words!["SET", "k", "v".repeat(len % 700)]);
        let bytes = fs::read(&increment).unwrap();
        let end = bytes.windows(2).rposition(|pair| pair == b"\r\n").unwrap() + 2;
        assert!(matches!(bytes.get(end), None | Some(b'#')), "a bad line at {end}");
        if (253..=258).contains(&(end % 512)) && ends.insert(end % 512) {
            let copy = copy_of(server.directory());
            Peer::ALL.into_iter().for_each(|peer| assert_valid(peer, copy.path()));
        }
        if ends.len() == 5 {
            return;
        }
    }
    panic!("only these ends came up: {ends:?}");
}

fn a_base_of_commands_loads_in_the_peer(peer: Peer) {
    let mut ours = Server::with("--aof-use-rdb-preamble no --save ''");
    populate(&mut ours.client());
    crate::support::populate_newest(&mut ours.client(), peer);
    rewrite_aof(&mut ours.client());
    let expected = contents(&mut ours.client());
    ours.kill();
    let base = fs::read(aof_file(ours.directory(), "base.aof")).unwrap();
    assert!(base.starts_with(b"#") && base.windows(7).any(|it| it == b"RPUSH\r\n"));
    assert_valid(peer, ours.directory());
    let theirs = peer.launch().arguments("--appendonly yes").directory(ours.directory()).start();
    contents(&mut theirs.client()).assert_same(&expected, "from a base of commands");
}

#[test]
fn the_stock_tool_cuts_an_aof_at_a_timestamp() {
    let mut server = Server::with("--aof-timestamp-enabled yes --save ''");
    let second = |client: &mut Client| client.must("TIME").items()[0].text().to_owned();
    let mut client = server.client();
    client.must("SET early 1");
    let then = second(&mut client);
    wait_until("the next second", || second(&mut client) != then);
    client.must("SET late 1");
    server.restart();
    server.client().transcript("DBSIZE => 2");
    server.kill();
    let tool = Peer::Redis88.tool("redis-check-aof");
    let exit = run(words![tool, "--truncate-to-timestamp", then, manifest(server.directory())]);
    assert!(exit.status.success(), "{}", exit.output());
    server.restart();
    server.client().transcript(r#"KEYS * => ["early"]"#);
}

/// Two nodes, of which the first has every slot.
fn cluster(peer: Peer) -> [(Server, Port); 2] {
    let nodes = [(); 2].map(|()| {
        let bus = Port::reserve();
        let launch = peer.launch().arguments(words!["--cluster-port", bus.number()]);
        let durable = "--appendonly yes --appendfsync always --save ''";
        let settings = "--cluster-enabled yes --repl-diskless-sync-delay 0";
        (launch.arguments(durable).arguments(settings).start(), bus)
    });
    let [(first, _), (second, bus)] = &nodes;
    first.client().must("CLUSTER ADDSLOTSRANGE 0 16383");
    first.client().must(words!["CLUSTER", "MEET", "127.0.0.1", second.port(), bus.number()]);
    let is_up = |node: &Server| node.client().must("CLUSTER INFO").text().contains("state:ok");
    wait_until("the cluster to form", || is_up(first) && is_up(second));
    nodes
}

#[test]
fn the_aof_of_a_cluster_node_loads_after_slots_have_moved() {
    let keys = |server: &Server| server.client().must("KEYS *").sorted();
    for peer in Peer::CURRENT {
        let [(mut source, _bus), (mut target, _other_bus)] = cluster(peer);
        let mut client = source.client();
        client.must_all((0..200).map(|number| words!["SET", format!("k{{{number}}}{{}}"), number]));
        client.must_all(["HSET {a}h f v", "XADD {a}s 1 f v", "SET {}b 1", "SET {b 1", "SET b 1"]);
        if peer == Peer::Redis88 {
            target.client().must("CLUSTER MIGRATION IMPORT 0 2000 9000 16000");
        } else {
            let id = target.client().must("CLUSTER MYID");
            client.must("CLUSTER FLUSHSLOT 3300");
            client.must(words![
                "CLUSTER",
                "MIGRATESLOTS",
                "SLOTSRANGE",
                9000,
                16000,
                "NODE",
                id.text()
            ]);
        }
        wait_until("the slots to move", || {
            let is_gone = client.call("EXISTS {a}h").to_string().starts_with("-MOVED");
            is_gone && client.must("DBSIZE").integer() < 150
        });
        wait_for_info(&target, "aof_pending_bio_fsync", "0");
        for node in [&mut source, &mut target] {
            // What the node itself makes of its files is the measure.
            assert!(node.terminate().status.success());
            node.restart();
            let expected = keys(node);
            node.kill();
            assert!(amberkv(words!["check", node.directory()]).status.success());
            let ours = Server::launch().directory(node.directory()).start();
            assert!((50..150).contains(&expected.items().len()), "{peer:?}: {expected}");
            assert_eq!(keys(&ours), expected, "{peer:?}");
            ours.client()
                .transcript("TRIMSLOTS RANGES 1 0 16383 => -ERR This instance has cluster...");
        }
    }
}

fn a_members_directory_passes_to_the_peer_and_back(peer: Peer) {
    let mut members = group::<2>(1, peer.format());
    members[0].client().must_all(["INCR a", "PUBLISH c m", "SELECT 3", "FLUSHDB", "INCR b"]);
    members.iter_mut().for_each(Server::kill);
    for member in &members {
        assert_valid(peer, member.directory());
        let launch = peer.launch().arguments("--appendonly yes --appendfsync always --save ''");
        let theirs = launch.directory(member.directory()).start();
        theirs.client().transcript("INCR a => 2 \n SELECT 3 => +OK \n INCR b => 2");
    }
    // What the peer added is in no stream, so nobody may resume from the stored position.
    let [primary, replica] = &mut members;
    primary.restart();
    replica.restart();
    wait_for_info(primary, "takeover_state", "done");
    assert_eq!(primary.client().info_number("sync_full"), 1);
    replica.client().transcript(r#"GET a => "2""#);
}
