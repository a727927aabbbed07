//! Clients that wait for a key to get something to take. They are served in order of arrival,
//! straight after the unit that filled the key, by running their command again.

use std::sync::Arc;

use super::call::Context;
use super::{Engine, Host, dispatch};
use crate::commands::{Block, Flag};
use crate::services::clients::Wait;
use crate::services::clients::{Client, Closing};

pub fn begin(engine: &mut Engine, client: &mut Client, mut block: Block) {
    // A client that was woken for nothing keeps its place and its deadline.
    if client.wait.is_some() {
        return;
    }
    if let Some(request) = block.request.take() {
        client.input.next = Some(Arc::new(request));
    }
    engine.clients.waits.begin(client, Wait::Keys, block.deadline);
    engine.observers.blocked.add(client.id, client.session.db, block);
}

/// Serves the waiters of every key that has changed.
pub fn serve(engine: &mut Engine, host: &mut dyn Host) {
    while engine.depth == 0
        && let Some(mut ready) = engine.observers.blocked.next_ready()
    {
        let mut is_deferred = false;
        loop {
            let object = engine.keyspace.databases()[ready.db.position()].objects().get(&ready.key);
            let kind = object.map(|object| object.kind());
            let Some(id) = engine.observers.blocked.next_waiter(&mut ready, kind) else { break };
            let Some(mut client) = engine.clients.slots.check_out(id) else { continue };
            // No later waiter may take what one that is held back has a claim to.
            let takes = client.activity.last_command.is_some_and(|command| command.is(Flag::Write));
            if client.closing == Closing::No && !(is_deferred && takes) {
                is_deferred |= !run_again(&mut Context { engine, client: &mut client, host });
            }
            engine.clients.check_in(client);
        }
        if is_deferred {
            engine.observers.blocked.defer(ready);
        }
    }
}

/// Says whether the gate let the client's command through, or refused it.
fn run_again(context: &mut Context) -> bool {
    let waiting = context.client.input.next.clone().zip(context.client.activity.last_command);
    waiting.is_none_or(|(request, command)| dispatch::wake(context, command, request.args()))
}
