//! Clusters of amberkv nodes. Those with stock nodes and tools are among the tests with peers.

mod bus;
mod failover;
mod files;
mod migration;
mod resharding;
mod serving;

use crate::support::cluster::{Node, form};
use crate::support::{Server, Words};

/// The slots of the tags `{a}` and `{b}`. Of two primaries, the second has `A` and the first `B`.
const A: usize = 15495;
const B: usize = 3300;

fn node(arguments: impl Into<Words>) -> Node {
    Node::of(Server::launch().arguments(arguments))
}

fn cluster<const SIZE: usize>(primaries: usize, arguments: &str) -> [Node; SIZE] {
    let nodes = [(); SIZE].map(|()| node(arguments));
    form(&nodes, primaries);
    nodes
}
