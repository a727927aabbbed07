//! The commands that a selector allows, and the shortest history of rules that says so.

use super::rule::{Fault, Grammar, Source, is_one_word};
use crate::commands::{Category, CommandRef, CommandTable, refuse_if};
use crate::resp::Args;

/// Names that a peer knows and this server may not. A rule on one is kept, and does nothing.
#[rustfmt::skip]
const FOREIGN_NAMES: &[&str] = &[
    "@bloom", "@cms", "@cuckoo", "@json", "@search", "@tdigest", "@timeseries", "@topk",
    "clusterscan", "pfdebug", "pfselftest", "trimslots", "vadd", "vcard", "vdim", "vemb",
    "vgetattr", "vinfo", "vismember", "vlinks", "vrandmember", "vrange", "vrem", "vsetattr",
    "vsim",
];
#[rustfmt::skip]
const FOREIGN_PREFIXES: &[&str] = &[
    "bf.", "cf.", "cms.", "ft.", "json.", "tdigest.", "topk.", "ts.", "cluster|", "module|",
];

#[derive(Clone)]
pub struct Commands {
    /// By `CommandRef::id`.
    allowed: Vec<bool>,
    /// Commands that are allowed with a certain first argument, as by `+select|0`.
    first_arguments: Vec<(usize, Vec<u8>)>,
    /// In lower case, with their signs. The first is `+@all` or `-@all`.
    rules: Vec<Vec<u8>>,
}

impl Commands {
    /// All commands, or none.
    pub fn uniform(is_allowed: bool, table: &CommandTable) -> Self {
        let rules = vec![signed(is_allowed, b"@all")];
        Self { allowed: vec![is_allowed; table.len()], first_arguments: Vec::new(), rules }
    }

    pub fn allows(&self, command: CommandRef, args: Args) -> bool {
        let is_first = |wanted| args.at(1).next().is_some_and(|it| it.eq_ignore_ascii_case(wanted));
        self.allowed[command.id()]
            || self.first_arguments.iter().any(|(id, first)| *id == command.id() && is_first(first))
    }

    pub fn allows_all(&self) -> bool {
        !self.allowed.contains(&false)
    }

    pub fn rules(&self) -> Vec<Vec<u8>> {
        self.rules.clone()
    }

    /// Applies `+name` or `-name`.
    pub fn apply(&mut self, is_grant: bool, name: &[u8], grammar: Grammar) -> Result<(), Fault> {
        let (name, table) = (name.to_ascii_lowercase(), grammar.table);
        if name == b"@all" {
            *self = Self::uniform(is_grant, table);
            return Ok(());
        }
        if let Some(category) = name.strip_prefix(b"@").and_then(category_named) {
            let members = table.all().filter(|it| table.categories(*it).has(category));
            members.for_each(|command| self.set(command, is_grant, table));
        } else if let Some(command) = table.named(&name) {
            self.set(command, is_grant, table);
        } else if let Some((command, argument)) = with_first_argument(&name, table)? {
            // Such a denial cannot be enforced, and ignoring it would allow too much.
            refuse_if(!is_grant, Fault::UnknownName)?;
            self.first_arguments
                .retain(|(id, known)| (*id, &known[..]) != (command.id(), argument));
            self.first_arguments.push((command.id(), argument.to_vec()));
        } else {
            tolerate_unknown(is_grant, &name, grammar.source)?;
        }
        let is_superseded =
            |rule: &[u8]| matches!(rule[1..].strip_prefix(&name[..]), Some([] | [b'|', ..]));
        self.rules.retain(|rule| !is_superseded(rule));
        self.rules.push(signed(is_grant, &name));
        Ok(())
    }

    fn set(&mut self, command: CommandRef, is_allowed: bool, table: &CommandTable) {
        self.first_arguments.retain(|(id, _)| *id != command.id());
        for each in table.subcommands(command).iter().chain([&command]) {
            self.allowed[each.id()] = is_allowed;
        }
    }
}

pub fn category_named(name: &[u8]) -> Option<Category> {
    Category::ALL.iter().copied().find(|it| it.name().as_bytes().eq_ignore_ascii_case(name))
}

fn signed(is_grant: bool, name: &[u8]) -> Vec<u8> {
    [if is_grant { b"+" } else { b"-" }, name].concat()
}

/// Reads `command|argument`, for a command that has no subcommands.
fn with_first_argument<'a>(
    name: &'a [u8],
    table: &CommandTable,
) -> Result<Option<(CommandRef, &'a [u8])>, Fault> {
    let Some(bar) = memchr::memrchr(b'|', name) else { return Ok(None) };
    let Some(command) = table.named(&name[..bar]) else { return Ok(None) };
    let argument = &name[bar + 1..];
    if command.name_len > 1 {
        Err(Fault::ArgumentOfSubcommand)
    } else if argument.is_empty() || !is_one_word(argument) {
        Err(Fault::Syntax)
    } else {
        Ok(table.subcommands(command).is_empty().then_some((command, argument)))
    }
}

/// A rule on something that does not exist changes nothing. It is still an error if it is more
/// likely a slip than a rule for another server, and someone is there to read the error.
fn tolerate_unknown(is_grant: bool, name: &[u8], source: Source) -> Result<(), Fault> {
    let is_allowed = |letter: char| letter.is_ascii_alphanumeric() || "@._-|".contains(letter);
    let is_name = |name: &&str| !name.is_empty() && name.chars().all(is_allowed);
    let name = str::from_utf8(name).ok().filter(is_name).ok_or(Fault::UnknownName)?;
    if FOREIGN_NAMES.contains(&name) || FOREIGN_PREFIXES.iter().any(|it| name.starts_with(it)) {
        return Ok(());
    }
    refuse_if(is_grant || source == Source::Command, Fault::UnknownName)?;
    log::warn!("The ACL rule '-{name}' has no effect: there is no such command or category");
    Ok(())
}
