//! The commands that reproduce every change, as the AOF and the replicas receive them.
//!
//! A unit is whatever runs without interruption: a command, a transaction or a script. One that
//! records several commands is wrapped in `MULTI` and `EXEC`, and no batch ends inside a unit.

use std::mem::{replace, take};

use super::{Batch, DbIndex, Sealed};
use crate::client_id::ClientId;
use crate::clock::Micros;
use crate::resp::number::Digits;
use crate::resp::{Bulk, Bulks, Request, SharedBytes, Spliced, encode_command};

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";
/// The most room that an empty batch starts with.
const MAX_INITIAL_CAPACITY: usize = 1024 * 1024;
/// A command that carries part of a result ends when it has this many elements, or this many bytes.
const PART_ELEMENTS: usize = 1024;
const PART_BYTES: usize = 1024 * 1024;

#[derive(Default)]
pub struct Propagation {
    /// Whether any of the next three is set. Otherwise nothing is recorded.
    pub(super) enabled: bool,
    feeds_aof: bool,
    feeds_replicas: bool,
    feeds_export: bool,
    /// When the present unit runs.
    pub time: Micros,
    /// The bytes of the running request, if it is large.
    large_request: Option<SharedBytes>,
    commands: Spliced,
    records: Vec<(usize, Micros)>,
    writers: Vec<ClientId>,
    relayed: Vec<u8>,
    relayed_lengths: Vec<usize>,
    units: u64,
    sealed_bytes: u64,
    selected: Option<DbIndex>,
    unit_start: usize,
    unit_commands: usize,
    unit_has_own_record: bool,
    last_unit_time: Micros,
    last_record_time: Micros,
    /// What the running command wants recorded in place of its request, and how many commands
    /// that is.
    substitute: Spliced,
    substitute_commands: Option<usize>,
}

impl Propagation {
    pub fn feed_aof(&mut self, is_on: bool) {
        self.feeds_aof = is_on;
        self.feed_replicas(self.feeds_replicas);
    }

    /// A reader that joins here is told the database afresh, here and in `feed_aof`.
    pub fn feed_replicas(&mut self, is_on: bool) {
        self.feeds_replicas = is_on;
        self.enabled = self.feeds_aof || self.feeds_replicas || self.feeds_export;
        self.forget_selection();
    }

    /// For slots that are being sent to another node.
    pub fn feed_export(&mut self, is_on: bool) {
        self.feeds_export = is_on;
        self.feed_replicas(self.feeds_replicas);
    }

    pub fn feeds_export(&self) -> bool {
        self.feeds_export
    }

    pub fn feeds_replicas(&self) -> bool {
        self.feeds_replicas
    }

    /// Until `end_request`, which takes the result, large parts of this request are not copied.
    pub fn begin_request(&mut self, request: &Request) -> Option<SharedBytes> {
        replace(&mut self.large_request, request.large().cloned())
    }

    pub fn end_request(&mut self, outer: Option<SharedBytes>) {
        self.large_request = outer;
    }

    /// Bytes that may be part of the running request, with their place in it if that is large.
    #[inline]
    pub(super) fn locate<'a>(&'a self, bytes: &'a [u8]) -> Bulk<'a> {
        self.large_request.as_ref().map_or(Bulk::Copied(bytes), |request| request.locate(bytes))
    }

    /// This client will wait for the open batch. Call once for each.
    pub fn add_writer(&mut self, client: ClientId) {
        self.writers.push(client);
    }

    fn select(&mut self, db: DbIndex) {
        if self.selected.replace(db) != Some(db) {
            encode_command(&mut self.commands.copied, &[b"SELECT"], [Digits::integer(db.0)]);
        }
    }

    /// The database that the next command may take for granted.
    pub fn selected(&self) -> Option<DbIndex> {
        self.selected
    }

    /// Makes the next command name its database, for a reader that starts there.
    pub fn forget_selection(&mut self) {
        self.selected = None;
    }

    /// Records a command, `head` and then `tail`, ahead of the one that is running.
    pub fn record(&mut self, db: DbIndex, head: &[&[u8]], tail: impl Bulks) {
        if self.enabled {
            self.select(db);
            encode_command(&mut self.commands.copied, head, tail);
            self.unit_commands += 1;
        }
    }

    /// Adds a command to those that stand in for the running command's request.
    pub fn substitute(&mut self, head: &[&[u8]], tail: impl Bulks) {
        if !self.enabled {
            return;
        }
        match &self.large_request {
            None => encode_command(&mut self.substitute.copied, head, tail),
            Some(request) => self.substitute.push_command(head, tail, request),
        }
        *self.substitute_commands.get_or_insert(0) += 1;
    }

    /// Like `substitute`, but repeats `head` for as many commands of bounded size as `items`
    /// need. The arguments of an item stay together.
    pub fn substitute_in_parts(&mut self, head: &[&[u8]], items: impl IntoIterator<Item: Bulks>) {
        if !self.enabled {
            return;
        }
        let (mut part, mut count, mut bytes) = (Vec::new(), 0, 0);
        for item in items {
            part.extend(item.into_iter().inspect(|argument| bytes += argument.as_ref().len()));
            count += 1;
            if count == PART_ELEMENTS || bytes >= PART_BYTES {
                self.substitute(head, part.drain(..));
                count = 0;
                bytes = 0;
            }
        }
        if !part.is_empty() {
            self.substitute(head, part);
        }
    }

    /// Like `substitute`. An argument that lies in `buffer` is not copied.
    pub fn substitute_sharing(&mut self, head: &[&[u8]], tail: impl Bulks, buffer: &SharedBytes) {
        if self.enabled {
            self.substitute.push_command(head, tail, buffer);
            *self.substitute_commands.get_or_insert(0) += 1;
        }
    }

    /// One that records a single command in `db`, for `take_over`.
    pub(super) fn for_workspace(&self, db: DbIndex) -> Self {
        Self { enabled: self.enabled, selected: Some(db), ..Self::default() }
    }

    /// Spares `take_over` the copying.
    pub(super) fn share_all(&mut self) {
        self.commands = take(&mut self.commands).into_shared();
        self.substitute = take(&mut self.substitute).into_shared();
    }

    /// Makes what was recorded in a workspace part of the running command, which is in `db`.
    pub(super) fn take_over(&mut self, mut other: Self, db: DbIndex) {
        if self.enabled && other.unit_commands > 0 {
            self.select(db);
            self.commands.append(&mut other.commands);
            self.unit_commands += other.unit_commands;
        }
        self.substitute.append(&mut other.substitute);
        self.substitute_commands = other.substitute_commands;
    }

    /// Passes a request such as `PUBLISH` on to the replicas, after this batch's writes.
    pub fn relay(&mut self, request: &[u8]) {
        if self.feeds_replicas {
            self.relayed.extend_from_slice(request);
            self.relayed_lengths.push(request.len());
        }
    }

    /// Records the command that has just run, if it changed anything.
    #[inline(always)]
    pub(super) fn end_command(&mut self, db: DbIndex, request: &[u8], changed: bool) {
        let substitutes = self.substitute_commands.take();
        if self.enabled && changed {
            self.select(db);
            match &self.large_request {
                _ if substitutes.is_some() => self.commands.append(&mut self.substitute),
                None => self.commands.copied.extend_from_slice(request),
                Some(large) => self.commands.push(large.locate(request)),
            }
            self.large_request.iter().for_each(SharedBytes::outlive_sender);
            self.unit_commands += substitutes.unwrap_or(1);
        }
        if substitutes.is_some() {
            self.substitute.clear();
            self.substitute.copied.shrink_to(MAX_INITIAL_CAPACITY);
        }
    }

    /// Gives the present unit a time of its own, so that recovery can stop just before it.
    pub(super) fn give_unit_own_record(&mut self) {
        self.unit_has_own_record = self.enabled;
    }

    /// Says whether the unit recorded anything.
    #[inline]
    pub fn end_unit(&mut self) -> bool {
        let has_recorded = self.unit_commands > 0;
        if has_recorded {
            self.close_unit();
        }
        has_recorded
    }

    fn close_unit(&mut self) {
        if take(&mut self.unit_commands) > 1 {
            self.commands.insert(self.unit_start, MULTI);
            self.commands.copied.extend_from_slice(EXEC);
        }
        if take(&mut self.unit_has_own_record) {
            self.end_record(self.unit_start, self.last_unit_time);
            self.end_record(self.commands.copied.len(), self.time);
        }
        self.unit_start = self.commands.copied.len();
        self.last_unit_time = self.time;
        self.units += 1;
    }

    fn end_record(&mut self, end: usize, time: Micros) {
        if end > self.records.last().map_or(0, |(last, _)| *last) {
            self.last_record_time = time.max(Micros(self.last_record_time.0 + 1));
            self.records.push((end, self.last_record_time));
        }
    }

    pub fn has_unsealed_writes(&self) -> bool {
        !self.commands.is_empty()
    }

    /// Bytes that have been recorded and not sealed.
    pub fn unsealed(&self) -> usize {
        self.commands.len() + self.relayed.len()
    }

    /// Of those, the bytes that take memory of their own.
    pub fn unsealed_copies(&self) -> usize {
        self.commands.copied.len() + self.relayed.len()
    }

    /// Bytes recorded since the server started.
    pub fn position(&self) -> u64 {
        self.sealed_bytes + self.unsealed() as u64
    }

    pub(super) fn seal(&mut self, batch: Batch) -> Sealed {
        self.end_unit();
        self.end_record(self.commands.copied.len(), self.last_unit_time);
        self.sealed_bytes = self.position();
        self.unit_start = 0;
        let capacity = (self.commands.copied.len() * 5 / 4).min(MAX_INITIAL_CAPACITY);
        let writers = Vec::with_capacity(self.writers.len());
        Sealed {
            batch,
            commands: replace(&mut self.commands, Spliced::with_capacity(capacity)),
            records: take(&mut self.records),
            writers: replace(&mut self.writers, writers),
            relayed: take(&mut self.relayed),
            relayed_lengths: take(&mut self.relayed_lengths),
            units: take(&mut self.units),
            aux_fields: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::LARGE_ARGUMENT;

    #[test]
    fn a_large_request_gives_the_same_stream_as_a_copied_one() {
        for seed in 0..100 {
            let [shared, copied] = [true, false].map(|shares| {
                let random = &mut fastrand::Rng::with_seed(seed);
                let mut propagation = Propagation { enabled: true, ..Propagation::default() };
                for _ in 0..random.usize(..20) {
                    let value = vec![random.u8(..); LARGE_ARGUMENT + random.usize(..30)];
                    let request = Request::new(&[&b"NAME"[..], &value]).args().to_request();
                    if shares {
                        propagation.begin_request(&request);
                    }
                    match random.u8(..5) {
                        0 | 1 => propagation.substitute(&[b"OTHER"], request.args()),
                        2 => propagation.give_unit_own_record(),
                        _ => {}
                    }
                    let (db, changed) = (DbIndex(random.u32(..2)), random.u8(..4) > 0);
                    propagation.end_command(db, request.args().encoded(), changed);
                    _ = random.bool() && propagation.end_unit();
                }
                propagation.end_unit();
                assert!(!shares || propagation.unsealed_copies() < LARGE_ARGUMENT, "seed {seed}");
                let (unsealed, sealed) = (propagation.unsealed(), propagation.seal(Batch(1)));
                assert_eq!(sealed.size(), unsealed as u64, "seed {seed}");
                let records = sealed
                    .records()
                    .map(|(time, pieces)| (time, Vec::from_iter(pieces.map(Bulk::bytes)).concat()));
                let whole = Vec::from_iter(sealed.commands.pieces().map(Bulk::bytes)).concat();
                (whole, Vec::from_iter(records))
            });
            assert!(shared == copied, "seed {seed}");
        }
    }
}
