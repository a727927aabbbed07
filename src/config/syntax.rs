//! How a setting of one word is written. Parsing what `lines` wrote gives the same value, and a
//! refusal is in Redis's words.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::text::{list_line, word};
use super::values::{Named, Share};

/// Why a value was refused. It never contains the value.
pub type Refusal = String;
pub const WRONG_ARITY: &str = "wrong number of arguments";

pub trait Syntax<T>: Send + Sync + 'static {
    /// Whether a line may give several words, which `parse` then gets joined by spaces.
    const IS_LIST: bool = false;

    /// `current` is for the settings that a line changes only a part of.
    fn parse(&self, text: &[u8], current: &T) -> Result<T, Refusal>;

    /// The value as `CONFIG GET` gives it.
    fn show(&self, value: &T) -> Vec<u8>;

    /// The arguments of each config line that it takes to state the value.
    fn lines(&self, value: &T) -> Vec<String> {
        let shown = self.show(value);
        vec![if Self::IS_LIST { list_line(&shown) } else { word(&shown) }]
    }

    /// What may be written, for the reference page.
    fn describe(&self) -> String;
}

pub const INT_MAX: i128 = i32::MAX as i128;
pub const LONG_MAX: i128 = i64::MAX as i128;
pub const UNSIGNED_MAX: i128 = u64::MAX as i128;

/// `yes` or `no`.
pub struct Flag;

impl Syntax<bool> for Flag {
    fn parse(&self, text: &[u8], _: &bool) -> Result<bool, Refusal> {
        match &text.to_ascii_lowercase()[..] {
            b"yes" => Ok(true),
            b"no" => Ok(false),
            _ => Err("argument must be 'yes' or 'no'".into()),
        }
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        if *value { "yes" } else { "no" }.into()
    }

    fn describe(&self) -> String {
        "yes, no".into()
    }
}

/// The name of one of an enum's variants.
pub struct Choice;

impl<T: Named> Syntax<T> for Choice {
    fn parse(&self, text: &[u8], _: &T) -> Result<T, Refusal> {
        let found = T::NAMES.iter().find(|(name, _)| text.eq_ignore_ascii_case(name.as_bytes()));
        found.map(|&(_, value)| value).ok_or_else(|| none_of(&Syntax::<T>::describe(self)))
    }

    fn show(&self, value: &T) -> Vec<u8> {
        T::NAMES.iter().find(|row| row.1 == *value).map_or_else(Vec::new, |row| row.0.into())
    }

    fn describe(&self) -> String {
        T::NAMES.iter().map(|&(name, _)| name).collect::<Vec<_>>().join(", ")
    }
}

const NOT_AN_INTEGER: &str = "argument couldn't be parsed into an integer";

/// A whole number within inclusive bounds.
pub enum Number {
    Integer(i128, i128),
    /// Bytes, with an optional unit.
    Size(i128, i128),
}

impl<T: Copy + TryFrom<i128> + ToString> Syntax<T> for Number {
    fn parse(&self, text: &[u8], _: &T) -> Result<T, Refusal> {
        let (Self::Integer(min, max) | Self::Size(min, max)) = *self;
        let number: i128 = match self {
            Self::Integer(..) => integer(text).ok_or(NOT_AN_INTEGER)?.into(),
            Self::Size(..) => size(text).ok_or("argument must be a memory value")?.into(),
        };
        let within = T::try_from(number).ok().filter(|_| (min..=max).contains(&number));
        within.ok_or_else(|| format!("argument must be between {min} and {max} inclusive"))
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }

    fn describe(&self) -> String {
        let (kind, min, max) = match *self {
            Self::Integer(min, max) => ("integer", min, max),
            Self::Size(min, max) => ("size", min, max),
        };
        match (min, max) {
            (0, LONG_MAX..) => kind.into(),
            (_, LONG_MAX..) => format!("{kind}, from {min}"),
            _ => format!("{kind}, {min} to {max}"),
        }
    }
}

pub fn integer(text: &[u8]) -> Option<i64> {
    str::from_utf8(text).ok().filter(|text| !text.starts_with('+'))?.parse().ok()
}

/// `1k` is 1000 bytes and `1kb` is 1024, and likewise with `m` and `g`.
pub fn size(text: &[u8]) -> Option<u64> {
    let (digits, unit) =
        text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let scale = match &unit.to_ascii_lowercase()[..] {
        b"" | b"b" => 1,
        b"k" => 1_000,
        b"m" => 1_000_000,
        b"g" => 1_000_000_000,
        b"kb" => 1 << 10,
        b"mb" => 1 << 20,
        b"gb" => 1 << 30,
        _ => return None,
    };
    str::from_utf8(digits).ok()?.parse::<u64>().ok()?.checked_mul(scale)
}

/// A size, or a percentage such as `5%`.
pub struct SizeOrPercent;

impl Syntax<Share> for SizeOrPercent {
    fn parse(&self, text: &[u8], _: &Share) -> Result<Share, Refusal> {
        let share = match text.strip_suffix(b"%") {
            Some(digits) => integer(digits).and_then(|it| it.try_into().ok()).map(Share::Percent),
            None => size(text).and_then(|it| it.try_into().ok()).map(Share::Bytes),
        };
        match share.ok_or("argument must be a memory or percent value")? {
            Share::Percent(101..) => Err("percentage argument must be less or equal to 100".into()),
            Share::Percent(0) => Ok(Share::Bytes(0)),
            share => Ok(share),
        }
    }

    fn show(&self, value: &Share) -> Vec<u8> {
        match value {
            Share::Bytes(bytes) => bytes.to_string().into(),
            Share::Percent(percent) => format!("{percent}%").into(),
        }
    }

    fn describe(&self) -> String {
        "size, or a percentage of `maxmemory`".into()
    }
}

/// File permissions, in octal.
pub struct Mode;

impl Syntax<u32> for Mode {
    fn parse(&self, text: &[u8], _: &u32) -> Result<u32, Refusal> {
        let mode = u32::from_str_radix(utf8(text)?, 8).ok().filter(|&mode| mode <= 0o777);
        mode.ok_or_else(|| "argument must be an octal number between 0 and 777 inclusive".into())
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        format!("{value:o}").into()
    }

    fn describe(&self) -> String {
        "octal mode".into()
    }
}

/// Any bytes.
pub struct Bytes;

impl Syntax<Vec<u8>> for Bytes {
    fn parse(&self, text: &[u8], _: &Vec<u8>) -> Result<Vec<u8>, Refusal> {
        Ok(text.to_vec())
    }

    fn show(&self, value: &Vec<u8>) -> Vec<u8> {
        value.clone()
    }

    fn describe(&self) -> String {
        "string".into()
    }
}

/// A string of some restricted form. None holds a control character, so each is safe in `INFO`.
pub enum Text {
    Host,
    /// A name inside the data directory.
    FileName,
    TlsVersions,
    /// One that orders text by its bytes.
    Locale,
    Group,
    NodeAddress,
    NodeHostname,
    NodeName,
}

impl Syntax<String> for Text {
    fn parse(&self, text: &[u8], _: &String) -> Result<String, Refusal> {
        let text = utf8(text)?;
        let is_version = |name: &str| {
            ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"].iter().any(|v| name.eq_ignore_ascii_case(v))
        };
        let refusal = match self {
            Self::Host if text.contains([' ', ',']) => "argument must be a host name or an address",
            Self::FileName if text.contains(['/', '\\']) || ["", ".", ".."].contains(&text) => {
                "argument can't be a path, just a filename"
            }
            Self::TlsVersions if !text.split_whitespace().all(is_version) => {
                "argument must list some of TLSv1, TLSv1.1, TLSv1.2 and TLSv1.3"
            }
            Self::Locale if !["", "C", "POSIX"].contains(&text) && !text.starts_with("C.") => {
                "Invalid locale name: this server compares bytes, so it has only C and POSIX"
            }
            Self::NodeAddress if !is_node_address(text) => {
                "argument must be an address or a host name, of at most 45 characters"
            }
            Self::NodeHostname if !is_node_name(text) || text.contains([':', '%', '_']) => {
                "Hostnames may only contain alphanumeric characters, hyphens or dots"
            }
            Self::NodeName if text.len() > MAX_NODE_NAME => {
                "argument is longer than 255 characters"
            }
            _ => return Ok(text.into()),
        };
        Err(refusal.into())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.clone().into()
    }

    fn describe(&self) -> String {
        match self {
            Self::Host | Self::NodeAddress | Self::NodeHostname => "host",
            Self::NodeName => "text",
            Self::FileName => "file name",
            Self::TlsVersions => "TLS versions, in one quoted string",
            Self::Locale => "\"\", C, POSIX or C.UTF-8",
            Self::Group => "group name or number",
        }
        .into()
    }
}

const MAX_NODE_NAME: usize = 255;

/// Whether a cluster node's name can stand in `nodes.conf` and in a reply, and pose as nothing more.
pub fn is_node_name(text: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(&byte);
    text.len() <= MAX_NODE_NAME && text.bytes().all(is_plain)
}

/// The same for its address, which must also fit its field on the bus.
pub fn is_node_address(text: &str) -> bool {
    text.len() <= 45 && is_node_name(text)
}

pub fn utf8(text: &[u8]) -> Result<&str, Refusal> {
    let text = str::from_utf8(text).ok().filter(|text| !text.contains(char::is_control));
    text.ok_or_else(|| "argument must be UTF-8 text without control characters".into())
}

/// A path. Where the setting is optional, the empty string means none.
pub struct Location;

impl Syntax<Option<PathBuf>> for Location {
    fn parse(&self, text: &[u8], _: &Option<PathBuf>) -> Result<Option<PathBuf>, Refusal> {
        if text.contains(&0) {
            return Err("a path can't contain a NUL byte".into());
        }
        Ok((!text.is_empty()).then(|| OsStr::from_bytes(text).into()))
    }

    fn show(&self, value: &Option<PathBuf>) -> Vec<u8> {
        value.as_ref().map_or_else(Vec::new, |path| self.show(path))
    }

    fn describe(&self) -> String {
        "path, or \"\" for none".into()
    }
}

impl Syntax<PathBuf> for Location {
    fn parse(&self, text: &[u8], _: &PathBuf) -> Result<PathBuf, Refusal> {
        self.parse(text, &None)?.ok_or_else(|| "the path can't be empty".into())
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        value.as_os_str().as_bytes().to_vec()
    }

    fn describe(&self) -> String {
        "path".into()
    }
}

pub fn none_of(choices: &str) -> Refusal {
    format!("argument(s) must be one of the following: {choices}")
}
