//! Gives memory back to the system after much has been freed.
//!
//! Pages that are wholly free are purged. But deleting at random leaves a few blocks alive in every
//! page. So when much memory is stranded that way, a pass over the keyspace, and through each large
//! value, moves the survivors together, a millisecond at a time.

use crate::clock::{Clock, Micros};
use crate::keyspace::{Compaction, Keyspace};
use crate::pages::{Scope, Waste, memory};
use crate::workers::{Jobs, Workers};

/// How long a pass runs in each tick.
const SLICE_MICROS: u64 = 1000;
/// Less than this is never worth getting back.
const MIN_GAIN: usize = 8 * 1024 * 1024;

pub struct Reclaim {
    /// Each purge gives back the pass that it follows, if any.
    purges: Jobs<Option<Pass>>,
    /// The most memory that was seen in use since the last purge.
    high_water: usize,
    /// The least that the heap has wasted since the last purge, which another would not free.
    unpurged: usize,
    is_purging: bool,
    /// The least that was wasted since a pass gained nothing, which another would not free either.
    unmovable: Waste,
    pass: Option<Pass>,
}

struct Pass {
    compaction: Compaction,
    used_at_start: usize,
    waste_at_start: Waste,
}

impl Reclaim {
    pub fn new(workers: &Workers) -> Self {
        let (purges, unmovable) = (Jobs::new(workers), Waste::default());
        Self { purges, high_water: 0, unpurged: 0, is_purging: false, unmovable, pass: None }
    }

    /// Once a second.
    pub fn review(&mut self) {
        // A seed would not replay a simulation that depended on the memory of the whole process.
        if cfg!(any(test, fuzzing)) || self.is_purging {
            return;
        }
        let (used, waste) = (memory::used(), Waste::measure());
        self.high_water = used.max(self.high_water);
        self.unpurged = waste.in_heap.min(self.unpurged);
        // What came and went between two reviews shows only in the waste.
        let freed = (self.high_water - used).max(waste.in_heap - self.unpurged);
        if freed > least_gain(used) { self.purge(None) } else { self.consider_pass(waste) }
    }

    /// Goes on with the pass, unless a worker may hold a view, which would keep everything in place.
    pub fn tick(&mut self, keyspace: &mut Keyspace, clock: &Clock) {
        let Some(mut pass) = self.pass.take_if(|_| self.purges.workers.are_idle()) else { return };
        let deadline = Micros(clock.read().0 + SLICE_MICROS);
        while !pass.compaction.step(keyspace) {
            if clock.read() > deadline {
                self.pass = Some(pass);
                return;
            }
        }
        self.purge(Some(pass));
    }

    /// The allocator would wait for more allocations to do this.
    fn purge(&mut self, after: Option<Pass>) {
        self.high_water = memory::used();
        self.is_purging = true;
        memory::collect();
        self.purges.run(|| {
            memory::purge();
            after
        });
    }

    /// Looks at what is still wasted, once a purge has ended.
    pub fn take_purge(&mut self) {
        let Some(after) = self.purges.next_result() else { return };
        let waste = Waste::measure();
        self.is_purging = false;
        self.unpurged = waste.in_heap;
        match after {
            Some(pass) => self.judge(&pass, waste),
            None => self.consider_pass(waste),
        }
    }

    fn consider_pass(&mut self, waste: Waste) {
        let (used, unmovable) = (memory::used(), &mut self.unmovable);
        unmovable.in_slabs = waste.in_slabs.min(unmovable.in_slabs);
        unmovable.in_heap = waste.in_heap.min(unmovable.in_heap);
        let is_much = |bytes: usize| bytes > MIN_GAIN.max(used / 8);
        // Allocating blocks again leaves holes of its own, so a denser heap gains nothing by it.
        let is_heap_sparse = waste.in_heap > waste.heap_used / 2;
        let scope = if is_heap_sparse && is_much(waste.in_heap - unmovable.in_heap) {
            Scope::SlabsAndHeap
        } else if is_much(waste.in_slabs - unmovable.in_slabs) {
            Scope::Slabs
        } else {
            return;
        };
        let compaction = Compaction::new(scope);
        self.pass.get_or_insert(Pass { compaction, used_at_start: used, waste_at_start: waste });
    }

    /// Another pass may follow one that gained much, or behind which deletions went on.
    fn judge(&mut self, pass: &Pass, waste: Waste) {
        let (used, before) = (memory::used(), pass.waste_at_start);
        let gain =
            (before.in_slabs + before.in_heap).saturating_sub(waste.in_slabs + waste.in_heap);
        if gain <= least_gain(used) && pass.used_at_start.saturating_sub(used) <= MIN_GAIN {
            self.unmovable.in_slabs = waste.in_slabs;
            if pass.compaction.scope() == Scope::SlabsAndHeap {
                self.unmovable.in_heap = waste.in_heap;
            }
        }
    }
}

fn least_gain(used: usize) -> usize {
    MIN_GAIN.max(used / 16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pass_that_gains_nothing_is_not_repeated_for_the_same_waste() {
        let mut reclaim = Reclaim::new(&crate::simulation::Parts::default().workers);
        let waste = Waste { in_slabs: 1 << 40, ..Waste::default() };
        reclaim.consider_pass(waste);
        let pass = Pass { used_at_start: 0, ..reclaim.pass.take().unwrap() };
        reclaim.judge(&pass, waste);
        reclaim.consider_pass(waste);
        assert!(reclaim.pass.is_none());
    }
}
