//! `MIGRATE`: keys on their way to another server.
//!
//! The keys are frozen, encoded off the loop and sent over a connection that never blocks.
//! Meanwhile they can be read, and a command that may write them waits. A key is deleted only after
//! the target has accepted it, so whichever side fails, it is whole on at least one.

mod exchange;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use foldhash::HashMap;

use self::exchange::Migration;
pub use self::exchange::Order;
use crate::client_id::ClientId;
use crate::clock::{Clock, Timestamp};
use crate::commands::{Flag, Outcome, Query};
use crate::keyspace::{Batch, Effects, Keyspace};
use crate::output::{Address, Connections, Purpose};
use crate::resp::{Bulk, Error, SharedBytes};
use crate::value::Object;
use crate::workers::{Jobs, Workers};

const IDLE_SECONDS: u64 = 10;
const FREED_IN_PLACE: usize = 128;
const MAX_IDLE_CONNECTIONS: usize = 64;
const TO_ITSELF: Error = Error::fixed("ERR Target instance is this server: use MOVE or COPY");

/// A connection that is kept a while, for the next migration to its target.
struct Idle {
    id: ClientId,
    target: Address,
    /// One that has authenticated serves only those who know the same password.
    credentials: Vec<Vec<u8>>,
    selected: i64,
    since: Timestamp,
}

pub struct Migrations {
    clock: Clock,
    /// By the connection that carries each.
    running: BTreeMap<ClientId, Migration>,
    encoders: Jobs<(ClientId, Vec<u8>)>,
    idle: Vec<Idle>,
    /// The keys in flight, in any database, and how many migrations have each.
    locked: HashMap<Vec<u8>, usize>,
    /// Whether a command waits until no key is in flight. No migration starts until then.
    is_awaited: bool,
    concluded: u64,
}

impl Migrations {
    pub fn new(clock: Clock, workers: &Workers) -> Self {
        Self {
            clock,
            running: BTreeMap::new(),
            encoders: Jobs::new(workers),
            idle: Vec::new(),
            locked: HashMap::default(),
            is_awaited: false,
            concluded: 0,
        }
    }

    /// Present while there are keys in flight. It changes whenever some are let go.
    pub fn keys_in_flight(&self) -> Option<u64> {
        (!self.locked.is_empty()).then_some(self.concluded)
    }

    pub fn is_in_flight(&self, key: &[u8]) -> bool {
        self.locked.contains_key(key)
    }

    pub fn connection_count(&self) -> usize {
        self.running.len() + self.idle.len()
    }

    /// Whether a command has to wait, because it could write a key that is in flight.
    #[cold]
    pub fn is_in_the_way_of(&mut self, query: Query) -> bool {
        let mut keys = query.keys().peekable();
        // A script may use any key, and a write that names none changes whole databases.
        let is_script = query.is(Flag::MayReplicate) && query.is(Flag::NoScript);
        if is_script || query.is(Flag::Write) && keys.peek().is_none() {
            self.is_awaited = true;
            return true;
        }
        query.name == "migrate" && self.is_awaited
            || query.is(Flag::Write) && keys.any(|key| self.is_in_flight(key))
    }

    /// Starts on an idle connection or a new one, and returns that. There is no `asker` inside a
    /// transaction or a script. With one, nothing is sent before the batch `latest` is safe.
    pub fn start(
        &mut self,
        order: Order,
        asker: Option<ClientId>,
        latest: Batch,
        net: &mut impl Connections,
    ) -> ClientId {
        for object in order.objects.iter().filter(|_| !order.keeps_source) {
            *self.locked.entry(object.key().to_vec()).or_default() += 1;
        }
        if order.is_second_try {
            // A fence keeps out every connection that is older than its own.
            self.idle.drain(..).for_each(|idle| net.close(idle.id));
        }
        let suits = |it: &Idle| it.target == order.target && it.credentials == order.credentials;
        let (id, selected) = match self.idle.iter().rposition(suits).map(|at| self.idle.remove(at))
        {
            Some(idle) => (idle.id, Some(idle.selected)),
            None => (net.dial(order.target.clone(), Purpose::Migrate), None),
        };
        let (now, mut greeting) = (self.clock.read().timestamp(), Vec::new());
        self.running.insert(id, Migration::new(order, asker, selected, now, &mut greeting));
        net.send(id, |output| {
            asker.inspect(|_| output.hold(latest));
            output.reply.raw(&greeting);
        });
        self.advance(id, net);
        id
    }

    /// Sends and encodes whatever a migration is ready for.
    fn advance(&mut self, id: ClientId, net: &mut impl Connections) {
        let Some(migration) = self.running.get_mut(&id) else { return };
        loop {
            if let Some(requests) = migration.next_requests() {
                let requests = SharedBytes::to_send(requests);
                net.send(id, |output| output.reply.chain.push(Bulk::from(&requests)));
                migration.traffic.1 = self.clock.read().timestamp();
            }
            let Some(round) = migration.next_round() else { break };
            if round.is_light || migration.asker.is_none() {
                migration.take_encoded(round.encode());
            } else {
                self.encoders.run(move || (id, round.encode()));
            }
        }
        if migration.breakdown.is_some() {
            net.close(id);
        }
    }

    /// Sends on what the workers have encoded.
    pub fn take_encoded(&mut self, effects: &mut Effects, net: &mut impl Connections) {
        while let Some((id, requests)) = self.encoders.next_result() {
            match self.running.get_mut(&id) {
                Some(migration) => migration.take_encoded(requests),
                None => effects.garbage.push(Box::new(requests)),
            }
            self.advance(id, net);
        }
    }

    /// Takes the target's answers from the front of `input`.
    pub fn receive(&mut self, id: ClientId, input: &mut &[u8], net: &mut impl Connections) {
        let Some(migration) = self.running.get_mut(&id) else {
            // An idle connection has nothing to be told.
            self.idle.retain(|idle| idle.id != id);
            return net.close(id);
        };
        let is_first = net.traffic(id).is_some_and(|it| it.bytes_received == input.len() as u64);
        if is_first && net.loops_back(id) {
            migration.breakdown = Some(TO_ITSELF);
        }
        migration.receive(input);
        self.advance(id, net);
    }

    /// A connection to a target has ended, or could not be made.
    pub fn forget(&mut self, id: ClientId) {
        self.idle.retain(|idle| idle.id != id);
        self.running.entry(id).and_modify(|migration| migration.break_down("talking to"));
    }

    pub fn check_timeout(&mut self, id: ClientId, net: &mut impl Connections) {
        let Some(migration) = self.running.get_mut(&id) else { return };
        let Some(traffic) = net.traffic(id) else { return };
        let (bytes, now) =
            (traffic.bytes_sent + traffic.bytes_received, self.clock.read().timestamp());
        // Time that goes to encoding, or to this server's own disk, is not the target's.
        if bytes != migration.traffic.0 || !migration.awaits_answers() || traffic.is_held {
            migration.traffic = (bytes, now);
        } else if now.millis_since(migration.traffic.1) > migration.order.timeout_millis {
            migration.break_down(if traffic.unsent > 0 { "writing to" } else { "reading to" });
            self.advance(id, net);
        }
    }

    /// Ten times a second.
    pub fn tick(&mut self, net: &mut impl Connections) {
        for id in Vec::from_iter(self.running.keys().copied()) {
            self.check_timeout(id, net);
        }
        let is_stale = |idle: &mut Idle| self.clock.now().seconds_since(idle.since) >= IDLE_SECONDS;
        self.idle.extract_if(.., is_stale).for_each(|idle| net.close(idle.id));
    }

    pub fn is_over(&self, id: ClientId) -> bool {
        self.running.get(&id).is_none_or(Migration::is_over)
    }

    /// A migration that is over, and the client that asked for it.
    pub fn next_over(&self) -> Option<(ClientId, ClientId)> {
        let mut over = self.running.iter().filter(|(_, migration)| migration.is_over());
        over.find_map(|(id, migration)| Some((*id, migration.asker?)))
    }

    /// The order of a migration that is over and may have left a key on both sides, and its error.
    pub fn in_doubt(&self, id: ClientId) -> Option<(&Order, Error)> {
        let migration =
            self.running.get(&id).filter(|it| it.leaves_doubt() && !it.order.keeps_source)?;
        Some((&migration.order, migration.outcome().err()?))
    }

    /// Deletes the keys that were accepted, lets go of the rest, and gives the command's outcome.
    pub fn conclude(
        &mut self,
        id: ClientId,
        is_replica: bool,
        keyspace: &mut Keyspace,
        net: &mut impl Connections,
    ) -> Outcome {
        let Some(migration) = self.running.remove(&id) else { return Ok(()) };
        let order = &migration.order;
        if !order.keeps_source {
            for key in order.objects.iter().map(Object::key) {
                self.locked.get_mut(key).into_iter().for_each(|count| *count -= 1);
                if self.locked.get(key) == Some(&0) {
                    self.locked.remove(key);
                }
            }
            // On a server that has become a replica meanwhile, the keys are its primary's.
            let accepted = migration.accepted().filter(|_| order.is_from_replica || !is_replica);
            let mut keys = keyspace.keys(order.db);
            let deleted: Vec<_> = accepted.filter(|key| keys.delete(key)).collect();
            keys.propagate_as_many(&[b"DEL"], deleted);
            keyspace.effects.end_command(order.db, b"");
        }
        self.is_awaited &= !self.locked.is_empty();
        self.concluded += 1;
        if migration.breakdown.is_some() || self.idle.len() >= MAX_IDLE_CONNECTIONS {
            net.close(id);
        } else {
            let (target, credentials) = (order.target.clone(), order.credentials.clone());
            let (selected, since) = (order.target_db, self.clock.now());
            self.idle.push(Idle { id, target, credentials, selected, since });
        }
        let outcome = migration.outcome();
        // A few small keys are freed in less time than it takes to wake a worker.
        if order.objects.len() > FREED_IN_PLACE || order.objects.iter().any(Object::is_slow_to_free)
        {
            keyspace.effects.garbage.push(Box::new(migration));
        }
        outcome
    }
}
