//! The items of a Lua 5.1 pattern. They are read as the search reaches them, so that a fault in a
//! part that is never reached is no error, as in Lua.

use std::ffi::CStr;

/// Why a search cannot go on.
pub type Fault = &'static CStr;

/// The bytes that one position may hold.
#[derive(Clone, Copy)]
pub enum Class<'a> {
    Any,
    Byte(u8),
    /// `%a` and its kin.
    Named(u8),
    /// What stands between `[` or `[^`, and `]`.
    Set {
        members: &'a [u8],
        is_negated: bool,
    },
}

#[derive(Clone, Copy)]
pub enum Repeat {
    Once,
    /// `?`
    Optional,
    /// `*` and `+`
    Most {
        at_least: usize,
    },
    /// `-`
    Fewest,
}

#[derive(Clone, Copy)]
pub enum Item<'a> {
    Bytes(Class<'a>, Repeat),
    Open,
    Close,
    /// `()`
    Position,
    /// `%1` to `%9`, and `%0`, which is never valid.
    Captured(u8),
    /// `%b`
    Balanced {
        open: u8,
        close: u8,
    },
    /// `%f`
    Frontier(Class<'a>),
    /// A last `$`.
    SubjectEnd,
    PatternEnd,
}

/// The first item of a pattern, and the rest.
#[inline(always)]
pub fn split_item(pattern: &[u8]) -> Result<(Item<'_>, &[u8]), Fault> {
    let (class, rest) = match pattern {
        [] => return Ok((Item::PatternEnd, pattern)),
        [b'$'] => return Ok((Item::SubjectEnd, &[])),
        [b'(', b')', rest @ ..] => return Ok((Item::Position, rest)),
        [b'(', rest @ ..] => return Ok((Item::Open, rest)),
        [b')', rest @ ..] => return Ok((Item::Close, rest)),
        [b'%', b'b', open, close, rest @ ..] => {
            return Ok((Item::Balanced { open: *open, close: *close }, rest));
        }
        [b'%', b'b', ..] => return Err(c"unbalanced pattern"),
        [b'%', b'f', b'[', rest @ ..] => {
            return split_set(rest).map(|(set, rest)| (Item::Frontier(set), rest));
        }
        [b'%', b'f', ..] => return Err(c"missing '[' after '%f' in pattern"),
        [b'%', digit @ b'0'..=b'9', rest @ ..] => return Ok((Item::Captured(digit - b'0'), rest)),
        [b'%'] => return Err(c"malformed pattern (ends with '%')"),
        [b'%', name, rest @ ..] => (Class::Named(*name), rest),
        [b'[', rest @ ..] => split_set(rest)?,
        [b'.', rest @ ..] => (Class::Any, rest),
        [byte, rest @ ..] => (Class::Byte(*byte), rest),
    };
    let (repeat, rest) = match rest {
        [b'?', rest @ ..] => (Repeat::Optional, rest),
        [b'*', rest @ ..] => (Repeat::Most { at_least: 0 }, rest),
        [b'+', rest @ ..] => (Repeat::Most { at_least: 1 }, rest),
        [b'-', rest @ ..] => (Repeat::Fewest, rest),
        _ => (Repeat::Once, rest),
    };
    Ok((Item::Bytes(class, repeat), rest))
}

/// Takes what follows a `[`. The first member may be a `]`.
#[inline]
fn split_set(pattern: &[u8]) -> Result<(Class<'_>, &[u8]), Fault> {
    let is_negated = pattern.first() == Some(&b'^');
    let pattern = &pattern[usize::from(is_negated)..];
    let mut len = 0;
    loop {
        match pattern.get(len) {
            None => return Err(c"malformed pattern (missing ']')"),
            Some(b']') if len > 0 => break,
            Some(b'%') => len += 2,
            Some(_) => len += 1,
        }
    }
    Ok((Class::Set { members: &pattern[..len], is_negated }, &pattern[len + 1..]))
}

impl Class<'_> {
    #[inline(always)]
    pub fn has(self, byte: u8) -> bool {
        match self {
            Self::Any => true,
            Self::Byte(only) => byte == only,
            Self::Named(name) => is_named(name, byte),
            Self::Set { members, is_negated } => is_member(members, byte) != is_negated,
        }
    }

    /// How many of the first bytes it has.
    #[inline(always)]
    pub fn prefix_len(self, bytes: &[u8]) -> usize {
        match self {
            Self::Any => bytes.len(),
            _ => bytes.iter().take_while(|byte| self.has(**byte)).count(),
        }
    }

    /// The steps that `has` can take.
    #[inline(always)]
    pub fn cost(self) -> usize {
        if let Self::Set { members, .. } = self { members.len() } else { 1 }
    }
}

/// A capital names the complement. What names no class stands for itself.
#[inline(always)]
fn is_named(name: u8, byte: u8) -> bool {
    let is_in_class = match name.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b'\t'..=b'\r' | b' '),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return byte == name,
    };
    is_in_class == name.is_ascii_lowercase()
}

#[inline]
fn is_member(mut members: &[u8], byte: u8) -> bool {
    loop {
        let (is_found, rest) = match members {
            [] => return false,
            // A range that ends in `%` leaves the byte after it unpaired, and Lua reads on.
            [b'%'] => return byte == b']',
            [b'%', name, rest @ ..] => (is_named(*name, byte), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [only, rest @ ..] => (byte == *only, rest),
        };
        if is_found {
            return true;
        }
        members = rest;
    }
}

/// A pattern ends at its first zero byte.
pub fn before_zero(pattern: &[u8]) -> &[u8] {
    &pattern[..memchr::memchr(0, pattern).unwrap_or(pattern.len())]
}
