//! `MIGRATE`: keys on their way to another server.
//!
//! The keys are frozen, encoded off the loop and sent over a link that never blocks. Meanwhile they
//! can be read, and a command that may write them waits. A key is deleted only after the target
//! has accepted it, so whichever side fails, it is whole on at least one.

mod link;
mod migration;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;

pub use self::link::Target;
use self::migration::Migration;
use super::call::Context;
use super::waiting;
use super::{Engine, Interlude, dispatch};
use crate::client_id::ClientId;
use crate::commands::CommandRef;
use crate::commands::Flag;
use crate::commands::Outcome;
use crate::keyspace::DbIndex;
use crate::resp::Args;
use crate::services::clients::Client;
use crate::services::clients::Wait;
use crate::value::Object;

/// How often a transaction that waits for a target looks at the clock.
const POLL: Duration = Duration::from_millis(10);

/// What `MIGRATE` was asked to do.
pub struct Order {
    pub target: Target,
    pub target_db: i64,
    /// The arguments of `AUTH`, if any.
    pub credentials: Vec<Vec<u8>>,
    /// The longest that the target may go without reading or answering.
    pub timeout_millis: i64,
    pub keeps_source: bool,
    pub replaces: bool,
    pub db: DbIndex,
    /// Whether this server was a replica, of the writable kind, when it was asked.
    pub is_from_replica: bool,
    pub objects: Vec<Object>,
}

#[derive(Default)]
pub struct Migrations {
    /// By link.
    migrations: BTreeMap<ClientId, Migration>,
    idle: link::IdleLinks,
    /// The keys in flight, in any database, and how many shipments have each.
    locked: HashMap<Vec<u8>, usize>,
    /// Whether a command waits for all keys to land. No more take off until then.
    is_awaited: Cell<bool>,
}

impl Migrations {
    pub fn has_keys_in_flight(&self) -> bool {
        !self.locked.is_empty()
    }

    pub fn open_links(&self) -> usize {
        self.migrations.len() + self.idle.len()
    }
}

/// Whether a command that may write has to wait, because it could touch a key that is in flight.
#[inline]
pub fn holds(engine: &Engine, client: &Client, command: CommandRef, args: Args) -> bool {
    !engine.migrations.locked.is_empty() && may_touch_locked(engine, client, command, args)
}

#[cold]
fn may_touch_locked(engine: &Engine, client: &Client, command: CommandRef, args: Args) -> bool {
    let Migrations { locked, is_awaited, .. } = &engine.migrations;
    let collides = |command: CommandRef, args: Args| {
        let mut keys = command.keys_in(args).peekable();
        // A script may use any key, and a write that names none changes whole databases.
        let is_script = command.is(Flag::MayReplicate) && command.is(Flag::NoScript);
        if is_script || command.is(Flag::Write) && keys.peek().is_none() {
            is_awaited.set(true);
            return true;
        }
        command.name == "migrate" && is_awaited.get()
            || command.is(Flag::Write) && keys.any(|(key, _)| locked.contains_key(key))
    };
    match &client.session.transaction {
        Some(transaction) if command.name == "exec" => {
            transaction.queued.iter().any(|(command, request)| collides(*command, request.args()))
        }
        Some(_) => false,
        None => collides(command, args),
    }
}

pub fn start(context: &mut Context, order: Order) -> Outcome {
    let asker = context.can_wait().then_some(context.client.id);
    let Context { engine, client, host } = context;
    for object in order.objects.iter().filter(|_| !order.keeps_source) {
        *engine.migrations.locked.entry(object.key().to_vec()).or_default() += 1;
    }
    let id = link::open(engine, order, asker);
    if asker.is_some() {
        engine.clients.waits.begin(client, Wait::Work, None);
        return Ok(());
    }
    // Nothing else may run inside a transaction or a script, so all clients wait with it.
    while engine.migrations.migrations.get(&id).is_some_and(|migration| !migration.is_over()) {
        engine.interlude(Interlude::Link, *host, POLL);
        link::check_timeout(engine, id);
    }
    conclude(engine, id).map(|()| client.output.reply.ok())
}

/// Deletes the keys that were accepted, lets go of the rest, and gives the command's outcome.
fn conclude(engine: &mut Engine, id: ClientId) -> Outcome {
    let Some(migration) = engine.migrations.migrations.remove(&id) else { return Ok(()) };
    let order = &migration.order;
    if !order.keeps_source {
        for key in order.objects.iter().map(Object::key) {
            let locked = &mut engine.migrations.locked;
            locked.get_mut(key).into_iter().for_each(|count| *count -= 1);
            if locked.get(key) == Some(&0) {
                locked.remove(key);
            }
        }
        // On a server that has become a replica meanwhile, the keys are its primary's.
        let owns_keys = order.is_from_replica || !engine.replication.is_replica();
        let mut keys = engine.keyspace.keys(order.db);
        let accepted = migration.accepted().filter(|_| owns_keys);
        let deleted: Vec<_> = accepted.filter(|key| keys.delete(key)).collect();
        keys.propagate_as_many(&[b"DEL"], deleted);
        engine.keyspace.effects.end_command(order.db, b"");
    }
    if engine.migrations.locked.is_empty() {
        engine.migrations.is_awaited.set(false);
    }
    link::release(engine, id, &migration);
    waiting::retry_all(engine);
    let outcome = migration.outcome();
    engine.keyspace.effects.garbage.push(Box::new(migration));
    outcome
}

/// Answers those whose shipments are over. Only between units.
pub fn conclude_finished(engine: &mut Engine) {
    if engine.clients.pause.scope().is_some() || super::gate::is_handing_over(engine) {
        return;
    }
    let finished = engine.migrations.migrations.iter().filter(|(_, migration)| migration.is_over());
    for (id, asker) in
        finished.filter_map(|(id, migration)| Some((*id, migration.asker?))).collect::<Vec<_>>()
    {
        if !waiting::resume(engine, asker, |engine, client| {
            conclude(engine, id).map(|()| client.output.reply.ok())
        }) {
            _ = dispatch::in_background(engine, |engine| conclude(engine, id));
        }
    }
}

/// Ten times a second.
pub fn tick(engine: &mut Engine) {
    for id in Vec::from_iter(engine.migrations.migrations.keys().copied()) {
        link::check_timeout(engine, id);
    }
    conclude_finished(engine);
    link::close_stale(engine);
}
