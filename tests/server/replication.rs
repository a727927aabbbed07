//! Replication between amberkv servers.
