//! What all test targets share: real servers, a client, and ways to compare what servers hold.

pub mod certificates;
mod client;
pub mod cluster;
mod contents;
pub mod data;
pub mod http;
pub mod mount;
mod peer;
mod populate;
mod port;
mod process;
pub mod random;
pub mod replication;
pub mod sentinel;
mod server;
mod transcript;
mod value;
mod wait;
mod words;

pub use client::{Client, Transport};
pub use contents::{Contents, contents};
pub use peer::{Feature, Peer, peer_program};
pub use populate::{populate, populate_newest};
pub use port::Port;
pub use process::{AMBERKV, Exit, Process, amberkv, run};
pub use server::{Launch, Server};
pub use value::Value;
pub use wait::{DEADLINE, wait_for, wait_until};
pub(crate) use words::words;
pub use words::{Word, Words, abridged, quoted};
