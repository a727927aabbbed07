//! The hash of a key.
//!
//! It is foldhash, seeded at random in each process unless `hash-seed` is set. So a list of keys
//! that is prepared in advance, with no access to the server, is not known to collide more than any
//! other.
//!
//! It is no defence against a client that can query the server. A `SCAN`, `HSCAN`, `SSCAN` or
//! `ZSCAN` cursor shows the top 53 bits of a hash, and the order of a reply such as that of `KEYS`
//! shows some of them. From those a client can collect keys that share a page, and since foldhash
//! is not a keyed pseudorandom function, it may be able to work out the seed. More than a page of
//! keys that share many leading bits make a table's directory double for each such bit, without
//! limit, which takes time and memory.

use std::hash::Hasher;
use std::sync::{LazyLock, OnceLock};

use foldhash::SharedSeed;
use foldhash::quality::FoldHasher;
use sha2::{Digest, Sha256};

use crate::hash_slot::SLOTS;

static FIXED_SEEDS: OnceLock<[u64; 2]> = OnceLock::new();

static SEEDS: LazyLock<(u64, SharedSeed)> = LazyLock::new(|| {
    // Fixed under test, so that a simulation's seed replays it exactly.
    let draw = || if cfg!(test) { Ok(0x9e37_79b9) } else { getrandom::u64() };
    let seed = || draw().expect("the system has a source of randomness");
    let [own, shared] = *FIXED_SEEDS.get_or_init(|| [seed(), seed()]);
    (own, SharedSeed::from_u64(shared))
});

/// Makes every hash follow from `secret`. Call before the first one is taken.
pub fn fix_seed(secret: &[u8]) {
    let digest = Sha256::digest(secret);
    let (words, _) = digest.as_chunks();
    _ = FIXED_SEEDS.set([words[0], words[1]].map(u64::from_le_bytes));
}

/// The high bits place a key in the directory, and the low byte tags its slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyHash(pub(super) u64);

impl KeyHash {
    #[inline]
    pub fn of(key: &[u8]) -> Self {
        let (seed, shared) = &*SEEDS;
        let mut hasher = FoldHasher::with_seed(*seed, shared);
        hasher.write(key);
        Self(hasher.finish())
    }

    pub fn bits(self) -> u64 {
        self.0
    }

    /// Puts a cluster's hash slot into bits that neither place nor tag the key.
    #[inline]
    pub fn in_slot(self, slot: usize) -> Self {
        Self(self.0 & !((SLOTS as u64 - 1) << u8::BITS) | (slot as u64) << u8::BITS)
    }

    /// What `in_slot` was given.
    #[inline]
    pub fn slot(self) -> usize {
        (self.0 >> u8::BITS) as usize % SLOTS
    }

    /// Never zero, which marks a free slot.
    pub(super) fn tag(self) -> u8 {
        (self.0 as u8).max(1)
    }
}
