//! Behaviour on slow, failing and full disks.
