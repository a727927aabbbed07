//! Saving and loading snapshots.
