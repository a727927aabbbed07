//! Decides whether a command may run now, must wait, or is refused. The checks are in Redis's
//! order, so that a request with two faults gets the same error.
//!
//! A request and a woken waiter pass `admit`. So does `EXEC`, for all that it has queued. A script
//! passes it as something that may write, and `check_write` for the write that it then makes.

use super::call::Context;
use super::health::Health;
use super::replication::replica::Shortage;
use super::storage::{self, Admission};
use super::{Engine, Interlude, memory_limit, migration, replication};
use crate::commands::CommandRef;
use crate::commands::{Flag, Flags};
use crate::pages::ceiling;
use crate::resp::{Args, Error, error};
use crate::services::acl::{Place, Refusal};
use crate::services::clients::{Client, Closing, Role, Transaction};

const NO_AUTH: Error = Error::fixed("NOAUTH Authentication required.");
const NOT_IN_TRANSACTION: Error = Error::fixed("ERR Command not allowed inside a transaction");
const REPLICA_COMMAND: Error = Error::fixed("ERR Replica can't interact with the keyspace");
const LOADING: Error = Error::fixed("LOADING Redis is loading the dataset in memory");

pub enum Verdict {
    Run(CommandRef),
    Wait,
    Refuse(Error),
}

#[inline(always)]
pub fn admit(context: &mut Context, command: Option<CommandRef>, args: Args) -> Verdict {
    let Some(command) = command.or_else(|| find_unlisted(context, args)) else {
        return Verdict::Refuse(context.engine.table.unknown(args));
    };
    match must_wait(context, command, args) {
        Ok(false) => Verdict::Run(command),
        Ok(true) => Verdict::Wait,
        Err(error) => Verdict::Refuse(error),
    }
}

/// A script that declares `no-writes` need not wait as writes do.
#[inline(always)]
fn effective_flags(engine: &Engine, command: CommandRef, args: Args) -> Flags {
    let is_harmless =
        command.is(Flag::MayReplicate) && engine.scripts.declares_no_writes(command, args);
    command.flags.without(Flags::of(if is_harmless { &[Flag::MayReplicate] } else { &[] }))
}

/// `EXEC` does whatever any of its commands does, and is allowed only where all of them are.
fn flags_of_exec(engine: &Engine, transaction: &Transaction) -> Flags {
    const ALLOWANCES: Flags = Flags::of(&[Flag::Stale, Flag::Loading]);
    let (mut any, mut all) = (Flags::default(), ALLOWANCES);
    for (command, request) in &transaction.queued {
        let flags = effective_flags(engine, *command, request.args());
        any = any.union(flags);
        all = all.intersection(flags);
    }
    any.without(ALLOWANCES).union(all)
}

pub fn check_acl(
    engine: &mut Engine,
    client: &Client,
    command: CommandRef,
    args: Args,
    place: Place,
) -> Result<(), Error> {
    engine.acl.check(client.id, command, args, place).map_err(|it| log_refusal(engine, client, *it))
}

pub fn log_refusal(engine: &mut Engine, client: &Client, refusal: Refusal) -> Error {
    let line = super::monitoring::describe(engine, client);
    engine.acl.log.record(refusal.incident, line, engine.clock.now(), engine.config.acllog_max_len);
    refusal.error
}

#[cold]
fn find_unlisted(context: &mut Context, args: Args) -> Option<CommandRef> {
    let name = args.peek(0)?;
    // A web page can make a browser send these, followed by lines of its own choosing.
    if name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:") {
        log::warn!("Closing {}: it sent an HTTP request", context.client.endpoint.remote);
        context.client.closing = Closing::Now;
    }
    context.engine.table.find_original(args).filter(|_| context.client.role.is_replay())
}

#[inline(always)]
fn must_wait(context: &mut Context, command: CommandRef, args: Args) -> Result<bool, Error> {
    let Context { engine, client, .. } = context;
    if !command.accepts(args.len()) {
        return Err(Error::wrong_arity(command.name));
    }
    if client.role.is_replay() {
        return Ok(client.role == Role::Primary && holds_primary(engine, client, command, args));
    }
    if !client.session.is_authenticated
        && !command.is(Flag::NoAuth)
        && engine.acl.requires_authentication()
    {
        return Err(NO_AUTH);
    }
    let (mut flags, mut bytes) = (effective_flags(engine, command, args), args.encoded().len());
    let mut is_queued = false;
    if let Some(transaction) = &client.session.transaction {
        if command.is(Flag::NoMulti) {
            return Err(NOT_IN_TRANSACTION);
        } else if command.name == "exec" {
            (flags, bytes) = (flags_of_exec(engine, transaction), transaction.bytes);
        } else if !command.is(Flag::Unqueued) {
            is_queued = true;
        }
    }
    check_acl(
        engine,
        client,
        command,
        args,
        if client.session.transaction.is_some() { Place::Multi } else { Place::TopLevel },
    )?;
    let may_write = flags.has(Flag::Write) || flags.has(Flag::MayReplicate);
    if engine.config.maxmemory != 0 && engine.interlude.is_none() {
        let may_store = flags.has(Flag::DenyOom) || flags.has(Flag::MayReplicate);
        memory_limit::make_room(engine, if may_store { bytes } else { 0 });
    }
    if is_queued {
        memory_limit::check(engine, 0)?;
    }
    let is_logged = may_write && !command.is(Flag::PubSub);
    let admission = if is_logged { storage::admit(engine, bytes) } else { Admission::Open };
    if may_write {
        check_write(engine, flags, bytes)?;
    }
    if flags.has(Flag::Probe) && client.role != Role::Replica {
        Health::of(engine).fault().map_or(Ok(()), Err)?;
    }
    if client.role.may_have_subscriptions()
        && engine.observers.pubsub.has_subscriber(client.id)
        && !client.output.reply.is_resp3()
        && !command.is(Flag::Subscribed)
    {
        return Err(Error::general(format_args!(
            "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are \
             allowed in this context",
            command.name
        )));
    }
    if !flags.has(Flag::Stale) {
        replication::check_fresh(engine)?;
    }
    if client.role == Role::Replica && command.name != "replconf" && command.name != "ping" {
        client.closing = Closing::Now;
        return Err(REPLICA_COMMAND);
    }
    if client.role == Role::Monitor && (may_write || flags.has(Flag::Readonly)) {
        return Err(REPLICA_COMMAND);
    }
    match engine.interlude {
        Some(Interlude::Loading)
            if !flags.has(Flag::Loading) || may_write && !command.is(Flag::PubSub) =>
        {
            return Err(LOADING);
        }
        Some(Interlude::Script(kind)) if !command.is(Flag::AllowBusy) => {
            return Err(kind.busy());
        }
        Some(Interlude::Link) => return Ok(true),
        _ => {}
    }
    Ok(engine.clients.pause.scope().is_some_and(|scope| {
        (may_write || scope == crate::services::clients::Scope::All) && client.role != Role::Replica
    }) || may_write
        && (is_handing_over(engine) || is_in_the_way(engine, client, command, args, admission)))
}

/// A primary's commands are never refused, but they do wait for the disk and for memory.
fn holds_primary(engine: &mut Engine, link: &Client, command: CommandRef, args: Args) -> bool {
    if engine.interlude.is_some() || engine.shutdown.has_begun() {
        return true;
    }
    let (flags, bytes) = match &link.session.transaction {
        Some(transaction) if command.name == "exec" => {
            (flags_of_exec(engine, transaction), transaction.bytes)
        }
        _ => (command.flags, args.encoded().len()),
    };
    if storage::admit(engine, bytes) == Admission::Behind {
        return true;
    }
    let stores = flags.has(Flag::DenyOom);
    let fits = if stores { memory_limit::check_ceiling(bytes) } else { Ok(()) };
    let shortage = storage::check_room(engine, bytes).and(fits).err().map(|cause| {
        let memory = if stores { memory_limit::room_for(bytes) } else { 0 };
        Shortage { cause, disk: bytes, memory }
    });
    let is_short = shortage.is_some();
    replication::replica::note_shortage(engine, shortage);
    is_short
}

/// Whether the data must stand still, because this server is stopping or a replica is taking over.
#[inline]
pub fn is_handing_over(engine: &Engine) -> bool {
    engine.shutdown.has_begun() || engine.replication.holds_writes()
}

/// Whether a command that may write has to wait for the disk or for a migration.
#[inline(always)]
fn is_in_the_way(
    engine: &Engine,
    client: &Client,
    command: CommandRef,
    args: Args,
    admission: Admission,
) -> bool {
    !command.is(Flag::PubSub)
        && (admission == Admission::Behind || migration::holds(engine, client, command, args))
}

/// A transaction was admitted for the size of its requests, but its commands may have taken far
/// more by the time that this one runs.
#[inline]
pub fn check_queued(client: &Client, command: CommandRef) -> Result<(), Error> {
    let fits = !command.is(Flag::DenyOom) || client.role.is_replay() || ceiling::can_spare(0);
    if fits { Ok(()) } else { Err(error::NO_MEMORY) }
}

/// Why a command with these flags, and a request of this length, may not write now.
#[inline(always)]
pub fn check_write(engine: &Engine, flags: Flags, bytes: usize) -> Result<(), Error> {
    if flags.has(Flag::DenyOom) {
        memory_limit::check(engine, bytes)?;
    }
    if flags.has(Flag::Write) {
        storage::check_writable(engine)?;
        storage::check_room(engine, bytes)?;
        replication::check_writable(engine)?;
    }
    Ok(())
}
