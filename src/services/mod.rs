//! The parts of a server that have state of their own.
//!
//! A service keeps that state private, is handed what it needs, and returns what happened. None
//! imports another: only the executor and the turn know several.

pub mod acl;
pub mod blocking;
pub mod clients;
pub mod metrics;
pub mod pubsub;
pub mod scripting;
pub mod tracking;
pub mod watch;
