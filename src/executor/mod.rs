//! Takes a request through three steps, whether it comes from a client, `EXEC`, a script, a woken
//! waiter, the primary or the AOF:
//!
//! 1. **Admit.** `admission` says whether it runs, is refused or goes to `waiting`.
//! 2. **Run.** `route` hands its handler the parts that it needs. What it changed is then
//!    propagated, and told to the `observers`.
//! 3. **Commit.** Its reply and its messages are held until the writes that they show are safe.
//!
//! A *unit* is what runs without interruption: a command, a transaction or a script. The commands
//! inside one are each admitted and run, and committed together.
//!
//! Writes collect in the open *batch*, which is *sealed* for the AOF and the replicas by the end of
//! the turn. It is *stored* once the AOF has it as `appendfsync` promises, and *released*, or *safe*,
//! once `min-replicas-to-acknowledge` replicas have *confirmed* it too. A reply *shows* a batch if its
//! command wrote to it, or read what it wrote.

mod admission;
mod client_filter;
mod client_list;
mod cluster;
mod commands;
mod configure;
mod connections;
mod copies;
mod health;
mod info;
mod large_write;
mod loading;
mod observers;
mod pauses;
mod pipeline;
mod redirect;
mod route;
mod routing;
mod scrape;
mod script;
mod signals;
mod storage;
mod waiting;

use std::time::Duration;

use self::admission::{Admission, Source, Stop};
use self::client_list::ClientList;
pub use self::cluster::ClusterNode;
use self::commands::Handler;
pub use self::commands::command_table;
pub use self::loading::Loading;
pub use self::observers::Observers;
use self::pauses::Pauses;
pub use self::pipeline::Pipeline;
use self::storage::Storage;
use crate::client_id::ClientId;
use crate::clock::Clock;
use crate::commands::{CommandRef, CommandTable, Finish, Flag, Query};
use crate::config::Config;
use crate::keyspace::{Expiring, Keyspace};
use crate::resp::chain::Offset;
use crate::resp::{Args, Error, Request};
use crate::services::clients::{Client, Clients, Closing, Role};
use crate::services::metrics::{Cost, Metrics, Monitors, Sender};
use crate::services::scripting::{Kind, Scripts};
use crate::services::{Acl, Aof, Cluster, MaxMemory, Migrations, Replication, Shutdown, Snapshots};
use crate::workers::{Jobs, Sequence, Workers};

/// Whoever has the sockets.
pub trait EventLoop {
    /// Reads and answers what arrives within `timeout`. Nothing else of a turn is done.
    fn serve_while_busy(&mut self, executor: &mut Executor, timeout: Duration);
    /// Reads certificates and keys afresh, for new connections. On failure the old ones stay.
    fn reload_tls(&mut self, config: &Config) -> Result<(), String>;
    /// Listens where the settings say, and may also reload TLS. On failure neither is done.
    fn move_listeners(&mut self, config: &Config, reloads_tls: bool) -> Result<(), String>;
    /// Says why there are not enough descriptors for this many clients, if there are not.
    fn fit_clients(&mut self, maxclients: usize) -> Result<(), String>;
}

pub type Io<'a> = &'a mut dyn EventLoop;

/// Long work that cannot be split, and so serves other clients from within. It decides their answer.
#[derive(Clone, Copy, PartialEq)]
pub enum Busy {
    /// They get `-LOADING`.
    Loading,
    /// A script has run past its time. They get `-BUSY`.
    Script(Kind),
    /// A `MIGRATE` in a transaction or a script waits for its target. They wait too.
    Migrating,
}

/// The executor's own state.
pub struct Dispatcher {
    table: CommandTable,
    /// By command id.
    handlers: Vec<Option<Handler>>,
    /// The parts of commands that run off the loop. Without a `Finish`, the reply is `OK`.
    offloaded: Jobs<(ClientId, Option<Finish>)>,
    /// Those of the config file and the ACL file.
    pub file_writes: Sequence,
    /// 0 between units, 1 in a client's own command, more in one that `EXEC` or a script runs.
    depth: usize,
    busy: Option<Busy>,
    /// The pauses that the requests which wait for admission last met.
    postponed_by: Option<Pauses>,
    // These two are kept so that a request need not allocate them.
    scratch: pipeline::Scratch,
    script_client: Option<Box<Client>>,
}

impl Dispatcher {
    pub fn new(table: CommandTable, workers: &Workers) -> Self {
        Self {
            table,
            handlers: commands::handlers(),
            offloaded: Jobs::new(workers),
            file_writes: Sequence::default(),
            depth: 0,
            busy: None,
            postponed_by: None,
            scratch: Default::default(),
            script_client: None,
        }
    }
}

/// The services that requests reach, borrowed from the server for one step of its turn.
pub struct Executor<'a> {
    pub dispatcher: &'a mut Dispatcher,
    pub clock: &'a Clock,
    pub config: &'a mut Config,
    pub keyspace: &'a mut Keyspace,
    pub clients: &'a mut Clients,
    pub observers: &'a mut Observers,
    pub acl: &'a mut Acl,
    pub scripts: &'a mut Scripts,
    pub metrics: &'a mut Metrics,
    pub maxmemory: &'a mut MaxMemory,
    pub aof: &'a mut Aof,
    pub snapshots: &'a mut Snapshots,
    pub replication: &'a mut Replication,
    pub migrations: &'a mut Migrations,
    pub cluster: Option<&'a mut Cluster>,
    pub shutdown: &'a mut Shutdown,
    pub loading: &'a mut Loading,
}

impl Executor<'_> {
    /// Takes one request, whose command is the client's `last_command`. Then serves the blocked
    /// clients that it has woken.
    #[inline(always)]
    fn process_request(&mut self, client: &mut Client, args: Args, io: Io) {
        self.execute(client, args, io);
        if client.role == Role::Primary && client.wait.is_none() {
            self.storage().feed_from_primary(client, args.encoded());
        }
        self.review_pauses();
        // A client that has just blocked is still checked out, and would miss its own wake-up.
        if self.observers.blocked.has_ready() && client.wait.is_none() {
            self.serve_blocked(io);
        }
    }

    /// Admits, runs and commits a request as a unit. Says whether it has to wait for admission.
    fn execute(&mut self, client: &mut Client, args: Args, io: Io) -> bool {
        self.begin_unit(client.role);
        let table = &self.dispatcher.table;
        if client.activity.last_command.is_none() {
            client.activity.last_command = admission::unknown_name(table, client, args);
        }
        let command = client.activity.last_command;
        let query;
        let verdict = match command {
            Some(command) => {
                query = Query { command, args };
                self.admit(client, &query).map(|()| &query)
            }
            None if client.role.is_replay() => Err(table.unknown_in_replay(args).into()),
            None => Err(table.unknown(args).into()),
        };
        let must_wait = matches!(verdict, Err(Stop::Wait));
        // Messages that have come for it since its last reply go before this one.
        self.clients.deliver_pending(client);
        client.reply().chain.budget = self.clients.limits.budget(client);
        let reply_start = client.output.end();
        match (verdict, &mut client.session.transaction) {
            (Ok(query), Some(transaction)) if !query.is(Flag::Unqueued) => {
                transaction.push(query.command, client.input.running(args), self.keyspace);
                client.charge_input();
                client.reply().raw(b"+QUEUED\r\n");
            }
            (Ok(query), _) => self.run(client, query, io),
            (Err(Stop::Wait), _) => self.postpone(client, args),
            (Err(stop), _) => self.refuse(client, command, stop),
        }
        self.commit(client, reply_start);
        must_wait
    }

    /// Stops the keyspace's clock, and says what becomes of expired keys.
    #[inline(always)]
    fn begin_unit(&mut self, role: Role) {
        if self.dispatcher.depth > 0 {
            return;
        }
        self.keyspace.now = self.clock.now();
        self.keyspace.effects.propagation.time = self.clock.micros();
        self.keyspace.effects.observed = self.observers.are_present(self.config);
        self.keyspace.expiring = match role.repeats_writes() {
            true => Expiring::Ignore,
            false if self.may_delete_expired() => Expiring::Delete,
            false => Expiring::Hide,
        };
    }

    #[inline(always)]
    fn admit(&mut self, client: &mut Client, query: &Query) -> Result<(), Stop> {
        let changes = self.keyspace.effects.counts.changes;
        let verdict = self.admission().admit(client, query, Source::Client);
        if self.keyspace.effects.counts.changes != changes {
            // Making room has evicted keys, which is a unit of its own.
            self.commit_background();
        }
        verdict
    }

    /// Runs a command that has been admitted, and replies, also with its error.
    fn run(&mut self, client: &mut Client, query: &Query, io: Io) {
        if query.renames > 0 {
            return self.run_by_original_name(client, *query, io);
        }
        let (db, reply_start) = (client.session.db, client.output.end());
        let is_nested = self.dispatcher.depth > 0;
        let mut started = if is_nested { self.clock.read() } else { self.clock.micros() };
        // A command comes here again after it has waited for a worker, or for a key to change.
        let is_rerun = !is_nested && (client.input.has_begun || client.wait.is_some());
        if is_rerun && let Some(attempt) = self.observers.large_writes.attempt_of(client.id) {
            // Other writers may have waited all this time, so the slow log should show it.
            started = attempt.since;
        }
        let is_monitored = !self.metrics.monitors.is_empty();
        if is_monitored && !is_rerun && !Monitors::show_afterwards(query.command) {
            self.show_monitors(client, query);
        }

        self.keyspace.counts_lookups = !query.is(Flag::Write);
        self.keyspace.stamps_lookups = !client.session.no_touch || query.name == "touch";
        if self.config.import_mode {
            self.suspend_expiry(client, query);
        }
        let mut later = None;
        self.dispatcher.depth += 1;
        let outcome = self.route(client, query, &mut later, io);
        self.dispatcher.depth -= 1;
        if let Err(error) = &outcome {
            client.output.truncate(reply_start);
            self.fail(client, error);
            if client.role != Role::Aof {
                self.metrics.count_failure(query.command);
            }
        }

        self.keyspace.effects.end_command(db, query.args.encoded());
        self.inform_observers(Some(client.id));
        if self.observers.tracking.is_active() {
            let is_over = !is_nested && client.session.transaction.is_none();
            let to = &mut (&mut *self.clients, &self.observers.pubsub);
            self.observers.tracking.note(client.id, *query, is_over, to);
        }
        if is_nested && self.clients.outbox.is_full() {
            // The rest of the unit may write, and all that it writes goes into the open batch.
            self.clients.deliver_messages(None, self.keyspace.effects.unsynced.await_open_batch());
        }

        if let Some(later) = later {
            self.clock.read();
            return self.block_or_offload(client, query.args, later);
        }
        if client.role != Role::Aof {
            let micros = self.clock.read().0.saturating_sub(started.0);
            let cost =
                Cost { micros, reply_bytes: client.output.end().saturating_sub(reply_start) };
            self.metrics.record(self.config, query, cost, || Sender {
                address: &client.endpoint.remote,
                name: &client.session.name,
                is_script: client.role == Role::Script,
            });
            client.activity.commands_run += 1;
        }
        if !self.metrics.monitors.is_empty() && Monitors::show_afterwards(query.command) {
            self.show_monitors(client, query);
        }
        if is_rerun {
            self.cancel_wait(client);
        }
    }

    /// Under `import-mode`, an import source sees expired keys, and no read deletes one. Another
    /// client's write does delete those that it meets, since its replay would see them.
    #[cold]
    fn suspend_expiry(&mut self, client: &Client, query: &Query) {
        let is_settled = matches!(self.keyspace.expiring, Expiring::Ignore | Expiring::Show);
        if is_settled || self.replication.is_replica() {
            return;
        }
        // `CONFIG SET` may end the mode, and the rest of its transaction then keeps this choice.
        let deletes = query.is(Flag::Write) || query.name == "config|set";
        self.keyspace.expiring = if client.is_import_source && self.dispatcher.depth == 0 {
            Expiring::Show
        } else if deletes && self.may_delete_expired() {
            Expiring::Delete
        } else {
            Expiring::Hide
        };
    }

    /// What is propagated must not depend on `rename-command`, which its reader may not share.
    #[cold]
    fn run_by_original_name(&mut self, client: &mut Client, mut query: Query, io: Io) {
        let name = query.container_name().as_bytes();
        let request = Request::new(&Vec::from_iter([name].into_iter().chain(query.args.at(1))));
        query.command.renames = 0;
        self.run(client, &Query { args: request.args(), ..query }, io);
    }

    /// Ends a client's unit. Its reply, from `reply_start` on, and its messages are held for as long
    /// as anything that it has shown is not safe on disk.
    #[inline(always)]
    fn commit(&mut self, client: &mut Client, reply_start: Offset) {
        // The command may have changed the client's role, whose limit is checked from here on.
        client.reply().chain.budget.unsent = usize::MAX;
        client.drop_unwanted_reply(reply_start);
        if self.dispatcher.depth > 0 {
            return;
        }
        let effects = &mut self.keyspace.effects;
        if effects.propagation.end_unit() {
            if client.last_write.0 != effects.unsynced.open() {
                effects.propagation.add_writer(client.id);
            }
            client.last_write = (effects.unsynced.open(), effects.propagation.position());
        }
        client.shown = client.shown.max(effects.unsynced.take_shown());
        // A primary gets no replies, and must go on hearing from a replica whose disk is slow.
        if client.shown > effects.unsynced.released() && !client.role.is_replay() {
            client.output.hold_reply(reply_start, client.shown);
        }
        if effects.observed || !self.clients.outbox.is_empty() {
            let shown = client.shown;
            self.observers.end_unit(self.clients);
            self.clients.deliver_messages(Some(client), shown);
        }
    }

    /// Runs a change that no client asked for, such as expiry, as a unit of its own.
    pub fn in_background<R>(&mut self, change: impl FnOnce(&mut Self) -> R) -> R {
        self.begin_unit(Role::Normal);
        let before = self.keyspace.effects.counts;
        let result = change(self);
        self.metrics.count_background_expiry(before, self.keyspace.effects.counts);
        self.commit_background();
        result
    }

    #[inline(never)]
    fn commit_background(&mut self) {
        self.inform_observers(None);
        self.keyspace.effects.propagation.end_unit();
        self.observers.end_unit(self.clients);
        self.clients.deliver_messages(None, self.keyspace.effects.unsynced.take_shown());
    }

    fn inform_observers(&mut self, author: Option<ClientId>) {
        if !self.keyspace.effects.changes.is_empty() {
            self.observers.inform(self.keyspace, self.clients, self.config, author);
        }
    }

    #[cold]
    fn show_monitors(&mut self, client: &Client, query: &Query) {
        let (db, address) = (client.session.db, &client.endpoint.remote);
        let origin = match client.role {
            Role::Aof => return,
            Role::Script => format!("{db} lua"),
            _ if client.endpoint.is_unix => format!("{db} unix:{}", address.trim_end_matches(":0")),
            _ => format!("{db} {address}"),
        };
        let (outbox, now) = (&mut self.clients.outbox, self.clock.micros());
        self.metrics.monitors.show(outbox, now, &origin, *query);
    }

    /// Answers a request that was not admitted. Inside `MULTI`, that dooms the transaction.
    #[cold]
    fn refuse(&mut self, client: &mut Client, command: Option<CommandRef>, stop: Stop) {
        self.cancel_wait(client);
        self.drop_finish(client);
        client.session.asking_for = None;
        let mut error = self.error_for(client, stop);
        if let Some(command) = command {
            self.metrics.count_rejection(command);
        }
        if command.is_some_and(|command| command.name == "exec") && client.role != Role::Script {
            if error.code() != redirect::CODE && !routing::is_detour(&error) {
                let cause = error.text().strip_prefix("ERR ").unwrap_or(error.text());
                error = Error::new(format!("EXECABORT Transaction discarded because of: {cause}"));
            }
            self.observers.watches.forget(client.id);
            client.session.transaction = None;
        } else if let Some(transaction) = &mut client.session.transaction {
            transaction.is_doomed = true;
        }
        self.fail(client, &error);
    }

    /// What a client is told when it is stopped. A denial goes into `ACL LOG`.
    fn error_for(&mut self, client: &Client, stop: Stop) -> Error {
        match stop {
            Stop::Wait => unreachable!("only a client's own request is made to wait"),
            Stop::Refuse(error) => error,
            Stop::Deny(refusal) => {
                let line = self.client_list().describe(client);
                self.acl.log_refusal(*refusal, line, self.clock.now(), self.config.acllog_max_len)
            }
        }
    }

    /// Replies with an error, and counts it.
    #[cold]
    fn fail(&mut self, client: &mut Client, error: &Error) {
        client.reply().error(error);
        self.metrics.count_error(error.code());
        if client.role.repeats_writes() {
            self.metrics.count_unexpected_error();
            client.failure.get_or_insert_with(|| error.clone());
        }
        if client.role == Role::SlotSource {
            client.closing = Closing::Now;
        }
    }

    /// Lets the event loop serve other clients, in the middle of some long work.
    pub fn serve_while(&mut self, busy: Busy, io: Io, timeout: Duration) {
        let outer = self.dispatcher.busy.replace(busy);
        io.serve_while_busy(self, timeout);
        self.dispatcher.busy = outer;
    }

    #[inline(always)]
    pub fn pauses(&self) -> Pauses {
        Pauses {
            by_command: self.clients.pause.scope(),
            failover: self.replication.is_failing_over()
                || self.cluster.as_ref().is_some_and(|it| it.holds_writes()),
            shutdown: self.shutdown.has_begun(),
            gates: self.replication.quorum.gates(),
            aof_version: self.aof.version(),
            keys_in_flight: self.migrations.keys_in_flight(),
            large_writes: self.observers.large_writes.version(),
            busy: self.dispatcher.busy,
        }
    }

    /// Whether keys expire in the background.
    pub fn may_expire(&self) -> bool {
        self.may_delete_expired() && !self.config.import_mode
    }

    /// Whether expired keys are deleted here. A replica leaves that to its primary.
    fn may_delete_expired(&self) -> bool {
        self.pauses().allow_deletions(self.aof) && !self.replication.is_replica()
    }

    #[inline(always)]
    pub fn admission(&mut self) -> Admission<'_> {
        Admission {
            pauses: self.pauses(),
            config: self.config,
            keyspace: self.keyspace,
            pubsub: &self.observers.pubsub,
            large_writes: &mut self.observers.large_writes,
            acl: self.acl,
            scripts: self.scripts,
            maxmemory: self.maxmemory,
            aof: self.aof,
            snapshots: self.snapshots,
            replication: self.replication,
            migrations: self.migrations,
            cluster: self.cluster.as_deref_mut(),
            loading: self.loading,
        }
    }

    pub fn storage(&mut self) -> Storage<'_> {
        Storage {
            busy: self.dispatcher.busy,
            is_in_exec_or_script: self.dispatcher.depth > 1,
            clock: self.clock,
            config: self.config,
            keyspace: self.keyspace,
            clients: self.clients,
            scripts: self.scripts,
            aof: self.aof,
            snapshots: self.snapshots,
            replication: self.replication,
            cluster: self.cluster.as_deref_mut(),
            shutdown: self.shutdown,
        }
    }

    fn client_list(&self) -> ClientList<'_> {
        let Self { clock, clients, observers, acl, .. } = self;
        ClientList { now: clock.now(), clients, observers, acl }
    }
}
