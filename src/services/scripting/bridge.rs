//! Joins the functions that an interpreter keeps for good to a server that it has for one run.
//!
//! Those functions cannot borrow the server, and making new ones for each run is dear. So a run
//! reaches it through a thread-local variable, and everything that passes to and fro lies here.

use std::cell::RefCell;
use std::rc::Rc;

use mlua::{Lua, RegistryKey, Result};

use super::failure::{self, Failure};
use super::flags::ScriptFlags;
use super::vm;
use crate::commands::Outcome;
use crate::resp::{Error, Reply, Request};

/// What a script wants of the server.
#[derive(Clone, Copy, PartialEq)]
pub enum Ask {
    /// Nothing but a chance to be stopped.
    Report,
    /// Run `request`, and leave its `reply`.
    Call,
    /// Say whether the caller's user may run `request`, in `reply`.
    CheckPermission,
}

scoped_tls_hkt::scoped_thread_local!(static mut SERVE: for<'a> &'a mut (dyn FnMut(Ask) -> Outcome + 'a));

/// Gives the server a chance to serve others and to stop the script that runs in `lua`.
#[cold]
pub fn report(lua: &Lua) -> Result<()> {
    vm::restart_hook_count(lua);
    lua.app_data_ref::<Rc<Bridge>>().map_or(Ok(()), |bridge| bridge.send(Ask::Report))
}

/// A function that a library has registered.
pub struct Registration {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
    pub body: RegistryKey,
}

#[derive(Default)]
pub struct Bridge {
    pub request: RefCell<Request>,
    pub reply: RefCell<Reply>,
    /// The error that is ending the run.
    pub failure: RefCell<Option<Failure>>,
    /// Present while a library is being loaded.
    pub registered: RefCell<Option<Vec<Registration>>>,
    /// Why the script has been stopped. From then on it can catch no error and run no command.
    stop: RefCell<Option<Error>>,
}

impl Bridge {
    /// Runs `script`, while `serve` answers what it asks. An error from `serve` stops the script.
    pub fn open<R>(
        &self,
        mut serve: impl FnMut(Ask) -> Outcome,
        script: impl FnOnce() -> Result<R>,
    ) -> Result<R> {
        let result = SERVE.set(&mut serve, script);
        self.stop.take().map_or(result, |reason| Err(failure::raise(reason)))
    }

    pub fn send(&self, ask: Ask) -> Result<()> {
        self.check_stop()?;
        if SERVE.is_set() {
            self.stop.replace(SERVE.with(|serve| serve(ask)).err());
        }
        self.check_stop()
    }

    pub fn check_stop(&self) -> Result<()> {
        self.stop.borrow().clone().map_or(Ok(()), |reason| Err(failure::raise(reason)))
    }
}
