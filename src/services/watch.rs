//! `WATCH`: who watches which keys, and whose watched keys have changed.

use foldhash::{HashMap, HashSet};

use crate::client_id::ClientId;
use crate::keyspace::DbIndex;

pub struct Watched {
    pub db: DbIndex,
    pub key: Vec<u8>,
    /// A key can stop existing by the clock alone, before anything deletes it.
    pub existed: bool,
}

#[derive(Default)]
struct Watcher {
    keys: Vec<Watched>,
    is_disturbed: bool,
}

#[derive(Default)]
pub struct Watches {
    by_key: HashMap<DbIndex, HashMap<Vec<u8>, HashSet<ClientId>>>,
    by_client: HashMap<ClientId, Watcher>,
}

impl Watches {
    pub fn is_empty(&self) -> bool {
        self.by_client.is_empty()
    }

    pub fn client_count(&self) -> usize {
        self.by_client.len()
    }

    pub fn key_count(&self) -> usize {
        self.by_key.values().map(HashMap::len).sum()
    }

    pub fn add(&mut self, client: ClientId, db: DbIndex, key: &[u8], existed: bool) {
        if self.by_key.entry(db).or_default().entry(key.to_vec()).or_default().insert(client) {
            let watched = Watched { db, key: key.to_vec(), existed };
            self.by_client.entry(client).or_default().keys.push(watched);
        }
    }

    pub fn keys_of(&self, client: ClientId) -> &[Watched] {
        self.by_client.get(&client).map_or(&[], |watcher| &watcher.keys)
    }

    pub fn is_disturbed(&self, client: ClientId) -> bool {
        self.by_client.get(&client).is_some_and(|watcher| watcher.is_disturbed)
    }

    pub fn forget(&mut self, client: ClientId) -> Vec<Watched> {
        let watched = self.by_client.remove(&client).unwrap_or_default().keys;
        for Watched { db, key, .. } in &watched {
            let Some(keys) = self.by_key.get_mut(db) else { continue };
            let Some(clients) = keys.get_mut(key) else { continue };
            if clients.remove(&client) && clients.is_empty() {
                keys.remove(key);
            }
        }
        watched
    }

    pub fn touch(&mut self, db: DbIndex, key: &[u8]) {
        let clients = self.by_key.get(&db).and_then(|keys| keys.get(key));
        disturb(&mut self.by_client, clients.into_iter().flatten());
    }

    pub fn touch_where(&mut self, db: DbIndex, changed: impl Fn(&[u8]) -> bool) {
        let keys = self.by_key.get(&db).into_iter().flatten();
        let clients = keys.filter(|(key, _)| changed(key)).flat_map(|(_, clients)| clients);
        disturb(&mut self.by_client, clients);
    }
}

fn disturb<'a>(watchers: &mut HashMap<ClientId, Watcher>, ids: impl Iterator<Item = &'a ClientId>) {
    for client in ids {
        watchers.entry(*client).and_modify(|watcher| watcher.is_disturbed = true);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_disturbs_only_those_who_watch_that_key_in_that_database() {
        let (mut watches, clients) = (Watches::default(), [ClientId::FIRST, ClientId::SECOND]);
        watches.add(clients[0], DbIndex(0), b"key", true);
        watches.add(clients[1], DbIndex(1), b"key", true);
        watches.touch(DbIndex(1), b"key");
        assert_eq!(clients.map(|id| watches.is_disturbed(id)), [false, true]);
        assert_eq!(clients.map(|id| watches.forget(id).len()), [1, 1]);
        assert_eq!((watches.client_count(), watches.key_count()), (0, 0));
    }
}
