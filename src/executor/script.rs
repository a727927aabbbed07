//! Runs a script for a client: executes each command that it calls, and serves other clients once
//! it has run past its time. A script that has written cannot be killed.

use std::mem::swap;
use std::time::Duration;

use super::admission::{Script, Source};
use super::{Busy, Executor, Io};
use crate::clock::Micros;
use crate::commands::{CommandRef, Flag, Outcome, Query};
use crate::hash_slot;
use crate::resp::{Args, Error, Reply};
use crate::services::clients::{Client, Role};
use crate::services::scripting::{Failed, Host, Invocation};

/// How often other clients are served once a script is past its time.
const SERVE_EVERY_MICROS: u64 = 2000;

const KILLED: Error = Error::fixed("ERR Script killed by user with SCRIPT KILL...");
const UNKNOWN_COMMAND: Error = Error::fixed("ERR Unknown Redis command called from script");
const UNKNOWN_IN_CHECK: Error = Error::fixed("ERR Invalid command passed to redis.acl_check_cmd()");
const REPLY_TOO_LARGE: Error =
    Error::fixed("ERR not enough memory for the reply of a command called from a script");
const HAS_WRITTEN: Error = Error::fixed(
    "UNKILLABLE Sorry the script already executed write commands against the dataset. You can \
     either wait the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE \
     command.",
);
const FROM_PRIMARY: Error = Error::fixed(
    "UNKILLABLE The busy script was sent by a master instance in the context of replication and \
     cannot be killed.",
);

pub struct ScriptRun<'r, 'a> {
    executor: &'r mut Executor<'a>,
    io: Io<'r>,
    script: Script<'r>,
    /// Sends the script's commands, under its caller's id.
    client: Box<Client>,
    started: Micros,
    /// When other clients are next served.
    busy_at: Micros,
}

impl<'r, 'a> ScriptRun<'r, 'a> {
    pub fn run(
        executor: &'r mut Executor<'a>,
        caller: &mut Client,
        command: CommandRef,
        run: &'r Invocation,
        io: Io<'r>,
    ) -> Outcome {
        let script = Script { run, is_replay: caller.role.is_replay(), has_written: false };
        let (started, mut memory) = (executor.clock.micros(), 0);
        if !script.is_replay {
            executor.admission().check_script(caller, run)?;
            memory = executor.scripts.memory_for_run(executor.config.script_max_memory);
        }
        let busy_at = Micros(match executor.config.busy_reply_threshold {
            0 => u64::MAX,
            millis => started.0.saturating_add(millis.saturating_mul(1000)),
        });
        let client = executor.dispatcher.script_client.take();
        let mut client = client.unwrap_or_else(|| Client::new(Role::Script, Default::default()));
        client.id = caller.id;
        client.session.db = caller.session.db;
        client.session.no_touch = caller.session.no_touch;
        if executor.cluster.is_some() {
            client.session.is_asking = caller.session.is_asking;
            client.session.reads_from_replica = caller.session.reads_from_replica;
            client.script_slot = run.keys.peek(0).map(hash_slot::of);
        }
        client.activity.last_command = caller.activity.last_command;
        let mut this = Self { executor, io, script, client, started, busy_at };

        let reply_start = caller.output.end();
        this.swap_names(caller);
        let result = run.run(memory, caller.reply(), &mut this);
        this.swap_names(caller);
        this.executor.scripts.end_run();
        this.executor.dispatcher.script_client = Some(this.client);
        match result {
            // An error that a command gave has been counted. And a script that wrote and then
            // failed fails again in a replay, which must go on.
            Err(Failed { error, is_passed_on }) if is_passed_on || script.is_replay => {
                caller.output.truncate(reply_start);
                caller.reply().error(&error);
                this.executor.metrics.count_failure(command);
                Ok(())
            }
            result => result.map_err(|failed| failed.error),
        }
    }

    /// Nobody can look at the caller while its command runs, so these need no copy.
    fn swap_names(&mut self, caller: &mut Client) {
        swap(&mut caller.endpoint, &mut self.client.endpoint);
        swap(&mut caller.session.name, &mut self.client.session.name);
    }

    fn execute(&mut self, args: Args) {
        let Self { executor, client, script, .. } = self;
        let Some(command) = executor.dispatcher.table.find(args) else {
            return executor.fail(client, &UNKNOWN_COMMAND);
        };
        let query = Query { command, args };
        if let Err(stop) = executor.admission().admit(client, &query, Source::Script(*script)) {
            return executor.refuse(client, Some(command), stop);
        }
        script.has_written |= command.is(Flag::Write);
        executor.run(client, &query, self.io);
        client.reply().chain.flatten();
        if client.output.has_overflowed() {
            client.reply().chain.clear();
            executor.fail(client, &REPLY_TOO_LARGE);
        }
    }

    #[cold]
    fn serve_others(&mut self) -> Outcome {
        let (executor, Script { run, is_replay, has_written }) = (&mut *self.executor, self.script);
        let protection = is_replay.then_some(FROM_PRIMARY).or(has_written.then_some(HAS_WRITTEN));
        executor.scripts.mark_overdue(run, self.started, protection);
        executor.serve_while(Busy::Script(run.program.kind), self.io, Duration::ZERO);
        self.busy_at = Micros(executor.clock.read().0 + SERVE_EVERY_MICROS);
        let must_stop = executor.scripts.is_killed() || executor.shutdown.is_complete();
        if must_stop { Err(KILLED) } else { Ok(()) }
    }
}

impl Host for ScriptRun<'_, '_> {
    fn poll(&mut self, computes: bool) -> Outcome {
        // Every command reads the clock, so only a script that calls none has to.
        let now = if computes { self.executor.clock.read() } else { self.executor.clock.micros() };
        if now < self.busy_at { Ok(()) } else { self.serve_others() }
    }

    fn call(&mut self, request: Args, reply: &mut Reply) {
        reply.chain.clear();
        swap(self.client.reply(), reply);
        self.execute(request);
        swap(self.client.reply(), reply);
    }

    fn check_permission(&mut self, args: Args, reply: &mut Reply) {
        reply.chain.clear();
        let Executor { dispatcher, acl, .. } = &self.executor;
        let Some(command) = dispatcher.table.find(args) else {
            return reply.error(&UNKNOWN_IN_CHECK);
        };
        let (id, db) = (self.client.id, self.client.session.db);
        reply.bit(command.accepts(args.len()) && acl.permits(id, command, args, db));
    }
}
