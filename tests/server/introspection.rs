//! What the server reports about itself: INFO, COMMAND, SLOWLOG, LATENCY and MONITOR.
