//! `CLIENT PAUSE`: holds back writes, or all commands, until a time.

use super::client::{Client, Role};
use crate::clock::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Scope {
    Writes,
    All,
}

#[derive(Default)]
pub struct Pause(Option<(Scope, Timestamp)>);

impl Pause {
    /// A second pause can widen or lengthen the first, but not cut it.
    pub fn extend(&mut self, scope: Scope, until: Timestamp) {
        let (old_scope, old_until) = self.0.unwrap_or((scope, until));
        self.0 = Some((if old_scope > scope { old_scope } else { scope }, until.max(old_until)));
    }

    /// Call `waiting::retry_all` afterwards.
    pub fn lift(&mut self) {
        self.0 = None;
    }

    pub fn current(&self) -> Option<(Scope, Timestamp)> {
        self.0
    }

    #[inline]
    pub fn holds_writes(&self) -> bool {
        self.0.is_some()
    }

    #[inline]
    pub fn holds(&self, client: &Client, may_write: bool) -> bool {
        self.0.is_some_and(|(scope, _)| {
            (may_write || scope == Scope::All) && client.role != Role::Replica
        })
    }
}
