//! This node's share in its shard's slots: their marks, and how far the shard's history has them.
//!
//! A primary is *settled* once it has the whole of that history, and has made its slots those of the
//! last record in it. Until then, and on a replica, that record is only *inherited*.

use super::node::{Make, NodeId};
use super::record::{Mark, Marks, Record};
use super::view::View;
use crate::clock::Micros;
use crate::hash_slot::SlotSet;
use crate::keyspace::Batch;

/// When the next record is to be written.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
enum Due {
    #[default]
    Never,
    /// Nothing is lost if a failover comes first.
    NextTick,
    Now,
}

#[derive(Default)]
pub struct Shard {
    marks: Marks,
    inherited: Option<Record>,
    is_settled: bool,
    /// Of the slots and marks in `nodes.conf`, which outdate any record of a lower version.
    version: u64,
    /// The slots and marks that have that version.
    versioned: (SlotSet, Marks),
    due: Due,
    /// The batch with the last record that a failover must not lose.
    recorded: Batch,
    /// Migrating slots, some of whose keys the target may have as well.
    pub doubtful: SlotSet,
    /// Those of them whose keys here may be older than the target's.
    pub outdated: SlotSet,
    /// Slots whose old keys must be gone before anything else happens to them.
    pub doomed: Option<SlotSet>,
}

impl Shard {
    /// With what `nodes.conf` holds. One that a stock server wrote has no version, and outdates all.
    pub fn new(marks: Marks, version: Option<u64>) -> Self {
        Self { marks, version: version.unwrap_or(u64::MAX), ..Self::default() }
    }

    pub fn marks(&self) -> &Marks {
        &self.marks
    }

    pub fn version(&self) -> Option<u64> {
        Some(self.version).filter(|&version| version != u64::MAX)
    }

    pub fn is_settled(&self) -> bool {
        self.is_settled
    }

    /// Whether no failover can undo the slots and marks as they are, once `released` is safe.
    pub fn is_confirmed(&self, released: Batch) -> bool {
        self.is_settled && self.due < Due::Now && self.recorded <= released
    }

    pub fn mark(&mut self, view: &mut View, slots: &SlotSet, mark: Option<Mark>) {
        let takes_keys = matches!(mark, Some(Mark::Importing(_) | Mark::Receiving(_)));
        let are_stale = |old: Mark| match old {
            Mark::Dropping => mark != Some(Mark::Dropping),
            Mark::Given(_) | Mark::Receiving(_) => takes_keys,
            _ => false,
        };
        let doomed =
            &(slots & &self.marks.slots(are_stale)) | &self.doomed.take().unwrap_or_default();
        self.doomed = Some(doomed).filter(|doomed| !doomed.is_empty());
        self.tidy(view, slots, mark);
        self.record_now();
    }

    /// Like `mark`, for the end of a move, which would be repeated if it were lost.
    pub fn tidy(&mut self, view: &mut View, slots: &SlotSet, mark: Option<Mark>) {
        self.marks.set(slots, mark);
        self.inherited.iter_mut().for_each(|record| record.marks.set(slots, mark));
        self.record_soon();
        view.note_change();
    }

    pub fn record_now(&mut self) {
        self.due = Due::Now;
    }

    pub fn record_soon(&mut self) {
        if self.due == Due::Never {
            self.due = Due::NextTick;
        }
    }

    /// Gives slots to a node or to none, on an operator's word. An inherited record must not undo that.
    pub fn assign(&mut self, view: &mut View, slots: &SlotSet, owner: Option<NodeId>) {
        let is_gain = owner == Some(view.my_id());
        if let Some(record) = self.inherited.as_mut().filter(|_| view.myself().is_primary()) {
            record.owned = if is_gain { &record.owned | slots } else { &record.owned - slots };
        }
        view.assign(slots, owner);
    }

    /// Strikes from the inherited record what another shard has won since, with a later `epoch`.
    pub fn disinherit(&mut self, slots: &SlotSet, epoch: u64) {
        if let Some(record) = self.inherited.as_mut().filter(|record| record.epoch < epoch) {
            let lost = &record.owned & slots;
            if !lost.is_empty() {
                record.owned = &record.owned - &lost;
                record.marks.set(&lost, Some(Mark::Dropping));
                self.marks.set(&lost, Some(Mark::Dropping));
            }
        }
    }

    /// Takes a record from the files that are being loaded. `end_load` weighs the last.
    pub fn load(&mut self, record: Option<Record>) {
        self.inherited = record;
    }

    pub fn end_load(&mut self, view: &mut View) {
        view.note_change();
        let (myself, is_stock_file) = (view.myself(), self.version().is_none());
        match self.inherited.take().filter(|record| record.shard == myself.shard) {
            Some(record) if record.version >= self.version => self.inherit(view, Some(record)),
            Some(record) if is_stock_file => self.version = record.version + 1,
            Some(record) if myself.is_primary() => self.salvage(view, record),
            None if is_stock_file => self.version = 0,
            _ => {}
        }
    }

    /// `nodes.conf` is newer than the record, but has only the open marks.
    fn salvage(&mut self, view: &View, mut record: Record) {
        let owned = view.myself().slots();
        record.marks.set(&record.marks.slots(Mark::is_open), None);
        for owner in view.others().filter(|node| node.slots().intersects(&record.owned)) {
            record.marks.set(&(owner.slots() & &record.owned), Some(Mark::Given(owner.id)));
        }
        self.marks.iter().for_each(|(mark, slots)| record.marks.set(slots, Some(mark)));
        self.marks = record.marks;
        self.marks.fit_to(owned);
    }

    /// Takes a record from the primary's stream or snapshot. A stock primary's snapshot has none.
    pub fn inherit(&mut self, view: &mut View, record: Option<Record>) {
        self.marks = record.as_ref().map(|record| record.marks.clone()).unwrap_or_default();
        self.inherited = record;
        self.is_settled = false;
        self.doomed = None;
        self.version = 0;
        view.note_change();
    }

    /// The history goes on without records: under a stock primary, or in another shard.
    pub fn discard_record(&mut self, view: &mut View) {
        if let Some(record) = self.inherited.take() {
            self.marks = Marks::default();
            self.version = record.version + 1;
            view.note_change();
        }
    }

    /// The latest record, for a snapshot.
    pub fn record(&self, view: &View) -> Option<Record> {
        let myself = view.myself();
        let own = || Record {
            shard: myself.shard,
            version: self.version,
            epoch: myself.config_epoch,
            owned: myself.slots().clone(),
            marks: self.marks.clone(),
        };
        self.is_settled.then(own).or_else(|| self.inherited.clone())
    }

    /// Call before this node stops being a primary whose history is its own.
    pub fn unsettle(&mut self, view: &mut View) {
        if self.is_settled {
            self.inherited = self.record(view);
            self.is_settled = false;
            view.note_change();
        }
    }

    /// Call once this node is a primary with all the history that it will get. Unless that `is_whole`,
    /// it may lack the last records, and writes that were acknowledged.
    pub fn settle(&mut self, view: &mut View, is_whole: bool) {
        let (me, shard, held) = (view.my_id(), view.myself().shard, view.myself().slots().clone());
        if self.inherited.as_ref().is_some_and(|record| record.shard != shard) {
            self.discard_record(view);
        }
        if let Some(Record { owned, version, .. }) = self.inherited.take() {
            // Only an amberkv source would say again that an import has ended.
            let is_stock = |id| view.successor_of(id).is_some_and(|it| it.make != Make::Amberkv);
            let imported = self.marks.slots(|it| matches!(it, Mark::Importing(id) if is_stock(id)));
            let mut unrecorded = &(&held - &owned) - &imported;
            if !is_whole {
                // Nobody else would claim what the last primary has gained since this record.
                let dropping = &unrecorded & &self.marks.slots(|it| it == Mark::Dropping);
                self.doomed = Some(dropping).filter(|slots| !slots.is_empty());
                let undecided = |it| matches!(it, Mark::Given(_) | Mark::Receiving(_));
                unrecorded = &unrecorded & &self.marks.slots(undecided);
            }
            view.assign(&unrecorded, None);
            view.assign(&owned, Some(me));
            self.version = self.version.max(version);
        }
        self.marks.fit_to(view.myself().slots());
        for (mark, slots) in self.marks.iter() {
            if let Mark::Given(target) = mark {
                let assigned = view.nodes().fold(SlotSet::default(), |all, it| &all | it.slots());
                let heir = view.successor_of(target).map(|heir| heir.id);
                heir.into_iter().for_each(|heir| view.assign_unclaimed(&(slots - &assigned), heir));
            }
        }
        // The last keys that were sent may have arrived without their deletion having been stored.
        self.doubtful = self.marks.slots(|mark| matches!(mark, Mark::Migrating(_)));
        self.outdated = if is_whole { SlotSet::default() } else { self.doubtful.clone() };
        self.is_settled = true;
        self.versioned = Default::default();
        self.due = Due::Never;
        view.note_change();
    }

    /// Gives a settled primary's slots and marks a new version, if they have changed. Versions
    /// follow the clock, so that those of a later primary are higher than any that it has missed.
    pub fn review(&mut self, view: &View, now: Micros) {
        let owned = view.myself().slots();
        if self.is_settled && (&self.versioned.0, &self.versioned.1) != (owned, &self.marks) {
            if self.versioned.0 != *owned {
                self.record_now();
            }
            self.record_soon();
            self.version = now.0.max(self.version + 1);
            self.versioned = (owned.clone(), self.marks.clone());
            self.doubtful =
                &self.doubtful & &self.marks.slots(|it| matches!(it, Mark::Migrating(_)));
            self.outdated = &self.outdated & &self.doubtful;
        }
    }

    /// The record that is to be written now, if any, and whether replies must wait for it.
    pub fn take_due(&mut self, view: &View, is_tick: bool) -> Option<(Record, bool)> {
        let least = if is_tick { Due::NextTick } else { Due::Now };
        let record = (self.is_settled && self.due >= least).then(|| self.record(view))??;
        Some((record, std::mem::take(&mut self.due) == Due::Now))
    }

    pub fn note_recorded(&mut self, batch: Batch) {
        self.recorded = batch;
    }
}
