//! Several simulated servers, and a network between them.
//!
//! A connection keeps its bytes in order, as TCP does, and delivers them late and in any pieces.
//! A link that is cut in one direction holds them back. Each end learns of a close by itself.

use std::collections::VecDeque;

use fastrand::Rng;

use super::{FakeDisk, Machine};
use crate::client_id::ClientId;
use crate::clock::Micros;
use crate::config::Config;
use crate::services::replication::Omission;

/// Server `index` listens on these ports plus its index.
const FIRST_PORT: u16 = 7000;
const FIRST_BUS_PORT: u16 = 17_000;
const START: Micros = Micros(1_700_000_000_000_000);

pub struct Node {
    /// What it starts with.
    pub config: Config,
    pub disk: FakeDisk,
    pub machine: Option<Machine>,
    pub is_paused: bool,
    /// How often it has been started.
    pub life: u32,
}

#[derive(Clone, Copy, PartialEq)]
enum Socket {
    Unaccepted,
    Open(ClientId),
    Closed,
    /// It is closed, and the other end never hears of that.
    Vanished,
}

struct End {
    node: usize,
    socket: Socket,
    is_bus: bool,
    /// What is on its way to this end.
    arriving: VecDeque<u8>,
}

pub struct Group {
    pub nodes: Vec<Node>,
    pub now: Micros,
    pub random: Rng,
    /// By sender and by receiver.
    pub is_cut: Vec<Vec<bool>>,
    pub omission: Option<Omission>,
    /// What has been sent on the cluster bus, by whom and to whom, until somebody takes it.
    pub bus_traffic: Vec<(usize, usize, Vec<u8>)>,
    connections: Vec<[End; 2]>,
}

pub fn address(index: usize) -> (String, u16) {
    ("127.0.0.1".into(), FIRST_PORT + index as u16)
}

impl Group {
    /// Outside a cluster, the first server is the primary of the others. None is started.
    pub fn new(size: usize, config: &Config, mut random: Rng) -> Self {
        let node = |index| {
            let disk = FakeDisk::new(&config.dir, random.u64(..));
            let replicaof = (index > 0 && !config.cluster_enabled).then(|| address(0));
            let config = Config { port: address(index).1, replicaof, ..config.clone() };
            Node { config, disk, machine: None, is_paused: false, life: 0 }
        };
        let (nodes, is_cut) = ((0..size).map(node).collect(), vec![vec![false; size]; size]);
        Self {
            nodes,
            now: START,
            random,
            is_cut,
            omission: None,
            bus_traffic: Vec::new(),
            connections: Vec::new(),
        }
    }

    /// A server that is running and not paused.
    pub fn awake(&mut self, index: usize) -> Option<&mut Machine> {
        let Node { machine, is_paused, .. } = &mut self.nodes[index];
        machine.as_mut().filter(|_| !*is_paused)
    }

    /// Starts a server, or lets it go on, on a disk that works.
    pub fn revive(&mut self, index: usize) -> Result<(), String> {
        let node = &mut self.nodes[index];
        node.is_paused = false;
        node.disk.state().faults = Default::default();
        if node.machine.is_none() {
            node.disk.state().now = self.now;
            let started = Machine::start(node.config.clone(), &node.disk, self.random.u64(..));
            let mut machine = started.map_err(|cause| format!("refused to start: {cause}"))?;
            self.omission.into_iter().for_each(|it| machine.executor().replication.omit(it));
            node.machine = Some(machine);
            node.life += 1;
        }
        Ok(())
    }

    /// As `kill -9` does. If the power `is_cut`, that is in the middle of the disk's work.
    pub fn crash(&mut self, index: usize, is_cut: bool) {
        let node = &mut self.nodes[index];
        if let Some(mut machine) = node.machine.take().filter(|_| is_cut) {
            node.disk.state().faults.stop_after = Some(self.random.u32(..4));
            match node.config.cluster_enabled && self.random.bool() {
                true if !machine.executor().replication.is_receiving_snapshot() => {
                    machine.parts.run_job(0)
                }
                _ => machine.parts.step_writer(),
            }
        }
        if is_cut {
            node.disk.cut_power();
        }
        let ends = self.connections.iter_mut().flatten();
        ends.filter(|end| end.node == index).for_each(|end| end.socket = Socket::Closed);
    }

    /// Has one end of some connection see an error. The other end may never hear of it.
    pub fn reset_a_connection(&mut self) {
        let Some(index) = self.random.choice(0..self.connections.len()) else { return };
        let end = &mut self.connections[index][self.random.usize(..2)];
        if let (Socket::Open(id), Some(machine)) = (end.socket, &mut self.nodes[end.node].machine) {
            machine.executor().disconnect(id, "the connection was reset");
            end.socket = if self.random.bool() { Socket::Vanished } else { Socket::Closed };
        }
    }

    /// Sends a command on a connection of its own, and does not wait for the reply.
    pub fn order(&mut self, index: usize, command: &str) {
        let Some(machine) = self.awake(index) else { return };
        let client = machine.connect();
        machine.send(client, format!("{command}\r\n").as_bytes());
        machine.executor().disconnect(client, "it is done");
    }

    /// Lets time pass, and gives each server a turn. Its threads and each of its connections
    /// move with these odds in a hundred.
    pub fn step(&mut self, micros: u64, odds: u8) {
        self.now = Micros(self.now.0 + micros);
        for index in 0..self.nodes.len() {
            let Node { machine: Some(machine), is_paused: false, .. } = &mut self.nodes[index]
            else {
                continue;
            };
            machine.begin_turn(self.now);
            self.exchange(index, odds);
            let Some(machine) = &mut self.nodes[index].machine else { continue };
            if self.random.u8(..100) < odds {
                machine.parts.step_writer();
            }
            let would_block = machine.executor().replication.is_receiving_snapshot();
            if self.random.u8(..100) < odds && !would_block {
                machine.parts.run_job(self.random.usize(..));
            }
        }
        // A connection that is made to a server that is down is refused.
        for end in self.connections.iter_mut().flatten() {
            if self.nodes[end.node].machine.is_none() {
                end.socket = Socket::Closed;
            }
        }
        let is_alive = |end: &End| !matches!(end.socket, Socket::Closed | Socket::Vanished);
        self.connections.retain(|ends| ends.iter().any(is_alive));
    }

    /// The part of a server's turn that its sockets have.
    fn exchange(&mut self, index: usize, odds: u8) {
        let Some(machine) = &mut self.nodes[index].machine else { return };
        for (own, other) in ends_at(&mut self.connections, index) {
            if self.is_cut[other.node][index] || self.random.u8(..100) >= odds {
                continue;
            }
            if own.socket == Socket::Unaccepted {
                own.socket = Socket::Open(if own.is_bus {
                    machine.connect_node()
                } else {
                    machine.connect()
                });
            }
            let Socket::Open(id) = own.socket else { continue };
            let is_whole = self.random.u8(..100) < odds;
            let len = if is_whole {
                own.arriving.len()
            } else {
                self.random.usize(..=own.arriving.len())
            };
            if len > 0 {
                machine.send(id, &Vec::from_iter(own.arriving.drain(..len)));
            } else if own.arriving.is_empty() && other.socket == Socket::Closed {
                machine.executor().disconnect(id, "the other end has closed");
                own.socket = Socket::Closed;
            }
        }
        machine.end_turn();
        for (id, to) in machine.executor().clients.take_dials() {
            let is_bus = to.port >= FIRST_BUS_PORT;
            let end = |node, socket| End { node, socket, is_bus, arriving: VecDeque::new() };
            let target = usize::from(to.port - if is_bus { FIRST_BUS_PORT } else { FIRST_PORT });
            self.connections.push([end(index, Socket::Open(id)), end(target, Socket::Unaccepted)]);
        }
        for (own, other) in ends_at(&mut self.connections, index) {
            let Socket::Open(id) = own.socket else { continue };
            let (sent, stays_open) = machine.flush(id);
            other.arriving.extend(&sent);
            if own.is_bus && !sent.is_empty() {
                self.bus_traffic.push((index, other.node, sent));
            }
            if !stays_open {
                machine.executor().disconnect(id, "the connection was closed");
                own.socket = Socket::Closed;
            }
        }
    }
}

/// A server's end of each of its connections, and the other end.
fn ends_at(
    connections: &mut [[End; 2]],
    node: usize,
) -> impl Iterator<Item = (&mut End, &mut End)> {
    connections.iter_mut().filter_map(move |[first, second]| match (first.node, second.node) {
        (own, _) if own == node => Some((first, second)),
        (_, own) if own == node => Some((second, first)),
        _ => None,
    })
}
