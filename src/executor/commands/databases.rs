//! Commands on whole databases.

use super::prelude::*;
use crate::keyspace::DbIndex;
use crate::services::snapshots::Waiter;

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "server", categories: &[Category::Keyspace], commands: &[
    Command::new("dbsize", 1, Data(dbsize)).flags(&[Flag::Readonly]).fast()
        .doc("", "Counts the keys in the database."),
    Command::new("flushdb", -1, Database(flushdb)).flags(&[Flag::Write]).categories(&[Category::Dangerous])
        .doc("[ASYNC | SYNC]", "Deletes every key in the database."),
    Command::new("flushall", -1, Database(flushall)).flags(&[Flag::Write]).categories(&[Category::Dangerous])
        .doc("[ASYNC | SYNC]", "Deletes every key in every database."),
    Command::new("swapdb", 3, Database(swapdb)).fast().flags(&[Flag::Write]).categories(&[Category::Dangerous])
        .doc("index1 index2", "Exchanges the contents of two databases."),
]};

fn dbsize(call: &mut Call, _: Args) -> Outcome {
    call.reply.with_integer(call.keys.whole().len())
}

fn flushdb(parts: &mut Databases, client: &mut Client, args: Args) -> Outcome {
    let db = client.session.db.0;
    flush(parts, client, args, db..db + 1)
}

fn flushall(parts: &mut Databases, client: &mut Client, args: Args) -> Outcome {
    flush(parts, client, args, 0..parts.keyspace.databases().len() as u32)?;
    // Where snapshots are all that a restart has, the last one must not bring the data back.
    if !parts.config.appendonly && !parts.config.save.is_empty() {
        parts.snapshots.schedule(Some(Waiter::Flush(client.id)));
    }
    Ok(())
}

/// The memory is always freed off the loop. Without `ASYNC`, the reply waits for that.
fn flush(parts: &mut Databases, client: &mut Client, mut args: Args, dbs: Range<u32>) -> Outcome {
    const FREED_IN_PLACE: usize = 256;
    let is_async = !args.flag("SYNC") && args.flag("ASYNC");
    args.end()?;
    let mut old: Vec<_> = dbs.map(|db| parts.keyspace.flush(DbIndex(db))).collect();
    old.retain(|it| it.len() > FREED_IN_PLACE || it.objects().iter().any(|it| it.is_heavy()));
    if old.is_empty() || is_async || !client.can_wait() {
        old.into_iter().for_each(|database| parts.keyspace.effects.discard_database(database));
        return client.ok();
    }
    let id = client.id;
    parts.clients.waits.begin(client, Wait::Work, None);
    parts.jobs.run(move || {
        drop(old);
        (id, None)
    });
    Ok(())
}

fn swapdb(parts: &mut Databases, client: &mut Client, mut args: Args) -> Outcome {
    if parts.config.cluster_enabled {
        return Err(Error::not_in_cluster("SWAPDB"));
    }
    let mut number = |text| args.integer_or(i32::MIN.into()..=i32::MAX.into(), Error::fixed(text));
    let first = number("ERR invalid first DB index")?;
    let second = number("ERR invalid second DB index")?;
    let keyspace = &mut parts.keyspace;
    keyspace.swap(keyspace.index(first)?, keyspace.index(second)?);
    client.ok()
}
