//! The parts of a server that have state of their own.
//!
//! A service keeps that state private, is handed what it needs, and returns what happened. None
//! imports another: only the executor and the turn know several.

pub mod acl;
pub mod aof;
pub mod blocking;
pub mod clients;
pub mod cluster;
pub mod large_writes;
pub mod maxmemory;
pub mod metrics;
pub mod migrate;
pub mod pubsub;
pub mod reclaim;
pub mod replication;
pub mod scripting;
pub mod shutdown;
pub mod snapshots;
pub mod tracking;
pub mod watch;

pub use self::acl::Acl;
pub use self::aof::Aof;
pub use self::clients::Clients;
pub use self::cluster::Cluster;
pub use self::large_writes::LargeWrites;
pub use self::maxmemory::MaxMemory;
pub use self::metrics::Metrics;
pub use self::migrate::Migrations;
pub use self::pubsub::PubSub;
pub use self::reclaim::Reclaim;
pub use self::replication::Replication;
pub use self::scripting::Scripts;
pub use self::shutdown::Shutdown;
pub use self::snapshots::Snapshots;
pub use self::watch::Watches;

/// Takes the name and the value of a field of `INFO`.
pub type Field<'a> = &'a mut dyn FnMut(&str, &dyn std::fmt::Display);

/// As `INFO` shows a time that there may not be.
fn or_minus_one(seconds: Option<u64>) -> i64 {
    seconds.map_or(-1, |seconds| seconds as i64)
}

/// As `INFO` shows how the last try went.
fn status(has_failed: bool) -> &'static str {
    if has_failed { "err" } else { "ok" }
}
