//! `scripts/cluster`, `scripts/failover` and `scripts/shards`, as a user runs them.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::process::Command;

use rustix::process::{Signal, kill_process};
use socket2::{Domain, Socket, Type};

use crate::support::{Client, Process, wait_for, wait_until, words};

/// No script takes more ports than this.
const PORTS: u16 = 12;

fn are_free(first: u16) -> bool {
    (first..first + PORTS).all(|port| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into()).is_ok()
    })
}

/// Runs a script on a row of free ports, has `visit` try it from the first, and stops it.
fn play(script: &str, visit: impl FnOnce(u16)) {
    // These lie below the range of `Port`, and are locked in the same way.
    let (first, _lock) = wait_for("a row of free ports", || {
        let first = fastrand::u16(10_000 / PORTS..12_000 / PORTS) * PORTS;
        let lock = UdpSocket::bind((Ipv4Addr::LOCALHOST, first)).ok()?;
        are_free(first).then_some((first, lock))
    });
    let mut command = Command::new(format!("{}/scripts/{script}", env!("CARGO_MANIFEST_DIR")));
    command.arg(first.to_string()).env("AMBERKV", env!("CARGO_BIN_EXE_amberkv"));
    let mut process = Process::spawn(&mut command);
    wait_until("the script's instructions", || {
        assert!(process.exit().is_none(), "{}", process.output());
        process.output().contains("Ctrl-C stops everything")
    });
    visit(first);
    kill_process(process.pid(), Signal::TERM).unwrap();
    assert!(process.wait().status.success(), "{}", process.output());
    wait_until("its ports to be free", || are_free(first));
}

#[test]
fn the_failover_script_starts_a_primary_two_replicas_and_three_sentinels() {
    play("failover", |primary| {
        Client::connect(primary).transcript("SET k v => +OK \n WAIT 2 0 => 2");
        assert_eq!(Client::connect(primary).info_field("failover_risk"), "none");
        for sentinel in primary + 3..primary + 6 {
            Client::connect(sentinel).transcript(format!(
                r#"SENTINEL GET-MASTER-ADDR-BY-NAME main => ["127.0.0.1", "{primary}"]"#
            ));
        }
    });
}

#[test]
fn the_shards_script_starts_two_shards_behind_twemproxy() {
    play("shards", |proxy| {
        Client::connect(proxy).must_all((0..300).map(|key| words!["SET", format!("key:{key}"), 1]));
        let sizes = [1, 2].map(|shard| Client::connect(proxy + shard).must("DBSIZE").integer());
        assert!(sizes[0] > 0 && sizes[1] > 0 && sizes[0] + sizes[1] == 300, "{sizes:?}");
    });
}

#[test]
fn the_cluster_script_starts_three_primaries_with_a_replica_each() {
    play("cluster", |first| {
        for port in first..first + 6 {
            let info = Client::connect(port).must("CLUSTER INFO");
            for line in ["cluster_state:ok", "cluster_known_nodes:6", "cluster_size:3"] {
                assert!(info.text().lines().any(|it| it == line), "{line} on {port}: {info}");
            }
        }
        for (primary, key) in (first..).zip(["b", "c", "greeting"]) {
            Client::connect(primary).transcript(format!("SET {key} v => +OK \n WAIT 1 0 => 1"));
        }
        Client::connect(first)
            .transcript(format!("GET greeting => -MOVED 12714 127.0.0.1:{}", first + 2));
    });
}
