//! The arguments and the reply that `SCAN`, `SSCAN`, `HSCAN` and `ZSCAN` share.

use super::prelude::*;
use crate::glob::Glob;

const DEFAULT_COUNT: usize = 10;
const INVALID_CURSOR: Error = Error::fixed("ERR invalid cursor");
const NOVALUES_IS_FOR_HASHES: Error = Error::fixed("ERR NOVALUES option can only be used in HSCAN");

pub fn read_cursor(args: &mut Args) -> Outcome<Cursor> {
    let text = std::str::from_utf8(args.bytes()?).ok();
    text.and_then(|text| text.trim_start().parse().ok()).map(Cursor).ok_or(INVALID_CURSOR)
}

pub struct ScanOptions<'a> {
    pub count: usize,
    pattern: Option<Glob>,
    pub type_name: Option<&'a [u8]>,
    pub with_values: bool,
}

impl<'a> ScanOptions<'a> {
    /// Reads the options for a scan over a value of some kind, or with none, over the keys.
    pub fn read(mut args: Args<'a>, over: Option<Kind>) -> Outcome<Self> {
        let mut options =
            Self { count: DEFAULT_COUNT, pattern: None, type_name: None, with_values: true };
        while let Some(word) = args.word() {
            match &*word {
                "COUNT" => {
                    let count = usize::try_from(args.integer()?).ok().filter(|&count| count > 0);
                    options.count = count.ok_or(error::SYNTAX)?;
                }
                "MATCH" => options.pattern = Some(Glob::new(args.bytes()?)),
                "TYPE" if over.is_none() => options.type_name = Some(args.bytes()?),
                "NOVALUES" if over == Some(Kind::Hash) => options.with_values = false,
                "NOSCORES" if over == Some(Kind::SortedSet) => options.with_values = false,
                "NOVALUES" => return Err(NOVALUES_IS_FOR_HASHES),
                _ => return Err(error::SYNTAX),
            }
        }
        Ok(options)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.as_ref().is_none_or(|pattern| pattern.matches(name))
    }
}

/// Starts a reply. An array of what was found must follow.
pub fn reply_cursor(reply: &mut Reply, next: Cursor) {
    reply.array(2);
    reply.bulk(Digits::integer(next.0));
}
