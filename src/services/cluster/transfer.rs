//! Joins the moves of whole slots to what they need of the server: its keys, its writes, and the
//! connections that carry them.

use super::slot_stream::Frozen;
use super::state::State;
use super::tasks::Tasks;
use crate::client_id::ClientId;
use crate::config::Config;
use crate::hash_slot::SlotSet;
use crate::keyspace::{Keyspace, Sealed};

pub struct Transfer<'a> {
    pub(super) state: &'a mut State,
    pub(super) tasks: &'a mut Tasks,
}

impl Transfer<'_> {
    /// Says whether a connection that shows this ticket is the source of an import.
    pub fn attach_source(&mut self, id: ClientId, ticket: u64) -> bool {
        self.tasks.import.as_mut().is_some_and(|import| import.attach(id, ticket))
    }

    /// The slots that this connection may write, if it is the source of an import.
    pub fn slots_from(&self, id: ClientId) -> Option<&SlotSet> {
        let import = self.tasks.import.as_ref().filter(|it| it.connection() == Some(id))?;
        Some(&import.task.slots).filter(|_| self.state.shard.is_settled())
    }

    /// Gives an export its view, if one waits for that. Every write must be sealed.
    pub fn start_export(
        &mut self,
        keyspace: &Keyspace,
        libraries: impl FnOnce() -> Vec<Vec<u8>>,
        config: &Config,
    ) {
        if let Some(export) = self.tasks.export.as_mut().filter(|export| export.needs_view()) {
            export.start(Frozen::of(keyspace, &export.task.slots, libraries(), config.into()));
        }
    }

    /// Whether each sealed batch must go to `feed_export`.
    pub fn is_exporting(&self) -> bool {
        self.tasks.export.as_ref().is_some_and(|export| export.needs_writes())
    }

    pub fn feed_export(&mut self, sealed: &Sealed) {
        self.tasks.export.iter_mut().for_each(|export| export.feed(sealed));
    }

    /// Takes a target's answers from the front of `input`.
    pub fn receive_answers(&mut self, id: ClientId, input: &mut &[u8]) {
        match self.tasks.export.as_mut().filter(|export| export.connection == Some(id)) {
            Some(export) => export.receive(self.state, input),
            None => *input = &[],
        }
    }

    /// A database has been emptied or swapped.
    pub fn take_flush(&mut self) {
        self.tasks.take_flush(self.state);
    }
}
