//! The commands on data, and the table that describes every command.
//!
//! A family has a file or a folder, and a command has one row and one function. Its handler sees a
//! [`Call`]: the keys of one database, and the reply.

mod arrays;
mod bitmaps;
mod block;
mod call;
mod cursor;
mod dump;
mod ending;
mod expiry;
mod flags;
mod geo;
mod hashes;
mod hyperloglog;
pub mod key_spec;
mod keys;
mod lists;
mod multi_pop;
mod named_set;
mod query;
mod row;
mod scale;
mod scan;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod subcommand;
mod table;
mod unordered;
mod work_limit;

pub use self::block::{Block, deadline_in_millis};
pub use self::call::{Call, Finish, Later, Outcome};
pub use self::ending::{ReplyWith, refuse_if};
pub(crate) use self::named_set::named_set;
pub use self::query::Query;
pub use self::row::{Category, DataHandler, Family, Flag, Flags, Prefetch, Spec};
pub use self::table::{CommandRef, CommandTable};
pub use self::work_limit::{TOO_MUCH_WORK, WorkLimit};

/// The version of Redis whose commands this server has. Clients choose features by it.
pub const REDIS_VERSION: &str = "8.8.0";

/// What nearly every family uses.
pub mod prelude {
    pub use std::ops::Range;

    pub use fastrand::Rng;

    pub use super::block::{Block, deadline_in_millis, deadline_in_seconds};
    pub use super::call::{Call, Outcome};
    pub use super::ending::{ReplyWith, refuse_if};
    pub use super::flags::*;
    pub use super::key_spec::access::*;
    pub use super::key_spec::{Access, Extent, KeyFlag, KeySpec};
    pub use super::row::{Category, Command, Family, Flag};
    pub use super::scale::Scale;
    pub use super::subcommand::at_most;
    pub use super::work_limit::WorkLimit;
    pub use crate::clock::Timestamp;
    pub use crate::keyspace::{Event, Keys, NewExpiry};
    pub use crate::pages::Cursor;
    pub use crate::resp::error::{self, Error};
    pub use crate::resp::number::{Digits, parse_double, parse_integer};
    pub use crate::resp::{Args, Bulk, Reply, Request, Word};
    pub use crate::value::{Array, Hash, List, Set, SortedSet, Str, Stream};
    pub use crate::value::{Editor, Held, Kind, Object, ValueType};
}

pub const FAMILIES: &[&Family] = &[
    &strings::FAMILY,
    &bitmaps::FAMILY,
    &hyperloglog::FAMILY,
    &lists::FAMILY,
    &hashes::FAMILY,
    &sets::FAMILY,
    &sorted_sets::FAMILY,
    &geo::FAMILY,
    &streams::FAMILY,
    &arrays::FAMILY,
    &keys::FAMILY,
    &expiry::FAMILY,
    &scan::FAMILY,
    &sort::FAMILY,
    &dump::FAMILY,
];

impl CommandTable {
    /// The commands on data alone.
    pub fn of_data() -> Self {
        Self::new(FAMILIES.iter().flat_map(|family| family.rows()), &[])
            .expect("only a rename can fail")
    }

    #[cfg(test)]
    pub fn query<'a>(&self, request: &'a crate::resp::Request) -> Query<'a> {
        Query { command: self.find(request.args()).unwrap(), args: request.args() }
    }
}
