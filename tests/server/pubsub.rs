//! Channels, patterns, shard channels and keyspace notifications.
