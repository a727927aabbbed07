//! Clients that wait for a key to get something to take. They are served in order of arrival,
//! straight after the unit that filled the key, by running their command again.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use foldhash::HashMap;

use super::call::Context;
use super::client::{Client, ClientId, Closing};
use super::waiting::{self, Wait};
use super::{Engine, Host, dispatch};
use crate::commands::Block;
use crate::commands::Flag;
use crate::keyspace::DbIndex;
use crate::value::Kind;

/// A client's places in the queues of its keys.
pub struct Blocker {
    db: DbIndex,
    keys: Vec<Vec<u8>>,
    ticket: u64,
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

#[derive(Default)]
pub struct Blocked {
    queues: HashMap<DbIndex, HashMap<Vec<u8>, Queue>>,
    ready: VecDeque<(DbIndex, Vec<u8>)>,
    /// Keys whose waiters were held back by the gate.
    deferred: Vec<(DbIndex, Vec<u8>)>,
    clients: usize,
    last_ticket: u64,
}

impl Blocked {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.clients == 0
    }

    #[inline]
    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// How many keys are waited for, and how many of them by somebody whom their loss wakes.
    pub fn key_counts(&self) -> (usize, usize) {
        let queues = || self.queues.values().flat_map(HashMap::values);
        (queues().count(), queues().filter(|queue| queue.waking_on_loss > 0).count())
    }

    fn queue(&mut self, db: DbIndex, key: &[u8]) -> Option<&mut Queue> {
        self.queues.get_mut(&db)?.get_mut(key)
    }

    pub fn signal(&mut self, db: DbIndex, key: &[u8]) {
        if self.queue(db, key).is_some_and(|queue| !std::mem::replace(&mut queue.is_ready, true)) {
            self.ready.push_back((db, key.to_vec()));
        }
    }

    pub fn signal_all(&mut self, db: DbIndex) {
        let keys: Vec<_> =
            self.queues.get(&db).into_iter().flat_map(HashMap::keys).cloned().collect();
        keys.iter().for_each(|key| self.signal(db, key));
    }

    pub fn retry_deferred(&mut self) {
        std::mem::take(&mut self.deferred).iter().for_each(|(db, key)| self.signal(*db, key));
    }

    pub fn remove(&mut self, blocker: &Blocker) {
        self.clients -= 1;
        let Some(queues) = self.queues.get_mut(&blocker.db) else { return };
        for key in &blocker.keys {
            let Some(queue) = queues.get_mut(key) else { continue };
            let waiter = queue.by_ticket.remove(&blocker.ticket);
            queue.waking_on_loss -= usize::from(waiter.is_some_and(|waiter| waiter.wakes_on_loss));
            if queue.by_ticket.is_empty() {
                queues.remove(key);
            }
        }
    }

    /// The first waiter after ticket `after` that a key of this kind, or of none, wakes.
    fn next_waiter(
        &mut self,
        db: DbIndex,
        key: &[u8],
        kind: Option<Kind>,
        after: u64,
    ) -> Option<(u64, ClientId)> {
        let queue =
            self.queue(db, key).filter(|queue| kind.is_some() || queue.waking_on_loss > 0)?;
        let mut waiters = queue.by_ticket.range(after + 1..);
        let found = waiters.find(|(_, waiter)| Some(waiter.kind) == kind || waiter.wakes_on_loss);
        found.map(|(ticket, waiter)| (*ticket, waiter.client))
    }
}

pub fn begin(engine: &mut Engine, client: &mut Client, block: Block) {
    // A client that was woken for nothing keeps its place and its deadline.
    if client.wait.is_some() {
        return;
    }
    let Block { keys, kind, wakes_on_loss, deadline, request } = block;
    if let Some(request) = request {
        client.input.next = Some(Arc::new(request));
    }
    let blocked = &mut engine.blocked;
    (blocked.clients, blocked.last_ticket) = (blocked.clients + 1, blocked.last_ticket + 1);
    let (db, ticket) = (client.db, blocked.last_ticket);
    for key in &keys {
        let queue = blocked.queues.entry(db).or_default().entry(key.clone()).or_default();
        if queue
            .by_ticket
            .insert(ticket, Waiter { client: client.id, kind, wakes_on_loss })
            .is_none()
        {
            queue.waking_on_loss += usize::from(wakes_on_loss);
        }
    }
    waiting::begin(engine, client, Wait::Keys(Blocker { db, keys, ticket }), deadline);
}

/// Serves the waiters of every key that has changed.
pub fn serve(engine: &mut Engine, host: &mut dyn Host) {
    while engine.depth == 0
        && let Some((db, key)) = engine.blocked.ready.pop_front()
    {
        engine.blocked.queue(db, &key).into_iter().for_each(|queue| queue.is_ready = false);
        let (mut served, mut is_deferred) = (0, false);
        loop {
            let object = engine.keyspace.databases()[db.position()].objects().get(&key);
            let kind = object.map(|object| object.kind());
            let Some((ticket, id)) = engine.blocked.next_waiter(db, &key, kind, served) else {
                break;
            };
            served = ticket;
            let Some(mut client) = engine.clients.check_out(id) else { continue };
            // No later waiter may take what one that is held back has a claim to.
            let takes = client.last_command.is_some_and(|command| command.is(Flag::Write));
            if client.closing == Closing::No && !(is_deferred && takes) {
                is_deferred |= !run_again(&mut Context { engine, client: &mut client, host });
            }
            engine.clients.check_in(client);
        }
        if is_deferred {
            engine.blocked.deferred.push((db, key));
        }
    }
}

/// Says whether the gate let the client's command through, or refused it.
fn run_again(context: &mut Context) -> bool {
    let waiting = context.client.input.next.clone().zip(context.client.last_command);
    waiting.is_none_or(|(request, command)| dispatch::wake(context, command, request.args()))
}
