//! The databases that a selector allows, and those that a request reaches.

use std::collections::BTreeSet;
use std::num::IntErrorKind;

use super::rule::Fault;
use crate::commands::{CommandRef, Flag};
use crate::keyspace::DbIndex;
use crate::resp::Args;
use crate::resp::number::parse_integer;

/// Where the options of `COPY` begin.
const COPY_OPTIONS: usize = 3;

/// The database that a request will run in, and how many there are.
#[derive(Clone, Copy)]
pub struct Selection {
    pub db: DbIndex,
    pub count: usize,
}

impl Selection {
    /// The database that an argument names, if there is one.
    fn named(self, argument: &[u8]) -> Option<DbIndex> {
        let db = DbIndex(parse_integer(argument)?.try_into().ok()?);
        (db.position() < self.count).then_some(db)
    }
}

/// `None` stands for all of them. A rule may name one that this server does not have.
#[derive(Clone)]
pub struct Databases(Option<BTreeSet<DbIndex>>);

impl Databases {
    pub const ALL: Self = Self(None);
    pub const NONE: Self = Self(Some(BTreeSet::new()));

    /// From the list after `db=`.
    pub fn parse(list: &[u8]) -> Result<Self, Fault> {
        let list = str::from_utf8(list).or(Err(Fault::Syntax))?;
        let index = |number: &str| match number.parse::<i32>().map_err(|it| *it.kind()) {
            Ok(number @ 0..) => Ok(DbIndex(number as u32)),
            Err(IntErrorKind::Empty | IntErrorKind::InvalidDigit) => Err(Fault::Syntax),
            _ => Err(Fault::DatabaseOutOfRange),
        };
        Ok(Self(Some(list.split(',').map(index).collect::<Result<_, _>>()?)))
    }

    pub fn are_all(&self) -> bool {
        self.0.is_none()
    }

    /// If a request reaches a database that is not allowed, the position of the argument to blame.
    /// That is the command's name unless it is a database's number.
    pub fn forbidden(&self, command: CommandRef, args: Args, at: Selection) -> Option<usize> {
        let allowed = self.0.as_ref()?;
        // A request with a number that names no database fails by itself, with a clearer error.
        let first_among = |positions: &[usize]| {
            let named = positions.iter().map(|&it| Some((it, at.named(args.peek(it)?)?)));
            let named: Vec<_> = named.collect::<Option<_>>()?;
            named.into_iter().find(|(_, db)| !allowed.contains(db)).map(|(position, _)| position)
        };
        match command.name {
            "select" => first_among(&[1]),
            "swapdb" => first_among(&[1, 2]),
            "flushall" => {
                (allowed.range(..DbIndex(at.count as u32)).count() < at.count).then_some(0)
            }
            _ if uses_selected(command) && !allowed.contains(&at.db) => Some(0),
            "move" => first_among(&[2]),
            "copy" => first_among(&targets_of_copy(args)).and(Some(0)),
            _ => None,
        }
    }

    /// As `ACL GETUSER` shows them.
    pub fn description(&self) -> String {
        match &self.0 {
            None => "alldbs".into(),
            Some(allowed) if allowed.is_empty() => String::new(),
            Some(allowed) => {
                format!("db={}", Vec::from_iter(allowed.iter().map(DbIndex::to_string)).join(","))
            }
        }
    }

    /// The rule that makes these of a new selector's. All need none, so Redis can read that user.
    pub fn rule(&self) -> Option<Vec<u8>> {
        let is_empty = self.0.as_ref()?.is_empty();
        Some(if is_empty { "resetdbs".into() } else { self.description().into() })
    }
}

fn uses_selected(command: CommandRef) -> bool {
    let takes_keys = command.keys.iter().flatten().any(|spec| spec.access.is_key());
    takes_keys || command.is(Flag::Write) || command.is(Flag::Readonly)
}

/// The position of the argument after each `DB`.
fn targets_of_copy(args: Args) -> Vec<usize> {
    let options = args.at(COPY_OPTIONS).zip(COPY_OPTIONS..);
    options.filter(|(word, _)| word.eq_ignore_ascii_case(b"db")).map(|(_, at)| at + 1).collect()
}
