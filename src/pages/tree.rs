//! A counted copy-on-write B+tree.
