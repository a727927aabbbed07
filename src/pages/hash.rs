//! The hash of a key.
//!
//! It is foldhash, seeded at random in each process. So a list of keys that is prepared in advance,
//! with no access to the running server, is not known to collide more than any other.
//!
//! It is no defence against a client that can query the server. A `SCAN`, `HSCAN`, `SSCAN` or
//! `ZSCAN` cursor shows the top 53 bits of a hash, and the order of a reply such as that of `KEYS`
//! shows some of them. From those a client can collect keys that share a page, and since foldhash
//! is not a keyed pseudorandom function, it may be able to work out the seed. More than a page of
//! keys that share many leading bits make a table's directory double for each such bit, without
//! limit, which takes time and memory.

use std::hash::Hasher;
use std::sync::LazyLock;

use foldhash::SharedSeed;
use foldhash::quality::FoldHasher;

static SEEDS: LazyLock<(u64, SharedSeed)> = LazyLock::new(|| {
    // Fixed under test, so that a simulation's seed replays it exactly.
    let draw = || if cfg!(test) { Ok(0x9e37_79b9) } else { getrandom::u64() };
    let seed = || draw().expect("the system has a source of randomness");
    (seed(), SharedSeed::from_u64(seed()))
});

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

    /// Never zero, which marks a free slot.
    pub(super) fn tag(self) -> u8 {
        (self.0 as u8).max(1)
    }
}
