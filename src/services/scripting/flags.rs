//! What a script declares about itself, in its first line or when it is registered.

use crate::commands::{Outcome, named_set, refuse_if};
use crate::config::split_words;
use crate::resp::error::{Error, excerpt};

const TWO_NAMES: Error =
    Error::fixed("ERR Invalid metadata value, name argument was given multiple times");
const BAD_NAME: Error = Error::fixed(
    "ERR Library names can only contain letters, numbers, or underscores(_) and must be at least \
     one character long",
);

named_set! {
    /// In the order of `FUNCTION LIST`.
    ScriptFlag, ScriptFlags {
        NoWrites "no-writes", AllowOom "allow-oom", AllowStale "allow-stale",
        NoCluster "no-cluster", AllowCrossSlotKeys "allow-cross-slot-keys",
    }
}

impl ScriptFlags {
    /// These and one more, if there is a flag of that name.
    pub fn with(self, name: &[u8]) -> Option<Self> {
        let flag = ScriptFlag::ALL.iter().find(|flag| flag.name().as_bytes() == name)?;
        Some(self.union(Self::of(&[*flag])))
    }
}

/// Parts a source at its first line break. The code keeps the break, and so its line numbers.
fn first_line(source: &[u8]) -> Option<(&[u8], &[u8])> {
    Some(source.split_at(memchr::memchr(b'\n', source)?))
}

/// The flags of a script, if it starts with `#!`, and its code.
pub fn parse_script(source: &[u8]) -> Outcome<(Option<ScriptFlags>, &[u8])> {
    if !source.starts_with(b"#!") {
        return Ok((None, source));
    }
    let refuse = |why, word: &[u8]| Error::general(format_args!("{why}: {}", excerpt(word)));
    let (line, code) = first_line(source).ok_or(Error::fixed("ERR Invalid script shebang"))?;
    let words = split_words(line).unwrap_or_default();
    let (engine, options) =
        words.split_first().ok_or(Error::fixed("ERR Invalid engine in script shebang"))?;
    if !engine.eq_ignore_ascii_case(b"#!lua") {
        return Err(refuse("Unexpected engine in script shebang", engine));
    }
    let mut flags = ScriptFlags::default();
    for option in options {
        let names = option.strip_prefix(b"flags=");
        let names = names.ok_or_else(|| refuse("Unknown lua shebang option", option))?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            let unexpected = || refuse("Unexpected flag in script shebang", name);
            flags = flags.with(name).ok_or_else(unexpected)?;
        }
    }
    Ok((Some(flags), code))
}

/// The name of a library, and its code.
pub fn parse_library(source: &[u8]) -> Outcome<(String, &[u8])> {
    const INVALID: Error = Error::fixed("ERR Invalid library metadata");
    refuse_if(!source.starts_with(b"#!"), Error::fixed("ERR Missing library metadata"))?;
    let (line, code) = first_line(source).ok_or(INVALID)?;
    let words = split_words(line).unwrap_or_default();
    let (engine, options) = words.split_first().ok_or(INVALID)?;
    let mut name = None;
    for option in options {
        let given = option.split_at_checked("name=".len());
        let Some((_, value)) = given.filter(|(key, _)| key.eq_ignore_ascii_case(b"name=")) else {
            let option = excerpt(option);
            return Err(Error::general(format_args!("Invalid metadata value given: {option}")));
        };
        refuse_if(name.replace(value).is_some(), TWO_NAMES)?;
    }
    let name = parse_name(name.ok_or(Error::fixed("ERR Library name was not given"))?)?;
    let engine = engine.strip_prefix(b"#!").unwrap_or_default();
    if !engine.eq_ignore_ascii_case(b"lua") {
        return Err(Error::general(format_args!("Engine '{}' not found", excerpt(engine))));
    }
    Ok((name, code))
}

/// The name of a library or of a function.
pub fn parse_name(name: &[u8]) -> Outcome<String> {
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    refuse_if(name.is_empty() || !name.iter().all(is_allowed), BAD_NAME)?;
    Ok(String::from_utf8_lossy(name).into_owned())
}
