//! A cluster of three shards, whose links are cut and whose nodes crash, stall and lose power while
//! slots move and replicas are elected.
//!
//! No node may vote twice in an epoch, and once the faults end all must give each slot to one owner.
//! Under `min-replicas-to-acknowledge`, no key may ever lose a write or come back from a deletion.

mod caller;
mod large;
mod operator;
mod writer;

use std::collections::BTreeMap;

use fastrand::Rng;

use self::caller::{Verdict, cluster_of, is_traced};
use self::operator::Operator;
use self::writer::Writer;
use super::group::{Group, address};
use super::{config, setting};
use crate::config::Config;
use crate::hash_slot::{self, SLOTS};
use crate::services::cluster::message::{self, Body};

const SHARDS: usize = 3;
const NODES: usize = 3 * SHARDS;
/// The slots of the first two move by `MIGRATE`, and those of the others by `CLUSTER MIGRATION`.
const TAGS: [&str; 4] = ["a", "b", "c", "d"];
const KEYS_PER_TAG: usize = 4;
const ROUNDS_OF_FAULTS: usize = 900;
/// Many times what the longest time-out takes.
const MAX_ROUNDS_TO_RECOVER: usize = 6000;

/// What has happened in some histories, which shows that they test something.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Tally {
    writes: usize,
    votes: usize,
    reshards: usize,
    handovers: usize,
}

struct History {
    group: Group,
    random: Rng,
    writers: Vec<Writer>,
    operator: Operator,
    /// Whom each node has voted for in each epoch.
    votes: BTreeMap<(usize, u64), usize>,
    tally: Tally,
    /// With `AMBERKV_TRACE=1`, what was last printed of each node.
    traced: Option<Vec<String>>,
}

impl History {
    fn new(seed: u64, needed: usize, checks_writes: bool) -> Result<Self, String> {
        let mut random = Rng::with_seed(seed);
        let config = Config {
            cluster_enabled: true,
            cluster_node_timeout: 1000,
            cluster_replica_validity_factor: 0,
            min_replicas_to_acknowledge: needed,
            min_replicas_ack_timeout: [500, 5000][random.usize(..2)],
            // The small one makes replicas fall back on snapshots.
            repl_backlog_size: [300, 100_000][random.usize(..2)],
            aof_use_rdb_preamble: random.bool(),
            repl_diskless_sync_delay: 0,
            repl_ping_replica_period: 1,
            repl_timeout: 3,
            ..config()
        };
        let keys =
            TAGS.iter().flat_map(|tag| (0..KEYS_PER_TAG).map(move |it| format!("{{{tag}}}{it}")));
        let writers = keys.map(|key| Writer::new(key, checks_writes, random.fork())).collect();
        let (group, operator) =
            (Group::new(NODES, &config, random.fork()), Operator::new(random.fork()));
        let traced = is_traced().then(|| vec![String::new(); NODES]);
        let mut history = Self {
            group,
            random,
            writers,
            operator,
            votes: BTreeMap::new(),
            tally: Tally::default(),
            traced,
        };
        history.form().map(|()| history)
    }

    /// Node `n` is in shard `n % SHARDS`.
    fn form(&mut self) -> Verdict {
        for node in 0..NODES {
            self.group.revive(node)?;
            self.group
                .order(node, &format!("CLUSTER MEET 127.0.0.1 {}", address((node + 1) % NODES).1));
        }
        for shard in 0..SHARDS {
            let [first, end] = [shard, shard + 1].map(|shard| shard * SLOTS / SHARDS);
            self.group.order(shard, &format!("CLUSTER ADDSLOTSRANGE {first} {}", end - 1));
        }
        self.run_until("the nodes to meet", |it| {
            (0..NODES)
                .all(|node| cluster_of(&mut it.group, node).unwrap().view().nodes().len() == NODES)
        })?;
        for node in SHARDS..NODES {
            let primary = cluster_of(&mut self.group, node % SHARDS).unwrap().view().my_id();
            self.group.order(node, &format!("CLUSTER REPLICATE {primary}"));
        }
        self.run_until("the cluster to form", Self::is_calm)
    }

    /// Whether every node is up and in step, moves no slot, and has the same primaries and slots.
    fn is_calm(&mut self) -> bool {
        let views = Vec::from_iter((0..NODES).map(|node| {
            let executor = self.group.awake(node)?.executor();
            let (cluster, replication) = (executor.cluster?, executor.replication);
            let is_in_step =
                !replication.is_link_down() && replication.quorum.gates() == Default::default();
            let is_up =
                cluster.report(false, executor.config).info().starts_with("cluster_state:ok");
            let is_still = cluster.record().is_some_and(|record| record.marks.is_empty());
            let nodes =
                cluster.view().nodes().map(|it| (it.id, it.role, it.health, it.slots().clone()));
            (is_in_step && is_up && is_still).then(|| Vec::from_iter(nodes))
        }));
        views.iter().all(|view| view.is_some() && *view == views[0])
    }

    fn cause_a_fault(&mut self) -> Verdict {
        let node = self.random.usize(..NODES);
        // Primaries are where most can go wrong.
        let primary = operator::primary_of(&mut self.group, node % SHARDS).unwrap_or(node);
        let (node, other) =
            (if self.random.bool() { primary } else { node }, self.random.usize(..NODES));
        match self.random.u8(..30) {
            0..3 => self.group.crash(node, self.random.bool()),
            3..7 => {
                self.group.crash(node, self.random.bool());
                self.group.revive(node)?;
            }
            7 => self.group.nodes[node].is_paused = true,
            8..11 => self.group.is_cut[node][other] = true,
            11 | 12 => (0..NODES).for_each(|other| {
                self.group.is_cut[node][other] = true;
                self.group.is_cut[other][node] = true;
            }),
            13 | 14 => (0..8).for_each(|_| self.group.reset_a_connection()),
            15 => self.group.nodes[node].disk.state().faults.is_full = true,
            16 => self.group.order(node, "BGREWRITEAOF"),
            17 => self.group.order(other, "CLUSTER FAILOVER"),
            18 => self.group.order(other, "CLUSTER FAILOVER FORCE"),
            19 => self.group.order(other, "CLUSTER FAILOVER TAKEOVER"),
            20 => self.group.order(node, "CLUSTER BUMPEPOCH"),
            21 => self.group.order(node, "CLUSTER MIGRATION CANCEL ALL"),
            _ => self.heal()?,
        }
        Ok(())
    }

    fn heal(&mut self) -> Verdict {
        self.group.is_cut.iter_mut().for_each(|links| links.fill(false));
        (0..NODES).try_for_each(|node| self.group.revive(node))
    }

    fn step(&mut self, odds: u8) -> Verdict {
        self.group.step([200, 3000, 20_000, 60_000][self.random.usize(..4)], odds);
        self.trace();
        for (from, to, bytes) in std::mem::take(&mut self.group.bus_traffic) {
            let mut rest = &bytes[..];
            while let Some(bytes) = message::split(&mut rest).unwrap() {
                match message::decode(bytes).unwrap() {
                    (header, Body::Vote)
                        if self.votes.insert((from, header.current_epoch), to).is_some() =>
                    {
                        return Err(format!(
                            "node {from} has voted twice in epoch {}",
                            header.current_epoch
                        ));
                    }
                    (_, Body::Migration { slots, step: message::Step::Handover, .. }) => {
                        let is_atomic = |tag: &&str| slots.contains(hash_slot::of(tag.as_bytes()));
                        self.tally.handovers += usize::from(TAGS[2..].iter().any(is_atomic));
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }

    fn run_until(&mut self, what: &str, mut is_done: impl FnMut(&mut Self) -> bool) -> Verdict {
        for _ in 0..MAX_ROUNDS_TO_RECOVER {
            if is_done(self) {
                return Ok(());
            }
            self.step(100)?;
        }
        for node in (0..NODES).filter(|_| is_traced()) {
            let executor = self.group.awake(node).unwrap().executor();
            let report = executor.cluster.unwrap().report(false, executor.config);
            println!("{}{}", report.nodes(), report.info().replace("\r\n", " "));
        }
        Err(format!("waited in vain for {what}"))
    }

    /// Prints each node whose role, epoch or record has changed.
    fn trace(&mut self) {
        for (node, last) in self.traced.iter_mut().flatten().enumerate() {
            let line = cluster_of(&mut self.group, node).map_or("is away".into(), |cluster| {
                let (myself, record) = (cluster.view().myself(), cluster.record());
                let record =
                    record.map(|it| format!("{} {:?} {:?}", it.version, it.owned, it.marks));
                let is_whole = cluster.check_has_history().is_ok();
                format!(
                    "{} {:?} {} {:?} {is_whole} {record:?}",
                    myself.id,
                    myself.role,
                    myself.config_epoch,
                    myself.slots()
                )
            });
            if std::mem::replace(last, line) != *last {
                println!("{} node {node} {last}", self.group.now.0);
            }
        }
    }

    fn live(&mut self) -> Result<Tally, String> {
        let (odds, calm) =
            ([75, 90, 100][self.random.usize(..3)], [10, 25, 60][self.random.usize(..3)]);
        for _ in 0..ROUNDS_OF_FAULTS {
            if self.random.u8(..calm) == 0 {
                self.cause_a_fault()?;
            }
            self.operator.step(&mut self.group, true);
            self.writers.iter_mut().try_for_each(|writer| writer.step(&mut self.group, false))?;
            self.step(odds)?;
        }
        self.tally.writes = self.writers.iter().map(|writer| writer.acknowledged).sum();
        self.tally.reshards = self.operator.reshards;
        self.tally.votes = self.votes.len();
        self.heal()?;
        self.writers.iter_mut().for_each(|writer| writer.caller.hang_up(&mut self.group));
        let needs_repair = self.group.nodes[0].config.min_replicas_to_acknowledge == 0;
        self.run_until("the moves to end, and the nodes to agree", |it| {
            it.operator.step(&mut it.group, false);
            if needs_repair && it.operator.is_idle() && it.random.u8(..200) == 0 {
                operator::fix(&mut it.group);
            }
            it.operator.is_idle() && it.is_calm()
        })?;
        self.check_keys().map(|()| self.tally)
    }

    /// Writes each key once more, which shows what it held.
    fn check_keys(&mut self) -> Verdict {
        let mut verdict = Ok(());
        for index in 0..self.writers.len() {
            let before = self.writers[index].acknowledged;
            self.run_until("a key to be written", |it| {
                verdict = it.writers[index].step(&mut it.group, true);
                verdict.is_err() || it.writers[index].acknowledged > before
            })?;
            verdict.clone()?;
        }
        if self.group.nodes[0].config.min_replicas_to_acknowledge == 0 {
            return Ok(());
        }
        self.run_until("each key to be on the nodes of one shard", |it| {
            let held = (0..NODES).map(|node| it.group.awake(node).unwrap().objects().count());
            held.sum::<usize>() == it.writers.len() * NODES / SHARDS
        })
    }
}

fn simulate(seed: u64, needed: usize, checks_writes: bool) -> Result<Tally, String> {
    let outcome = std::panic::catch_unwind(|| History::new(seed, needed, checks_writes)?.live());
    outcome.unwrap_or(Err("panicked".into()))
}

fn survive(needed: usize, histories: u64) {
    let (first, histories) = (setting("AMBERKV_SEED", 1), setting("AMBERKV_HISTORIES", histories));
    let mut total = Tally::default();
    for seed in first..first + histories {
        let outcome = simulate(seed, needed, needed > 0);
        let tally = outcome.unwrap_or_else(|it| panic!("{it}\nAMBERKV_SEED={seed} replays this"));
        total.writes += tally.writes;
        total.votes += tally.votes;
        total.reshards += tally.reshards;
        total.handovers += tally.handovers;
    }
    println!("{histories} histories had {total:?}");
    let least = [total.writes, total.votes, total.reshards, total.handovers].into_iter().min();
    assert!(histories < 10 || least >= Some(histories as usize), "too little has happened");
}

#[test]
fn no_move_or_election_loses_an_acknowledged_write() {
    survive(1, 60);
}

#[test]
fn the_nodes_come_to_agree_under_asynchronous_replication_too() {
    survive(0, 30);
}

#[test]
fn the_simulation_notices_the_writes_that_asynchronous_replication_loses() {
    let loses = |&seed: &u64| simulate(seed, 0, true).is_err_and(|it| it.starts_with("lost"));
    let seed = (1..100).find(loses).expect("a history that loses a write");
    assert_eq!(simulate(seed, 0, true), simulate(seed, 0, true));
}
