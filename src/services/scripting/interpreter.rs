//! One sandboxed Lua state. Code runs in it only under a memory limit and a hook that can stop it.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use mlua::chunk::ChunkMode;
use mlua::{
    Function, HookTriggers, IntoLuaMulti, Lua, LuaString, RegistryKey, StdLib, Table, Value,
    VmState,
};

use super::bridge::{self, Ask, Bridge, Registration};
use super::builtins::{self, JsonSettings};
use super::environments::Environments;
use super::failure::{self, Failure};
use super::flags::ScriptFlags;
use super::{conversion, memory, redis_table, registration, vm};
use crate::commands::Outcome;
use crate::resp::{Args, Error};

/// Lua's lexer counts the `=` of a long bracket in an `int`, and reads out of bounds if a source of
/// 2 GiB makes that overflow (CVE-2025-46819).
const MAX_SOURCE_LEN: usize = 512 * 1024 * 1024;
/// What Lua needs for a string in a table, besides its bytes.
const ARGUMENT_OVERHEAD: usize = 96;
/// Lua collects only while it allocates, so what a run leaves beyond this is collected after it.
const MAX_LEFTOVERS: usize = 16 * 1024 * 1024;
/// A heap this small is collected before it is measured, which takes next to no time.
const SMALL_HEAP: usize = 512 * 1024;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Script,
    Function,
}

impl Kind {
    /// What other clients are told while one of this kind runs past its time.
    pub fn busy(self) -> Error {
        let container = if self == Self::Script { "SCRIPT" } else { "FUNCTION" };
        Error::new(format!(
            "BUSY Redis is busy running a script. You can only call {container} KILL or SHUTDOWN NOSAVE."
        ))
    }
}

/// What compiling or loading code may take.
#[derive(Clone, Copy)]
pub struct Limits {
    /// In bytes. Zero is no limit.
    pub memory: usize,
    pub time: Duration,
}

impl Limits {
    /// For code that has been accepted before.
    pub const NONE: Self = Self { memory: 0, time: Duration::MAX };
}

/// A script or a function, ready to run.
pub struct Program {
    pub kind: Kind,
    /// For a script, its SHA-1.
    pub name: String,
    pub description: Option<Vec<u8>>,
    /// Absent from a script with no `#!` line, which is checked command by command.
    pub flags: Option<ScriptFlags>,
    pub(super) body: RegistryKey,
    /// The text of a script. It is kept in the interpreter, so that the memory limit counts it.
    pub(super) source: Option<RegistryKey>,
    pub(super) interpreter: Rc<Interpreter>,
}

impl Program {
    /// None for a function, whose text is its library's.
    pub fn source(&self) -> Option<impl AsRef<[u8]>> {
        let source = self.interpreter.lua.registry_value::<LuaString>(self.source.as_ref()?);
        Some(source.ok()?.as_bytes())
    }
}

/// An interpreter that starts when it is first needed.
#[derive(Clone, Default)]
pub struct OnDemand(Option<Rc<Interpreter>>);

impl OnDemand {
    pub fn get(&mut self) -> Outcome<Rc<Interpreter>> {
        let interpreter = match self.0.take() {
            Some(started) => started,
            None => Rc::new(Interpreter::new().map_err(|error| failure::reply_for(&error))?),
        };
        Ok(self.0.insert(interpreter).clone())
    }

    pub fn memory(&self) -> usize {
        let Some(interpreter) = &self.0 else { return 0 };
        if interpreter.lua.used_memory() < SMALL_HEAP {
            interpreter.collect();
        }
        interpreter.lua.used_memory()
    }

    pub fn allocated(&self) -> usize {
        self.0.as_ref().map_or(0, |interpreter| interpreter.lua.used_memory())
    }
}

pub struct Interpreter {
    pub bridge: Rc<Bridge>,
    json: Rc<Cell<JsonSettings>>,
    globals: Table,
    environments: Rc<Environments>,
    run_script: Function,
    run_function: Function,
    run_library: Function,
    /// The size of the heap after it was last collected in full.
    live_bytes: Cell<usize>,
    pub lua: Lua,
}

/// Why Lua's compiler must not be given `code`.
fn fault_of_source(code: &[u8]) -> Option<String> {
    if code.len() > MAX_SOURCE_LEN {
        return Some(format!("source is longer than {MAX_SOURCE_LEN} bytes"));
    }
    code.starts_with(b"\x1b").then(|| "attempt to load a binary chunk (mode is 't')".to_owned())
}

fn compile_text(lua: &Lua, globals: Table, name: &str, code: &[u8]) -> mlua::Result<Function> {
    if let Some(fault) = fault_of_source(code) {
        return Err(mlua::Error::runtime(fault));
    }
    let chunk = lua.load(code).set_name(name).set_mode(ChunkMode::Text);
    chunk.set_environment(globals).into_function()
}

/// The functions that `sandbox.lua` builds on, and keeps from scripts.
fn natives(lua: &Lua, bridge: &Rc<Bridge>) -> mlua::Result<Table> {
    let natives = builtins::random(lua)?;
    builtins::define(lua, &natives, "fault_of_source", |given| {
        Ok(fault_of_source(&given.string(0)?.as_bytes()))
    })?;
    let define = |name, run: fn(&Lua, &Bridge, Value) -> mlua::Result<Value>| {
        let bridge = bridge.clone();
        natives.raw_set(name, lua.create_function(move |lua, value| run(lua, &bridge, value))?)
    };
    define("report", |_, bridge, nil| bridge.send(Ask::Report).and(Ok(nil)))?;
    define("is_stopped", |_, bridge, _| Ok(Value::Boolean(bridge.check_stop().is_err())))?;
    define("reveal", |lua, bridge, thrown| {
        bridge.check_stop().and_then(|()| failure::reveal(lua, thrown))
    })?;
    define("record_failure", |lua, bridge, thrown| {
        bridge.failure.replace(Some(Failure::of(lua, &thrown)));
        Ok(Value::Nil)
    })?;
    Ok(natives)
}

impl Interpreter {
    fn new() -> mlua::Result<Self> {
        let standard = StdLib::MATH | StdLib::OS | StdLib::STRING | StdLib::TABLE;
        let lua = Lua::new_with(standard, Default::default())?;
        let (bridge, json) = (Rc::new(Bridge::default()), Rc::default());
        lua.set_app_data(bridge.clone());
        builtins::replace_stock_functions(&lua)?;
        let libraries = builtins::libraries(&lua, &json)?;
        libraries.raw_set("redis", redis_table::when_running(&lua, &bridge)?)?;
        let parts = (natives(&lua, &bridge)?, libraries, registration::table(&lua, &bridge)?);
        let sandbox = lua.load(include_str!("sandbox.lua")).set_name(failure::SANDBOX);
        let (globals, insecure_api, run_script, run_function, run_library) = sandbox.call(parts)?;
        let environments = Environments::install(&lua, &insecure_api, Table::clone(&globals))?;
        let triggers = HookTriggers::new().every_nth_instruction(vm::MAX_HOOK_INTERVAL as u32);
        lua.set_global_hook(triggers, |lua, _| bridge::report(lua).map(|()| VmState::Continue))?;
        let live_bytes = Cell::new(lua.used_memory());
        Ok(Self {
            bridge,
            json,
            globals,
            environments,
            run_script,
            run_function,
            run_library,
            live_bytes,
            lua,
        })
    }

    pub fn compile(&self, kind: Kind, code: &[u8], limits: Limits) -> Outcome<RegistryKey> {
        let (name, what) = match kind {
            Kind::Script => ("@user_script", "script (new function)"),
            Kind::Function => ("@user_function", "function"),
        };
        let lua = &self.lua;
        lua.expire_registry_values();
        self.tidy(limits.memory);
        let compile = || compile_text(lua, self.globals.clone(), name, code);
        let compiled = memory::with_limit(lua, limits.memory, compile);
        compiled.and_then(|body| lua.create_registry_value(body)).map_err(|error| {
            Error::general(format_args!("Error compiling {what}: {}", failure::message(&error)))
        })
    }

    /// A copy of `text` that lasts as long as the key.
    pub fn keep(&self, text: &[u8], limits: Limits) -> Outcome<RegistryKey> {
        let copy = memory::with_limit(&self.lua, limits.memory, || self.lua.create_string(text));
        let kept = copy.and_then(|copy| self.lua.create_registry_value(copy));
        kept.map_err(|error| failure::reply_for(&error))
    }

    /// Runs a program, while `serve` answers what it asks.
    pub fn run(
        &self,
        program: &Program,
        [keys, arguments]: [Args; 2],
        has_insecure_api: bool,
        memory_limit: usize,
        serve: impl FnMut(Ask) -> Outcome,
    ) -> Result<Value, Failure> {
        let entry = match program.kind {
            Kind::Script => &self.run_script,
            Kind::Function => &self.run_function,
        };
        self.json.take();
        let overhead = (keys.len() + arguments.len()) * ARGUMENT_OVERHEAD;
        memory::require(vm::system_has_room(arguments.encoded().len() + overhead))?;
        let sequence = |args: Args| self.lua.create_sequence_from(args.map(conversion::string));
        let input = (&program.body, sequence(keys)?, sequence(arguments)?, has_insecure_api);
        let outcome = self.enter(entry, input, memory_limit, serve);
        self.environments.restore()?;
        outcome
    }

    /// Runs the code of a library, and gives the functions that it registered.
    pub fn load_library(&self, code: &[u8], limits: Limits) -> Outcome<Vec<Registration>> {
        let body = self.compile(Kind::Function, code, limits)?;
        let started = Instant::now();
        let watch = |_| match started.elapsed() > limits.time {
            true => Err(Error::fixed("ERR FUNCTION LOAD timeout")),
            false => Ok(()),
        };
        self.bridge.registered.replace(Some(Vec::new()));
        let outcome = self.enter(&self.run_library, &body, limits.memory, watch);
        let registered = self.bridge.registered.take().unwrap_or_default();
        outcome.map(|_| registered).map_err(|Failure { error, .. }| {
            Error::general(format_args!("Error registering functions: {error}"))
        })
    }

    fn enter(
        &self,
        entry: &Function,
        input: impl IntoLuaMulti,
        memory_limit: usize,
        serve: impl FnMut(Ask) -> Outcome,
    ) -> Result<Value, Failure> {
        let call = || memory::with_limit(&self.lua, memory_limit, || entry.call(input));
        let outcome = self.bridge.open(serve, call);
        match (outcome, self.bridge.failure.take()) {
            (Ok((true, result)), _) => Ok(result),
            (_, Some(failure)) => Err(failure),
            // Lua calls no handler when it is out of memory.
            (Ok((false, thrown)), None) => Err(Failure::of(&self.lua, &thrown)),
            (Err(error), None) => Err(error.into()),
        }
    }

    /// Frees what earlier runs have left, if that is much, or enough to crowd out the next one.
    pub fn tidy(&self, memory_limit: usize) {
        let live = self.live_bytes.get();
        let mut allowance = live.max(MAX_LEFTOVERS);
        if memory_limit != 0 {
            allowance = allowance.min(memory_limit.saturating_sub(live) / 4);
        }
        if self.lua.used_memory() > live + allowance {
            self.collect();
        }
    }

    fn collect(&self) {
        // Only a finalizer could make this fail, and scripts cannot make one. Finalized values
        // are freed by the second pass.
        _ = self.lua.gc_collect().and_then(|()| self.lua.gc_collect());
        self.live_bytes.set(self.lua.used_memory());
    }
}
