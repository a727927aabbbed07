//! Redis's replication protocol, as state that is fed bytes and knows nothing of connections.

mod acks;
mod framing;
mod handshake;
mod history;

pub use acks::{Acks, Safety};
pub use framing::Framing;
pub use handshake::{Greeting, Handshake, Outcome};
pub use history::{History, Position, ReplicationId};
