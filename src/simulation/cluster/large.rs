//! Two hundred nodes, each of which is only its `Cluster`, on a network that loses nothing.

use std::collections::{BTreeMap, VecDeque};

use super::super::{FakeDisk, Parts, config};
use crate::client_id::{ClientId, Endpoint};
use crate::clock::{Micros, TICK_MILLIS};
use crate::config::Config;
use crate::hash_slot::SLOTS;
use crate::keyspace::Keyspace;
use crate::output::{Address, Connections, Output, Purpose, Traffic};
use crate::services::cluster::{Addresses, Cluster, Standing};

const NODES: usize = 200;
const PRIMARIES: usize = NODES / 2;
const FIRST_PORT: u16 = 7000;
/// A message takes a step to arrive.
const STEP_MILLIS: i64 = TICK_MILLIS / 2;

/// Without bytes, it is a new connection.
type Arrival = (ClientId, Option<Vec<u8>>);

/// A connection's two ends have the same id.
#[derive(Default)]
struct Network {
    ends: Vec<[usize; 2]>,
    /// The node whose turn it is.
    current: usize,
    /// By receiver.
    arriving: BTreeMap<usize, VecDeque<Arrival>>,
    messages: usize,
    bytes: usize,
}

impl Connections for Network {
    fn dial(&mut self, address: Address, _: Purpose) -> ClientId {
        let id = ClientId { number: self.ends.len() as u64, slot: self.ends.len() };
        let target = usize::from(address.port - Config::usual_bus_port(FIRST_PORT));
        self.ends.push([self.current, target]);
        self.arriving.entry(target).or_default().push_back((id, None));
        id
    }

    fn send(&mut self, id: ClientId, write: impl FnOnce(&mut Output)) {
        let mut output = Output::default();
        write(&mut output);
        let (bytes, [first, second]) = (output.reply.chain.flatten().to_vec(), self.ends[id.slot]);
        self.messages += 1;
        self.bytes += bytes.len();
        self.arriving
            .entry(first + second - self.current)
            .or_default()
            .push_back((id, Some(bytes)));
    }

    fn enforce_limit(&mut self, _: ClientId) {}

    fn close(&mut self, _: ClientId) {}

    fn close_when_sent(&mut self, _: ClientId) {}

    fn traffic(&self, _: ClientId) -> Option<Traffic> {
        None
    }

    fn loops_back(&self, _: ClientId) -> bool {
        false
    }
}

struct Node {
    config: Config,
    parts: Parts,
    cluster: Cluster,
    is_alive: bool,
}

struct Large {
    nodes: Vec<Node>,
    network: Network,
    keyspace: Keyspace,
    now: Micros,
}

impl Large {
    fn new(nodes: usize) -> Self {
        let now = Micros(1_700_000_000_000_000);
        let node = |index: usize| {
            let config =
                Config { cluster_enabled: true, port: FIRST_PORT + index as u16, ..config() };
            let parts = Parts::on(&FakeDisk::new(&config.dir, 1));
            parts.clock.set(now);
            let (random, disk) =
                (fastrand::Rng::with_seed(index as u64), parts.locks.disk().clone());
            let cluster =
                Cluster::open(&config, parts.clock.clone(), random, disk, &parts.workers).unwrap();
            Node { config, parts, cluster, is_alive: true }
        };
        let keyspace = Keyspace::new(&config(), now.timestamp(), fastrand::Rng::with_seed(1));
        Self { nodes: (0..nodes).map(node).collect(), network: Network::default(), keyspace, now }
    }

    fn step(&mut self) {
        self.now.0 += STEP_MILLIS as u64 * 1000;
        let mut arriving = std::mem::take(&mut self.network.arriving);
        let endpoint = Endpoint {
            remote: "127.0.0.1:1".into(),
            local: "127.0.0.1:1".into(),
            ..Endpoint::default()
        };
        for (index, Node { config, parts, cluster, .. }) in
            self.nodes.iter_mut().enumerate().filter(|it| it.1.is_alive)
        {
            self.network.current = index;
            parts.clock.set(self.now);
            for (id, bytes) in arriving.remove(&index).unwrap_or_default() {
                match bytes {
                    Some(bytes) => _ = cluster.receive(id, &mut &bytes[..], &self.keyspace, config),
                    None => cluster.accept(id, &endpoint),
                }
            }
            cluster.observe(Standing {
                has_history: true,
                may_write: true,
                data_age: Some(0),
                ..Standing::default()
            });
            let is_tick = cluster.advance(&mut self.keyspace, &mut self.network, config);
            cluster.review(config);
            cluster.recording().take_due(is_tick);
            for is_tick in [is_tick, false] {
                cluster.flush(is_tick, &mut self.network, config);
                parts.run_job(0);
                cluster.take_saved();
            }
        }
    }

    /// Returns the seconds until all that are alive have the same view, and that `is_wanted`.
    fn converge(&mut self, is_wanted: impl Fn(&Node) -> bool) -> f64 {
        fn view(node: &Node) -> impl Iterator<Item = impl PartialEq> {
            node.cluster
                .view()
                .nodes()
                .map(|it| (it.id, it.role, it.config_epoch * u64::from(it.is_voter()), it.slots()))
        }
        let start = self.now;
        loop {
            (0..5).for_each(|_| self.step());
            let alive = Vec::from_iter(self.nodes.iter().filter(|node| node.is_alive));
            let seconds = self.now.since(start).as_secs_f64();
            if alive.iter().all(|node| is_wanted(node))
                && alive.iter().all(|node| view(node).eq(view(alive[0])))
            {
                return seconds;
            }
            assert!(seconds < 120.0, "the nodes do not converge");
        }
    }
}

fn is_up(node: &Node) -> bool {
    node.cluster.report(false, &node.config).info().starts_with("cluster_state:ok")
}

/// Half of the nodes are replicas. Also returns the seconds in which all have met.
fn form(nodes: usize) -> (Large, f64) {
    let primaries = nodes / 2;
    let mut large = Large::new(nodes);
    for (index, Node { config, cluster, .. }) in large.nodes.iter_mut().enumerate() {
        let mut admin = cluster.admin(config).unwrap();
        admin.set_config_epoch(index as u64 + 1).unwrap();
        if index < primaries {
            admin
                .add_slots(&(index * SLOTS / primaries..(index + 1) * SLOTS / primaries).collect())
                .unwrap();
        }
        let bus_port = Config::usual_bus_port(FIRST_PORT);
        if index > 0 {
            admin.meet(Addresses {
                ip: "127.0.0.1".into(),
                port: FIRST_PORT,
                other_port: 0,
                bus_port,
            });
        }
    }
    let meeting = large.converge(|node| node.cluster.view().nodes().len() == nodes && is_up(node));
    for index in primaries..nodes {
        let primary = large.nodes[index - primaries].cluster.view().my_id();
        let Node { config, cluster, .. } = &mut large.nodes[index];
        cluster.admin(config).unwrap().replicate(primary.as_ref(), false).unwrap();
    }
    large.converge(is_up);
    (large, meeting)
}

/// `docs/cluster.md` has the figures that this prints.
#[test]
fn two_hundred_nodes_converge_and_fail_over() {
    let (mut large, meeting) = form(NODES);
    let (seconds, network) = (30, (large.network.messages, large.network.bytes));
    (0..seconds * 1000 / STEP_MILLIS as usize).for_each(|_| large.step());
    let messages = (large.network.messages - network.0) as f64 / (seconds * NODES) as f64;
    let bytes = (large.network.bytes - network.1) / (seconds * NODES);
    let heir = large.nodes[PRIMARIES].cluster.view().my_id();
    large.nodes[0].is_alive = false;
    let failover = large.converge(|node| {
        node.cluster.view().owner(0).is_some_and(|it| it.id == heir) && is_up(node)
    });
    println!(
        "{NODES} nodes agree {meeting} s after meeting, and {failover} s after a primary stops. \
         At rest each sends {messages:.1} messages and {bytes} bytes a second"
    );
    assert!(bytes < 150_000, "at rest, each node sends {bytes} bytes a second");
}

#[test]
fn a_clock_that_is_set_back_holds_up_no_failover() {
    let (mut large, _) = form(6);
    let heir = large.nodes[3].cluster.view().my_id();
    large.nodes[0].is_alive = false;
    let silence = large.nodes[0].config.cluster_node_timeout / 2;
    (0..silence / STEP_MILLIS).for_each(|_| large.step());
    large.now.0 -= 3_600_000_000;
    large.converge(|node| node.cluster.view().owner(0).is_some_and(|it| it.id == heir));
}
