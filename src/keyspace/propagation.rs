//! The commands that reproduce every change, as the AOF and the replicas receive them.
//!
//! A unit is whatever runs without interruption: a command, a transaction or a script. One that
//! records several commands is wrapped in `MULTI` and `EXEC`, and no batch ends inside a unit.

use std::collections::VecDeque;

use super::{Batch, DbIndex, LargeArgument, Sealed};
use crate::clock::Micros;
use crate::resp::number::Digits;
use crate::resp::{Bulks, encode_command, encode_command_around};

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";
/// The most room that an empty batch starts with.
const MAX_INITIAL_CAPACITY: usize = 1024 * 1024;
/// A command that carries part of a result ends when it has this many elements, or this many bytes.
const PART_ELEMENTS: usize = 1024;
const PART_BYTES: usize = 1024 * 1024;

#[derive(Default)]
pub struct Propagation {
    /// Whether either of the next two is set. Otherwise nothing is recorded.
    pub(super) enabled: bool,
    feeds_aof: bool,
    feeds_replicas: bool,
    /// When the present unit runs.
    pub time: Micros,
    bytes: Vec<u8>,
    large: Vec<(usize, LargeArgument)>,
    large_bytes: usize,
    records: Vec<(usize, Micros)>,
    relayed: Vec<u8>,
    sealed_bytes: u64,
    selected: Option<DbIndex>,
    unit_start: usize,
    unit_commands: usize,
    unit_has_own_record: bool,
    last_unit_time: Micros,
    last_record_time: Micros,
    /// What the running command wants recorded in place of its request, and how many commands
    /// that is.
    substitute: Vec<u8>,
    substitute_commands: Option<usize>,
    substitute_large: VecDeque<(usize, LargeArgument)>,
}

impl Propagation {
    pub fn feed_aof(&mut self, is_on: bool) {
        self.feeds_aof = is_on;
        self.feed_replicas(self.feeds_replicas);
    }

    /// A reader that joins here is told the database afresh, here and in `feed_aof`.
    pub fn feed_replicas(&mut self, is_on: bool) {
        self.feeds_replicas = is_on;
        self.enabled = self.feeds_aof || self.feeds_replicas;
        self.forget_selection();
    }

    pub fn feeds_replicas(&self) -> bool {
        self.feeds_replicas
    }

    fn select(&mut self, db: DbIndex) {
        if self.selected.replace(db) != Some(db) {
            encode_command(&mut self.bytes, &[b"SELECT"], [Digits::integer(db.0)]);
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
            encode_command(&mut self.bytes, head, tail);
            self.unit_commands += 1;
        }
    }

    /// Adds a command to those that stand in for the running command's request.
    pub fn substitute(&mut self, head: &[&[u8]], tail: impl Bulks) {
        if self.enabled {
            encode_command(&mut self.substitute, head, tail);
            *self.substitute_commands.get_or_insert(0) += 1;
        }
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

    /// Like `substitute`, with one more argument between `head` and `tail`, which is not copied.
    pub fn substitute_with_large(&mut self, head: &[&[u8]], large: LargeArgument, tail: &[&[u8]]) {
        if self.enabled {
            let len = (*large).as_ref().len();
            let place = encode_command_around(&mut self.substitute, head, len, tail);
            self.substitute_large.push_back((place, large));
            *self.substitute_commands.get_or_insert(0) += 1;
        }
    }

    /// Passes a request such as `PUBLISH` on to the replicas, after this batch's writes.
    pub fn relay(&mut self, request: &[u8]) {
        if self.feeds_replicas {
            self.relayed.extend_from_slice(request);
        }
    }

    /// Records the command that has just run, if it changed anything.
    #[inline(always)]
    pub(super) fn end_command(&mut self, db: DbIndex, request: &[u8], changed: bool) {
        let substitutes = self.substitute_commands.take();
        if self.enabled && changed {
            self.select(db);
            while let Some((place, large)) = self.substitute_large.pop_front() {
                self.large_bytes += (*large).as_ref().len();
                self.large.push((self.bytes.len() + place, large));
            }
            self.bytes.extend_from_slice(substitutes.map_or(request, |_| &self.substitute));
            self.unit_commands += substitutes.unwrap_or(1);
        }
        if substitutes.is_some() {
            self.substitute.clear();
            self.substitute_large.clear();
            self.substitute.shrink_to(MAX_INITIAL_CAPACITY);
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
        if std::mem::take(&mut self.unit_commands) > 1 {
            self.bytes.splice(self.unit_start..self.unit_start, MULTI.iter().copied());
            self.bytes.extend_from_slice(EXEC);
            let places = self.large.iter_mut().rev().map(|(place, _)| place);
            places.take_while(|place| **place > self.unit_start).for_each(|it| *it += MULTI.len());
        }
        if std::mem::take(&mut self.unit_has_own_record) {
            self.end_record(self.unit_start, self.last_unit_time);
            self.end_record(self.bytes.len(), self.time);
        }
        self.unit_start = self.bytes.len();
        self.last_unit_time = self.time;
    }

    fn end_record(&mut self, end: usize, time: Micros) {
        if end > self.records.last().map_or(0, |(last, _)| *last) {
            self.last_record_time = time.max(Micros(self.last_record_time.0 + 1));
            self.records.push((end, self.last_record_time));
        }
    }

    /// Bytes that have been recorded and not sealed.
    pub fn unsealed(&self) -> usize {
        self.bytes.len() + self.large_bytes + self.relayed.len()
    }

    /// Bytes recorded since the server started.
    pub fn position(&self) -> u64 {
        self.sealed_bytes + self.unsealed() as u64
    }

    pub(super) fn seal(&mut self, batch: Batch) -> Sealed {
        self.end_unit();
        self.end_record(self.bytes.len(), self.last_unit_time);
        self.sealed_bytes = self.position();
        self.unit_start = 0;
        self.large_bytes = 0;
        let next = Vec::with_capacity((self.bytes.len() * 5 / 4).min(MAX_INITIAL_CAPACITY));
        let bytes = std::mem::replace(&mut self.bytes, next);
        let (large, records) = (std::mem::take(&mut self.large), std::mem::take(&mut self.records));
        Sealed { batch, bytes, large, records, relayed: std::mem::take(&mut self.relayed) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_argument_gives_the_same_stream_as_a_copied_one() {
        const HEAD: &[&[u8]] = &[b"NAME"];
        const END: &[&[u8]] = &[b"end"];
        for seed in 0..200 {
            let [large, copied] = [true, false].map(|is_large| {
                let random = &mut fastrand::Rng::with_seed(seed);
                let mut propagation = Propagation { enabled: true, ..Propagation::default() };
                for _ in 0..random.usize(..20) {
                    let value = Box::new(vec![random.u8(..); random.usize(..30)]);
                    match random.u8(..5) {
                        0 | 1 if is_large => propagation.substitute_with_large(HEAD, value, END),
                        0 | 1 => propagation.substitute(HEAD, [&value[..], END[0]]),
                        2 => propagation.give_unit_own_record(),
                        _ => {}
                    }
                    propagation.end_command(DbIndex(random.u32(..2)), MULTI, random.u8(..4) > 0);
                    _ = random.bool() && propagation.end_unit();
                }
                propagation.end_unit();
                let (unsealed, sealed) = (propagation.unsealed(), propagation.seal(Batch(1)));
                assert_eq!(sealed.size(), unsealed as u64, "seed {seed}");
                let records =
                    sealed.records().map(|(time, it)| (time, Vec::from_iter(it).concat()));
                (Vec::from_iter(sealed.pieces()).concat(), Vec::from_iter(records))
            });
            assert_eq!(large, copied, "seed {seed}");
        }
    }
}
