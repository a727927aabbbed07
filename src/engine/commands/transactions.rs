//! Transactions. The queue is filled by `dispatch`, and runs as one unit.

use super::prelude::*;
use crate::engine::{dispatch, gate, replication};
use crate::services::clients::{Replies, Transaction};

const IMMEDIATE: &[Flag] = &[Flag::Fast, Flag::AllowBusy, Flag::Unqueued];

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "transactions", categories: &[Category::Transaction], commands: &[
    Command::new("multi", 1, Server(multi)).flags(ON_CONNECTION).flags(IMMEDIATE)
        .doc("", "Starts queueing commands."),
    Command::new("exec", 1, Server(exec)).flags(ON_CONNECTION)
        .flags(&[Flag::SkipSlowlog, Flag::Unqueued])
        .doc("", "Runs the queued commands as one, unless a watched key has changed."),
    Command::new("discard", 1, Server(discard)).flags(ON_CONNECTION).flags(IMMEDIATE)
        .doc("", "Drops the queued commands."),
    Command::new("watch", -2, Server(watch)).flags(ON_CONNECTION).flags(IMMEDIATE)
        .keys(KeySpec::all_from(1, INSPECT))
        .doc("key [key ...]", "Makes the next EXEC depend on keys staying as they are."),
    Command::new("unwatch", 1, Server(unwatch)).fast().flags(ON_CONNECTION).flags(&[Flag::AllowBusy])
        .doc("", "Stops watching all keys."),
]};

const DOOMED: Error = Error::fixed("EXECABORT Transaction discarded because of previous errors.");

fn multi(context: &mut Context, _: Args) -> Outcome {
    if context.client.session.transaction.is_some() {
        return Err(Error::fixed("ERR MULTI calls can not be nested"));
    }
    context.client.session.transaction = Some(Transaction::default());
    context.ok()
}

fn discard(context: &mut Context, args: Args) -> Outcome {
    context.client.session.transaction.take().ok_or(Error::fixed("ERR DISCARD without MULTI"))?;
    unwatch(context, args)
}

fn watch(context: &mut Context, keys: Args) -> Outcome {
    if context.client.session.transaction.is_some() {
        return Err(Error::fixed("ERR WATCH inside MULTI is not allowed"));
    }
    let Context { engine, client, .. } = context;
    // A key that has already expired must not count as changing when it is deleted.
    keys.for_each(|key| _ = engine.keyspace.keys(client.session.db).peek(key));
    engine.observers.inform(&mut engine.keyspace, &mut engine.clients, &engine.config, None);
    for key in keys {
        let exists = engine.keyspace.keys(client.session.db).peek(key).is_some();
        engine.observers.watches.add(client.id, client.session.db, key, exists);
    }
    context.ok()
}

fn unwatch(context: &mut Context, _: Args) -> Outcome {
    context.engine.observers.watches.forget(context.client.id);
    context.ok()
}

fn exec(context: &mut Context, _: Args) -> Outcome {
    let Context { engine, client, .. } = context;
    let transaction =
        client.session.transaction.take().ok_or(Error::fixed("ERR EXEC without MULTI"))?;
    if transaction.queued.iter().any(|(command, _)| command.is(Flag::Admin)) {
        replication::prepare_for_promotion(engine);
    }
    let mut is_disturbed = engine.observers.watches.is_disturbed(client.id);
    for watched in engine.observers.watches.forget(client.id) {
        // This also makes the reply wait for the write that disturbed the key.
        is_disturbed |=
            engine.keyspace.keys(watched.db).peek(&watched.key).is_some() != watched.existed;
    }
    if transaction.is_doomed {
        return Err(DOOMED);
    }
    if is_disturbed {
        context.reply().nil_array();
        return Ok(());
    }
    context.reply().array(transaction.queued.len());
    let replies = std::mem::replace(&mut context.client.session.replies, Replies::On);
    context.client.is_in_exec = true;
    for (command, request) in &transaction.queued {
        let Context { engine, client, .. } = context;
        let allowed = gate::check_acl(
            engine,
            client,
            *command,
            request.args(),
            crate::services::acl::Place::Exec,
        );
        match allowed.and_then(|()| gate::check_queued(client, *command)) {
            Ok(()) => _ = dispatch::execute(context, *command, request.args()),
            Err(error) => dispatch::fail(engine, client, &error),
        }
    }
    context.client.is_in_exec = false;
    if context.client.session.replies == Replies::On {
        context.client.session.replies = replies;
    }
    Ok(())
}
