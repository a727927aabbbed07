//! Gives memory back to the system after much has been freed.
//!
//! Pages that are wholly free are purged. But deleting at random leaves a few blocks alive in every
//! page. So when much memory is stranded that way, a pass over the keyspace, and through each large
//! value, moves the survivors together, a millisecond at a time.

use super::Engine;
use crate::clock::Micros;
use crate::keyspace::Compaction;
use crate::pages::{Scope, Waste, memory};

/// How long a pass runs in each tick.
const SLICE_MICROS: u64 = 1000;
/// Less than this is never worth getting back.
const MIN_GAIN: usize = 8 * 1024 * 1024;

#[derive(Default)]
pub struct Reclaim {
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

/// Once a second.
pub fn review(engine: &mut Engine) {
    // A seed would not replay a simulation that depended on the memory of the whole process.
    if cfg!(any(test, fuzzing)) || engine.reclaim.is_purging {
        return;
    }
    let (reclaim, used, waste) = (&mut engine.reclaim, memory::used(), Waste::measure());
    reclaim.high_water = used.max(reclaim.high_water);
    reclaim.unpurged = waste.in_heap.min(reclaim.unpurged);
    // What came and went between two reviews shows only in the waste.
    let freed = (reclaim.high_water - used).max(waste.in_heap - reclaim.unpurged);
    if freed > least_gain(used) {
        purge(engine, Reclaim::consider_pass);
    } else {
        reclaim.consider_pass(waste);
    }
}

/// The allocator would wait for more allocations to do this. `then` learns what is still wasted.
fn purge(engine: &mut Engine, then: impl FnOnce(&mut Reclaim, Waste) + Send + 'static) {
    engine.reclaim.high_water = memory::used();
    engine.reclaim.is_purging = true;
    memory::collect();
    engine.workers.run(memory::purge, move |engine, ()| {
        let waste = Waste::measure();
        engine.reclaim.is_purging = false;
        engine.reclaim.unpurged = waste.in_heap;
        then(&mut engine.reclaim, waste);
    });
}

/// Goes on with the pass, unless a worker may hold a view, which would keep everything in place.
pub fn tick(engine: &mut Engine) {
    let Some(mut pass) = engine.reclaim.pass.take_if(|_| engine.workers.are_idle()) else { return };
    let deadline = Micros(engine.clock.read().0 + SLICE_MICROS);
    while !pass.compaction.step(&mut engine.keyspace) {
        if engine.clock.read() > deadline {
            engine.reclaim.pass = Some(pass);
            return;
        }
    }
    purge(engine, move |reclaim, waste| reclaim.judge(&pass, waste));
}
