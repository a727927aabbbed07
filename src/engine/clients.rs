//! All connected clients, and the messages that are on their way between them.

use slab::Slab;

use super::client::{Client, ClientId, Closing};
use crate::keyspace::Batch;
use crate::output::outbox::{self, Encodings, Message, Outbox};

#[derive(Default)]
pub struct Clients {
    /// A client is absent from its slot while it is checked out.
    slots: Slab<(u64, Option<Box<Client>>)>,
    last_number: u64,
    to_flush: Vec<ClientId>,
    held: Vec<ClientId>,
    /// The messages for each client that is checked out, and the batch that they wait for.
    undelivered: Vec<(ClientId, Batch, Encodings)>,
    evictable_bytes: usize,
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
        let client = self.check_out(id)?;
        self.slots.remove(id.slot);
        self.evictable_bytes -= client.counted;
        Some(client)
    }

    /// The footprints of all clients that `maxmemory-clients` applies to.
    #[inline]
    pub fn evictable_bytes(&self) -> usize {
        self.evictable_bytes
    }

    /// Takes note of what a client takes now.
    #[inline]
    pub fn recount(&mut self, id: ClientId) {
        let Some(client) = self.get_mut(id) else { return };
        let footprint = if client.is_evictable() { client.footprint() } else { 0 };
        let before = std::mem::replace(&mut client.counted, footprint);
        self.evictable_bytes = self.evictable_bytes + footprint - before;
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
        client.charge_input();
        self.slots[id.slot].1 = Some(client);
        self.flush_soon(id);
    }

    /// Keeps a message for a client that is checked out, until it is checked in. More than `limit`
    /// bytes of them will close it.
    pub fn keep_message(&mut self, id: ClientId, mut message: Message, batch: Batch, limit: usize) {
        if !self.contains(id) {
            return;
        }
        if !self.undelivered.iter().any(|(to, ..)| *to == id) {
            self.undelivered.push((id, batch, outbox::encodings()));
        }
        for (_, until, kept) in self.undelivered.iter_mut().filter(|(to, ..)| *to == id) {
            *until = batch.max(*until);
            for reply in kept {
                reply.chain.budget.unsent = if limit == 0 { usize::MAX } else { limit };
                message.write_to(reply);
            }
        }
    }

    #[inline]
    pub fn deliver_kept(&mut self, client: &mut Client) {
        if !self.undelivered.is_empty() {
            self.hand_over_kept(client);
        }
    }

    #[cold]
    fn hand_over_kept(&mut self, client: &mut Client) {
        let id = client.id;
        for (_, batch, [second, third]) in self.undelivered.extract_if(.., |(to, ..)| *to == id) {
            let kept = if client.output.reply.is_resp3() { third } else { second };
            client.take_messages(batch, |reply| reply.append(kept));
        }
    }

    /// Has the connection looked at when this turn ends, if it has output or is closing.
    #[inline]
    pub fn flush_soon(&mut self, id: ClientId) {
        self.recount(id);
        let Some(client) = self.get_mut(id) else { return };
        let is_due = client.output.unsent() > 0
            || client.closing != Closing::No
            || client.output.has_overflowed();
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

    /// Those whose replies wait for the disk, and maybe some whose replies no longer do.
    pub fn held(&self) -> &[ClientId] {
        &self.held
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
