//! A whole request, and the command that it names.

use super::table::CommandRef;
use crate::resp::Args;

#[derive(Clone, Copy, derive_more::Deref)]
pub struct Query<'a> {
    #[deref]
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

    /// See `FindPatterns`.
    pub fn patterns(&self) -> Vec<[&'a [u8]; 2]> {
        self.find_patterns.map(|find| find(self.args)).unwrap_or_default()
    }
}
