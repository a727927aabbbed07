//! The `redis` table as a library sees it while it loads. It can register functions and reach no
//! data, so loading the same source always gives the same library.

use std::rc::Rc;

use mlua::{Function, Lua, Result, Table, Value};

use super::bridge::{Bridge, Registration};
use super::builtins::{Arguments, define};
use super::flags::{self, ScriptFlags};
use super::{failure, redis_table};
use crate::resp::Error;

/// Names and descriptions are copied out of the interpreter, where its memory limit does not count
/// them. These bound them instead.
const MAX_FUNCTIONS_PER_LIBRARY: usize = 10_000;
const MAX_LABEL_LEN: usize = 64 * 1024;
const NOT_LOADING: &str = "redis.register_function can only be called on FUNCTION LOAD command";
const NOT_NAMED: &str = "calling redis.register_function with a single argument is only applicable \
    to Lua table (representing named arguments).";
const FLAGS_NOT_TABLE: &str =
    "flags argument to redis.register_function must be a table representing function flags";

#[derive(Default)]
struct Declaration {
    name: Option<Vec<u8>>,
    description: Option<Vec<u8>>,
    flags: ScriptFlags,
    callback: Option<Function>,
}

pub fn table(lua: &Lua, bridge: &Rc<Bridge>) -> Result<Table> {
    let (table, bridge) = (redis_table::common(lua)?, bridge.clone());
    define(lua, &table, "register_function", move |given| register(&bridge, given))?;
    Ok(table)
}

fn refuse(why: &str) -> mlua::Error {
    failure::raise(Error::general(why))
}

fn register(bridge: &Bridge, given: &Arguments) -> Result<()> {
    let mut registered = bridge.registered.borrow_mut();
    let registered = registered.as_mut().ok_or_else(|| refuse(NOT_LOADING))?;
    let Declaration { name, description, flags, callback } = match given.values() {
        [Value::Table(named)] => by_name(given.lua, named)?,
        [_] => return Err(refuse(NOT_NAMED)),
        [name, callback] => by_position(given.lua, name, callback)?,
        _ => return Err(refuse("wrong number of arguments to redis.register_function")),
    };
    let missing = |what| refuse(&format!("redis.register_function must get a {what} argument"));
    let name = name.ok_or_else(|| missing("function name"))?;
    let callback = callback.ok_or_else(|| missing("callback"))?;
    let name = flags::parse_name(&name).map_err(failure::raise)?;
    if registered.iter().any(|other| other.name.eq_ignore_ascii_case(&name)) {
        return Err(refuse("Function already exists in the library"));
    }
    if registered.len() == MAX_FUNCTIONS_PER_LIBRARY {
        let why = format!("A library holds at most {MAX_FUNCTIONS_PER_LIBRARY} functions");
        return Err(refuse(&why));
    }
    let body = given.lua.create_registry_value(callback)?;
    registered.push(Registration { name, description, flags, body });
    Ok(())
}

/// The text of the argument that is described as `which`.
fn label(lua: &Lua, value: &Value, which: &str) -> Result<Vec<u8>> {
    let must = |what: &str| refuse(&format!("{which} to redis.register_function must be {what}"));
    let text = lua.coerce_string(value.clone())?.ok_or_else(|| must("a string"))?.as_bytes();
    if text.len() > MAX_LABEL_LEN {
        return Err(must(&format!("at most {MAX_LABEL_LEN} bytes long")));
    }
    Ok(text.to_vec())
}

fn function(value: &Value, which: &str) -> Result<Function> {
    let wrong = || refuse(&format!("{which} to redis.register_function must be a function"));
    value.as_function().cloned().ok_or_else(wrong)
}

fn by_position(lua: &Lua, name: &Value, callback: &Value) -> Result<Declaration> {
    Ok(Declaration {
        name: Some(label(lua, name, "first argument")?),
        callback: Some(function(callback, "second argument")?),
        ..Declaration::default()
    })
}

fn by_name(lua: &Lua, named: &Table) -> Result<Declaration> {
    let mut declared = Declaration::default();
    named.for_each(|key: Value, value: Value| {
        let key = label(lua, &key, "named argument key given")?.to_ascii_lowercase();
        let which = format!("{} argument given", String::from_utf8_lossy(&key));
        match key.as_slice() {
            b"function_name" => declared.name = Some(label(lua, &value, &which)?),
            b"description" => declared.description = Some(label(lua, &value, &which)?),
            b"callback" => declared.callback = Some(function(&value, &which)?),
            b"flags" => declared.flags = parse_flags(&value)?,
            _ => return Err(refuse("unknown argument given to redis.register_function")),
        }
        Ok(())
    })?;
    Ok(declared)
}

fn parse_flags(names: &Value) -> Result<ScriptFlags> {
    let names = names.as_table().ok_or_else(|| refuse(FLAGS_NOT_TABLE))?;
    names.sequence_values::<Value>().try_fold(ScriptFlags::default(), |flags, name| {
        let name = name?.as_string().map(|name| name.as_bytes().to_ascii_lowercase());
        name.and_then(|name| flags.with(&name)).ok_or_else(|| refuse("unknown flag given"))
    })
}
