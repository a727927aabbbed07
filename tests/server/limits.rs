//! Limits on clients, buffers and idle time.
