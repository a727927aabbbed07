//! A whole request, and the command that it names.

use std::ops::Deref;

use super::table::CommandRef;
use crate::resp::Args;

#[derive(Clone, Copy)]
pub struct Query<'a> {
    pub command: CommandRef,
    pub args: Args<'a>,
}

impl<'a> Query<'a> {
    /// The length of the request.
    pub fn bytes(&self) -> usize {
        self.args.encoded().len()
    }

    pub fn keys(&self) -> impl Iterator<Item = &'a [u8]> {
        self.command.keys_in(self.args).map(|(key, _)| key)
    }
}

impl Deref for Query<'_> {
    type Target = CommandRef;

    fn deref(&self) -> &CommandRef {
        &self.command
    }
}
