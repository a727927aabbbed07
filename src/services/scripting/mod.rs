//! Lua scripts and functions.
//!
//! `cache` holds the scripts of `EVAL`, and `libraries` the functions. Each starts an `interpreter`
//! of its own when it first needs one. `run` runs either kind. A script reaches no data by itself:
//! what it asks of the server passes through `bridge`.

mod bridge;
mod builtins;
mod cache;
mod conversion;
mod digest;
mod environments;
mod failure;
mod flags;
mod interpreter;
mod libraries;
mod memory;
mod redis_table;
mod registration;
mod run;
mod size;
mod vm;

pub use self::cache::Retention;
pub use self::flags::ScriptFlag;
pub use self::interpreter::{Kind, Limits, Program};
pub use self::libraries::{Library, OnConflict};
pub use self::run::{Failed, Host, Invocation};
use crate::clock::Micros;
use crate::commands::{Outcome, Query};
use crate::pages::ceiling;
use crate::resp::{Error, Request};

#[derive(Default)]
pub struct Scripts {
    pub cache: cache::Cache,
    pub functions: libraries::Libraries,
    overdue: Option<Overdue>,
}

/// What other clients may know of a script that has run past `busy-reply-threshold`.
pub struct Overdue {
    pub program: std::rc::Rc<Program>,
    pub request: Request,
    pub started: Micros,
    /// Why it cannot be killed.
    protection: Option<Error>,
    is_killed: bool,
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

    /// What a run may take: `script-max-memory`, unless the process could not have that much.
    pub fn memory_for_run(&self, configured: usize) -> usize {
        let possible = ceiling::for_clients() / 2;
        match configured {
            1.. if configured <= possible => configured,
            0 => possible.saturating_add(self.allocated()),
            _ => configured.min(possible + self.allocated()),
        }
    }

    /// Whether a whole request runs a script that is declared `no-writes`.
    #[inline(never)]
    pub fn declares_no_writes(&self, query: Query) -> bool {
        self.declares_writes(query) == Some(false)
    }

    /// Whether it runs one that may write, if that has declared any flags.
    pub fn declares_writes(&self, query: Query) -> Option<bool> {
        let subject = query.args.peek(1).unwrap_or_default();
        let declared = match query.name {
            "eval" => flags::parse_script(subject).ok().and_then(|(flags, _)| flags),
            "evalsha" => self.cache.peek(subject).and_then(|script| script.flags),
            "fcall" => self.functions.find(subject).and_then(|function| function.flags),
            _ => None,
        };
        declared.map(|flags| !flags.has(ScriptFlag::NoWrites))
    }

    /// Puts a snapshot's libraries in place of the present ones, or changes nothing.
    pub fn install_libraries(&mut self, sources: &[Vec<u8>]) -> Outcome {
        let mut functions = libraries::Libraries::default();
        functions.load_all(sources, OnConflict::Refuse, Limits::NONE)?;
        self.functions = functions;
        Ok(())
    }

    pub fn overdue(&self) -> Option<&Overdue> {
        self.overdue.as_ref()
    }

    /// Until `end_run`, the script is shown to other clients. They may kill it, unless it has a
    /// `protection`, which is what they are told instead.
    pub fn mark_overdue(&mut self, run: &Invocation, started: Micros, protection: Option<Error>) {
        let overdue = self.overdue.get_or_insert_with(|| {
            let (program, request) = (run.program.clone(), run.arguments.to_request());
            let (name, millis) = (&program.name, Micros::now().since(started).as_millis());
            log::warn!("The script {name} has run for {millis} ms. Other clients are told BUSY.");
            Overdue { program, request, started, protection: None, is_killed: false }
        });
        overdue.protection = protection;
    }

    /// For `SCRIPT KILL` and `FUNCTION KILL`.
    pub fn kill(&mut self, kind: Kind) -> Outcome {
        let overdue = self.overdue.as_mut();
        let overdue = overdue.ok_or(Error::fixed("NOTBUSY No scripts in execution right now."))?;
        overdue.protection.clone().map_or(Ok(()), Err)?;
        if overdue.program.kind != kind {
            return Err(overdue.program.kind.busy());
        }
        overdue.is_killed = true;
        Ok(())
    }

    pub fn is_killed(&self) -> bool {
        self.overdue.as_ref().is_some_and(|overdue| overdue.is_killed)
    }

    pub fn end_run(&mut self) {
        self.overdue = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::{Args, Reply};

    /// Answers each command with its first argument.
    struct Echo;

    impl Host for Echo {
        fn poll(&mut self, _: bool) -> Outcome {
            Ok(())
        }

        fn call(&mut self, request: Args, reply: &mut Reply) {
            reply.bulk_or_nil(request.peek(1));
        }

        fn check_permission(&mut self, _: Args, _: &mut Reply) {}
    }

    #[test]
    fn a_script_gets_whatever_answers_its_calls() {
        let (source, request) = (b"return redis.call('any', ARGV[1]) + 1", Request::new(&["41"]));
        let program = Scripts::default().cache.add(source, Retention::WhileRecent, Limits::NONE);
        let (keys, arguments, mut reply) = (request.args().at(1), request.args(), Reply::default());
        let program = program.unwrap();
        let invocation =
            Invocation { program, keys, arguments, is_read_only: false, has_insecure_api: false };
        assert!(invocation.run(0, &mut reply, &mut Echo).is_ok());
        assert_eq!(reply.chain.flatten(), b":42\r\n");
    }
}
