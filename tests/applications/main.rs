//! Real frameworks, client libraries and monitoring tools, which `scripts/applications` installs.

#[path = "../support/mod.rs"]
pub mod support;

mod clients;
mod cluster;
mod failover;
mod gateway;
mod monitoring;
mod programs;
mod queues;
mod redis_cli;
