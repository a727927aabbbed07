//! Clients whose command cannot finish yet, and how each is set going again.

use std::collections::{BTreeSet, VecDeque};

use foldhash::HashMap;

use super::client::{Client, ClientId};
use super::{Engine, Host, dispatch, pipeline};
use crate::clock::Timestamp;
use crate::commands::{Finish, Outcome};
use crate::resp::{Error, Reply};

/// Replies if its condition holds or it is told to give up, and says whether it has replied.
pub type Condition = Box<dyn Fn(&Engine, &mut Reply, bool) -> bool>;

pub enum Wait {
    /// The gate held its request back. It tries again when something changes.
    Retry,
    /// Whoever does the work has its id, and calls `resume`.
    Work,
    Keys,
    /// For the disk or the replicas to catch up.
    Condition(Condition),
}

impl Wait {
    /// Whether it may go on for ever, so that `CLIENT UNBLOCK` or a hang-up ends it.
    pub fn is_open_ended(&self) -> bool {
        matches!(self, Self::Keys | Self::Condition(_))
    }
}

#[derive(Default)]
pub struct Waiting {
    /// Clients with requests left to run, in the order of their turns.
    queue: VecDeque<ClientId>,
    retrying: Vec<ClientId>,
    conditional: BTreeSet<ClientId>,
    timeouts: BTreeSet<(Timestamp, ClientId)>,
    deadlines: HashMap<ClientId, Timestamp>,
}

impl Waiting {
    pub fn has_runnable(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Gives a client another turn, after those that are waiting for theirs.
    pub fn requeue(&mut self, client: &mut Client) {
        if !std::mem::replace(&mut client.is_queued, true) {
            self.queue.push_back(client.id);
        }
    }

    pub fn next_timeout(&self) -> Option<Timestamp> {
        self.timeouts.first().map(|(deadline, _)| *deadline)
    }

    pub fn timeout_count(&self) -> usize {
        self.timeouts.len()
    }
}

pub fn begin(engine: &mut Engine, client: &mut Client, wait: Wait, deadline: Option<Timestamp>) {
    let waiting = &mut engine.waiting;
    match wait {
        Wait::Retry => waiting.retrying.push(client.id),
        Wait::Condition(_) => _ = waiting.conditional.insert(client.id),
        Wait::Work | Wait::Keys => {}
    }
    if let Some(deadline) = deadline {
        waiting.timeouts.insert((deadline, client.id));
        waiting.deadlines.insert(client.id, deadline);
    }
    client.wait = Some(wait);
}

/// Takes a client off every list of waiters.
pub fn cancel(engine: &mut Engine, client: &mut Client) {
    match client.wait.take() {
        None => return,
        Some(Wait::Keys) => engine.observers.blocked.remove(client.id),
        Some(Wait::Condition(_)) => _ = engine.waiting.conditional.remove(&client.id),
        Some(Wait::Retry | Wait::Work) => {}
    }
    client.active_at = engine.clock.now();
    if let Some(deadline) = engine.waiting.deadlines.remove(&client.id) {
        engine.waiting.timeouts.remove(&(deadline, client.id));
    }
}

/// Ends a client's wait with the reply that `finish` gives, as a unit of its own. Says whether
/// the client was still there.
pub fn resume(
    engine: &mut Engine,
    id: ClientId,
    finish: impl FnOnce(&mut Engine, &mut Client) -> Outcome,
) -> bool {
    let Some(mut client) = engine.clients.check_out(id) else { return false };
    let reply_start = client.output.end();
    cancel(engine, &mut client);
    client.input.next = None;
    dispatch::begin_unit(engine, client.role);
    if let Err(error) = finish(engine, &mut client) {
        dispatch::fail(engine, &mut client, &error);
    }
    engine.observers.inform(&mut engine.keyspace, &mut engine.clients, &engine.config, Some(id));
    dispatch::end_unit(engine, &mut client, reply_start);
    engine.waiting.requeue(&mut client);
    engine.clients.check_in(client);
    true
}

pub fn resume_with_ok(engine: &mut Engine, id: ClientId) {
    resume(engine, id, |_, client| {
        client.output.reply.ok();
        Ok(())
    });
}

/// Sends a request through the gate again, to run the part that follows its worker's.
pub fn retry_with(engine: &mut Engine, id: ClientId, finish: Finish) {
    let Some(mut client) = engine.clients.check_out(id) else {
        return engine.keyspace.effects.garbage.push(Box::new(finish));
    };
    (client.wait, client.input.finish) = (None, Some(finish));
    engine.waiting.requeue(&mut client);
    engine.clients.check_in(client);
}

/// Ends an open-ended wait as if its time were up, or with an error. Says whether there was one.
pub fn interrupt(engine: &mut Engine, id: ClientId, error: Option<Error>) -> bool {
    let Some(client) = engine.clients.get(id) else { return false };
    let mut reply = Reply::new(client.output.reply.protocol);
    match &client.wait {
        Some(Wait::Keys) => reply.nil_array(),
        Some(Wait::Condition(condition)) => _ = condition(engine, &mut reply, true),
        _ => return false,
    }
    // A command that blocks is counted when it ends.
    if let (Some(Wait::Keys), Some(command)) = (&client.wait, client.last_command) {
        engine.metrics.stats.commands[command.id()].micros.record(0);
        engine.metrics.stats.commands[command.id()].failed += u64::from(error.is_some());
    }
    resume(engine, id, |_, client| {
        error.map_or(Ok(()), Err)?;
        client.output.reply.append(reply);
        Ok(())
    })
}

/// Something that the gate waits for may have changed.
pub fn retry_all(engine: &mut Engine) {
    for id in std::mem::take(&mut engine.waiting.retrying) {
        let Some(mut client) = engine.clients.check_out(id) else { continue };
        client.wait = None;
        engine.waiting.requeue(&mut client);
        engine.clients.check_in(client);
    }
    engine.observers.blocked.retry_deferred();
}

/// The disk or a replica has made progress.
pub fn check_conditions(engine: &mut Engine) {
    for id in engine.waiting.conditional.clone() {
        let Some(client) = engine.clients.get(id) else { continue };
        let Some(Wait::Condition(condition)) = &client.wait else { continue };
        let mut reply = Reply::new(client.output.reply.protocol);
        if condition(engine, &mut reply, false) {
            resume(engine, id, |_, client| {
                client.output.reply.append(reply);
                Ok(())
            });
        }
    }
}

pub fn time_out(engine: &mut Engine) {
    while engine.waiting.next_timeout().is_some_and(|deadline| deadline < engine.clock.now())
        && let Some((_, id)) = engine.waiting.timeouts.pop_first()
    {
        interrupt(engine, id, None);
    }
}

/// Gives one turn to each client that is queued now.
pub fn run_queued(engine: &mut Engine, host: &mut dyn Host) {
    for _ in 0..engine.waiting.queue.len() {
        let Some(id) = engine.waiting.queue.pop_front() else { break };
        if let Some(client) = engine.clients.get_mut(id) {
            client.is_queued = false;
            pipeline::receive(engine, id, &[], host);
        }
    }
}
