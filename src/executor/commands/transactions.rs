//! Transactions. The executor fills the queue, and runs it as one unit.

use super::prelude::*;
use crate::keyspace::Keyspace;
use crate::services::clients::Transaction;
use crate::services::watch::Watches;

const IMMEDIATE: &[Flag] = &[Flag::Fast, Flag::AllowBusy, Flag::Unqueued];

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "transactions", categories: &[Category::Transaction], commands: &[
    Command::new("multi", 1, Plain(multi)).flags(ON_CONNECTION).flags(IMMEDIATE)
        .doc("", "Starts queueing commands."),
    Command::new("exec", 1, Exec).flags(ON_CONNECTION)
        .flags(&[Flag::SkipSlowlog, Flag::Unqueued])
        .doc("", "Runs the queued commands as one, unless a watched key has changed."),
    Command::new("discard", 1, Observe(discard)).flags(ON_CONNECTION).flags(IMMEDIATE)
        .doc("", "Drops the queued commands."),
    Command::new("watch", -2, Observe(watch)).flags(ON_CONNECTION).flags(IMMEDIATE)
        .keys(KeySpec::all_from(1, INSPECT))
        .doc("key [key ...]", "Makes the next EXEC depend on keys staying as they are."),
    Command::new("unwatch", 1, Observe(unwatch)).fast().flags(ON_CONNECTION).flags(&[Flag::AllowBusy])
        .doc("", "Stops watching all keys."),
]};

pub const EXEC_WITHOUT_MULTI: Error = Error::fixed("ERR EXEC without MULTI");
const DOOMED: Error = Error::fixed("EXECABORT Transaction discarded because of previous errors.");

fn multi(client: &mut Client, _: Args) -> Outcome {
    if client.session.transaction.is_some() {
        return Err(Error::fixed("ERR MULTI calls can not be nested"));
    }
    client.session.transaction = Some(Transaction::default());
    client.ok()
}

fn discard(parts: &mut Observing, client: &mut Client, args: Args) -> Outcome {
    client.session.transaction.take().ok_or(Error::fixed("ERR DISCARD without MULTI"))?;
    unwatch(parts, client, args)
}

fn watch(parts: &mut Observing, client: &mut Client, keys: Args) -> Outcome {
    if client.session.transaction.is_some() {
        return Err(Error::fixed("ERR WATCH inside MULTI is not allowed"));
    }
    // A key that has already expired must not count as changing when it is deleted.
    keys.for_each(|key| _ = parts.keyspace.keys(client.session.db).peek(key));
    parts.observers.inform(parts.keyspace, parts.clients, parts.config, None);
    for key in keys {
        let exists = parts.keyspace.keys(client.session.db).peek(key).is_some();
        parts.observers.watches.add(client.id, client.session.db, key, exists);
    }
    client.ok()
}

fn unwatch(parts: &mut Observing, client: &mut Client, _: Args) -> Outcome {
    parts.observers.watches.forget(client.id);
    client.ok()
}

/// Ends a client's watches, and says whether its transaction may run. If not, that is its reply.
pub fn may_exec(
    transaction: &Transaction,
    watches: &mut Watches,
    keyspace: &mut Keyspace,
    client: &mut Client,
) -> Result<bool, Error> {
    let mut is_disturbed = watches.is_disturbed(client.id);
    for watched in watches.forget(client.id) {
        // This also makes the reply wait for the write that disturbed the key.
        is_disturbed |= keyspace.keys(watched.db).peek(&watched.key).is_some() != watched.existed;
    }
    refuse_if(transaction.is_doomed, DOOMED)?;
    if is_disturbed {
        client.reply().nil_array();
    }
    Ok(!is_disturbed)
}
