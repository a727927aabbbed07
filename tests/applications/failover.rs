//! Stock Sentinel and redis-py over three servers, whose primary fails in four ways under writes.

use std::collections::HashSet;

use rustix::process::Signal;

use crate::gateway::Gateway;
use crate::programs::{Service, program};
use crate::support::mount::Mount;
use crate::support::replication::start;
use crate::support::sentinel::{self, primary_port};
use crate::support::{Port, Server, Value, wait_for, wait_until, words};

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Pause,
    CutLink,
    FullDisk,
}

/// Everybody knows it by the port of its gateway.
struct Node {
    server: Server,
    gateway: Gateway,
    port: Port,
    disk: Mount,
}

impl Node {
    fn start(needed: usize, primary: Option<&Node>) -> Self {
        let (port, disk) = (Port::reserve(), Mount::tmpfs("size=32m"));
        let role = primary.map(|it| format!("replicaof 127.0.0.1 {}", it.port.number()));
        let config = format!(
            "min-replicas-to-acknowledge {needed}\nreplica-announce-port {}\n{}\n",
            port.number(),
            role.unwrap_or_default()
        );
        let server = start(Server::launch().config(config).directory(disk.path()));
        Self { gateway: Gateway::open(&port, server.port()), server, port, disk }
    }

    fn suffer(&mut self, fault: Fault) {
        match fault {
            Fault::Kill => self.server.kill(),
            Fault::Pause => self.server.signal(Signal::STOP),
            Fault::CutLink => self.gateway.set_cut(true),
            Fault::FullDisk => {
                self.disk.fill();
                // This uses up the room that the AOF has set aside.
                let (mut client, filler) = (self.server.client(), "x".repeat(20_000));
                while !client.call(words!["SET", "filler", filler]).is_error() {}
            }
        }
    }

    fn recover(&mut self, fault: Fault) {
        match fault {
            Fault::Kill => self.server.restart(),
            Fault::Pause => self.server.signal(Signal::CONT),
            Fault::CutLink => self.gateway.set_cut(false),
            Fault::FullDisk => self.disk.make_room(),
        }
    }
}

/// Waits until all Sentinels name one primary, which is not `failed`.
fn agreed_primary(nodes: &[Node], sentinels: &[Server], failed: Option<usize>) -> usize {
    wait_for("the Sentinels to agree on a primary", || {
        let is_named =
            |node: &Node| sentinels.iter().all(|it| primary_port(it) == node.port.number());
        nodes.iter().position(is_named).filter(|&index| Some(index) != failed)
    })
}

/// Waits until every Sentinel sees both replicas as fit to be promoted.
fn wait_until_whole(primary: &Node, sentinels: &[Server]) {
    let port = primary.port.number().to_string();
    let fit = [("flags", "slave"), ("master-link-status", "ok"), ("master-port", &port)];
    for sentinel in sentinels {
        wait_until("a Sentinel to see two healthy replicas", || {
            let replicas = sentinel.client().must("SENTINEL REPLICAS main");
            let is_fit = |replica: &&Value| {
                let pairs =
                    || replica.items().chunks(2).map(|pair| (pair[0].text(), pair[1].text()));
                fit.iter().all(|wanted| pairs().any(|pair| pair == *wanted))
            };
            replicas.items().iter().filter(is_fit).count() == 2
        });
    }
}

fn acknowledged(writer: &mut Service) -> Vec<String> {
    let output = writer.output();
    let whole_lines = &output[..output.rfind('\n').unwrap_or(0)];
    whole_lines.lines().map(str::to_owned).collect()
}

fn wait_for_writes(writer: &mut Service) {
    let before = acknowledged(writer).len();
    wait_until("more writes", || acknowledged(writer).len() > before + 50);
}

/// Returns how many acknowledged writes each fault has lost.
fn lose_writes(needed: usize) -> [usize; 4] {
    let first = Node::start(needed, None);
    let [second, third] = [(); 2].map(|()| Node::start(needed, Some(&first)));
    let mut nodes = [first, second, third];
    wait_until("the replicas", || nodes[0].server.client().info_number("connected_slaves") == 2);
    let sentinels = &sentinel::watch(nodes[0].port.number(), 2);
    let ports = sentinels.iter().map(|sentinel| sentinel.port().to_string());
    let writer = &mut Service::start(program("python/sentinel_writer.py", "").args(ports));
    let (mut primary, mut lost) = (0, 0);
    [Fault::Kill, Fault::Pause, Fault::CutLink, Fault::FullDisk].map(|fault| {
        println!("{fault:?}");
        wait_until_whole(&nodes[primary], sentinels);
        wait_for_writes(writer);
        let failed = primary;
        nodes[failed].suffer(fault);
        primary = agreed_primary(&nodes, sentinels, Some(failed));
        wait_for_writes(writer);
        nodes[failed].recover(fault);
        // Sentinel closes the old primary's connections when it demotes it.
        wait_until("the old primary to follow", || {
            let role = nodes[failed].server.client().try_call("ROLE");
            role.is_ok_and(|role| role.items()[0].text() == "slave")
        });
        wait_for_writes(writer);

        let wanted = acknowledged(writer);
        let found = nodes[primary].server.client().must("SMEMBERS written");
        let found = HashSet::<&str>::from_iter(found.items().iter().map(|member| member.text()));
        let missing = wanted.iter().filter(|number| !found.contains(number.as_str())).count();
        missing - std::mem::replace(&mut lost, missing)
    })
}

#[test]
fn with_a_replica_to_acknowledge_no_failover_loses_a_write() {
    assert_eq!(lose_writes(1), [0; 4]);
}

#[test]
fn without_one_a_cut_link_loses_writes() {
    let lost = lose_writes(0);
    println!("lost {lost:?}");
    assert!(lost[Fault::CutLink as usize] > 0, "{lost:?}");
}
