//! `FCALL` and `FUNCTION`. Libraries are stored data: a change to them is propagated, and a reply that
//! shows them waits until that is durable.

use super::{is_flush_mode, limits, split};
use crate::executor::commands::prelude::*;
use crate::glob::Glob;
use crate::rdb;
use crate::resp::error::excerpt;
use crate::services::scripting::{Invocation, Kind, Library, OnConflict, Program};

const ENGINE: &str = "LUA";

/// Call before anything that depends on the libraries, an error included.
fn observe(parts: &mut Scripting) {
    parts.keyspace.effects.unsynced.read_globals();
}

fn changed(parts: &mut Scripting, client: &mut Client) -> Outcome {
    parts.keyspace.effects.modified_globally();
    client.ok()
}

pub fn fcall<'a, const RO: bool>(
    parts: &mut Scripting,
    _: &Client,
    mut args: Args<'a>,
) -> Found<'a> {
    observe(parts);
    let function = parts.scripts.functions.find(args.bytes()?);
    let program = function.ok_or(Error::fixed("ERR Function not found"))?;
    let count = args.integer().or(Err(Error::fixed("ERR Bad number of keys provided")))?;
    let (keys, arguments) = split(count, args)?;
    let has_insecure_api = parts.config.lua_enable_insecure_api;
    Ok(Invocation { program, keys, arguments, is_read_only: RO, has_insecure_api })
}

pub fn load(parts: &mut Scripting, client: &mut Client, mut args: Args) -> Outcome {
    let mut on_conflict = OnConflict::Refuse;
    while args.len() > 1 {
        if !args.flag("REPLACE") {
            let option = excerpt(args.bytes()?);
            return Err(Error::general(format_args!("Unknown option given: {option}")));
        }
        on_conflict = OnConflict::Replace;
    }
    observe(parts);
    let limits = limits(parts, client);
    let name = parts.scripts.functions.load(args.bytes()?, on_conflict, limits)?;
    parts.keyspace.effects.modified_globally();
    client.reply().with_bulk(name)
}

pub fn delete(parts: &mut Scripting, client: &mut Client, mut args: Args) -> Outcome {
    observe(parts);
    if !parts.scripts.functions.remove(args.bytes()?) {
        return Err(Error::fixed("ERR Library not found"));
    }
    changed(parts, client)
}

pub fn flush(parts: &mut Scripting, client: &mut Client, args: Args) -> Outcome {
    at_most(args, 1)?;
    if !is_flush_mode(args) {
        return Err(Error::fixed("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    parts.scripts.functions = Default::default();
    changed(parts, client)
}

pub fn dump(parts: &mut Scripting, client: &mut Client, _: Args) -> Outcome {
    observe(parts);
    let payload = rdb::dump_libraries(&parts.scripts.libraries());
    client.reply().with_bulk(payload)
}

pub fn restore(parts: &mut Scripting, client: &mut Client, mut args: Args) -> Outcome {
    at_most(args, 2)?;
    let payload = args.bytes()?;
    let policy = args.peek(0);
    let present = || parts.scripts.functions.clone();
    let (mut functions, on_conflict) = match args.word().as_deref() {
        None | Some("APPEND") => (present(), OnConflict::Refuse),
        Some("REPLACE") => (present(), OnConflict::Replace),
        Some("FLUSH") => (Default::default(), OnConflict::Refuse),
        Some(_) => {
            return Err(Error::fixed(
                "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
    };
    let sources = rdb::restore_libraries(payload)?;
    observe(parts);
    functions.load_all(&sources, on_conflict, limits(parts, client))?;
    // The payload has its writer's version, which a replica or a reader of the AOF might refuse.
    let portable = rdb::dump_libraries(&sources);
    let mut keys = parts.keyspace.keys(client.session.db);
    keys.propagate_as_many(&[b"FUNCTION", b"RESTORE", &portable], policy);
    parts.scripts.functions = functions;
    changed(parts, client)
}

pub fn list(parts: &mut Scripting, client: &mut Client, mut args: Args) -> Outcome {
    let (mut pattern, mut with_code) = (None, false);
    while !args.is_empty() {
        if !with_code && args.flag("WITHCODE") {
            with_code = true;
        } else if pattern.is_none() && args.flag("LIBRARYNAME") {
            let text =
                args.next().ok_or(Error::fixed("ERR library name argument was not given"))?;
            pattern = Some(Glob::ignoring_case(text));
        } else {
            return Err(Error::general(format!("Unknown argument {}", excerpt(args.bytes()?))));
        }
    }
    observe(parts);
    let libraries = parts.scripts.functions.iter().filter(|library| {
        pattern.as_ref().is_none_or(|pattern| pattern.matches(library.name.as_bytes()))
    });
    let reply = client.reply();
    reply.array(libraries.clone().count());
    libraries.for_each(|library| describe_library(reply, library, with_code));
    Ok(())
}

fn describe_library(reply: &mut Reply, library: &Library, with_code: bool) {
    reply.map(3 + usize::from(with_code));
    reply.field("library_name").bulk(&library.name);
    reply.field("engine").bulk(ENGINE);
    reply.field("functions").array(library.functions.len());
    library.functions.iter().for_each(|function| describe_function(reply, function));
    if with_code {
        reply.field("library_code").bulk(&library.source);
    }
}

fn describe_function(reply: &mut Reply, function: &Program) {
    let flags = function.flags.unwrap_or_default().names();
    reply.map(3);
    reply.field("name").bulk(&function.name);
    reply.field("description").bulk_or_nil(function.description.as_ref());
    reply.field("flags").set(flags.clone().count());
    flags.for_each(|flag| reply.status(flag));
}

pub fn stats(parts: &mut Scripting, client: &mut Client, _: Args) -> Outcome {
    observe(parts);
    let reply = client.reply();
    reply.map(2);
    reply.field("running_script");
    match parts.scripts.overdue() {
        None => reply.nil(),
        Some(script) if script.program.kind == Kind::Script => return Err(Kind::Script.busy()),
        Some(function) => {
            reply.map(3);
            reply.field("name").bulk(&function.program.name);
            reply.field("command").bulks(function.request.args());
            let duration = parts.clock.micros().since(function.started);
            reply.field("duration_ms").integer(duration.as_millis());
        }
    }
    let [libraries, functions] = parts.scripts.functions.counts();
    reply.field("engines").map(1);
    reply.field(ENGINE).map(2);
    reply.field("libraries_count").integer(libraries);
    reply.field("functions_count").with_integer(functions)
}

pub fn kill(parts: &mut Scripting, client: &mut Client, _: Args) -> Outcome {
    parts.scripts.kill(Kind::Function)?;
    client.ok()
}
