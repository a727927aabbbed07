//! What a server that loads no modules says to their commands.

use super::prelude::*;

const NO_MODULES: Error =
    Error::fixed("ERR MODULE command not allowed. This server does not load modules.");
const MODULE: &[Flag] = &[Flag::Admin, Flag::NoScript];

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "server", categories: &[], commands: &[
    Command::container("module", "Commands on modules, of which there are none."),
    Command::new("module|list", 2, Plain(list_modules)).flags(MODULE)
        .doc("", "Gives an empty list."),
    module("module|load", -3),
    module("module|loadex", -3),
    module("module|unload", 3),
    Command::help("module|help"),
]};

const fn module(name: &'static str, arity: i32) -> Command<Handler> {
    Command::new(name, arity, Plain(|_, _| Err(NO_MODULES)))
        .flags(MODULE)
        .doc("", "Is refused: this server does not load modules.")
}

fn list_modules(client: &mut Client, _: Args) -> Outcome {
    client.reply().with_array(0)
}
