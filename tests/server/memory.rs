//! Memory accounting and eviction.
