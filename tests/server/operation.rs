//! Starting, stopping and running the process.
