//! Commands that save the data, and the one that stops the server.

use super::prelude::*;
use crate::executor::Busy;
use crate::services::shutdown;
use crate::services::snapshots::Waiter;

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "server", categories: &[], commands: &[
    Command::new("save", 1, Persist(save)).flags(ADMIN_ON_DATA).flags(&[Flag::NoMulti])
        .doc("", "Saves a snapshot, and answers when it is on disk."),
    Command::new("bgsave", -1, Persist(bgsave)).flags(ADMIN_ON_DATA)
        .doc("[SCHEDULE | CANCEL]", "Starts saving a snapshot, or gives that up."),
    Command::new("lastsave", 1, Persist(lastsave)).fast().flags(ANY_TIME)
        .categories(&[Category::Admin, Category::Dangerous])
        .doc("", "Gives the Unix time of the last snapshot."),
    Command::new("bgrewriteaof", 1, Persist(bgrewriteaof)).flags(ADMIN_ON_DATA)
        .doc("", "Starts rewriting the log."),
    Command::new("shutdown", -1, Persist(shutdown)).flags(ADMINISTRATIVE)
        .flags(&[Flag::NoMulti, Flag::AllowBusy])
        .doc("[NOSAVE | SAVE] [NOW] [FORCE] [SAFE] [FAILOVER] [ABORT]", "Makes the data safe and stops the server."),
]};

const NOT_STOPPING: Error = Error::fixed("ERR No shutdown in progress.");
const NO_CLUSTER: Error = Error::fixed("ERR SHUTDOWN FAILOVER is only supported in cluster mode.");
const NO_FAILOVER: Error = Error::fixed(
    "ERR SHUTDOWN FAILOVER is not supported: send CLUSTER FAILOVER to a replica first.",
);
const ALREADY_SAVING: Error = Error::fixed("ERR Background save already in progress");

fn save(storage: &mut Storage, client: &mut Client, _: Args) -> Outcome {
    refuse_if(storage.snapshots.is_busy() || !client.can_wait(), ALREADY_SAVING)?;
    storage.clients.waits.begin(client, Wait::Work, None);
    storage.snapshots.schedule(Some(Waiter::Save(client.id)));
    storage.save_if_due();
    Ok(())
}

fn bgsave(storage: &mut Storage, client: &mut Client, mut args: Args) -> Outcome {
    if args.len() == 1 && args.flag("CANCEL") {
        return client.reply().with_status(storage.snapshots.cancel()?);
    }
    args.flag("SCHEDULE");
    args.end()?;
    refuse_if(storage.snapshots.saving().is_some(), ALREADY_SAVING)?;
    storage.snapshots.schedule(None);
    if client.can_wait() {
        storage.save_if_due();
        return client.reply().with_status("Background saving started");
    }
    client.reply().with_status("Background saving scheduled")
}

fn lastsave(storage: &mut Storage, client: &mut Client, _: Args) -> Outcome {
    client.reply().with_integer(storage.snapshots.last_saved().seconds())
}

fn bgrewriteaof(storage: &mut Storage, client: &mut Client, _: Args) -> Outcome {
    storage.aof.claim(storage.config).map_err(Error::general)?;
    // The base of an AOF that has just been started is no rewrite that anybody asked for.
    let is_running = storage.aof.rewriting().is_some();
    if is_running && !storage.aof.lacks_base() {
        return Err(Error::fixed("ERR Background append only file rewriting already in progress"));
    }
    storage.aof.schedule_rewrite();
    if client.can_wait() && !is_running {
        storage.rewrite_if_due();
        return client.reply().with_status("Background append only file rewriting started");
    }
    client.reply().with_status("Background append only file rewriting scheduled")
}

fn shutdown(storage: &mut Storage, client: &mut Client, mut args: Args) -> Outcome {
    let (mut options, mut is_abort, count) = (shutdown::Options::default(), false, args.len());
    let mut is_safe = false;
    while let Some(word) = args.word() {
        match &*word {
            "NOSAVE" if options.save != Some(true) => options.save = Some(false),
            "SAVE" if options.save != Some(false) => options.save = Some(true),
            "FORCE" => options.force = true,
            "NOW" => options.now = true,
            "SAFE" => is_safe = true,
            "FAILOVER" if storage.cluster.is_some() => return Err(NO_FAILOVER),
            "FAILOVER" => return Err(NO_CLUSTER),
            "ABORT" if count == 1 => is_abort = true,
            _ => return Err(error::SYNTAX),
        }
    }
    if is_abort {
        let askers = storage.busy.is_none().then(|| storage.shutdown.abort("SHUTDOWN ABORT"));
        let has_aborted = storage.tell_of_abort(askers.flatten());
        return if has_aborted { client.ok() } else { Err(NOT_STOPPING) };
    }
    if let Some(Busy::Script(kind)) = storage.busy.filter(|_| options.save != Some(false)) {
        return Err(kind.busy());
    }
    refuse_if(client.role.is_replay(), shutdown::FAILED)?;
    refuse_if(is_safe && !options.force && storage.is_kept_as_voter(), shutdown::FAILED)?;
    log::warn!("Stopping at the request of {}", client.endpoint.remote);
    storage.clients.waits.begin(client, Wait::Work, None);
    storage.shut_down(shutdown::Options { asker: Some(client.id), ..options });
    Ok(())
}
