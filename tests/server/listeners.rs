//! Where the server listens, and where it connects from.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::MetadataExt;

use rustix::process::{getegid, geteuid};

use crate::support::{Client, Port, Server, wait_until, words};

fn answers(host: &str, port: u16) -> bool {
    TcpStream::connect((host, port))
        .is_ok_and(|socket| Client::over(socket).try_call("PING").is_ok())
}

fn replica_of(primary: &Server, more: &str) -> Server {
    let follow = words!["--replicaof", "127.0.0.1", primary.port()];
    Server::launch().volatile().arguments(follow.and(more)).start()
}

#[test]
fn config_set_moves_the_port_and_keeps_the_clients() {
    let (server, new) = (Server::launch().volatile().config("").start(), Port::reserve());
    let mut client = server.client();
    client.must_all([words!["CONFIG", "SET", "port", new.number()], "CONFIG REWRITE".into()]);
    assert!(answers("127.0.0.1", new.number()) && !answers("127.0.0.1", server.port()));
    assert_eq!(client.info_field("tcp_port"), new.number().to_string());
    let file = fs::read_to_string(server.config_path()).unwrap();
    assert!(file.contains(&format!("\nport {}\n", new.number())), "{file}");

    client.must("CONFIG SET port 0");
    assert!(!answers("127.0.0.1", new.number()));
    client.must(words!["CONFIG", "SET", "port", server.port()]);
    assert!(answers("127.0.0.1", server.port()));
}

#[test]
fn config_set_adds_and_drops_addresses() {
    let server = Server::volatile();
    let mut client = server.client();
    for (bind, expected) in [
        ("127.0.0.1 127.0.0.2", [true, true]),
        ("127.0.0.2", [false, true]),
        ("", [false, false]),
        ("127.0.0.1", [true, false]),
    ] {
        client.must(["CONFIG", "SET", "bind", bind]);
        assert_eq!(["127.0.0.1", "127.0.0.2"].map(|host| answers(host, server.port())), expected);
    }
}

#[test]
fn a_move_that_fails_at_any_address_changes_nothing() {
    let (server, new) = (Server::volatile(), Port::reserve());
    let (old, new) = (server.port(), new.number());
    let _occupant = TcpListener::bind(("127.0.0.2", new)).unwrap();
    let many = "127.0.0.1 ".repeat(17);
    server.client().transcript(format!(
        r#"
        CONFIG SET port {new} bind "127.0.0.1 127.0.0.2" timeout 9 => -ERR ...'port') - cannot listen on 127.0.0.2 port {new}: ...
        CONFIG SET bind "127.0.0.1 127.0.0.1"  => -ERR ...'bind') - cannot listen on 127.0.0.1 port {old}: ...
        CONFIG SET bind "{many}"               => -ERR ... Too many bind addresses specified.
        CONFIG GET port bind timeout           => ["port", "{old}", "bind", "127.0.0.1", "timeout", "0"]
        "#
    ));
    assert!(answers("127.0.0.1", old) && !answers("127.0.0.1", new));
}

#[test]
fn a_replica_announces_its_new_port_without_a_full_sync() {
    let primary = Server::launch().volatile().arguments("--repl-diskless-sync-delay 0").start();
    let (replica, new, mut client) = (replica_of(&primary, ""), Port::reserve(), primary.client());
    client.transcript("SET k v => +OK \n WAIT 1 20000 => 1");
    replica.client().must(words!["CONFIG", "SET", "port", new.number()]);
    let announced = format!("port={},state=online", new.number());
    wait_until("the new port", || client.call("INFO replication").text().contains(&announced));
    assert_eq!(client.info_number("sync_full"), 1);
}

#[test]
fn a_replica_connects_from_its_source_address() {
    let primary = Server::launch().volatile().arguments("--repl-diskless-sync-delay 0").start();
    let _replica = replica_of(&primary, "--bind-source-addr 127.0.0.3");
    let mut client = primary.client();
    client.transcript("SET k v => +OK \n WAIT 1 20000 => 1");
    assert!(client.info_field("slave0").starts_with("ip=127.0.0.3,"));
}

#[test]
fn multipath_tcp_is_used_at_both_ends_or_its_absence_is_logged() {
    let uses_it = |server: &Server| {
        let files = fs::read_dir(format!("/proc/{}/fd", server.pid().as_raw_pid())).unwrap();
        files.flatten().any(|file| {
            let mut name = [0; 32];
            let len = rustix::fs::getxattr(file.path(), "system.sockprotoname", &mut name);
            len.is_ok() && name.starts_with(b"MPTCP")
        })
    };
    let primary = Server::with("--mptcp yes --repl-diskless-sync-delay 0");
    let replica = replica_of(&primary, "--repl-mptcp yes");
    primary.client().transcript("SET k v => +OK \n WAIT 1 20000 => 1");
    for server in [&primary, &replica] {
        assert_ne!(uses_it(server), server.output().contains("the kernel refuses MPTCP"));
    }
}

#[test]
fn the_unix_socket_gets_its_group() {
    let group = if geteuid().is_root() { 4321 } else { getegid().as_raw() };
    let server = Server::with(words!["--unixsocket", "socket", "--unixsocketgroup", group]);
    assert_eq!(fs::metadata(server.directory().join("socket")).unwrap().gid(), group);

    let launch = Server::launch().arguments("--unixsocket socket --unixsocketgroup nobody-at-all");
    assert!(launch.try_start().unwrap_err().output().contains("no group \"nobody-at-all\""));
}
