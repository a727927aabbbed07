//! The cluster as this node sees it: the nodes, their slots and the epochs. It is what `nodes.conf`
//! holds. No slot is ever given to two nodes, and this node is always among them.

use std::collections::BTreeMap;

use super::node::{Node, NodeId, Role};
use crate::hash_slot::SlotSet;

/// The highest epoch that a peer or a file may give. It leaves room for all that can follow.
pub const MAX_EPOCH: u64 = i64::MAX as u64;

pub struct View {
    myself: NodeId,
    nodes: BTreeMap<NodeId, Node>,
    current_epoch: u64,
    last_vote_epoch: u64,
    /// Slots that their owner here no longer claims, so that any claim wins them.
    pub unclaimed: SlotSet,
    /// Rises whenever something changes that is saved, or that decides a route.
    changes: u64,
    /// What that was when a slot last changed its owner.
    reassigned: u64,
}

impl View {
    pub fn new(myself: Node, current_epoch: u64, last_vote_epoch: u64) -> Self {
        let (id, unclaimed) = (myself.id, SlotSet::default());
        let nodes = BTreeMap::from([(id, myself)]);
        Self {
            myself: id,
            nodes,
            current_epoch,
            last_vote_epoch,
            unclaimed,
            changes: 1,
            reassigned: 0,
        }
    }

    /// Puts another view in the place of this one.
    pub fn replace(&mut self, other: Self) {
        *self = Self { changes: self.changes + 1, ..other };
    }

    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn reassigned(&self) -> u64 {
        self.reassigned
    }

    pub fn note_change(&mut self) {
        self.changes += 1;
    }

    pub fn my_id(&self) -> NodeId {
        self.myself
    }

    pub fn myself(&self) -> &Node {
        &self.nodes[&self.myself]
    }

    pub fn change_myself(&mut self) -> &mut Node {
        self.change(self.myself).expect("a node knows itself")
    }

    pub fn get(&self, id: NodeId) -> Option<&Node> {
        self.nodes.get(&id)
    }

    pub fn change(&mut self, id: NodeId) -> Option<&mut Node> {
        self.changes += 1;
        self.nodes.get_mut(&id)
    }

    /// For what is not saved, such as the times of contact.
    pub fn observe(&mut self, id: NodeId) -> Option<&mut Node> {
        self.nodes.get_mut(&id)
    }

    pub fn observe_others(&mut self) -> impl Iterator<Item = &mut Node> {
        self.nodes.values_mut().filter(|node| node.id != self.myself)
    }

    pub fn nodes(&self) -> impl ExactSizeIterator<Item = &Node> + Clone {
        self.nodes.values()
    }

    pub fn others(&self) -> impl Iterator<Item = &Node> + Clone {
        self.nodes().filter(|node| node.id != self.myself)
    }

    /// The node must be new, and have no slots.
    pub fn add(&mut self, node: Node) {
        self.changes += 1;
        self.nodes.insert(node.id, node);
    }

    pub fn remove(&mut self, id: NodeId) -> Option<Node> {
        self.changes += 1;
        for node in self.nodes.values_mut() {
            node.reports.remove(&id);
            if node.primary() == Some(id) {
                node.role = Role::Replica(None);
            }
        }
        (id != self.myself).then(|| self.nodes.remove(&id))?
    }

    pub fn owner(&self, slot: usize) -> Option<&Node> {
        self.nodes().find(|node| node.slot_count() > 0 && node.slots().contains(slot))
    }

    /// Takes slots from whoever has them, and gives them to a node or to none.
    pub fn assign(&mut self, slots: &SlotSet, owner: Option<NodeId>) {
        self.changes += 1;
        self.unclaimed = &self.unclaimed - slots;
        for node in self.nodes.values_mut() {
            let before = node.slot_count();
            if Some(node.id) == owner {
                node.set_slots(node.slots() | slots);
            } else if before > 0 && node.slots().intersects(slots) {
                node.set_slots(node.slots() - slots);
            }
            if node.slot_count() != before {
                self.reassigned = self.changes;
            }
        }
    }

    /// Like `assign`, to a node that has yet to claim them.
    pub fn assign_unclaimed(&mut self, slots: &SlotSet, owner: NodeId) {
        self.assign(slots, Some(owner));
        self.unclaimed = &self.unclaimed | slots;
    }

    /// The slots that a node has, and has last been heard to claim.
    pub fn claims_of(&self, node: &Node) -> SlotSet {
        node.slots() - &self.unclaimed
    }

    /// A replica takes its primary's shard.
    pub fn set_role(&mut self, id: NodeId, role: Role) {
        let Some(node) = self.change(id) else { return };
        node.has_had_replicas |= role == Role::Primary && node.primary().is_some();
        node.role = role;
        let Role::Replica(Some(primary)) = role else { return };
        let Some(primary) = self.change(primary) else { return };
        primary.has_had_replicas = true;
        let shard = primary.shard;
        self.change(id).into_iter().for_each(|node| node.shard = shard);
    }

    /// Its replicas go with it.
    pub fn set_shard(&mut self, id: NodeId, shard: NodeId) {
        self.changes += 1;
        let members = self.nodes.values_mut().filter(|it| it.id == id || it.primary() == Some(id));
        members.for_each(|node| node.shard = shard);
    }

    pub fn replicas_of(&self, id: NodeId) -> impl Iterator<Item = &Node> + Clone {
        self.nodes().filter(move |node| node.primary() == Some(id))
    }

    /// The node itself, unless it is a replica whose primary is known.
    pub fn primary_of<'a>(&'a self, node: &'a Node) -> &'a Node {
        node.primary().and_then(|id| self.get(id)).unwrap_or(node)
    }

    pub fn my_primary(&self) -> Option<&Node> {
        self.get(self.myself().primary()?)
    }

    /// Who speaks for the shard that a node was the primary of: a failover may have replaced it.
    pub fn successor_of(&self, id: NodeId) -> Option<&Node> {
        let node = self.primary_of(self.get(id)?);
        let is_heir = |it: &&Node| {
            it.shard == node.shard && it.is_voter() && it.config_epoch > node.config_epoch
        };
        let heir = || self.nodes().filter(is_heir).max_by_key(|it| it.config_epoch);
        (!node.is_voter()).then(heir).flatten().or(Some(node))
    }

    pub fn voters(&self) -> impl Iterator<Item = &Node> + Clone {
        self.nodes().filter(|node| node.is_voter())
    }

    pub fn majority(&self) -> usize {
        self.voters().count() / 2 + 1
    }

    pub fn current_epoch(&self) -> u64 {
        self.current_epoch
    }

    pub fn raise_epoch(&mut self, epoch: u64) {
        self.changes += u64::from(epoch > self.current_epoch);
        self.current_epoch = self.current_epoch.max(epoch);
    }

    pub fn next_epoch(&mut self) -> u64 {
        let highest = self.nodes().map(|node| node.config_epoch).fold(self.current_epoch, u64::max);
        self.raise_epoch((highest + 1).min(MAX_EPOCH));
        self.current_epoch
    }

    /// Gives this node the highest config epoch, without an election. Says whether it lacked it.
    pub fn bump_epoch(&mut self) -> bool {
        let own = self.myself().config_epoch;
        let is_rival = |node: &Node| node.is_primary() && node.config_epoch >= own;
        let must_bump = own == 0 || own < self.current_epoch || self.others().any(is_rival);
        if must_bump {
            self.change_myself().config_epoch = self.next_epoch();
        }
        must_bump
    }

    pub fn last_vote_epoch(&self) -> u64 {
        self.last_vote_epoch
    }

    pub fn note_vote(&mut self, epoch: u64) {
        self.changes += 1;
        self.last_vote_epoch = epoch;
    }
}
