//! The command table, indexed by name.

use super::call::Outcome;
use super::key_spec::{Extent, KeySpec, Start};
use super::row::{Categories, Category, Family, Flag, Spec};
use crate::resp::error::{Error, excerpt};
use crate::resp::{Args, Reply, Word};

/// A power of two, several times the number of commands.
const BUCKETS: usize = 2048;

/// A row of the table, with its number. With a `bool` in it, an `Option` of it is copied in pieces.
#[derive(Clone, Copy, derive_more::Deref)]
pub struct CommandRef {
    #[deref(forward)]
    row: &'static Spec,
    id: u16,
    /// How many arguments name the command: two for a subcommand.
    pub name_len: u8,
    /// The position of a key that is worth prefetching, or zero.
    pub first_key: u8,
    /// How often `rename-command` has changed the name that it was asked for by.
    pub renames: u16,
    subcommands: u16,
}

impl CommandRef {
    /// Below `CommandTable::len`.
    pub fn id(self) -> usize {
        self.id.into()
    }

    pub fn spec(self) -> &'static Spec {
        self.row
    }

    /// Whether `first_key` is its only key.
    pub fn has_one_key(self) -> bool {
        let is_one = |spec: &KeySpec| matches!(spec.extent, Extent::Range { last: 0, .. });
        let is_plain = self.first_key > 0 && self.find_keys.is_none() && self.keys[1].is_none();
        is_plain && self.keys[0].as_ref().is_some_and(is_one)
    }

    /// The name of the command itself, or of a subcommand's container.
    pub fn container_name(self) -> &'static str {
        self.row.name.split('|').next().unwrap_or_default()
    }

    /// The name without a container's.
    pub fn own_name(self) -> &'static str {
        self.row.name.rsplit('|').next().unwrap_or_default()
    }
}

/// A command of any family, without its handler.
pub struct Row {
    spec: &'static Spec,
    group: &'static str,
    categories: Categories,
}

impl<H> Family<H> {
    pub fn rows(&self) -> impl Iterator<Item = Row> {
        let (group, categories) = (self.group, Categories::of(self.categories));
        self.commands.iter().map(move |command| Row { spec: &command.spec, group, categories })
    }
}

struct Listing {
    command: CommandRef,
    group: &'static str,
    /// Those of its family.
    categories: Categories,
    subcommands: Vec<CommandRef>,
}

struct Name {
    /// In lower case.
    text: Box<[u8]>,
    command: CommandRef,
}

pub struct CommandTable {
    listings: Vec<Listing>,
    /// Open addressing over the names that clients may use.
    names: Box<[Option<Name>; BUCKETS]>,
}

/// Mixes a name's length and four of its letters, in either case.
#[inline]
fn bucket(name: &[u8]) -> usize {
    let letters = match *name {
        [a, b, .., c, d] => [a, b, c, d],
        [a, b, c] => [a, b, c, 0],
        _ => [0; 4],
    };
    let mixed = (u32::from_le_bytes(letters) | 0x2020_2020).wrapping_add(name.len() as u32);
    (mixed.wrapping_mul(0x9e37_79b1) >> (u32::BITS - BUCKETS.ilog2())) as usize
}

impl CommandTable {
    /// Numbers the rows in their order.
    pub fn new(
        rows: impl Iterator<Item = Row>,
        renames: &[(String, String)],
    ) -> Result<Self, String> {
        let listings = rows.zip(0..).map(|(Row { spec: row, group, categories }, id)| {
            let first_key = match row.keys[0].map(|spec| (spec.start, spec.extent)) {
                Some((Start::Position(position), Extent::Range { .. })) => position as u8,
                Some((Start::Position(position), Extent::Counted)) => position as u8 + 1,
                _ => 0,
            };
            let name_len = row.name.split('|').count() as u8;
            let command = CommandRef { row, id, name_len, first_key, renames: 0, subcommands: 0 };
            Listing { command, group, categories, subcommands: Vec::new() }
        });
        let mut table =
            Self { listings: listings.collect(), names: Box::new([const { None }; BUCKETS]) };
        let subcommands: Vec<_> = table.all().filter(|command| command.name_len > 1).collect();
        for subcommand in subcommands {
            let name = subcommand.container_name();
            // It is nearly always just before its subcommands.
            let (before, after) = table.listings.split_at(subcommand.id());
            let mut commands = before.iter().rev().chain(after).map(|listing| listing.command);
            let container = commands.find(|command| command.name == name);
            let listing = &mut table.listings[container.expect("the container has a row").id()];
            listing.command.subcommands += 1;
            listing.subcommands.push(subcommand);
        }
        let top = table.all().filter(|command| command.name_len == 1);
        let mut names: Vec<_> = top.map(|command| (command.name.to_owned(), command)).collect();
        for (old, new) in renames {
            let position =
                |name: &str| names.iter().position(|(known, _)| known.eq_ignore_ascii_case(name));
            if position(new).is_some() && position(new) != position(old) {
                return Err(format!("rename-command {old:?}: its new name is already a command"));
            }
            let index = position(old).ok_or(format!("rename-command {old:?}: no such command"))?;
            let (_, mut command) = names.remove(index);
            command.renames = command.renames.saturating_add(1);
            names.extend((!new.is_empty()).then(|| (new.to_ascii_lowercase(), command)));
        }
        for (name, command) in names {
            let mut index = bucket(name.as_bytes());
            while table.names[index].is_some() {
                index = (index + 1) % BUCKETS;
            }
            table.names[index] = Some(Name { text: name.into_bytes().into(), command });
        }
        Ok(table)
    }

    pub fn len(&self) -> usize {
        self.listings.len()
    }

    /// Every command and subcommand.
    pub fn all(&self) -> impl Iterator<Item = CommandRef> + Clone {
        self.listings.iter().map(|listing| listing.command)
    }

    /// By the name in its row, such as `client|list`, whatever it has been renamed to.
    pub fn named(&self, name: &[u8]) -> Option<CommandRef> {
        self.all().find(|command| command.name.as_bytes().eq_ignore_ascii_case(name))
    }

    /// By the name that clients use.
    #[inline(always)]
    pub fn visible(&self, name: &[u8]) -> Option<CommandRef> {
        let mut index = bucket(name);
        loop {
            let known = self.names[index].as_ref()?;
            let same = |(lower, given): (&u8, &u8)| *lower == given.to_ascii_lowercase();
            if known.text.len() == name.len() && known.text.iter().zip(name).all(same) {
                return Some(known.command);
            }
            index = (index + 1) % BUCKETS;
        }
    }

    /// The command or subcommand that a whole request asks for.
    #[inline(always)]
    pub fn find(&self, args: Args) -> Option<CommandRef> {
        self.descend(self.visible(args.peek(0)?)?, args)
    }

    /// Like `find`, but by the names in the rows, which are the ones that the AOF holds.
    pub fn find_original(&self, args: Args) -> Option<CommandRef> {
        self.descend(self.named(args.peek(0)?)?, args)
    }

    fn descend(&self, command: CommandRef, args: Args) -> Option<CommandRef> {
        if command.subcommands > 0 { self.subcommand(command, args) } else { Some(command) }
    }

    #[inline(never)]
    fn subcommand(&self, command: CommandRef, args: Args) -> Option<CommandRef> {
        let Some(name) = args.peek(1) else { return Some(command) };
        let mut subcommands = self.subcommands(command).iter();
        let found = subcommands.find(|sub| sub.own_name().as_bytes().eq_ignore_ascii_case(name))?;
        Some(CommandRef { renames: command.renames, ..*found })
    }

    /// The error for a request that `find` knows nothing of.
    pub fn unknown(&self, mut args: Args) -> Error {
        let name = args.next().unwrap_or_default();
        if self.visible(name).is_some() {
            let (asked, container) = (excerpt(args.next().unwrap_or_default()), excerpt(name));
            let container = container.to_ascii_uppercase();
            let advice = format!("Try {container} HELP.");
            return Error::general(format_args!("unknown subcommand '{asked}'. {advice}"));
        }
        let mut quoted = String::new();
        for argument in args {
            let Some(room @ 1..) = 128usize.checked_sub(quoted.len()) else { break };
            quoted += &format!("'{}' ", excerpt(&argument[..argument.len().min(room)]));
        }
        let name = excerpt(name);
        Error::general(format_args!("unknown command '{name}', with args beginning with: {quoted}"))
    }

    /// The same for the AOF or a primary, whose command may well be a module's.
    pub fn unknown_in_replay(&self, args: Args) -> Error {
        let (error, name) = (self.unknown(args), Word::new(args.peek(0).unwrap_or_default()));
        let module = match name.split_once('.').map_or(&*name, |(prefix, _)| prefix) {
            "JSON" => "JSON",
            "BF" | "CF" | "CMS" | "TOPK" | "TDIGEST" => "Bloom filters",
            "FT" | "_FT" => "search",
            "TS" => "time series",
            "VADD" | "VREM" | "VSETATTR" => "vector sets",
            _ => return error,
        };
        Error::new(format!("{error}(of the module for {module}, and amberkv does not run modules)"))
    }

    pub fn subcommands(&self, container: CommandRef) -> &[CommandRef] {
        &self.listings[container.id()].subcommands
    }

    pub fn group(&self, command: CommandRef) -> &'static str {
        self.listings[command.id()].group
    }

    pub fn categories(&self, command: CommandRef) -> Categories {
        let speed = if command.is(Flag::Fast) { Category::Fast } else { Category::Slow };
        if command.subcommands > 0 && command.arity == -2 {
            return Categories::of(&[speed]);
        }
        let mut all = command.categories.union(self.listings[command.id()].categories);
        let implied: [(_, &[_]); 5] = [
            (command.is(Flag::Write), &[Category::Write]),
            (command.is(Flag::Readonly) && !all.has(Category::Scripting), &[Category::Read]),
            (command.is(Flag::Admin), &[Category::Admin, Category::Dangerous]),
            (command.is(Flag::PubSub), &[Category::PubSub]),
            (command.is(Flag::Blocking), &[Category::Blocking]),
        ];
        for (_, categories) in implied.into_iter().filter(|(applies, _)| *applies) {
            all = all.union(Categories::of(categories));
        }
        all.union(Categories::of(&[speed]))
    }

    /// Refuses a request that is unknown, or has the wrong number of arguments.
    pub fn check(&self, args: Args) -> Outcome {
        let command = self.find(args).ok_or_else(|| self.unknown_in_replay(args))?;
        if command.accepts(args.len()) { Ok(()) } else { Err(Error::wrong_arity(command.name)) }
    }

    /// Answers the `HELP` subcommand of any container.
    pub fn help(&self, help: CommandRef, reply: &mut Reply) {
        let container = self.named(help.container_name().as_bytes());
        let subcommands = container.map_or(&[][..], |container| self.subcommands(container));
        let name = help.container_name().to_ascii_uppercase();
        reply.array(1 + 2 * subcommands.len());
        reply.status(format!("{name} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"));
        for command in subcommands {
            let usage = format!("{} {}", command.own_name().to_ascii_uppercase(), command.syntax);
            reply.status(usage.trim_end());
            reply.status(format!("    {}", command.summary));
        }
    }
}
