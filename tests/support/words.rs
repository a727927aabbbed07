//! The binary words of a request or a command line, and their text form.

use std::fmt;
use std::path::{Path, PathBuf};

/// Made from an array, a slice or a `Vec`, by `words!`, or from a line of text. In text,
/// `"..."` takes the escapes `\n \r \t \xHH \" \\`, and `'...'` is taken as it stands.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Words(pub Vec<Vec<u8>>);

/// Words of mixed types: `words!["SET", key, 5]`.
macro_rules! words {
    ($($word:expr),* $(,)?) => {
        $crate::support::Words(vec![$($crate::support::Word::to_word(&$word)),*])
    };
}
pub(crate) use words;

impl Words {
    /// These words, followed by `more`.
    pub fn and(mut self, more: impl Into<Words>) -> Self {
        self.0.extend(more.into().0);
        self
    }

    /// The words as a RESP request.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = format!("*{}\r\n", self.0.len()).into_bytes();
        for word in &self.0 {
            bytes.extend_from_slice(format!("${}\r\n", word.len()).as_bytes());
            bytes.extend_from_slice(word);
            bytes.extend_from_slice(b"\r\n");
        }
        bytes
    }
}

/// Takes the first word off `text`.
pub(super) fn take_word(text: &mut &str) -> Option<Vec<u8>> {
    let line = text.trim_start();
    let (word, rest) = if let Some(inside) = line.strip_prefix('"') {
        unescape(inside).unwrap_or_else(|| panic!("bad escape or open quote in: {line}"))
    } else if let Some(inside) = line.strip_prefix('\'') {
        let (word, rest) = inside.split_once('\'').unwrap_or_else(|| panic!("open quote: {line}"));
        (word.into(), rest)
    } else {
        let word = line.split_whitespace().next()?;
        (word.into(), &line[word.len()..])
    };
    *text = rest;
    Some(word)
}

/// The bytes up to the closing double quote, and the text after it.
fn unescape(mut text: &str) -> Option<(Vec<u8>, &str)> {
    let mut word = Vec::new();
    loop {
        let (plain, rest) = text.split_at(text.find(['"', '\\'])?);
        word.extend_from_slice(plain.as_bytes());
        let (byte, length) = match rest.as_bytes() {
            [b'"', ..] => return Some((word, &rest[1..])),
            [_, b'x', ..] => (u8::from_str_radix(rest.get(2..4)?, 16).ok()?, 4),
            [_, b'n', ..] => (b'\n', 2),
            [_, b'r', ..] => (b'\r', 2),
            [_, b't', ..] => (b'\t', 2),
            [_, byte @ (b'"' | b'\\'), ..] => (*byte, 2),
            _ => return None,
        };
        word.push(byte);
        text = &rest[length..];
    }
}

/// `bytes` in double quotes, escaped so that they read back as one word.
pub fn quoted(bytes: &[u8]) -> String {
    let mut text = String::from('"');
    for &byte in bytes {
        match byte {
            b'\'' => text.push('\''),
            _ => text.extend(byte.escape_ascii().map(char::from)),
        }
    }
    text + "\""
}

/// The start of `text`, short enough for a failure message.
pub fn abridged(text: impl fmt::Display) -> String {
    const LONGEST: usize = 600;
    let text = text.to_string();
    match text.char_indices().nth(LONGEST) {
        Some((end, _)) => format!("{} (and {} more bytes)", &text[..end], text.len() - end),
        None => text,
    }
}

impl fmt::Display for Words {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\".contains(byte);
        let shown = self.0.iter().map(|word| match !word.is_empty() && word.iter().all(is_plain) {
            true => String::from_utf8_lossy(word).into_owned(),
            false => quoted(word),
        });
        out.write_str(&shown.collect::<Vec<_>>().join(" "))
    }
}

impl fmt::Debug for Words {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

impl From<&str> for Words {
    fn from(mut line: &str) -> Self {
        Self(std::iter::from_fn(|| take_word(&mut line)).collect())
    }
}

impl From<String> for Words {
    fn from(line: String) -> Self {
        line.as_str().into()
    }
}

impl From<&String> for Words {
    fn from(line: &String) -> Self {
        line.as_str().into()
    }
}

impl From<&Words> for Words {
    fn from(words: &Words) -> Self {
        words.clone()
    }
}

impl<T: Word> FromIterator<T> for Words {
    fn from_iter<I: IntoIterator<Item = T>>(words: I) -> Self {
        Self(words.into_iter().map(|word| word.to_word()).collect())
    }
}

impl<T: Word, const N: usize> From<[T; N]> for Words {
    fn from(words: [T; N]) -> Self {
        words.into_iter().collect()
    }
}

impl<T: Word> From<&[T]> for Words {
    fn from(words: &[T]) -> Self {
        words.iter().collect()
    }
}

impl<T: Word> From<Vec<T>> for Words {
    fn from(words: Vec<T>) -> Self {
        words.into_iter().collect()
    }
}

/// Anything that can be one word: text, bytes, a number or a path.
pub trait Word {
    fn to_word(&self) -> Vec<u8>;
}

macro_rules! impl_word {
    ($($kind:ty),* => |$word:ident| $bytes:expr) => {
        $(impl Word for $kind {
            fn to_word(&self) -> Vec<u8> {
                let $word = self;
                $bytes
            }
        })*
    };
}

impl_word!(str, String, u16, i32, u32, i64, u64, u128, usize, f64 => |word| word.to_string().into());
impl_word!([u8], Vec<u8> => |word| word.to_vec());
impl_word!(Path, PathBuf => |word| word.as_os_str().as_encoded_bytes().to_vec());

impl<const N: usize> Word for [u8; N] {
    fn to_word(&self) -> Vec<u8> {
        self.to_vec()
    }
}

impl<T: Word + ?Sized> Word for &T {
    fn to_word(&self) -> Vec<u8> {
        (**self).to_word()
    }
}
