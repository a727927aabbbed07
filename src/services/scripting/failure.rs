//! Errors on their way through Lua. One that Rust raises travels as an opaque value, and becomes
//! what Redis would have raised before a script can see it.

use mlua::{Lua, Result, Value};

use super::memory;
use crate::resp::Error;

/// The chunk name of `sandbox.lua`, whose lines mean nothing to a script's author.
pub const SANDBOX: &str = "=sandbox";
/// How many frames of built-in functions may lie between an error and the script that caused it.
const MAX_BUILTIN_FRAMES: usize = 16;
const OUT_OF_MEMORY: Error =
    Error::fixed("ERR Script needs more memory than the system or 'script-max-memory' allows");

/// An error reply, raised in Lua.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Raised(Error);

/// Raises an error that has its code already, as the functions of the `redis` table do.
pub fn raise(error: Error) -> mlua::Error {
    mlua::Error::external(Raised(error))
}

/// Raises a message with the caller's line before it, as Lua's own libraries do.
pub fn complain(lua: &Lua, message: impl std::fmt::Display) -> mlua::Error {
    mlua::Error::runtime(match place(lua) {
        Some(place) => format!("{}: {message}", place.trim_start_matches(['@', '='])),
        None => message.to_string(),
    })
}

/// The chunk and line of the innermost script, such as `@user_script:1`.
fn place(lua: &Lua) -> Option<String> {
    (1..=MAX_BUILTIN_FRAMES).find_map(|level| {
        lua.inspect_stack(level, |frame| {
            let (line, source) = (frame.current_line()?, frame.source());
            let name = source.source.filter(|name| name.starts_with(['@', '=']));
            let name = name.or(source.short_src).filter(|name| name != SANDBOX)?;
            Some(format!("{name}:{line}"))
        })?
    })
}

/// The error reply that was raised, or else Lua's message.
fn unwrap(error: &mlua::Error) -> std::result::Result<Error, String> {
    let mut cause = error;
    while let mlua::Error::CallbackError { cause: inner, .. } = cause {
        cause = inner;
    }
    if let Some(Raised(error)) = cause.downcast_ref() {
        return Ok(error.clone());
    }
    Err(match cause {
        mlua::Error::MemoryError(_) => memory::EXHAUSTED.to_owned(),
        mlua::Error::RuntimeError(message) | mlua::Error::SyntaxError { message, .. } => {
            message.split("\nstack traceback:").next().unwrap_or_default().to_owned()
        }
        other => other.to_string(),
    })
}

/// The text of an error, as Lua would give it.
pub fn message(error: &mlua::Error) -> String {
    unwrap(error).map_or_else(|message| message, |error| error.to_string())
}

fn from_message(message: &str) -> Error {
    if message == memory::EXHAUSTED { OUT_OF_MEMORY } else { Error::general(message) }
}

/// The reply for an error.
pub fn reply_for(error: &mlua::Error) -> Error {
    unwrap(error).unwrap_or_else(|message| from_message(&message))
}

/// What follows the line number in a message that blames the sandbox's wrapper of a function.
fn without_sandbox(message: &[u8]) -> Option<&[u8]> {
    let rest = message.strip_prefix(&SANDBOX.as_bytes()[1..])?.strip_prefix(b":")?;
    let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
    rest[digits..].strip_prefix(b": ")
}

/// What a script that catches `thrown` is given.
pub fn reveal(lua: &Lua, thrown: Value) -> Result<Value> {
    match &thrown {
        Value::Error(error) => match unwrap(error) {
            Ok(error) => lua.create_table_from([("err", error.text())]).map(Value::Table),
            Err(message) => lua.create_string(message).map(Value::String),
        },
        Value::String(message) => match without_sandbox(&message.as_bytes()) {
            Some(bare) => lua.create_string(bare).map(Value::String),
            None => Ok(Value::String(message.clone())),
        },
        _ => Ok(thrown),
    }
}

/// An error that no script caught.
pub struct Failure {
    pub error: Error,
    pub place: Option<String>,
}

impl Failure {
    /// Call while the stack that threw is still there.
    pub fn of(lua: &Lua, thrown: &Value) -> Self {
        let error = match thrown {
            Value::Error(error) => reply_for(error),
            Value::Table(table) => match table.raw_get("err") {
                Ok(Value::String(text)) => memory::text_of(&text).map_or(OUT_OF_MEMORY, Error::new),
                _ => Error::fixed("ERR unknown error"),
            },
            Value::String(text) => memory::text_of(text).map_or(OUT_OF_MEMORY, |text| {
                match without_sandbox(text.as_bytes()) {
                    Some(bare) => reply_for(&complain(lua, String::from_utf8_lossy(bare))),
                    None => from_message(&text),
                }
            }),
            other => Error::general(other.to_string().unwrap_or_default()),
        };
        Self { error, place: place(lua) }
    }

    /// The reply to the caller of the script `name`.
    pub fn reply(self, name: &str) -> Error {
        match self.place {
            Some(place) => Error::new(format!("{} script: {name}, on {place}.", self.error)),
            None => self.error,
        }
    }
}

impl From<mlua::Error> for Failure {
    fn from(error: mlua::Error) -> Self {
        Self { error: reply_for(&error), place: None }
    }
}
