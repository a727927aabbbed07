//! `CLIENT PAUSE`: holds back writes, or all commands, until a time.

use crate::clock::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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
        self.0 = Some((scope.max(old_scope), until.max(old_until)));
    }

    pub fn lift(&mut self) {
        self.0 = None;
    }

    pub fn expire(&mut self, now: Timestamp) {
        self.0.take_if(|(_, until)| *until <= now);
    }

    pub fn scope(&self) -> Option<Scope> {
        self.0.map(|(scope, _)| scope)
    }

    pub fn end(&self) -> Option<Timestamp> {
        self.0.map(|(_, until)| until)
    }
}
