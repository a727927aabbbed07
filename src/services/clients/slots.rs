//! The clients by id, and the lists of those whose connections need attention.

use slab::Slab;

use super::client::{Client, Closing, Wait};
use crate::client_id::ClientId;
use crate::pages::memory::prefetch_all;

#[derive(Default)]
pub struct Slots {
    /// A client is absent from its slot while it is checked out.
    slots: Slab<(u64, Option<Box<Client>>)>,
    last_number: u64,
    pub(super) to_flush: Vec<ClientId>,
    /// Those whose output waited for the disk when they were last flushed.
    pub(super) held: Vec<ClientId>,
    /// The footprints of all clients that `maxmemory-clients` applies to.
    pub(super) evictable_bytes: usize,
}

impl Slots {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// An id for a client that is then checked in.
    pub(super) fn reserve(&mut self) -> ClientId {
        self.last_number += 1;
        ClientId { number: self.last_number, slot: self.slots.insert((self.last_number, None)) }
    }

    pub fn remove(&mut self, id: ClientId) -> Option<Box<Client>> {
        let client = self.check_out(id)?;
        self.slots.remove(id.slot);
        self.evictable_bytes -= client.counted;
        Some(client)
    }

    /// Whether it is still connected, checked out or not.
    pub fn contains(&self, id: ClientId) -> bool {
        self.slots.get(id.slot).is_some_and(|(number, _)| *number == id.number)
    }

    pub fn with_number(&self, wanted: u64) -> Option<ClientId> {
        let found = self.slots.iter().find(|(_, (number, _))| *number == wanted);
        found.map(|(slot, _)| ClientId { number: wanted, slot })
    }

    pub fn get(&self, id: ClientId) -> Option<&Client> {
        self.slots.get(id.slot).filter(|(number, _)| *number == id.number)?.1.as_deref()
    }

    pub fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        self.slots.get_mut(id.slot).filter(|(number, _)| *number == id.number)?.1.as_deref_mut()
    }

    #[inline]
    pub fn prefetch(&self, id: ClientId) {
        self.get(id).into_iter().for_each(|client| prefetch_all(std::slice::from_ref(client)));
    }

    pub fn wait_of(&self, id: ClientId) -> Option<Wait> {
        self.get(id)?.wait
    }

    /// Every client but those that are checked out.
    pub fn iter(&self) -> impl Iterator<Item = &Client> {
        self.slots.iter().filter_map(|(_, (_, client))| client.as_deref())
    }

    pub fn ids_where(&self, is_chosen: impl Fn(&Client) -> bool) -> Vec<ClientId> {
        self.iter().filter(|client| is_chosen(client)).map(|client| client.id).collect()
    }

    /// Takes a client out while its command runs, so that it and the others can change together.
    pub fn check_out(&mut self, id: ClientId) -> Option<Box<Client>> {
        self.slots.get_mut(id.slot).filter(|(number, _)| *number == id.number)?.1.take()
    }

    #[inline]
    pub(super) fn check_in(&mut self, mut client: Box<Client>) {
        let id = client.id;
        // The lists may have been worked through without it. Being on one twice does no harm.
        client.listed.to_flush = false;
        client.listed.as_held = false;
        client.charge_input();
        self.slots[id.slot].1 = Some(client);
        self.flush_soon(id);
    }

    /// Takes note of what a client takes now.
    #[inline]
    pub(super) fn recount(&mut self, id: ClientId) {
        let Some(client) = self.get_mut(id) else { return };
        let footprint = if client.is_evictable() { client.footprint() } else { 0 };
        let before = std::mem::replace(&mut client.counted, footprint);
        self.evictable_bytes = self.evictable_bytes + footprint - before;
    }

    /// Has the connection looked at when this turn ends, if it has output or is closing.
    #[inline]
    pub fn flush_soon(&mut self, id: ClientId) {
        self.recount(id);
        let Some(client) = self.get_mut(id) else { return };
        let has_output = client.output.unsent() > 0 || client.output.has_overflowed();
        let is_due = has_output || client.closing != Closing::No;
        if is_due && !std::mem::replace(&mut client.listed.to_flush, true) {
            self.to_flush.push(id);
        }
    }

    /// Marks a client that is not checked out for closing.
    pub fn close(&mut self, id: ClientId, when: Closing) {
        if let Some(client) = self.get_mut(id) {
            client.closing = when;
            self.flush_soon(id);
        }
    }

    /// Swaps `into`, which is empty, for the connections that should be flushed.
    pub fn take_flushable(&mut self, into: &mut Vec<ClientId>) {
        std::mem::swap(&mut self.to_flush, into);
    }

    pub(super) fn list_as_held(&mut self, id: ClientId) {
        if self.get_mut(id).is_some_and(|it| !std::mem::replace(&mut it.listed.as_held, true)) {
            self.held.push(id);
        }
    }

    /// The disk has caught up some way. Those that still wait will be listed again.
    pub fn flush_held(&mut self) {
        let mut held = std::mem::take(&mut self.held);
        for id in held.drain(..) {
            self.get_mut(id).into_iter().for_each(|client| client.listed.as_held = false);
            self.flush_soon(id);
        }
        self.held = held;
    }
}
