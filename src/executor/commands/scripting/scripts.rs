//! `EVAL` and `SCRIPT`.

use super::{is_flush_mode, limits, split};
use crate::executor::commands::prelude::*;
use crate::services::scripting::{Invocation, Kind, Program, Retention};

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");
const DIGEST_LEN: usize = 40;

pub fn eval<'a, const RO: bool>(
    parts: &mut Scripting,
    client: &Client,
    mut args: Args<'a>,
) -> Found<'a> {
    let (source, limits) = (args.bytes()?, limits(parts, client));
    let (keys, arguments) = split(args.integer()?, args)?;
    let program = parts.scripts.cache.add(source, Retention::WhileRecent, limits)?;
    let has_insecure_api = parts.config.lua_enable_insecure_api;
    Ok(Invocation { program, keys, arguments, is_read_only: RO, has_insecure_api })
}

pub fn evalsha<'a, const RO: bool>(
    parts: &mut Scripting,
    _: &Client,
    mut args: Args<'a>,
) -> Found<'a> {
    let digest = args.next().filter(|digest| digest.len() == DIGEST_LEN).ok_or(NO_SCRIPT)?;
    let (keys, arguments) = split(args.integer()?, args)?;
    let program = parts.scripts.cache.find(digest).ok_or(NO_SCRIPT)?;
    let has_insecure_api = parts.config.lua_enable_insecure_api;
    Ok(Invocation { program, keys, arguments, is_read_only: RO, has_insecure_api })
}

pub fn load(parts: &mut Scripting, client: &mut Client, mut args: Args) -> Outcome {
    let (source, limits) = (args.bytes()?, limits(parts, client));
    let script = parts.scripts.cache.add(source, Retention::UntilFlushed, limits)?;
    client.reply().with_bulk(&script.name)
}

pub fn exists(parts: &mut Scripting, client: &mut Client, digests: Args) -> Outcome {
    let (cache, reply) = (&parts.scripts.cache, client.reply());
    reply.with_each(digests, |reply, digest| reply.bit(cache.peek(digest).is_some()))
}

pub fn show(parts: &mut Scripting, client: &mut Client, mut args: Args) -> Outcome {
    let source = parts.scripts.cache.peek(args.bytes()?).and_then(Program::source);
    client.reply().with_bulk(source.ok_or(Error::fixed("NOSCRIPT No matching script."))?)
}

pub fn flush(parts: &mut Scripting, client: &mut Client, args: Args) -> Outcome {
    if !is_flush_mode(args) {
        return Err(Error::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    parts.scripts.cache = Default::default();
    client.ok()
}

pub fn kill(parts: &mut Scripting, client: &mut Client, _: Args) -> Outcome {
    parts.scripts.kill(Kind::Script)?;
    client.ok()
}

pub fn debug(client: &mut Client, mut args: Args) -> Outcome {
    at_most(args, 2)?;
    if let Some(engine) = args.peek(1).filter(|engine| !engine.eq_ignore_ascii_case(b"lua")) {
        let engine = error::excerpt(engine);
        let cause = format!("No scripting engine found with name '{engine}' to enable debug");
        return Err(Error::general(cause));
    }
    match args.word().as_deref() {
        Some("NO") => client.ok(),
        Some("YES" | "SYNC") => Err(Error::fixed("ERR amberkv has no Lua debugger")),
        _ => Err(Error::fixed("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
    }
}
