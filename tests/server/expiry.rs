//! Setting and reading expiry times, and the removal of expired keys.
