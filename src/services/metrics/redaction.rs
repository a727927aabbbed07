//! Keeps passwords out of the slow log and `MONITOR`, also those of a request that is malformed.

use crate::commands::{CommandRef, Query};
use crate::config;
use crate::resp::Args;

/// Where the options of `MIGRATE` begin.
const MIGRATE_OPTIONS: usize = 6;

/// A whole request as others may see it.
pub fn arguments(Query { command, args }: Query<'_>) -> impl Iterator<Item = &[u8]> {
    args.at(0).enumerate().map(move |(position, argument)| {
        if is_secret(command, args, position) { b"(redacted)" } else { argument }
    })
}

fn is_secret(command: CommandRef, args: Args, position: usize) -> bool {
    let before = |places| args.at(position.checked_sub(places)?).next();
    let follows = |word: &str, places| {
        before(places).is_some_and(|earlier| earlier.eq_ignore_ascii_case(word.as_bytes()))
    };
    match command.name {
        "auth" => position >= 1,
        "acl|setuser" | "acl|getuser" | "acl|deluser" => position >= 2,
        "hello" => follows("auth", 1) || follows("auth", 2),
        "migrate" if position > MIGRATE_OPTIONS => {
            follows("auth", 1) || follows("auth2", 1) || follows("auth2", 2)
        }
        "config|set" => before(1).is_some_and(config::is_sensitive),
        "command|getkeys" | "command|getkeysandflags" => is_secret_in_quoted(args.at(2), position),
        "acl|dryrun" => is_secret_in_quoted(args.at(3), position),
        _ => false,
    }
}

/// Of a request that another only asks about, just the name is shown if it could hold a password.
fn is_secret_in_quoted(mut request: Args, position: usize) -> bool {
    let names = ["auth", "acl", "hello", "migrate", "config"];
    position > request.index() && names.iter().any(|name| request.flag(name))
}
