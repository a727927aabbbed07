//! What can be wrong with encoded data, in words that name the cause.

use std::fmt;

use crate::config::quote;
use crate::value::stream::Inconsistency;

/// How much of a key an error shows.
const SHOWN_KEY_BYTES: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Fault {
    #[error("the data ends too early: it was cut short, or a length is damaged")]
    Truncated,
    #[error("{0}")]
    Malformed(&'static str),
    #[error("the value type {0} is unknown: the data is damaged, or from a newer server")]
    UnknownType(u8),
    #[error("the opcode {0} is unknown: the data is damaged, or from a newer server")]
    UnknownOpcode(u8),
    #[error("it holds data of the module type '{0}', and amberkv does not run modules")]
    Module(ModuleId),
    #[error("it holds metadata of the module class '{0}', and amberkv does not run modules")]
    Metadata(ClassId),
    #[error(transparent)]
    Stream(#[from] Inconsistency),
    #[error("the checksum does not match: the file is damaged")]
    Checksum,
    #[error("this is not an RDB file: it is {0}")]
    OtherKind(&'static str),
}

impl Fault {
    /// Whether sound data can have this fault, so that another copy of it would fare no better.
    pub fn is_unsupported(self) -> bool {
        use Fault::*;
        matches!(self, UnknownType(_) | UnknownOpcode(_) | Module(_) | Metadata(_))
    }
}

pub type Result<T = (), E = Fault> = std::result::Result<T, E>;

/// Fails with `complaint` unless `holds`.
pub fn ensure(holds: bool, complaint: &'static str) -> Result {
    if holds { Ok(()) } else { Err(Fault::Malformed(complaint)) }
}

/// Nine characters of six bits each, above ten bits of the module's own version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ModuleId(pub u64);

/// Four such characters, above five bits of version and three of flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClassId(pub u32);

impl fmt::Display for ModuleId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        spell(self.0 >> 10, 9, formatter)
    }
}

impl fmt::Display for ClassId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        spell((self.0 >> 8).into(), 4, formatter)
    }
}

fn spell(name: u64, len: u32, formatter: &mut fmt::Formatter) -> fmt::Result {
    const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let letter = |place: u32| char::from(ALPHABET[(name >> (6 * place)) as usize % 64]);
    formatter.write_str(&String::from_iter((0..len).rev().map(letter)))
}

/// Says what is wrong, at which offset, and in which key.
#[derive(Debug, thiserror::Error)]
#[error("at offset {offset}{}: {fault}", .key.as_ref().map(|key| format!(", in the key {key}")).unwrap_or_default())]
pub struct FileError {
    /// Where the faulty record begins.
    pub offset: usize,
    key: Option<String>,
    pub fault: Fault,
}

impl FileError {
    #[cold]
    pub(super) fn new(offset: usize, key: Option<&[u8]>, fault: Fault) -> Self {
        Self { offset, key: key.map(show_key), fault }
    }
}

pub fn show_key(key: &[u8]) -> String {
    let shown = match key.split_at_checked(SHOWN_KEY_BYTES) {
        Some((start, [_, ..])) => quote(start) + "...",
        _ => quote(key),
    };
    crate::logging::user_data(&shown).into()
}

/// Names the kind of a file that does not begin as an RDB file does.
pub fn other_kind(bytes: &[u8]) -> Fault {
    let is_text = |byte: &u8| !byte.is_ascii_control() || byte.is_ascii_whitespace();
    let start = &bytes[..bytes.len().min(512)];
    Fault::OtherKind(match bytes {
        [] => "empty",
        [0x1f, 0x8b, ..] => "compressed with gzip, so unpack it first",
        [0x28, 0xb5, 0x2f, 0xfd, ..] => "compressed with zstd, so unpack it first",
        [0xfd, b'7', b'z', b'X', b'Z', ..] => "compressed with xz, so unpack it first",
        [0x04, 0x22, 0x4d, 0x18, ..] => "compressed with lz4, so unpack it first",
        [b'B', b'Z', b'h', ..] => "compressed with bzip2, so unpack it first",
        [b'P', b'K', 3, 4, ..] => "a zip archive, so unpack it first",
        _ if bytes.get(257..262) == Some(b"ustar") => "a tar archive, so unpack it first",
        _ if start.starts_with(b"*") || is_annotated_aof(start) => "an append-only log of commands",
        _ if start.iter().all(|&byte| byte == 0) => "zeros where the header should be",
        _ if start.iter().all(is_text) => "text",
        _ => "of an unknown kind, or its header is damaged",
    })
}

fn is_annotated_aof(start: &[u8]) -> bool {
    start.starts_with(b"#") && memchr::memmem::find(start, b"\r\n*").is_some()
}
