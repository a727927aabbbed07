//! The commands that rebuild some slots on another node: first a frozen view, then the writes since.

use std::collections::VecDeque;

use crate::commands::CommandTable;
use crate::hash_slot::{self, SlotSet};
use crate::keyspace::{Keyspace, Objects, Sealed};
use crate::pages::Cursor;
use crate::rdb;
use crate::resp::number::Digits;
use crate::resp::{Args, Bulk, Parsed, Parser, RequestLimits, encode_command};

/// A round ends once it is this long.
const ROUND_BYTES: usize = 512 * 1024;
const SCAN_KEYS: usize = 16;

/// What has yet to be sent of a view.
pub struct Frozen {
    libraries: Vec<Vec<u8>>,
    databases: VecDeque<(usize, Objects)>,
    cursor: Cursor,
    options: rdb::Options,
}

impl Frozen {
    /// The function `libraries` go too, since the slots' clients may call them.
    pub fn of(
        keyspace: &Keyspace,
        slots: &SlotSet,
        libraries: Vec<Vec<u8>>,
        options: rdb::Options,
    ) -> Self {
        let views =
            keyspace.databases().iter().map(|it| it.objects().only(|slot| slots.contains(slot)));
        let databases = views.enumerate().filter(|(_, objects)| !objects.is_empty()).collect();
        Self { libraries, databases, cursor: Cursor(0), options }
    }

    pub fn is_empty(&self) -> bool {
        self.libraries.is_empty() && self.databases.is_empty()
    }

    pub fn next_round(&mut self) -> Vec<u8> {
        let mut out = Vec::new();
        for source in self.libraries.drain(..) {
            encode_command(&mut out, &[b"FUNCTION", b"LOAD", b"REPLACE"], [source]);
        }
        while let Some((db, objects)) = self.databases.front().filter(|_| out.len() < ROUND_BYTES) {
            if self.cursor == Cursor(0) {
                encode_command(&mut out, &[b"SELECT"], [Digits::integer(*db)]);
            }
            self.cursor = objects.scan(self.cursor, SCAN_KEYS, |object| {
                let expiry = Digits::integer(object.expiry().map_or(0, |time| time.0));
                let payload = rdb::dump(object, self.options);
                encode_command(
                    &mut out,
                    &[b"RESTORE", object.key(), &expiry, &payload],
                    ["ABSTTL"],
                );
            });
            if self.cursor == Cursor(0) {
                self.databases.pop_front();
            }
        }
        out
    }
}

/// The writes to the slots that have yet to be sent. No client sees them at the target before all
/// have arrived, so they need no `MULTI`.
pub struct Backlog {
    commands: Vec<u8>,
    table: CommandTable,
}

impl Default for Backlog {
    fn default() -> Self {
        Self { commands: Vec::new(), table: CommandTable::of_data() }
    }
}

impl Backlog {
    pub fn len(&self) -> usize {
        self.commands.len()
    }

    pub fn take(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.commands)
    }

    /// On a cluster node, all the keys of a propagated command are in one slot.
    pub fn add(&mut self, sealed: &Sealed, slots: &SlotSet) {
        let bytes = Vec::from_iter(sealed.commands.pieces().map(Bulk::bytes)).concat();
        let (mut rest, mut parser, mut spans) = (&bytes[..], Parser::default(), Vec::new());
        while let Ok(Some(Parsed::Array { len })) =
            parser.parse(rest, RequestLimits::WIDEST, &mut spans)
        {
            let args = Args::new(&rest[..len], &spans);
            let key = self.table.find(args).and_then(|command| command.keys_in(args).next());
            let is_select =
                || args.peek(0).is_some_and(|name| name.eq_ignore_ascii_case(b"SELECT"));
            if key.map_or_else(is_select, |(key, _)| slots.contains(hash_slot::of(key))) {
                self.commands.extend_from_slice(args.encoded());
            }
            rest = &rest[len..];
            spans.clear();
        }
    }
}
