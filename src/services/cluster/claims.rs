//! Who owns a slot. As in Redis, the claim with the higher config epoch wins.
//!
//! A primary deletes the keys of a slot that it loses, and epochs alone would let a shard win back a
//! slot that it has just sent here: by a failover, or by raising its epoch for another slot. So a
//! primary gives its own slots to another shard only on a claim that is *firm*. That is one from a
//! node whose own history has it for good, and not for a slot that is still marked as taken from it.

use super::message::{Body, Greeting};
use super::node::{Make, Node, NodeId, Role};
use super::record::Mark;
use super::state::{State, To};
use crate::config::Config;
use crate::hash_slot::SlotSet;
use crate::keyspace::Keyspace;

pub struct Claim<'a> {
    pub node: NodeId,
    pub epoch: u64,
    pub slots: &'a SlotSet,
    /// Whether it comes from the node itself, and not in another's `UPDATE`.
    pub is_direct: bool,
    pub is_firm: bool,
}

/// Takes a primary's claim, which is all of the slots that it has.
pub fn take(state: &mut State, claim: &Claim, keyspace: &Keyspace, config: &Config) {
    let Some(node) = state.view.get(claim.node) else { return };
    if claim.epoch > node.config_epoch {
        state.view.change(claim.node).into_iter().for_each(|it| it.config_epoch = claim.epoch);
    }
    let is_rival = !state.share_a_shard(claim.node, state.view.my_id());
    let taken = taken_from(state, claim.node);
    if is_rival && claim.is_firm {
        state.shard.disinherit(&(claim.slots - &taken), claim.epoch);
    }
    reassign(state, claim, &taken, keyspace, config);
    if claim.is_direct && claim.is_firm && is_rival && state.shard.is_settled() {
        end_moves(state, claim, &taken);
    }
}

fn taken_from(state: &State, claimant: NodeId) -> SlotSet {
    let is_it = |mark| matches!(mark, Mark::Taken(id) if state.share_a_shard(id, claimant));
    state.shard.marks().slots(is_it)
}

fn reassign(
    state: &mut State,
    claim: &Claim,
    taken: &SlotSet,
    keyspace: &Keyspace,
    config: &Config,
) {
    let leader = state.view.primary_of(state.view.myself());
    let (leader, had_slots) = (leader.id, leader.is_voter());
    let succeeds = is_successor(state, claim, leader);
    let view = &mut state.view;
    let Some(held) = view.get(claim.node).map(Node::slots) else { return };
    if held == claim.slots && !view.unclaimed.intersects(held) && !succeeds {
        return;
    }
    let mut won = claim.slots - held;
    if claim.is_direct {
        view.unclaimed = &(&view.unclaimed - held) | &(held - claim.slots);
    }
    if succeeds {
        log::warn!("Node {} has taken over this shard, in epoch {}", claim.node, claim.epoch);
        state.follow(claim.node);
    }
    let view = &state.view;
    for owner in
        view.voters().filter(|it| it.id != claim.node && it.slots().intersects(claim.slots))
    {
        let kept = match owner.config_epoch < claim.epoch {
            false => view.claims_of(owner),
            true if owner.id != view.my_id() => continue,
            true if claim.is_firm => taken & owner.slots(),
            true => owner.slots().clone(),
        };
        won = &won - &kept;
    }
    if won.is_empty() {
        return;
    }
    let lost = view.myself().slots() & &won;
    state.view.assign(&won, Some(claim.node));
    if !lost.is_empty() {
        if state.shard.is_settled() {
            give_up(state, &lost, claim.node, keyspace);
        }
        state.heir = Some(claim.node);
        state.greet(To::Node(claim.node), Greeting::Pong);
    }
    // An amberkv primary that has lost its last slot says itself when its replicas may leave.
    let is_abandoned = state.view.my_primary().is_some_and(|it| {
        it.id == leader
            && had_slots
            && !it.is_voter()
            && (it.make != Make::Amberkv || !it.is_well())
    });
    if is_abandoned && claim.is_firm && config.cluster_allow_replica_migration {
        log::warn!("Node {} has won the last slot of this replica's primary", claim.node);
        state.follow(claim.node);
    }
}

/// Deletes the keys of slots that are lost. But `redis-cli --cluster fix` may hand a half-moved slot
/// to its target before it moves the rest, so those keys stay, and the slot stays open.
fn give_up(state: &mut State, lost: &SlotSet, winner: NodeId, keyspace: &Keyspace) {
    let migrating = state.shard.marks().slots(|mark| matches!(mark, Mark::Migrating(_)));
    let filled = SlotSet::from_iter(lost.iter().filter(|&slot| keyspace.count_in_slot(slot) > 0));
    let (unmoved, dropped) = (&filled & &migrating, &filled - &migrating);
    if !unmoved.is_empty() {
        log::warn!("Slots {unmoved} are now {winner}'s, but still have keys here to be moved");
    }
    if !dropped.is_empty() {
        log::warn!("Slots {dropped} are now {winner}'s, so their keys here are deleted");
    }
    state.mark(lost, None);
    state.mark(&unmoved, Some(Mark::Importing(winner)));
    state.mark(&dropped, Some(Mark::Dropping));
}

/// Whether the claimant has replaced the `leader` of this node's shard. A stock node may keep its
/// shard's id through `CLUSTER RESET`, so it has to claim all of the leader's slots.
fn is_successor(state: &State, claim: &Claim, leader: NodeId) -> bool {
    let (Some(leader), Some(node)) = (state.view.get(leader), state.view.get(claim.node)) else {
        return false;
    };
    if node.id == leader.id || node.shard != leader.shard {
        return false;
    }
    let held = state.view.claims_of(leader);
    let replaces = match node.make {
        Make::Amberkv => !claim.slots.is_empty(),
        _ => !held.is_empty() && (&held - claim.slots).is_empty(),
    };
    // A replica that took over from a primary which had been replaced has got no slots by that.
    let is_adrift =
        leader.id == state.view.my_id() && !leader.is_voter() && !state.shard.is_settled();
    let is_later = claim.epoch > leader.config_epoch || is_adrift && claim.is_firm;
    replaces && is_later
}

/// Lifts the marks that have waited for a firm word from the other end of a move.
fn end_moves(state: &mut State, claim: &Claim, taken: &SlotSet) {
    let arrived = &state.shard.marks().slots(|mark| matches!(mark, Mark::Given(_))) & claim.slots;
    if !arrived.is_empty() {
        state.shard.tidy(&mut state.view, &arrived, Some(Mark::Dropping));
    }
    let abandoned = state.stock_imports.abandon(claim.slots, &state.view, state.shard.marks());
    if !abandoned.is_empty() {
        log::warn!("Slots {abandoned} are still {}'s, so their keys here are deleted", claim.node);
        state.mark(&abandoned, Some(Mark::Dropping));
    }
    // With the lower epoch, this node would lose them to an older claim that is still on its way.
    if !taken.is_empty() && claim.epoch >= state.view.myself().config_epoch {
        if !state.is_up {
            return;
        }
        state.view.bump_epoch();
        state.announce();
    }
    let speaks_for_source =
        state.view.successor_of(claim.node).is_some_and(|it| it.id == claim.node);
    let released = taken - claim.slots;
    if speaks_for_source && !released.is_empty() {
        state.shard.tidy(&mut state.view, &released, None);
    }
}

/// Tells a node that gives these slots to its shard of a later claim on any of them.
pub fn correct(state: &mut State, to: To, sender: NodeId, epoch: u64, slots: &SlotSet) {
    let view = &state.view;
    let Some(leader) = view.get(sender).map(|node| view.primary_of(node)) else { return };
    if leader.slots() == slots && leader.config_epoch <= epoch {
        return;
    }
    let later = view.voters().filter(|it| it.config_epoch > epoch && it.id != sender);
    let found =
        later.map(|it| (it, view.claims_of(it))).find(|(_, claimed)| claimed.intersects(slots));
    if let Some((owner, slots)) = found {
        let update = Body::Update { node: owner.id, config_epoch: owner.config_epoch, slots };
        state.send(to, update);
    }
}

/// Takes another node's `UPDATE`. An amberkv claimant is believed in full only in person.
pub fn take_update(
    state: &mut State,
    node: NodeId,
    epoch: u64,
    slots: &SlotSet,
    keyspace: &Keyspace,
    config: &Config,
) {
    let is_news = |it: &&Node| it.config_epoch < epoch && it.id != state.view.my_id();
    let Some(known) = state.view.get(node).filter(is_news) else { return };
    let is_firm = known.make == Make::Stock;
    if !known.is_primary() {
        state.view.set_role(node, Role::Primary);
    }
    take(state, &Claim { node, epoch, slots, is_direct: false, is_firm }, keyspace, config);
}

/// Of two primaries with one config epoch, the one with the lower id takes a new one.
pub fn resolve_collision(state: &mut State, sender: NodeId, epoch: u64) {
    let myself = state.view.myself();
    if myself.is_primary() && myself.config_epoch == epoch && myself.id < sender {
        state.view.change_myself().config_epoch = state.view.next_epoch();
    }
}

/// A primary that has lost its last slot follows the node that got it, once that has it for good.
pub fn follow_heir(state: &mut State, config: &Config) {
    let is_waiting = state.shard.marks().iter().any(|(mark, _)| matches!(mark, Mark::Given(_)));
    let Some(heir) = state.heir.take_if(|_| !is_waiting) else { return };
    let myself = state.view.myself();
    let is_importing = state.shard.marks().iter().any(|(mark, _)| mark != Mark::Dropping);
    let is_spare = myself.is_primary() && !myself.is_voter() && !is_importing;
    let heir = state.view.successor_of(heir).filter(|it| it.is_voter()).map(|it| it.id);
    if let Some(heir) = heir.filter(|_| is_spare && config.cluster_allow_replica_migration) {
        log::info!("Node {heir} has this node's last slot, and becomes its primary");
        state.follow(heir);
    }
}
