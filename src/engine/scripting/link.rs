//! Joins the functions that an interpreter keeps for good to an engine that it has for one run.
//!
//! Only a function made for that run may borrow the engine, and making one is dear. So each run
//! makes one, the bridge, and everything that passes over it lies here.

use std::cell::{Cell, RefCell};

use mlua::{Function, Lua, Result};

use super::failure::{self, Failure};
use super::registration::Registration;
use crate::engine::client::{Client, Role};
use crate::resp::{Error, Request};

/// What a script wants of the engine.
#[derive(Clone, Copy, PartialEq)]
pub enum Errand {
    /// Nothing but a chance to be stopped.
    Report,
    /// Run `request`, and leave the reply with `stand_in`.
    Call,
    /// Say whether the caller's user may run `request`, in the reply of `stand_in`.
    CheckPermission,
}

pub struct Link {
    pub request: RefCell<Request>,
    pub stand_in: RefCell<Client>,
    /// The error that is ending the run.
    pub failure: RefCell<Option<Failure>>,
    /// Present while a library is being loaded.
    pub registered: RefCell<Option<Vec<Registration>>>,
    bridge: RefCell<Option<Function>>,
    errand: Cell<Errand>,
    /// Why the script has been stopped. From then on it can catch no error and run no command.
    stop: RefCell<Option<Error>>,
}

impl Link {
    pub fn new() -> Self {
        Self {
            request: Default::default(),
            stand_in: RefCell::new(Client::internal(Role::Script)),
            failure: Default::default(),
            registered: Default::default(),
            bridge: Default::default(),
            errand: Cell::new(Errand::Report),
            stop: Default::default(),
        }
    }

    /// Runs `script`, while `serve` does its errands. An error from `serve` stops the script.
    pub fn open<R>(
        &self,
        lua: &Lua,
        mut serve: impl FnMut(Errand) -> std::result::Result<(), Error>,
        script: impl FnOnce() -> Result<R>,
    ) -> Result<R> {
        let result = lua.scope(|scope| {
            let bridge = |_: &Lua, ()| serve(self.errand.get()).map_err(failure::raise);
            self.bridge.replace(Some(scope.create_function_mut(bridge)?));
            script()
        });
        self.bridge.take();
        self.stop.take().map_or(result, |reason| Err(failure::raise(reason)))
    }

    pub fn send(&self, errand: Errand) -> Result<()> {
        self.check_stop()?;
        let bridge = self.bridge.borrow();
        let Some(bridge) = &*bridge else { return Ok(()) };
        self.errand.set(errand);
        // A script that has left no room to reach the bridge could not be killed, so that stops
        // it too.
        bridge.call(()).inspect_err(|error| _ = self.stop.replace(Some(failure::reply_for(error))))
    }

    pub fn check_stop(&self) -> Result<()> {
        self.stop.borrow().clone().map_or(Ok(()), |reason| Err(failure::raise(reason)))
    }
}
