//! Snapshots that a peer wrote load here, and ours load there.
