//! One run of a script or a function, from its arguments to its reply.

use super::bridge::Ask;
use super::conversion::{self, Writer};
use super::failure;
use super::flags::{ScriptFlag, ScriptFlags};
use super::interpreter::Program;
use crate::commands::Outcome;
use crate::resp::chain::Budget;
use crate::resp::{Args, Error, Protocol, Reply};

/// A buffer that has grown beyond this is not kept for the next run.
const MAX_KEPT_BUFFER: usize = 64 * 1024;

/// A program, with the arguments of `EVAL` or one of its kin.
pub struct Invocation<'a> {
    pub program: std::rc::Rc<Program>,
    pub keys: Args<'a>,
    pub arguments: Args<'a>,
    /// Whether it came by a command that ends in `_RO`.
    pub is_read_only: bool,
    /// Whether it has `getfenv`, `setfenv` and `newproxy`.
    pub has_insecure_api: bool,
}

/// What a running script can ask for. Each `reply` still holds the answer before.
pub trait Host {
    /// Comes before each of the other two, and now and then while the script only `computes`. An
    /// error stops the script.
    fn poll(&mut self, computes: bool) -> Outcome;
    fn call(&mut self, request: Args, reply: &mut Reply);
    /// Replies 1 if the caller's user may run the request, and 0 if not.
    fn check_permission(&mut self, request: Args, reply: &mut Reply);
}

/// The error that a script has ended with.
pub struct Failed {
    pub error: Error,
    /// Whether it is the error of the last command that the script called.
    pub is_passed_on: bool,
}

impl Invocation<'_> {
    /// Absent from a script with no `#!` line.
    pub fn flags(&self) -> Option<ScriptFlags> {
        self.program.flags
    }

    pub fn declares(&self, flag: ScriptFlag) -> bool {
        self.flags().is_some_and(|flags| flags.has(flag))
    }

    /// Runs it in `memory` bytes, or with no limit for zero.
    pub fn run(&self, limit: usize, reply: &mut Reply, on: &mut impl Host) -> Result<(), Failed> {
        let (interpreter, bridge) = (&self.program.interpreter, &self.program.interpreter.bridge);
        let unsent = if limit == 0 { usize::MAX } else { limit };
        bridge.reply.borrow_mut().chain.budget = Budget { unsent, ..reply.chain.budget };
        bridge.reply.borrow_mut().protocol = Protocol::Resp2;
        let serve = |ask| {
            on.poll(ask == Ask::Report)?;
            let (request, answer) = (|| bridge.request.borrow(), || bridge.reply.borrow_mut());
            match ask {
                Ask::Report => {}
                Ask::Call => on.call(request().args(), &mut answer()),
                Ask::CheckPermission => on.check_permission(request().args(), &mut answer()),
            }
            Ok(())
        };
        let input = [self.keys, self.arguments];
        let result = interpreter.run(&self.program, input, self.has_insecure_api, limit, serve);

        let last = &mut *bridge.reply.borrow_mut();
        let error = match result {
            Ok(value) => Writer::new(reply, last.protocol, limit)
                .write(&value)
                .unwrap_or_else(|error| Some(failure::reply_for(&error))),
            Err(failure) => Some(failure.reply(&self.program.name)),
        };
        let failed = error.map(|error| {
            let last_error = last.chain.contiguous().and_then(conversion::error_in);
            let is_passed_on = last_error.is_some_and(|it| error.text().as_bytes().starts_with(it));
            Failed { error, is_passed_on }
        });
        last.chain.clear();
        last.chain.shrink(MAX_KEPT_BUFFER);
        if bridge.request.borrow().args().encoded().len() > MAX_KEPT_BUFFER {
            bridge.request.take();
        }
        interpreter.tidy(limit);
        failed.map_or(Ok(()), Err)
    }
}
