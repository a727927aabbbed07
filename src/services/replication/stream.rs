//! This server's stream: where the data stands in it, who gets it, and what the AOF is told of that.
//!
//! No byte reaches a replica before the AOF has stored its offset. So after a crash, a primary is
//! never behind its replicas, and they can resume.

use fastrand::Rng;

use super::aux_fields::{self, AuxFields, Point, Recorder, StoredPosition};
use super::backlog::Backlog;
use super::epochs::{Epoch, Epochs};
use super::history::{History, Position, ReplicationId};
use super::peers::Peers;
use super::replicas::Replicas;
use crate::clock::{Clock, Timestamp};
use crate::config::Config;
use crate::keyspace::{Batch, DbIndex, Propagation, Sealed};
use crate::output::Connections;
use crate::rdb::Snapshot;
use crate::resp::{Bulk, Request};
use crate::workers::Workers;

pub struct Stream {
    pub replicas: Replicas,
    pub(super) history: History,
    pub(super) epochs: Epochs,
    /// The database that it has selected, unless this server's own writes make it.
    pub(super) db: DbIndex,
    pub(super) clock: Clock,
    pub(super) random: Rng,
    recorder: Recorder,
    /// The last batch that has aux fields.
    recorded: Batch,
    /// The offset up to which the replicas have been asked to acknowledge, and when that was.
    asked_up_to: Option<u64>,
    pub(super) asked_at: Timestamp,
}

impl Stream {
    pub(super) fn new(clock: Clock, mut random: Rng, workers: &Workers) -> Self {
        Self {
            replicas: Replicas::new(clock.clone(), workers),
            history: History::new(&mut random),
            epochs: Epochs::default(),
            db: DbIndex(0),
            recorder: Recorder::default(),
            recorded: Batch(0),
            asked_up_to: None,
            asked_at: Timestamp(0),
            clock,
            random,
        }
    }

    /// Goes on from the position that was stored with the data. Says whether there was one.
    pub(super) fn resume(&mut self, stored: StoredPosition, config: &Config) -> bool {
        self.epochs = stored.epochs;
        self.db = stored.db(config).unwrap_or_default();
        self.replicas.alone_since = self.clock.now();
        let history = stored.into_history(config, &mut self.random);
        history.map(|history| self.history = history).is_some()
    }

    /// The data is now that of a snapshot, which had these aux fields.
    pub(super) fn adopt(
        &mut self,
        at: Position,
        aux: &AuxFields,
        peers: &mut Peers<impl Connections>,
    ) {
        self.db = StoredPosition::in_snapshot(aux).db(peers.config).unwrap_or_default();
        self.history = History::joining(at, Backlog::default());
        self.replicas.disconnect_followers(peers.net);
    }

    /// Goes on under another server's id, or a new one. Replicas learn of it by connecting again.
    pub(super) fn shift_id(&mut self, id: Option<ReplicationId>, net: &mut impl Connections) {
        self.history.shift_id(id.unwrap_or_else(|| ReplicationId::random(&mut self.random)));
        self.replicas.disconnect_followers(net);
    }

    /// The data is no longer on the stream. That of a member still holds the history so far, which
    /// a takeover must learn of, so it keeps its offset.
    pub(super) fn diverge(&mut self, is_member: bool, net: &mut impl Connections) {
        let offset = self.position().offset;
        self.history = History::new(&mut self.random);
        if is_member {
            self.history.position.offset = offset;
            self.history.create_backlog();
        }
        self.recorder.forget();
        self.replicas.disconnect_followers(net);
    }

    /// Starts a history that no replica can resume.
    pub fn change_id(&mut self) {
        self.history.change_id(ReplicationId::random(&mut self.random));
    }

    /// Every write must be sealed.
    pub fn drop_backlog(&mut self) {
        self.history.free_backlog(&mut self.random);
        self.recorder.forget();
    }

    /// The data goes on without epochs.
    pub(super) fn leave_group(&mut self, cause: &str) {
        if self.epochs.held != Epoch(0) {
            log::warn!("This server leaves its group, so a failover can lose writes: {cause}");
        }
        self.epochs.leave_group();
    }

    pub fn position(&self) -> &Position {
        &self.history.position
    }

    pub fn backlog_bytes(&self) -> usize {
        self.history.backlog_len()
    }

    /// The offset that the stream has once so many `propagated` bytes are in it.
    pub fn offset_after(&self, propagated: u64, propagation: &Propagation) -> u64 {
        // Until there is a stream, writes reach a replica in its snapshot and take up no offsets.
        let unsealed = if propagation.feeds_replicas() { propagation.unsealed() as u64 } else { 0 };
        (self.position().offset + unsealed).saturating_sub(propagation.position() - propagated)
    }

    pub(super) fn feed(&mut self, piece: Bulk, peers: &mut Peers<impl Connections>) {
        self.history.append(piece.bytes(), peers.config.repl_backlog_size);
        self.replicas.feed(piece, peers);
    }

    /// Asks the replicas how far they are, unless nothing has been written since they last were.
    pub fn ask_for_acks(&mut self, propagation: &mut Propagation) {
        if self.asked_up_to != Some(self.offset_after(propagation.position(), propagation)) {
            self.ask_again(propagation);
        }
    }

    pub(super) fn ask_again(&mut self, propagation: &mut Propagation) {
        if propagation.feeds_replicas() && self.replicas.online().next().is_some() {
            propagation.relay(Request::new(&["REPLCONF", "GETACK", "*"]).args().encoded());
            self.asked_up_to = Some(self.offset_after(propagation.position(), propagation));
            self.asked_at = self.clock.now();
        }
    }

    /// Whether each that is online, and sends offsets, has applied the whole stream.
    pub fn replicas_have_caught_up(&self) -> bool {
        self.replicas.online().all(|it| it.pre_psync || it.applied >= self.position().offset)
    }

    pub fn start_full_sync(&mut self, view: Snapshot, peers: &mut Peers<impl Connections>) {
        let mark = ReplicationId::random(&mut self.random);
        self.replicas.start_transfer(view, &self.history.position, mark, peers);
    }

    fn selected(&self, propagation: &Propagation) -> DbIndex {
        propagation.selected().filter(|_| propagation.feeds_replicas()).unwrap_or(self.db)
    }

    /// Where the data stands, to be stored in a snapshot. Every write must be sealed.
    pub fn aux_fields(&self, propagation: &Propagation) -> Vec<(&'static str, String)> {
        let fields = || aux_fields::for_snapshot(self.position(), self.selected(propagation));
        self.history.has_backlog().then(fields).unwrap_or_default()
    }

    /// Whether the open batch must tell the AOF where the data stands. It may have no writes.
    #[inline]
    pub fn must_record(&self, propagation: &Propagation, is_disk_failing: bool) -> bool {
        let (position, relayed) = (self.position(), propagation.unsealed());
        self.history.has_backlog()
            && (propagation.has_unsealed_writes()
                || self.recorder.has_news(position, self.epochs, relayed, is_disk_failing))
    }

    /// Adds a batch to the stream, if that is this server's. One that `is_recorded` gets its aux
    /// fields, and its bytes wait for those.
    pub(super) fn seal(
        &mut self,
        sealed: &mut Sealed,
        is_recorded: bool,
        propagation: &Propagation,
        peers: &mut Peers<impl Connections>,
    ) {
        if is_recorded {
            self.recorded = sealed.batch;
            peers.latest = sealed.batch;
        }
        let is_stream = propagation.feeds_replicas();
        if is_stream {
            sealed.commands.pieces().for_each(|piece| self.feed(piece, peers));
            self.feed(Bulk::Copied(&sealed.relayed), peers);
        }
        if is_recorded {
            let (db, epochs) = (self.selected(propagation), self.epochs);
            let point = Point { position: &self.history.position, db, is_stream, epochs };
            let fields = self.recorder.record(point, &sealed.relayed_lengths, sealed.size() > 0);
            sealed.set_aux_fields(fields, self.clock.micros());
        }
    }

    /// The last batch that tells the AOF where the data stands.
    pub fn recorded(&self) -> Batch {
        self.recorded
    }

    /// The AOF has begun a file that must say it all again, or is about to end.
    pub fn record_afresh(&mut self) {
        self.recorder.forget();
    }

    /// Ten times a second.
    pub(super) fn tick(&mut self) {
        self.recorder.tick();
    }
}
