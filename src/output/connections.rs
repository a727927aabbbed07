//! What a service may do with its connections to other servers.

use super::Output;
use crate::client_id::ClientId;
use crate::clock::Timestamp;

#[derive(Clone, PartialEq)]
pub struct Address {
    pub host: String,
    pub port: u16,
    pub tls: bool,
}

/// Why this server opens a connection, which decides who gets its input.
#[derive(Clone, Copy)]
pub enum Purpose {
    Replicate,
    Migrate,
    Bus,
    Export,
}

#[derive(Default)]
pub struct Traffic {
    /// When something last arrived.
    pub active_at: Timestamp,
    pub bytes_received: u64,
    pub bytes_sent: u64,
    /// Bytes that have arrived and not been taken, and bytes that have yet to leave.
    pub unread: usize,
    pub unsent: usize,
    /// Whether its input waits for this server, and whether its output waits for the disk.
    pub is_behind: bool,
    pub is_held: bool,
}

/// A call for a connection that has ended does nothing.
pub trait Connections {
    /// The connection is made in the background. It takes output at once.
    fn dial(&mut self, address: Address, purpose: Purpose) -> ClientId;
    fn send(&mut self, id: ClientId, write: impl FnOnce(&mut Output));
    /// Closes it if its output has passed `client-output-buffer-limit`.
    fn enforce_limit(&mut self, id: ClientId);
    /// Drops what it has not sent.
    fn close(&mut self, id: ClientId);
    fn close_when_sent(&mut self, id: ClientId);
    fn traffic(&self, id: ClientId) -> Option<Traffic>;
    /// Whether its other end is this server.
    fn loops_back(&self, id: ClientId) -> bool;
}

/// One connection, which keeps all that is sent to it.
#[cfg(test)]
#[derive(Default)]
pub struct Recorded {
    output: Output,
    pub is_closed: bool,
}

#[cfg(test)]
impl Recorded {
    /// What has been sent since the last call, with spaces for its line ends.
    pub fn take(&mut self) -> String {
        String::from_utf8_lossy(&self.take_bytes()).replace("\r\n", " ")
    }

    pub fn take_bytes(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output).reply.chain.flatten().to_vec()
    }
}

#[cfg(test)]
impl Connections for Recorded {
    fn dial(&mut self, _: Address, _: Purpose) -> ClientId {
        ClientId::FIRST
    }

    fn send(&mut self, _: ClientId, write: impl FnOnce(&mut Output)) {
        write(&mut self.output);
    }

    fn enforce_limit(&mut self, _: ClientId) {}

    fn close(&mut self, _: ClientId) {
        self.is_closed = true;
    }

    fn close_when_sent(&mut self, id: ClientId) {
        self.close(id);
    }

    fn traffic(&self, _: ClientId) -> Option<Traffic> {
        Some(Traffic::default())
    }

    fn loops_back(&self, _: ClientId) -> bool {
        false
    }
}
