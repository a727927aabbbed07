//! Gives memory back to the system after much has been freed.
//!
//! Deleting keys at random leaves a few alive in every slab. So when much memory is stranded that
//! way, a pass over the keyspace moves the survivors together, a millisecond at a time.

use super::Engine;
use crate::clock::Micros;
use crate::keyspace::DbIndex;
use crate::pages::{Cursor, memory};

/// How long a pass runs in each tick.
const SLICE_MICROS: u64 = 1000;
/// Less than this is never worth getting back.
const MIN_GAIN: usize = 8 * 1024 * 1024;

#[derive(Default)]
pub struct Reclaim {
    /// The most memory that was in use since free pages were last given back.
    high_water: usize,
    /// The least that was stranded since the last pass, which another would not free either.
    unmovable: usize,
    pass: Option<Pass>,
}

struct Pass {
    next: (DbIndex, Cursor),
    used_at_start: usize,
}

/// Once a second.
pub fn review(engine: &mut Engine) {
    let (reclaim, used, stranded) = (&mut engine.reclaim, memory::used(), memory::stranded());
    reclaim.high_water = used.max(reclaim.high_water);
    reclaim.unmovable = stranded.min(reclaim.unmovable);
    if stranded - reclaim.unmovable > MIN_GAIN.max(used / 8) {
        reclaim.pass.get_or_insert(Pass { next: Default::default(), used_at_start: used });
    }
    if reclaim.high_water - used > MIN_GAIN.max(used / 16) {
        give_back(engine);
    }
}

/// The allocator would wait for more allocations to do this.
fn give_back(engine: &mut Engine) {
    engine.reclaim.high_water = memory::used();
    memory::collect();
    engine.workers.run(memory::purge, |_, ()| {});
}

/// Goes on with the pass, unless a worker may hold a view, whose pages it would copy.
pub fn tick(engine: &mut Engine) {
    let Some(mut pass) = engine.reclaim.pass.take_if(|_| engine.workers.are_idle()) else { return };
    let deadline = Micros(engine.clock.now().0 + SLICE_MICROS);
    while let Some(next) = engine.keyspace.compact(pass.next) {
        pass.next = next;
        if engine.clock.now() > deadline {
            engine.reclaim.pass = Some(pass);
            return;
        }
    }
    give_back(engine);
    // Deletions that went on behind the pass have left work for another.
    if pass.used_at_start.saturating_sub(memory::used()) <= MIN_GAIN {
        engine.reclaim.unmovable = memory::stranded();
    }
}
