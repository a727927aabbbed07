//! What the server does on a signal to stop.

use super::Executor;

impl Executor<'_> {
    pub fn note_signal(&mut self) {
        log::warn!("Stopping on a signal");
        self.dispatcher.is_signalled = true;
    }

    /// Acts on a signal to stop. Saving now could store half a script, so that waits for the unit.
    pub fn heed_signal(&mut self) {
        if self.dispatcher.depth == 0 && std::mem::take(&mut self.dispatcher.is_signalled) {
            self.storage().shut_down(Default::default());
        }
    }
}
