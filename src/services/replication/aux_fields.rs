//! Where the data stands in the stream, as aux fields: in a snapshot, and in the AOF's records.
//!
//! The fields of a record lie under the same checksum as its commands, so no crash can part them. A
//! record gives its offset, and of the other fields only those that have changed in its file.

use std::fmt::{Display, Write};

use super::backlog::Backlog;
use super::epochs::{Epoch, Epochs, GroupId, parse_number};
use super::history::{History, Position, ReplicationId};
use crate::config::Config;
use crate::keyspace::DbIndex;
use crate::resp::encode_command;

// The first three are Redis's, which it stores in snapshots.
const ID: &str = "repl-id";
const OFFSET: &str = "repl-offset";
const DB: &str = "repl-stream-db";
/// 1 if the commands are the very bytes of the stream, as they are on a primary.
const IS_STREAM: &str = "is-stream";
/// The length of a command that followed them in the stream, and is not stored. It may repeat.
const RELAYED: &str = "relayed";
const JOINED: &str = "epoch";
const HELD: &str = "history-epoch";
const GROUP: &str = "group";

/// With more, the line could pass the 1,024 bytes that Redis reads of a comment.
const MAX_RELAYED: usize = 16;
/// So many batches in a row that change no data are stored, and then none until the next tick.
/// That covers pings and Sentinel's messages, and keeps a flood of `PUBLISH` off the disk.
const MAX_IDLE_RECORDS: u32 = 10;

pub type AuxFields = [(Vec<u8>, Vec<u8>)];

pub fn for_snapshot(position: &Position, db: DbIndex) -> Vec<(&'static str, String)> {
    let values = [db.to_string(), position.id.to_string(), position.offset.to_string()];
    [DB, ID, OFFSET].into_iter().zip(values).collect()
}

/// For the last record of an AOF that has been taken back in time. Its data is of no stream and no
/// group, so that no replica's later history replaces it.
pub fn for_recovered() -> String {
    format!("{ID} none {HELD} 0 {GROUP} 0")
}

/// All that a record says, at the end of a batch.
pub struct Point<'a> {
    pub position: &'a Position,
    pub db: DbIndex,
    pub is_stream: bool,
    pub epochs: Epochs,
}

struct Recorded {
    position: Position,
    db: DbIndex,
    is_stream: bool,
    epochs: Epochs,
}

/// Writes the fields of the AOF's records.
#[derive(Default)]
pub struct Recorder {
    last: Option<Recorded>,
    idle_records: u32,
}

impl Recorder {
    /// The next record will give every field.
    pub fn forget(&mut self) {
        self.last = None;
    }

    pub fn tick(&mut self) {
        self.idle_records = 0;
    }

    /// Whether a batch without writes needs a record. `relayed` bytes have yet to enter the stream.
    /// While the disk `is_failing`, a mere change of offset is left for later.
    pub fn has_news(
        &self,
        now: &Position,
        epochs: Epochs,
        relayed: usize,
        is_failing: bool,
    ) -> bool {
        let Some(last) = &self.last else { return true };
        let has_moved = relayed > 0 || last.position.offset != now.offset;
        last.epochs != epochs
            || last.position.id != now.id
            || has_moved && !is_failing && self.idle_records < MAX_IDLE_RECORDS
    }

    pub fn record(&mut self, point: Point, relayed: &[usize], has_writes: bool) -> String {
        let Point { position, db, is_stream, epochs } = point;
        let (mut fields, last) = (format!("{OFFSET} {}", position.offset), self.last.take());
        let mut add = |name, value: &dyn Display| _ = write!(fields, " {name} {value}");
        if last.as_ref().is_none_or(|last| last.db != db) {
            add(DB, &db);
        }
        if last.as_ref().is_none_or(|last| last.is_stream != is_stream) {
            add(IS_STREAM, &u8::from(is_stream));
        }
        if last.as_ref().is_none_or(|last| last.epochs != epochs) {
            add(JOINED, &epochs.joined);
            add(HELD, &epochs.held);
            add(GROUP, &epochs.group);
        }
        let same_id = last.map(|last| last.position.id).filter(|id| *id == position.id);
        let id = same_id.unwrap_or_else(|| {
            add(ID, &position.id);
            position.id.clone()
        });
        relayed.iter().take(MAX_RELAYED).for_each(|len| add(RELAYED, len));
        let position = Position { id, offset: position.offset };
        self.last = Some(Recorded { position, db, is_stream, epochs });
        self.idle_records = if has_writes { 0 } else { self.idle_records + 1 };
        fields
    }
}

/// Reads them back, as data is loaded. From a primary's AOF it also rebuilds the backlog.
#[derive(Default)]
pub struct StoredPosition {
    id: Option<ReplicationId>,
    offset: Option<u64>,
    db: Option<DbIndex>,
    is_stream: bool,
    pub(super) epochs: Epochs,
    /// Whether commands have run since the last fields.
    has_gone_on: bool,
    backlog: Backlog,
    /// The offset that the end of the backlog has, if nothing is missing from it.
    backlog_end: u64,
}

impl StoredPosition {
    pub fn in_snapshot(fields: &AuxFields) -> Self {
        let mut stored = Self::default();
        fields.iter().for_each(|(name, value)| stored.take_field(name, value));
        // A snapshot may be a backup, whose server has joined later epochs since.
        Self { epochs: Epochs::default(), ..stored }
    }

    fn take_field(&mut self, name: &[u8], value: &[u8]) {
        let number = parse_number(value);
        match str::from_utf8(name).unwrap_or_default() {
            OFFSET => self.offset = number,
            ID => self.id = ReplicationId::parse(value),
            DB => self.db = number.and_then(|db| db.try_into().ok()).map(DbIndex),
            IS_STREAM => self.is_stream = number == Some(1),
            JOINED => self.epochs.joined = Epoch(number.unwrap_or(0)),
            HELD => self.epochs.held = Epoch(number.unwrap_or(0)),
            GROUP => self.epochs.group = GroupId(number.unwrap_or(0)),
            _ => {}
        }
    }

    /// Takes each record of the AOF, in order.
    pub fn take_record(&mut self, fields: Option<&[u8]>, commands: &[u8], config: &Config) {
        let pairs = || {
            let mut words = fields.unwrap_or_default().split(|&byte| byte == b' ');
            std::iter::from_fn(move || words.next().zip(words.next()))
        };
        pairs().for_each(|(name, value)| self.take_field(name, value));
        self.has_gone_on = fields.is_none() && (self.has_gone_on || !commands.is_empty());
        if self.is_stream {
            let capacity = config.repl_backlog_size;
            let relayed = pairs().filter(|(name, _)| *name == RELAYED.as_bytes());
            let lengths = relayed.filter_map(|(_, len)| parse_number(len)?.try_into().ok());
            self.extend_backlog(commands, capacity);
            for command in lengths.filter(|&len| len <= capacity).filter_map(stand_in) {
                self.extend_backlog(&command, capacity);
            }
        }
        if fields.is_some() && (!self.is_stream || self.offset != Some(self.backlog_end)) {
            self.backlog.clear();
            self.backlog_end = self.offset.unwrap_or(0);
        }
    }

    fn extend_backlog(&mut self, bytes: &[u8], capacity: usize) {
        self.backlog.append(bytes, capacity);
        self.backlog_end += bytes.len() as u64;
    }

    /// The database that the stream has selected, if this server has it.
    pub(super) fn db(&self, config: &Config) -> Option<DbIndex> {
        self.db.filter(|db| db.position() < config.database_count())
    }

    /// Data that has gone on from its position still holds the history up to there. So a member
    /// keeps that offset, under an id from which nobody can resume.
    pub(super) fn into_history(
        self,
        config: &Config,
        random: &mut fastrand::Rng,
    ) -> Option<History> {
        let is_exact = !self.has_gone_on && self.db(config).is_some();
        let (id, offset) = self.id.zip(self.offset)?;
        if is_exact {
            return Some(History::joining(Position { id, offset }, self.backlog));
        }
        let position = Position { id: ReplicationId::random(random), offset };
        (self.epochs != Epochs::default()).then(|| History::joining(position, Backlog::default()))
    }
}

/// A command of just this length that does nothing. In a rebuilt backlog it stands for a `PING`,
/// `REPLCONF GETACK` or `PUBLISH`, so that offsets stay as they were and no message goes out twice.
fn stand_in(len: usize) -> Option<Vec<u8>> {
    const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";
    /// What surrounds the argument is at most this long, with its length in digits.
    const MAX_FRAME: usize = 42;
    if len == PING.len() {
        return Some(PING.into());
    }
    // Where one more byte of padding also takes one more digit, only the second name fits.
    let with = |name: &'static [u8]| (len.saturating_sub(MAX_FRAME)..len).map(move |it| (name, it));
    let frame = |name: &[u8], padding: usize| 15 + name.len() + padding.to_string().len();
    let mut choices = with(b"PING").chain(with(b"EXISTS"));
    let (name, padding) = choices.find(|&(name, padding)| frame(name, padding) + padding == len)?;
    let mut command = Vec::new();
    encode_command(&mut command, &[name], [vec![b'-'; padding]]);
    Some(command)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::Request;

    #[test]
    fn every_relayed_command_has_a_stand_in_of_its_length() {
        let messages = (0..1100).map(|len| Request::new(&["PUBLISH", "", &"m".repeat(len)]));
        let others = [Request::new(&["PING"]), Request::new(&["REPLCONF", "GETACK", "*"])];
        for len in messages.chain(others).map(|request| request.args().encoded().len()) {
            assert_eq!(stand_in(len).map(|command| command.len()), Some(len));
        }
    }

    #[test]
    fn a_rebuilt_backlog_goes_back_to_the_last_gap_and_a_record_without_fields_voids_the_id() {
        let (config, random) = (&Config::default(), &mut fastrand::Rng::with_seed(1));
        let (id, mut recorder) = (ReplicationId::random(random), Recorder::default());
        let epochs = Epochs { joined: Epoch(3), held: Epoch(2), group: GroupId(7) };
        let records = [(5, "first", &[][..]), (30, "other", &[]), (48, "last", &[14])];
        let records = records.map(|(offset, commands, relayed)| {
            let position = &Position { id: id.clone(), offset };
            let point = Point { position, db: DbIndex(4), is_stream: true, epochs };
            (recorder.record(point, relayed, true), commands)
        });
        assert_eq!(records[2].0, "repl-offset 48 relayed 14");
        let mut load = |unlabelled: &str| {
            let mut stored = StoredPosition::default();
            for (fields, commands) in &records {
                stored.take_record(Some(fields.as_bytes()), commands.as_bytes(), config);
            }
            stored.take_record(None, unlabelled.as_bytes(), config);
            assert_eq!((stored.epochs, stored.db(config)), (epochs, Some(DbIndex(4))));
            stored.into_history(config, random).unwrap()
        };
        let since = |history: &History, offset| {
            history.since(&Position { id: id.clone(), offset }).map(|parts| parts.concat())
        };
        let (exact, gone_on) = (load(""), load("more"));
        assert_eq!(since(&exact, 30).unwrap(), b"last*1\r\n$4\r\nPING\r\n");
        assert_eq!(since(&exact, 29), None);
        assert_eq!((since(&gone_on, 48), gone_on.position.offset), (None, 48));
    }
}
