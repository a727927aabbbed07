//! All connected clients, and the messages that are on their way between them.

use std::ops::Range;

use slab::Slab;

use super::client::{Client, ClientId, Closing};
use crate::keyspace::Batch;
use crate::resp::{Protocol, Reply};

#[derive(Default)]
pub struct Clients {
    /// A client is absent from its slot while it is checked out.
    slots: Slab<(u64, Option<Box<Client>>)>,
    last_number: u64,
    to_flush: Vec<ClientId>,
    held: Vec<ClientId>,
    /// Messages for clients that were checked out, each with the batch that it waits for.
    undelivered: Vec<(ClientId, Batch, [Vec<u8>; 2])>,
    pub outbox: Outbox,
}

impl Clients {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn add(&mut self, mut client: Box<Client>) -> ClientId {
        self.last_number += 1;
        let id = ClientId {
            number: self.last_number,
            slot: self.slots.insert((self.last_number, None)),
        };
        client.id = id;
        self.check_in(client);
        id
    }

    pub fn remove(&mut self, id: ClientId) -> Option<Box<Client>> {
        self.check_out(id).inspect(|_| _ = self.slots.remove(id.slot))
    }

    /// Whether it is still connected, checked out or not.
    pub fn contains(&self, id: ClientId) -> bool {
        self.slots.get(id.slot).is_some_and(|(number, _)| *number == id.number)
    }

    pub fn with_number(&self, wanted: u64) -> Option<ClientId> {
        let found = self.slots.iter().find(|(_, (number, _))| *number == wanted);
        found.map(|(slot, _)| ClientId { number: wanted, slot })
    }

    #[inline]
    pub fn get(&self, id: ClientId) -> Option<&Client> {
        self.slots.get(id.slot).filter(|(number, _)| *number == id.number)?.1.as_deref()
    }

    #[inline]
    pub fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        self.slots.get_mut(id.slot).filter(|(number, _)| *number == id.number)?.1.as_deref_mut()
    }

    /// Every client but those that are checked out.
    pub fn iter(&self) -> impl Iterator<Item = &Client> {
        self.slots.iter().filter_map(|(_, (_, client))| client.as_deref())
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Client> {
        self.slots.iter_mut().filter_map(|(_, (_, client))| client.as_deref_mut())
    }

    /// Takes a client out, so that it and the engine can be changed together.
    #[inline]
    pub fn check_out(&mut self, id: ClientId) -> Option<Box<Client>> {
        self.slots.get_mut(id.slot).filter(|(number, _)| *number == id.number)?.1.take()
    }

    #[inline]
    pub fn check_in(&mut self, mut client: Box<Client>) {
        let id = client.id;
        // The lists may have been worked through without it. Being on one twice does no harm.
        (client.output.is_listed, client.output.is_listed_as_held) = (false, false);
        self.deliver_kept(&mut client);
        self.slots[id.slot].1 = Some(client);
        self.flush_soon(id);
    }

    /// Keeps a message for a client that is checked out, until it is checked in.
    pub fn keep_message(&mut self, id: ClientId, message: [&[u8]; 2], batch: Batch) {
        if self.contains(id) {
            self.undelivered.push((id, batch, message.map(<[u8]>::to_vec)));
        }
    }

    #[inline]
    pub fn deliver_kept(&mut self, client: &mut Client) {
        if self.undelivered.is_empty() {
            return;
        }
        let id = client.id;
        for (_, batch, message) in self.undelivered.extract_if(.., |(to, ..)| *to == id) {
            client.take_message(message.each_ref().map(Vec::as_slice), batch);
        }
    }

    /// Has the connection looked at when this turn ends, if it has output or is closing.
    #[inline]
    pub fn flush_soon(&mut self, id: ClientId) {
        let Some(client) = self.get_mut(id) else { return };
        let is_due = client.output.unsent() > 0 || client.closing != Closing::No;
        if is_due && !std::mem::replace(&mut client.output.is_listed, true) {
            self.to_flush.push(id);
        }
    }

    /// Closes a client that is not checked out, and drops its unsent replies.
    pub fn kill(&mut self, id: ClientId) {
        if let Some(client) = self.get_mut(id) {
            client.closing = Closing::Now;
            self.flush_soon(id);
        }
    }

    pub fn take_flushable(&mut self, into: &mut Vec<ClientId>) {
        std::mem::swap(&mut self.to_flush, into);
    }

    pub fn has_flushable(&self) -> bool {
        !self.to_flush.is_empty()
    }

    /// Remembers a client whose replies wait for the disk.
    pub fn list_as_held(&mut self, id: ClientId) {
        let Some(client) = self.get_mut(id) else { return };
        if !std::mem::replace(&mut client.output.is_listed_as_held, true) {
            self.held.push(id);
        }
    }

    /// The disk has caught up some way. Those that still wait will be listed again.
    pub fn flush_held(&mut self) {
        let mut held = std::mem::take(&mut self.held);
        for id in held.drain(..) {
            if let Some(client) = self.get_mut(id) {
                client.output.is_listed_as_held = false;
                self.flush_soon(id);
            }
        }
        self.held = held;
    }
}

/// Messages that go out when the present unit ends. Only then is it known which writes they
/// could reveal, and only then can one follow the reply to its own sender.
#[derive(Default)]
pub struct Outbox {
    /// Each message in RESP2 and in RESP3.
    encodings: [Reply; 2],
    letters: Vec<(ClientId, [Range<usize>; 2])>,
}

impl Outbox {
    /// Sends what `write` writes to each of `recipients`, in its own protocol.
    pub fn post(
        &mut self,
        recipients: impl IntoIterator<Item = ClientId>,
        write: impl Fn(&mut Reply),
    ) {
        let mut recipients = recipients.into_iter().peekable();
        if recipients.peek().is_none() {
            return;
        }
        self.encodings[1].protocol = Protocol::Resp3;
        let ranges = self.encodings.each_mut().map(|reply| {
            let start = reply.encoded().len();
            write(reply);
            start..reply.encoded().len()
        });
        self.letters.extend(recipients.map(|id| (id, ranges.clone())));
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.letters.is_empty()
    }

    /// Hands each message to `deliver`, with its recipient.
    pub fn drain(&mut self, mut deliver: impl FnMut(ClientId, [&[u8]; 2])) {
        const KEPT_CAPACITY: usize = 64 * 1024;
        for (id, [second, third]) in self.letters.drain(..) {
            deliver(
                id,
                [&self.encodings[0].encoded()[second], &self.encodings[1].encoded()[third]],
            );
        }
        for reply in &mut self.encodings {
            reply.buffer().clear();
            reply.buffer().shrink_to(KEPT_CAPACITY);
        }
    }
}
