//! Calls a command's handler with the parts that its kind of handler is given, and runs the few
//! commands that need the executor itself.

use std::time::Duration;

use super::admission::Source;
use super::cluster::ClusterNode;
use super::commands::Handler::*;
use super::commands::{
    self, Clustering, Databases, Monitoring, NO_CLUSTER, Observing, Replicating, Scripting, Users,
};
use super::info::Info;
use super::large_write::LargeWrite;
use super::routing::resolve_doubt;
use super::script::ScriptRun;
use super::{Busy, Executor, Io};
use crate::client_id::ClientId;
use crate::commands::{
    Call, Flag, Later, Outcome, Query, ReplyWith, TOO_MUCH_WORK, WorkLimit, refuse_if,
};
use crate::keyspace::Counts;
use crate::resp::Args;
use crate::services::Cluster;
use crate::services::clients::{Client, Replies, Wait};

/// How often a transaction that waits for the target of its `MIGRATE` looks at the clock.
const MIGRATE_POLL: Duration = Duration::from_millis(10);

/// Where a command that cannot reply yet says why.
type Deferral<'a> = &'a mut Option<Later>;

impl Executor<'_> {
    #[inline(always)]
    pub fn route(
        &mut self,
        client: &mut Client,
        query: &Query,
        later: Deferral,
        io: Io,
    ) -> Outcome {
        let args = query.args.at(query.name_len.into());
        let Some(Data(handler)) = self.dispatcher.handlers[query.id()] else {
            let outcome = self.route_non_data(client, Query { args, ..*query }, later, io);
            self.answer_waiters();
            return outcome;
        };
        let (finish, reply_start) = (client.input.finish.take(), client.output.end());
        if finish.is_none() {
            match handler(&mut self.call(client, later), args) {
                Ok(()) => return Ok(()),
                Err(error) if error == TOO_MUCH_WORK => {}
                Err(error) => return Err(error),
            }
        }
        let write =
            LargeWrite { executor: self, client, query: *query, handler, later, reply_start };
        match finish {
            Some(finish) => write.finish(finish),
            None => write.start(None),
        }
    }

    #[inline(always)]
    pub(super) fn call<'c>(&'c mut self, client: &'c mut Client, later: Deferral<'c>) -> Call<'c> {
        let can_wait = client.can_wait();
        // A blocked client that has been woken must take its elements before anyone else can.
        let is_limited = can_wait && client.wait.is_none();
        Call {
            work_limit: if is_limited { WorkLimit::OnLoop } else { WorkLimit::None },
            keys: self.keyspace.keys(client.session.db),
            reply: &mut client.output.reply,
            config: self.config,
            reads_all_keys: client.role.repeats_writes() || self.acl.reads_all_keys(client.id),
            later: can_wait.then_some(later),
            shared_request: client.input.next.as_ref().filter(|_| can_wait),
        }
    }

    #[inline(never)]
    fn route_non_data(
        &mut self,
        client: &mut Client,
        query: Query,
        later: Deferral,
        io: Io,
    ) -> Outcome {
        if let Some(finish) = client.input.finish.take() {
            return finish(&mut self.call(client, later), query.args);
        }
        let Self { clock, config, keyspace, clients, observers, acl, scripts, metrics, .. } = self;
        let (table, args) = (&self.dispatcher.table, query.args);
        let cluster = self.cluster.as_deref_mut();
        let Some(handler) = self.dispatcher.handlers[query.id()] else {
            refuse_if(cluster.is_none() && query.container_name() == "cluster", NO_CLUSTER)?;
            table.help(query.command, client.reply());
            return Ok(());
        };
        match handler {
            Data(_) => unreachable!("`route` has taken it"),
            Plain(run) => run(client, args),
            Table(run) => run(table, client, args),
            Settings(run) => run(config, client, args),
            Save(prepare) => {
                let write = self.dispatcher.file_writes.push(prepare(config, acl)?);
                let call = &mut self.call(client, later);
                call.offload(args, write, |call, _, outcome| outcome.map(|()| call.reply.ok()))
            }
            Observe(run) => {
                run(&mut Observing { config, keyspace, clients, observers, cluster }, client, args)
            }
            Stats(run) => run(&mut Monitoring { clock, config, table, metrics }, client, args),
            Script(run) => run(&mut Scripting { clock, config, keyspace, scripts }, client, args),
            Persist(run) => run(&mut self.storage(), client, args),
            Report(run) => run(&mut self.info(), client, args),
            Survey(run) => match run(&mut self.info(), client, args) {
                Some(work) if !client.can_wait() => work()(&mut self.call(client, later), args),
                work => {
                    *later = work.map(Later::Offload);
                    Ok(())
                }
            },
            User(run) => {
                let (monitors, is_replica) = (&mut metrics.monitors, self.replication.is_replica());
                let file_writes = &self.dispatcher.file_writes;
                let parts = Users {
                    clock,
                    config,
                    table,
                    acl,
                    clients,
                    observers,
                    monitors,
                    file_writes,
                    is_replica,
                };
                run(&mut { parts }, client, args)
            }
            Database(run) => {
                let (snapshots, jobs) = (&mut *self.snapshots, &self.dispatcher.offloaded);
                run(&mut Databases { config, keyspace, clients, snapshots, jobs }, client, args)
                    .inspect(|()| cluster.into_iter().for_each(|it| it.transfer().take_flush()))
            }
            Replicate(run) => {
                let (aof, replication) = (&mut *self.aof, &mut *self.replication);
                let parts =
                    Replicating { config, keyspace, clients, observers, aof, replication, cluster };
                let outcome = run(&mut { parts }, client, args);
                self.storage().apply_role();
                outcome
            }
            // Valkey can propagate the `CLUSTER FAILOVER` that promoted it, which was for itself.
            Node(_) if client.role.is_replay() && query.is(Flag::Admin) => client.ok(),
            Node(run) => {
                self.on_node(client, |node, client| run(node.ok_or(NO_CLUSTER)?, client, args))
            }
            NodeOrReplay(run) => {
                refuse_if(cluster.is_none() && !client.role.is_replay(), NO_CLUSTER)?;
                self.on_node(client, |node, client| run(node, client, args))
            }
            Eval(find) => {
                let run = find(&mut Scripting { clock, config, keyspace, scripts }, client, args)?;
                ScriptRun::run(self, client, query.command, &run, io)
            }
            Exec => self.exec(client, io),
            Migrate => self.migrate(client, args, io),
            ConfigSet => self.configure(client, args, io),
            ResetStat => {
                let counts = &mut keyspace.effects.counts;
                *counts = Counts { changes: counts.changes, ..Counts::default() };
                metrics.reset_stats();
                clients.reset_stats();
                self.maxmemory.reset_stats();
                self.aof.reset_stats();
                self.snapshots.reset_stats();
                self.replication.stream.replicas.reset_stats();
                self.replication.quorum.reset_stats();
                cluster.into_iter().for_each(Cluster::reset_stats);
                client.ok()
            }
        }
    }

    fn on_node(
        &mut self,
        client: &mut Client,
        run: impl FnOnce(Option<&mut Clustering>, &mut Client) -> Outcome,
    ) -> Outcome {
        ClusterNode::of(self).iter_mut().for_each(ClusterNode::observe);
        let Self { config, keyspace, clients, cluster, .. } = self;
        let parts =
            cluster.as_deref_mut().map(|cluster| Clustering { config, keyspace, clients, cluster });
        let outcome = run({ parts }.as_mut(), client);
        if let Some(mut node) = ClusterNode::of(self).filter(|_| !client.role.is_replay()) {
            node.end_command(client.id);
        }
        outcome
    }

    fn exec(&mut self, client: &mut Client, io: Io) -> Outcome {
        let transaction = client.session.transaction.take().ok_or(commands::EXEC_WITHOUT_MULTI)?;
        // One of them may be `REPLICAOF NO ONE`.
        if transaction.queries().any(|query| query.is(Flag::Admin)) {
            self.storage().prepare_for_promotion();
        }
        if !commands::may_exec(&transaction, &mut self.observers.watches, self.keyspace, client)? {
            return Ok(());
        }
        client.reply().array(transaction.queued.len());
        let replies = std::mem::replace(&mut client.session.replies, Replies::On);
        client.is_in_exec = true;
        for (query, (_, request)) in transaction.queries().zip(&transaction.queued) {
            match self.admission().admit(client, &query, Source::Exec) {
                Ok(()) => {
                    let outer = self.keyspace.effects.propagation.begin_request(request);
                    self.run(client, &query, io);
                    self.keyspace.effects.propagation.end_request(outer);
                }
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

    fn migrate(&mut self, client: &mut Client, args: Args, io: Io) -> Outcome {
        let keys = self.keyspace.keys(client.session.db);
        let is_replica = self.replication.is_replica();
        let Some(mut order) = commands::read_migrate(keys, self.config, is_replica, args)? else {
            return client.reply().with_status("NOKEY");
        };
        self.cluster.iter_mut().for_each(|it| resolve_doubt(it, &mut order, self.config));
        let asker = client.can_wait().then_some(client.id);
        let latest = self.keyspace.effects.unsynced.latest();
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
        self.conclude(id).and_then(|()| client.ok())
    }

    fn conclude(&mut self, id: ClientId) -> Outcome {
        if let Some((cluster, (order, error))) =
            self.cluster.as_mut().zip(self.migrations.in_doubt(id))
            && let Some(slot) = order.slot
        {
            cluster.doubts().take_failure(slot, &order.credentials, error.text());
        }
        self.migrations.conclude(id, !self.replication.owns_stream(), self.keyspace, self.clients)
    }

    /// Concluding one deletes keys, so it waits as writes do.
    pub fn next_migration_to_conclude(&self) -> Option<(ClientId, ClientId)> {
        self.migrations.next_over().filter(|_| !self.pauses().stop_all_writes())
    }

    /// Answers those whose migrations are over.
    pub fn conclude_migrations(&mut self) {
        while let Some((id, asker)) = self.next_migration_to_conclude() {
            if self.clients.slots.contains(asker) {
                self.resume(asker, |it, client| it.conclude(id).and_then(|()| client.ok()));
            } else {
                if let Err(error) = self.in_background(|it| it.conclude(id)) {
                    log::warn!(
                        "Keys could not be moved: {}",
                        crate::logging::user_data(error.text())
                    );
                }
            }
        }
    }

    pub(super) fn info(&mut self) -> Info<'_> {
        let (health, limit) = (self.admission().health(), self.admission().memory_limit());
        let pauses = self.pauses();
        let Self { config, loading, aof, snapshots, replication, scripts, .. } = self;
        Info {
            health,
            not_counted_for_eviction: limit.not_counted(&self.keyspace.effects),
            peak_memory: self.metrics.peak_memory(),
            pauses,
            clock: self.clock,
            config,
            table: &self.dispatcher.table,
            keyspace: self.keyspace,
            clients: self.clients,
            observers: self.observers,
            acl: self.acl,
            scripts,
            metrics: self.metrics,
            maxmemory: self.maxmemory,
            aof,
            snapshots,
            replication,
            migrations: self.migrations,
            cluster: self.cluster.as_deref(),
            loading,
        }
    }
}
