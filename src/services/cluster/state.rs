//! What every part of the cluster's protocol works on, and the changes that several of them make.

use std::collections::BTreeMap;

use super::message::{Body, Greeting, Step};
use super::node::{Addresses, Make, Node, NodeId, Role};
use super::record::Mark;
use super::shard::Shard;
use super::stock_imports::StockImports;
use super::view::View;
use crate::client_id::ClientId;
use crate::clock::{Clock, Timestamp};
use crate::hash_slot::SlotSet;
use crate::keyspace::Batch;

/// How the rest of this server stands.
#[derive(Clone, Copy, Default)]
pub struct Standing {
    /// In the replication stream.
    pub offset: u64,
    /// For how many milliseconds a replica has been without its primary. None if it has never had it.
    pub data_age: Option<i64>,
    /// Whether it is a primary with its shard's whole history: it is not loading or taking over.
    pub has_history: bool,
    /// Whether it may write of its own accord.
    pub may_write: bool,
    /// The last batch that is safe, and whether that has every write.
    pub released: Batch,
    pub is_still: bool,
    pub has_keys_in_flight: bool,
}

#[derive(Clone, Copy)]
pub enum To {
    Link(ClientId),
    Node(NodeId),
    All,
    /// The other nodes of this shard.
    Shard,
}

/// A message that has yet to get its header, and a greeting its gossip.
pub enum Notice {
    Greeting(Greeting),
    /// These two are for one epoch, whichever is current when they leave.
    VoteRequest {
        epoch: u64,
        is_forced: bool,
    },
    Vote {
        epoch: u64,
    },
    Other(Body),
}

pub struct State {
    pub view: View,
    pub shard: Shard,
    pub stock_imports: StockImports,
    pub standing: Standing,
    /// Whether the cluster serves, as this node sees it.
    pub is_up: bool,
    /// It leaves once `nodes.conf` has all that it could tell.
    pub outbox: Vec<(To, Notice)>,
    /// Links that are to be closed.
    pub unwanted: Vec<ClientId>,
    /// Forgotten nodes, and until when gossip does not bring them back.
    pub blacklist: BTreeMap<NodeId, Timestamp>,
    /// The node that has got this primary's last slot.
    pub heir: Option<NodeId>,
    /// Whether the data has become that of no shard that this node is in.
    pub has_left_shard: bool,
    pub clock: Clock,
    pub random: fastrand::Rng,
}

impl State {
    pub fn new(view: View, shard: Shard, clock: Clock, random: fastrand::Rng) -> Self {
        Self {
            view,
            shard,
            stock_imports: StockImports::default(),
            standing: Standing::default(),
            is_up: false,
            outbox: Vec::new(),
            unwanted: Vec::new(),
            blacklist: BTreeMap::new(),
            heir: None,
            has_left_shard: false,
            clock,
            random,
        }
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    pub fn send(&mut self, to: To, body: Body) {
        self.outbox.push((to, Notice::Other(body)));
    }

    pub fn greet(&mut self, to: To, greeting: Greeting) {
        self.outbox.push((to, Notice::Greeting(greeting)));
    }

    /// Tells every node of this one's role, epoch and slots.
    pub fn announce(&mut self) {
        let is_it = |it: &(To, Notice)| matches!(it, (To::All, Notice::Greeting(Greeting::Pong)));
        if !self.outbox.iter().any(is_it) {
            self.greet(To::All, Greeting::Pong);
        }
    }

    /// Sends a step of a move to whoever speaks for the shard of `peer`.
    pub fn send_step(&mut self, peer: NodeId, ticket: u64, slots: &SlotSet, step: Step) {
        if let Some(node) = self.view.successor_of(peer).filter(|node| node.make != Make::Stock) {
            self.send(To::Node(node.id), Body::Migration { ticket, slots: slots.clone(), step });
        }
    }

    pub fn is_confirmed(&self) -> bool {
        self.shard.is_confirmed(self.standing.released)
    }

    /// Whether two nodes are, or were, primaries of one shard.
    pub fn share_a_shard(&self, first: NodeId, second: NodeId) -> bool {
        let shard = |id| self.view.get(id).map(|node| node.shard);
        shard(first).is_some() && shard(first) == shard(second)
    }

    /// Until it says which shard it is in, it is in one of its own.
    pub fn add_node(&mut self, id: NodeId, addresses: Addresses, role: Role) {
        let mut node = Node::new(id, NodeId::random(&mut self.random), addresses);
        node.role = role;
        log::info!("Node {node} has joined the cluster");
        self.view.add(node);
    }

    pub fn forget(&mut self, id: NodeId, seconds: i64) {
        self.blacklist.insert(id, self.now().plus_millis(seconds.saturating_mul(1000)));
        let Some(node) = self.view.remove(id) else { return };
        log::info!("Node {node} is forgotten");
        self.unwanted.extend([node.contact.outbound, node.contact.inbound].into_iter().flatten());
        // A mark goes to the node that has taken its place, if one has.
        let heir = self.view.voters().find(|it| it.shard == node.shard).map(|it| it.id);
        let marks = self.shard.marks().iter().filter(|(mark, _)| mark.peer() == Some(id));
        for (mark, slots) in Vec::from_iter(marks.map(|(mark, slots)| (mark, slots.clone()))) {
            // Half an import is out of date, unless it is all that is left of a failed source.
            let is_stale = matches!(mark, Mark::Receiving(_)) && node.is_well();
            let mark = heir.map(|heir| mark.with_peer(heir)).or(is_stale.then_some(Mark::Dropping));
            self.shard.tidy(&mut self.view, &slots, mark);
        }
    }

    pub fn mark(&mut self, slots: &SlotSet, mark: Option<Mark>) {
        self.shard.mark(&mut self.view, slots, mark);
    }

    /// Makes slots that have been imported from `source` this node's, under the highest epoch.
    pub fn take(&mut self, slots: &SlotSet, source: NodeId) {
        let me = self.view.my_id();
        self.view.assign(slots, Some(me));
        self.mark(slots, Some(Mark::Taken(source)));
        self.view.bump_epoch();
        self.announce();
    }

    /// Lets go of slots that have been sent to `target`.
    pub fn give(&mut self, slots: &SlotSet, target: NodeId) {
        self.view.assign_unclaimed(slots, target);
        self.mark(slots, Some(Mark::Given(target)));
        self.heir = Some(target);
    }

    /// Becomes a replica, of a node that is known.
    pub fn follow(&mut self, primary: NodeId) {
        let (me, slots) = (self.view.my_id(), self.view.myself().slots().clone());
        self.shard.unsettle(&mut self.view);
        if self.share_a_shard(me, primary) {
            self.view.assign_unclaimed(&slots, primary);
        } else {
            self.view.assign(&slots, None);
            self.shard.discard_record(&mut self.view);
            self.has_left_shard = true;
        }
        self.view.set_role(me, Role::Replica(Some(primary)));
        self.heir = None;
        self.announce();
    }

    /// Takes the place of this replica's primary.
    pub fn promote(&mut self, config_epoch: u64) {
        let me = self.view.my_id();
        let slots = self.view.my_primary().map(|it| self.view.claims_of(it)).unwrap_or_default();
        self.view.set_role(me, Role::Primary);
        self.view.assign(&slots, Some(me));
        self.view.change_myself().config_epoch = config_epoch;
        self.standing.has_history = false;
        self.announce();
    }
}
