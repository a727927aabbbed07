//! Runs a script or a function for a client: admits each command that it calls, and serves other
//! clients once it has run past its time. A script that has written cannot be killed.

use std::mem::swap;
use std::time::Duration;

use crate::clock::Micros;
use crate::commands::{CommandRef, Flag, Flags, Outcome};
use crate::engine::call::Context;
use crate::engine::{Engine, Host, Interlude, dispatch, gate, memory_limit, replication, shutdown};
use crate::resp::{Args, Error, Reply};
use crate::services::acl::Place;
use crate::services::clients::{Client, Role};
use crate::services::scripting::{Ask, Failed, Invocation, ScriptFlag};

/// How often other clients are served once a script is past its time.
const INTERLUDE_INTERVAL_MICROS: u64 = 2000;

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

pub fn run(context: &mut Context, invocation: Invocation) -> Outcome {
    let Context { engine, client, host } = context;
    let is_replay = client.role.is_replay();
    if !is_replay && !invocation.declares(ScriptFlag::AllowStale) {
        replication::check_fresh(engine)?;
    }
    if !is_replay && invocation.flags().is_some() {
        admit_declared(engine, &invocation)?;
    }
    let limit =
        if is_replay { 0 } else { engine.scripts.memory_for_run(engine.config.script_max_memory) };
    let mut stand_in =
        engine.stand_in.take().unwrap_or_else(|| Client::new(Role::Script, Default::default()));
    (stand_in.id, stand_in.session.db, stand_in.session.no_touch) =
        (client.id, client.session.db, client.session.no_touch);
    stand_in.activity.last_command = client.activity.last_command;
    swap(&mut client.endpoint, &mut stand_in.endpoint);
    swap(&mut client.session.name, &mut stand_in.session.name);
    let mut run = Run {
        started: engine.clock.micros(),
        next_interlude: first_interlude(engine),
        engine,
        host: &mut **host,
        invocation: &invocation,
        is_replay,
        has_written: false,
    };
    let reply_start = client.output.end();
    let result = invocation.run(limit, &mut client.output.reply, |ask, args, reply| {
        run.serve(&mut stand_in, ask, args, reply)
    });
    swap(&mut client.endpoint, &mut stand_in.endpoint);
    swap(&mut client.session.name, &mut stand_in.session.name);
    engine.stand_in = Some(stand_in);
    engine.scripts.end_run();
    match result {
        Err(Failed { error, is_passed_on }) if is_replay || is_passed_on => {
            client.output.truncate(reply_start);
            fail_uncounted(engine, client, invocation, &error);
            Ok(())
        }
        result => result.map_err(|failed| failed.error),
    }
}

/// A script that declares flags is refused before it starts, never halfway.
fn admit_declared(engine: &Engine, invocation: &Invocation) -> Outcome {
    if invocation.declares(ScriptFlag::NoWrites) {
        return Ok(());
    }
    let bytes = invocation.arguments.encoded().len();
    gate::check_write(engine, Flags::of(&[Flag::Write]), bytes)?;
    if invocation.is_read_only {
        return Err(Error::fixed(
            "ERR Can not execute a script with write flag using *_ro command.",
        ));
    }
    if invocation.declares(ScriptFlag::AllowOom) {
        return Ok(());
    }
    gate::check_write(engine, Flags::of(&[Flag::DenyOom]), bytes)
}

fn first_interlude(engine: &Engine) -> Micros {
    Micros(match engine.config.busy_reply_threshold {
        0 => u64::MAX,
        millis => engine.clock.micros().0.saturating_add(millis.saturating_mul(1000)),
    })
}

/// Fails the script without counting a new error. Nor does it stop a log from loading: a script
/// that wrote and then failed, when it first ran, fails again.
#[cold]
fn fail_uncounted(engine: &mut Engine, client: &mut Client, invocation: Invocation, error: &Error) {
    client.output.reply.error(error);
    if let Some(command) = engine.table.find_original(invocation.arguments.at(0)) {
        engine.metrics.stats.commands[command.id()].failed += 1;
    }
}

struct Run<'a> {
    engine: &'a mut Engine,
    host: &'a mut dyn Host,
    invocation: &'a Invocation<'a>,
    is_replay: bool,
    has_written: bool,
    started: Micros,
    next_interlude: Micros,
}

impl Run<'_> {
    fn serve(&mut self, stand_in: &mut Client, ask: Ask, args: Args, reply: &mut Reply) -> Outcome {
        // Every command reads the clock, so only a script that calls none has to.
        if ask == Ask::Report {
            self.engine.clock.read();
        }
        if self.engine.clock.micros() >= self.next_interlude {
            self.serve_others()?;
        }
        swap(&mut stand_in.output.reply, reply);
        match ask {
            Ask::Report => {}
            Ask::Call => self.call(stand_in, args),
            Ask::CheckPermission => self.check_permission(stand_in, args),
        }
        swap(&mut stand_in.output.reply, reply);
        Ok(())
    }

    fn call(&mut self, stand_in: &mut Client, args: Args) {
        stand_in.output.reply.chain.clear();
        let Some(command) = self.engine.table.find(args) else {
            return dispatch::fail(self.engine, stand_in, &UNKNOWN_COMMAND);
        };
        if let Err(error) = self.admit(stand_in, command, args) {
            self.engine.metrics.stats.commands[command.id()].rejected += 1;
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
        gate::check_acl(self.engine, stand_in, command, args, Place::Script)?;
        if !command.is(Flag::Stale) && replication::check_fresh(self.engine).is_err() {
            return Err(STALE);
        }
        let flags = self.invocation.flags();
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
            command.accepts(args.len()) && self.engine.acl.permits(stand_in.id, command, args);
        stand_in.output.reply.bit(is_permitted);
    }

    /// An error means that the script must end.
    #[cold]
    fn serve_others(&mut self) -> Outcome {
        let protection = if self.is_replay {
            Some(FROM_AUTHORITY)
        } else {
            self.has_written.then_some(HAS_WRITTEN)
        };
        self.engine.scripts.mark_overdue(self.invocation, self.started, protection);
        self.engine.interlude(
            Interlude::Script(self.invocation.program.kind),
            self.host,
            Duration::ZERO,
        );
        self.next_interlude = Micros(self.engine.clock.read().0 + INTERLUDE_INTERVAL_MICROS);
        if self.engine.scripts.is_killed() || shutdown::is_complete(self.engine) {
            Err(KILLED)
        } else {
            Ok(())
        }
    }
}
