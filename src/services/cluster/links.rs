//! The connections of the bus. This node opens one to each other, pings on that, and answers on
//! those that the others open.

use std::collections::BTreeMap;

use super::message::{self, Body, Greeting, Header, Signals};
use super::node::{Addresses, Node, NodeId};
use super::state::{Notice, State, To};
use super::{failures, gossip};
use crate::client_id::{ClientId, Endpoint};
use crate::clock::{TICK_MILLIS, Timestamp};
use crate::config::Config;
use crate::output::{Connections, Purpose};
use crate::resp::{Bulk, SharedBytes};

/// The least time that a node which has been met is given to answer.
const HANDSHAKE_MILLIS: i64 = 1000;
/// A node that cannot be reached is dialed this often within one `cluster-node-timeout`.
const DIALS_PER_TIMEOUT: i64 = 10;
/// Each second, the stalest of so many nodes is pinged.
const DRAWN_FOR_PING: usize = 5;

pub struct Link {
    pub node: Option<NodeId>,
    pub created: Timestamp,
    /// For one that the other end has opened: its address, and this node's own.
    pub inbound: Option<[String; 2]>,
    /// Whether the other end has said so on it, as a known node or not.
    reads_extensions: bool,
}

impl Link {
    fn outbound(node: Option<NodeId>, created: Timestamp) -> Self {
        Self { node, created, inbound: None, reads_extensions: false }
    }
}

/// A node that is known only by its address, until it answers.
struct Handshake {
    addresses: Addresses,
    greeting: Greeting,
    since: Timestamp,
    link: Option<ClientId>,
}

#[derive(Default)]
pub struct Flow {
    /// By type.
    pub messages: BTreeMap<u16, u64>,
    pub bytes: u64,
}

impl Flow {
    pub fn count(&mut self, body: &Body, bytes: usize) {
        *self.messages.entry(body.kind()).or_default() += 1;
        self.bytes += bytes as u64;
    }
}

#[derive(Default)]
pub struct Stats {
    pub sent: Flow,
    pub received: Flow,
    /// Links that have passed `cluster-link-sendbuf-limit`.
    pub overflows: u64,
}

#[derive(Default)]
pub struct Links {
    all: BTreeMap<ClientId, Link>,
    handshakes: Vec<Handshake>,
    pub stats: Stats,
}

fn ip_of(address: &str) -> String {
    address.rsplit_once(':').map_or("", |(host, _)| host).trim_matches(['[', ']']).to_owned()
}

impl Links {
    pub fn get(&self, id: ClientId) -> Option<&Link> {
        self.all.get(&id)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (ClientId, &Link)> {
        self.all.iter().map(|(id, link)| (*id, link))
    }

    pub fn accept(&mut self, id: ClientId, endpoint: &Endpoint, now: Timestamp) {
        let inbound = Some([ip_of(&endpoint.remote), ip_of(&endpoint.local)]);
        self.all.insert(id, Link { node: None, created: now, inbound, reads_extensions: false });
    }

    pub fn take_signals(&mut self, id: ClientId, signals: Signals) {
        let reads = signals.contains(Signals::READS_EXTENSIONS);
        self.all.get_mut(&id).into_iter().for_each(|link| link.reads_extensions = reads);
    }

    /// A known node has spoken on a link that it opened. Of two such, both ends keep the newer.
    pub fn attach(&mut self, state: &mut State, id: ClientId, sender: NodeId) {
        let is_unclaimed = |link: &&mut Link| link.inbound.is_some() && link.node.is_none();
        let Some(link) = self.all.get_mut(&id).filter(is_unclaimed) else { return };
        let Some(Node { contact, .. }) = state.view.observe(sender) else { return };
        if contact.inbound < Some(id) {
            link.node = Some(sender);
            contact.is_being_met = false;
            state.unwanted.extend(contact.inbound.replace(id));
        }
    }

    pub fn begin_handshake(&mut self, addresses: Addresses, greeting: Greeting, now: Timestamp) {
        let bus = |it: &Addresses| (it.ip.clone(), it.bus_port);
        let known = self.handshakes.iter().find(|it| bus(&it.addresses) == bus(&addresses));
        if known.is_none_or(|known| known.greeting != greeting && greeting == Greeting::Meet) {
            self.handshakes.push(Handshake { addresses, greeting, since: now, link: None });
        }
    }

    /// Where and how a node was greeted on this link, if that was a handshake's. It has now answered.
    pub fn end_handshake(&mut self, id: ClientId) -> Option<(Addresses, Greeting)> {
        let index = self.handshakes.iter().position(|it| it.link == Some(id))?;
        let Handshake { addresses, greeting, .. } = self.handshakes.swap_remove(index);
        Some((addresses, greeting))
    }

    /// Makes the link of a handshake that of the node which has answered, unless that has a newer.
    pub fn adopt(&mut self, state: &mut State, id: ClientId, sender: NodeId, greeting: Greeting) {
        let me = state.view.my_id();
        let node = state.view.observe(sender).filter(|it| it.id != me);
        let Some((Node { contact, .. }, link)) = node.zip(self.all.get_mut(&id)) else {
            return state.unwanted.push(id);
        };
        contact.is_being_met |= greeting == Greeting::Meet && contact.inbound.is_none();
        if contact.outbound < Some(id) {
            link.node = Some(sender);
            contact.dialed_at = link.created;
            state.unwanted.extend(contact.outbound.replace(id));
        } else {
            state.unwanted.push(id);
        }
    }

    pub fn forget(&mut self, state: &mut State, id: ClientId) {
        let Some(link) = self.all.remove(&id) else { return };
        self.handshakes.iter_mut().for_each(|it| _ = it.link.take_if(|link| *link == id));
        let now = state.now();
        let Some(Node { contact, .. }) = link.node.and_then(|id| state.view.observe(id)) else {
            return;
        };
        contact.inbound.take_if(|link| *link == id);
        if contact.outbound.take_if(|link| *link == id).is_some() {
            contact.is_connected = false;
            contact.ping_sent.get_or_insert(now);
        }
    }

    pub fn drop_all(&mut self, state: &mut State) {
        self.handshakes.clear();
        state.unwanted.extend(self.all.keys());
    }

    pub fn close_unwanted(&mut self, state: &mut State, net: &mut impl Connections) {
        while let Some(id) = state.unwanted.pop() {
            net.close(id);
            self.forget(state, id);
        }
    }

    /// Opens a link to each node that lacks one, unless that has just been tried.
    pub fn dial(&mut self, state: &mut State, net: &mut impl Connections, config: &Config) {
        let (now, timeout) = (state.now(), config.cluster_node_timeout);
        let is_late =
            |it: &mut Handshake| now.millis_from(it.since) > timeout.max(HANDSHAKE_MILLIS);
        for Handshake { addresses, link, .. } in self.handshakes.extract_if(.., is_late) {
            log::warn!("No node has answered at {}:{}", addresses.ip, addresses.bus_port);
            state.unwanted.extend(link);
        }
        for handshake in self.handshakes.iter_mut().filter(|it| it.link.is_none()) {
            let id = net.dial(handshake.addresses.for_bus(config), Purpose::Bus);
            self.all.insert(id, Link::outbound(None, now));
            handshake.link = Some(id);
            state.greet(To::Link(id), handshake.greeting);
        }
        let (pause, mut dialed) = ((timeout / DIALS_PER_TIMEOUT).max(TICK_MILLIS), Vec::new());
        for node in state.view.observe_others().filter(|it| it.contact.outbound.is_none()) {
            // One that has been heard from since is back.
            let is_waiting = (0..pause).contains(&now.millis_since(node.contact.dialed_at));
            if node.has_address() && (!is_waiting || node.contact.heard_at > node.contact.dialed_at)
            {
                let id = net.dial(node.addresses.for_bus(config), Purpose::Bus);
                self.all.insert(id, Link::outbound(Some(node.id), now));
                node.contact.outbound = Some(id);
                node.contact.dialed_at = now;
                dialed.push(node.id);
            }
        }
        dialed.into_iter().for_each(|id| failures::ping(state, id));
    }

    /// Ten times a second: pings the nodes that are due, and gives up on links that carry nothing.
    pub fn keep_alive(&mut self, state: &mut State, is_second: bool, config: &Config) {
        let (now, half) = (state.now(), config.cluster_node_timeout / 2);
        let is_past = |since: Timestamp| now.millis_from(since) > half;
        let is_stuck = |node: &&Node| {
            let contact = &node.contact;
            // A link that is merely busy has up to twice as long, if the node is heard from.
            let grace = if is_past(contact.heard_at) { 0 } else { half };
            contact.ping_sent.is_some_and(|sent| is_past(sent.plus_millis(grace)))
                && is_past(contact.dialed_at.plus_millis(half))
        };
        state
            .unwanted
            .extend(state.view.others().filter(is_stuck).flat_map(|it| it.contact.outbound));
        let idle = || state.view.others().filter(|node| node.contact.ping_sent.is_none());
        let mut due = Vec::from_iter(idle().filter(|it| is_past(it.contact.pong_received)));
        if is_second && due.is_empty() {
            let drawn = state.random.choose_multiple(idle(), DRAWN_FOR_PING);
            due.extend(drawn.into_iter().min_by_key(|node| node.contact.pong_received));
        }
        let due = Vec::from_iter(due.into_iter().map(|node| node.id));
        due.into_iter().for_each(|id| failures::ping(state, id));
        // A stranger that has gone without a word would hold its connection for ever.
        let is_stray = |link: &Link| {
            let age = now.millis_from(link.created);
            link.node.is_none() && link.inbound.is_some() && age / 20 > half.max(HANDSHAKE_MILLIS)
        };
        state.unwanted.extend(self.iter().filter(|(_, link)| is_stray(link)).map(|(id, _)| id));
    }

    /// Sends all that is in the outbox, under the header that this node has now.
    pub fn flush(
        &mut self,
        state: &mut State,
        signals: Signals,
        net: &mut impl Connections,
        config: &Config,
    ) {
        let usual = gossip::header(state, signals, config);
        for (to, notice) in std::mem::take(&mut state.outbox) {
            let recipients = self.recipients(state, to);
            let in_epoch =
                |current_epoch, signals| Header { current_epoch, signals, ..usual.clone() };
            let (header, body) = match notice {
                Notice::Greeting(greeting) => {
                    for (id, node) in recipients {
                        let reads = self.get(id).is_some_and(|link| link.reads_extensions)
                            || node
                                .and_then(|it| state.view.get(it))
                                .is_some_and(|it| it.reads_extensions);
                        let extensions =
                            if reads { gossip::extensions(state) } else { Default::default() };
                        let body = Body::Gossip(greeting, gossip::entries(state, node), extensions);
                        self.send(&[(id, node)], &usual, &body, net, config);
                    }
                    continue;
                }
                Notice::VoteRequest { epoch, is_forced } => {
                    let forced = if is_forced { Signals::FORCED } else { Signals::empty() };
                    (&in_epoch(epoch, usual.signals | forced), Body::VoteRequest)
                }
                Notice::Vote { epoch } => (&in_epoch(epoch, usual.signals), Body::Vote),
                Notice::Other(body) => (&usual, body),
            };
            self.send(&recipients, header, &body, net, config);
        }
    }

    fn recipients(&self, state: &State, to: To) -> Vec<(ClientId, Option<NodeId>)> {
        let view = &state.view;
        let link_to = |node: &Node| Some((node.contact.outbound?, Some(node.id)));
        match to {
            To::Link(id) => Vec::from_iter(self.get(id).map(|link| (id, link.node))),
            To::Node(id) => Vec::from_iter(view.get(id).and_then(link_to)),
            To::All => view.others().filter_map(link_to).collect(),
            To::Shard => view
                .others()
                .filter(|it| it.shard == view.myself().shard)
                .filter_map(link_to)
                .collect(),
        }
    }

    fn send(
        &mut self,
        recipients: &[(ClientId, Option<NodeId>)],
        header: &Header,
        body: &Body,
        net: &mut impl Connections,
        config: &Config,
    ) {
        let bytes = SharedBytes::to_send(message::encode(header, body));
        for &(id, _) in recipients {
            self.stats.sent.count(body, bytes.len());
            let mut unsent = 0;
            net.send(id, |output| {
                output.reply.chain.push(Bulk::from(&bytes));
                unsent = output.unsent();
            });
            if (1..unsent).contains(&config.cluster_link_sendbuf_limit) {
                log::warn!("Closing a link of the bus that has passed cluster-link-sendbuf-limit");
                self.stats.overflows += 1;
                net.close(id);
            }
        }
    }
}
