//! Where a command's keys stand among its arguments, and what it does to them.

use std::iter::StepBy;
use std::ops::Range;

use super::named_set;
use crate::resp::Args;
use crate::resp::number::parse_integer;

named_set! {
    /// Redis's key flags. ACL asks for read permission on `Reveals`, and for write permission on
    /// `Updates`, `Inserts` and `Deletes`.
    KeyFlag, Access {
        ReadOnly "RO", ReadWrite "RW", Overwrites "OW", Removes "RM", Reveals "access",
        Updates "update", Inserts "insert", Deletes "delete", NotKey "not_key",
        Incomplete "incomplete", Varies "variable_flags",
    }
}

/// The usual combinations.
pub mod access {
    use super::Access;
    use super::KeyFlag::*;

    /// Reads only the size, type or existence: `STRLEN`.
    pub const INSPECT: Access = Access::of(&[ReadOnly]);
    /// `GET`.
    pub const READ: Access = Access::of(&[ReadOnly, Reveals]);
    /// Adds to the value: `LPUSH`.
    pub const INSERT: Access = Access::of(&[ReadWrite, Inserts]);
    /// Changes the value without showing it: `HSET`.
    pub const UPDATE: Access = Access::of(&[ReadWrite, Updates]);
    /// Changes the value and shows it: `INCR`.
    pub const MODIFY: Access = Access::of(&[ReadWrite, Reveals, Updates]);
    /// Takes from the value without showing it: `SREM`.
    pub const TRIM: Access = Access::of(&[ReadWrite, Deletes]);
    /// Takes from the value and shows it: `LPOP`.
    pub const TAKE: Access = Access::of(&[ReadWrite, Reveals, Deletes]);
    /// `MSET`.
    pub const OVERWRITE: Access = Access::of(&[Overwrites, Updates]);
    /// Writes only a key that is missing: `SETNX`.
    pub const CREATE: Access = Access::of(&[Overwrites, Inserts]);
    /// `DEL`.
    pub const REMOVE: Access = Access::of(&[Removes, Deletes]);
    /// A shard channel.
    pub const CHANNEL: Access = Access::of(&[NotKey]);
}

impl Access {
    /// For a command whose options may make it do less.
    pub const fn at_most(self) -> Self {
        self.union(Self::of(&[KeyFlag::Varies]))
    }

    pub fn is_key(self) -> bool {
        !self.has(KeyFlag::NotKey)
    }
}

/// Finds the keys of a whole request, which has a valid arity and nothing else for certain.
pub type FindKeys = fn(Args) -> Vec<(usize, Access)>;

#[derive(Clone, Copy, PartialEq)]
pub enum Start {
    Position(usize),
    /// After a keyword, which is looked for from a position on.
    Keyword(&'static str, usize),
    /// After a keyword, which is looked for backwards from the last argument but one.
    LastKeyword(&'static str),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Extent {
    /// Up to the key `last` places on or, if that is negative, that far from the end.
    Range { last: isize, step: usize },
    /// The first half of the remaining arguments.
    Half,
    /// A number, and then that many keys.
    Counted,
    /// A number, and then that many keys, each with a value after it.
    CountedPairs,
}

impl Extent {
    /// How far it is from one key to the next.
    fn step(self) -> usize {
        match self {
            Self::Range { step, .. } => step,
            Self::Half | Self::Counted => 1,
            Self::CountedPairs => 2,
        }
    }
}

#[derive(Clone, Copy)]
pub struct KeySpec {
    pub start: Start,
    pub extent: Extent,
    pub access: Access,
}

impl KeySpec {
    pub const fn at(position: usize, access: Access) -> Self {
        let extent = Extent::Range { last: 0, step: 1 };
        Self { start: Start::Position(position), extent, access }
    }

    /// Every argument from `position` on.
    pub const fn all_from(position: usize, access: Access) -> Self {
        Self::at(position, access).over(Extent::Range { last: -1, step: 1 })
    }

    /// The number of keys is at `position`, and they follow it.
    pub const fn counted(position: usize, access: Access) -> Self {
        Self::at(position, access).over(Extent::Counted)
    }

    pub const fn after(keyword: &'static str, from: usize, access: Access) -> Self {
        Self { start: Start::Keyword(keyword, from), ..Self::at(0, access) }
    }

    pub const fn over(self, extent: Extent) -> Self {
        Self { extent, ..self }
    }

    /// The positions of the keys in a whole request. None if it is malformed.
    pub fn positions(&self, args: Args) -> StepBy<Range<usize>> {
        let range = self.range(args).filter(|range| range.end <= args.len());
        range.unwrap_or(0..0).step_by(self.extent.step())
    }

    fn range(&self, args: Args) -> Option<Range<usize>> {
        let first = match self.start {
            Start::Position(position) => position,
            Start::Keyword(keyword, from) => {
                let is_keyword = |word: &[u8]| word.eq_ignore_ascii_case(keyword.as_bytes());
                from + args.at(from).position(is_keyword)? + 1
            }
            Start::LastKeyword(keyword) => {
                let is_keyword = |at: &usize| args.at(*at).flag(keyword);
                (1..args.len() - 1).rfind(is_keyword)? + 1
            }
        };
        Some(match self.extent {
            Extent::Range { last: last @ 0.., .. } => first..first + last as usize + 1,
            Extent::Range { last, .. } => first..args.len().checked_add_signed(last + 1)?,
            Extent::Half => first..first + args.len().checked_sub(first)? / 2,
            Extent::Counted | Extent::CountedPairs => {
                let count = usize::try_from(parse_integer(args.peek(first)?)?).ok()?;
                first + 1..(first + 1).checked_add(count.checked_mul(self.extent.step())?)?
            }
        })
    }
}
