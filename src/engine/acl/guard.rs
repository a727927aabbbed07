//! Lets clients in and commands through. Every refusal is counted and logged.

use super::log::{Incident, Reason};
use super::selector::Denial;
use super::user::{Identity, PasswordHash, User};
use crate::commands::CommandRef;
use crate::engine::client::Client;
use crate::engine::{Engine, monitoring};
use crate::resp::error::excerpt;
use crate::resp::{Args, Error};

const WRONG_PASSWORD: Error =
    Error::fixed("WRONGPASS invalid username-password pair or user is disabled.");

/// Where a command comes from, for `ACL LOG`.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Request,
    Transaction,
    Script,
}

/// For `AUTH` and `HELLO`. On failure the client stays who it was.
pub fn authenticate(
    engine: &mut Engine,
    client: &mut Client,
    name: &[u8],
    password: &[u8],
) -> Result<(), Error> {
    // Hashed first, so that an unknown name takes as long as a known one.
    let hash = PasswordHash::of(password);
    let Some(user) = engine.acl.users.get(name).filter(|user| user.profile().accepts(hash)) else {
        let context = context_name(client, Origin::Request);
        record(engine, client, Incident::new(Reason::Auth, context, b"AUTH", name));
        return Err(WRONG_PASSWORD);
    };
    client.identity = Identity::new(user, true);
    Ok(())
}

/// Refuses a command that the client's user may not run, and logs that.
#[inline]
pub fn check(
    engine: &mut Engine,
    client: &Client,
    command: CommandRef,
    args: Args,
    origin: Origin,
) -> Result<(), Error> {
    match binding_user(client) {
        None => Ok(()),
        Some(user) => check_restricted(engine, client, user, command, args, origin),
    }
}

/// Like `check`, but logs nothing.
pub fn permits(_: &Engine, client: &Client, command: CommandRef, args: Args) -> bool {
    binding_user(client).is_none_or(|user| user.judge(command, args).is_ok())
}

/// Why the named user may not run a request, if it may not.
pub fn dry_run(engine: &Engine, name: &[u8], args: Args) -> Result<Option<String>, Error> {
    let not_found =
        |what, name| Error::general(format_args!("{what} '{}' not found", excerpt(name)));
    let user = engine.acl.users.get(name).ok_or_else(|| not_found("User", name))?;
    let command = engine.table.find(args);
    let command = command.ok_or_else(|| not_found("Command", args.peek(0).unwrap_or_default()))?;
    if !command.accepts(args.len()) {
        return Err(Error::wrong_arity(command.name));
    }
    let denial = user.judge(command, args).err();
    Ok(denial.map(|denial| explain(user, denial.reason, object(denial, command, args))))
}

#[inline]
fn binding_user(client: &Client) -> Option<&User> {
    client.identity.restricted_user().filter(|_| !client.role.is_replay())
}

#[inline(never)]
fn check_restricted(
    engine: &mut Engine,
    client: &Client,
    user: &User,
    command: CommandRef,
    args: Args,
    origin: Origin,
) -> Result<(), Error> {
    let verdict = user.judge(command, args);
    client.identity.selector_reads_all_keys.set(verdict == Ok(true));
    let Err(denial) = verdict else { return Ok(()) };
    let (reason, object) = (denial.reason, object(denial, command, args));
    record(engine, client, Incident::new(reason, context_name(client, origin), object, &user.name));
    let cause = match (origin, reason) {
        (Origin::Transaction, _) => explain_change(reason),
        (_, Reason::Key | Reason::Channel) => {
            format!("No permissions to access a {}", reason.name())
        }
        _ => explain(user, reason, object),
    };
    Err(Error::new(format!("NOPERM {cause}")))
}

/// The name of the command, key or channel that was refused.
fn object<'a>(denial: Denial, command: CommandRef, args: Args<'a>) -> &'a [u8] {
    match denial.reason {
        Reason::Key | Reason::Channel => args.at(denial.position).next().unwrap_or_default(),
        Reason::Auth | Reason::Command => command.name.as_bytes(),
    }
}

fn explain(user: &User, reason: Reason, object: &[u8]) -> String {
    let verb = if reason == Reason::Command { "run" } else { "access" };
    let (user, object, kind) = (excerpt(&user.name), excerpt(object), reason.name());
    format!("User {user} has no permissions to {verb} the '{object}' {kind}")
}

fn explain_change(reason: Reason) -> String {
    let action = match reason {
        Reason::Key => "touch the specified keys",
        Reason::Channel => "access one of the channels used as arguments",
        Reason::Auth | Reason::Command => "execute the command or subcommand",
    };
    format!(
        "ACLs rules changed between the moment the transaction was accumulated and the EXEC call. \
         This command is no longer allowed for the following reason: no permission to {action}"
    )
}

fn context_name(client: &Client, origin: Origin) -> &'static str {
    match origin {
        Origin::Request if client.transaction.is_none() => "toplevel",
        Origin::Request | Origin::Transaction => "multi",
        Origin::Script => "lua",
    }
}

#[cold]
fn record(engine: &mut Engine, client: &Client, incident: Incident) {
    let (client, now) = (monitoring::describe(engine, client), engine.clock.now());
    engine.acl.log.record(incident, client, now, engine.config.acllog_max_len);
}
