//! Options of the server's sockets, which only root can set or see.

use std::fs;

use rustix::process::{PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};
use socket2::Socket;

use crate::support::{Client, Server, words};

/// A copy of the server's own socket for the one client of this type.
fn socket_of(server: &Server, kind: &str) -> Socket {
    let list =
        Client::unix(server.directory().join("socket")).call(["CLIENT", "LIST", "TYPE", kind]);
    let descriptor = list.text().split(' ').find_map(|field| field.strip_prefix("fd=")).unwrap();
    let process = pidfd_open(server.pid(), PidfdFlags::empty()).unwrap();
    pidfd_getfd(process, descriptor.parse().unwrap(), PidfdGetfdFlags::empty()).unwrap().into()
}

#[test]
fn a_connection_has_the_mark_and_only_a_replicas_loses_nodelay() {
    let primary = Server::with(
        "--unixsocket socket --socket-mark-id 7 --repl-disable-tcp-nodelay yes --repl-diskless-sync-delay 0",
    );
    let _replica = Server::with(words!["--replicaof", "127.0.0.1", primary.port()]);
    let mut client = primary.client();
    client.transcript("SET k v => +OK \n WAIT 1 20000 => 1");
    client.must("SUBSCRIBE channel");
    for (kind, nodelay) in [("replica", false), ("pubsub", true)] {
        let socket = socket_of(&primary, kind);
        assert_eq!((socket.mark().unwrap(), socket.tcp_nodelay().unwrap()), (7, nodelay), "{kind}");
    }
}

/// In a network of its own, so that the wildcard exposes nothing.
#[test]
fn config_set_moves_between_an_address_and_the_wildcard() {
    let isolated =
        words!["unshare", "--net", "sh", "-c", r#"ip link set lo up && exec "$@""#, "sh"];
    let server =
        Server::launch().volatile().wrapper(isolated).arguments("--unixsocket socket").spawn();
    server.wait_for_output("Ready to accept connections unix");
    let mut client = Client::unix(server.directory().join("socket"));
    for (bind, expected) in [("*", "00000000"), ("127.0.0.1", "0100007F"), ("0.0.0.0", "00000000")]
    {
        client.must(["CONFIG", "SET", "bind", bind]);
        let table =
            fs::read_to_string(format!("/proc/{}/net/tcp", server.pid().as_raw_pid())).unwrap();
        let bound =
            Vec::from_iter(table.lines().skip(1).flat_map(|it| it.split_whitespace().nth(1)));
        assert_eq!(bound, [format!("{expected}:{:04X}", server.port())]);
    }
}
