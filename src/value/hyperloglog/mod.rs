//! HyperLogLogs, which are strings in the layout of Redis.
