//! The regular expressions of `ARGREP`: POSIX's extended syntax, on bytes, with the escapes and
//! options that Redis adds.
//!
//! They are put into the syntax of the `regex` crate, which matches in linear time. Every literal
//! is written as a hexadecimal escape, so that nothing takes on a meaning that only the crate has.

use regex::bytes::{Regex, RegexBuilder};

use crate::commands::prelude::*;

const MAX_REPEAT: u32 = 255;

const EMPTY: Error = Error::fixed("ERR regular expression is empty");
const BACKREFERENCE: Error =
    Error::fixed("ERR regular expression backreferences are not supported");
const BAD_COUNT: &str = "Invalid contents of {}";
const BAD_RANGE: &str = "Invalid character range";
const BAD_SYNTAX: &str = "Invalid regexp";
const CLASSES: [&str; 12] = [
    "alnum", "alpha", "blank", "cntrl", "digit", "graph", "lower", "print", "punct", "space",
    "upper", "xdigit",
];

fn invalid(cause: &str) -> Error {
    Error::general(format_args!("invalid regular expression: {cause}"))
}

/// `room` is the memory that it may take.
pub fn compile(text: &[u8], ignores_case: bool, room: usize) -> Outcome<Regex> {
    refuse_if(text.is_empty(), EMPTY)?;
    let mut translation =
        Translation { rest: text, out: String::new(), groups: Vec::new(), atom: None };
    translation.run()?;
    let mut builder = RegexBuilder::new(&translation.out);
    builder.unicode(false).dot_matches_new_line(true).case_insensitive(ignores_case);
    builder.size_limit(room).build().map_err(|cause| match cause {
        regex::Error::CompiledTooBig(_) => invalid("Out of memory"),
        _ => invalid("Nested too deeply"),
    })
}

struct Translation<'a> {
    rest: &'a [u8],
    out: String,
    /// Where each open group begins in `out`.
    groups: Vec<usize>,
    /// Where the part begins that a repetition would apply to, if there is one.
    atom: Option<usize>,
}

impl<'a> Translation<'a> {
    fn run(&mut self) -> Outcome {
        while let Some(byte) = self.next() {
            let start = self.out.len();
            let repeated = self.atom.replace(start);
            match byte {
                b'*' | b'+' | b'?' | b'{' => self.repeat(byte, repeated)?,
                b'(' => self.open_group()?,
                b')' if !self.groups.is_empty() => {
                    self.out.push(')');
                    self.atom = self.groups.pop();
                }
                b'|' => {
                    self.out.push('|');
                    self.atom = None;
                }
                b'.' | b'^' | b'$' => self.out.push(byte.into()),
                b'[' => self.class()?,
                b'\\' => self.escape()?,
                _ => self.literal(byte),
            }
        }
        refuse_if(!self.groups.is_empty(), invalid("Missing ')'"))
    }

    fn next(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    fn skip(&mut self, expected: &[u8]) -> bool {
        self.rest.strip_prefix(expected).map(|rest| self.rest = rest).is_some()
    }

    fn take_while(&mut self, most: usize, passes: impl Fn(&u8) -> bool) -> &'a str {
        let len = self.rest.iter().take(most).take_while(|byte| passes(byte)).count();
        str::from_utf8(self.rest.split_off(..len).unwrap_or_default()).unwrap_or_default()
    }

    fn literal(&mut self, byte: u8) {
        self.out += &format!("\\x{byte:02x}");
    }

    /// With nothing before it, a repetition applies to the empty string.
    fn repeat(&mut self, operator: u8, atom: Option<usize>) -> Outcome {
        let times = if operator == b'{' { self.counts()? } else { char::from(operator).into() };
        // Whether it is lazy changes nothing, when all that matters is whether there is a match.
        if !self.skip(b"?") && matches!(self.rest, [b'*' | b'+', ..]) {
            return Err(invalid("Invalid use of repetition operators"));
        }
        let start = atom.unwrap_or(self.out.len());
        self.out.insert_str(start, "(?:");
        self.out += &format!("){times}");
        self.atom = Some(start);
        Ok(())
    }

    fn counts(&mut self) -> Outcome<String> {
        refuse_if(self.rest.is_empty(), invalid("Missing '}'"))?;
        let least = self.count();
        let is_range = self.skip(b",");
        let most = if is_range { self.count() } else { least };
        let is_backwards = least.zip(most).is_some_and(|(least, most)| least > most);
        refuse_if(is_backwards, invalid(BAD_COUNT))?;
        if least.max(most) > Some(MAX_REPEAT) {
            return Err(invalid(&format!("Maximum repetition in {{}} larger than {MAX_REPEAT}")));
        }
        refuse_if(!(is_range || least.is_some()) || !self.skip(b"}"), invalid(BAD_COUNT))?;
        let most = most.map(|most| most.to_string()).unwrap_or_default();
        Ok(format!("{{{},{most}}}", least.unwrap_or(0)))
    }

    fn count(&mut self) -> Option<u32> {
        let digits = self.take_while(usize::MAX, u8::is_ascii_digit);
        (!digits.is_empty()).then(|| digits.parse().unwrap_or(u32::MAX))
    }

    /// A group, a comment, or options for the rest of the group that it is in.
    fn open_group(&mut self) -> Outcome {
        self.atom = None;
        let start = self.out.len();
        let mut flags = String::new();
        if self.skip(b"?") {
            let letters = self.take_while(usize::MAX, |byte| b"inrU-".contains(byte));
            let (on, off) = letters.split_once('-').unwrap_or((letters, ""));
            if letters.contains('i') {
                flags += if on.contains('i') && !off.contains('i') { "i" } else { "-i" };
            }
            match self.next() {
                Some(b':') => {}
                Some(b')') if flags.is_empty() => return Ok(()),
                Some(b')') => {
                    self.out += &format!("(?{flags})");
                    return Ok(());
                }
                Some(b'#') => {
                    self.take_while(usize::MAX, |&byte| byte != b')');
                    return refuse_if(!self.skip(b")"), invalid(BAD_SYNTAX));
                }
                _ => return Err(invalid(BAD_SYNTAX)),
            }
        }
        self.out += &format!("(?{flags}:");
        self.groups.push(start);
        Ok(())
    }

    /// In brackets a backslash is an ordinary byte, and so is a `]` that comes first.
    fn class(&mut self) -> Outcome {
        let is_negated = self.skip(b"^");
        self.out += if is_negated { "[^" } else { "[" };
        let mut is_first = true;
        loop {
            match *self.rest {
                [] => return Err(invalid("Missing ']'")),
                [b']', ..] if !is_first => break,
                [low, b'-', high, ..] if high != b']' => {
                    refuse_if(low > high, invalid(BAD_RANGE))?;
                    self.out += &format!("\\x{low:02x}-\\x{high:02x}");
                    self.rest = &self.rest[3..];
                }
                [b'[', b'.' | b'=', ..] => return Err(invalid("Unknown collating element")),
                [b'[', b':', ..] => {
                    let mut forms = CLASSES.iter().map(|name| format!("[:{name}:]"));
                    let form = forms.find(|form| self.skip(form.as_bytes()));
                    self.out += &form.ok_or_else(|| invalid("Unknown character class name"))?;
                }
                [b'-', next, ..] if next != b']' && !is_first => return Err(invalid(BAD_RANGE)),
                [byte, ..] => {
                    self.literal(byte);
                    self.next();
                }
            }
            is_first = false;
        }
        self.next();
        self.out.push(']');
        Ok(())
    }

    fn escape(&mut self) -> Outcome {
        match self.next().ok_or_else(|| invalid("Trailing backslash"))? {
            b'0'..=b'9' => return Err(BACKREFERENCE),
            b'<' => self.out += r"\b{start}",
            b'>' => self.out += r"\b{end}",
            b'e' => self.literal(0x1b),
            b'x' => self.hexadecimal()?,
            b'Q' => {
                while let Some(byte) = (!self.skip(br"\E")).then(|| self.next()).flatten() {
                    self.atom = Some(self.out.len());
                    self.literal(byte);
                }
            }
            letter if b"afnrtbBdDsSwW".contains(&letter) => self.out.extend(['\\', letter.into()]),
            other => self.literal(other),
        }
        Ok(())
    }

    fn hexadecimal(&mut self) -> Outcome {
        let is_braced = self.skip(b"{");
        let digits = self.take_while(if is_braced { usize::MAX } else { 2 }, u8::is_ascii_hexdigit);
        refuse_if(is_braced && !self.skip(b"}"), invalid("Missing '}'"))?;
        match u8::from_str_radix(&format!("0{digits}"), 16) {
            Ok(byte) => self.literal(byte),
            // No byte is that high.
            Err(_) => self.out += r"[^\x00-\xff]",
        }
        Ok(())
    }
}
