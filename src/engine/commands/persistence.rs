//! Commands that save the data, and the one that stops the server.

use super::prelude::*;
use crate::engine::storage::{self};
use crate::engine::{Interlude, shutdown};
use crate::services::clients::Wait;

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "server", categories: &[], commands: &[
    Command::new("save", 1, Server(save)).flags(ADMIN_ON_DATA).flags(&[Flag::NoMulti])
        .doc("", "Saves a snapshot, and answers when it is on disk."),
    Command::new("bgsave", -1, Server(bgsave)).flags(ADMIN_ON_DATA)
        .doc("[SCHEDULE]", "Starts saving a snapshot."),
    Command::new("lastsave", 1, Server(lastsave)).fast().flags(ANY_TIME)
        .categories(&[Category::Admin, Category::Dangerous])
        .doc("", "Gives the Unix time of the last snapshot."),
    Command::new("bgrewriteaof", 1, Server(bgrewriteaof)).flags(ADMIN_ON_DATA)
        .doc("", "Starts rewriting the log."),
    Command::new("shutdown", -1, Server(shutdown)).flags(ADMINISTRATIVE)
        .flags(&[Flag::NoMulti, Flag::AllowBusy])
        .doc("[NOSAVE | SAVE] [NOW] [FORCE] [ABORT]", "Makes the data safe and stops the server."),
]};

const ALREADY_SAVING: Error = Error::fixed("ERR Background save already in progress");

fn save(context: &mut Context, _: Args) -> Outcome {
    if context.engine.storage.snapshots.is_busy() || !context.can_wait() {
        return Err(ALREADY_SAVING);
    }
    let Context { engine, client, .. } = context;
    let id = client.id;
    engine.clients.waits.begin(client, Wait::Work, None);
    engine.storage.snapshots.schedule(Some(crate::services::snapshots::Waiter::Save(id)));
    storage::save_if_due(engine);
    Ok(())
}

fn bgsave(context: &mut Context, mut args: Args) -> Outcome {
    args.flag("SCHEDULE");
    args.end()?;
    if context.engine.storage.snapshots.saving().is_some() {
        return Err(ALREADY_SAVING);
    }
    context.engine.storage.snapshots.schedule(None);
    if context.can_wait() {
        storage::save_if_due(context.engine);
        context.reply().status("Background saving started");
    } else {
        context.reply().status("Background saving scheduled");
    }
    Ok(())
}

fn lastsave(context: &mut Context, _: Args) -> Outcome {
    let saved = context.engine.storage.snapshots.last_saved();
    context.reply().integer(saved.seconds());
    Ok(())
}

fn bgrewriteaof(context: &mut Context, _: Args) -> Outcome {
    context.engine.storage.log.claim(&context.engine.config).map_err(Error::general)?;
    let storage = &mut context.engine.storage;
    // The base of a log that has just been started is no rewrite that anybody asked for.
    let is_running = storage.log.rewriting().is_some();
    if is_running && !storage.log.lacks_base() {
        return Err(Error::fixed("ERR Background append only file rewriting already in progress"));
    }
    if context.can_wait() && !is_running {
        storage::rewrite(context.engine);
        context.reply().status("Background append only file rewriting started");
    } else {
        context.engine.storage.log.schedule_rewrite();
        context.reply().status("Background append only file rewriting scheduled");
    }
    Ok(())
}

fn shutdown(context: &mut Context, mut args: Args) -> Outcome {
    let (mut options, mut is_abort, count) = (shutdown::Options::default(), false, args.len());
    while let Some(word) = args.word() {
        match &*word {
            "NOSAVE" if options.save != Some(true) => options.save = Some(false),
            "SAVE" if options.save != Some(false) => options.save = Some(true),
            "FORCE" => options.force = true,
            "NOW" => options.now = true,
            "ABORT" if count == 1 => is_abort = true,
            _ => return Err(error::SYNTAX),
        }
    }
    let Context { engine, client, .. } = context;
    if is_abort {
        let aborted = engine.depth == 1 && shutdown::abort(engine, "SHUTDOWN ABORT");
        return if aborted {
            context.ok()
        } else {
            Err(Error::fixed("ERR No shutdown in progress."))
        };
    }
    if let Some(Interlude::Script(kind)) = engine.interlude.filter(|_| options.save != Some(false))
    {
        return Err(kind.busy());
    }
    if client.role.is_replay() {
        return Err(shutdown::FAILED);
    }
    log::warn!("Stopping at the request of {}", client.endpoint.remote);
    engine.clients.waits.begin(client, Wait::Work, None);
    shutdown::begin(engine, options, Some(client.id));
    Ok(())
}
