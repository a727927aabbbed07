//! The connections, the settings, and the batch that bytes for a replica must wait for.

use crate::client_id::ClientId;
use crate::config::Config;
use crate::keyspace::Batch;
use crate::output::Connections;

pub struct Peers<'a, C> {
    pub net: &'a mut C,
    pub config: &'a Config,
    /// The last batch that changes this server's data, or where that stands in the stream.
    pub latest: Batch,
}

impl<C: Connections> Peers<'_, C> {
    /// Appends to a replica's output, behind the writes so far.
    pub(super) fn send(&mut self, id: ClientId, bytes: &[u8]) {
        self.net.send(id, |output| {
            output.hold(self.latest);
            output.reply.raw(bytes);
        });
    }
}
