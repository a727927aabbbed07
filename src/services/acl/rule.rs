//! What reading any rule takes, and the ways in which one can be wrong.

use crate::commands::CommandTable;
use crate::config::{Config, PubsubDefault};

#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Command,
    /// Perhaps written for a server with other commands.
    File,
}

/// What the meaning of a rule depends on.
#[derive(Clone, Copy)]
pub struct Grammar<'a> {
    pub table: &'a CommandTable,
    pub starts_with_all_channels: bool,
    pub source: Source,
}

impl<'a> Grammar<'a> {
    pub fn new(config: &Config, table: &'a CommandTable, source: Source) -> Self {
        let starts_with_all_channels = config.acl_pubsub_default == PubsubDefault::AllChannels;
        Self { table, starts_with_all_channels, source }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Fault {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownName,
    #[error("Allowing first-arg of a subcommand is not supported")]
    ArgumentOfSubcommand,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not \
         have any effect. Try 'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does \
         not have any effect. Try 'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal \
         characters"
    )]
    BadHash,
    #[error("The provided database ID is out of range")]
    DatabaseOutOfRange,
}

/// Whether text can stand in a line of the ACL file, which has no quoting, and be read back.
pub fn is_one_word(text: &[u8]) -> bool {
    !text.iter().any(|byte| matches!(byte, 0 | b' ' | b'\t'..=b'\r'))
}

/// Makes one rule of the words from a `(` to its `)`. Fails with a word that is never closed.
pub fn join_selectors<'a>(
    mut words: impl Iterator<Item = &'a [u8]>,
) -> Result<Vec<Vec<u8>>, &'a [u8]> {
    let mut rules = Vec::new();
    while let Some(first) = words.next() {
        let mut rule = first.to_vec();
        while rule.starts_with(b"(") && !rule.ends_with(b")") {
            rule.push(b' ');
            rule.extend(words.next().ok_or(first)?);
        }
        rules.push(rule);
    }
    Ok(rules)
}
