//! Groups of three and five under `min-replicas-to-acknowledge`, with a Sentinel that has gone mad.
//!
//! Clients append numbered marks to two strings, so each reply says where its write stands among
//! all others. A primary that shows data must have every mark that was acknowledged or shown before
//! it was promoted or started, each in its place. No place may ever get two marks.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;

use super::group::{Group, address};
use super::{config, setting};
use crate::client_id::ClientId;
use crate::config::Config;
use crate::keyspace::DbIndex;
use crate::resp::Response;
use crate::services::replication::{Gate, Omission};
use crate::value::Str;

/// Each string is in a database of its own, and a third one is flushed now and then.
const STRINGS: usize = 2;
const MARK_LEN: usize = 4;
const ROUNDS_OF_FAULTS: usize = 260;
/// Many times what the longest time-out takes.
const MAX_ROUNDS_TO_RECOVER: usize = 2000;

type Mark = [u8; MARK_LEN];
type Verdict = Result<(), String>;

/// What a reply is the answer to.
enum Asked {
    Nothing,
    Append(usize, Mark),
    /// It must show this many of the acknowledged marks.
    Read(usize, usize),
}

struct Client {
    node: usize,
    life: u32,
    id: ClientId,
    asked: VecDeque<Asked>,
}

/// The marks that clients have been told of, by string and place.
#[derive(Default)]
struct Acknowledged {
    by_place: BTreeMap<(usize, usize), Mark>,
    in_order: Vec<(usize, usize)>,
}

impl Acknowledged {
    fn add(&mut self, place: (usize, usize), mark: Mark) -> Verdict {
        match self.by_place.insert(place, mark) {
            None => self.in_order.push(place),
            Some(old) if old == mark => {}
            Some(old) => {
                return Err(format!("lost {}: another is in its place", old.escape_ascii()));
            }
        }
        Ok(())
    }

    fn check(&mut self, string: usize, value: &[u8], count: usize) -> Verdict {
        let marks = value.as_chunks().0;
        marks.iter().enumerate().try_for_each(|(place, mark)| self.add((string, place), *mark))?;
        let is_missing = |place: &&(usize, usize)| place.0 == string && place.1 >= marks.len();
        let missing = self.in_order[..count].iter().find(is_missing);
        missing.map_or(Ok(()), |place| Err(format!("lost {}", self.by_place[place].escape_ascii())))
    }
}

struct History {
    group: Group,
    random: Rng,
    clients: Vec<Client>,
    acknowledged: Acknowledged,
    /// For each server, how many marks were acknowledged when it last became a primary, and whether
    /// it has been asked for them since.
    owed: Vec<(usize, bool)>,
    /// The `REPLICAOF` commands that have yet to arrive: to whom, and naming whom.
    orders: Vec<(usize, usize)>,
    next_mark: u32,
}

impl History {
    fn new(seed: u64, omission: Option<Omission>) -> Result<Self, String> {
        let mut random = Rng::with_seed(seed);
        let needed = if seed.is_multiple_of(2) { 1 } else { 2 };
        let config = Config {
            min_replicas_to_acknowledge: needed,
            min_replicas_ack_timeout: [300, 5000][random.usize(..2)],
            // The small ones make servers fall back on snapshots.
            repl_backlog_size: [64, 600, 100_000][random.usize(..3)],
            repl_diskless_sync_delay: 0,
            repl_ping_replica_period: 1,
            repl_timeout: 3,
            databases: STRINGS + 1,
            ..config()
        };
        let size = 2 * needed + 1;
        let mut group = Group::new(size, &config, random.fork());
        group.omission = omission;
        (0..size).try_for_each(|node| group.revive(node))?;
        let (clients, acknowledged, orders) = Default::default();
        let owed = vec![(0, false); size];
        Ok(Self { group, random, clients, acknowledged, owed, orders, next_mark: 0 })
    }

    fn size(&self) -> usize {
        self.group.nodes.len()
    }

    fn is_primary(&mut self, node: usize) -> bool {
        self.group.awake(node).is_some_and(|it| !it.executor().replication.is_replica())
    }

    /// Makes a server a replica of `primary`, or with none, a primary.
    fn set_role(&mut self, node: usize, primary: Option<usize>) {
        if self.group.awake(node).is_none() {
            return;
        }
        if !self.is_primary(node) {
            self.owed[node] = (self.acknowledged.in_order.len(), false);
        }
        // A read that has not been answered may yet run on a replica, which promises nothing.
        for client in self.clients.iter_mut().filter(|it| it.node == node && primary.is_some()) {
            let reads = client.asked.iter_mut().filter(|it| matches!(it, Asked::Read(..)));
            reads.for_each(|asked| *asked = Asked::Nothing);
        }
        let primary = primary.map(address);
        let words =
            primary.as_ref().map_or("NO ONE".into(), |(host, port)| format!("{host} {port}"));
        self.group.order(node, &format!("REPLICAOF {words}"));
        // The config file is not always rewritten in time.
        if self.random.u8(..8) > 0 {
            self.group.nodes[node].config.replicaof = primary;
        }
    }

    fn revive(&mut self, node: usize) -> Verdict {
        if self.group.nodes[node].machine.is_none() {
            self.owed[node] = (self.acknowledged.in_order.len(), false);
        }
        self.group.revive(node)
    }

    fn fail_over(&mut self, heir: usize, reaches_all: bool) {
        self.set_role(heir, None);
        let others = (0..self.size()).filter(|&node| node != heir);
        let told = Vec::from_iter(others.filter(|_| reaches_all || self.random.u8(..4) > 0));
        self.orders.extend(told.into_iter().map(|node| (node, heir)));
    }

    fn cause_a_fault(&mut self) -> Verdict {
        let size = self.size();
        let node = self.random.usize(..size);
        let other = (node + self.random.usize(1..size)) % size;
        match self.random.u8(..24) {
            0..4 => self.fail_over(node, false),
            4 => [node, other].into_iter().for_each(|heir| self.fail_over(heir, false)),
            5 => self.set_role(node, Some(other)),
            6 | 7 => self.group.crash(node, self.random.bool()),
            8 => {
                self.group.crash(node, self.random.bool());
                self.revive(node)?;
            }
            9 => self.group.nodes[node].is_paused = true,
            10 | 11 => self.group.is_cut[node][other] = true,
            12 => (0..size).for_each(|other| {
                self.group.is_cut[node][other] = true;
                self.group.is_cut[other][node] = true;
            }),
            13 | 14 => self.group.reset_a_connection(),
            15 => self.group.nodes[node].disk.state().faults.is_full = true,
            16 => self.group.order(node, "BGREWRITEAOF"),
            17..20 => self.heal_links(),
            _ => (0..size)
                .try_for_each(|it| if self.random.bool() { self.revive(it) } else { Ok(()) })?,
        }
        Ok(())
    }

    fn heal_links(&mut self) {
        self.group.is_cut.iter_mut().for_each(|links| links.fill(false));
    }

    fn deliver_an_order(&mut self) {
        let Some(index) = self.random.choice(0..self.orders.len()) else { return };
        if self.group.awake(self.orders[index].0).is_some() {
            let (node, primary) = self.orders.swap_remove(index);
            self.set_role(node, Some(primary));
        }
    }

    /// Sends requests to a server, on one of two connections.
    fn ask(&mut self, node: usize, requests: &str, asked: impl IntoIterator<Item = Asked>) {
        let life = self.group.nodes[node].life;
        let Some(machine) = self.group.awake(node) else { return };
        let known =
            self.clients.iter().enumerate().filter(|(_, it)| (it.node, it.life) == (node, life));
        let index =
            known.map(|(index, _)| index).nth(self.random.usize(..2)).unwrap_or_else(|| {
                self.clients.push(Client {
                    node,
                    life,
                    id: machine.connect(),
                    asked: VecDeque::new(),
                });
                self.clients.len() - 1
            });
        self.clients[index].asked.extend(asked);
        machine.send(self.clients[index].id, requests.as_bytes());
    }

    fn append(&mut self, node: usize) {
        self.next_mark += 1;
        let (string, mark) = (self.random.usize(..STRINGS), format!("{:04x}", self.next_mark));
        let asked = Asked::Append(string, mark.as_bytes().try_into().unwrap());
        self.ask(node, &format!("SELECT {string}\r\nAPPEND s {mark}\r\n"), [Asked::Nothing, asked]);
    }

    fn read(&mut self, node: usize) {
        for string in 0..STRINGS {
            let asked = [Asked::Nothing, Asked::Read(string, self.owed[node].0)];
            self.ask(node, &format!("SELECT {string}\r\nGET s\r\n"), asked);
        }
    }

    fn use_primaries(&mut self) {
        for node in Vec::from_iter((0..self.size()).filter(|&node| self.is_primary(node))) {
            let replication = self.group.awake(node).unwrap().executor().replication;
            if replication.quorum.gates().reads == Gate::Open
                && !std::mem::replace(&mut self.owed[node].1, true)
            {
                self.read(node);
            }
            match self.random.u8(..40) {
                0..12 => self.append(node),
                12 => self.read(node),
                13 => self.ask(node, "PUBLISH channel message\r\n", [Asked::Nothing]),
                14 => {
                    let requests =
                        format!("SELECT {STRINGS}\r\nINCR n\r\nFLUSHDB ASYNC\r\nINCR n\r\n");
                    self.ask(node, &requests, [(); 4].map(|()| Asked::Nothing));
                }
                _ => {}
            }
        }
    }

    fn take_replies(&mut self) -> Verdict {
        let nodes = &self.group.nodes;
        self.clients
            .retain(|it| nodes[it.node].machine.is_some() && nodes[it.node].life == it.life);
        for client in self.clients.iter_mut().filter(|client| !client.asked.is_empty()) {
            let Some(machine) = self.group.awake(client.node) else { continue };
            let replies = machine.receive(client.id);
            let mut rest = &replies[..];
            while let Some(reply) = Response::read(&mut rest).unwrap() {
                match (client.asked.pop_front().ok_or("a reply has no request")?, reply) {
                    (Asked::Nothing, _) | (_, Response::Error(_)) => {}
                    (Asked::Append(string, mark), Response::Integer(len)) => {
                        self.acknowledged.add((string, len as usize / MARK_LEN - 1), mark)?;
                    }
                    (Asked::Read(string, count), Response::Bulk(value)) => {
                        self.acknowledged.check(string, value, count)?;
                    }
                    (Asked::Read(string, count), Response::Missing) => {
                        self.acknowledged.check(string, b"", count)?;
                    }
                    (_, reply) => return Err(format!("a reply is out of place: {reply:?}")),
                }
            }
        }
        Ok(())
    }

    fn step(&mut self, odds: u8) -> Verdict {
        self.group.step([200, 3000, 20_000, 110_000][self.random.usize(..4)], odds);
        self.take_replies()
    }

    fn run_until(&mut self, what: &str, mut is_done: impl FnMut(&mut Self) -> bool) -> Verdict {
        for _ in 0..MAX_ROUNDS_TO_RECOVER {
            if is_done(self) {
                return Ok(());
            }
            self.deliver_an_order();
            self.step(100)?;
        }
        Err(format!("waited in vain for {what}"))
    }

    /// Connects a bare majority, whichever it is, and promotes any of it.
    fn restore_service(&mut self) -> Result<usize, String> {
        let mut nodes = Vec::from_iter(0..self.size());
        self.random.shuffle(&mut nodes);
        let (majority, rest) = nodes.split_at(self.size() / 2 + 1);
        rest.iter().for_each(|&node| self.group.nodes[node].is_paused = true);
        majority.iter().try_for_each(|&node| self.revive(node))?;
        self.heal_links();
        self.orders.clear();
        let (heir, first_mark) = (majority[0], format!("{:04x}", self.next_mark + 1));
        self.fail_over(heir, true);
        self.run_until("a write to be acknowledged", |it| {
            if it.clients.iter().all(|client| client.node != heir || client.asked.is_empty()) {
                it.append(heir);
            }
            let is_new = |mark: &Mark| mark[..] >= *first_mark.as_bytes();
            it.acknowledged.by_place.values().any(is_new)
        })?;
        Ok(heir)
    }

    fn converge_on(&mut self, heir: usize) -> Verdict {
        (0..self.size()).try_for_each(|node| self.revive(node))?;
        self.run_until("every server to be in step", |it| {
            let standing = |it: &mut Self, node| {
                let replication = it.group.awake(node).unwrap().executor().replication;
                let is_settled =
                    !replication.is_link_down() && replication.quorum.gates() == Default::default();
                is_settled.then(|| replication.stream.position().clone())
            };
            let wanted = standing(it, heir);
            it.orders.is_empty()
                && (0..it.size()).all(|node| wanted.is_some() && standing(it, node) == wanted)
        })?;
        let (wanted, now) =
            (self.group.awake(heir).unwrap().contents(), self.group.now.timestamp());
        for node in 0..self.size() {
            if !self.group.awake(node).unwrap().contents().differences(&wanted, now).is_empty() {
                return Err(format!("server {node} differs from its primary"));
            }
        }
        let count = self.acknowledged.in_order.len();
        for string in 0..STRINGS {
            let keyspace = self.group.awake(heir).unwrap().executor().keyspace;
            let mut keys = keyspace.keys(DbIndex(string as u32));
            self.acknowledged.check(
                string,
                keys.read(Str, b"s").unwrap().unwrap_or_default(),
                count,
            )?;
        }
        Ok(())
    }

    /// Returns how many marks were acknowledged while the faults went on.
    fn live(&mut self) -> Result<usize, String> {
        let (odds, calm) =
            ([60, 85, 100][self.random.usize(..3)], [4, 10, 25][self.random.usize(..3)]);
        for _ in 0..ROUNDS_OF_FAULTS {
            if self.random.u8(..calm) == 0 {
                self.cause_a_fault()?;
            }
            if self.random.bool() {
                self.deliver_an_order();
            }
            self.use_primaries();
            self.step(odds)?;
        }
        let count = self.acknowledged.in_order.len();
        let heir = self.restore_service()?;
        self.converge_on(heir).map(|()| count)
    }
}

fn simulate(seed: u64, omission: Option<Omission>) -> Result<usize, String> {
    let outcome = std::panic::catch_unwind(|| History::new(seed, omission)?.live());
    outcome.unwrap_or(Err("panicked".into()))
}

#[test]
fn no_failover_loses_an_acknowledged_write() {
    let (first, histories) = (setting("AMBERKV_SEED", 1), setting("AMBERKV_HISTORIES", 600));
    let survive = |seed| {
        simulate(seed, None).unwrap_or_else(|it| panic!("{it}\nAMBERKV_SEED={seed} replays this"))
    };
    let marks: usize = (first..first + histories).map(survive).sum();
    println!("{histories} histories kept the {marks} writes that were acknowledged among faults");
    assert!(histories < 100 || marks as u64 > 10 * histories, "too few writes to show anything");
}

#[test]
fn the_simulation_loses_a_write_without_any_one_step_of_the_protocol() {
    use Omission::*;
    for omission in [AwaitingReplicas, StoringEpochs, Gathering, TakingLaterHistory] {
        let loses =
            |&seed: &u64| simulate(seed, Some(omission)).is_err_and(|it| it.starts_with("lost"));
        let seed = (1..2000).find(loses).unwrap_or_else(|| panic!("{omission:?} went unnoticed"));
        println!("without {omission:?}, history {seed} loses a write");
        assert_eq!(simulate(seed, Some(omission)), simulate(seed, Some(omission)));
        assert!(simulate(seed, None).is_ok());
    }
}
