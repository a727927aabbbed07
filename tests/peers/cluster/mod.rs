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

use crate::support::cluster::Node;
use crate::support::{Launch, Peer, Server, wait_until};

/// amberkv, writing snapshots and `DUMP` payloads as `peer` reads them.
fn amberkv_beside(peer: Peer) -> Launch {
    Server::launch().arguments(peer.format())
}

/// A stock node drops a vote or a message for a node that it knows and has yet to connect to.
#[track_caller]
fn wait_until_linked<'a>(nodes: impl IntoIterator<Item = &'a Node>) {
    let nodes = Vec::from_iter(nodes);
    let is_linked =
        |from: &Node, to: &Node| from.line_of(&to.id).is_some_and(|it| it[7] == "connected");
    wait_until("every link to be up", || {
        nodes.iter().all(|from| nodes.iter().all(|to| is_linked(from, to)))
    });
}
