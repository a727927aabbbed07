//! Cluster mode with the nodes and the tools of Redis and Valkey.

/// Defines a test for the newest peer of each family, in a module for each `check(Peer)`.
macro_rules! test_each_family {
    ($($check:ident),* $(,)?) => {$(
        mod $check {
            crate::test_each_peer!($check: redis_8_8 Redis88, valkey_9_1 Valkey91);
        }
    )*};
}

mod cli;
mod directories;
mod imports;
mod keys;
mod mixed;
mod replies;
mod takeover;
mod tools;

use crate::support::{Launch, Peer, Server};

/// amberkv, writing snapshots and `DUMP` payloads as `peer` reads them.
fn amberkv_beside(peer: Peer) -> Launch {
    Server::launch().arguments(peer.format())
}
