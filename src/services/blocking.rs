//! Clients that wait for a key to get something to take, in their order of arrival.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use foldhash::HashMap;

use crate::client_id::ClientId;
use crate::clock::Timestamp;
use crate::commands::Block;
use crate::keyspace::DbIndex;
use crate::value::Kind;

/// A client's places in the queues of its keys.
struct Places {
    db: DbIndex,
    keys: Vec<Vec<u8>>,
    ticket: u64,
    alarm: Option<Timestamp>,
}

#[derive(Clone, Copy)]
struct Waiter {
    client: ClientId,
    kind: Kind,
    wakes_on_loss: bool,
}

#[derive(Default)]
struct Queue {
    by_ticket: BTreeMap<u64, Waiter>,
    waking_on_loss: usize,
    is_ready: bool,
}

/// A key that has changed, and how far its queue has been gone through.
pub struct ReadyKey {
    pub db: DbIndex,
    pub key: Vec<u8>,
    last_ticket: u64,
}

#[derive(Default)]
pub struct Blocked {
    queues: HashMap<DbIndex, HashMap<Vec<u8>, Queue>>,
    places: HashMap<ClientId, Places>,
    ready: VecDeque<ReadyKey>,
    deferred: Vec<ReadyKey>,
    alarms: BTreeSet<(Timestamp, ClientId)>,
    last_ticket: u64,
}

impl Blocked {
    pub fn is_empty(&self) -> bool {
        self.places.is_empty()
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// How many keys are waited for, and how many of them by somebody whom their loss wakes.
    pub fn key_counts(&self) -> (usize, usize) {
        let queues = || self.queues.values().flat_map(HashMap::values);
        (queues().count(), queues().filter(|queue| queue.waking_on_loss > 0).count())
    }

    pub fn add(&mut self, client: ClientId, db: DbIndex, block: Block) {
        let Block { keys, kind, wakes_on_loss, alarm, .. } = block;
        self.last_ticket += 1;
        let (ticket, waiter) = (self.last_ticket, Waiter { client, kind, wakes_on_loss });
        for key in &keys {
            let queue = self.queues.entry(db).or_default().entry(key.clone()).or_default();
            if queue.by_ticket.insert(ticket, waiter).is_none() {
                queue.waking_on_loss += usize::from(wakes_on_loss);
            }
        }
        self.places.insert(client, Places { db, keys, ticket, alarm: None });
        self.set_alarm(client, alarm);
    }

    /// Sets the time at which a waiting client is woken even if none of its keys has changed.
    pub fn set_alarm(&mut self, client: ClientId, alarm: Option<Timestamp>) {
        let Some(places) = self.places.get_mut(&client) else { return };
        if let Some(old) = std::mem::replace(&mut places.alarm, alarm) {
            self.alarms.remove(&(old, client));
        }
        self.alarms.extend(alarm.map(|time| (time, client)));
    }

    pub fn next_alarm(&self) -> Option<Timestamp> {
        self.alarms.first().map(|(time, _)| *time)
    }

    /// Signals the keys of each client whose alarm is due, so that earlier waiters come first.
    pub fn ring_alarms(&mut self, now: Timestamp) {
        while self.next_alarm().is_some_and(|time| time <= now)
            && let Some((_, client)) = self.alarms.pop_first()
            && let Some(Places { db, keys, .. }) = self.places.get(&client)
        {
            let (db, keys) = (*db, keys.clone());
            keys.iter().for_each(|key| self.signal(db, key));
        }
    }

    pub fn remove(&mut self, client: ClientId) {
        self.set_alarm(client, None);
        let Some(Places { db, keys, ticket, .. }) = self.places.remove(&client) else { return };
        let queues = self.queues.entry(db).or_default();
        for key in &keys {
            let Some(queue) = queues.get_mut(key) else { continue };
            let waiter = queue.by_ticket.remove(&ticket);
            queue.waking_on_loss -= usize::from(waiter.is_some_and(|waiter| waiter.wakes_on_loss));
            if queue.by_ticket.is_empty() {
                queues.remove(key);
            }
        }
    }

    fn queue(&mut self, db: DbIndex, key: &[u8]) -> Option<&mut Queue> {
        self.queues.get_mut(&db)?.get_mut(key)
    }

    /// A key has changed.
    pub fn signal(&mut self, db: DbIndex, key: &[u8]) {
        if self.queue(db, key).is_some_and(|queue| !std::mem::replace(&mut queue.is_ready, true)) {
            self.ready.push_back(ReadyKey { db, key: key.to_vec(), last_ticket: 0 });
        }
    }

    pub fn signal_all(&mut self, db: DbIndex) {
        let keys = self.queues.get(&db).into_iter().flat_map(HashMap::keys);
        Vec::from_iter(keys.cloned()).iter().for_each(|key| self.signal(db, key));
    }

    pub fn next_ready(&mut self) -> Option<ReadyKey> {
        let ready = self.ready.pop_front()?;
        self.queue(ready.db, &ready.key).into_iter().for_each(|queue| queue.is_ready = false);
        Some(ready)
    }

    /// The next waiter that the key wakes, now that it is of this kind or is missing.
    pub fn next_waiter(&mut self, ready: &mut ReadyKey, kind: Option<Kind>) -> Option<ClientId> {
        let queue = self.queue(ready.db, &ready.key);
        let queue = queue.filter(|queue| kind.is_some() || queue.waking_on_loss > 0)?;
        let mut waiters = queue.by_ticket.range(ready.last_ticket + 1..);
        let (ticket, waiter) = waiters.find(|(_, it)| Some(it.kind) == kind || it.wakes_on_loss)?;
        ready.last_ticket = *ticket;
        Some(waiter.client)
    }

    /// Sets aside a key that a waiter may not take from yet, until `retry_deferred`.
    pub fn defer(&mut self, ready: ReadyKey) {
        self.deferred.push(ready);
    }

    pub fn retry_deferred(&mut self) {
        std::mem::take(&mut self.deferred).iter().for_each(|it| self.signal(it.db, &it.key));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_wakes_those_who_wait_for_its_kind_in_their_order_of_arrival() {
        let (mut blocked, db) = (Blocked::default(), DbIndex(0));
        for id in [ClientId::SECOND, ClientId::FIRST] {
            blocked.add(id, db, Block::on(Kind::List, [&b"key"[..]], None));
        }
        for (kind, expected) in [(Kind::Set, vec![]), (Kind::List, vec![2, 1])] {
            blocked.signal(db, b"key");
            let mut ready = blocked.next_ready().unwrap();
            let woken = std::iter::from_fn(|| blocked.next_waiter(&mut ready, Some(kind)));
            assert_eq!(Vec::from_iter(woken.map(|id| id.number)), expected);
        }
    }

    #[test]
    fn only_the_last_alarm_of_a_client_that_still_waits_signals_its_keys() {
        let (mut blocked, db) = (Blocked::default(), DbIndex(0));
        for (id, key) in [(ClientId::FIRST, b"kept"), (ClientId::SECOND, b"gone")] {
            let block = Block::on(Kind::Stream, [&key[..]], None);
            blocked.add(id, db, Block { alarm: Some(Timestamp(5)), ..block });
        }
        blocked.set_alarm(ClientId::FIRST, Some(Timestamp(9)));
        blocked.remove(ClientId::SECOND);
        blocked.ring_alarms(Timestamp(8));
        assert_eq!((blocked.has_ready(), blocked.next_alarm()), (false, Some(Timestamp(9))));
        blocked.ring_alarms(Timestamp(9));
        assert_eq!(blocked.next_ready().unwrap().key, b"kept");
        assert_eq!((blocked.has_ready(), blocked.next_alarm()), (false, None));
    }
}
