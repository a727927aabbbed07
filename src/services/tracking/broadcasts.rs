//! Prefixes that clients follow, and the keys under each that the present unit has changed.

use std::collections::{BTreeMap, BTreeSet};

use crate::client_id::ClientId;

/// Each key, with the client that changed it if no other did too.
pub type ChangedKeys = BTreeMap<Box<[u8]>, Option<ClientId>>;

#[derive(Default)]
pub struct Broadcasts {
    by_prefix: BTreeMap<Box<[u8]>, Broadcast>,
    has_changes: bool,
}

#[derive(Default)]
struct Broadcast {
    followers: BTreeSet<u64>,
    changed: ChangedKeys,
}

impl Broadcasts {
    pub fn prefix_count(&self) -> usize {
        self.by_prefix.len()
    }

    pub fn follow(&mut self, prefix: &[u8], follower: u64) {
        self.by_prefix.entry(prefix.into()).or_default().followers.insert(follower);
    }

    pub fn leave(&mut self, prefix: &[u8], follower: u64) {
        let Some(broadcast) = self.by_prefix.get_mut(prefix) else { return };
        broadcast.followers.remove(&follower);
        if broadcast.followers.is_empty() {
            self.by_prefix.remove(prefix);
        }
    }

    pub fn note(&mut self, key: &[u8], author: Option<ClientId>) {
        for (_, broadcast) in self.by_prefix.iter_mut().filter(|(it, _)| key.starts_with(it)) {
            let sole_author = broadcast.changed.entry(key.into()).or_insert(author);
            sole_author.take_if(|earlier| Some(*earlier) != author);
            self.has_changes = true;
        }
    }

    /// Hands each prefix's changes to each of its followers, and forgets them.
    pub fn drain(&mut self, mut tell: impl FnMut(u64, &ChangedKeys)) {
        if !std::mem::take(&mut self.has_changes) {
            return;
        }
        for broadcast in self.by_prefix.values_mut().filter(|it| !it.changed.is_empty()) {
            let changed = std::mem::take(&mut broadcast.changed);
            broadcast.followers.iter().for_each(|&follower| tell(follower, &changed));
        }
    }
}
