//! Reads one file of commands, and tells a torn tail from damage.
//!
//! It only ever gives out whole transactions. In a file of ours those are verified records. A bad
//! record is damage if a later one says that it had been synced; otherwise nobody was told that it
//! was safe, and it is a torn tail. Commands that another server wrote have no checksums: there,
//! only bad bytes with no command after them count as a tail.

use memchr::memmem;

use super::padding;
use super::record::{self, FILE_HEADER_LEN, FileHeader, MARK};
use super::record::{RECORD_HEADER_LEN, RECORD_PREFIX, RecordHeader};
use crate::clock::Micros;
use crate::resp::{Args, Parsed, Parser, ProtocolError, RequestLimits, Span};

/// About how many bytes of another server's commands are given out at a time.
const FOREIGN_RECORD_BYTES: usize = 256 * 1024;

/// Whole commands, and whole transactions.
pub struct AofRecord<'a> {
    pub offset: usize,
    pub commands: &'a [u8],
    /// When the last of them ran, if the file says.
    pub time: Option<Micros>,
    /// Names and values that are true of the data once they have run.
    pub aux_fields: Option<&'a [u8]>,
}

#[derive(Debug)]
pub struct Damage {
    pub offset: usize,
    pub problem: &'static str,
}

/// How a file that has been read ends.
#[derive(Clone, Copy, Debug)]
pub struct Ending {
    /// How many bytes are good.
    pub len: u64,
    /// How many follow them, unless all are lines of padding, and whether those hold nothing.
    pub excess: u64,
    pub excess_is_blank: bool,
    /// The salt, if the file is ours to the end.
    pub salt: Option<u64>,
    /// Nothing is added to such a file, since its header would then promise too much to an old reader.
    pub is_format_1: bool,
    /// How many bytes it says were synced.
    pub synced: u64,
    /// Whether its last record is an empty one of ours.
    pub is_sealed: bool,
}

pub struct AofReader<'a> {
    file: &'a [u8],
    header: Option<FileHeader>,
    offset: usize,
    synced: u64,
    is_sealed: bool,
    /// Whether another server's commands, which have no record headers, have begun.
    is_foreign: bool,
    /// The last of Redis's `#TS:` lines.
    time: Option<Micros>,
    spans: Vec<Span>,
}

impl<'a> AofReader<'a> {
    /// Reads from `start`, which is zero unless the file begins with a snapshot.
    pub fn new(file: &'a [u8], start: usize) -> Self {
        let header = FileHeader::decode(file).filter(|_| start == 0);
        let offset = if header.is_some() { FILE_HEADER_LEN } else { start };
        let (synced, is_foreign) = (offset as u64, header.is_none());
        Self {
            file,
            header,
            offset,
            synced,
            is_sealed: false,
            is_foreign,
            time: None,
            spans: Vec::new(),
        }
    }

    pub fn header(&self) -> Option<FileHeader> {
        self.header
    }

    /// `None` at the end of the file, or at a torn tail.
    pub fn next_record(&mut self) -> Result<Option<AofRecord<'a>>, Damage> {
        if let Some(FileHeader { salt, .. }) = self.header.filter(|_| !self.is_foreign) {
            let record = || AofRecord::decode(self.file, salt, self.after_timestamp(self.offset));
            let mut found = record();
            if found.is_none() && self.later_record_calls_it_synced(salt) {
                // A running server may have filled the record in while the later one was sought.
                let problem = "a batch that had been synced fails its checksum";
                found = Some(record().ok_or(Damage { offset: self.offset, problem })?);
            }
            if let Some((record, synced)) = found {
                self.offset = record.end();
                self.synced = synced;
                self.is_sealed = record.commands.is_empty() && record.aux_fields.is_none();
                return Ok(Some(record));
            }
            // Another server adds to the file after any padding.
            let next = self.after_timestamp(padding::end_of(self.file, self.offset));
            if !self.file[next..].starts_with(b"*") {
                return Ok(None);
            }
        }
        self.next_foreign()
    }

    fn after_timestamp(&self, at: usize) -> usize {
        at + record::read_timestamp(&self.file[at..]).map_or(0, |(_, len)| len)
    }

    fn later_record_calls_it_synced(&self, salt: u64) -> bool {
        let candidates = memmem::find_iter(&self.file[self.offset..], RECORD_PREFIX);
        candidates.map(|distance| self.offset + distance).any(|at| {
            let covers = |synced| synced > self.offset as u64 && synced <= at as u64;
            RecordHeader::claimed_synced(self.file, at).is_some_and(covers)
                && RecordHeader::decode(self.file, salt, at).is_some()
        })
    }

    fn next_foreign(&mut self) -> Result<Option<AofRecord<'a>>, Damage> {
        while let Some(after) = self.comment_at(self.offset)? {
            self.offset = after;
        }
        let (start, mut at, mut in_transaction) = (self.offset, self.offset, false);
        while self.offset - start < FOREIGN_RECORD_BYTES {
            let Some((len, name)) = self.command_at(at) else { break };
            in_transaction |= name.eq_ignore_ascii_case(b"multi");
            in_transaction &= !name.eq_ignore_ascii_case(b"exec");
            at += len;
            if !in_transaction {
                self.offset = at;
            }
        }
        if self.offset > start {
            self.is_foreign = true;
            let commands = &self.file[start..self.offset];
            return Ok(Some(AofRecord {
                offset: start,
                commands,
                time: self.time,
                aux_fields: None,
            }));
        }
        if self.is_foreign && self.holds_a_command_after(at) {
            let problem = "this is not a command, and more follow it";
            return Err(Damage { offset: at, problem });
        }
        Ok(None)
    }

    /// The end of the comment line at `at`, if there is one.
    fn comment_at(&mut self, at: usize) -> Result<Option<usize>, Damage> {
        let rest = &self.file[at..];
        let end = rest.starts_with(b"#").then(|| memchr::memchr(b'\n', rest));
        let Some(end) = end.flatten() else { return Ok(None) };
        if rest.starts_with(MARK) {
            let problem = "an amberkv header is damaged, out of place, or from a newer version";
            return Err(Damage { offset: at, problem });
        }
        let micros =
            record::read_timestamp(rest).and_then(|(second, _)| second.checked_mul(1_000_000));
        self.time = micros.map(Micros).or(self.time);
        Ok(Some(at + end + 1))
    }

    /// The length and name of the whole, well-formed command at `at`.
    fn command_at(&mut self, at: usize) -> Option<(usize, &'a [u8])> {
        let rest = Some(&self.file[at..]).filter(|rest| rest.starts_with(b"*"))?;
        let Ok(Some(Parsed::Array { len })) = parse(rest, &mut self.spans) else { return None };
        let name = self.spans.first()?;
        Some((len, &rest[name.start..name.end]))
    }

    /// Whether the bytes at `at` are followed by what looks like the start of a command. A
    /// command that is merely cut short may hold anything, and is not searched.
    fn holds_a_command_after(&mut self, at: usize) -> bool {
        let rest = &self.file[at..];
        let written = &rest[..rest.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)];
        let is_cut_short =
            written.starts_with(b"*") && matches!(parse(written, &mut self.spans), Ok(None));
        let starts_command = |found: usize| {
            let line = &written[found + 3..];
            let digits = line.iter().take_while(|byte| byte.is_ascii_digit()).count();
            digits > 0 && line[digits..].starts_with(b"\r\n$")
        };
        !is_cut_short && memmem::find_iter(written, b"\r\n*").any(starts_command)
    }

    /// The records from `offset` on that verify, whatever lies between them.
    pub fn intact_records_from(&self, offset: usize) -> impl Iterator<Item = AofRecord<'a>> {
        let found = memmem::find_iter(self.file.get(offset..).unwrap_or_default(), RECORD_PREFIX);
        let decode =
            move |distance| AofRecord::decode(self.file, self.header?.salt, offset + distance);
        found.filter_map(decode).map(|(record, _)| record)
    }

    /// How many bytes follow the good ones, without any blank end.
    pub fn unread(&self) -> usize {
        self.file[self.offset..]
            .iter()
            .rposition(|byte| !padding::is_blank(byte))
            .map_or(0, |at| at + 1)
    }

    /// Call once `next_record` has given no more.
    pub fn ending(&self) -> Ending {
        let (len, rest) = (self.offset as u64, &self.file[self.offset..]);
        let is_padded = padding::end_of(self.file, self.offset) == self.file.len();
        let (excess, excess_is_blank) =
            (if is_padded { 0 } else { rest.len() as u64 }, rest.iter().all(padding::is_blank));
        let salt = self.header.filter(|_| !self.is_foreign).map(|header| header.salt);
        Ending {
            len,
            excess,
            excess_is_blank,
            salt,
            is_format_1: record::is_format_1(self.file),
            synced: self.synced,
            is_sealed: self.is_sealed,
        }
    }
}

/// Reads the command at the start of `bytes`. Its arguments replace `spans`.
fn parse(bytes: &[u8], spans: &mut Vec<Span>) -> Result<Option<Parsed>, ProtocolError> {
    spans.clear();
    Parser::default().parse(bytes, RequestLimits::WIDEST, spans)
}

impl<'a> AofRecord<'a> {
    /// The record whose header is at `offset`, if it is intact, and how much it calls synced.
    fn decode(file: &'a [u8], salt: u64, offset: usize) -> Option<(Self, u64)> {
        let (RecordHeader { time, synced }, body) = RecordHeader::decode(file, salt, offset)?;
        let (aux_fields, commands) = record::split_aux_line(body);
        let offset = offset + RECORD_HEADER_LEN + body.len() - commands.len();
        Some((Self { offset, commands, time: Some(time), aux_fields }, synced))
    }

    pub fn end(&self) -> usize {
        self.offset + self.commands.len()
    }

    /// Calls `visit` with each command and its offset in the file.
    pub fn try_for_each_command<E>(
        &self,
        mut visit: impl FnMut(usize, Args) -> Result<(), E>,
    ) -> Result<(), E> {
        let (mut at, mut spans) = (0, Vec::new());
        while let Ok(Some(Parsed::Array { len })) = parse(&self.commands[at..], &mut spans) {
            visit(self.offset + at, Args::new(&self.commands[at..at + len], &spans))?;
            at += len;
        }
        Ok(())
    }
}
