//! `EVAL` and `SCRIPT`.

use super::{invocation, is_flush_mode, limits};
use crate::engine::commands::prelude::*;
use crate::engine::scripting::{self, Kind, Retention};

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");
const DIGEST_LEN: usize = 40;

pub fn eval<const READ_ONLY: bool>(context: &mut Context, mut args: Args) -> Outcome {
    let (source, limits) = (args.bytes()?, limits(context));
    let invocation = invocation(args.integer()?, args, READ_ONLY)?;
    let script = context.engine.scripts.cache.add(source, Retention::WhileRecent, limits)?;
    scripting::run(context, &script, invocation)
}

pub fn evalsha<const READ_ONLY: bool>(context: &mut Context, mut args: Args) -> Outcome {
    let digest = args.next().filter(|digest| digest.len() == DIGEST_LEN).ok_or(NO_SCRIPT)?;
    let invocation = invocation(args.integer()?, args, READ_ONLY)?;
    let script = context.engine.scripts.cache.find(digest).ok_or(NO_SCRIPT)?;
    scripting::run(context, &script, invocation)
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
    scripting::kill(context.engine, Kind::Script)?;
    context.ok()
}

pub fn debug(context: &mut Context, mut args: Args) -> Outcome {
    match args.word().as_deref() {
        Some("NO") => context.ok(),
        Some("YES" | "SYNC") => Err(Error::fixed("ERR amberkv has no Lua debugger")),
        _ => Err(Error::fixed("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
    }
}
