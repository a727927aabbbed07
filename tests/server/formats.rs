//! A data directory of each format version, as that version wrote it, must open whole for ever.
//! The fixtures are never written again.

use std::fs;
use std::path::Path;

use tempfile::TempDir;

use crate::support::Server;
use crate::support::cluster::Node;
use crate::support::data::{aof_file, copy_of, edit_file, offset_of};
use crate::support::replication::{member, wait_for_a_hasty_takeover};
use crate::support::words;

fn fixture(name: &str) -> TempDir {
    copy_of(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name))
}

fn assert_is_whole(server: &Server) {
    assert!(!server.output().contains("torn"));
    for part in ["base", "log"] {
        server.client().transcript(format!(
                r#"
                DBSIZE                                  => 14
                GET {part}:string                       => "text\x00"
                PEXPIRETIME {part}:string               => 4102444800000
                LRANGE {part}:list 0 -1                 => ["a", "b", "c"]
                SMEMBERS {part}:set                     => sorted ["1", "x"]
                ZRANGE {part}:zset 0 -1 WITHSCORES      => ["b", "-inf", "a", "1.5"]
                HMGET {part}:hash a b                   => ["1", "2"]
                HPEXPIRETIME {part}:hash FIELDS 2 a b   => [-1, 4102444800000]
                XRANGE {part}:stream - +                => [["1-1", ["f", "v"]], ["2-1", ["f", "w"]]]
                XPENDING {part}:stream g                => [1, "1-1", "1-1", [["c", "1"]]]
                PFCOUNT {part}:sketch                   => 3
                FCALL {part} 0                          => "{part}"
                SELECT 9                                => +OK
                GET {part}:other                        => "9"
                "#
            ));
    }
}

#[test]
fn each_format_opens_from_its_aof_and_from_its_snapshot() {
    for name in ["format-1", "format-2"] {
        for arguments in ["--appendonly yes", "--appendonly no"] {
            let copy = fixture(name);
            assert_is_whole(&Server::launch().directory(copy.path()).arguments(arguments).start());
        }
    }
}

#[test]
fn writes_after_an_upgrade_go_to_a_file_that_says_that_it_is_of_the_new_format() {
    let copy = fixture("format-1");
    let old = aof_file(copy.path(), "incr");
    let before = fs::read(&old).unwrap();
    let mut server = Server::launch().directory(copy.path()).start();
    server.client().must_all(["SELECT 1", "SET new 1"]);
    server.restart();
    assert_is_whole(&server);
    server.client().transcript("SELECT 1 => +OK \n EXISTS new => 1");
    assert_eq!(fs::read(&old).unwrap(), before);
    assert!(fs::read(aof_file(copy.path(), "incr")).unwrap().starts_with(b"#amberkv-log 2 "));
}

#[test]
fn format_2_keeps_its_epoch_its_position_and_its_backlog() {
    let copy = fixture("format-2");
    let launch =
        Server::launch().arguments("--min-replicas-to-acknowledge 1 --min-replicas-ack-timeout 1");
    let primary = launch.directory(copy.path()).start();
    for (name, value) in [
        ("epoch", "2"),
        ("history_epoch", "2"),
        ("master_replid", "4f03e3e3c2bae59cf10ed7e6ab31a9ec70dfe289"),
        ("master_repl_offset", "2349"),
        ("repl_backlog_first_byte_offset", "1194"),
    ] {
        assert_eq!(primary.client().info_field(name), value, "{name}");
    }
    let _replica = member(1, words!["--replicaof", "127.0.0.1", primary.port()]);
    wait_for_a_hasty_takeover(&primary);
    assert_is_whole(&primary);
}

#[test]
fn the_position_from_a_clean_stop_in_format_1_is_taken_up_unless_it_is_damaged() {
    for (flipped, offset) in [(0, 118), (1, 0)] {
        let copy = fixture("format-1-bookmark");
        edit_file(&copy.path().join("appendonlydir/appendonly.aof.bookmark"), |bytes| {
            let digit = offset_of(bytes, "repl-stream-db 2") + "repl-stream-db ".len();
            bytes[digit] ^= flipped;
        });
        let server = Server::launch().directory(copy.path()).start();
        assert_eq!(server.client().info_number("master_repl_offset"), offset);
    }
}

#[test]
fn a_cluster_node_of_format_2_keeps_its_id_its_slots_and_its_move() {
    for arguments in ["--appendonly yes", "--appendonly no"] {
        let copy = fixture("format-2-cluster");
        let node = Node::of(Server::launch().directory(copy.path()).arguments(arguments));
        let line = node.line_of("06b06aa8d135f8e6f3b081d3e2371849fbfd5909").unwrap();
        assert_eq!(line[2], "myself,master");
        assert_eq!(line[8..], ["0-8191", "[7->-1e8ca21467f705330266716849dd3cce3cdd77f4]"]);
        node.client().transcript(r#"CLUSTER GETKEYSINSLOT 3300 9 => sorted ["{b}base", "{b}log"]"#);
    }
}
