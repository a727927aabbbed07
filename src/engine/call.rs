//! What a handler is given.

use super::{Engine, Host};
use crate::commands::Outcome;
use crate::keyspace::Keys;
use crate::resp::Reply;
use crate::services::clients::Client;

/// For a command on the connection or the server.
pub struct Context<'a> {
    pub engine: &'a mut Engine,
    /// Checked out of `engine.clients` while its command runs.
    pub client: &'a mut Client,
    pub host: &'a mut dyn Host,
}

impl Context<'_> {
    #[inline]
    pub fn reply(&mut self) -> &mut Reply {
        &mut self.client.output.reply
    }

    pub fn keys(&mut self) -> Keys<'_> {
        self.engine.keyspace.keys(self.client.session.db)
    }

    /// False inside a transaction or a script, and for the log and the primary.
    #[inline]
    pub fn can_wait(&self) -> bool {
        self.client.can_wait()
    }

    pub fn ok(&mut self) -> Outcome {
        self.reply().ok();
        Ok(())
    }
}
