//! `getfenv` and `setfenv`, for `lua-enable-insecure-api`. A cached script and the functions of a
//! library outlive a run, so each gets its environment back when the run ends.
//!
//! They cannot be part of `sandbox.lua`: a tail call of a function that is written in Lua would
//! drop the very frame that it asks about.

use std::cell::RefCell;
use std::rc::Rc;

use mlua::{Function, Lua, Result, Table, Value};

use super::builtins::{Arguments, define};

pub struct Environments {
    /// What scripts know as `_G`.
    globals: Table,
    /// For each function whose environment this run has changed, the one that it had before.
    originals: RefCell<Option<Table>>,
}

impl Environments {
    /// Puts the two functions into `api`.
    pub fn install(lua: &Lua, api: &Table, globals: Table) -> Result<Rc<Self>> {
        let environments = Rc::new(Self { globals, originals: RefCell::default() });
        let (getter, setter) = (environments.clone(), environments.clone());
        define(lua, api, "getfenv", move |given| getter.get(given))?;
        define(lua, api, "setfenv", move |given| setter.set(given))?;
        Ok(environments)
    }

    fn get(&self, given: &Arguments) -> Result<Table> {
        let subject = match given.get(0) {
            Value::Nil => function_at(given, 1)?,
            _ => subject_of(given)?,
        };
        let own = subject.and_then(|function| own_environment(given.lua, &function));
        Ok(own.unwrap_or_else(|| self.globals.clone()))
    }

    fn set(&self, given: &Arguments) -> Result<Function> {
        let (environment, subject) = (given.table(1)?, subject_of(given)?);
        let old = subject.as_ref().and_then(|function| own_environment(given.lua, function));
        let Some((function, old)) = subject.zip(old) else {
            return Err(given.error("'setfenv' cannot change environment of given object"));
        };
        let originals = self.originals(given.lua)?;
        if originals.raw_get::<Value>(&function)?.is_nil() {
            originals.raw_set(&function, old)?;
        }
        function.set_environment(environment).and(Ok(function))
    }

    fn originals(&self, lua: &Lua) -> Result<Table> {
        if let Some(originals) = &*self.originals.borrow() {
            return Ok(originals.clone());
        }
        let originals = lua.create_table()?;
        originals.set_metatable(Some(lua.create_table_from([("__mode", "k")])?))?;
        self.originals.replace(Some(originals.clone()));
        Ok(originals)
    }

    /// Undoes what a run has changed.
    pub fn restore(&self) -> Result<()> {
        let Some(originals) = self.originals.take() else { return Ok(()) };
        originals.for_each(|function: Function, old| function.set_environment(old).map(drop))
    }
}

/// The function that the first argument is, or whose level on the stack it is.
fn subject_of(given: &Arguments) -> Result<Option<Function>> {
    if let Value::Function(function) = given.get(0) {
        return Ok(Some(function));
    }
    let level = usize::try_from(given.integer(0)?);
    function_at(given, level.map_err(|_| given.bad(0, "level must be non-negative"))?)
}

/// None for level 0, which stands for the interpreter as a whole.
fn function_at(given: &Arguments, level: usize) -> Result<Option<Function>> {
    if level == 0 {
        return Ok(None);
    }
    // Lua takes a level as an `int`.
    let frame = given.lua.inspect_stack(level.min(i32::MAX as usize), |frame| {
        (frame.source().what != "tail").then(|| frame.function())
    });
    let is_gone = format_args!("no function environment for tail call at level {level}");
    let function = frame.ok_or_else(|| given.bad(0, "invalid level"))?;
    function.ok_or_else(|| given.error(is_gone)).map(Some)
}

/// None for a built-in function. Those of the sandbox have Lua's real globals, which no script may
/// reach.
fn own_environment(lua: &Lua, function: &Function) -> Option<Table> {
    function.environment().filter(|environment| *environment != lua.globals())
}
