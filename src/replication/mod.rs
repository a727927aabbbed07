//! Redis's replication protocol, as state that is fed bytes and knows nothing of connections.

mod handshake;
mod history;

pub use handshake::{Greeting, Handshake, Outcome};
pub use history::{History, Position, ReplicationId};
