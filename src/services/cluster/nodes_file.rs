//! The text of `CLUSTER NODES` and of `nodes.conf`, as Redis and Valkey write and read it.

use std::collections::BTreeSet;
use std::fmt::Write;

use super::node::{Addresses, Health, Node, NodeId, Role};
use super::record::{Mark, Marks};
use super::view::{MAX_EPOCH, View};
use crate::clock::Timestamp;
use crate::config::{Config, is_node_address, is_node_name};
use crate::hash_slot::{SLOTS, SlotSet};

/// The one variable that amberkv adds. The others skip it, and leave it out when they write.
const VERSION: &str = "slotsVersion";

/// Whom a line is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Reader {
    File,
    Client { uses_tls: bool },
}

pub fn line(view: &View, node: &Node, marks: &Marks, reader: Reader, config: &Config) -> String {
    let Addresses { ip, bus_port, other_port, .. } = &node.addresses;
    let port = match reader {
        Reader::File => node.addresses.port,
        Reader::Client { uses_tls } => node.addresses.port_for(uses_tls, config),
    };
    let mut line = format!("{} {ip}:{port}@{bus_port}", node.id);
    if reader == Reader::File || !node.hostname.is_empty() {
        _ = write!(line, ",{}", node.hostname);
    }
    if reader == Reader::File {
        if !node.nodename.is_empty() && is_node_name(&node.nodename) {
            _ = write!(line, ",nodename={}", node.nodename);
        }
        let kind = if config.tls_cluster { "tcp" } else { "tls" };
        _ = write!(line, ",{kind}-port={other_port},shard-id={}", node.shard);
    }
    let is_myself = node.id == view.my_id();
    let flags = [
        ("myself", is_myself),
        ("master", node.is_primary()),
        ("slave", !node.is_primary()),
        ("fail?", node.health == Health::Suspected),
        ("fail", node.has_failed()),
        ("noaddr", !is_myself && !node.has_address()),
        ("nofailover", node.never_stands),
    ];
    let flags =
        Vec::from_iter(flags.into_iter().filter_map(|(name, is_set)| is_set.then_some(name)));
    _ = write!(
        line,
        " {} {} {} {} {} {}",
        flags.join(","),
        node.primary().map_or("-".into(), |id| id.to_string()),
        node.contact.ping_sent.unwrap_or_default().0,
        node.contact.pong_received.0,
        view.primary_of(node).config_epoch,
        if is_myself || node.contact.is_connected { "connected" } else { "disconnected" },
    );
    if node.slot_count() > 0 {
        _ = write!(line, " {}", node.slots());
    }
    for (mark, slots) in marks.iter().filter(|_| is_myself && node.is_primary()) {
        let (arrow, peer) = match mark {
            Mark::Migrating(peer) => ("->-", peer),
            Mark::Importing(peer) => ("-<-", peer),
            _ => continue,
        };
        let Some(peer) = view.successor_of(peer) else { continue };
        slots.iter().for_each(|slot| _ = write!(line, " [{slot}{arrow}{}]", peer.id));
    }
    line
}

pub fn lines(view: &View, marks: &Marks, reader: Reader, config: &Config) -> String {
    view.nodes().map(|node| line(view, node, marks, reader, config) + "\n").collect()
}

pub fn write(view: &View, marks: &Marks, version: Option<u64>, config: &Config) -> String {
    let (current, last_vote) = (view.current_epoch(), view.last_vote_epoch());
    let version = version.map(|version| format!(" {VERSION} {version}")).unwrap_or_default();
    let lines = lines(view, marks, Reader::File, config);
    format!("{lines}vars currentEpoch {current} lastVoteEpoch {last_vote}{version}\n")
}

pub struct Contents {
    pub view: View,
    pub marks: Marks,
    pub version: Option<u64>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct Damage {
    pub line: usize,
    pub problem: &'static str,
}

type Parsed<T> = Result<T, &'static str>;

struct Entry {
    node: Node,
    is_myself: bool,
    marks: Vec<(usize, Mark)>,
}

/// Each node that has no shard id in the file gets one from `random`.
pub fn read(
    text: &[u8],
    now: Timestamp,
    random: &mut fastrand::Rng,
    config: &Config,
) -> Result<Contents, Damage> {
    let (mut entries, mut variables) = (Vec::new(), None);
    let (mut ids, mut assigned, mut last) = (BTreeSet::new(), SlotSet::default(), 1);
    let lines = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text).split(|&it| it == b'\n');
    for (line, text) in (1..).zip(lines) {
        let damage = |problem| Damage { line, problem };
        let text = String::from_utf8_lossy(text);
        match &Vec::from_iter(text.split_ascii_whitespace())[..] {
            [] => continue,
            ["vars", pairs @ ..] => variables = Some(read_variables(pairs).map_err(damage)?),
            fields => {
                let Some(entry) = read_entry(fields, now, random, config).map_err(damage)? else {
                    continue;
                };
                if !ids.insert(entry.node.id) {
                    return Err(damage("it repeats a node"));
                } else if entry.node.slots().intersects(&assigned) {
                    return Err(damage("it has a slot that an earlier line has"));
                }
                assigned = &assigned | entry.node.slots();
                entries.push((line, entry));
            }
        }
        last = line;
    }
    let at_end = |problem| Damage { line: last, problem };
    let (current_epoch, last_vote_epoch, version) =
        variables.ok_or(at_end("the file ends without its line of vars, so it is cut short"))?;
    let mut own = entries.extract_if(.., |(_, entry)| entry.is_myself);
    let (line, myself) = own.next().ok_or(at_end("no line has the flag myself"))?;
    if let Some((line, _)) = own.next() {
        return Err(Damage { line, problem: "a second line has the flag myself" });
    }
    drop(own);
    let mut marks = Marks::default();
    for (slot, mark) in myself.marks {
        if !mark.peer().is_some_and(|peer| ids.contains(&peer)) {
            return Err(Damage {
                line,
                problem: "a slot moves to or from a node that has no line",
            });
        }
        marks.set(&SlotSet::from_iter([slot]), Some(mark));
    }
    if myself.node.primary().is_some_and(|id| id == myself.node.id || !ids.contains(&id)) {
        return Err(Damage { line, problem: "its primary has no line" });
    }
    let mut view = View::new(myself.node, current_epoch, last_vote_epoch);
    entries.into_iter().for_each(|(_, entry)| view.add(entry.node));
    for (id, primary) in Vec::from_iter(view.nodes().filter_map(|it| Some((it.id, it.primary()?))))
    {
        view.set_role(id, Role::Replica(Some(primary).filter(|it| ids.contains(it))));
    }
    view.raise_epoch(view.nodes().map(|node| node.config_epoch).max().unwrap_or(0));
    Ok(Contents { view, marks, version })
}

fn read_epoch(text: &str) -> Parsed<u64> {
    text.parse().ok().filter(|&epoch| epoch <= MAX_EPOCH).ok_or("an epoch is not a number")
}

fn read_variables(words: &[&str]) -> Parsed<(u64, u64, Option<u64>)> {
    let (pairs, []) = words.as_chunks() else { return Err("a variable has no value") };
    let find =
        |wanted| pairs.iter().find(|[name, _]| *name == wanted).map(|[_, it]| read_epoch(it));
    let required = |name| find(name).ok_or("it lacks currentEpoch or lastVoteEpoch")?;
    Ok((required("currentEpoch")?, required("lastVoteEpoch")?, find(VERSION).transpose()?))
}

/// A node that was still being met is left out.
fn read_entry(
    fields: &[&str],
    now: Timestamp,
    random: &mut fastrand::Rng,
    config: &Config,
) -> Parsed<Option<Entry>> {
    let [id, address, flags, primary, _, _, epoch, _, slots @ ..] = fields else {
        return Err("it has fewer than eight fields");
    };
    let id = NodeId::parse(id).ok_or("its node id is not 40 digits and letters")?;
    let mut node = Node::new(id, NodeId::random(random), Addresses::default());
    read_address(&mut node, address, config).ok_or("its address is malformed")?;
    let mut is_myself = false;
    for flag in flags.split(',') {
        match flag {
            "myself" => is_myself = true,
            "slave" | "replica" => node.role = Role::Replica(None),
            "fail" => node.health = Health::Failed(now),
            "nofailover" => node.never_stands = true,
            "noaddr" => node.addresses = Addresses::default(),
            "handshake" => return Ok(None),
            "master" | "primary" | "fail?" | "noflags" => {}
            _ => return Err("it has an unknown flag"),
        }
    }
    if *primary != "-" {
        node.role =
            Role::Replica(Some(NodeId::parse(primary).ok_or("its primary's id is malformed")?));
    }
    // A replica's line has its primary's epoch.
    node.config_epoch = read_epoch(epoch)? * u64::from(node.is_primary());
    let (open, ranges): (Vec<&str>, Vec<_>) = slots.iter().partition(|it| it.starts_with('['));
    let mut owned = SlotSet::default();
    for range in ranges {
        let range = SlotSet::parse_range(range).ok_or("a slot is malformed, or above 16383")?;
        if !range.into_iter().all(|slot| owned.insert(slot)) {
            return Err("it repeats a slot");
        }
    }
    if !node.is_primary() && !owned.is_empty() {
        return Err("a replica has slots");
    }
    node.set_slots(owned);
    node.health = if is_myself { Health::Well } else { node.health };
    let marks = open.into_iter().map(read_mark).collect::<Option<_>>();
    Ok(Some(Entry {
        node,
        is_myself,
        marks: marks.ok_or("a slot that is being moved is malformed")?,
    }))
}

/// `ip:port[@bus port][,host name[,name=value]...]`
fn read_address(node: &mut Node, text: &str, config: &Config) -> Option<()> {
    let mut parts = text.split(',');
    let (ip, ports) = parts.next()?.rsplit_once(':')?;
    let (port, bus_port): (u16, _) = match ports.split_once('@') {
        Some((port, bus_port)) => (port.parse().ok()?, bus_port.parse().ok()?),
        None => ports.parse().ok().map(|port: u16| (port, Config::usual_bus_port(port)))?,
    };
    node.hostname = parts.next().unwrap_or_default().into();
    let (mut tcp, mut tls) = (None, None);
    for part in parts {
        match part.split_once('=')? {
            ("shard-id", id) => node.shard = NodeId::parse(id)?,
            ("nodename", name) => node.nodename = name.into(),
            ("tcp-port", port) => tcp = Some(port.parse().ok()?),
            ("tls-port", port) => tls = Some(port.parse().ok()?),
            _ => {}
        }
    }
    // The port before the `@` is of the kind that no field names.
    let (port, other_port) = match (tcp, tls) {
        (None, None) => (port, 0),
        _ if config.tls_cluster => (tls.unwrap_or(port), tcp.unwrap_or(port)),
        _ => (tcp.unwrap_or(port), tls.unwrap_or(port)),
    };
    node.addresses = Addresses { ip: ip.into(), port, other_port, bus_port };
    (is_node_address(ip) && is_node_name(&node.hostname)).then_some(())
}

/// `[slot->-node]` or `[slot-<-node]`
fn read_mark(text: &str) -> Option<(usize, Mark)> {
    let (slot, rest) = text.strip_prefix('[')?.strip_suffix(']')?.split_once('-')?;
    let mark = match rest.split_at_checked(2)? {
        (">-", peer) => Mark::Migrating(NodeId::parse(peer)?),
        ("<-", peer) => Mark::Importing(NodeId::parse(peer)?),
        _ => return None,
    };
    Some((slot.parse().ok().filter(|&slot| slot < SLOTS)?, mark))
}
