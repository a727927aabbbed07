//! Commands on the connection itself.

use super::prelude::*;

#[rustfmt::skip]
pub const FAMILY: Family = Family { group: "connection", categories: &[Category::Connection], commands: &[
    Command::server("ping", -1, ping).fast().flags(&[Flag::Subscribed])
        .doc("[message]", "Shows that the server answers."),
    Command::server("select", 2, select).fast().flags(&[Flag::Loading, Flag::Stale])
        .doc("index", "Changes the connection's database."),
    Command::server("hello", -1, hello).fast()
        .flags(&[Flag::NoScript, Flag::Loading, Flag::Stale, Flag::NoAuth, Flag::AllowBusy])
        .doc("[protover]", "Chooses the protocol."),
]};

fn ping(context: &mut Context, _: Args) -> Outcome {
    context.reply().status("PONG");
    Ok(())
}

fn select(context: &mut Context, mut args: Args) -> Outcome {
    context.client.db =
        context.engine.keyspace.index(args.integer_between(i32::MIN.into()..=i32::MAX.into())?)?;
    context.ok()
}

fn hello(context: &mut Context, mut args: Args) -> Outcome {
    use crate::resp::Protocol;
    context.reply().protocol = if args.flag("3") { Protocol::Resp3 } else { Protocol::Resp2 };
    context.reply().map(0);
    Ok(())
}
