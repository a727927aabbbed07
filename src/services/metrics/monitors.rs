//! The lines that `MONITOR` shows. They go through the outbox, so none reveals an unsynced write.

use std::fmt::Write;

use super::redaction;
use crate::client_id::ClientId;
use crate::clock::Micros;
use crate::commands::{CommandRef, Flag, Query};
use crate::output::Outbox;

#[derive(Default)]
pub struct Monitors(Vec<ClientId>);

impl Monitors {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, id: ClientId) {
        self.0.push(id);
    }

    pub fn forget(&mut self, id: ClientId) {
        self.0.retain(|monitor| *monitor != id);
    }

    /// Whether a command is shown after it has run: `EXEC` after the commands that it runs,
    /// `SELECT` in its new database, and `RESET` no longer to a monitor that sends it.
    pub fn show_afterwards(command: CommandRef) -> bool {
        matches!(command.name, "exec" | "select" | "reset")
    }

    /// `origin` is the sender's database and address.
    #[cold]
    pub fn show(&self, outbox: &mut Outbox, now: Micros, origin: &str, query: Query) {
        if query.is(Flag::Admin) {
            return;
        }
        let mut line = format!("{}.{:06} [{origin}]", now.0 / 1_000_000, now.0 % 1_000_000);
        for argument in redaction::arguments(query) {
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
        outbox.post(self.0.iter().copied(), |reply| reply.status(&line));
    }
}
