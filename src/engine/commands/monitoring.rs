//! `INFO`, `SLOWLOG`, `LATENCY` and `MONITOR`.

use super::prelude::*;
use crate::engine::storage;

#[rustfmt::skip]
pub const FAMILY: Family = Family { group: "server", categories: &[], commands: &[
    Command::server("info", -1, info).flags(&[Flag::Loading, Flag::Stale]).categories(&[Category::Dangerous])
        .doc("[section [section ...]]", "Gives the server's figures."),
]};

fn info(context: &mut Context, _: Args) -> Outcome {
    let mut text = format!("redis_version:7.4.0\r\nprocess_id:{}\r\n", std::process::id());
    storage::report::persistence(context.engine, &mut |name, value| {
        text += &format!("{name}:{value}\r\n")
    });
    for (index, db) in
        context.engine.keyspace.databases().iter().enumerate().filter(|(_, db)| !db.is_empty())
    {
        text += &format!("db{index}:keys={},expires={}\r\n", db.len(), db.expiring());
    }
    context.reply().text(text);
    Ok(())
}
