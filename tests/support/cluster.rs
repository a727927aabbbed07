//! Clusters whose nodes are of any make, and a client that follows their redirects.

use std::collections::HashMap;
use std::io;
use std::ops::{Deref, DerefMut, RangeInclusive};

use super::{Client, Launch, Port, Server, Value, Words, wait_for, wait_until, words};

pub const SLOTS: usize = 16384;
/// Long enough that a crowded machine fails no node that is well.
const NODE_TIMEOUT: u32 = 3000;

/// A server in cluster mode, with a port of its own for the bus.
pub struct Node {
    server: Server,
    bus: Port,
    pub id: String,
}

impl Deref for Node {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

impl DerefMut for Node {
    fn deref_mut(&mut self) -> &mut Server {
        &mut self.server
    }
}

impl Node {
    /// amberkv, with its default durability.
    #[track_caller]
    pub fn start() -> Self {
        Self::of(Server::launch())
    }

    /// The launch's own arguments override those that make it a node.
    #[track_caller]
    pub fn of(launch: Launch) -> Self {
        let bus = Port::reserve();
        let server = launch.defaults(Self::settings(bus.number())).start();
        let id = server.client().must("CLUSTER MYID").text().to_owned();
        Self { server, bus, id }
    }

    fn settings(bus_port: u16) -> Words {
        words!["--cluster-port", bus_port, "--cluster-node-timeout", NODE_TIMEOUT]
            .and("--cluster-enabled yes --repl-diskless-sync-delay 0")
    }

    /// Starts another program in the place of this node, which has stopped.
    #[track_caller]
    pub fn restart_as(&mut self, launch: Launch) {
        self.server.restart_as(launch.defaults(Self::settings(self.bus.number())));
    }

    pub fn bus_port(&self) -> u16 {
        self.bus.number()
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port())
    }

    /// A field of `CLUSTER INFO`.
    #[track_caller]
    pub fn info(&self, name: &str) -> String {
        let info = self.client().must("CLUSTER INFO");
        super::client::find_info_field(info.text(), name).expect("a field").to_owned()
    }

    /// The fields of the line of `CLUSTER NODES` for another node, if this one knows it.
    #[track_caller]
    pub fn line_of(&self, id: &str) -> Option<Vec<String>> {
        let nodes = self.client().must("CLUSTER NODES");
        let line = nodes.text().lines().find(|line| line.starts_with(id))?;
        Some(line.split(' ').map(str::to_owned).collect())
    }

    /// Whether this node shows that flag on the node `id`.
    #[track_caller]
    pub fn flags(&self, id: &str, flag: &str) -> bool {
        self.line_of(id).is_some_and(|fields| fields[2].split(',').any(|it| it == flag))
    }

    #[track_caller]
    pub fn is_primary(&self) -> bool {
        self.flags(&self.id, "master")
    }

    /// Each range of slots and the id of its owner, as this node has them.
    #[track_caller]
    pub fn owners(&self) -> Vec<(RangeInclusive<usize>, String)> {
        let slots = self.client().must("CLUSTER SLOTS");
        let range = |it: &Value| {
            let [first, last, owner, ..] = it.items() else { panic!("no range: {it}") };
            (first.integer() as usize..=last.integer() as usize, owner.items()[2].text().to_owned())
        };
        let mut owners = Vec::from_iter(slots.items().iter().map(range));
        owners.sort_by_key(|(range, _)| *range.start());
        owners
    }

    #[track_caller]
    pub fn owner_of(&self, slot: usize) -> Option<String> {
        self.owners().into_iter().find(|(range, _)| range.contains(&slot)).map(|(_, id)| id)
    }

    /// Introduces this node to others, and waits until they all know it and it knows them.
    #[track_caller]
    pub fn join<'a>(&self, others: impl IntoIterator<Item = &'a Node>) {
        let others = Vec::from_iter(others);
        for other in &others {
            let meet = words!["CLUSTER", "MEET", "127.0.0.1", other.port(), other.bus_port()];
            self.client().must(meet);
        }
        wait_until("the nodes to know each other", || {
            others.iter().all(|it| it.line_of(&self.id).is_some() && self.line_of(&it.id).is_some())
        });
    }

    /// Makes it a replica of a node that it knows, and waits until it is in step.
    #[track_caller]
    pub fn replicate(&self, primary: &Node) {
        wait_until("the primary to be known as one", || self.flags(&primary.id, "master"));
        self.client().must(words!["CLUSTER", "REPLICATE", &primary.id]);
        super::replication::wait_until_in_step(self, primary);
    }
}

/// Makes a cluster. The first `primaries` nodes share the slots evenly and in order, and the others
/// become their replicas in turn.
#[track_caller]
pub fn form(nodes: &[Node], primaries: usize) {
    for (index, node) in nodes.iter().enumerate() {
        node.client().must(words!["CLUSTER", "SET-CONFIG-EPOCH", index + 1]);
        if index < primaries {
            let [first, end] = [index, index + 1].map(|index| index * SLOTS / primaries);
            node.client().must(words!["CLUSTER", "ADDSLOTSRANGE", first, end - 1]);
        }
    }
    (1..nodes.len()).for_each(|index| nodes[index].join(&nodes[..index]));
    (primaries..nodes.len()).for_each(|index| nodes[index].replicate(&nodes[index % primaries]));
    wait_until_agreed(nodes);
    wait_until_linked(nodes);
}

/// A node drops a message for a node that it knows and has yet to connect to.
#[track_caller]
pub fn wait_until_linked<'a>(nodes: impl IntoIterator<Item = &'a Node>) {
    let nodes = Vec::from_iter(nodes);
    let is_linked =
        |from: &Node, to: &Node| from.line_of(&to.id).is_some_and(|it| it[7] == "connected");
    wait_until("every link to be up", || {
        nodes.iter().all(|from| nodes.iter().all(|to| is_linked(from, to)))
    });
}

/// Waits until each of the nodes is up, and gives every node the same role and slots as the others.
#[track_caller]
pub fn wait_until_agreed<'a>(nodes: impl IntoIterator<Item = &'a Node>) {
    let nodes = Vec::from_iter(nodes);
    let view = |node: &Node| {
        let primary_of = |other: &&Node| node.line_of(&other.id).map(|fields| fields[3].clone());
        (node.owners(), Vec::from_iter(nodes.iter().map(primary_of)))
    };
    wait_until("the nodes to agree", || {
        let first = view(nodes[0]);
        nodes.iter().all(|node| node.info("cluster_state") == "ok" && view(node) == first)
    });
}

/// Follows `MOVED` and `ASK`, and tries again while the cluster is not ready.
pub struct ClusterClient {
    ports: Vec<u16>,
    connections: HashMap<u16, Client>,
}

impl ClusterClient {
    pub fn of<'a>(nodes: impl IntoIterator<Item = &'a Node>) -> Self {
        let ports = nodes.into_iter().map(|node| node.port()).collect();
        Self { ports, connections: HashMap::new() }
    }

    /// The request may run more than once, if a node fails before it answers.
    #[track_caller]
    pub fn call(&mut self, request: impl Into<Words>) -> Value {
        const PASSING: &[&str] =
            &["CLUSTERDOWN", "TRYAGAIN", "LOADING", "NOREPLICAS", "UNCONFIRMED", "MOVED", "ASK"];
        let request = request.into();
        let is_passing = |reply: &Value| matches!(reply, Value::Error(text) if PASSING.iter().any(|it| text.starts_with(it)));
        wait_for("the cluster to answer", || {
            self.attempt(&request).ok().filter(|reply| !is_passing(reply))
        })
    }

    fn attempt(&mut self, request: &Words) -> io::Result<Value> {
        const MAX_REDIRECTS: usize = 3;
        let mut reply = self.send(self.ports[0], request, false);
        for _ in 0..MAX_REDIRECTS {
            let Ok(Value::Error(text)) = &reply else { break };
            let [code @ ("MOVED" | "ASK"), _, address] = Vec::from_iter(text.split(' '))[..] else {
                break;
            };
            let port = address.rsplit(':').next().and_then(|it| it.parse().ok()).expect("a port");
            reply = self.send(port, request, code == "ASK");
        }
        if !reply.as_ref().is_ok_and(|reply| !reply.is_error()) {
            self.ports.rotate_left(1);
        }
        reply
    }

    fn send(&mut self, port: u16, request: &Words, is_asking: bool) -> io::Result<Value> {
        let known = self.connections.remove(&port);
        let mut client = known.map_or_else(|| Client::try_connect(port), Ok)?;
        if is_asking {
            client.try_call("ASKING")?;
        }
        client.try_call(request.clone()).inspect(|_| _ = self.connections.insert(port, client))
    }
}
