//! Turns this node's role in the cluster into what replication has to do. Each change is told once.

use super::state::State;
use crate::config::Config;

/// What a replica follows until it has learnt an address of its primary.
const NOWHERE: (&str, u16) = ("?", 0);

/// What replication has to follow.
pub struct RoleChange {
    /// None for a primary.
    pub primary: Option<(String, u16)>,
    /// Whether the data, and its place in a stream, are those of a shard that this node has left.
    pub has_left_shard: bool,
}

/// The primary that replication was last told of.
#[derive(Default)]
pub struct Followed(Option<(String, u16)>);

impl Followed {
    pub fn take_change(&mut self, state: &mut State, config: &Config) -> Option<RoleChange> {
        let last = self.0.as_ref().map(|(host, port)| (host.as_str(), *port));
        let primary = match state.view.my_primary().filter(|node| node.has_address()) {
            Some(node) => {
                let port = node.addresses.port_for(config.tls_replication, config);
                Some((node.addresses.ip.as_str(), port))
            }
            None if state.view.myself().is_primary() => None,
            None => last.or(Some(NOWHERE)),
        };
        if !state.has_left_shard && primary == last {
            return None;
        }
        self.0 = primary.map(|(host, port)| (host.to_owned(), port));
        let has_left_shard = std::mem::take(&mut state.has_left_shard);
        Some(RoleChange { primary: self.0.clone(), has_left_shard })
    }
}
