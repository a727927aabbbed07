//! Calls a command's handler with the parts that its kind of handler is given, and runs the few
//! commands that need the executor itself.

use std::time::Duration;

use super::admission::{Source, memory_limit};
use super::commands::{
    self, Databases, Handler, Monitoring, Observing, Replicating, Scripting, Users,
};
use super::health::Health;
use super::info::Info;
use super::script::ScriptRun;
use super::{Busy, EventLoop, Executor};
use crate::client_id::ClientId;
use crate::commands::{Call, CommandRef, Flag, Later, Outcome};
use crate::keyspace::Counts;
use crate::resp::Args;
use crate::services::clients::{Client, Replies, Wait};

/// How often a transaction that waits for the target of its `MIGRATE` looks at the clock.
const MIGRATE_POLL: Duration = Duration::from_millis(10);

impl Executor<'_> {
    /// A command on data that cannot reply yet says why in `later`.
    #[inline(always)]
    pub(super) fn route(
        &mut self,
        client: &mut Client,
        command: CommandRef,
        args: Args,
        later: &mut Option<Later>,
        io: &mut dyn EventLoop,
    ) -> Outcome {
        let Some(Handler::Data(handler)) = self.dispatcher.handlers[command.id()] else {
            let outcome = self.route_to_services(client, command, args, io);
            self.answer_waiters();
            return outcome;
        };
        let can_wait = client.can_wait();
        let call = &mut Call {
            keys: self.keyspace.keys(client.session.db),
            reply: &mut client.output.reply,
            config: self.config,
            reads_all_keys: client.role.is_replay() || self.acl.reads_all_keys(client.id),
            later: can_wait.then_some(later),
            shared_request: client.input.next.as_ref().filter(|_| can_wait),
        };
        match client.input.finish.take() {
            Some(finish) => finish(call, args),
            None => handler(call, args),
        }
    }

    #[inline(never)]
    fn route_to_services(
        &mut self,
        client: &mut Client,
        command: CommandRef,
        args: Args,
        io: &mut dyn EventLoop,
    ) -> Outcome {
        let Self { clock, config, keyspace, clients, observers, acl, scripts, metrics, .. } = self;
        let (table, replication) = (&self.dispatcher.table, &mut *self.replication);
        match self.dispatcher.handlers[command.id()] {
            None | Some(Handler::Data(_)) => {
                table.help(command, client.reply());
                Ok(())
            }
            Some(Handler::Plain(handler)) => handler(client, args),
            Some(Handler::Table(handler)) => handler(table, client, args),
            Some(Handler::Settings(handler)) => handler(config, acl, client, args),
            Some(Handler::Observe(handler)) => {
                handler(&mut Observing { config, keyspace, clients, observers }, client, args)
            }
            Some(Handler::Monitor(handler)) => {
                handler(&mut Monitoring { clock, config, table, metrics }, client, args)
            }
            Some(Handler::User(handler)) => {
                let (monitors, is_replica) = (&mut metrics.monitors, replication.is_replica());
                handler(
                    &mut Users {
                        clock,
                        config,
                        table,
                        acl,
                        clients,
                        observers,
                        monitors,
                        is_replica,
                    },
                    client,
                    args,
                )
            }
            Some(Handler::Database(handler)) => {
                let (snapshots, offloaded) = (&mut *self.snapshots, &self.dispatcher.offloaded);
                handler(
                    &mut Databases { config, keyspace, clients, snapshots, offloaded },
                    client,
                    args,
                )
            }
            Some(Handler::Replicate(handler)) => {
                let aof = &mut *self.aof;
                let parts =
                    &mut Replicating { config, keyspace, clients, observers, aof, replication };
                let outcome = handler(parts, client, args);
                self.storage().follow_replication();
                outcome
            }
            Some(Handler::Script(handler)) => {
                handler(&mut Scripting { clock, config, keyspace, scripts }, client, args)
            }
            Some(Handler::Eval(find)) => {
                let script =
                    find(&mut Scripting { clock, config, keyspace, scripts }, client, args)?;
                ScriptRun::run(self, client, command, &script, io)
            }
            Some(Handler::Store(handler)) => handler(&mut self.storage(), client, args),
            Some(Handler::Report(handler)) => handler(&mut self.info(), client, args),
            Some(Handler::Exec) => self.exec(client, io),
            Some(Handler::Migrate) => self.migrate(client, args, io),
            Some(Handler::ConfigSet) => self.configure(client, args, io),
            Some(Handler::ResetStat) => {
                let counts = &mut keyspace.effects.counts;
                *counts = Counts { changes: counts.changes, ..Counts::default() };
                metrics.reset();
                clients.counts = Default::default();
                clients.limits.disconnections = Default::default();
                replication.replicas.syncs = Default::default();
                client.ok()
            }
        }
    }

    fn exec(&mut self, client: &mut Client, io: &mut dyn EventLoop) -> Outcome {
        let transaction = client.session.transaction.take().ok_or(commands::EXEC_WITHOUT_MULTI)?;
        if transaction.queued.iter().any(|(command, _)| command.is(Flag::Admin)) {
            self.storage().prepare_for_promotion();
        }
        if !commands::may_exec(&transaction, &mut self.observers.watches, self.keyspace, client)? {
            return Ok(());
        }
        client.reply().array(transaction.queued.len());
        let replies = std::mem::replace(&mut client.session.replies, Replies::On);
        client.is_in_exec = true;
        for (command, request) in &transaction.queued {
            match self.admission().admit(client, *command, request.args(), Source::Exec) {
                Ok(()) => self.run(client, *command, request.args(), io),
                Err(stop) => {
                    let error = self.error_for(client, stop);
                    self.fail(client, &error);
                }
            }
        }
        client.is_in_exec = false;
        // Unless the transaction has had a `CLIENT REPLY` of its own.
        if client.session.replies == Replies::On {
            client.session.replies = replies;
        }
        Ok(())
    }

    fn migrate(&mut self, client: &mut Client, args: Args, io: &mut dyn EventLoop) -> Outcome {
        let (keys, is_replica) =
            (self.keyspace.keys(client.session.db), self.replication.is_replica());
        let Some(order) = commands::read_migrate(keys, self.config, is_replica, args)? else {
            client.reply().status("NOKEY");
            return Ok(());
        };
        let (asker, latest) =
            (client.can_wait().then_some(client.id), self.keyspace.effects.unsynced.latest());
        let id = self.migrations.start(order, asker, latest, self.clients);
        if asker.is_some() {
            self.clients.waits.begin(client, Wait::Work, None);
            return Ok(());
        }
        // Nothing else may run inside a transaction or a script, so all clients wait with it.
        while !self.migrations.is_over(id) {
            self.serve_while(Busy::Migrating, io, MIGRATE_POLL);
            self.migrations.check_timeout(id, self.clients);
        }
        self.migrations.conclude(id, self.replication.is_replica(), self.keyspace, self.clients)?;
        client.ok()
    }

    /// Concluding one deletes keys, so it waits as writes do.
    pub fn next_migration_to_conclude(&self) -> Option<(ClientId, ClientId)> {
        self.migrations.next_over().filter(|_| !self.holds().hold_all_writes())
    }

    /// Answers those whose migrations are over.
    pub fn conclude_migrations(&mut self) {
        while let Some((id, asker)) = self.next_migration_to_conclude() {
            let is_replica = self.replication.is_replica();
            let conclude =
                |it: &mut Self| it.migrations.conclude(id, is_replica, it.keyspace, it.clients);
            if !self.resume(asker, |it, client, _| conclude(it).and_then(|()| client.ok())) {
                _ = self.in_background(conclude);
            }
        }
    }

    /// `CONFIG SET`: passes the new settings to each service that does not read them afresh.
    fn configure(&mut self, client: &mut Client, args: Args, io: &mut dyn EventLoop) -> Outcome {
        let is_loading = self.loading.since.is_some();
        let changed =
            commands::prepare_settings(self.config, self.aof, is_loading, io, client, args)?;
        let (old, config) = (std::mem::replace(self.config, changed), &*self.config);
        crate::logging::set_level(config.loglevel);
        self.keyspace.configure(config);
        self.observers.tracking.set_max_keys(config.tracking_table_max_keys);
        if config.requirepass != old.requirepass {
            self.acl.set_default_password(config, &self.dispatcher.table);
        }
        self.clients.limits.configure(config, self.acl.requires_authentication());
        self.maxmemory.reconsider();
        self.aof.configure(&old, config, client.is_in_exec, &mut self.keyspace.effects);
        client.ok()
    }

    pub(super) fn info(&mut self) -> Info<'_> {
        let Self { config, loading, aof, snapshots, replication, scripts, .. } = self;
        let limit = memory_limit(config, aof, scripts, replication);
        Info {
            health: Health::of(config, loading, aof, snapshots, replication),
            not_counted_for_eviction: limit.not_counted(&self.keyspace.effects),
            peak_memory: self.metrics.peak_memory(),
            clock: self.clock,
            config,
            table: &self.dispatcher.table,
            keyspace: self.keyspace,
            clients: self.clients,
            observers: self.observers,
            acl: self.acl,
            scripts,
            metrics: self.metrics,
            aof,
            snapshots,
            replication,
            migrations: self.migrations,
            loading,
        }
    }
}
