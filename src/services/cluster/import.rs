//! The target's end of `CLUSTER MIGRATION`.
//!
//! Only the source decides whose the slots are. So once it has been asked for them, their keys stay
//! here until it has said, whatever happens to the connection, to this node or to its shard.

use super::message::Step;
use super::node::Make;
use super::record::Mark;
use super::state::State;
use super::task::{CANCELED, COMPLETED, FAILED, Task};
use crate::client_id::ClientId;
use crate::clock::Timestamp;
use crate::config::Config;
use crate::keyspace::Keyspace;

/// How often a failed import is tried again, and after how long.
const MAX_RETRIES: u32 = 3;
const RETRY_MILLIS: i64 = 1000;
/// How often the source is asked whose the slots are.
const ASK_MILLIS: i64 = 500;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// It waits until the slots' old keys are gone, and for a while after the try that ended then.
    Clearing(Timestamp),
    /// It waits until its shard's history has the marks.
    Marked,
    Requested(Timestamp),
    Receiving(ClientId),
    /// It has stopped, and has last asked the source at that time.
    Stopped(Timestamp),
}

pub struct Import {
    pub task: Task,
    pub ticket: u64,
    stage: Stage,
    /// How it ends if the source keeps the slots, unless it is to be tried again.
    verdict: Option<&'static str>,
}

impl Import {
    pub fn new(task: Task, state: &mut State) -> Self {
        Self {
            task,
            ticket: state.random.u64(1..),
            stage: Stage::Clearing(Timestamp(0)),
            verdict: None,
        }
    }

    /// For marks that an earlier primary, or an earlier run of this one, has left.
    pub fn inherited(mut task: Task, state: &mut State) -> Self {
        task.last_error = "the target has restarted or failed over".into();
        let stage = Stage::Stopped(Timestamp(0));
        Self { task, ticket: state.random.u64(1..), stage, verdict: Some(FAILED) }
    }

    pub fn connection(&self) -> Option<ClientId> {
        if let Stage::Receiving(id) = self.stage { Some(id) } else { None }
    }

    pub fn is_stopped(&self) -> bool {
        matches!(self.stage, Stage::Stopped(_))
    }

    /// Says whether the connection that shows this ticket is awaited.
    pub fn attach(&mut self, id: ClientId, ticket: u64) -> bool {
        let is_awaited = ticket == self.ticket && matches!(self.stage, Stage::Requested(_));
        if is_awaited {
            self.stage = Stage::Receiving(id);
            self.task.state = "streaming-buffer";
        }
        is_awaited
    }

    pub fn stop(&mut self, state: &mut State, cause: &str) {
        if !self.is_stopped() {
            state.unwanted.extend(self.connection());
            self.task.last_error = cause.into();
            self.stage = Stage::Stopped(Timestamp(0));
        }
    }

    pub fn cancel(&mut self, state: &mut State, cause: &str) {
        self.verdict = Some(CANCELED);
        self.stop(state, cause);
    }

    pub fn take_kept(&mut self, state: &mut State) {
        let receiving = state.shard.marks().slots(|mark| matches!(mark, Mark::Receiving(_)));
        state.mark(&(&receiving & &self.task.slots), Some(Mark::Dropping));
        match self.verdict.or((self.task.retries == MAX_RETRIES).then_some(FAILED)) {
            Some(verdict) => self.task.end(verdict, state.now()),
            None => {
                log::warn!("Importing slots {} again: {:?}", self.task.slots, self.task.last_error);
                if let Some(successor) = state.view.successor_of(self.task.source) {
                    self.task.source = successor.id;
                }
                self.task.retries += 1;
                self.task.state = "connecting";
                self.ticket = state.random.u64(1..);
                self.stage = Stage::Clearing(state.now());
            }
        }
    }

    /// If the source is forgotten, the marks name the node that has taken its place.
    fn follow_heir(&mut self, state: &mut State) {
        let mark = self.task.slots.iter().next().and_then(|slot| state.shard.marks().of(slot));
        if let Some(Mark::Receiving(heir)) = mark
            && state.view.get(self.task.source).is_none()
        {
            self.task.source = heir;
            self.stop(state, "the source has failed");
        }
    }

    /// In each turn of a settled primary.
    pub fn advance(&mut self, state: &mut State, keyspace: &Keyspace, config: &Config) {
        self.follow_heir(state);
        let (now, slots) = (state.now(), &self.task.slots);
        if (slots - state.view.myself().slots()).is_empty() {
            // The source closes the connection, once it has heard.
            self.task.last_error.clear();
            if state.is_confirmed() {
                self.task.end(COMPLETED, now);
            }
            return;
        }
        let has = |is_it: fn(Mark) -> bool| state.shard.marks().slots(is_it).intersects(slots);
        let source = state.view.successor_of(self.task.source);
        let is_source_there =
            source.is_some_and(|it| it.id == self.task.source && !it.has_failed());
        match self.stage {
            Stage::Clearing(tried) if now.millis_from(tried) < RETRY_MILLIS => {}
            Stage::Clearing(_) => match source.filter(|it| (slots - it.slots()).is_empty()) {
                None => {
                    self.task.last_error = "the source no longer has the slots".into();
                    self.task.end(FAILED, now);
                }
                // Until their last target has them for good, the keys here may be the only ones.
                Some(_) if has(|mark| matches!(mark, Mark::Given(_))) => {}
                Some(_) if has(Mark::is_open) => {
                    self.task.last_error = "a slot is being imported by MIGRATE".into();
                    self.task.end(FAILED, now);
                }
                Some(source) if slots.iter().all(|slot| keyspace.count_in_slot(slot) == 0) => {
                    self.task.source = source.id;
                    self.task.started = now;
                    state.mark(slots, Some(Mark::Receiving(self.task.source)));
                    self.stage = Stage::Marked;
                }
                Some(_) if has(|mark| mark == Mark::Dropping) => {}
                Some(_) => state.mark(slots, Some(Mark::Dropping)),
            },
            _ if !has(|mark| matches!(mark, Mark::Receiving(_))) => {
                self.stop(state, "the slots have been set by a command");
                self.task.end(self.verdict.unwrap_or(FAILED), now);
            }
            // A stock replica that has replaced the source can say so only by its claim.
            Stage::Stopped(_)
                if source.is_some_and(|it| {
                    it.make == Make::Stock && state.view.claims_of(it).intersects(slots)
                }) =>
            {
                self.verdict.get_or_insert(FAILED);
                self.take_kept(state);
            }
            Stage::Stopped(asked) if now.millis_from(asked) >= ASK_MILLIS => {
                state.send_step(self.task.source, self.ticket, slots, Step::Cancel);
                self.stage = Stage::Stopped(now);
            }
            Stage::Stopped(_) => {}
            _ if !is_source_there => self.stop(state, "the source has failed"),
            Stage::Marked if state.is_confirmed() => {
                state.send_step(self.task.source, self.ticket, slots, Step::Request(self.task.id));
                self.stage = Stage::Requested(now);
            }
            Stage::Requested(since) if now.millis_from(since) > config.cluster_node_timeout => {
                self.stop(state, "the source has not connected");
            }
            Stage::Marked | Stage::Requested(_) | Stage::Receiving(_) => {}
        }
    }
}
