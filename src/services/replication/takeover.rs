//! How a member becomes the primary without losing an acknowledged write. It is the view change of
//! Viewstamped Replication, with the election left to whoever sends `REPLICAOF NO ONE`.
//!
//! An acknowledged write is on N + 1 servers. A takeover has N + 1 servers join its epoch, after
//! which they confirm nothing to an older one. If that is a majority, one server is among both, so
//! the latest of their histories holds the write. That history becomes the new epoch's.

use super::epochs::{Epoch, Epochs, Lead, Message};
use super::history::Position;
use super::peers::Peers;
use super::replica::{Joiner, Promise};
use super::replicas::Replicas;
use crate::client_id::ClientId;
use crate::clock::Timestamp;
use crate::output::Connections;

const OTHER_GROUP: &str = "it holds the history of another group than the data on this primary. \
    To keep the primary's data, set min-replicas-to-acknowledge to 0 there and then back";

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
    Spreading,
}

pub struct Takeover {
    pub cause: Cause,
    pub step: Step,
    /// Once enough replicas are connected, commands wait until then instead of being refused.
    pub grace: Option<Timestamp>,
}

/// The data of the server that takes over.
pub struct Own<'a> {
    pub epochs: &'a mut Epochs,
    pub position: &'a Position,
    pub has_keys: bool,
}

/// Enough members have joined an epoch.
pub struct Gathered {
    pub epoch: Epoch,
    /// The one with the latest history, if that is later than this server's, and where it ends.
    pub source: Option<(ClientId, Lead)>,
}

impl Takeover {
    pub fn new(cause: Cause) -> Self {
        Self { cause, step: Step::Gathering(None), grace: None }
    }

    /// Whether the stream is this server's to add to. If not, it stands still or comes from a member.
    pub fn owns_stream(&self) -> bool {
        self.cause == Cause::Renewal || self.step == Step::Spreading
    }

    /// Greets new members, and asks all to join an epoch once there are enough.
    ///
    /// A server has one link at a time, so it cannot answer on two connections that were both there
    /// when it was asked. That is why each newcomer starts a new epoch: nobody is counted twice.
    pub fn gather(
        &mut self,
        own: Own,
        replicas: &mut Replicas,
        peers: &mut Peers<impl Connections>,
    ) -> Option<Gathered> {
        let Step::Gathering(mut asked) = self.step else { return None };
        for id in replicas.joiner_ids(|it| it.promise == Promise::New && self.is_foreign(it, &own))
        {
            replicas.turn_away(id, OTHER_GROUP, peers);
        }
        for (id, joiner) in replicas.joiners_mut().filter(|(_, it)| it.promise == Promise::New) {
            peers.send(id, Message::Gathering.encode().as_bytes());
            joiner.promise = Promise::Waiting;
            asked = None;
        }
        let needed = peers.config.min_replicas_to_acknowledge;
        let needed = needed.saturating_sub(replicas.without_epochs().count());
        if asked.is_none() && replicas.joiners().count() >= needed {
            let known = replicas.joiners().map(|(_, joiner)| joiner.epochs.joined);
            let epoch = known.fold(own.epochs.joined, Epoch::max).next();
            own.epochs.joined = epoch;
            asked = Some(epoch);
            for (id, joiner) in replicas.joiners_mut() {
                peers.send(id, Message::Join(epoch).encode().as_bytes());
                joiner.promise = Promise::Asked(epoch);
            }
        }
        self.step = Step::Gathering(asked);
        let epoch = asked?;
        let joined = || replicas.joiners().filter(|(_, it)| it.promise == Promise::Given(epoch));
        let later = joined().filter(|(_, joiner)| self.is_later(joiner, &own));
        let latest = later.max_by_key(|(_, joiner)| (joiner.epochs.held, joiner.offset()));
        let source = latest.map(|(id, joiner)| {
            let Epochs { held, group, .. } = joiner.epochs;
            (id, Lead { group, epoch: held, start: joiner.offset() })
        });
        (joined().count() >= needed).then_some(Gathered { epoch, source })
    }

    fn is_later(&self, joiner: &Joiner, own: &Own) -> bool {
        let Some(position) = &joiner.position else { return false };
        let (theirs, ours) = (joiner.epochs, *own.epochs);
        if self.cause == Cause::Renewal && theirs.group != ours.group {
            // A server from elsewhere has been made a replica of one that serves.
            return false;
        }
        // Before the first epoch, only the offsets of one stream can be compared.
        let is_comparable = theirs.held != Epoch(0) || position.id == own.position.id;
        is_comparable && (theirs.held, position.offset) > (ours.held, own.position.offset)
    }

    /// Whether taking its history would destroy data that is not known to be an older state of it,
    /// such as a backup that has been restored here. Only an operator can say which is wanted.
    fn is_foreign(&self, joiner: &Joiner, own: &Own) -> bool {
        let is_mere_copy = self.cause == Cause::Promotion && own.epochs.held == Epoch(0);
        let is_at_stake = own.has_keys && !is_mere_copy;
        is_at_stake && joiner.epochs.group != own.epochs.group && self.is_later(joiner, own)
    }
}
