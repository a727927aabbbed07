//! What a ping says, and what is made of one: the sender's own state, and its word on a few others.

use super::claims::{self, Claim};
use super::failures;
use super::message::{Extensions, GossipEntry, Header, NodeFlags, Signals};
use super::node::{Addresses, Health, Make, Node, NodeId, Role};
use super::state::{State, To};
use crate::clock::Timestamp;
use crate::config::Config;
use crate::keyspace::Keyspace;

/// A ping tells of one node in so many, and of no fewer than this, beside all that are failing.
const GOSSIP_SHARE: usize = 10;
const MIN_ENTRIES: usize = 3;
/// The most nodes that one ping names as forgotten.
const MAX_FORGOTTEN: usize = 1000;
/// How far another node's clock may be ahead, for its times to be believed.
const CLOCK_SKEW_MILLIS: i64 = 500;

pub fn header(state: &State, signals: Signals, config: &Config) -> Header {
    let (view, myself) = (&state.view, state.view.myself());
    let leader = view.primary_of(myself);
    let mut signals = signals | Signals::READS_EXTENSIONS | Signals::AMBERKV;
    signals.set(Signals::IS_DOWN, !state.is_up);
    signals.set(Signals::PROVISIONAL, !state.is_confirmed());
    Header {
        sender: myself.id,
        addresses: Addresses::announced(config),
        role: myself.role,
        never_stands: myself.never_stands,
        current_epoch: view.current_epoch(),
        config_epoch: leader.config_epoch,
        slots: view.claims_of(leader),
        offset: state.standing.offset,
        signals,
    }
}

pub fn entries(state: &mut State, recipient: Option<NodeId>) -> Vec<GossipEntry> {
    let is_fit = |node: &&Node| Some(node.id) != recipient && node.has_address();
    let (mut well, failing): (Vec<_>, Vec<_>) =
        state.view.others().filter(is_fit).partition(|node| node.is_well());
    well.retain(|node| node.contact.is_connected || node.is_voter());
    let wanted = (state.view.nodes().len() / GOSSIP_SHARE).max(MIN_ENTRIES);
    let drawn = state.random.choose_multiple(well, wanted);
    drawn.into_iter().chain(failing).map(entry_of).collect()
}

fn entry_of(node: &Node) -> GossipEntry {
    let role = if node.is_primary() { NodeFlags::PRIMARY } else { NodeFlags::REPLICA };
    let health = match node.health {
        Health::Well => NodeFlags::empty(),
        Health::Suspected => NodeFlags::SUSPECTED,
        Health::Failed(_) => NodeFlags::FAILED,
    };
    GossipEntry {
        id: node.id,
        addresses: node.addresses.clone(),
        flags: role | health,
        ping_sent: node.contact.ping_sent.unwrap_or_default().seconds() as u32,
        pong_received: node.contact.pong_received.seconds() as u32,
    }
}

pub fn extensions(state: &State) -> Extensions {
    let (myself, now) = (state.view.myself(), state.now());
    let forgotten = state.blacklist.iter().map(|(id, until)| (*id, until.seconds_since(now)));
    Extensions {
        hostname: myself.hostname.clone(),
        nodename: myself.nodename.clone(),
        forgotten: forgotten.filter(|(_, seconds)| *seconds > 0).take(MAX_FORGOTTEN).collect(),
        shard: Some(myself.shard),
    }
}

/// Takes what any message says of its sender, which is known.
pub fn take_header(state: &mut State, header: &Header) {
    let now = state.now();
    state.view.raise_epoch(header.current_epoch);
    let Some(node) = state.view.observe(header.sender) else { return };
    node.contact.heard_at = now;
    node.offset = header.offset;
    node.reads_extensions = header.signals.contains(Signals::READS_EXTENSIONS);
    node.make = if header.signals.contains(Signals::AMBERKV) { Make::Amberkv } else { Make::Stock };
}

/// A node has two links to this one, so a message can be overtaken by a later one.
pub fn is_outdated(state: &State, header: &Header) -> bool {
    let Some(node) = state.view.get(header.sender) else { return true };
    let is_older = node.is_primary() && header.config_epoch < node.config_epoch;
    match header.role {
        Role::Primary => is_older && node.make == Make::Amberkv,
        Role::Replica(primary) => {
            is_older
                && node.is_voter()
                && primary.is_some_and(|it| state.share_a_shard(it, node.id))
        }
    }
}

/// Takes the sender's role and slots from a greeting. `link` is where to correct it.
pub fn take_sender(
    state: &mut State,
    header: &Header,
    said: &Extensions,
    link: To,
    keyspace: &Keyspace,
    config: &Config,
) {
    let (sender, epoch) = (header.sender, header.config_epoch);
    take_role(state, header);
    take_names(state, header, said);
    if state.view.my_primary().is_some_and(|it| it.id == sender && it.make == Make::Stock) {
        state.shard.discard_record(&mut state.view);
    }
    if header.role == Role::Primary {
        // Without its shard's id, the sender may be this node's own successor.
        let is_firm = !header.signals.contains(Signals::AMBERKV)
            || said.shard.is_some() && !header.signals.contains(Signals::PROVISIONAL);
        let claim = Claim { node: sender, epoch, slots: &header.slots, is_direct: true, is_firm };
        claims::take(state, &claim, keyspace, config);
        claims::resolve_collision(state, sender, epoch);
    }
    claims::correct(state, link, sender, epoch, &header.slots);
    // A replica of a replica would get no writes.
    let me = state.view.my_id();
    let above = state.view.my_primary().and_then(Node::primary).and_then(|id| state.view.get(id));
    if let Some(above) = above.filter(|it| it.id != me && it.is_primary()) {
        log::info!("This replica's primary has become a replica of {above}");
        state.follow(above.id);
    }
}

fn take_role(state: &mut State, header: &Header) {
    let (view, id) = (&mut state.view, header.sender);
    let role = match header.role {
        Role::Replica(primary) => {
            Role::Replica(primary.filter(|&it| it != id && view.get(it).is_some()))
        }
        Role::Primary => Role::Primary,
    };
    let Some(node) = view.get(id).filter(|node| node.role != role) else { return };
    if let Role::Replica(primary) = role {
        let heir = primary.filter(|&it| it != view.my_id());
        let heir = heir.and_then(|it| view.get(it)).filter(|it| it.shard == node.shard);
        match (node.slots().clone(), heir.map(|heir| heir.id)) {
            (slots, _) if slots.is_empty() => {}
            (slots, Some(heir)) => {
                // Its message has the claim of the primary that it follows.
                view.set_role(heir, Role::Primary);
                view.assign_unclaimed(&slots, heir);
            }
            (slots, None) => view.assign(&slots, None),
        }
        view.change(id).into_iter().for_each(|node| node.config_epoch = 0);
    }
    view.set_role(id, role);
}

fn take_names(state: &mut State, header: &Header, said: &Extensions) {
    let view = &mut state.view;
    let Some(node) = view.get(header.sender) else { return };
    // A replica is in its primary's shard, whatever it has yet to hear.
    if let Some(shard) = said.shard.filter(|&it| it != node.shard && node.primary().is_none()) {
        // Redis 7.0 names no shard, so each of its replicas has made up an id. The successor's stays.
        let is_replaced = |it: &&Node| {
            (it.shard, it.make) == (node.shard, Make::Stock)
                && it.config_epoch < header.config_epoch
                && (it.slots() - &header.slots).is_empty()
        };
        let replaced = view.voters().find(is_replaced).map(|it| it.id);
        replaced.into_iter().chain([header.sender]).for_each(|id| view.set_shard(id, shard));
    }
    let Some(node) = view.observe(header.sender) else { return };
    let has_names = said.shard.is_some() || node.make == Make::Stock;
    let are_new = has_names && (&node.hostname, &node.nodename) != (&said.hostname, &said.nodename);
    if are_new {
        node.hostname.clone_from(&said.hostname);
        node.nodename.clone_from(&said.nodename);
    }
    if std::mem::replace(&mut node.never_stands, header.never_stands) != header.never_stands
        || are_new
    {
        view.note_change();
    }
}

pub fn take_forgotten(state: &mut State, said: &Extensions) {
    for &(id, seconds) in &said.forgotten {
        let myself = state.view.myself();
        let is_new = !state.blacklist.contains_key(&id) || state.view.get(id).is_some();
        if is_new && id != myself.id && Some(id) != myself.primary() {
            state.forget(id, seconds.try_into().unwrap_or(i64::MAX));
        }
    }
}

pub fn take_entries(state: &mut State, sender: NodeId, entries: Vec<GossipEntry>, config: &Config) {
    let (now, me) = (state.now(), state.view.my_id());
    let Some(is_from_voter) = state.view.get(sender).map(Node::is_voter) else { return };
    let shard = state.view.myself().shard;
    for GossipEntry { id, addresses, flags, pong_received, .. } in entries {
        let is_failing = flags.intersects(NodeFlags::SUSPECTED | NodeFlags::FAILED);
        let has_address = !addresses.ip.is_empty() && !flags.contains(NodeFlags::NO_ADDRESS);
        if id == me || id == sender {
            continue;
        }
        let Some(node) = state.view.observe(id) else {
            if has_address
                && !flags.contains(NodeFlags::HANDSHAKE)
                && !state.blacklist.contains_key(&id)
            {
                let is_replica = flags.contains(NodeFlags::REPLICA);
                state.add_node(
                    id,
                    addresses,
                    if is_replica { Role::Replica(None) } else { Role::Primary },
                );
            }
            continue;
        };
        // Another node's ping spares this one's. Those within the shard also bring the offsets.
        let answered = Timestamp(i64::from(pong_received) * 1000);
        let is_calm = node.contact.ping_sent.is_none() && node.reports.is_empty();
        if !is_failing
            && is_calm
            && node.shard != shard
            && answered <= now.plus_millis(CLOCK_SKEW_MILLIS)
        {
            node.contact.pong_received = node.contact.pong_received.max(answered);
        }
        if !is_failing && has_address && !node.is_well() && !node.contact.is_connected {
            move_node(state, id, addresses);
        }
        if is_from_voter {
            failures::take_report(state, sender, id, is_failing, config);
        }
    }
}

/// Takes a node's addresses, and connects to it afresh if its bus has moved.
pub fn move_node(state: &mut State, id: NodeId, addresses: Addresses) {
    let Some(node) = state.view.observe(id).filter(|it| it.addresses != addresses) else { return };
    let old = std::mem::replace(&mut node.addresses, addresses);
    if (&old.ip, old.bus_port) != (&node.addresses.ip, node.addresses.bus_port) {
        log::info!("Node {node} has a new address");
        state.unwanted.extend(node.contact.outbound);
    }
    state.view.note_change();
}
