//! Clients that cannot go on yet, and those that now can.

use std::collections::{BTreeSet, VecDeque};

use super::client::{Client, Wait};
use crate::client_id::ClientId;
use crate::clock::Timestamp;
use crate::resp::Error;

/// How a wait ends, other than by its command running again.
pub enum Ending {
    Ok,
    Error(Error),
    /// What a timeout gives: nil for a blocking command, and the present count for `WAIT`.
    DefaultReply,
}

#[derive(Default)]
pub struct Waits {
    /// Clients with requests left to run, in the order of their next slices.
    pub(super) queue: VecDeque<ClientId>,
    pub(super) postponed: Vec<ClientId>,
    /// Some clients in the queue had been postponed.
    pub(super) has_retries: bool,
    awaiting_copies: BTreeSet<ClientId>,
    timeouts: BTreeSet<(Timestamp, ClientId)>,
    endings: VecDeque<(ClientId, Ending)>,
}

impl Waits {
    pub fn begin(&mut self, client: &mut Client, wait: Wait, deadline: Option<Timestamp>) {
        match wait {
            Wait::Postponed => self.postponed.push(client.id),
            Wait::Copies(_) => _ = self.awaiting_copies.insert(client.id),
            Wait::Work | Wait::Keys => {}
        }
        if let Some(deadline) = deadline {
            self.timeouts.insert((deadline, client.id));
            client.deadline = Some(deadline);
        }
        client.wait = Some(wait);
    }

    pub(super) fn forget(&mut self, client: &mut Client) {
        self.awaiting_copies.remove(&client.id);
        if let Some(deadline) = client.deadline.take() {
            self.timeouts.remove(&(deadline, client.id));
        }
    }

    /// Has a waiting client answered as soon as the present step is over.
    pub fn end(&mut self, id: ClientId, ending: Ending) {
        self.endings.push_back((id, ending));
    }

    pub fn next_ending(&mut self) -> Option<(ClientId, Ending)> {
        self.endings.pop_front()
    }

    /// Ends the waits whose time is up.
    pub fn time_out(&mut self, now: Timestamp) {
        while self.next_timeout().is_some_and(|deadline| deadline < now)
            && let Some((_, id)) = self.timeouts.pop_first()
        {
            self.end(id, Ending::DefaultReply);
        }
    }

    pub fn next_timeout(&self) -> Option<Timestamp> {
        self.timeouts.first().map(|(deadline, _)| *deadline)
    }

    pub fn timeout_count(&self) -> usize {
        self.timeouts.len()
    }

    pub fn awaiting_copies(&self) -> Vec<ClientId> {
        self.awaiting_copies.iter().copied().collect()
    }

    /// Gives a client another slice, after those that are waiting for theirs.
    pub fn requeue(&mut self, client: &mut Client) {
        if !std::mem::replace(&mut client.listed.to_run, true) {
            self.queue.push_back(client.id);
        }
    }

    /// Ends a wait that is on no list, by having the command run again.
    pub fn wake(&mut self, client: &mut Client) {
        client.wait = None;
        self.requeue(client);
    }

    pub fn queue_len(&self) -> usize {
        self.queue.len()
    }

    pub fn has_retries(&self) -> bool {
        self.has_retries
    }

    /// Says how many clients to take from the queue so that each has one slice.
    pub fn begin_round(&mut self) -> usize {
        self.has_retries = false;
        self.queue.len()
    }
}
