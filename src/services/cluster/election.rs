//! How a replica takes its primary's place: it asks the voters in a new epoch, and needs most of them.
//!
//! A voter votes once in an epoch, and has that in `nodes.conf` before it says so. The election only
//! picks a node. That no acknowledged write is lost is the work of the takeover that follows.

use std::collections::BTreeSet;

use super::failures;
use super::message::{Body, Header, Signals};
use super::node::{Node, NodeId};
use super::state::{Notice, State, To};
use crate::clock::Timestamp;
use crate::config::Config;

/// How long a replica lets each go first that has more of the primary's writes.
const RANK_MILLIS: i64 = 1000;
/// The same for each other failed primary whose replicas go first, since two cannot share an epoch.
const SHARD_MILLIS: i64 = 200;
/// The least time between two requests of one replica, and the most that chance adds to that.
const RETRY_MILLIS: i64 = 1000;
const JITTER_MILLIS: i64 = 500;

/// `CLUSTER FAILOVER`, at one end or the other.
#[derive(Clone, Copy, PartialEq)]
enum Manual {
    /// This primary holds its writes for a replica, and says so once the last of them is safe.
    Holding { replica: NodeId, is_still: bool },
    /// This replica waits to hear where the primary's stream ends, and to get there.
    CatchingUp(Option<u64>),
    /// This replica asks for votes.
    Candidate,
}

struct Round {
    epoch: u64,
    votes: BTreeSet<NodeId>,
    began: Timestamp,
    millis: i64,
}

#[derive(Default)]
pub struct Election {
    /// The primary that this replica had when any of the following began.
    primary: Option<NodeId>,
    /// With when it began.
    manual: Option<(Manual, Timestamp)>,
    /// Since when this replica has had a reason to stand.
    since: Option<Timestamp>,
    round: Option<Round>,
}

impl Election {
    /// Whether writes wait for a manual failover.
    #[inline]
    pub fn holds_writes(&self) -> bool {
        matches!(self.manual, Some((Manual::Holding { .. }, _)))
    }

    pub fn signals(&self) -> Signals {
        match self.manual {
            Some((Manual::Holding { is_still: true, .. }, _)) => Signals::PAUSED,
            _ => Signals::empty(),
        }
    }

    /// One that `is_forced` does not wait for the primary.
    pub fn begin_manual(&mut self, state: &mut State, primary: NodeId, is_forced: bool) {
        let stage = if is_forced { Manual::Candidate } else { Manual::CatchingUp(None) };
        *self =
            Self { primary: Some(primary), manual: Some((stage, state.now())), ..Self::default() };
        if !is_forced {
            state.send(To::Node(primary), Body::ManualFailover);
        }
    }

    /// A replica asks this node to hold its writes.
    pub fn take_manual_request(&mut self, state: &State, replica: NodeId) {
        let is_mine = |node: &&Node| node.primary() == Some(state.view.my_id());
        if let Some(node) = state.view.get(replica).filter(is_mine)
            && state.view.myself().is_primary()
        {
            if !self.holds_writes() {
                log::info!("Holding writes for a manual failover to {node}");
            }
            self.manual = Some((Manual::Holding { replica, is_still: false }, state.now()));
        }
    }

    pub fn take_header(&mut self, header: &Header) {
        if let Some((Manual::CatchingUp(end), _)) = &mut self.manual
            && self.primary == Some(header.sender)
            && header.signals.contains(Signals::PAUSED)
        {
            *end = Some(header.offset);
        }
    }

    pub fn take_vote(&mut self, voter: &Node, epoch: u64) {
        if let Some(round) = self.round.as_mut().filter(|it| it.epoch == epoch && voter.is_voter())
        {
            round.votes.insert(voter.id);
        }
    }

    /// In each turn.
    pub fn advance(&mut self, state: &mut State, is_tick: bool, config: &Config) {
        let primary = state.view.myself().primary();
        if primary != self.primary {
            *self = Self { primary, ..Self::default() };
        }
        self.advance_manual(state, is_tick, config);
        let now = state.now();
        let is_manual = matches!(self.manual, Some((Manual::Candidate, _)));
        let Some(primary) = primary.filter(|_| has_reason_to_stand(state, is_manual, config))
        else {
            self.since = None;
            return;
        };
        if let Some(round) = &self.round {
            if now.millis_from(round.began) >= round.millis {
                log::warn!("Too few nodes have voted in epoch {}", round.epoch);
                self.round = None;
                self.since = None;
            } else if round.votes.len() >= state.view.majority() {
                log::warn!("This node has won the election of epoch {}", round.epoch);
                state.promote(round.epoch);
            }
        } else if is_manual || now.millis_from(*self.since.get_or_insert(now)) >= delay(state) {
            let epoch = state.view.next_epoch();
            log::info!("Standing for election in epoch {epoch}");
            if !is_manual {
                // A voter that has yet to hear of the failure would refuse.
                state.send(To::All, Body::Fail(primary));
            }
            state.outbox.push((To::All, Notice::VoteRequest { epoch, is_forced: is_manual }));
            let length = if is_manual { 0 } else { config.cluster_node_timeout }.max(RETRY_MILLIS);
            let millis = length.saturating_add(state.random.i64(0..JITTER_MILLIS));
            self.round = Some(Round { epoch, votes: BTreeSet::new(), began: now, millis });
        }
    }

    fn advance_manual(&mut self, state: &mut State, is_tick: bool, config: &Config) {
        // The primary holds its writes for longer than the replica tries.
        let limit =
            config.cluster_manual_failover_timeout * if self.holds_writes() { 2 } else { 1 };
        if self.manual.take_if(|(_, began)| state.now().millis_from(*began) > limit).is_some() {
            log::warn!("The manual failover has timed out");
            state.view.note_change();
        }
        match self.manual.as_mut().map(|(stage, _)| stage) {
            Some(Manual::Holding { replica, is_still })
                if state.standing.is_still && (is_tick || !*is_still) =>
            {
                *is_still = true;
                failures::ping(state, *replica);
            }
            // The request may have been lost with a link, or have overtaken the news of this role.
            Some(Manual::CatchingUp(None)) if is_tick => {
                self.primary
                    .into_iter()
                    .for_each(|id| state.send(To::Node(id), Body::ManualFailover));
            }
            Some(stage) if *stage == Manual::CatchingUp(Some(state.standing.offset)) => {
                *stage = Manual::Candidate;
            }
            _ => {}
        }
    }
}

fn has_reason_to_stand(state: &State, is_manual: bool, config: &Config) -> bool {
    let Some(primary) = state.view.my_primary().filter(|it| it.is_voter()) else { return false };
    let (timeout, factor) = (config.cluster_node_timeout, config.cluster_replica_validity_factor);
    let ping_period = config.repl_ping_replica_period as i64 * 1000;
    let oldest = timeout.saturating_mul(factor + 1).saturating_add(ping_period);
    let is_fresh = factor == 0 || state.standing.data_age.is_some_and(|age| age <= oldest);
    is_manual || primary.has_failed() && is_fresh && !config.cluster_replica_no_failover
}

fn delay(state: &State) -> i64 {
    let (view, me) = (&state.view, state.view.my_id());
    let Some(primary) = view.my_primary() else { return 0 };
    let may_stand = |node: &&Node| node.id != me && node.is_well() && !node.never_stands;
    let is_ahead = |node: &&Node| (node.offset, me) > (state.standing.offset, node.id);
    let rank = view.replicas_of(primary.id).filter(may_stand).filter(is_ahead).count();
    let goes_first = |it: &&Node| {
        it.has_failed() && it.id < primary.id && view.replicas_of(it.id).any(|it| may_stand(&it))
    };
    rank as i64 * RANK_MILLIS + view.voters().filter(goes_first).count() as i64 * SHARD_MILLIS
}

/// Answers a replica's request for this node's vote, or logs why not. The vote goes back on the
/// request's `link`, since this node may have none of its own to the replica yet.
pub fn consider_vote(state: &mut State, request: &Header, link: To, config: &Config) {
    if !state.view.myself().is_voter() {
        return;
    }
    let (candidate, epoch, now) = (request.sender, request.current_epoch, state.now());
    match check_request(state, request, config) {
        Err(reason) => log::info!("No vote for {candidate} in epoch {epoch}: {reason}"),
        Ok(primary) => {
            log::info!("Voting for {candidate} in epoch {epoch}");
            state.view.note_vote(epoch);
            if let Some(primary) = state.view.observe(primary) {
                primary.last_vote = binding_vote(primary, now, config)
                    .filter(|(chosen, _)| *chosen == candidate)
                    .or(Some((candidate, now)));
            }
            state.outbox.push((link, Notice::Vote { epoch }));
        }
    }
}

/// A vote for one of a primary's replicas rules out the others, until that one has had time to win.
fn binding_vote(primary: &Node, now: Timestamp, config: &Config) -> Option<(NodeId, Timestamp)> {
    let lasts = config.cluster_node_timeout.saturating_mul(2);
    primary.last_vote.filter(|(_, at)| now.millis_from(*at) < lasts)
}

/// Returns the candidate's primary.
fn check_request(state: &State, request: &Header, config: &Config) -> Result<NodeId, &'static str> {
    let view = &state.view;
    let is_forced = request.signals.contains(Signals::FORCED);
    let primary = view.get(request.sender).and_then(Node::primary).and_then(|id| view.get(id));
    let primary = primary.ok_or("it is not known as the replica of a primary")?;
    let chosen = binding_vote(primary, state.now(), config).map(|(chosen, _)| chosen);
    let has_later_claim = |node: &Node| {
        node.config_epoch > request.config_epoch && view.claims_of(node).intersects(&request.slots)
    };
    Err(if request.current_epoch < view.current_epoch() {
        "that epoch is over"
    } else if view.last_vote_epoch() >= request.current_epoch {
        "this node has voted in that epoch"
    } else if !is_forced && !primary.has_failed() {
        "its primary has not failed"
    } else if !is_forced && chosen.is_some_and(|chosen| chosen != request.sender) {
        "this node has just voted for another replica of its primary"
    } else if view.voters().any(has_later_claim) {
        "there is a later claim on its slots"
    } else {
        return Ok(primary.id);
    })
}
