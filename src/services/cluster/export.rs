//! The source's end of `CLUSTER MIGRATION`.
//!
//! It connects to the target as a client, and sends a frozen view of the slots as `RESTORE`s and then
//! the writes since. Those go in rounds, each of which the target answers once it has it as safely as
//! any write. Writes to the slots wait for the last round, and the slots are given away after it.

use std::mem::take;

use super::message::Step;
use super::record::Mark;
use super::routes::Handoff;
use super::slot_stream::{Backlog, Frozen};
use super::state::State;
use super::task::{COMPLETED, FAILED, Task};
use crate::client_id::ClientId;
use crate::clock::Timestamp;
use crate::config::Config;
use crate::keyspace::Sealed;
use crate::output::{Connections, Purpose};
use crate::resp::error::excerpt;
use crate::resp::number::Digits;
use crate::resp::{Bulk, Response, SharedBytes, encode_command};
use crate::workers::Jobs;

/// How many rounds may be on their way.
const WINDOW: usize = 4;
/// The target does not answer the commands of a round, but only the last of these.
const ROUND_START: &[u8] = b"*3\r\n$6\r\nCLIENT\r\n$5\r\nREPLY\r\n$3\r\nOFF\r\n";
const ROUND_END: &[u8] = b"*3\r\n$6\r\nCLIENT\r\n$5\r\nREPLY\r\n$2\r\nON\r\n";

/// The ticket of an export, what is left of its view, and a round of it.
pub type Encoded = (u64, Frozen, Vec<u8>);

enum Stage {
    Requested,
    Greeting,
    /// Without the view while a worker has it.
    Snapshot(Option<Frozen>),
    CatchingUp,
    /// Since when writes have waited, and whether the last round has been sent.
    Handoff(Timestamp, bool),
    /// It waits for the target's claim, so that no client is sent there too early.
    Given(Timestamp),
}

pub struct Export {
    pub task: Task,
    pub ticket: u64,
    pub connection: Option<ClientId>,
    stage: Stage,
    backlog: Backlog,
    unanswered: usize,
    /// The connection's count of bytes, and when that last changed.
    traffic: (u64, Timestamp),
}

impl Export {
    pub fn new(task: Task, ticket: u64) -> Self {
        let (backlog, traffic) = (Backlog::default(), (0, task.created));
        Self {
            task,
            ticket,
            connection: None,
            stage: Stage::Requested,
            backlog,
            unanswered: 0,
            traffic,
        }
    }

    pub fn handoff(&self) -> Handoff {
        match self.stage {
            Stage::Handoff(..) => Handoff::WritesWait,
            Stage::Given(_) => Handoff::AllWait,
            _ => Handoff::None,
        }
    }

    /// What takes long to free, once it has ended.
    pub fn take_leftovers(&mut self) -> Box<dyn Send> {
        Box::new((std::mem::replace(&mut self.stage, Stage::Requested), self.backlog.take()))
    }

    pub fn has_given(&self) -> bool {
        matches!(self.stage, Stage::Given(_))
    }

    pub fn needs_view(&self) -> bool {
        matches!(self.stage, Stage::Greeting) && self.unanswered == 0
    }

    /// Every write must be sealed. Those that follow go to `feed`.
    pub fn start(&mut self, view: Frozen) {
        self.stage = Stage::Snapshot(Some(view));
        self.task.state = "send-bulk-and-stream";
    }

    /// After the last round there are only deletions by expiry or eviction, which the target can do.
    pub fn needs_writes(&self) -> bool {
        matches!(self.stage, Stage::Snapshot(_) | Stage::CatchingUp | Stage::Handoff(_, false))
    }

    pub fn feed(&mut self, sealed: &Sealed) {
        if self.needs_writes() {
            self.backlog.add(sealed, &self.task.slots);
        }
    }

    /// Ends it, unless the slots have been given away.
    pub fn fail(&mut self, state: &mut State, ending: &'static str, cause: &str) {
        if !self.has_given() && self.task.ended.is_none() {
            self.task.last_error = cause.into();
            self.task.end(ending, state.now());
            state.send_step(
                self.task.target,
                self.ticket,
                &self.task.slots,
                Step::Refusal(cause.into()),
            );
        }
    }

    /// Takes the target's answers from the front of `input`.
    pub fn receive(&mut self, state: &mut State, input: &mut &[u8]) {
        loop {
            let cause = match Response::read(input) {
                Ok(None) => return,
                Ok(Some(Response::Status(b"OK"))) if self.unanswered > 0 => {
                    self.unanswered -= 1;
                    continue;
                }
                Ok(Some(Response::Error(text))) => {
                    format!("the target has answered: {}", excerpt(text))
                }
                _ => "the target's answer makes no sense".into(),
            };
            *input = &[];
            return self.fail(state, FAILED, &cause);
        }
    }

    fn send_round(&mut self, commands: Vec<u8>, net: &mut impl Connections) {
        let (Some(id), commands) = (self.connection, SharedBytes::to_send(commands)) else {
            return;
        };
        self.unanswered += 1;
        net.send(id, |output| {
            output.reply.raw(ROUND_START);
            output.reply.chain.push(Bulk::from(&commands));
            output.reply.raw(ROUND_END);
        });
    }

    pub fn take_encoded(&mut self, rest: Frozen, round: Vec<u8>, net: &mut impl Connections) {
        self.send_round(round, net);
        self.stage = if rest.is_empty() { Stage::CatchingUp } else { Stage::Snapshot(Some(rest)) };
    }

    fn connect(&mut self, state: &State, net: &mut impl Connections, config: &Config) {
        let Some(target) = state.view.get(self.task.target) else { return };
        let (id, mut greeting) =
            (net.dial(target.addresses.for_commands(config), Purpose::Export), Vec::new());
        let credentials = config.primary_credentials();
        if !credentials.is_empty() {
            encode_command(&mut greeting, &[b"AUTH"], &credentials);
        }
        encode_command(
            &mut greeting,
            &[b"CLUSTER", b"SYNCSLOTS", b"RECEIVE"],
            [Digits::integer(self.ticket)],
        );
        net.send(id, |output| output.reply.raw(&greeting));
        self.unanswered = 1 + usize::from(!credentials.is_empty());
        self.connection = Some(id);
        self.stage = Stage::Greeting;
    }

    fn obstacle(
        &mut self,
        state: &State,
        net: &impl Connections,
        config: &Config,
    ) -> Option<&'static str> {
        let (now, limit) = (state.now(), config.client_output_buffer_limit.replica.hard);
        let traffic = self.connection.and_then(|id| net.traffic(id)).unwrap_or_default();
        let bytes = traffic.bytes_sent + traffic.bytes_received;
        if bytes != self.traffic.0 || self.unanswered == 0 {
            self.traffic = (bytes, now);
        }
        let is_late =
            |since| now.millis_from(since) > config.cluster_slot_migration_write_pause_timeout;
        Some(
            if !state.shard.is_settled()
                || !(&self.task.slots - state.view.myself().slots()).is_empty()
            {
                "the source no longer has the slots"
            } else if state
                .view
                .get(self.task.target)
                .is_none_or(|it| it.has_failed() || !it.is_primary())
            {
                "the target has failed"
            } else if now.millis_from(self.traffic.1) as u64 / 1000 > config.repl_timeout {
                "the target has been silent for longer than repl-timeout"
            } else if (1..self.backlog.len()).contains(&limit) {
                "the writes to the slots have passed the client-output-buffer-limit of replicas"
            } else if matches!(self.stage, Stage::Handoff(since, _) if is_late(since)) {
                "the handoff has passed cluster-slot-migration-write-pause-timeout"
            } else {
                return None;
            },
        )
    }

    /// In each turn, once every write is sealed.
    pub fn advance(
        &mut self,
        state: &mut State,
        encoders: &Jobs<Encoded>,
        net: &mut impl Connections,
        config: &Config,
    ) {
        let now = state.now();
        if let Stage::Given(since) = self.stage {
            let slots = &self.task.slots;
            let is_unclaimed =
                state.shard.marks().slots(|it| matches!(it, Mark::Given(_))).intersects(slots);
            self.task.write_pause_millis = now.millis_from(since);
            let is_late =
                self.task.write_pause_millis > config.cluster_slot_migration_write_pause_timeout;
            if !is_unclaimed || is_late || !state.shard.is_settled() {
                self.task.end(COMPLETED, now);
            }
            return;
        }
        if let Some(cause) = self.obstacle(state, net, config) {
            return self.fail(state, FAILED, cause);
        }
        let is_answered = self.unanswered == 0;
        if matches!(self.stage, Stage::CatchingUp) && is_answered {
            if self.backlog.len() > config.cluster_slot_migration_handoff_max_lag_bytes {
                let round = self.backlog.take();
                return self.send_round(round, net);
            }
            self.stage = Stage::Handoff(now, false);
            self.task.state = "handoff";
        }
        match &mut self.stage {
            Stage::Requested => self.connect(state, net, config),
            Stage::Snapshot(view) if self.unanswered < WINDOW => {
                if let (Some(mut view), ticket) = (take(view), self.ticket) {
                    encoders.run(move || {
                        let round = view.next_round();
                        (ticket, view, round)
                    });
                }
            }
            // A `MIGRATE` that is under way has yet to delete its keys.
            Stage::Handoff(_, is_sent @ false) if !state.standing.has_keys_in_flight => {
                *is_sent = true;
                let round = self.backlog.take();
                self.send_round(round, net);
            }
            Stage::Handoff(since, true) if is_answered && state.standing.may_write => {
                self.stage = Stage::Given(*since);
                state.give(&self.task.slots, self.task.target);
            }
            _ => {}
        }
    }
}
