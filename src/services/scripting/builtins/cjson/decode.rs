//! JSON as Lua values. Strings need not be UTF-8, and an error names the character at fault.

use std::borrow::Cow;

use super::{ARRAY_MARK, Settings};
use crate::services::scripting::builtins::prelude::*;

pub fn decode(given: &Arguments, settings: &Settings, text: &[u8]) -> Result<Value> {
    if text.len() >= 2 && text[..2].contains(&0) {
        return Err(given.error("JSON parser does not support UTF-16 or UTF-32"));
    }
    // A string with escapes is copied.
    memory::check_buffer(given.lua, text.len())?;
    let mark = || given.lua.create_table_from([(ARRAY_MARK, true)]);
    let array_metatable = settings.marks_arrays.then(mark).transpose()?;
    let mut decoder =
        Decoder { given, settings, array_metatable, text, position: 0, token_start: 0 };
    memory::decoding(given.lua, text.len(), || {
        let first = decoder.token();
        let value = decoder.value(first, 0)?;
        match decoder.token() {
            Token::End => Ok(value),
            other => Err(decoder.unexpected("the end", &other)),
        }
    })
}

enum Token<'a> {
    /// One of `{}[]:,`.
    Mark(u8),
    String(Cow<'a, [u8]>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

impl Token<'_> {
    fn name(&self) -> &'static str {
        match self {
            Self::Mark(b'{') => "T_OBJ_BEGIN",
            Self::Mark(b'}') => "T_OBJ_END",
            Self::Mark(b'[') => "T_ARR_BEGIN",
            Self::Mark(b']') => "T_ARR_END",
            Self::Mark(b':') => "T_COLON",
            Self::Mark(_) => "T_COMMA",
            Self::String(_) => "T_STRING",
            Self::Number(_) => "T_NUMBER",
            Self::Boolean(_) => "T_BOOLEAN",
            Self::Null => "T_NULL",
            Self::End => "T_END",
            Self::Invalid(fault) => fault,
        }
    }
}

struct Decoder<'a> {
    given: &'a Arguments<'a>,
    settings: &'a Settings,
    array_metatable: Option<Table>,
    text: &'a [u8],
    /// Never beyond the end of `text`.
    position: usize,
    token_start: usize,
}

impl<'a> Decoder<'a> {
    fn unexpected(&self, expected: &str, token: &Token) -> mlua::Error {
        let at = if matches!(token, Token::Invalid(_)) { self.position } else { self.token_start };
        let (found, at) = (token.name(), at + 1);
        self.given.error(format_args!("Expected {expected} but found {found} at character {at}"))
    }

    fn value(&mut self, token: Token, depth: usize) -> Result<Value> {
        self.given.spend(1)?;
        match token {
            Token::String(text) => self.given.lua.create_string(text).map(Value::String),
            Token::Number(number) => Ok(Value::Number(number)),
            Token::Boolean(value) => Ok(Value::Boolean(value)),
            Token::Null => Ok(Value::NULL),
            Token::Mark(b'{' | b'[') if depth >= self.settings.decode_depth.min(MAX_NESTING) => {
                let (depth, at) = (depth + 1, self.position);
                let what = "too many nested data structures";
                Err(self.given.error(format_args!("Found {what} ({depth}) at character {at}")))
            }
            Token::Mark(b'{') => self.container(b'}', "comma or object end", depth + 1),
            Token::Mark(b'[') => self.container(b']', "comma or array end", depth + 1),
            other => Err(self.unexpected("value", &other)),
        }
    }

    /// An object or an array, up to the mark `close`.
    fn container(&mut self, close: u8, after_element: &str, depth: usize) -> Result<Value> {
        let table = self.given.lua.create_table()?;
        if close == b']' && self.array_metatable.is_some() {
            table.set_metatable(self.array_metatable.clone())?;
        }
        for index in 1.. {
            match self.token() {
                Token::Mark(mark) if mark == close && index == 1 => break,
                token if close == b']' => table.raw_seti(index, self.value(token, depth)?)?,
                Token::String(key) => {
                    table.raw_set(self.given.lua.create_string(key)?, self.member(depth)?)?
                }
                other => return Err(self.unexpected("object key string", &other)),
            }
            match self.token() {
                Token::Mark(b',') => {}
                Token::Mark(mark) if mark == close => break,
                other => return Err(self.unexpected(after_element, &other)),
            }
        }
        Ok(Value::Table(table))
    }

    /// What follows a key.
    fn member(&mut self, depth: usize) -> Result<Value> {
        match self.token() {
            Token::Mark(b':') => {
                let token = self.token();
                self.value(token, depth)
            }
            other => Err(self.unexpected("colon", &other)),
        }
    }

    fn rest(&self) -> &'a [u8] {
        &self.text[self.position..]
    }

    fn token(&mut self) -> Token<'a> {
        self.position += self.rest().iter().take_while(|byte| b" \t\n\r".contains(byte)).count();
        self.token_start = self.position;
        let (token, len) = match self.rest() {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => return self.string().map_or_else(Token::Invalid, Token::String),
            [b't', b'r', b'u', b'e', ..] => (Token::Boolean(true), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Boolean(false), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Null, 4),
            rest => match number(rest) {
                Some((value, len)) if self.settings.is_lenient || is_strict(&rest[..len]) => {
                    (Token::Number(value), len)
                }
                _ if matches!(rest, [b'-' | b'0'..=b'9', ..]) => {
                    (Token::Invalid("invalid number"), 0)
                }
                _ => (Token::Invalid("invalid token"), 0),
            },
        };
        self.position += len;
        token
    }

    fn string(&mut self) -> std::result::Result<Cow<'a, [u8]>, &'static str> {
        let mut unescaped = Vec::new();
        self.position += 1;
        loop {
            let rest = self.rest();
            let (plain, rest) =
                rest.split_at(memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len()));
            self.position += plain.len();
            match rest {
                [b'"', ..] => {
                    self.position += 1;
                    if unescaped.is_empty() {
                        return Ok(plain.into());
                    }
                    unescaped.extend_from_slice(plain);
                    return Ok(unescaped.into());
                }
                [b'\\', ..] => {
                    let (character, len) = escape(rest)?;
                    unescaped.extend_from_slice(plain);
                    unescaped.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                    self.position += len;
                }
                _ => return Err("unexpected end of string"),
            }
        }
    }
}

/// The character that an escape at the start of `text` stands for, and the escape's length.
fn escape(text: &[u8]) -> std::result::Result<(char, usize), &'static str> {
    let character = match text.get(1) {
        Some(&byte @ (b'"' | b'\\' | b'/')) => byte.into(),
        Some(b'b') => '\x08',
        Some(b't') => '\t',
        Some(b'n') => '\n',
        Some(b'f') => '\x0c',
        Some(b'r') => '\r',
        Some(b'u') => {
            let units = text.chunks_exact(6).map_while(|escape| {
                let value = |digit: u8| char::from(digit).to_digit(16);
                let mut digits = escape.strip_prefix(b"\\u")?.iter();
                digits.try_fold(0, |high, digit| Some(high << 4 | value(*digit)? as u16))
            });
            let character = char::decode_utf16(units).next().and_then(|decoded| decoded.ok());
            let character = character.ok_or("invalid unicode escape code")?;
            return Ok((character, 6 * character.len_utf16()));
        }
        _ => return Err("invalid escape code"),
    };
    Ok((character, 2))
}

/// The number at the start of `text`, in decimal, in hexadecimal or by name, and its length.
fn number(text: &[u8]) -> Option<(f64, usize)> {
    let is_part = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
    let len = text.iter().take_while(is_part).count();
    let word = str::from_utf8(&text[..len]).ok()?;
    let value = word.parse().ok().or_else(|| {
        let (sign, digits) = word.split_once("0x").or_else(|| word.split_once("0X"))?;
        let size = u64::from_str_radix(digits, 16).ok()? as f64;
        matches!(sign, "" | "+" | "-").then_some(if sign == "-" { -size } else { size })
    })?;
    Some((value, len))
}

/// Whether a number starts as JSON requires.
fn is_strict(number: &[u8]) -> bool {
    match number.strip_prefix(b"-").unwrap_or(number) {
        [b'0', b'0'..=b'9' | b'x' | b'X', ..] => false,
        digits => digits.first().is_some_and(u8::is_ascii_digit),
    }
}
