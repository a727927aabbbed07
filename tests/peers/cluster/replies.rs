//! The same requests go to nodes of Redis 8.8 and of amberkv, and the replies must be equal.
//!
//! A line in `requests/` is the name of a node and a request. With `/3` after the name it goes over
//! a second connection, in RESP3, and with no request it only receives. `<second>` stands for that
//! node's id, and `<second-port>` and `<second-bus>` for its ports. An empty line closes all
//! connections, and `settle` waits until the nodes are up and agree.

use std::collections::HashMap;

use crate::support::cluster::{Node, form, wait_until_agreed};
use crate::support::replication::wait_until_in_step;
use crate::support::{Client, Launch, Peer, Server, Value, Words, wait_until};

const NAMES: [&str; 3] = ["first", "second", "replica"];
const ID_LENGTH: usize = 40;

#[test]
fn a_lone_node_answers_as_redis_does() {
    compare(include_str!("requests/lone.txt"), |launch| vec![Node::of(launch)]);
}

#[test]
fn cluster_subcommands_answer_as_in_redis() {
    compare(include_str!("requests/subcommands.txt"), two_primaries_and_a_replica);
}

#[test]
fn commands_are_routed_and_refused_as_in_redis() {
    compare(include_str!("requests/routing.txt"), two_primaries_and_a_replica);
}

fn two_primaries_and_a_replica(launch: Launch) -> Vec<Node> {
    let nodes = Vec::from(NAMES.map(|_| Node::of(launch.clone())));
    form(&nodes, 2);
    nodes
}

fn compare(script: &str, start: fn(Launch) -> Vec<Node>) {
    let clusters = [Peer::Redis88.launch(), Server::launch()].map(start);
    let mut sides = clusters.map(|nodes| Side { nodes, clients: HashMap::new() });
    let mut mismatches = Mismatches::default();
    for (number, line) in (1..).zip(script.lines()) {
        match line {
            "" => sides.iter_mut().for_each(|side| side.clients.clear()),
            "settle" => sides.iter().for_each(Side::settle),
            _ if line.starts_with('#') => {}
            _ => {
                let [redis, ours] = sides.each_mut().map(|side| side.run(line));
                if redis != ours {
                    let mismatch =
                        format!("{number}: {line}\n    redis: {redis}\n  amberkv: {ours}");
                    mismatches.0.push(mismatch);
                }
            }
        }
    }
}

/// Fails the test when it is dropped. If a wait has failed it already, what differed before is
/// the likely reason, and is shown too.
#[derive(Default)]
struct Mismatches(Vec<String>);

impl Drop for Mismatches {
    fn drop(&mut self) {
        let report = format!("{} replies differ, by line:\n{}", self.0.len(), self.0.join("\n"));
        if std::thread::panicking() {
            eprintln!("{report}");
        } else {
            assert!(self.0.is_empty(), "{report}");
        }
    }
}

/// The nodes of one make, and the open connections to them.
struct Side {
    nodes: Vec<Node>,
    clients: HashMap<String, Client>,
}

impl Side {
    fn settle(&self) {
        wait_until_agreed(&self.nodes);
        if let [primary, _, replica] = &self.nodes[..] {
            wait_until_in_step(replica, primary);
            // A replica is listed as loading until a node has heard of an offset above zero.
            wait_until("every node to be listed as online", || {
                let shards = |node: &Node| node.client().must("CLUSTER SHARDS").to_string();
                self.nodes.iter().all(|it| shards(it).matches("online").count() == NAMES.len())
            });
        }
    }

    /// The reply to a line, without what differs between two clusters of one make.
    fn run(&mut self, line: &str) -> String {
        let (connection, request) = line.split_once(' ').unwrap_or((line, ""));
        let request = self
            .placeholders()
            .fold(request.to_owned(), |request, (name, value)| request.replace(&name, &value));
        let name = connection.trim_end_matches("/3");
        let node = &self.nodes[NAMES.iter().position(|it| *it == name).expect("a node's name")];
        let connect = || if name == connection { node.client() } else { node.client().resp3() };
        let client = self.clients.entry(connection.to_owned()).or_insert_with(connect);
        let reply =
            if request.is_empty() { client.try_receive() } else { client.try_call(&request) };
        match reply {
            Ok(reply) => without_chance(&request.into(), self.with_placeholders(reply)).to_string(),
            Err(error) => format!("no reply: {error}"),
        }
    }

    fn placeholders(&self) -> impl Iterator<Item = (String, String)> {
        NAMES.iter().zip(&self.nodes).flat_map(|(name, node)| {
            [
                (format!("<{name}>"), node.id.clone()),
                (format!("<{name}-port>"), node.port().to_string()),
                (format!("<{name}-bus>"), node.bus_port().to_string()),
            ]
        })
    }

    /// A port may have the number of a slot, so it is known by what comes before it.
    fn with_placeholders(&self, reply: Value) -> Value {
        let in_text = |text: &str| {
            self.placeholders().fold(text.to_owned(), |text, (name, value)| match value.len() {
                ID_LENGTH => text.replace(&value, &name),
                _ => [':', '@'].iter().fold(text, |text, mark| {
                    text.replace(&format!("{mark}{value}"), &format!("{mark}{name}"))
                }),
            })
        };
        let in_bytes = |bytes: &[u8]| in_text(&String::from_utf8_lossy(bytes)).into_bytes();
        let after = |previous: &Value, item: &Value| match (previous, item) {
            (Value::Bulk(label), Value::Integer(_)) if label == b"replication-offset" => {
                Value::Status("<offset>".into())
            }
            (Value::Bulk(_) | Value::Nil | Value::Null, Value::Integer(number)) => self
                .placeholders()
                .find(|(_, value)| *value == number.to_string())
                .map_or(item.clone(), |(name, _)| Value::Status(name)),
            _ => self.with_placeholders(item.clone()),
        };
        match reply {
            Value::Error(text) => Value::Error(in_text(&text)),
            Value::Bulk(bytes) => Value::Bulk(in_bytes(&bytes)),
            Value::Verbatim(bytes) => Value::Verbatim(in_bytes(&bytes)),
            Value::Array(items) => {
                let previous = [&Value::NilArray].into_iter().chain(&items);
                Value::Array(previous.zip(&items).map(|(it, item)| after(it, item)).collect())
            }
            Value::Map(pairs) => {
                Value::Map(pairs.iter().map(|(key, it)| (key.clone(), after(key, it))).collect())
            }
            other => other,
        }
    }
}

/// Removes what depends on time, on chance or on the order of a hash table.
fn without_chance(request: &Words, reply: Value) -> Value {
    let request = request.to_string();
    match Vec::from_iter(request.split(' '))[..] {
        _ if reply.is_error() => reply,
        ["CLUSTER", "GETKEYSINSLOT", ..] | ["KEYS", ..] => reply.sorted(),
        ["CLUSTER", "SHARDS"] => sorted_shards(reply),
        ["CLUSTER", "MYSHARDID"] => Value::Integer(reply.bytes().len() as i64),
        ["CLUSTER", "NODES"] => edit_text(&reply, |text| {
            let mut lines = Vec::from_iter(text.split_inclusive('\n').map(timeless_line));
            lines.sort();
            lines.concat()
        }),
        ["CLUSTER", "REPLICAS" | "SLAVES", _] => {
            Value::Array(reply.items().iter().map(|it| edit_text(it, timeless_line)).collect())
        }
        // Epochs and counts of messages follow.
        ["CLUSTER", "INFO"] => edit_text(&reply, |text| {
            text.split("cluster_current_epoch").next().unwrap_or_default().to_owned()
        }),
        _ => reply,
    }
}

fn edit_text(reply: &Value, edit: impl Fn(&str) -> String) -> Value {
    match reply {
        Value::Bulk(_) => Value::bulk(edit(reply.text())),
        Value::Verbatim(_) => Value::Verbatim(format!("txt:{}", edit(reply.text())).into()),
        other => other.clone(),
    }
}

/// A line of `CLUSTER NODES` without the times of the last ping and pong, and without the epoch.
fn timeless_line(line: &str) -> String {
    let fields = line.split(' ').enumerate();
    Vec::from_iter(fields.map(|(index, it)| if (4..7).contains(&index) { "_" } else { it }))
        .join(" ")
}

/// Sorts the shards, and the nodes of each.
fn sorted_shards(mut reply: Value) -> Value {
    if let Value::Array(shards) = &mut reply {
        for shard in shards {
            let nodes = match shard {
                Value::Array(items) => items.last_mut(),
                Value::Map(pairs) => pairs.last_mut().map(|(_, nodes)| nodes),
                _ => None,
            };
            if let Some(Value::Array(nodes)) = nodes {
                nodes.sort();
            }
        }
    }
    reply.sorted()
}
