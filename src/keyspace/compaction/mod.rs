//! A walk that compacts the memory of every key and of every large value, in short steps between
//! which the keyspace may change. It changes no data.

use super::Keyspace;
use crate::pages::{KeyHash, Progress, Scope, Step};
use crate::value::Object;

pub struct Compaction {
    scope: Scope,
    database: usize,
    keys: (usize, Progress),
    /// The large value within which the last step ended.
    value: Option<(KeyHash, Progress)>,
}

impl Compaction {
    pub fn new(scope: Scope) -> Self {
        Self { scope, database: 0, keys: Default::default(), value: None }
    }

    pub fn scope(&self) -> Scope {
        self.scope
    }

    /// Says whether the walk is complete.
    pub fn step(&mut self, space: &mut Keyspace) -> bool {
        let Some(database) = space.databases.get_mut(self.database) else { return true };
        let inside = |object: &mut Object, step: &mut Step| {
            if object.large().is_none() {
                return true;
            }
            let hash = KeyHash::of(object.key());
            let unfinished = self.value.take_if(|(known, _)| *known == hash);
            let mut progress = unfinished.unwrap_or_default().1;
            let is_done = object.compact_large(&mut progress, step);
            if !is_done {
                self.value = Some((hash, progress));
            }
            is_done
        };
        if database.compact(&mut self.keys, &mut Step::new(self.scope), inside) {
            self.database += 1;
            self.keys = Default::default();
        }
        false
    }
}

#[cfg(test)]
mod tests;
