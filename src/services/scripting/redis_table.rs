//! The `redis` table, which scripts also know as `server`.

use std::rc::Rc;

use mlua::{BorrowedBytes, Lua, Result, Table, Value};

use super::bridge::{Ask, Bridge};
use super::builtins::{Arguments, as_number, define};
use super::digest::digest;
use super::{conversion, failure, memory};
use crate::commands::REDIS_VERSION;
use crate::resp::number::Digits;
use crate::resp::{Error, Protocol};

/// The release of Valkey whose commands a script can count on.
const VALKEY_VERSION: &str = "9.1.0";
const LOG_LEVELS: [(&str, log::Level); 4] = [
    ("LOG_DEBUG", log::Level::Trace),
    ("LOG_VERBOSE", log::Level::Debug),
    ("LOG_NOTICE", log::Level::Info),
    ("LOG_WARNING", log::Level::Warn),
];
/// The rest of a longer message is left out of the log.
const MAX_LOG_MESSAGE: usize = 4096;
const REPLICATION_FLAGS: [(&str, u8); 5] =
    [("REPL_NONE", 0), ("REPL_AOF", 1), ("REPL_SLAVE", 2), ("REPL_REPLICA", 2), ("REPL_ALL", 3)];
const WRONG_ARGUMENTS: &str = "ERR wrong number or type of arguments";
const NO_COMMAND: &str = "ERR Please specify at least one argument for this redis lib call";
const NOT_WORDS: &str = "ERR Lua redis lib command arguments must be strings or integers";
const BAD_FLAGS: &str =
    "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.";

fn refuse<T>(text: &'static str) -> Result<T> {
    Err(failure::raise(Error::fixed(text)))
}

/// What is there also while a library loads.
pub fn common(lua: &Lua) -> Result<Table> {
    let table = lua.create_table_from(LOG_LEVELS.iter().map(|(name, _)| *name).zip(0..))?;
    for (name, version) in [("REDIS_VERSION", REDIS_VERSION), ("VALKEY_VERSION", VALKEY_VERSION)] {
        let parts = version.split('.').map(|part| part.parse().unwrap_or(0));
        table.raw_set(format!("{name}_NUM"), parts.fold(0, |high, part: u32| high << 8 | part))?;
        table.raw_set(name, version)?;
    }
    table.raw_set("SERVER_NAME", env!("CARGO_PKG_NAME"))?;
    define(lua, &table, "log", write_log)?;
    Ok(table)
}

pub fn when_running(lua: &Lua, bridge: &Rc<Bridge>) -> Result<Table> {
    let table = common(lua)?;
    let bridged = |name, run: fn(&Bridge, &Arguments) -> Result<Value>| {
        let bridge = bridge.clone();
        define(lua, &table, name, move |given| run(&bridge, given))
    };
    bridged("call", |bridge, given| send(bridge, given, Ask::Call)?.map_err(failure::raise))?;
    bridged("pcall", |bridge, given| match send(bridge, given, Ask::Call)? {
        Ok(value) => Ok(value),
        Err(error) => conversion::tagged(given.lua, "err", error.text()),
    })?;
    bridged("acl_check_cmd", |bridge, given| {
        let answer = send(bridge, given, Ask::CheckPermission)?.map_err(failure::raise)?;
        Ok(Value::Boolean(as_number(&answer) == Some(1.0)))
    })?;
    bridged("setresp", set_protocol)?;
    define(lua, &table, "sha1hex", sha1hex)?;
    define(lua, &table, "error_reply", error_reply)?;
    define(lua, &table, "status_reply", status_reply)?;
    define(lua, &table, "set_repl", check_replication_flags)?;
    REPLICATION_FLAGS.into_iter().try_for_each(|(name, value)| table.raw_set(name, value))?;
    // A script's effects are what is replicated, and no debugger is ever attached.
    define(lua, &table, "replicate_commands", |_| Ok(true))?;
    define(lua, &table, "breakpoint", |_| Ok(false))?;
    define(lua, &table, "debug", |_| Ok(()))?;
    Ok(table)
}

/// An argument of a command.
enum Word {
    Text(BorrowedBytes),
    Number(Digits),
}

impl Word {
    #[inline]
    fn of(value: &Value) -> Option<Self> {
        match value {
            Value::String(text) => Some(Self::Text(text.as_bytes())),
            // Adding zero turns -0, which no command takes for an integer, into 0.
            other => as_number(other).map(|number| Self::Number(Digits::double(number + 0.0))),
        }
    }
}

impl AsRef<[u8]> for Word {
    fn as_ref(&self) -> &[u8] {
        match self {
            Self::Text(bytes) => bytes,
            Self::Number(digits) => digits,
        }
    }
}

/// Sends a command to the server. The inner error is one that `redis.pcall` returns.
fn send(bridge: &Bridge, given: &Arguments, ask: Ask) -> Result<std::result::Result<Value, Error>> {
    let values = given.values();
    if values.is_empty() {
        return Ok(Err(Error::fixed(NO_COMMAND)));
    }
    let mut words = Vec::with_capacity(values.len());
    words.extend(values.iter().map_while(Word::of));
    if words.len() < values.len() {
        return Ok(Err(Error::fixed(NOT_WORDS)));
    }
    let len = words.iter().fold(0usize, |len, word| len.saturating_add(word.as_ref().len()));
    memory::check_buffer(given.lua, len)?;
    bridge.request.borrow_mut().assign(words.iter());
    bridge.send(ask)?;
    conversion::to_lua(given.lua, bridge.reply.borrow_mut().chain.flatten())
}

fn set_protocol(bridge: &Bridge, given: &Arguments) -> Result<Value> {
    if given.values().len() != 1 {
        return refuse("ERR redis.setresp() requires one argument.");
    }
    bridge.reply.borrow_mut().protocol = match given.integer(0) {
        Ok(2) => Protocol::Resp2,
        Ok(3) => Protocol::Resp3,
        _ => return refuse("ERR RESP version must be 2 or 3."),
    };
    Ok(Value::Nil)
}

/// `redis.set_repl` changes nothing: a write that the AOF lacked could make later ones fail when
/// they are replayed.
fn check_replication_flags(given: &Arguments) -> Result<()> {
    if given.values().len() != 1 {
        return refuse("ERR redis.set_repl() requires one argument.");
    }
    if (0..=3).contains(&given.integer(0).unwrap_or(0)) { Ok(()) } else { refuse(BAD_FLAGS) }
}

fn sha1hex(given: &Arguments) -> Result<mlua::LuaString> {
    let [value] = given.values() else { return refuse("ERR wrong number of arguments") };
    let text = given.lua.coerce_string(value.clone())?.map(|text| text.as_bytes());
    given.lua.create_string(digest(text.as_deref().unwrap_or_default()))
}

fn status_reply(given: &Arguments) -> Result<Value> {
    match given.values() {
        [text @ Value::String(_)] => conversion::tagged(given.lua, "ok", text),
        _ => conversion::tagged(given.lua, "err", WRONG_ARGUMENTS),
    }
}

fn error_reply(given: &Arguments) -> Result<Value> {
    let [Value::String(text)] = given.values() else {
        return conversion::tagged(given.lua, "err", WRONG_ARGUMENTS);
    };
    let text = memory::text_of(text)?;
    let text = text.strip_prefix('-').unwrap_or(&text);
    let (code, cause) = text.split_once(' ').unwrap_or(("ERR", text));
    conversion::tagged(given.lua, "err", format!("{code} {}", cause.trim_matches(['\r', '\n'])))
}

fn write_log(given: &Arguments) -> Result<()> {
    let Some(parts @ [_, ..]) = given.values().get(1..) else {
        return refuse("ERR redis.log() requires two arguments or more.");
    };
    let Ok(level) = given.integer(0) else {
        return refuse("ERR First argument must be a number (log level).");
    };
    let level = usize::try_from(level).ok().and_then(|level| LOG_LEVELS.get(level));
    let Some((_, level)) = level else { return refuse("ERR Invalid log level.") };
    let mut message = Vec::new();
    for part in parts {
        let Some(text) = given.lua.coerce_string(part.clone())? else { continue };
        let room = MAX_LOG_MESSAGE.saturating_sub(message.len());
        message.extend(text.as_bytes().iter().chain(b" ").take(room));
    }
    log::log!(*level, "{}", String::from_utf8_lossy(&message).trim_end());
    Ok(())
}
