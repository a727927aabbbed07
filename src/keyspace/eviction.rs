//! Chooses and deletes keys when memory is over its limit.
//!
//! As in Redis, the choice is approximate: a few keys are sampled each time, and the best
//! candidates so far are remembered.

use super::{Database, DbIndex, Event, Keyspace};
use crate::config::Eviction;
use crate::hash_slot::{self, SlotSet};
use crate::pages::locate;
use crate::value::Object;

const POOL_SIZE: usize = 16;

/// Candidates for eviction, each with its score when it was sampled. The best is last.
#[derive(Default)]
pub struct Pool(Vec<(u64, DbIndex, Vec<u8>)>);

fn is_volatile(policy: Eviction) -> bool {
    use Eviction::*;
    matches!(policy, VolatileLru | VolatileLrm | VolatileLfu | VolatileRandom | VolatileTtl)
}

/// The higher, the sooner the key should go.
fn score(space: &Keyspace, policy: Eviction, object: &Object) -> Option<u64> {
    use Eviction::*;
    let Keyspace { access, now, .. } = space;
    match policy {
        Never => None,
        _ if space.hidden.as_ref().is_some_and(|it| it.contains(hash_slot::of(object.key()))) => {
            None
        }
        _ if is_volatile(policy) && object.expiry().is_none() => None,
        AllKeysLru | VolatileLru | AllKeysLrm | VolatileLrm => {
            Some(access.idle_seconds(object.access(), *now).into())
        }
        AllKeysLfu | VolatileLfu => Some(255 - u64::from(access.frequency(object.access(), *now))),
        VolatileTtl => object.expiry().map(|expiry| i64::MAX.abs_diff(expiry.0)),
        AllKeysRandom | VolatileRandom => Some(0),
    }
}

impl Pool {
    /// Evicts one key, and returns the memory that it took. None if the policy allows none.
    pub fn evict(&mut self, space: &mut Keyspace, policy: Eviction, draws: usize) -> Option<usize> {
        let is_random = matches!(policy, Eviction::AllKeysRandom | Eviction::VolatileRandom);
        loop {
            (0..if is_random { 1 } else { draws }).for_each(|_| _ = self.sample(space, policy));
            if let Some(hidden) = space.hidden.clone().filter(|_| self.0.is_empty()) {
                self.sample_outside(&hidden, space, policy);
            }
            let (noted, db, key) = self.0.pop()?;
            let hash = space.databases[db.position()].objects().hash(&key);
            let found = space.databases[db.position()].objects().find(hash, &key);
            // A candidate may since have been used, deleted or made to persist.
            let still_worst =
                |(_, object): &(_, &Object)| score(space, policy, object) >= Some(noted);
            let Some((place, _)) = found.filter(still_worst) else { continue };
            let object = space.databases[db.position()].remove(place);
            let (effects, memory) = (&mut space.effects, object.memory());
            effects.counts.evicted_keys += 1;
            effects.lapsed(db, hash, &key, Event::EVICTED);
            effects.propagation.record(db, &[b"DEL"], [&key]);
            effects.propagation.end_unit();
            effects.discard(object);
            return Some(memory);
        }
    }

    /// Considers one key, drawn evenly from all that the policy allows.
    fn sample(&mut self, space: &mut Keyspace, policy: Eviction) -> Option<()> {
        let mut random = space.random.fork();
        let is_volatile = is_volatile(policy);
        let size = |db: &Database| if is_volatile { db.expiring() } else { db.len() };
        let drawn = random.usize(..).checked_rem(space.databases.iter().map(size).sum())?;
        let (index, drawn) = locate(&space.databases, drawn, size);
        let (db, objects) = (DbIndex(index as u32), space.databases[index].objects());
        let object =
            if is_volatile { objects.nth_expiring(drawn) } else { objects.random(&mut random) }?;
        self.consider(score(space, policy, object)?, db, object);
        Some(())
    }

    /// For when the draws have met only hidden keys. The view of the others is costly to make.
    #[cold]
    fn sample_outside(&mut self, hidden: &SlotSet, space: &mut Keyspace, policy: Eviction) {
        let mut random = space.random.fork();
        for (db, database) in (0..).map(DbIndex).zip(&space.databases) {
            let visible = database.objects().only(|slot| !hidden.contains(slot));
            for _ in 0..POOL_SIZE {
                let object = match is_volatile(policy) {
                    true => random
                        .usize(..)
                        .checked_rem(visible.expiring())
                        .and_then(|rank| visible.nth_expiring(rank)),
                    false => visible.random(&mut random),
                };
                if let Some((object, score)) =
                    object.and_then(|it| Some((it, score(space, policy, it)?)))
                {
                    self.consider(score, db, object);
                }
            }
        }
    }

    fn consider(&mut self, score: u64, db: DbIndex, object: &Object) {
        let position = self.0.partition_point(|(known, ..)| *known <= score);
        // Where few keys may go, each is drawn often. A second copy would cost a round of samples.
        let mut equals = self.0[..position].iter().rev().take_while(|(known, ..)| *known == score);
        let is_known = equals.any(|(_, known, key)| *known == db && key == object.key());
        if !is_known && (position > 0 || self.0.len() < POOL_SIZE) {
            self.0.insert(position, (score, db, object.key().to_vec()));
            self.0.drain(..self.0.len().saturating_sub(POOL_SIZE));
        }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::clock::Timestamp;
    use crate::config::Config;
    use crate::keyspace::NewExpiry;
    use crate::pages::PAGE_WALKS;

    #[test]
    fn a_few_keys_are_evicted_from_among_many_that_are_hidden() {
        use Eviction::*;
        let config = Config { cluster_enabled: true, ..Config::default() };
        let mut space = Keyspace::new(&config, Timestamp(0), Rng::with_seed(1));
        space.hidden = Some(SlotSet::from_iter([hash_slot::of(b"hidden")]));
        let fill = |space: &mut Keyspace, tag: &str, count: usize| {
            for key in (0..count).map(|number| format!("{{{tag}}}{number}")) {
                space.keys(DbIndex(0)).set_string(key.as_bytes(), b"", NewExpiry::At(Timestamp(9)));
            }
        };
        fill(&mut space, "hidden", 2000);
        for policy in [AllKeysRandom, AllKeysLru, VolatileRandom, VolatileTtl] {
            fill(&mut space, "seen", 20);
            let mut pool = Pool::default();
            let evicted = std::iter::from_fn(|| pool.evict(&mut space, policy, 5)).count();
            assert_eq!((evicted, space.databases[0].len()), (20, 2000), "{policy:?}");
        }
    }

    #[test]
    fn a_volatile_eviction_reads_a_few_pages_however_many_keys_are_permanent() {
        use Eviction::*;
        const SAMPLES: usize = 5;
        const VOLATILE: usize = 15;
        let (db, later) = (DbIndex(0), Timestamp(1_000_000));
        let mut space = Keyspace::new(&Config::default(), Timestamp(0), Rng::with_seed(1));
        for key in (0..30_000_u32).map(u32::to_be_bytes) {
            space.keys(db).set_string(&key, b"", NewExpiry::At(later));
            space.keys(db).set_expiry(&key, None);
        }
        for policy in [VolatileLru, VolatileLfu, VolatileRandom, VolatileTtl] {
            for number in 0..VOLATILE {
                let expiry = NewExpiry::At(later.plus_millis(number as i64));
                space.keys(db).set_string(&number.to_be_bytes(), b"", expiry);
            }
            let (mut pool, before) = (Pool::default(), PAGE_WALKS.get());
            let evicted = std::iter::from_fn(|| pool.evict(&mut space, policy, SAMPLES)).count();
            assert_eq!((evicted, space.databases[0].len()), (VOLATILE, 30_000), "{policy:?}");
            // A sample goes through its page twice: to prefetch, and to read.
            let walks = PAGE_WALKS.get() - before;
            assert!(walks <= VOLATILE * SAMPLES * 2, "{policy:?}: {walks}");
        }
    }
}
