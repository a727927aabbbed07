//! Runs one request: the gate, the handler, and everything that follows from what it did.

use super::call::Context;
use super::commands::Handler;
use super::gate::{self, Verdict};
use super::waiting;
use super::{Engine, blocking, replication};
use crate::commands::CommandRef;
use crate::commands::{Call, Flag, Later, Outcome};
use crate::keyspace::{Batch, Expiring};
use crate::resp::chain::Offset;
use crate::resp::{Args, Error, Request};
use crate::services::clients::Wait;
use crate::services::clients::{Client, Role};
use crate::services::metrics::Monitors;

/// Takes a request from a connection or from the log.
#[inline]
pub fn dispatch(context: &mut Context, command: Option<CommandRef>, args: Args) {
    context.client.activity.last_command = command;
    let (verdict, reply_start) = begin_request(context, command, args);
    match verdict {
        Verdict::Run(command) => match &mut context.client.session.transaction {
            Some(transaction) if !command.is(Flag::Unqueued) => {
                transaction.push(command, args);
                context.client.charge_input();
                context.reply().raw(b"+QUEUED\r\n");
            }
            _ => _ = execute(context, command, args),
        },
        Verdict::Wait => {
            context.client.input.keep(args);
            context.engine.clients.waits.begin(context.client, Wait::Held, None);
        }
        Verdict::Refuse(error) => refuse(context, command, error),
    }
    end_unit(context.engine, context.client, reply_start);
    if context.client.role == Role::Primary && context.client.wait.is_none() {
        replication::replica::applied(context.engine, context.client, args.encoded());
    }
    if context.engine.observers.blocked.has_ready() {
        blocking::serve(context.engine, context.host);
    }
}

/// Runs the command of a blocked client again, or refuses it. Says whether that was done: if the
/// gate holds it back, the client stays blocked.
pub fn wake(context: &mut Context, command: CommandRef, args: Args) -> bool {
    let (verdict, reply_start) = begin_request(context, Some(command), args);
    let is_held_back = matches!(verdict, Verdict::Wait);
    match verdict {
        Verdict::Run(command) => _ = execute(context, command, args),
        Verdict::Wait => {}
        Verdict::Refuse(error) => {
            waiting::cancel(context.engine, context.client);
            refuse(context, Some(command), error);
        }
    }
    let Context { engine, client, .. } = context;
    if client.wait.is_none() {
        client.input.next = None;
        engine.clients.waits.requeue(client);
    }
    end_unit(engine, client, reply_start);
    !is_held_back
}

/// Begins a request's unit, and returns the gate's verdict and where the reply will start.
#[inline(always)]
fn begin_request(
    context: &mut Context,
    command: Option<CommandRef>,
    args: Args,
) -> (Verdict, Offset) {
    begin_unit(context.engine, context.client.role);
    let verdict = gate::admit(context, command, args);
    let Context { engine, client, .. } = context;
    // Making room may have evicted a key that this very client tracks.
    engine.clients.deliver_kept(client);
    client.output.reply.chain.budget = engine.clients.limits.budget(client);
    (verdict, client.output.end())
}

/// Stops the clock for what follows.
#[inline]
pub fn begin_unit(engine: &mut Engine, role: Role) {
    if engine.depth > 0 {
        return;
    }
    engine.keyspace.now = engine.clock.now();
    engine.keyspace.effects.propagation.time = engine.clock.micros();
    engine.keyspace.effects.observed = engine.observers.are_present(&engine.config);
    engine.keyspace.expiring = match role.is_replay() {
        true => Expiring::Ignore,
        false if may_expire(engine) => Expiring::Delete,
        false => Expiring::Hide,
    };
}

/// Whether expired keys are deleted here. A replica leaves that to its primary.
#[inline]
pub fn may_expire(engine: &Engine) -> bool {
    may_delete(engine) && !engine.replication.is_replica()
}

/// Whether this server may now delete keys of its own accord.
#[inline]
pub fn may_delete(engine: &Engine) -> bool {
    engine.clients.pause.scope().is_none()
        && engine.storage.log.refusal().is_none()
        && !gate::is_handing_over(engine)
}

#[cold]
fn refuse(context: &mut Context, command: Option<CommandRef>, mut error: Error) {
    let Context { engine, client, .. } = context;
    client.input.finish = None;
    if let Some(command) = command {
        engine.metrics.stats.commands[command.id()].rejected += 1;
    }
    if command.is_some_and(|command| command.name == "exec") {
        let cause = error.text().strip_prefix("ERR ").unwrap_or(error.text());
        error = Error::new(format!("EXECABORT Transaction discarded because of: {cause}"));
        engine.observers.watches.forget(client.id);
        client.session.transaction = None;
    } else if let Some(transaction) = &mut client.session.transaction {
        transaction.is_doomed = true;
    }
    fail(engine, client, &error);
}

/// Replies with an error, and counts it.
#[cold]
pub fn fail(engine: &mut Engine, client: &mut Client, error: &Error) {
    client.output.reply.error(error);
    engine.metrics.stats.count_error(error.code());
    if client.role.is_replay() {
        client.failure.get_or_insert_with(|| error.clone());
    }
}

/// Runs a command that has been admitted, and replies, also with its error. Transactions and
/// scripts call this for each of their commands.
#[inline]
pub fn execute(context: &mut Context, command: CommandRef, args: Args) -> Outcome {
    if command.is_renamed {
        return execute_by_original_name(context, command, args);
    }
    let (db, reply_start) = (context.client.session.db, context.client.output.end());
    let started = if context.engine.depth > 0 {
        context.engine.clock.read()
    } else {
        context.engine.clock.micros()
    };
    let is_rerun = context.engine.depth == 0
        && (context.client.input.finish.is_some() || context.client.wait.is_some());
    if !is_rerun
        && !context.engine.metrics.monitors.is_empty()
        && !Monitors::show_afterwards(command)
    {
        show(context.engine, context.client, command, args);
    }
    let mut later = None;
    context.engine.keyspace.counts_lookups = !command.is(Flag::Write);
    context.engine.keyspace.stamps_lookups =
        !context.client.session.no_touch || command.name == "touch";
    context.engine.depth += 1;
    let outcome = match context.engine.handlers[command.id()] {
        None => {
            context.engine.table.help(command, &mut context.client.output.reply);
            Ok(())
        }
        Some(Handler::Data(handler)) => {
            run_on_data(context, handler, args.at(command.name_len.into()), &mut later)
        }
        Some(Handler::Server(handler)) => handler(context, args.at(command.name_len.into())),
    };
    let Context { engine, client, .. } = context;
    engine.depth -= 1;
    if let Err(error) = &outcome {
        client.output.truncate(reply_start);
        fail(engine, client, error);
    }
    engine.keyspace.effects.end_command(db, args.encoded());
    if !engine.keyspace.effects.changes.is_empty() {
        engine.observers.inform(
            &mut engine.keyspace,
            &mut engine.clients,
            &engine.config,
            Some(client.id),
        );
    }
    if engine.observers.tracking.is_active() {
        let is_over = engine.depth == 0 && client.session.transaction.is_none();
        let to = &mut (&mut engine.clients, &engine.observers.pubsub);
        engine.observers.tracking.after_command(client.id, command, args, is_over, to);
    }
    if engine.depth > 0 && engine.clients.outbox.is_full() {
        // The rest of the unit may write, and all that it writes goes into the open batch.
        let batch = engine.keyspace.effects.unsynced.await_open_batch();
        engine.clients.deliver_messages(None, batch);
    }
    if client.role != Role::Aof {
        engine.clock.read();
        let micros = engine.clock.micros().0.saturating_sub(started.0);
        if later.is_none() {
            client.activity.commands_run += 1;
            engine.metrics.stats.commands[command.id()].failed += u64::from(outcome.is_err());
            let sender = || [client.endpoint.remote.clone(), client.session.name.clone()];
            engine.metrics.record(&engine.config, command, args, micros, sender);
            if !engine.metrics.monitors.is_empty() && Monitors::show_afterwards(command) {
                show(engine, client, command, args);
            }
        }
    }
    match later {
        Some(later) => put_off(engine, client, args, later),
        None if is_rerun => waiting::cancel(engine, client),
        None => {}
    }
    outcome
}

#[inline]
fn run_on_data(
    context: &mut Context,
    handler: fn(&mut Call, Args) -> Outcome,
    args: Args,
    later: &mut Option<Later>,
) -> Outcome {
    let can_wait = context.can_wait();
    let Context { engine, client, .. } = context;
    let call = &mut Call {
        keys: engine.keyspace.keys(client.session.db),
        reply: &mut client.output.reply,
        config: &engine.config,
        reads_all_keys: client.role.is_replay() || engine.acl.reads_all_keys(client.id),
        later: can_wait.then_some(later),
        shared_request: client.input.next.as_ref().filter(|_| can_wait),
    };
    match client.input.finish.take() {
        Some(finish) => finish(call, args),
        None => handler(call, args),
    }
}

/// The log must not depend on `rename-command`, which may be different when it is read.
#[cold]
fn execute_by_original_name(context: &mut Context, mut command: CommandRef, args: Args) -> Outcome {
    let arguments: Vec<_> =
        [command.container_name().as_bytes()].into_iter().chain(args.at(1)).collect();
    command.is_renamed = false;
    execute(context, command, Request::new(&arguments).args())
}

#[cold]
fn put_off(engine: &mut Engine, client: &mut Client, args: Args, later: Later) {
    client.input.keep(args);
    match later {
        Later::Block(block) => blocking::begin(engine, client, block),
        Later::Offload(work) => {
            let id = client.id;
            engine.clients.waits.begin(client, Wait::Work, None);
            engine.workers.run(work, move |engine, finish| waiting::retry_with(engine, id, finish));
        }
    }
}

/// Ends a client's unit. Its reply, from `reply_start` on, and its messages are held for as long
/// as anything that it has shown is not safe on disk.
#[inline(always)]
pub fn end_unit(engine: &mut Engine, client: &mut Client, reply_start: Offset) {
    // The command may have changed the client's class, whose limit is checked from here on.
    client.output.reply.chain.budget.unsent = usize::MAX;
    client.drop_unwanted_reply(reply_start);
    if engine.depth > 0 {
        return;
    }
    let effects = &mut engine.keyspace.effects;
    if effects.propagation.end_unit() {
        client.last_write = (effects.unsynced.open(), effects.propagation.position());
    }
    client.shown = client.shown.max(effects.unsynced.take_shown());
    // A primary gets no replies, and must go on hearing from a replica whose disk is slow.
    if client.shown > effects.unsynced.released() && !client.role.is_replay() {
        client.output.hold_reply(reply_start, client.shown);
    }
    if effects.observed || !engine.clients.outbox.is_empty() {
        let shown = client.shown;
        deliver_messages(engine, Some(client), shown);
    }
}

/// Runs a change that no client asked for, such as expiry, as a unit of its own.
pub fn in_background<R>(engine: &mut Engine, change: impl FnOnce(&mut Engine) -> R) -> R {
    begin_unit(engine, Role::Normal);
    let result = change(engine);
    engine.observers.inform(&mut engine.keyspace, &mut engine.clients, &engine.config, None);
    engine.keyspace.effects.propagation.end_unit();
    let shown = engine.keyspace.effects.unsynced.take_shown();
    deliver_messages(engine, None, shown);
    result
}

fn deliver_messages(engine: &mut Engine, sender: Option<&mut Client>, shown: Batch) {
    engine.observers.tracking.end_unit(&mut (&mut engine.clients, &engine.observers.pubsub));
    engine.clients.deliver_messages(sender, shown);
}

fn show(engine: &mut Engine, client: &Client, command: CommandRef, args: Args) {
    let (db, address) = (client.session.db, &client.endpoint.remote);
    let origin = match client.role {
        Role::Aof => return,
        Role::Script => format!("{db} lua"),
        _ if client.endpoint.is_unix => format!("{db} unix:{}", address.trim_end_matches(":0")),
        _ => format!("{db} {address}"),
    };
    engine.metrics.monitors.show(
        &mut engine.clients.outbox,
        engine.clock.micros(),
        &origin,
        command,
        args,
    );
}
