//! `EVAL` and `SCRIPT`.

use super::{is_flush_mode, limits, split};
use crate::engine::commands::prelude::*;
use crate::services::scripting::{Invocation, Kind, Retention};

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");
const DIGEST_LEN: usize = 40;

pub fn eval<const READ_ONLY: bool>(context: &mut Context, mut args: Args) -> Outcome {
    let (source, limits) = (args.bytes()?, limits(context));
    let (keys, arguments) = split(args.integer()?, args)?;
    let program = context.engine.scripts.cache.add(source, Retention::WhileRecent, limits)?;
    crate::engine::script::run(
        context,
        Invocation { program, keys, arguments, is_read_only: READ_ONLY },
    )
}

pub fn evalsha<const READ_ONLY: bool>(context: &mut Context, mut args: Args) -> Outcome {
    let digest = args.next().filter(|digest| digest.len() == DIGEST_LEN).ok_or(NO_SCRIPT)?;
    let (keys, arguments) = split(args.integer()?, args)?;
    let program = context.engine.scripts.cache.find(digest).ok_or(NO_SCRIPT)?;
    crate::engine::script::run(
        context,
        Invocation { program, keys, arguments, is_read_only: READ_ONLY },
    )
}

pub fn load(context: &mut Context, mut args: Args) -> Outcome {
    let (source, limits) = (args.bytes()?, limits(context));
    let script = context.engine.scripts.cache.add(source, Retention::UntilFlushed, limits)?;
    context.reply().bulk(&script.name);
    Ok(())
}

pub fn exists(context: &mut Context, digests: Args) -> Outcome {
    let (cache, reply) = (&context.engine.scripts.cache, &mut context.client.output.reply);
    reply.array(digests.len());
    digests.for_each(|digest| reply.bit(cache.peek(digest).is_some()));
    Ok(())
}

pub fn flush(context: &mut Context, args: Args) -> Outcome {
    if !is_flush_mode(args) {
        return Err(Error::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    context.engine.scripts.cache = Default::default();
    context.ok()
}

pub fn kill(context: &mut Context, _: Args) -> Outcome {
    context.engine.scripts.kill(Kind::Script)?;
    context.ok()
}

pub fn debug(context: &mut Context, mut args: Args) -> Outcome {
    match args.word().as_deref() {
        Some("NO") => context.ok(),
        Some("YES" | "SYNC") => Err(Error::fixed("ERR amberkv has no Lua debugger")),
        _ => Err(Error::fixed("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
    }
}
