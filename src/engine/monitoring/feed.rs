//! The lines that `MONITOR` shows. They go through the outbox, so none reveals an unsynced write.

use std::fmt::Write;

use super::redaction;
use crate::commands::CommandRef;
use crate::commands::Flag;
use crate::engine::Engine;
use crate::engine::client::{Client, Role};
use crate::resp::Args;

/// Whether a command is shown after it has run: `EXEC` after the commands that it runs, `SELECT`
/// in its new database, and `RESET` no longer to a monitor that sends it.
pub fn follows_its_effects(command: CommandRef) -> bool {
    matches!(command.name, "exec" | "select" | "reset")
}

#[cold]
pub fn show(engine: &mut Engine, client: &Client, command: CommandRef, args: Args) {
    if command.is(Flag::Admin) || client.role == Role::Aof {
        return;
    }
    let (now, address) = (engine.clock.micros().0, &client.endpoint.remote);
    let origin = match client.role {
        Role::Script => "lua".to_owned(),
        _ if client.endpoint.is_unix => format!("unix:{}", address.trim_end_matches(":0")),
        _ => address.clone(),
    };
    let mut line = format!("{}.{:06} [{} {origin}]", now / 1_000_000, now % 1_000_000, client.db);
    for argument in redaction::arguments(command, args) {
        line += " \"";
        for &byte in argument {
            match byte {
                b'\'' => line.push('\''),
                0x07 => line += "\\a",
                0x08 => line += "\\b",
                _ => _ = write!(line, "{}", byte.escape_ascii()),
            }
        }
        line.push('"');
    }
    let monitors = engine.monitoring.monitors.iter().copied();
    engine.clients.outbox.post(monitors, |reply| reply.status(&line));
}
