//! amberkv: a durable replacement for Redis.

mod config;
mod glob;
