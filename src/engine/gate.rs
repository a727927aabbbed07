//! Decides whether a command may run now, must wait, or is refused. The checks are in Redis's
//! order, so that a request with two faults gets the same error.

use super::call::Context;
use super::client::{Client, Closing, Role};
use super::command::{Flag, Flags};
use super::registry::CommandRef;
use super::storage::{self, Admission};
use super::{Engine, Interlude, acl, memory_limit, migration, replication, scripting};
use crate::resp::{Args, Error};

const NO_AUTH: Error = Error::fixed("NOAUTH Authentication required.");
const NOT_IN_TRANSACTION: Error = Error::fixed("ERR Command not allowed inside a transaction");
const REPLICA_COMMAND: Error = Error::fixed("ERR Replica can't interact with the keyspace");
const LOADING: Error = Error::fixed("LOADING Redis is loading the dataset in memory");
const BUSY_SCRIPT: Error = Error::fixed(
    "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
);
const BUSY_FUNCTION: Error = Error::fixed(
    "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE.",
);
pub const OUT_OF_MEMORY: Error =
    Error::fixed("OOM command not allowed when used memory > 'maxmemory'.");

pub enum Verdict {
    Run(CommandRef),
    Wait,
    Refuse(Error),
}

#[inline]
pub fn admit(context: &mut Context, command: Option<CommandRef>, args: Args) -> Verdict {
    let Some(command) = command.or_else(|| find_unlisted(context, args)) else {
        return Verdict::Refuse(context.engine.registry.unknown(args));
    };
    match must_wait(context, command, args) {
        Ok(false) => Verdict::Run(command),
        Ok(true) => Verdict::Wait,
        Err(error) => Verdict::Refuse(error),
    }
}

/// A script that declares `no-writes` need not wait as writes do.
#[inline]
pub fn effective_flags(engine: &Engine, command: CommandRef, args: Args) -> Flags {
    let is_harmless =
        command.is(Flag::MayReplicate) && scripting::declares_no_writes(engine, command, args);
    if is_harmless { Flags::of(&[]) } else { command.flags }
}

pub fn busy(is_function: bool) -> Error {
    if is_function { BUSY_FUNCTION } else { BUSY_SCRIPT }
}

#[cold]
fn find_unlisted(context: &mut Context, args: Args) -> Option<CommandRef> {
    let name = args.peek(0)?;
    // A web page can make a browser send these, followed by lines of its own choosing.
    if name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:") {
        log::warn!("Closing {}: it sent an HTTP request", context.client.endpoint.remote);
        context.client.closing = Closing::Now;
    }
    context.engine.registry.find_original(args).filter(|_| context.client.role.is_authority())
}

#[inline]
fn must_wait(context: &mut Context, command: CommandRef, args: Args) -> Result<bool, Error> {
    let Context { engine, client, .. } = context;
    if !command.accepts(args.len()) {
        return Err(Error::wrong_arity(command.name));
    }
    if client.role.is_authority() {
        // A primary's commands are never refused, but they do wait for the disk.
        let is_behind = |engine| storage::admit(engine, args.encoded().len()) == Admission::Behind;
        let is_held = engine.interlude.is_some()
            || engine.shutdown.has_begun()
            || engine.storage.log.is_refusing();
        return Ok(client.role == Role::Primary && (is_held || is_behind(engine)));
    }
    if !client.identity.is_authenticated()
        && !command.is(Flag::NoAuth)
        && engine.acl.requires_authentication()
    {
        return Err(NO_AUTH);
    }
    let (mut flags, mut bytes) = (effective_flags(engine, command, args), args.encoded().len());
    if let Some(transaction) = &client.transaction {
        if command.is(Flag::NoMulti) {
            return Err(NOT_IN_TRANSACTION);
        } else if command.name == "exec" {
            (flags, bytes) = (transaction.flags, transaction.bytes);
        } else if !command.is(Flag::Unqueued) {
            flags = flags.union(Flags::of(&[Flag::DenyOom]));
        }
    }
    acl::check(engine, client, command, args, acl::Origin::Request)?;
    let stored = if flags.has(Flag::DenyOom) || flags.has(Flag::MayReplicate) { bytes } else { 0 };
    if engine.config.maxmemory != 0
        && engine.interlude.is_none()
        && !memory_limit::make_room(engine, stored)
        && flags.has(Flag::DenyOom)
    {
        return Err(OUT_OF_MEMORY);
    }
    let may_write = flags.has(Flag::Write) || flags.has(Flag::MayReplicate);
    let admission = if may_write { storage::admit(engine, bytes) } else { Admission::Open };
    if flags.has(Flag::Write) {
        check_writable(engine)?;
    }
    if !client.subscriptions.is_empty()
        && !client.output.reply.is_resp3()
        && !command.is(Flag::Subscribed)
    {
        return Err(Error::general(format_args!(
            "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are \
             allowed in this context",
            command.name
        )));
    }
    if !command.is(Flag::Stale) {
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
            if !command.is(Flag::Loading) || may_write && !command.is(Flag::PubSub) =>
        {
            return Err(LOADING);
        }
        Some(Interlude::Script { is_function }) if !command.is(Flag::AllowBusy) => {
            return Err(busy(is_function));
        }
        Some(Interlude::Link) => return Ok(true),
        _ => {}
    }
    Ok(engine.pause.holds(client, may_write)
        || may_write
            && (is_handing_over(engine) || is_in_the_way(engine, client, command, args, admission)))
}

/// Whether the data must stand still, because this server is stopping or a replica is taking over.
#[inline]
pub fn is_handing_over(engine: &Engine) -> bool {
    engine.shutdown.has_begun() || engine.replication.holds_writes()
}

/// Whether a command that may write has to wait for the disk or for a migration.
#[inline]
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

/// Why no write is accepted now, if none is. Scripts ask this before their first write.
#[inline]
pub fn check_writable(engine: &Engine) -> Result<(), Error> {
    storage::check_writable(engine)?;
    replication::check_writable(engine)
}
