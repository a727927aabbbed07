//! The server owns every service, and its turn says in which order they get the thread.

use std::time::Duration;

use super::sockets::Sockets;
use super::{load, process};
use crate::clock::{Clock, Micros, TICK_MILLIS, Timestamp};
use crate::config::Config;
use crate::executor::{ClusterNode, Dispatcher, Executor, Io, Loading, Observers, command_table};
use crate::keyspace::{self, Keyspace};
use crate::persist::Locks;
use crate::services::{
    Acl, Aof, Clients, Cluster, MaxMemory, Metrics, Migrations, Reclaim, Replication,
};
use crate::services::{Scripts, Shutdown, Snapshots};
use crate::workers::{Jobs, Workers};

const TICKS_PER_SECOND: u64 = 10;
/// How long background expiry may run before clients are looked at again.
const EXPIRY_SLICE_MICROS: u64 = 500;

pub struct Server {
    clock: Clock,
    config: Config,
    keyspace: Keyspace,
    dispatcher: Dispatcher,
    clients: Clients,
    observers: Observers,
    acl: Acl,
    scripts: Scripts,
    metrics: Metrics,
    maxmemory: MaxMemory,
    reclaim: Reclaim,
    aof: Aof,
    snapshots: Snapshots,
    replication: Replication,
    migrations: Migrations,
    cluster: Option<Cluster>,
    shutdown: Shutdown,
    loading: Loading,
    locks: Locks,
    /// Frees large values. Each job gives their number.
    lazyfree: Jobs<usize>,
    next_tick: Timestamp,
    ticks: u64,
    is_expiry_due: bool,
    is_cluster_busy: bool,
}

impl Server {
    /// Builds the services and loads the data, answering clients through `io` meanwhile.
    pub fn start(
        mut config: Config,
        clock: Clock,
        mut random: fastrand::Rng,
        locks: Locks,
        workers: &Workers,
        io: Io,
    ) -> Result<Self, String> {
        let table = command_table(&config.rename_command)?;
        let open =
            || Cluster::open(&config, clock.clone(), random.fork(), locks.disk().clone(), workers);
        let mut cluster = config.cluster_enabled.then(open).transpose()?;
        if let Some(role) = cluster.as_mut().and_then(|cluster| cluster.take_role_change(&config)) {
            config.replicaof = role.primary;
        }
        let mut server = Self {
            keyspace: Keyspace::new(&config, clock.read().timestamp(), random.fork()),
            clients: Clients::new(clock.clone()),
            observers: Observers::new(&config, random.fork()),
            acl: Acl::new(&config, &table)?,
            scripts: Scripts::default(),
            metrics: Metrics::new(table.len(), clock.clone(), &mut random),
            maxmemory: MaxMemory::new(clock.clone(), workers.clone()),
            reclaim: Reclaim::new(workers),
            aof: Aof::new(clock.clone(), locks.clone(), workers),
            snapshots: Snapshots::new(clock.clone(), locks.clone(), workers),
            replication: Replication::new(&config, clock.clone(), random.fork(), workers),
            migrations: Migrations::new(clock.clone(), workers),
            cluster,
            shutdown: Shutdown::default(),
            loading: Loading::default(),
            dispatcher: Dispatcher::new(table, workers),
            locks: locks.clone(),
            lazyfree: Jobs::new(workers),
            next_tick: Timestamp(0),
            ticks: 0,
            is_expiry_due: false,
            is_cluster_busy: false,
            clock,
            config,
        };
        server.clients.limits.configure(&server.config, server.acl.requires_authentication());
        load::load(&mut server.executor(), &locks, workers, random, io)?;
        Ok(server)
    }

    /// One turn of the event loop.
    pub(super) fn turn(&mut self, sockets: &mut Sockets) {
        let was_replica = self.config.replicaof.is_some();
        // A connection that cannot be made gives this turn work, so the timeout comes after.
        sockets.dial(&mut self.executor());
        // Spinning could keep another thread of this server from running.
        let may_spin = self.lazyfree.workers.are_idle() && self.aof.is_idle();
        let timeout = self.timeout();
        sockets.wait(&mut self.executor(), timeout, may_spin);
        let woken = self.clock.micros();
        self.take_results(sockets);
        let executor = &mut self.executor();
        // Replies that the disk has just released go out first, so their clients can get going.
        sockets.write(executor);
        sockets.accept(executor);
        sockets.read(executor);
        self.end_turn(sockets);
        sockets.network.renew_tls(&self.config);
        if self.config.replicaof.is_some() != was_replica {
            process::follow_role(&self.config);
        }
        let executor = &mut self.executor();
        sockets.write(executor);
        // A client that has just been closed may have been what others waited for.
        executor.review_pauses();
        self.metrics.count_turn(self.clock.read().0.saturating_sub(woken.0));
    }

    /// Takes what other threads have finished, and answers the clients that waited for it.
    pub fn take_results(&mut self, io: Io) {
        self.reclaim.take_purge();
        while let Some(count) = self.lazyfree.next_result() {
            self.metrics.end_lazyfree(count);
        }
        self.migrations.take_encoded(&mut self.keyspace.effects, &mut self.clients);
        self.clients.waits.time_out(self.clock.now());
        self.observers.blocked.ring_alarms(self.clock.now());
        let executor = &mut self.executor();
        executor.storage().take_progress();
        ClusterNode::of(executor).iter_mut().for_each(ClusterNode::take_saved);
        executor.take_offloaded();
        if let Some(sync) = executor.replication.take_full_sync(&mut executor.keyspace.effects) {
            executor.in_background(|executor| executor.storage().finish_full_sync(sync));
        }
        executor.answer_waiters();
        // Those who have waited for a key come before any new request.
        executor.review_pauses();
        executor.serve_blocked(io);
    }

    /// Does the work that no request has asked for, and hands over the turn's writes as one batch.
    pub fn end_turn(&mut self, io: Io) {
        let now = self.clock.now();
        self.clients.pause.expire(now);
        // A tick is due, or is so far ahead that the system's clock must have been set back.
        if !(1..=TICK_MILLIS + 1).contains(&self.next_tick.millis_since(now)) {
            self.next_tick = now.plus_millis(TICK_MILLIS);
            self.tick();
        }
        self.expire_and_evict();

        let executor = &mut self.executor();
        // Each of these may let clients run, so they come before the queue.
        executor.conclude_migrations();
        executor.review_pauses();
        executor.serve_blocked(io);
        executor.run_queued(io);
        executor.heed_signal();
        if executor.shutdown.is_complete() {
            return;
        }

        // Shutdown comes last, since it asks how far the replicas and the AOF are.
        executor.admission().review_shortage();
        executor.storage().replicate();
        let is_cluster_busy = ClusterNode::of(executor).is_some_and(|mut node| node.advance());
        executor.answer_waiters();
        executor.storage().end_turn();
        executor.storage().advance_shutdown();
        executor.answer_waiters();

        self.is_cluster_busy = is_cluster_busy;
        self.clients.evict_clients();
        let garbage = std::mem::take(&mut self.keyspace.effects.garbage);
        if !garbage.is_empty() {
            self.metrics.begin_lazyfree(garbage.len());
            self.lazyfree.run(move || garbage.into_iter().map(drop).count());
        }
    }

    /// Ten times a second.
    fn tick(&mut self) {
        self.is_expiry_due = true;
        self.ticks += 1;
        self.metrics.tick(self.clients.counts().bytes_received, self.clients.counts().bytes_sent);
        self.migrations.tick(&mut self.clients);
        self.reclaim.tick(&mut self.keyspace, &self.clock);
        self.clients.limits.configure(&self.config, self.acl.requires_authentication());
        if self.ticks.is_multiple_of(TICKS_PER_SECOND) {
            self.clients.cron(self.config.timeout);
            self.reclaim.review();
        }
        let executor = &mut self.executor();
        let is_handing_over = executor.pauses().is_handing_over();
        executor.storage().tick(is_handing_over);
        executor.in_background(|it| it.observers.tick(it.keyspace, it.clients));
        // No pause shows that memory has been freed, a save has ended or a setting has changed.
        executor.retry_postponed();
    }

    /// Each runs for a slice of time, and goes on in the next turn if it has more to do.
    fn expire_and_evict(&mut self) {
        if std::mem::take(&mut self.is_expiry_due)
            && self.keyspace.expires_actively
            && self.executor().may_expire()
            // It would keep making the result of a `SORT ... BY` stale.
            && !self.observers.large_writes.read_by_pattern()
            && !self.aof.must_wait(&self.keyspace.effects, 0)
        {
            let deadline = Micros(self.clock.read().0 + EXPIRY_SLICE_MICROS);
            self.is_expiry_due = self.executor().in_background(|it| {
                loop {
                    let is_more = keyspace::expire_due(it.keyspace);
                    if !is_more || it.clock.read() > deadline {
                        break is_more;
                    }
                }
            });
        }
        if self.config.maxmemory != 0 || self.maxmemory.is_behind() {
            self.executor().in_background(|executor| executor.admission().make_room(0));
        }
    }

    /// How long the next turn may wait for an event.
    fn timeout(&mut self) -> Duration {
        let has_work = self.clients.has_work()
            || self.observers.blocked.has_ready()
            || self.is_expiry_due
            || self.is_cluster_busy
            || self.maxmemory.is_behind()
            || self.replication.stream.replicas.has_work()
            || self.keyspace.effects.has_unsealed()
            || self.executor().next_migration_to_conclude().is_some();
        let blocked_until = self.clients.waits.next_timeout().map(|it| it.plus_millis(1));
        let alarm = self.observers.blocked.next_alarm();
        let others = [
            self.clients.pause.end(),
            self.cluster.as_ref().map(Cluster::next_tick),
            self.replication.quorum.next_ask(&self.replication.stream),
        ];
        let deadlines = [blocked_until, alarm].into_iter().chain(others).flatten();
        let millis = deadlines.fold(self.next_tick, Timestamp::min).millis_since(self.clock.now());
        Duration::from_millis(if has_work { 0 } else { millis.clamp(0, TICK_MILLIS) as u64 })
    }

    pub(super) fn is_running(&self) -> bool {
        !self.shutdown.is_complete() && self.aof.fatal_error().is_none()
    }

    /// Makes the last writes safe, and lets the next server have the files.
    pub fn close(&mut self) {
        self.dispatcher.file_writes.complete();
        self.executor().storage().close();
        self.executor().answer_waiters();
        self.locks.release();
    }

    #[inline]
    pub fn executor(&mut self) -> Executor<'_> {
        Executor {
            dispatcher: &mut self.dispatcher,
            clock: &self.clock,
            config: &mut self.config,
            keyspace: &mut self.keyspace,
            clients: &mut self.clients,
            observers: &mut self.observers,
            acl: &mut self.acl,
            scripts: &mut self.scripts,
            metrics: &mut self.metrics,
            maxmemory: &mut self.maxmemory,
            aof: &mut self.aof,
            snapshots: &mut self.snapshots,
            replication: &mut self.replication,
            migrations: &mut self.migrations,
            cluster: self.cluster.as_mut(),
            shutdown: &mut self.shutdown,
            loading: &mut self.loading,
        }
    }
}
