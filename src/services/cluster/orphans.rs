//! Replica migration: a spare replica moves to a primary that has lost all of its own.
//!
//! Every replica reckons alike, so only one moves: of those whose primaries have the most, the one
//! with the lowest id.

use std::collections::BTreeMap;

use super::node::{Node, NodeId};
use super::state::State;
use crate::config::Config;

/// After a failover, the other replicas need a moment to follow the new primary.
const DELAY_MILLIS: i64 = 5000;

/// Ten times a second.
pub fn adopt(state: &mut State, config: &Config) {
    let (now, me) = (state.now(), state.view.my_id());
    let Some(own) = state.view.myself().primary() else { return };
    let mut replicas: BTreeMap<NodeId, Vec<NodeId>> = BTreeMap::new();
    for node in state.view.nodes().filter(|node| !node.has_failed()) {
        node.primary().into_iter().for_each(|it| replicas.entry(it).or_default().push(node.id));
    }
    for node in state.view.observe_others() {
        let is_orphan =
            node.is_voter() && node.has_had_replicas && !replicas.contains_key(&node.id);
        node.orphaned_since =
            (is_orphan && node.is_well()).then(|| node.orphaned_since.unwrap_or(now));
    }
    let is_due =
        |it: &&Node| it.orphaned_since.is_some_and(|at| now.millis_from(at) > DELAY_MILLIS);
    let Some(orphan) = state.view.others().find(is_due) else { return };
    let most = replicas.values().map(Vec::len).max().unwrap_or(0);
    let mover = replicas.values().filter(|it| it.len() == most).flatten().min();
    // A failover under `min-replicas-to-acknowledge` needs twice that many replicas.
    let barrier = config.cluster_migration_barrier.max(2 * config.min_replicas_to_acknowledge);
    let staying = state.view.replicas_of(own).filter(|it| it.is_well() && it.id != me).count();
    if config.cluster_allow_replica_migration
        && state.is_up
        && mover == Some(&me)
        && staying >= barrier
    {
        log::warn!("Moving to the primary {orphan}, which has no replica");
        state.follow(orphan.id);
    }
}
