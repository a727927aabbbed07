//! Joins the three places where writes are kept: the AOF, the snapshot file and the replicas.
//!
//! All three must agree on where a frozen view stands among the writes. So the open batch is sealed
//! before every view that is kept or sent, and that is done here and nowhere else.

use super::{Busy, copies, redirect};
use crate::client_id::ClientId;
use crate::clock::Clock;
use crate::commands::{Flag, Flags};
use crate::config::{Config, Fsync};
use crate::keyspace::{Batch, Database, Keyspace};
use crate::persist::snapshot::{FROZEN_AT, LoadError, Loaded};
use crate::rdb::{FrozenDatabase, Snapshot};
use crate::resp::{Error, Reply, Request};
use crate::services::clients::{Client, Clients, Closing, Ending, Wait};
use crate::services::cluster::{Cluster, Record};
use crate::services::replication::{
    AofProgress, Event, FullSync, Held, OwnState, Peers, Position, Replication, StoredPosition,
};
use crate::services::shutdown::{self, Shutdown, Stage};
use crate::services::snapshots::{Snapshots, Waiter};
use crate::services::{Aof, Scripts};

const SAVE_FAILED: Error = Error::fixed("ERR The snapshot could not be saved. Check logs.");
const UNCONFIRMED: Error = Error::fixed(
    "UNCONFIRMED The outcome is unknown. The command has run, but too few replicas have confirmed \
     what it wrote or read",
);
const DEMOTED: Error = Error::fixed(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
);

pub struct Storage<'a> {
    pub busy: Option<Busy>,
    /// No batch may end inside either.
    pub is_in_exec_or_script: bool,
    pub clock: &'a Clock,
    pub config: &'a mut Config,
    pub keyspace: &'a mut Keyspace,
    pub clients: &'a mut Clients,
    pub scripts: &'a mut Scripts,
    pub aof: &'a mut Aof,
    pub snapshots: &'a mut Snapshots,
    pub replication: &'a mut Replication,
    pub cluster: Option<&'a mut Cluster>,
    pub shutdown: &'a mut Shutdown,
}

impl Storage<'_> {
    pub fn with_peers(&mut self) -> (&mut Replication, Peers<'_, Clients>) {
        let latest = self.latest();
        (self.replication, Peers { net: self.clients, config: self.config, latest })
    }

    /// The batch that bytes for a replica wait for. Outside a group, a failing disk holds up only
    /// those that show a write, so that a replica can still rescue the data.
    fn latest(&self) -> Batch {
        let waits = self.config.min_replicas_to_acknowledge > 0 || self.aof.takes_writes();
        let recorded = if waits { self.replication.stream.recorded() } else { Batch(0) };
        self.keyspace.effects.unsynced.latest().max(recorded)
    }

    /// Ends the open batch, and hands it to the replicas and the AOF. An empty one is ended only to
    /// store where the data stands in the stream.
    pub(super) fn seal(&mut self) {
        debug_assert!(!self.is_in_exec_or_script);
        let (aof, effects) = (&*self.aof, &mut self.keyspace.effects);
        let is_recorded = aof.is_on()
            && self.replication.stream.must_record(&effects.propagation, !aof.takes_writes());
        if !is_recorded && !effects.has_unsealed() {
            return;
        }
        let mut sealed = effects.seal();
        let peers = &mut Peers { latest: self.latest(), net: self.clients, config: self.config };
        let effects = &mut self.keyspace.effects;
        self.replication.seal(&mut sealed, is_recorded, &effects.propagation, peers);
        if let Some(batch) = self.replication.quorum.first_unconfirmed() {
            effects.unsynced.withhold(Some(batch));
        }
        self.cluster.iter_mut().for_each(|cluster| cluster.transfer().feed_export(&sealed));
        self.aof.append(sealed, self.config.appendfsync);
    }

    /// A view of all data as it is now.
    pub fn freeze(&self) -> Snapshot {
        let databases = (0..).zip(self.keyspace.databases()).filter(|(_, it)| !it.is_empty());
        let databases = databases.map(|(number, database)| FrozenDatabase::of(number, database));
        let mut aux_fields = vec![
            ("amberkv-ver", env!("CARGO_PKG_VERSION").to_owned()),
            ("ctime", self.clock.now().seconds().to_string()),
            (FROZEN_AT, self.clock.micros().0.to_string()),
        ];
        aux_fields.extend(self.replication.stream.aux_fields(&self.keyspace.effects.propagation));
        aux_fields.extend(self.slot_record().map(|it| (Record::AUX_FIELD, it.to_string())));
        let (libraries, access) =
            (self.scripts.libraries(), Some(((&*self.config).into(), self.clock.now())));
        Snapshot { databases: databases.collect(), libraries, aux_fields, access }
    }

    fn slot_record(&self) -> Option<Record> {
        self.cluster.as_ref()?.record()
    }

    /// Hands over the turn's writes, and starts whatever rewrite or save is due.
    pub fn end_turn(&mut self) {
        self.aof.apply_appendonly(self.config.appendonly, &mut self.keyspace.effects);
        self.rewrite_if_due();
        self.save_if_due();
        self.seal();
        self.aof.end_turn(self.config, &mut self.keyspace.effects);
        self.take_progress();
        if let Some(error) = self.aof.error_for_stuck_replies() {
            self.clients.refuse_held_replies(self.keyspace.effects.unsynced.released(), &error);
        }
    }

    pub fn rewrite_if_due(&mut self) {
        if self.aof.is_rewrite_due() {
            // Everything up to here is in the base, so it must come before the new increment.
            self.seal();
            self.start_rewrite();
        }
    }

    /// The new increment begins with where its base stands in the stream.
    fn start_rewrite(&mut self) {
        self.keyspace.effects.propagation.forget_selection();
        self.aof.start_rewrite(self.freeze(), self.config, &self.keyspace.effects);
        // A base of commands has no aux fields.
        if let Some(record) = self.slot_record().filter(|_| !self.config.aof_use_rdb_preamble) {
            record.propagate(&mut self.keyspace.effects.propagation);
        }
        self.replication.stream.record_afresh();
        self.seal();
    }

    pub fn save_if_due(&mut self) {
        if self.snapshots.is_due() {
            self.seal();
            let (since, changes) = (self.clock.read(), self.keyspace.effects.counts.changes);
            self.snapshots.start(self.freeze(), since, changes, self.config);
        }
    }

    /// Lets go of whatever has waited for the AOF's thread or for a save.
    pub fn take_progress(&mut self) {
        let unsynced = &self.keyspace.effects.unsynced;
        let (stored, released) = (unsynced.stored(), unsynced.released());
        if self.aof.take_progress(self.config.appendfsync, &mut self.keyspace.effects) {
            self.end_waits_for_copies();
        }
        if self.keyspace.effects.unsynced.released() > released {
            self.clients.slots.flush_held();
        } else if self.keyspace.effects.unsynced.stored() > stored {
            self.clients.flush_held_streams();
        }
        let Some((waiters, is_saved)) = self.snapshots.take_finished() else { return };
        for waiter in waiters {
            match waiter {
                Waiter::Save(id) if is_saved => self.clients.waits.end(id, Ending::Ok),
                Waiter::Save(id) => self.clients.waits.end(id, Ending::Error(SAVE_FAILED)),
                Waiter::Flush(id) => self.clients.slots.flush_soon(id),
                // That shutdown was aborted, and the save of the next is still to come.
                Waiter::Shutdown if self.snapshots.is_busy() => {}
                Waiter::Shutdown => {
                    // Beside a complete AOF, the snapshot is only a second copy.
                    let askers = self.shutdown.saved(is_saved || self.aof.is_complete());
                    self.tell_of_abort(askers);
                }
            }
        }
    }

    fn end_waits_for_copies(&mut self) {
        let Self { config, aof, replication, .. } = self;
        for id in self.clients.waits.awaiting_copies() {
            let Some(Wait::Copies(wanted)) = self.clients.slots.wait_of(id) else { continue };
            if copies::answer(wanted, false, config, aof, replication, &mut Reply::default()) {
                self.clients.waits.end(id, Ending::DefaultReply);
            }
        }
    }

    /// Replication's part of a turn.
    pub fn replicate(&mut self) {
        if self.replication.is_in_use() {
            self.confirm_writes();
            self.advance_role();
            self.advance_link();
            self.serve_replicas();
        }
        self.replication.stream.replicas.forward_snapshot(self.clients);
        if self.replication.stream.replicas.take_has_new_acks() {
            self.end_waits_for_copies();
        }
    }

    /// Seals the turn's writes, with any request to acknowledge them. Then lets go of the replies
    /// that waited for replicas, or puts an error in their place.
    fn confirm_writes(&mut self) {
        self.ask_for_confirmations();
        self.seal();
        let (held, unsynced) =
            (self.replication.confirm(self.config), &mut self.keyspace.effects.unsynced);
        let before = unsynced.released();
        if held == Held::RefuseAndForget {
            self.clients.refuse_held_replies(before, &UNCONFIRMED);
            self.clients.close_all_shown(before);
        }
        unsynced.withhold(self.replication.quorum.first_unconfirmed());
        if held == Held::Refuse {
            self.clients.refuse_held_replies(unsynced.released(), &UNCONFIRMED);
        }
        if unsynced.released() > before {
            self.clients.slots.flush_held();
        }
    }

    fn ask_for_confirmations(&mut self) {
        let Replication { quorum, stream, .. } = self.replication;
        quorum.ask_for_confirmations(stream, &mut self.keyspace.effects.propagation);
    }

    /// Goes on with a `FAILOVER` or a takeover. An epoch that has begun is sealed at the end, so that
    /// what replicas are told of it waits until it is stored.
    fn advance_role(&mut self) {
        self.replication.advance_failover(self.clients);
        if self.replication.quorum.needed() > 0 {
            let has_keys = self.keyspace.databases().iter().any(|database| !database.is_empty());
            let (replication, peers) = &mut self.with_peers();
            replication.advance_takeover(has_keys, peers);
        }
        self.apply_role();
        self.set_propagation();
        self.seal();
    }

    fn serve_replicas(&mut self) {
        let (replication, peers) = &mut self.with_peers();
        replication.advance_replicas(peers);
        // A replica that has just been admitted needs something to confirm.
        self.ask_for_confirmations();
        // An offset of zero stands for none, so `WAIT` needs the stream to have begun.
        if self.replication.stream.position().offset == 0 {
            self.replication.stream.ask_for_acks(&mut self.keyspace.effects.propagation);
        }
        if self.replication.prepare_full_sync(self.config) {
            self.set_propagation();
            // The stream that follows the snapshot must name its database.
            self.keyspace.effects.propagation.forget_selection();
            let (view, (replication, peers)) = (self.freeze(), &mut self.with_peers());
            replication.stream.start_full_sync(view, peers);
        }
    }

    fn advance_link(&mut self) {
        let (aof, effects) = (&*self.aof, &self.keyspace.effects);
        let progress = AofProgress {
            has_aof: aof.is_on(),
            // Until the AOF has its base, a restart would bring back the data from before a full sync.
            released: (!aof.lacks_base()).then(|| effects.unsynced.stored()),
            synced: aof.synced(),
            expects_syncs: aof.is_on() && self.config.appendfsync != Fsync::No,
        };
        let full_disk = aof.check_room(effects, 0).err();
        let own = OwnState { progress, full_disk, is_stopping: self.shutdown.has_begun() };
        let (replication, peers) = &mut self.with_peers();
        replication.advance_link(own, peers);
    }

    /// Applies a change of role or of link to the config, the clients and propagation.
    pub fn apply_role(&mut self) {
        while let Some(event) = self.replication.next_event() {
            match event {
                Event::Following { address, was_primary } => {
                    self.config.replicaof = Some(address);
                    let is_blocked =
                        |it: &Client| was_primary && it.wait.is_some_and(Wait::is_open_ended);
                    for id in self.clients.slots.ids_where(is_blocked) {
                        let client =
                            self.clients.slots.get(id).filter(|it| it.wait == Some(Wait::Keys));
                        let write = Flags::of(&[Flag::Write]);
                        let error =
                            client.and_then(|it| redirect::to_primary(it, write, self.config));
                        self.clients.waits.end(id, Ending::Error(error.unwrap_or(DEMOTED)));
                    }
                }
                Event::Promoted => {
                    self.config.replicaof = None;
                    self.set_propagation();
                }
                Event::LinkUp(id, db) => self.clients.become_primary(id, db),
                Event::Fetching(id) => self.clients.become_syncing_primary(id),
            }
        }
        self.replication.quorum.review_gates(&self.replication.stream, self.config);
    }

    /// Propagates this server's writes to replicas only while it is a primary with a backlog.
    fn set_propagation(&mut self) {
        let feeds_stream = self.replication.feeds_stream();
        match (self.is_in_exec_or_script, feeds_stream) {
            _ if feeds_stream == self.keyspace.effects.propagation.feeds_replicas() => return,
            (false, _) => self.seal(),
            // `prepare_for_promotion` has sealed the earlier writes.
            (true, true) => {}
            // The transaction's writes belong in the stream, which ends with the turn.
            (true, false) => return,
        }
        self.keyspace.effects.propagation.feed_replicas(feeds_stream);
    }

    /// Goes on from where the data that has been loaded stands in the stream.
    pub fn resume(&mut self, position: StoredPosition) {
        let (replication, peers) = &mut self.with_peers();
        replication.resume(position, peers);
        self.apply_role();
        self.set_propagation();
    }

    /// Takes up a change of `min-replicas-to-acknowledge`.
    pub(super) fn configure_quorum(&mut self) {
        let (replication, peers) = &mut self.with_peers();
        replication.configure(peers);
        self.apply_role();
        if self.replication.feeds_stream() {
            self.set_propagation();
        }
    }

    /// Comes before a transaction that may make the stream this server's own. Its part would begin
    /// with that transaction, so no earlier write may share the batch.
    pub(super) fn prepare_for_promotion(&mut self) {
        if !self.replication.owns_stream() {
            self.seal();
            self.keyspace.effects.propagation.forget_selection();
        }
    }

    /// Adds a request from the primary to this server's own stream, after it has run.
    pub(super) fn feed_from_primary(&mut self, primary: &mut Client, request: &[u8]) {
        if !self.replication.is_link(primary.id) {
            primary.closing = Closing::Now;
        } else if let Some(error) = &primary.failure {
            self.replication.stop_following(error, self.clients);
            primary.closing = Closing::Now;
        } else {
            let db = primary.session.transaction.is_none().then_some(primary.session.db);
            let (replication, peers) = &mut self.with_peers();
            replication.record_applied(request, db, peers);
        }
    }

    /// Puts the primary's snapshot in place of all data, or drops the link. It runs as a unit.
    pub fn finish_full_sync(&mut self, (position, loaded): FullSync) {
        if self.shutdown.has_begun() {
            // The data stands still from here on, since it may already be being saved.
            self.keyspace.effects.garbage.push(Box::new(loaded));
            self.replication.drop_link("this server is stopping", self.clients);
        } else if let Err(failure) = loaded.and_then(|loaded| self.install(position, loaded)) {
            self.replication.reject_snapshot(&failure, self.clients);
        }
        self.apply_role();
    }

    fn install(&mut self, position: Position, loaded: Loaded) -> Result<(), LoadError> {
        let installed = self.scripts.install_libraries(&loaded.libraries);
        installed.map_err(|error| LoadError::Library(error.to_string()))?;
        let count = |databases: &[Database]| databases.iter().map(Database::len).sum::<usize>();
        match (count(self.keyspace.databases()), count(&loaded.databases)) {
            (old @ 1.., 0) => {
                log::warn!("The primary is empty, so this replica has dropped its {old} keys")
            }
            (old, new) => log::info!("Dropped {old} keys, and took the primary's {new}"),
        }
        // Nothing about the new data may get into the old files.
        self.seal();
        self.keyspace.install(loaded.databases);
        self.cluster.iter_mut().for_each(|it| it.recording().inherit_snapshot(&loaded.aux_fields));
        let (replication, peers) = &mut self.with_peers();
        replication.adopt(position, &loaded.aux_fields, peers);
        if self.aof.is_on() {
            self.aof.start_afresh(&mut self.keyspace.effects);
            self.start_rewrite();
        } else if !self.config.save.is_empty() {
            self.snapshots.schedule(None);
        }
        Ok(())
    }

    /// Ten times a second. While the server `is_handing_over`, the stream must stand still.
    pub fn tick(&mut self, is_handing_over: bool) {
        self.aof.tick(self.config, self.shutdown.has_begun());
        if !self.shutdown.has_begun() {
            self.snapshots.check_save_points(self.config, self.keyspace.effects.counts.changes);
        }
        let (replication, peers) = &mut self.with_peers();
        if replication.tick(peers) && !replication.is_replica() && !is_handing_over {
            self.keyspace.effects.propagation.relay(Request::new(&["PING"]).args().encoded());
        }
        self.apply_role();
        if self.replication.is_backlog_unused(self.config) {
            self.seal();
            self.replication.stream.drop_backlog();
            self.set_propagation();
        }
    }

    /// Whether a shutdown that is to be `SAFE` must not go ahead, which is then logged.
    pub(super) fn is_kept_as_voter(&self) -> bool {
        let is_voter = self.cluster.as_ref().is_some_and(|it| it.view().myself().is_voter());
        if is_voter {
            log::warn!(
                "Not stopping: that is not safe for a primary with slots. Fail it over first"
            );
        }
        is_voter
    }

    /// In the middle of a load or a script, the server stops at once and stores nothing more.
    pub(super) fn shut_down(&mut self, options: shutdown::Options) {
        if self.busy.is_some() {
            self.shutdown.cut_short();
        } else if self.shutdown.begin(options, self.config, self.clock.now()) {
            self.replication.stream.ask_for_acks(&mut self.keyspace.effects.propagation);
            if self.shutdown.stage() == Stage::Saving {
                log::info!("Saving a snapshot before stopping");
                self.snapshots.schedule(Some(Waiter::Shutdown));
            }
        }
    }

    /// Takes a shutdown as far as the replicas and the AOF allow.
    pub fn advance_shutdown(&mut self) {
        if !self.shutdown.has_begun() {
            return;
        }
        let have_caught_up = self.replication.stream.replicas_have_caught_up();
        if self.shutdown.await_replicas(have_caught_up, self.clock.now()) {
            self.aof.check_files();
        }
        let askers = self.shutdown.await_aof(self.aof.is_safe_to_close());
        self.tell_of_abort(askers);
    }

    /// Says whether a shutdown has been aborted.
    pub(super) fn tell_of_abort(&mut self, askers: Option<Vec<ClientId>>) -> bool {
        let tell = |id: &ClientId| self.clients.waits.end(*id, Ending::Error(shutdown::FAILED));
        askers.iter().flatten().for_each(tell);
        askers.is_some()
    }

    /// Closes the AOF, waiting for the disk, and releases the replies that waited for it.
    pub fn close(&mut self) {
        if self.shutdown.stage() != Stage::CutShort {
            self.replication.stream.record_afresh();
            self.seal();
        }
        self.aof.close(self.config.appendfsync, &mut self.keyspace.effects);
        self.cluster.iter_mut().for_each(|cluster| cluster.close(self.config));
        self.clients.slots.flush_held();
        self.end_waits_for_copies();
    }
}
