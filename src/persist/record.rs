//! The three kinds of line that amberkv adds to an AOF. Redis skips them, as comments.
//!
//! ```text
//! #amberkv-log 2 SALT BASE PREVIOUS CRC    once, at the start of an increment
//! #amberkv 1 LENGTH TIME SYNCED CRC        before each record
//! #amberkv-aux NAME VALUE ...              in a record, before its commands
//! ```
//!
//! The 2 is the format's version, and the 1 that of a record's header. Their other fields are
//! sixteen hex digits each. Format 1 has no aux fields.

use std::iter::{empty, once};

use crate::clock::Micros;

/// What every such line starts with, in any version.
pub const MARK: &[u8] = b"#amberkv";
const FILE_PREFIX: &[u8] = b"#amberkv-log 2";
const FORMAT_1_PREFIX: &[u8] = b"#amberkv-log 1";
const AUX_PREFIX: &str = "#amberkv-aux ";
pub const RECORD_PREFIX: &[u8] = b"#amberkv 1";
const FIELD_LEN: usize = 17;
/// Three fields, the checksum, and the line's end.
const FIELDS_LEN: usize = 4 * FIELD_LEN + 2;
pub const FILE_HEADER_LEN: usize = FILE_PREFIX.len() + FIELDS_LEN;
pub const RECORD_HEADER_LEN: usize = RECORD_PREFIX.len() + FIELDS_LEN;

/// Ties an increment to the files before it, so that a missing one is noticed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FileHeader {
    /// Random. Clients never learn it, so no stored value can pass for a record header.
    pub salt: u64,
    /// The sequence number of the base that it follows, if it is the first increment.
    pub base: u64,
    /// The length of the increment before it, if it is not.
    pub previous_len: u64,
}

impl FileHeader {
    pub fn encode(&self) -> Vec<u8> {
        let (mut line, fields) = (Vec::new(), [self.salt, self.base, self.previous_len]);
        write_line(&mut line, FILE_PREFIX, fields, checksum([0; 2], fields, empty()));
        line
    }

    /// A whole increment, whose one record has these aux fields and no commands.
    pub fn with_aux_fields(&self, fields: &str, time: Micros) -> Vec<u8> {
        let (mut file, line, offset) = (self.encode(), aux_line(fields), FILE_HEADER_LEN as u64);
        let header = RecordHeader { time, synced: offset };
        header.encode(&mut file, self.salt, offset, once(line.as_bytes()));
        file.extend_from_slice(line.as_bytes());
        file
    }

    pub fn decode(file: &[u8]) -> Option<Self> {
        let line = read_line(file, FILE_PREFIX).or_else(|| read_line(file, FORMAT_1_PREFIX));
        let ([salt, base, previous_len], stated) = line?;
        let is_intact = stated == checksum([0; 2], [salt, base, previous_len], empty());
        is_intact.then_some(Self { salt, base, previous_len })
    }
}

#[derive(Clone, Copy)]
pub struct RecordHeader {
    /// When the record's last command ran.
    pub time: Micros,
    /// How much of the file was known to be synced when the record was written.
    pub synced: u64,
}

/// Commands, cut anywhere.
pub trait Pieces<'a>: Iterator<Item = &'a [u8]> + Clone {}
impl<'a, T: Iterator<Item = &'a [u8]> + Clone> Pieces<'a> for T {}

impl RecordHeader {
    /// Appends the line of a record that will lie at `offset` in the file. Its commands follow.
    pub fn encode<'a>(self, out: &mut Vec<u8>, salt: u64, offset: u64, pieces: impl Pieces<'a>) {
        let len: usize = pieces.clone().map(<[u8]>::len).sum();
        let fields = [len as u64, self.time.0, self.synced];
        write_line(out, RECORD_PREFIX, fields, checksum([salt, offset], fields, pieces));
    }

    /// The record at `offset` and its commands, if all of it is there and intact.
    pub fn decode(file: &[u8], salt: u64, offset: usize) -> Option<(Self, &[u8])> {
        let rest = file.get(offset..)?;
        let ([len, time, synced], stated) = read_line(rest, RECORD_PREFIX)?;
        let commands = rest[RECORD_HEADER_LEN..].get(..usize::try_from(len).ok()?)?;
        let actual = checksum([salt, offset as u64], [len, time, synced], once(commands));
        (stated == actual).then_some((Self { time: Micros(time), synced }, commands))
    }

    /// What the line at `offset` says was synced, before any of it is verified.
    pub fn claimed_synced(file: &[u8], offset: usize) -> Option<u64> {
        read_line(file.get(offset..)?, RECORD_PREFIX).map(|([_, _, synced], _)| synced)
    }
}

pub fn is_format_1(file: &[u8]) -> bool {
    file.starts_with(FORMAT_1_PREFIX)
}

/// `fields` are names and values, with a space between any two.
pub fn aux_line(fields: &str) -> String {
    [AUX_PREFIX, fields, "\r\n"].concat()
}

/// A record's aux fields, if it has any, and its commands.
pub fn split_aux_line(body: &[u8]) -> (Option<&[u8]>, &[u8]) {
    let rest = body.strip_prefix(AUX_PREFIX.as_bytes());
    match rest.and_then(|rest| Some(rest.split_at(memchr::memchr(b'\n', rest)? + 1))) {
        Some((fields, commands)) => (Some(fields.trim_ascii_end()), commands),
        None => (None, body),
    }
}

/// Redis's own comment, which may precede a record if `aof-timestamp-enabled` is on.
const TIMESTAMP_PREFIX: &str = "#TS:";

pub fn timestamp_line(second: u64) -> String {
    format!("{TIMESTAMP_PREFIX}{second}\r\n")
}

/// The second that a line at the start of `bytes` gives, and the line's length.
pub fn read_timestamp(bytes: &[u8]) -> Option<(u64, usize)> {
    let rest = bytes.strip_prefix(TIMESTAMP_PREFIX.as_bytes())?;
    let (digits, end) = rest.split_at(rest.iter().take_while(|it| it.is_ascii_digit()).count());
    let second = str::from_utf8(digits).ok()?.parse().ok().filter(|_| end.starts_with(b"\r\n"))?;
    Some((second, bytes.len() - end.len() + 2))
}

/// CRC-64/XZ of the salts and fields, as little-endian words, and then of the commands' pieces.
fn checksum<'a>(salts: [u64; 2], fields: [u64; 3], pieces: impl Pieces<'a>) -> u64 {
    let mut digest = crc64fast::Digest::new();
    salts.iter().chain(&fields).for_each(|word| digest.write(&word.to_le_bytes()));
    pieces.for_each(|piece| digest.write(piece));
    digest.sum64()
}

fn write_line(out: &mut Vec<u8>, prefix: &[u8], fields: [u64; 3], checksum: u64) {
    out.extend_from_slice(prefix);
    for field in fields.into_iter().chain([checksum]) {
        let digit = |place: u32| b"0123456789abcdef"[(field >> (place * 4)) as usize & 15];
        out.push(b' ');
        out.extend((0..16).rev().map(digit));
    }
    out.extend_from_slice(b"\r\n");
}

fn read_line(bytes: &[u8], prefix: &[u8]) -> Option<([u64; 3], u64)> {
    let line = bytes.strip_prefix(prefix)?.get(..FIELDS_LEN)?.strip_suffix(b"\r\n")?;
    let mut fields = line.chunks(FIELD_LEN).map(|field| {
        field.strip_prefix(b" ")?.iter().try_fold(0, |value, digit| match digit {
            b'0'..=b'9' => Some(value << 4 | u64::from(digit - b'0')),
            b'a'..=b'f' => Some(value << 4 | u64::from(digit - b'a' + 10)),
            _ => None,
        })
    });
    let mut next = || fields.next().flatten();
    Some(([next()?, next()?, next()?], next()?))
}
