//! Acts on the messages of the bus. A bad one changes nothing. From a node that is not known, only a
//! greeting is taken, and it changes nothing unless it is a `MEET` or the answer to one.

use super::election::{self, Election};
use super::links::Links;
use super::message::{self, Body, Extensions, Fault, GossipEntry, Greeting, Header};
use super::node::{Addresses, Role};
use super::publications::Publication;
use super::state::{State, To};
use super::tasks::Tasks;
use super::{claims, failures, gossip};
use crate::client_id::ClientId;
use crate::clock::Timestamp;
use crate::config::Config;
use crate::keyspace::Keyspace;

/// The most bad messages that are logged in one second.
const MAX_COMPLAINTS: u32 = 10;

/// Keeps bad messages from flooding the log.
#[derive(Default)]
pub struct Complaints {
    second: i64,
    count: u32,
}

impl Complaints {
    fn allow_another(&mut self, now: Timestamp) -> bool {
        if self.second != now.seconds() {
            *self = Self { second: now.seconds(), count: 0 };
        }
        self.count = self.count.saturating_add(1);
        self.count <= MAX_COMPLAINTS
    }
}

pub struct Reception<'a> {
    pub state: &'a mut State,
    pub links: &'a mut Links,
    pub election: &'a mut Election,
    pub tasks: &'a mut Tasks,
    pub complaints: &'a mut Complaints,
    pub keyspace: &'a Keyspace,
    pub config: &'a Config,
    pub link: ClientId,
}

impl Reception<'_> {
    /// Takes the whole messages at the front of `input`. Returns those for subscribers.
    pub fn take_all(mut self, input: &mut &[u8]) -> Vec<Publication> {
        let mut publications = Vec::new();
        while !self.state.unwanted.contains(&self.link) {
            let bytes = match message::split(input) {
                Ok(Some(bytes)) => bytes,
                Ok(None) => break,
                Err(fault) => {
                    self.complain("Closing a link of the bus for", &fault);
                    self.state.unwanted.push(self.link);
                    *input = &[];
                    break;
                }
            };
            match message::decode(bytes) {
                Ok((header, body)) => {
                    self.links.stats.received.count(&body, bytes.len());
                    publications.extend(self.take(header, body));
                }
                Err(fault) => self.complain("Dropping", &fault),
            }
        }
        publications
    }

    fn complain(&mut self, action: &str, fault: &Fault) {
        let Some(link) = self.links.get(self.link) else { return };
        if self.complaints.allow_another(self.state.now()) {
            let sender = match (link.node, &link.inbound) {
                (Some(node), _) => node.to_string(),
                (None, Some([remote, _])) => remote.clone(),
                (None, None) => "a node that was met".into(),
            };
            log::warn!("{action} a message from {sender}: {fault}");
        }
    }

    fn take(&mut self, header: Header, body: Body) -> Option<Publication> {
        self.links.take_signals(self.link, header.signals);
        if let Body::Gossip(greeting, ..) = body {
            self.introduce(&header, greeting);
        }
        let Self { state, links, election, tasks, keyspace, config, link, .. } = self;
        let sender = header.sender;
        if sender == state.view.my_id()
            || state.view.get(sender).is_none()
            || !is_on_own_link(links, *link, &header)
        {
            return None;
        }
        links.attach(state, *link, sender);
        gossip::take_header(state, &header);
        election.take_header(&header);
        match body {
            Body::Gossip(greeting, entries, said) => {
                self.take_greeting(&header, greeting, entries, &said)
            }
            Body::Fail(id) => failures::declare(state, id),
            Body::Publish { is_shard, channel, message } => {
                return Some(Publication { is_shard, channel, message });
            }
            Body::VoteRequest => election::consider_vote(state, &header, To::Link(*link), config),
            Body::Vote => election.take_vote(state.view.get(sender)?, header.current_epoch),
            Body::Update { node, config_epoch, slots } => {
                claims::take_update(state, node, config_epoch, &slots, keyspace, config);
            }
            Body::ManualFailover => election.take_manual_request(state, sender),
            Body::Migration { .. } if gossip::is_outdated(state, &header) => {}
            Body::Migration { ticket, slots, step } => {
                tasks.take_step(state, sender, ticket, slots, step)
            }
        }
        None
    }

    /// The part of a greeting that does not depend on knowing its sender.
    fn introduce(&mut self, header: &Header, greeting: Greeting) {
        let Self { state, links, link, .. } = self;
        let (sender, now) = (header.sender, state.now());
        let Some(known) = links.get(*link) else { return };
        let is_known = state.view.get(sender).is_some();
        if let Some([remote, local]) = known.inbound.clone() {
            let own = &state.view.myself().addresses.ip;
            let learns = greeting == Greeting::Meet || own.is_empty();
            if learns && *own != local && self.config.cluster_announce_ip.is_empty() {
                state.view.change_myself().addresses.ip = local;
            }
            if greeting == Greeting::Meet && !is_known {
                links.begin_handshake(seen_at(header, remote), Greeting::Ping, now);
            }
            if greeting != Greeting::Pong {
                state.greet(To::Link(*link), Greeting::Pong);
            }
        } else if let Some(expected) = known.node.filter(|&expected| expected != sender) {
            log::warn!("Node {sender} answers at the address of {expected}, which now has none");
            state
                .view
                .change(expected)
                .into_iter()
                .for_each(|it| it.addresses = Addresses::default());
            state.unwanted.push(*link);
            // No gossip tells of a node without an address, so no majority would find it silent.
            if !is_known {
                failures::declare(state, expected);
                state.send(To::All, Body::Fail(expected));
            }
        } else if let Some((dialed, sent)) = links.end_handshake(*link) {
            let addresses = Addresses { bus_port: dialed.bus_port, ..seen_at(header, dialed.ip) };
            if !is_known {
                state.blacklist.remove(&sender);
                state.add_node(sender, addresses, Role::Primary);
            } else if sender != state.view.my_id() {
                gossip::move_node(state, sender, addresses);
            }
            links.adopt(state, *link, sender, sent);
        }
    }

    fn take_greeting(
        &mut self,
        header: &Header,
        greeting: Greeting,
        entries: Vec<GossipEntry>,
        said: &Extensions,
    ) {
        let Self { state, links, keyspace, config, link, .. } = self;
        let sender = header.sender;
        let outbound = state.view.get(sender).and_then(|node| node.contact.outbound);
        match (greeting, links.get(*link).and_then(|link| link.inbound.as_ref())) {
            (Greeting::Ping, Some([remote, _])) => {
                gossip::move_node(state, sender, seen_at(header, remote.clone()));
            }
            (Greeting::Pong, _) if outbound == Some(*link) => {
                failures::take_pong(state, sender, config);
            }
            _ => {}
        }
        if !gossip::is_outdated(state, header) {
            gossip::take_sender(state, header, said, To::Link(*link), keyspace, config);
        }
        gossip::take_forgotten(state, said);
        gossip::take_entries(state, sender, entries, config);
    }
}

/// Whether the sender is the node that its link is known to lead to, if it is known to lead to any.
fn is_on_own_link(links: &Links, link: ClientId, header: &Header) -> bool {
    links.get(link).is_some_and(|link| link.node.is_none_or(|node| node == header.sender))
}

/// The addresses that a node gives, with the one that it was `seen` at unless it gives its own.
fn seen_at(header: &Header, seen: String) -> Addresses {
    let given = header.addresses.clone();
    if given.ip.is_empty() { Addresses { ip: seen, ..given } } else { given }
}
