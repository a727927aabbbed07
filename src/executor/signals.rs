//! What the server does on a signal to stop.

use super::Executor;
use crate::config::ShutdownFlags;

impl Executor<'_> {
    pub fn note_signal(&mut self, flags: ShutdownFlags) {
        let is_safe = flags.contains(ShutdownFlags::SAFE) && !flags.contains(ShutdownFlags::FORCE);
        if is_safe && self.storage().is_kept_as_voter() {
            return;
        }
        log::warn!("Stopping on a signal");
        self.shutdown.note_signal(flags);
    }

    /// Acts on a signal to stop. Saving now could store half a script, so that waits for the unit.
    pub fn heed_signal(&mut self) {
        if self.dispatcher.depth == 0
            && let Some(options) = self.shutdown.take_signal()
        {
            self.storage().shut_down(options);
        }
    }
}
