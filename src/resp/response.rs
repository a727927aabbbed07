//! Reads replies, one element at a time: what another server answers, and what a command gives a
//! script.

use super::number::parse_integer;

/// The longest line that another server may answer with.
const MAX_LINE: usize = 1024 * 1024;

/// One element. An aggregate gives only its length, and its elements follow.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Response<'a> {
    Status(&'a [u8]),
    Error(&'a [u8]),
    Integer(i64),
    Bulk(&'a [u8]),
    /// RESP2's missing string or array.
    Missing,
    /// RESP3's null.
    Null,
    Double(&'a [u8]),
    Boolean(bool),
    BigNumber(&'a [u8]),
    Verbatim {
        format: &'a [u8],
        text: &'a [u8],
    },
    Array(usize),
    Set(usize),
    Map(usize),
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("the reply is not in the Redis protocol")]
pub struct MalformedResponse;

impl<'a> Response<'a> {
    /// Takes the first element off `input`, if all of it has arrived.
    pub fn read(input: &mut &'a [u8]) -> Result<Option<Self>, MalformedResponse> {
        let Some(end) = memchr::memchr(b'\n', input) else {
            return if input.len() > MAX_LINE { Err(MalformedResponse) } else { Ok(None) };
        };
        let [kind, line @ .., b'\r'] = &input[..end] else { return Err(MalformedResponse) };
        let mut rest = &input[end + 1..];
        let integer = || parse_integer(line).ok_or(MalformedResponse);
        let len = || usize::try_from(integer()?).map_err(|_| MalformedResponse);
        let response = match kind {
            b'+' => Self::Status(line),
            b'-' => Self::Error(line),
            b':' => Self::Integer(integer()?),
            b'_' => Self::Null,
            b',' => Self::Double(line),
            b'#' => Self::Boolean(line == b"t"),
            b'(' => Self::BigNumber(line),
            b'$' | b'*' if line == b"-1" => Self::Missing,
            b'*' | b'>' => Self::Array(len()?),
            b'~' => Self::Set(len()?),
            b'%' => Self::Map(len()?),
            b'$' | b'=' => {
                let Some((body, after)) = rest.split_at_checked(len()? + 2) else {
                    return Ok(None);
                };
                rest = after;
                match (kind, &body[..body.len() - 2]) {
                    (b'$', bytes) => Self::Bulk(bytes),
                    (_, bytes @ [_, _, _, b':', text @ ..]) => {
                        Self::Verbatim { format: &bytes[..3], text }
                    }
                    _ => return Err(MalformedResponse),
                }
            }
            _ => return Err(MalformedResponse),
        };
        *input = rest;
        Ok(Some(response))
    }
}
