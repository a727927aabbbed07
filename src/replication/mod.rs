//! Redis's replication protocol, as state that is fed bytes and knows nothing of connections.

mod framing;
mod handshake;
mod history;
mod receipts;

pub use framing::Framing;
pub use handshake::{Greeting, Handshake, Outcome};
pub use history::{History, Position, ReplicationId};
pub use receipts::{Receipts, Safety};
