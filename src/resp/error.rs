//! Error replies. Those that several command families give are worded here; the others stand as
//! constants beside the commands that give them.

use std::borrow::Cow;
use std::fmt;

/// The text of an error reply, starting with its code, such as `ERR`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(Cow<'static, str>);

pub const SYNTAX: Error = Error::fixed("ERR syntax error");
pub const WRONG_TYPE: Error =
    Error::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
pub const NO_MEMORY: Error =
    Error::fixed("OOM command not allowed when the server has no more memory to take.");
pub const NO_SUCH_KEY: Error = Error::fixed("ERR no such key");
pub const NOT_INTEGER: Error = Error::fixed("ERR value is not an integer or out of range");
pub const NOT_FLOAT: Error = Error::fixed("ERR value is not a valid float");
pub const NOT_POSITIVE: Error = Error::fixed("ERR value is out of range, must be positive");
pub const OUT_OF_RANGE: Error = Error::fixed("ERR value is out of range");
pub const OVERFLOW: Error = Error::fixed("ERR increment or decrement would overflow");
pub const NOT_FINITE: Error = Error::fixed("ERR increment would produce NaN or Infinity");
pub const NO_SUCH_DATABASE: Error = Error::fixed("ERR DB index is out of range");
pub const NUMKEYS_NOT_POSITIVE: Error = Error::fixed("ERR numkeys should be greater than 0");
pub const TOO_FEW_KEYS: Error =
    Error::fixed("ERR Number of keys can't be greater than number of args");
pub const COUNT_NOT_POSITIVE: Error = Error::fixed("ERR COUNT must be > 0");
pub const NEGATIVE_LIMIT: Error = Error::fixed("ERR LIMIT can't be negative");

impl Error {
    pub const fn fixed(text: &'static str) -> Self {
        Self(Cow::Borrowed(text))
    }

    pub fn new(text: String) -> Self {
        Self(Cow::Owned(text))
    }

    /// An error with the general code `ERR`.
    pub fn general(cause: impl fmt::Display) -> Self {
        Self::new(format!("ERR {cause}"))
    }

    pub fn not_in_cluster(what: &str) -> Self {
        Self::general(format_args!("{what} is not allowed in cluster mode"))
    }

    pub fn wrong_arity(command: &str) -> Self {
        Self::general(format_args!("wrong number of arguments for '{command}' command"))
    }

    pub fn misused_subcommand(name: &[u8]) -> Self {
        let name = excerpt(name);
        Self::general(format_args!("unknown subcommand or wrong number of arguments for '{name}'."))
    }

    pub fn invalid_expire_time(command: &str) -> Self {
        Self::general(format_args!("invalid expire time in '{command}' command"))
    }

    pub fn text(&self) -> &str {
        &self.0
    }

    pub fn code(&self) -> &str {
        self.0.split(' ').next().unwrap_or_default()
    }
}

/// A client's bytes as an error reply quotes them: as text, up to a NUL, and 128 bytes at most.
pub fn excerpt(bytes: &[u8]) -> Cow<'_, str> {
    let end = bytes.iter().take(128).take_while(|&&byte| byte != 0).count();
    String::from_utf8_lossy(&bytes[..end])
}
