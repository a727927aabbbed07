//! The servers and tools that `scripts/peers` installs.

use std::env;
use std::path::{Path, PathBuf};

use super::{Launch, Server};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Redis70,
    Redis88,
    Valkey91,
}

impl Peer {
    pub const ALL: [Peer; 3] = [Self::Redis70, Self::Redis88, Self::Valkey91];

    /// Starts this peer with its own defaults.
    #[track_caller]
    pub fn start(self) -> Server {
        self.launch().start()
    }

    #[track_caller]
    pub fn launch(self) -> Launch {
        Launch::of(peer_program(match self {
            Self::Redis70 => "redis-7.0",
            Self::Redis88 => "redis-8.8",
            Self::Valkey91 => "valkey-9.1",
        }))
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
