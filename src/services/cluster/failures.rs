//! Which nodes have failed, and whether the cluster serves.
//!
//! A node that leaves a ping unanswered for `cluster-node-timeout` is suspected. It has failed once
//! most voters suspect it. A voter tells the others of a new suspicion at once, so that takes a
//! round trip and not a round of gossip.

use super::message::{Body, Greeting};
use super::node::{Health, Node, NodeId};
use super::state::{State, To};
use crate::clock::Timestamp;
use crate::config::Config;
use crate::hash_slot::SLOTS;

/// How long a primary that has just started waits to hear of a successor, if it may have one.
const START_MILLIS: i64 = 2000;
/// The least and the most that a primary waits after it was cut off, to hear of a failover.
const REJOIN_MILLIS: [i64; 2] = [500, 5000];

/// For how long a report counts, and a failed voter stays so although it answers.
fn lasting(config: &Config) -> i64 {
    config.cluster_node_timeout.saturating_mul(2)
}

/// Ten times a second.
pub fn suspect_the_silent(state: &mut State, config: &Config) {
    let now = state.now();
    let is_silent = |node: &&Node| {
        let since = node.contact.ping_sent.map(|sent| sent.max(node.contact.heard_at));
        node.is_well() && since.is_some_and(|it| now.millis_from(it) > config.cluster_node_timeout)
    };
    let silent = Vec::from_iter(state.view.others().filter(is_silent).map(|node| node.id));
    for &id in &silent {
        state.view.change(id).into_iter().for_each(|node| node.health = Health::Suspected);
        weigh_reports(state, id, config);
    }
    if !silent.is_empty() && state.view.myself().is_voter() {
        state.announce();
    }
}

pub fn count_reports(node: &Node, now: Timestamp, config: &Config) -> usize {
    node.reports.values().filter(|&&at| now.millis_from(at) <= lasting(config)).count()
}

/// Takes a voter's word on whether a node `is_failing`.
pub fn take_report(state: &mut State, from: NodeId, id: NodeId, is_failing: bool, config: &Config) {
    let now = state.now();
    let Some(node) = state.view.observe(id) else { return };
    if is_failing {
        node.reports.insert(from, now);
        weigh_reports(state, id, config);
    } else {
        node.reports.remove(&from);
    }
}

fn weigh_reports(state: &mut State, id: NodeId, config: &Config) {
    let view = &state.view;
    let Some(node) = view.get(id).filter(|node| node.health == Health::Suspected) else { return };
    let reports = count_reports(node, state.now(), config) + usize::from(view.myself().is_voter());
    if reports >= view.majority() {
        declare(state, id);
        state.send(To::All, Body::Fail(id));
    }
}

pub fn declare(state: &mut State, id: NodeId) {
    let (now, me) = (state.now(), state.view.my_id());
    if let Some(node) = state.view.change(id).filter(|node| node.id != me && !node.has_failed()) {
        log::warn!("Node {node} has failed");
        node.health = Health::Failed(now);
    }
}

/// Takes a node's answer. A failed voter stays so for a while, so that a replica can take its place.
pub fn take_pong(state: &mut State, id: NodeId, config: &Config) {
    let now = state.now();
    let Some(node) = state.view.observe(id) else { return };
    node.contact.pong_received = now;
    node.contact.ping_sent = None;
    node.contact.is_connected = true;
    match node.health {
        Health::Well => return,
        Health::Suspected => {}
        Health::Failed(at) if node.is_voter() && now.millis_from(at) <= lasting(config) => return,
        Health::Failed(_) => log::info!("Node {node} is back"),
    }
    node.health = Health::Well;
    state.view.note_change();
}

/// A ping to a node whose link has ended counts as sent, since it would be if it could.
pub fn ping(state: &mut State, id: NodeId) {
    let now = state.now();
    let Some(Node { contact, .. }) = state.view.observe(id) else { return };
    contact.ping_sent.get_or_insert(now);
    let greeting = if contact.is_being_met { Greeting::Meet } else { Greeting::Ping };
    state.greet(To::Node(id), greeting);
}

/// A node that has yet to serve.
struct Start {
    /// The current epoch in its `nodes.conf`.
    epoch: u64,
    majority_at: Option<Timestamp>,
}

impl Start {
    /// A successor has taken a new epoch, which a majority would tell of. If this node had heard of
    /// that epoch before it stopped, the successor is one of the shard that it knows.
    fn is_over(&mut self, state: &State) -> bool {
        let (view, now, myself) = (&state.view, state.now(), state.view.myself());
        if !myself.is_voter() {
            return true;
        }
        let has_answered = |node: &&Node| node.id == myself.id || node.contact.is_connected;
        if view.voters().filter(has_answered).count() < view.majority() {
            return false;
        }
        let mut shard = view.nodes().filter(|node| node.shard == myself.shard);
        let has_missed_nothing =
            view.current_epoch() == self.epoch && shard.all(|it| has_answered(&it));
        has_missed_nothing || now.millis_from(*self.majority_at.get_or_insert(now)) > START_MILLIS
    }
}

/// Keeps a primary from serving while it may have been replaced without knowing it.
pub struct Availability {
    start: Option<Start>,
    cut_off_at: Option<Timestamp>,
}

impl Availability {
    pub fn new(state: &State) -> Self {
        let start = Start { epoch: state.view.current_epoch(), majority_at: None };
        Self { start: Some(start), cut_off_at: None }
    }

    /// Whether an answer from any node may bring the cluster up.
    pub fn is_starting(&self) -> bool {
        self.start.is_some()
    }

    pub fn is_up(&mut self, state: &State, config: &Config) -> bool {
        let (view, now, myself) = (&state.view, state.now(), state.view.myself());
        self.start.take_if(|start| start.is_over(state));
        let is_reachable = view.voters().filter(|it| it.is_well()).count() >= view.majority();
        if !is_reachable && view.voters().next().is_some() {
            self.cut_off_at = Some(now);
        }
        let delay = config.cluster_node_timeout.clamp(REJOIN_MILLIS[0], REJOIN_MILLIS[1]);
        self.cut_off_at
            .take_if(|at| !myself.is_voter() || !(0..delay).contains(&now.millis_since(*at)));
        let served: usize = view.voters().filter(|it| !it.has_failed()).map(Node::slot_count).sum();
        let is_covered = served == SLOTS || !config.cluster_require_full_coverage;
        is_covered && is_reachable && self.start.is_none() && self.cut_off_at.is_none()
    }
}
