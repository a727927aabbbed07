//! Replication with each peer, Sentinel and twemproxy.
