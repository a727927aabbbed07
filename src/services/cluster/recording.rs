//! Keeps the shard's slots in step with its data: the records that are read from its history and
//! written to it, and the keys that have to go because of them.

use super::record::{Mark, Record};
use super::state::State;
use super::stock_imports::StockImports;
use crate::hash_slot::SlotSet;
use crate::keyspace::Batch;
use crate::resp::Args;

pub struct Recording<'a> {
    pub(super) state: &'a mut State,
}

impl Recording<'_> {
    /// Takes a record from the files that are being loaded.
    pub fn load(&mut self, record: Option<Record>) {
        self.state.shard.load(record);
    }

    pub fn end_load(&mut self) {
        self.state.shard.end_load(&mut self.state.view);
    }

    /// Takes what the primary's snapshot says of its slots.
    pub fn inherit_snapshot(&mut self, aux_fields: &[(Vec<u8>, Vec<u8>)]) {
        self.inherit(Record::in_snapshot(aux_fields));
        self.state.stock_imports = StockImports::in_snapshot(aux_fields);
    }

    /// Takes the arguments of a stock primary's `CLUSTER SYNCSLOTS`.
    pub fn follow_sync_slots(&mut self, args: Args) {
        if self.state.stock_imports.follow(args).is_some() {
            self.state.view.note_change();
        }
    }

    /// Takes a record from the primary, whose snapshot may have none.
    pub fn inherit(&mut self, record: Option<Record>) {
        let view = &mut self.state.view;
        // The stream may tell of the primary's shard before the bus does.
        if let Some((primary, record)) = view.myself().primary().zip(record.as_ref())
            && view.myself().shard != record.shard
            && !self.state.has_left_shard
        {
            view.set_shard(primary, record.shard);
        }
        self.state.shard.inherit(view, record);
        self.state.stock_imports = StockImports::default();
    }

    /// The record that is to be written now, if any, and whether replies must wait for it.
    pub fn take_due(&mut self, is_tick: bool) -> Option<(Record, bool)> {
        self.state
            .standing
            .may_write
            .then(|| self.state.shard.take_due(&self.state.view, is_tick))?
    }

    pub fn note_recorded(&mut self, batch: Batch) {
        self.state.shard.note_recorded(batch);
    }

    /// Slots whose keys must all be deleted now.
    pub fn take_doomed(&mut self) -> Option<SlotSet> {
        let is_settled = self.state.shard.is_settled();
        self.state.shard.doomed.take_if(|_| is_settled)
    }

    /// Slots whose keys are to be deleted in the background.
    pub fn dropping(&self) -> Option<&SlotSet> {
        let shard = Some(&self.state.shard)
            .filter(|it| it.is_settled() && self.state.standing.may_write)?;
        shard.marks().iter().find_map(|(mark, slots)| (mark == Mark::Dropping).then_some(slots))
    }

    /// Some of those have no keys left.
    pub fn note_dropped(&mut self, slots: &SlotSet) {
        self.state.shard.tidy(&mut self.state.view, slots, None);
    }
}
