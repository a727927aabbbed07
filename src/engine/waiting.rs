//! Clients whose command cannot finish yet, and how each is set going again.

use super::{Engine, Host, dispatch, pipeline};
use crate::client_id::ClientId;
use crate::commands::{Finish, Outcome};
use crate::resp::{Error, Reply};
use crate::services::clients::Ending;
use crate::services::clients::{Client, Copies, Wait};

pub const NO_AOF: Error =
    Error::fixed("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

/// Replies if the copies exist or it `gives_up`, and says whether it has replied.
pub fn answer(engine: &Engine, copies: Copies, reply: &mut Reply, gives_up: bool) -> bool {
    let online = engine.replication.replicas.online();
    match copies {
        Copies::Applied { replicas, offset } => {
            let count = online.filter(|replica| replica.applied >= offset).count() as i64;
            (gives_up || count >= replicas).then(|| reply.integer(count)).is_some()
        }
        Copies::Synced { needs_local: true, .. } if !engine.config.appendonly => {
            reply.error(&NO_AOF);
            true
        }
        Copies::Synced { replicas, offset, needs_local, batch } => {
            let is_local = engine.storage.log.synced() >= Some(batch);
            let count = online.filter(|replica| replica.synced >= offset).count();
            let is_over = gives_up || ((is_local || !needs_local) && count >= replicas);
            if is_over {
                reply.array(2);
                reply.bit(is_local);
                reply.integer(count);
            }
            is_over
        }
    }
}

/// Takes a client off every list of waiters.
pub fn cancel(engine: &mut Engine, client: &mut Client) {
    if engine.clients.cancel_wait(client) == Some(Wait::Keys) {
        engine.observers.blocked.remove(client.id);
    }
}

/// Ends a client's wait with the reply that `finish` gives, as a unit of its own. Says whether
/// the client was still there.
pub fn resume(
    engine: &mut Engine,
    id: ClientId,
    finish: impl FnOnce(&mut Engine, &mut Client) -> Outcome,
) -> bool {
    let Some(mut client) = engine.clients.slots.check_out(id) else { return false };
    let reply_start = client.output.end();
    cancel(engine, &mut client);
    client.input.next = None;
    dispatch::begin_unit(engine, client.role);
    if let Err(error) = finish(engine, &mut client) {
        dispatch::fail(engine, &mut client, &error);
    }
    engine.observers.inform(&mut engine.keyspace, &mut engine.clients, &engine.config, Some(id));
    dispatch::end_unit(engine, &mut client, reply_start);
    engine.clients.waits.requeue(&mut client);
    engine.clients.check_in(client);
    true
}

pub fn resume_with_ok(engine: &mut Engine, id: ClientId) {
    engine.clients.waits.end(id, Ending::Ok);
    answer_ended(engine);
}

/// Sends a request through the gate again, to run the part that follows its worker's.
pub fn retry_with(engine: &mut Engine, id: ClientId, finish: Finish) {
    let Some(mut client) = engine.clients.slots.check_out(id) else {
        return engine.keyspace.effects.garbage.push(Box::new(finish));
    };
    (client.wait, client.input.finish) = (None, Some(finish));
    engine.clients.waits.requeue(&mut client);
    engine.clients.check_in(client);
}

/// Ends an open-ended wait as if its time were up, or with an error. Says whether there was one.
pub fn interrupt(engine: &mut Engine, id: ClientId, error: Option<Error>) -> bool {
    let is_blocked =
        engine.clients.slots.get(id).is_some_and(|it| it.wait.is_some_and(Wait::is_open_ended));
    if is_blocked {
        engine.clients.waits.end(id, error.map_or(Ending::Timeout, Ending::Error));
        answer_ended(engine);
    }
    is_blocked
}

pub fn answer_ended(engine: &mut Engine) {
    while let Some((id, ending)) = engine.clients.waits.next_ending() {
        let Some(wait) = engine.clients.slots.get(id).and_then(|client| client.wait) else {
            continue;
        };
        resume(engine, id, |engine, client| {
            // A command that blocks is counted when it ends.
            if let (Wait::Keys, Some(command)) = (wait, client.activity.last_command) {
                let stats = &mut engine.metrics.stats.commands[command.id()];
                stats.micros.record(0);
                stats.failed += u64::from(matches!(ending, Ending::Error(_)));
            }
            match (ending, wait) {
                (Ending::Error(error), _) => return Err(error),
                (Ending::Ok, _) => client.reply().ok(),
                (_, Wait::Copies(copies)) => _ = answer(engine, copies, client.reply(), true),
                _ => client.reply().nil_array(),
            }
            Ok(())
        });
    }
}

/// Something that the gate waits for may have changed.
pub fn retry_all(engine: &mut Engine) {
    engine.clients.retry_held();
    engine.observers.blocked.retry_deferred();
}

/// The disk or a replica has made progress.
pub fn check_conditions(engine: &mut Engine) {
    for id in engine.clients.waits.awaiting_copies() {
        let Some(Wait::Copies(copies)) = engine.clients.slots.get(id).and_then(|it| it.wait) else {
            continue;
        };
        if answer(engine, copies, &mut Reply::default(), false) {
            interrupt(engine, id, None);
        }
    }
}

pub fn time_out(engine: &mut Engine) {
    engine.clients.waits.time_out(engine.clock.now());
    answer_ended(engine);
}

/// Gives one turn to each client that is queued now.
pub fn run_queued(engine: &mut Engine, host: &mut dyn Host) {
    for _ in 0..engine.clients.waits.queue_len() {
        if let Some(id) = engine.clients.dequeue() {
            pipeline::receive(engine, id, &[], host);
        }
    }
}
