//! Lua scripts and functions.
//!
//! `cache` holds the scripts of `EVAL`, and `libraries` the functions. Each starts an `interpreter`
//! of its own when it first needs one. `run` runs either kind for a client, and is the only part
//! that touches the engine while Lua is running: what a script asks of it passes through `link`.

mod builtins;
mod cache;
mod conversion;
mod failure;
mod flags;
mod interpreter;
mod libraries;
mod link;
mod memory;
mod redis_table;
mod registration;
mod run;
mod size;
mod vm;

pub use self::cache::Retention;
pub use self::interpreter::{Kind, Limits, Program};
pub use self::libraries::{Library, OnConflict};
pub use self::run::{Invocation, kill, run};
use super::Engine;
use crate::commands::CommandRef;
use crate::resp::{Args, Error};

#[derive(Default)]
pub struct Scripts {
    pub cache: cache::Cache,
    pub functions: libraries::Libraries,
    /// Present while a script that has run past its time lets other clients be served.
    pub overdue: Option<run::Overdue>,
}

impl Scripts {
    /// The source of each function library, for snapshots.
    pub fn libraries(&self) -> Vec<Vec<u8>> {
        self.functions.iter().map(|library| library.source.clone()).collect()
    }

    /// The numbers of cached scripts, of libraries and of functions.
    pub fn counts(&self) -> [usize; 3] {
        let [libraries, functions] = self.functions.counts();
        [self.cache.len(), libraries, functions]
    }

    /// Like `memory`, but with their garbage, and quick.
    pub fn allocated(&self) -> usize {
        self.cache.interpreter.allocated() + self.functions.interpreter.allocated()
    }

    /// Bytes that the interpreters use.
    pub fn memory(&self) -> usize {
        self.cache.interpreter.memory() + self.functions.interpreter.memory()
    }
}

/// Whether a whole request runs a script that is declared `no-writes`, and so need not wait as
/// writes do.
#[inline(never)]
pub fn declares_no_writes(engine: &Engine, command: CommandRef, args: Args) -> bool {
    let (scripts, subject) = (&engine.scripts, args.peek(1).unwrap_or_default());
    let declared = match command.name {
        "eval" => flags::parse_script(subject).ok().and_then(|(flags, _)| flags),
        "evalsha" => scripts.cache.peek(subject).and_then(|script| script.flags),
        "fcall" => scripts.functions.find(subject).and_then(|function| function.flags),
        _ => None,
    };
    declared.is_some_and(|flags| flags.has(flags::ScriptFlag::NoWrites))
}

/// Puts a snapshot's libraries in place of the present ones, or changes nothing.
pub fn install_libraries(engine: &mut Engine, sources: &[Vec<u8>]) -> Result<(), Error> {
    let mut functions = libraries::Libraries::default();
    functions.load_all(sources, OnConflict::Refuse, Limits::NONE)?;
    engine.scripts.functions = functions;
    Ok(())
}
