//! Scripts and functions.

mod functions;
mod scripts;

use std::time::Duration;

use crate::executor::commands::prelude::*;
use crate::services::scripting::Limits;

const RUNS: &[Flag] = &[Flag::NoScript, Flag::Stale, Flag::SkipMonitor, Flag::NoMandatoryKeys];
const MANAGES: &[Flag] = &[Flag::NoScript];
const CHANGES: &[Flag] = &[Flag::NoScript, Flag::Write];
const WHILE_BUSY: &[Flag] = &[Flag::NoScript, Flag::AllowBusy];

const WITH_SOURCE: &str = "script numkeys [key [key ...]] [arg [arg ...]]";
const WITH_DIGEST: &str = "sha1 numkeys [key [key ...]] [arg [arg ...]]";
const WITH_NAME: &str = "function numkeys [key [key ...]] [arg [arg ...]]";

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "scripting", categories: &[Category::Scripting], commands: &[
    writing("eval", scripts::eval::<false>).doc(WITH_SOURCE, "Runs a Lua script."),
    reading("eval_ro", scripts::eval::<true>)
        .doc(WITH_SOURCE, "Runs a Lua script that may only read."),
    writing("evalsha", scripts::evalsha::<false>).doc(WITH_DIGEST, "Runs a cached script."),
    reading("evalsha_ro", scripts::evalsha::<true>)
        .doc(WITH_DIGEST, "Runs a cached script that may only read."),
    writing("fcall", functions::fcall::<false>).doc(WITH_NAME, "Calls a function."),
    reading("fcall_ro", functions::fcall::<true>)
        .doc(WITH_NAME, "Calls a function that is declared not to write."),

    Command::container("script", "Manages the cache of scripts."),
    Command::new("script|load", 3, Script(scripts::load)).flags(MANAGES).flags(&[Flag::Stale])
        .doc("script", "Caches a script without running it, and gives its SHA-1."),
    Command::new("script|exists", -3, Script(scripts::exists)).flags(MANAGES)
        .doc("sha1 [sha1 ...]", "Says which scripts are cached."),
    Command::new("script|show", 3, Script(scripts::show)).flags(MANAGES).flags(&[Flag::Stale])
        .doc("sha1", "Gives the source of a cached script."),
    Command::new("script|flush", -2, Script(scripts::flush)).flags(MANAGES)
        .doc("[ASYNC | SYNC]", "Empties the cache of scripts."),
    Command::new("script|kill", 2, Script(scripts::kill)).flags(WHILE_BUSY)
        .doc("", "Stops the running script, unless it has written."),
    Command::new("script|debug", -3, Plain(scripts::debug)).flags(MANAGES)
        .doc("NO [engine-name]", "Confirms that no debugger is attached."),
    Command::help("script|help"),

    Command::container("function", "Manages libraries of functions."),
    Command::new("function|load", -3, Script(functions::load)).flags(CHANGES).grows()
        .doc("[REPLACE] function-code", "Adds a library, and gives its name."),
    Command::new("function|delete", 3, Script(functions::delete)).flags(CHANGES)
        .doc("library-name", "Removes a library."),
    Command::new("function|flush", -2, Script(functions::flush)).flags(CHANGES)
        .doc("[ASYNC | SYNC]", "Removes all libraries."),
    Command::new("function|list", -2, Script(functions::list)).flags(MANAGES)
        .doc("[LIBRARYNAME library-name-pattern] [WITHCODE]", "Describes the libraries."),
    Command::new("function|dump", 2, Script(functions::dump)).flags(MANAGES)
        .doc("", "Serializes all libraries."),
    Command::new("function|restore", -3, Script(functions::restore)).flags(CHANGES).grows()
        .doc("serialized-value [FLUSH | APPEND | REPLACE]", "Loads what FUNCTION DUMP gave."),
    Command::new("function|stats", 2, Script(functions::stats)).flags(WHILE_BUSY)
        .doc("", "Describes the running function, and counts the others."),
    Command::new("function|kill", 2, Script(functions::kill)).flags(WHILE_BUSY)
        .doc("", "Stops the running function, unless it has written."),
    Command::help("function|help"),
]};

/// How long the code of a library may run while it is loaded.
const MAX_LOAD_TIME: Duration = Duration::from_millis(500);

const fn writing(name: &'static str, run: FindScript) -> Command<Handler> {
    let command = Command::new(name, -3, Eval(run)).flags(RUNS);
    command.flags(&[Flag::MayReplicate]).keys(KeySpec::counted(2, MODIFY))
}

const fn reading(name: &'static str, run: FindScript) -> Command<Handler> {
    let command = Command::new(name, -3, Eval(run)).flags(RUNS);
    command.flags(&[Flag::Readonly]).keys(KeySpec::counted(2, READ))
}

/// Parts `args` into `count` keys and the rest.
fn split(count: i64, mut args: Args) -> Result<(Args, Args), Error> {
    let count =
        usize::try_from(count).or(Err(Error::fixed("ERR Number of keys can't be negative")))?;
    Ok((args.front(count).ok_or(error::TOO_FEW_KEYS)?, args))
}

fn limits(parts: &Scripting, client: &Client) -> Limits {
    match client.role.is_replay() {
        true => Limits::NONE,
        false => Limits { memory: parts.config.script_max_memory, time: MAX_LOAD_TIME },
    }
}

/// Whether `args` is empty or one of the two modes of a flush. An interpreter cannot leave its
/// thread, so both free it at once.
fn is_flush_mode(mut args: Args) -> bool {
    args.is_empty() || (args.flag("SYNC") || args.flag("ASYNC")) && args.is_empty()
}
