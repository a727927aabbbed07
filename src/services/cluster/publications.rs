//! Pub/sub across the cluster. A message leaves only once the writes that it could reveal are safe.

use std::collections::BTreeMap;

use super::message::Body;
use super::state::{State, To};
use crate::keyspace::Batch;

/// A message that a client has published, here or on another node.
pub struct Publication {
    pub is_shard: bool,
    pub channel: Vec<u8>,
    pub message: Vec<u8>,
}

/// Those that have yet to leave, by the batch that they could reveal.
#[derive(Default)]
pub struct Publications(BTreeMap<Batch, Vec<Publication>>);

impl Publications {
    pub fn add(&mut self, publication: Publication, shown: Batch) {
        self.0.entry(shown).or_default().push(publication);
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn send_released(&mut self, state: &mut State) {
        let released = state.standing.released;
        while let Some(due) = self.0.first_entry().filter(|it| *it.key() <= released) {
            for Publication { is_shard, channel, message } in due.remove() {
                let to = if is_shard { To::Shard } else { To::All };
                state.send(to, Body::Publish { is_shard, channel, message });
            }
        }
    }
}
