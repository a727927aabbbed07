//! MIGRATE between two servers.
