//! HyperLogLog commands and their string layout.
