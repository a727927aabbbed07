//! Commands on whole databases.

use super::prelude::*;
use crate::engine::waiting;
use crate::keyspace::DbIndex;
use crate::services::clients::Wait;

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "server", categories: &[Category::Keyspace], commands: &[
    Command::new("dbsize", 1, Data(dbsize)).flags(&[Flag::Readonly]).fast()
        .doc("", "Counts the keys in the database."),
    Command::new("flushdb", -1, Server(flushdb)).flags(&[Flag::Write]).categories(&[Category::Dangerous])
        .doc("[ASYNC | SYNC]", "Deletes every key in the database."),
    Command::new("flushall", -1, Server(flushall)).flags(&[Flag::Write]).categories(&[Category::Dangerous])
        .doc("[ASYNC | SYNC]", "Deletes every key in every database."),
    Command::new("swapdb", 3, Server(swapdb)).fast().flags(&[Flag::Write]).categories(&[Category::Dangerous])
        .doc("index1 index2", "Exchanges the contents of two databases."),
]};

fn dbsize(call: &mut Call, _: Args) -> Outcome {
    call.reply.integer(call.keys.whole().len());
    Ok(())
}

fn flushdb(context: &mut Context, args: Args) -> Outcome {
    let db = context.client.session.db.0;
    flush(context, args, db..db + 1)
}

fn flushall(context: &mut Context, args: Args) -> Outcome {
    flush(context, args, 0..context.engine.keyspace.databases().len() as u32)?;
    if !context.engine.config.appendonly && !context.engine.config.save.is_empty() {
        context
            .engine
            .storage
            .snapshots
            .schedule(Some(crate::services::snapshots::Waiter::Flush(context.client.id)));
    }
    Ok(())
}

/// The memory is always freed off the loop. Without `ASYNC`, the reply waits for that.
fn flush(context: &mut Context, mut args: Args, databases: std::ops::Range<u32>) -> Outcome {
    const FREED_IN_PLACE: usize = 256;
    let is_async = !args.flag("SYNC") && args.flag("ASYNC");
    args.end()?;
    let can_wait = context.can_wait();
    let Context { engine, client, .. } = context;
    let mut old: Vec<_> = databases.map(|db| engine.keyspace.flush(DbIndex(db))).collect();
    let is_light = |database: &crate::keyspace::Database| {
        database.len() <= FREED_IN_PLACE
            && !database.objects().iter().any(|object| object.is_heavy())
    };
    old.retain(|database| !is_light(database));
    if old.is_empty() || is_async || !can_wait {
        old.into_iter().for_each(|database| engine.keyspace.effects.discard_database(database));
        return context.ok();
    }
    let id = client.id;
    engine.clients.waits.begin(client, Wait::Work, None);
    engine.workers.run(|| drop(old), move |engine, ()| waiting::resume_with_ok(engine, id));
    Ok(())
}

fn swapdb(context: &mut Context, mut args: Args) -> Outcome {
    let mut number =
        |error| args.integer_or(i32::MIN.into()..=i32::MAX.into(), Error::fixed(error));
    let (first, second) =
        (number("ERR invalid first DB index")?, number("ERR invalid second DB index")?);
    let keyspace = &mut context.engine.keyspace;
    keyspace.swap(keyspace.index(first)?, keyspace.index(second)?);
    context.ok()
}
