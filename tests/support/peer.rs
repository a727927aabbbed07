//! The servers and tools that `scripts/peers` installs.

use std::env;
use std::path::{Path, PathBuf};

use super::{Launch, Server, Words, words};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Redis70,
    Redis74,
    Redis86,
    Redis88,
    Valkey91,
}

/// What only some peers can hold.
#[derive(Clone, Copy)]
pub enum Feature {
    FieldExpiry,
    Idempotence,
    /// Arrays, and pending entries that no consumer has.
    Redis88,
}

impl Peer {
    pub const ALL: [Peer; 5] =
        [Self::Redis70, Self::Redis74, Self::Redis86, Self::Redis88, Self::Valkey91];
    /// The newest of each family.
    pub const CURRENT: [Peer; 2] = [Self::Redis88, Self::Valkey91];

    pub fn name(self) -> &'static str {
        match self {
            Self::Redis70 => "redis-7.0",
            Self::Redis74 => "redis-7.4",
            Self::Redis86 => "redis-8.6",
            Self::Redis88 => "redis-8.8",
            Self::Valkey91 => "valkey-9.1",
        }
    }

    /// Starts this peer with its own defaults.
    #[track_caller]
    pub fn start(self) -> Server {
        self.launch().start()
    }

    #[track_caller]
    pub fn launch(self) -> Launch {
        Launch::of(peer_program(self.name()))
    }

    /// A program that came with this peer, such as `redis-check-aof`.
    #[track_caller]
    pub fn tool(self, name: &str) -> PathBuf {
        match self {
            Self::Redis70 => peer_program(name),
            _ => peer_program(&format!("../{}/bin/{name}", self.name())),
        }
    }

    pub fn has(self, feature: Feature) -> bool {
        match feature {
            Feature::FieldExpiry => self != Self::Redis70,
            Feature::Idempotence => matches!(self, Self::Redis86 | Self::Redis88),
            Feature::Redis88 => self == Self::Redis88,
        }
    }

    /// The arguments that have amberkv write its files as this peer reads it.
    pub fn format(self) -> Words {
        let family = match self {
            Self::Redis70 | Self::Redis74 | Self::Redis86 => "redis",
            Self::Redis88 => "redis-8.8",
            Self::Valkey91 => "valkey",
        };
        words!["--rdb-field-expiry-format", family]
    }

    /// Those of the requests that this peer runs without an error, given them in turn.
    pub fn accepted(self, requests: impl Iterator<Item = Words>) -> Vec<Words> {
        let requests = Vec::from_iter(requests);
        let replies = self.launch().volatile().start().client().pipeline(&requests);
        let taken = requests.into_iter().zip(replies).filter(|(_, reply)| !reply.is_error());
        taken.map(|(request, _)| request).collect()
    }
}

/// The path of an installed program, such as `redis-cli`.
#[track_caller]
pub fn peer_program(name: &str) -> PathBuf {
    let home = env::var_os("AMBERKV_PEERS").unwrap_or_else(|| "target/peers".into());
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(home).join("bin").join(name);
    assert!(path.exists(), "{} is missing: run scripts/peers", path.display());
    path
}

/// Defines a test for each peer, in a module for each `check(Peer)`.
#[macro_export]
macro_rules! test_each_peer {
    ($($check:ident),* $(,)?) => {$(
        mod $check {
            $crate::test_each_peer!(
                $check: redis_7_0 Redis70, redis_7_4 Redis74, redis_8_6 Redis86,
                redis_8_8 Redis88, valkey_9_1 Valkey91
            );
        }
    )*};
    ($check:ident: $($name:ident $peer:ident),*) => {$(
        #[test]
        fn $name() {
            super::$check($crate::support::Peer::$peer);
        }
    )*};
}
