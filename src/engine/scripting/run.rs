//! Runs a script or a function for a client: admits each command that it calls, and serves other
//! clients once it has run past its time. A script that has written cannot be killed.

use std::mem::swap;
use std::time::Duration;

use super::conversion::{self, Writer};
use super::failure;
use super::flags::{ScriptFlag, ScriptFlags};
use super::interpreter::{Kind, Program};
use super::link::{Ask, Link};
use crate::clock::Micros;
use crate::commands::CommandRef;
use crate::commands::Outcome;
use crate::commands::{Flag, Flags};
use crate::engine::call::Context;
use crate::engine::client::Client;
use crate::engine::{
    Engine, Host, Interlude, acl, dispatch, gate, memory_limit, replication, shutdown,
};
use crate::pages::ceiling;
use crate::resp::chain::Budget;
use crate::resp::{Args, Error, Protocol, Reply, Request};

/// How often other clients are served once a script is past its time.
const INTERLUDE_INTERVAL_MICROS: u64 = 2000;
/// A buffer that has grown beyond this is not kept for the next run.
const MAX_KEPT_BUFFER: usize = 64 * 1024;

const KILLED: Error = Error::fixed("ERR Script killed by user with SCRIPT KILL...");
const UNKNOWN_COMMAND: Error = Error::fixed("ERR Unknown Redis command called from script");
const WRONG_ARITY: Error =
    Error::fixed("ERR Wrong number of args calling Redis command from script");
const NOT_ALLOWED: Error = Error::fixed("ERR This Redis command is not allowed from script");
const STALE: Error = Error::fixed("ERR Can not execute the command on a stale replica");
const READ_ONLY: Error = Error::fixed("ERR Write commands are not allowed from read-only scripts.");
const REPLY_TOO_LARGE: Error =
    Error::fixed("ERR not enough memory for the reply of a command called from a script");
const HAS_WRITTEN: Error = Error::fixed(
    "UNKILLABLE Sorry the script already executed write commands against the dataset. You can \
     either wait the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE \
     command.",
);
const FROM_AUTHORITY: Error = Error::fixed(
    "UNKILLABLE The busy script was sent by a master instance in the context of replication and \
     cannot be killed.",
);

/// The arguments of `EVAL` and its kin.
#[derive(Clone, Copy)]
pub struct Invocation<'a> {
    pub keys: Args<'a>,
    pub arguments: Args<'a>,
    /// Whether it came by a command that ends in `_RO`.
    pub is_read_only: bool,
}

/// What other clients may know of a script that has run past its time.
pub struct Overdue {
    pub kind: Kind,
    pub name: String,
    pub request: Request,
    pub started: Micros,
    /// Why it cannot be killed.
    protection: Option<Error>,
    is_killed: bool,
}

/// For `SCRIPT KILL` and `FUNCTION KILL`.
pub fn kill(engine: &mut Engine, kind: Kind) -> Outcome {
    let overdue = engine.scripts.overdue.as_mut();
    let overdue = overdue.ok_or(Error::fixed("NOTBUSY No scripts in execution right now."))?;
    if let Some(protection) = &overdue.protection {
        return Err(protection.clone());
    }
    if overdue.kind != kind {
        return Err(gate::busy(overdue.kind == Kind::Function));
    }
    overdue.is_killed = true;
    Ok(())
}

pub fn run(context: &mut Context, program: &Program, invocation: Invocation) -> Outcome {
    let Context { engine, client, host } = context;
    let is_replay = client.role.is_replay();
    if !is_replay && !program.flags.is_some_and(|flags| flags.has(ScriptFlag::AllowStale)) {
        replication::check_fresh(engine)?;
    }
    if let Some(flags) = program.flags.filter(|_| !is_replay) {
        admit_declared(engine, flags, invocation)?;
    }
    let (interpreter, link) = (&program.interpreter, &program.interpreter.link);
    let limit = if is_replay { 0 } else { memory_for_script(engine) };
    let mut run = Run {
        started: engine.clock.micros(),
        next_interlude: first_interlude(engine),
        engine,
        host: &mut **host,
        program,
        invocation,
        is_replay,
        has_written: false,
        overdue: None,
    };

    lend(client, &mut link.stand_in.borrow_mut(), limit);
    let input = [invocation.keys, invocation.arguments];
    let result = interpreter.run(program, input, limit, |ask| run.serve(link, ask));
    let stand_in = &mut *link.stand_in.borrow_mut();
    exchange_identity(client, stand_in);

    let (reply_start, last_reply) = (client.output.end(), &mut stand_in.output.reply);
    let error = match result {
        Ok(value) => Writer::new(&mut client.output.reply, last_reply.protocol, limit)
            .write(&value)
            .unwrap_or_else(|error| Some(failure::reply_for(&error))),
        Err(failure) => Some(failure.reply(&program.name)),
    };
    let outcome = match error {
        Some(error) if is_replay || is_passed_on(&error, last_reply) => {
            client.output.truncate(reply_start);
            fail_uncounted(engine, client, invocation, &error);
            Ok(())
        }
        error => error.map_or(Ok(()), Err),
    };
    release_buffers(link, last_reply);
    interpreter.tidy(limit);
    outcome
}

/// A script that declares flags is refused before it starts, never halfway.
fn admit_declared(engine: &Engine, flags: ScriptFlags, invocation: Invocation) -> Outcome {
    if flags.has(ScriptFlag::NoWrites) {
        return Ok(());
    }
    let bytes = invocation.arguments.encoded().len();
    gate::check_write(engine, Flags::of(&[Flag::Write]), bytes)?;
    if invocation.is_read_only {
        return Err(Error::fixed(
            "ERR Can not execute a script with write flag using *_ro command.",
        ));
    }
    if flags.has(ScriptFlag::AllowOom) {
        return Ok(());
    }
    gate::check_write(engine, Flags::of(&[Flag::DenyOom]), bytes)
}

/// `script-max-memory`, unless the process could not have that much.
fn memory_for_script(engine: &Engine) -> usize {
    let possible = ceiling::for_clients() / 2;
    match engine.config.script_max_memory {
        limit @ 1.. if limit <= possible => limit,
        0 => possible.saturating_add(engine.scripts.allocated()),
        limit => limit.min(possible + engine.scripts.allocated()),
    }
}

fn first_interlude(engine: &Engine) -> Micros {
    Micros(match engine.config.busy_reply_threshold {
        0 => u64::MAX,
        millis => engine.clock.micros().0.saturating_add(millis.saturating_mul(1000)),
    })
}

/// Makes `stand_in` act for `caller`, until `exchange_identity` is called again.
fn lend(caller: &mut Client, stand_in: &mut Client, limit: usize) {
    let unsent = if limit == 0 { usize::MAX } else { limit };
    stand_in.output.reply.chain.budget = Budget { unsent, ..caller.output.reply.chain.budget };
    (stand_in.id, stand_in.db, stand_in.no_touch) = (caller.id, caller.db, caller.no_touch);
    stand_in.last_command = caller.last_command;
    stand_in.output.reply.protocol = Protocol::Resp2;
    exchange_identity(caller, stand_in);
}

/// Nobody can look at the caller while its command runs, so these need no copy.
fn exchange_identity(caller: &mut Client, stand_in: &mut Client) {
    swap(&mut caller.identity, &mut stand_in.identity);
    swap(&mut caller.endpoint, &mut stand_in.endpoint);
    swap(&mut caller.name, &mut stand_in.name);
}

/// Whether a script's error is that of its last command, which has been counted already.
fn is_passed_on(error: &Error, last_reply: &Reply) -> bool {
    (last_reply.chain.contiguous().and_then(conversion::error_in))
        .is_some_and(|text| error.text().as_bytes().starts_with(text))
}

/// Fails the script without counting a new error. Nor does it stop a log from loading: a script
/// that wrote and then failed, when it first ran, fails again.
#[cold]
fn fail_uncounted(engine: &mut Engine, client: &mut Client, invocation: Invocation, error: &Error) {
    client.output.reply.error(error);
    if let Some(command) = engine.table.find_original(invocation.arguments.at(0)) {
        engine.stats.commands[command.id()].failed += 1;
    }
}

fn release_buffers(link: &Link, reply: &mut Reply) {
    reply.chain.clear();
    reply.chain.shrink(MAX_KEPT_BUFFER);
    if link.request.borrow().args().encoded().len() > MAX_KEPT_BUFFER {
        link.request.take();
    }
}

struct Run<'a> {
    engine: &'a mut Engine,
    host: &'a mut dyn Host,
    program: &'a Program,
    invocation: Invocation<'a>,
    is_replay: bool,
    has_written: bool,
    started: Micros,
    next_interlude: Micros,
    overdue: Option<Overdue>,
}

impl Run<'_> {
    fn serve(&mut self, link: &Link, ask: Ask) -> Outcome {
        // Every command reads the clock, so only a script that calls none has to.
        if ask == Ask::Report {
            self.engine.clock.read();
        }
        if self.engine.clock.micros() >= self.next_interlude {
            self.serve_others()?;
        }
        let (stand_in, request) = (&mut *link.stand_in.borrow_mut(), link.request.borrow());
        match ask {
            Ask::Report => {}
            Ask::Call => self.call(stand_in, request.args()),
            Ask::CheckPermission => self.check_permission(stand_in, request.args()),
        }
        Ok(())
    }

    fn call(&mut self, stand_in: &mut Client, args: Args) {
        stand_in.output.reply.chain.clear();
        let Some(command) = self.engine.table.find(args) else {
            return dispatch::fail(self.engine, stand_in, &UNKNOWN_COMMAND);
        };
        if let Err(error) = self.admit(stand_in, command, args) {
            self.engine.stats.commands[command.id()].rejected += 1;
            return dispatch::fail(self.engine, stand_in, &error);
        }
        self.has_written |= command.is(Flag::Write);

        let context = &mut Context { engine: self.engine, client: stand_in, host: self.host };
        // An error is in the reply as well.
        _ = dispatch::execute(context, command, args);
        stand_in.output.reply.chain.flatten();
        if stand_in.output.has_overflowed() {
            stand_in.output.reply.chain.clear();
            dispatch::fail(self.engine, stand_in, &REPLY_TOO_LARGE);
        }
    }

    fn admit(&mut self, stand_in: &Client, command: CommandRef, args: Args) -> Outcome {
        if !command.accepts(args.len()) {
            return Err(WRONG_ARITY);
        }
        if command.is(Flag::NoScript) {
            return Err(NOT_ALLOWED);
        }
        if self.is_replay {
            return Ok(());
        }
        acl::check(self.engine, stand_in, command, args, acl::Origin::Script).map_err(
            |denial| {
                let cause = denial.text().strip_prefix("NOPERM ").unwrap_or(denial.text());
                Error::general(format_args!("ACL failure in script: {cause}"))
            },
        )?;
        if !command.is(Flag::Stale) && replication::check_fresh(self.engine).is_err() {
            return Err(STALE);
        }
        let flags = self.program.flags;
        if (command.is(Flag::Write) || command.is(Flag::MayReplicate))
            && (self.invocation.is_read_only
                || flags.is_some_and(|flags| flags.has(ScriptFlag::NoWrites)))
        {
            return Err(READ_ONLY);
        }
        let bytes = args.encoded().len();
        if command.is(Flag::Write) && !self.has_written && flags.is_none() {
            gate::check_write(self.engine, command.flags, bytes)?;
        } else if command.is(Flag::DenyOom) {
            // After its first write, a script is let finish, unless that would end the process.
            memory_limit::check_ceiling(bytes)?;
        }
        Ok(())
    }

    fn check_permission(&self, stand_in: &mut Client, args: Args) {
        stand_in.output.reply.chain.clear();
        let Some(command) = self.engine.table.find(args) else {
            let unknown = Error::fixed("ERR Invalid command passed to redis.acl_check_cmd()");
            return stand_in.output.reply.error(&unknown);
        };
        let is_permitted =
            command.accepts(args.len()) && acl::permits(self.engine, stand_in, command, args);
        stand_in.output.reply.bit(is_permitted);
    }

    /// An error means that the script must end.
    #[cold]
    fn serve_others(&mut self) -> Outcome {
        let mut overdue = self.overdue.take().unwrap_or_else(|| self.become_overdue());
        overdue.protection = match self.is_replay {
            true => Some(FROM_AUTHORITY),
            false => self.has_written.then_some(HAS_WRITTEN),
        };
        self.engine.scripts.overdue = Some(overdue);
        let is_function = self.program.kind == Kind::Function;
        self.engine.interlude(Interlude::Script { is_function }, self.host, Duration::ZERO);
        self.overdue = self.engine.scripts.overdue.take();
        self.next_interlude = Micros(self.engine.clock.read().0 + INTERLUDE_INTERVAL_MICROS);
        let is_killed = self.overdue.as_ref().is_some_and(|overdue| overdue.is_killed);
        if is_killed || shutdown::is_complete(self.engine) { Err(KILLED) } else { Ok(()) }
    }

    fn become_overdue(&self) -> Overdue {
        let Program { kind, name, .. } = self.program;
        let millis = self.engine.clock.micros().since(self.started).as_millis();
        log::warn!("The script {name} has run for {millis} ms. Other clients are told BUSY.");
        Overdue {
            kind: *kind,
            name: name.clone(),
            request: self.invocation.arguments.to_request(),
            started: self.started,
            protection: None,
            is_killed: false,
        }
    }
}
