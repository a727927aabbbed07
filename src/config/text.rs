//! Text as Redis's files and inline commands hold it. Whatever `quote` writes, `split_words` reads
//! back as the same bytes, and it is always one line of printable ASCII.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// The largest config or ACL file, so that naming a device or a data file by mistake is an error.
const MAX_FILE_SIZE: u64 = 256 << 20;

/// Reads a config or ACL file, dropping a byte-order mark and turning UTF-16 into UTF-8, and CRLF
/// or CR into LF. Any other bytes stay as they are.
pub fn read_text(path: &Path) -> io::Result<Vec<u8>> {
    read_text_from(File::open(path)?)
}

pub(super) fn read_text_from(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if source.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_SIZE {
        let reason = format!("the file is larger than {} MB", MAX_FILE_SIZE >> 20);
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, reason));
    }
    let (encoding, mark_len) = Encoding::for_bom(&bytes).unwrap_or(match bytes[..] {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let body = &bytes[mark_len..];
    if encoding == UTF_8 {
        return Ok(with_unix_newlines(body));
    }
    let text = encoding
        .decode_without_bom_handling_and_without_replacement(body)
        .ok_or_else(|| io::Error::new(io::ErrorKind::InvalidData, "the file is damaged UTF-16"))?;
    Ok(with_unix_newlines(text.as_bytes()))
}

/// A lone CR ends a line too, or a first comment would swallow the whole file.
fn with_unix_newlines(text: &[u8]) -> Vec<u8> {
    let kept = (0..text.len()).filter(|&at| !text[at..].starts_with(b"\r\n"));
    kept.map(|at| if text[at] == b'\r' { b'\n' } else { text[at] }).collect()
}

pub(super) const UNBALANCED: &str = "unbalanced quotes";

/// Splits a line into words by Redis's quoting rules. `None` if a quote is left open, or is closed
/// in the middle of a word.
pub fn split_words(mut line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    while let Some(start) = line.iter().position(|&byte| !is_space(byte)) {
        line = &line[start..];
        let (bare, rest) =
            line.split_at(line.iter().take_while(|byte| !b" \t\r\n\"'".contains(byte)).count());
        let mut word = bare.to_vec();
        line = match rest {
            [mark @ (b'"' | b'\''), quoted @ ..] => unquote(*mark, quoted, &mut word)?,
            _ => rest,
        };
        words.push(word);
    }
    Some(words)
}

/// Appends the text up to the closing `mark` to `word`, and returns what follows the mark.
fn unquote<'a>(mark: u8, mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        let (byte, rest) = match text {
            [] => return None,
            [b'\\', escape @ ..] if mark == b'"' => unescape(escape)?,
            [b'\\', b'\'', rest @ ..] => (b'\'', rest),
            [byte, rest @ ..] if *byte == mark => {
                return rest.first().is_none_or(|&next| is_space(next)).then_some(rest);
            }
            [byte, rest @ ..] => (*byte, rest),
        };
        word.push(byte);
        text = rest;
    }
}

/// The letter after a backslash, and the byte that it stands for.
const ESCAPES: [&[u8; 2]; 7] = [b"n\n", b"r\r", b"t\t", b"a\x07", b"b\x08", b"\"\"", b"\\\\"];

fn unescape(escape: &[u8]) -> Option<(u8, &[u8])> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    if let [b'x', high, low, rest @ ..] = escape
        && let (Some(high), Some(low)) = (digit(high), digit(low))
    {
        return Some(((high * 16 + low) as u8, rest));
    }
    let (&letter, rest) = escape.split_first()?;
    Some((ESCAPES.iter().find(|[known, _]| *known == letter).map_or(letter, |it| it[1]), rest))
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// Redis's double-quoted, escaped form of any bytes.
pub fn quote(bytes: &[u8]) -> String {
    let mut quoted = String::with_capacity(bytes.len() + 2);
    quoted.push('"');
    for &byte in bytes {
        match ESCAPES.into_iter().find(|[_, meant]| *meant == byte) {
            Some(&[letter, _]) => quoted.extend(['\\', char::from(letter)]),
            None if matches!(byte, b' '..=b'~') => quoted.push(char::from(byte)),
            None => quoted.extend(byte.escape_ascii().map(char::from)),
        }
    }
    quoted.push('"');
    quoted
}

/// One word of a config line, in quotes only if it needs them.
pub fn word(bytes: &[u8]) -> String {
    let is_bare = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\".contains(byte);
    if !bytes.is_empty() && bytes.iter().all(is_bare) {
        String::from_utf8_lossy(bytes).into_owned()
    } else {
        quote(bytes)
    }
}

/// The words of a config line: none for a comment, whatever quotes it holds.
pub(super) fn line_words(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    if line.trim_ascii_start().starts_with(b"#") { Some(Vec::new()) } else { split_words(line) }
}

/// A line's arguments for a list whose items are joined by spaces.
pub(super) fn list_line(shown: &[u8]) -> String {
    shown.split(|&byte| byte == b' ').map(word).collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_follow_redis_quoting() {
        let split = |line: &str| Some(split_words(line.as_bytes())?.join(&b'|'));
        assert_eq!(split(" set\tk  v \r\n").unwrap(), b"set|k|v");
        assert_eq!(split(r#""a b" "" "\x41\xzz\n\q\"""#).unwrap(), b"a b||Axzz\nq\"");
        assert_eq!(split(r#"'it\'s \n' a\n k"e y""#).unwrap(), br"it's \n|a\n|ke y");
        for unbalanced in [r#""a"#, "'a", r#""a"b"#, "'a''b'", r#""a\"#, "it's"] {
            assert_eq!(split(unbalanced), None, "{unbalanced}");
        }
    }

    #[test]
    fn any_bytes_survive_quoting() {
        assert_eq!(quote(b"a'\"\\\n\x07\x00\xff"), r#""a'\"\\\n\a\x00\xff""#);
        for byte in 0..=255 {
            let bytes = vec![byte, b'x', b'4', b'1', byte];
            let line = format!("{} {}", quote(&bytes), word(&bytes));
            assert_eq!(split_words(line.as_bytes()), Some(vec![bytes; 2]));
        }
    }

    #[test]
    fn damaged_utf16_is_an_error() {
        let error = read_text_from(&b"\xff\xfea\0b"[..]).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::InvalidData);
    }
}
