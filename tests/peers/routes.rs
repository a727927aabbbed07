//! Data moves to and from each peer by MIGRATE, snapshot and log.
