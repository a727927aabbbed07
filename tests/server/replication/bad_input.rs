//! A primary that sends what it should not.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};

use super::{AOF, SNAPSHOTS, VOLATILE};
use crate::support::data::wait_for_background_work;
use crate::support::replication::*;
use crate::support::{Client, Server, Words, contents, populate, wait_for, wait_until, words};

const ID: &str = "0123456789012345678901234567890123456789";

struct FakePrimary(TcpListener);

impl FakePrimary {
    fn of(replica: &Server) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        listener.set_nonblocking(true).unwrap();
        follow(replica, listener.local_addr().unwrap().port());
        Self(listener)
    }

    /// Greets the replica's next connection, and answers its PSYNC with a full sync.
    fn send(&self, framed_snapshot: &[u8]) -> Client {
        let mut link = Client::over(wait_for("the replica", || self.0.accept().ok()).0);
        while link.receive().items()[0].text() != "PSYNC" {
            link.send_raw("+OK\r\n");
        }
        link.send_raw(format!("+FULLRESYNC {ID} 0\r\n\n"));
        link.send_raw(framed_snapshot);
        link
    }
}

fn snapshot_of(server: &Server) -> Vec<u8> {
    server.client().must("SAVE");
    fs::read(server.directory().join("dump.rdb")).unwrap()
}

fn with_length(snapshot: &[u8]) -> Vec<u8> {
    [format!("${}\r\n", snapshot.len()).as_bytes(), snapshot].concat()
}

fn with_mark(snapshot: &[u8]) -> Vec<u8> {
    [format!("$EOF:{ID}\r\n").as_bytes(), snapshot, ID.as_bytes()].concat()
}

#[test]
fn a_cut_or_damaged_snapshot_leaves_the_old_data_in_an_aof() {
    survives_bad_snapshots(AOF);
}

#[test]
fn a_cut_or_damaged_snapshot_leaves_the_old_data_in_a_snapshot() {
    survives_bad_snapshots(SNAPSHOTS);
}

fn survives_bad_snapshots(storage: &str) {
    let (source, mut replica) = (node(VOLATILE), node(storage));
    populate(&mut source.client());
    replica.client().must_all(["SET old 1", "RPUSH list a b", "SAVE"]);
    let (old, good) = (contents(&mut replica.client()), snapshot_of(&source));
    let (half, mut damaged) = (good.len() / 2, good.clone());
    damaged[half] ^= 1;

    let primary = FakePrimary::of(&replica);
    for framed in [with_length(&good), with_mark(&good)] {
        let _link = primary.send(&framed[..half]);
        wait_for_info(&replica, "master_sync_in_progress", "1");
        contents(&mut replica.client()).assert_same(&old, "while a snapshot arrives");
    }
    let overlong = [good.clone(), Words::from("SET lost 1").encode()].concat();
    for framed in [with_length(&damaged), with_mark(&good[..half]), with_length(&overlong)] {
        primary.send(&framed).receive_until_closed();
        contents(&mut replica.client()).assert_same(&old, "after a damaged snapshot");
    }
    assert_eq!(replica.output().matches("its snapshot cannot be loaded").count(), 3);
    replica.restart();
    contents(&mut replica.client()).assert_same(&old, "on disk");

    let (primary, new) = (FakePrimary::of(&replica), contents(&mut source.client()));
    primary.send(&with_mark(&damaged)).receive_until_closed();
    let _link = primary.send(&with_length(&good));
    wait_for_info(&replica, "master_link_status", "up");
    wait_for_background_work(&mut replica.client());
    replica.restart();
    contents(&mut replica.client()).assert_same(&new, "after a good snapshot");
}

#[test]
fn a_snapshot_that_keeps_coming_damaged_stops_the_link() {
    let (mut damaged, replica) = (snapshot_of(&node(VOLATILE)), node(VOLATILE));
    *damaged.last_mut().unwrap() ^= 1;
    let primary = FakePrimary::of(&replica);
    for _ in 0..5 {
        primary.send(&with_length(&damaged)).receive_until_closed();
    }
    replica.wait_for_output("Replication has stopped");
    assert!(replica.client().info_field("master_link_stop_reason").contains("checksum"));
}

#[test]
fn a_snapshot_that_can_never_load_stops_the_link_at_once() {
    let cases: [(&[u8], _); 2] = [
        (b"\x1d\x01k", "value type 29 is unknown"),
        (b"\xfe\x20", "raise the directive 'databases'"),
    ];
    for (record, reason) in cases {
        let replica = node(VOLATILE);
        let snapshot = [b"REDIS0015", record, b"\xff", &[0; 8]].concat();
        FakePrimary::of(&replica).send(&with_length(&snapshot)).receive_until_closed();
        replica.wait_for_output("Replication has stopped");
        assert!(replica.client().info_field("master_link_stop_reason").contains(reason));
    }
}

#[test]
fn a_payload_without_a_checksum_is_taken_from_a_primary_and_not_from_a_client() {
    let (empty, mut replica) = (with_length(&snapshot_of(&node(VOLATILE))), node(AOF));
    let restore = words!["RESTORE", "k", 0, b"\0\x01v\x06\0\0\0\0\0\0\0\0\0"];
    assert!(replica.client().call(&restore).to_string().contains("checksum are wrong"));
    let _link = FakePrimary::of(&replica).send(&[empty, restore.encode()].concat());
    wait_until("the key", || replica.client().must("DBSIZE").integer() == 1);
    wait_for_background_work(&mut replica.client());
    assert!(replica.terminate().status.success());
    replica.restart();
    replica.client().transcript(r#"GET k => "v""#);
}

#[test]
fn an_unknown_command_stops_the_link_and_shows_in_info() {
    let empty = with_length(&snapshot_of(&node(VOLATILE)));
    for fault in [&["JSON.SET k . 1"][..], &["MULTI", "SET half 1", "JSON.SET k . 1", "EXEC"]] {
        let replica = node(AOF);
        let stream = [&["SET before 1"], fault, &["SET after 1"]].concat();
        let stream: Vec<_> = stream.into_iter().flat_map(|it| Words::from(it).encode()).collect();
        let primary = FakePrimary::of(&replica);
        primary.send(&[&empty[..], &stream].concat()).receive_until_closed();
        let mut client = replica.client();
        client.transcript(r#"KEYS * => ["before"]"#);
        assert_eq!(client.info_field("master_link_status"), "down");
        assert!(
            client.info_field("master_link_stop_reason").contains("unknown command 'JSON.SET'")
        );
        replica.wait_for_output("Replication has stopped");

        follow(&replica, primary.0.local_addr().unwrap().port());
        let _link = primary.send(&empty);
        wait_for_info(&replica, "master_link_status", "up");
        client.transcript("DBSIZE => 0");
    }
}

#[test]
fn a_protocol_error_is_logged_as_the_reason_for_losing_the_link() {
    let (empty, replica) = (with_length(&snapshot_of(&node(VOLATILE))), node(VOLATILE));
    let primary = FakePrimary::of(&replica);
    primary.send(&[&empty[..], b"*1\r\n$x\r\n"].concat()).receive_until_closed();
    replica.wait_for_output("Protocol error");
}
