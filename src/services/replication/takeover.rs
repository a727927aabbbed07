//! How a member becomes the primary without losing an acknowledged write. It is the view change of
//! Viewstamped Replication, with the election left to whoever sends `REPLICAOF NO ONE`.
//!
//! An acknowledged write is on N + 1 servers. A takeover has N + 1 servers join its epoch, after
//! which they confirm nothing to an older one. If that is a majority, one server is among both, so
//! the latest of their histories holds the write. That history becomes the new epoch's.

use super::epochs::{Epoch, Epochs, Lead, Message};
use super::gates::{Gate, Gates};
use super::peers::Peers;
use super::replica::{Invitation, Joiner};
use super::stream::Stream;
use crate::client_id::ClientId;
use crate::clock::Timestamp;
use crate::config::Config;
use crate::output::Connections;

/// How often the log says that a takeover is not done.
const REMINDER_SECONDS: u64 = 10;

/// It has to fit into the excerpt that a replica logs.
const OTHER_GROUP: &str = "it holds the history of another group than the primary's data";
const CHOICES: &str = "To keep the replica's data, promote the replica. To drop it for good and keep \
    this primary's, set min-replicas-to-acknowledge to 0 here, and then back";

#[derive(Clone, Copy, PartialEq)]
pub enum Cause {
    /// The server was started as a primary. Another may have been promoted meanwhile.
    Start,
    Promotion,
    /// The server was serving, and goes on answering reads.
    Renewal,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Step {
    /// It waits for enough members to connect, and then for them to join this epoch.
    Gathering(Option<Epoch>),
    /// It takes a later history from one of them.
    Fetching(Epoch),
    /// It leads the epoch, and waits for enough replicas to hold its history.
    Confirming(Lead),
}

pub struct Takeover {
    pub cause: Cause,
    pub step: Step,
    /// When it began, or when its epoch did.
    pub since: Timestamp,
    /// `min-replicas-ack-timeout` after enough replicas were first connected.
    deadline: Option<Timestamp>,
}

/// Enough members have joined an epoch.
pub struct Gathered {
    pub epoch: Epoch,
    /// The one with the latest history, if that is later than this server's, and where it ends.
    pub source: Option<(ClientId, Lead)>,
}

impl Takeover {
    pub fn new(cause: Cause, now: Timestamp) -> Self {
        Self { cause, step: Step::Gathering(None), since: now, deadline: None }
    }

    /// Whether the stream is this server's to add to. If not, it stands still or comes from a member.
    pub fn owns_stream(&self) -> bool {
        self.cause == Cause::Renewal || matches!(self.step, Step::Confirming(_))
    }

    /// Once there `are_enough` replicas the end is near, so commands wait for it until the deadline.
    pub fn review_gates(&mut self, are_enough: bool, now: Timestamp, config: &Config) -> Gates {
        use Gate::*;
        if are_enough {
            self.deadline.get_or_insert(now.plus_millis(config.min_replicas_ack_timeout));
        }
        let (reads, writes) = match (self.cause, self.deadline > Some(now)) {
            (Cause::Renewal, true) => (Open, Wait),
            (Cause::Renewal, false) => (Open, TooFewReplicas),
            (_, true) => (Wait, Wait),
            (Cause::Start, false) if !are_enough => (TakingOver, TooFewReplicas),
            (_, false) => (TakingOver, TakingOver),
        };
        Gates { reads, writes }
    }

    /// Greets new members, and asks all to join an epoch once there are enough.
    ///
    /// A server has one link at a time, so it cannot answer on two connections that were both there
    /// when it was asked. That is why each newcomer starts a new epoch: nobody is counted twice.
    pub fn gather(
        &mut self,
        has_keys: bool,
        stream: &mut Stream,
        peers: &mut Peers<impl Connections>,
    ) -> Option<Gathered> {
        let Step::Gathering(mut asked) = self.step else { return None };
        let is_new = |joiner: &Joiner| joiner.invitation == Invitation::New;
        let is_refused = |it: &Joiner| is_new(it) && has_keys && self.is_foreign(it, stream);
        for id in stream.replicas.joiner_ids(is_refused) {
            stream.replicas.turn_away(id, OTHER_GROUP, peers);
            log::warn!("{CHOICES}");
        }
        let Stream { replicas, epochs, .. } = stream;
        for (id, joiner) in replicas.joiners_mut().filter(|(_, joiner)| is_new(joiner)) {
            peers.send(id, Message::Gathering.encode().as_bytes());
            joiner.invitation = Invitation::Waiting;
            asked = None;
        }
        let needed = peers.config.min_replicas_to_acknowledge;
        if asked.is_none()
            && replicas.joiners().count() + replicas.without_epochs().count() >= needed
        {
            let known = replicas.joiners().map(|(_, joiner)| joiner.epochs.joined);
            epochs.joined = known.fold(epochs.joined, Epoch::max).next();
            asked = Some(epochs.joined);
            for (id, joiner) in replicas.joiners_mut() {
                peers.send(id, Message::Join(epochs.joined).encode().as_bytes());
                joiner.invitation = Invitation::Sent(epochs.joined);
            }
        }
        self.step = Step::Gathering(asked);
        let epoch = asked.filter(|&epoch| self.have_enough_joined(epoch, needed, stream))?;
        let later =
            stream.replicas.joined(epoch).filter(|(_, joiner)| self.is_later(joiner, stream));
        let latest = later.max_by_key(|(_, joiner)| (joiner.epochs.held, joiner.offset()));
        let source = latest.map(|(id, joiner)| {
            let Epochs { held, group, .. } = joiner.epochs;
            (id, Lead { group, epoch: held, start: joiner.offset() })
        });
        Some(Gathered { epoch, source })
    }

    /// A server that holds no epoch's history may be new, or may have lost its disk and with it a
    /// write that it confirmed. Nobody can tell which. So if any other holds one, it counts only
    /// after the deadline, by which those that know more have had time to come.
    fn have_enough_joined(&self, epoch: Epoch, needed: usize, stream: &Stream) -> bool {
        let members = stream.replicas.joined(epoch).map(|(_, joiner)| joiner.epochs);
        let members = Vec::from_iter(members.chain([stream.epochs]));
        let holders = members.iter().filter(|epochs| epochs.held != Epoch(0)).count();
        let others = stream.replicas.without_epochs().count();
        // A primary whose replicas are all stock ones starts with no more than these.
        let trusted = holders + if self.cause == Cause::Start { others } else { 0 };
        let is_late = self.deadline.is_some_and(|deadline| deadline <= stream.clock.now());
        let counts_all = holders == 0 || self.cause == Cause::Renewal || is_late;
        (if counts_all { members.len() + others } else { trusted }) > needed
    }

    fn is_later(&self, joiner: &Joiner, own: &Stream) -> bool {
        let Some(position) = &joiner.position else { return false };
        let (theirs, ours) = (joiner.epochs, own.epochs);
        if self.cause == Cause::Renewal && theirs.group != ours.group {
            // A server from elsewhere has been made a replica of one that serves.
            return false;
        }
        // Before the first epoch, only the offsets of one stream can be compared.
        let is_comparable = theirs.held != Epoch(0) || position.id == own.position().id;
        is_comparable && (theirs.held, position.offset) > (ours.held, own.position().offset)
    }

    /// Whether its history would replace data that is not known to be an older state of it, such as
    /// a backup that has been restored here. Only an operator can say which is wanted.
    fn is_foreign(&self, joiner: &Joiner, own: &Stream) -> bool {
        let is_mere_copy = self.cause == Cause::Promotion && own.epochs.held == Epoch(0);
        !is_mere_copy && joiner.epochs.group != own.epochs.group && self.is_later(joiner, own)
    }

    pub fn begin_fetch(&mut self, epoch: Epoch) {
        self.step = Step::Fetching(epoch);
        // What this server has is now known to be out of date.
        if self.cause == Cause::Renewal {
            self.cause = Cause::Promotion;
        }
    }

    /// Once a second.
    pub fn remind(&self, needed: usize, stream: &Stream) {
        let seconds = stream.clock.now().seconds_since(self.since);
        if seconds == 0 || !seconds.is_multiple_of(REMINDER_SECONDS) {
            return;
        }
        let able = stream.replicas.iter().filter(|replica| replica.can_confirm()).count();
        match self.step {
            Step::Gathering(_) => log::warn!(
                "This primary does not serve: it needs {needed} replicas to join it, and has {able}. \
                 If the others are lost for good, set min-replicas-to-acknowledge to 0"
            ),
            Step::Fetching(_) => {}
            Step::Confirming(_) => log::warn!(
                "This primary does not serve yet: it needs {needed} replicas to have synced its data"
            ),
        }
    }
}
