//! Compiled scripts, by the SHA-1 of their source. Those from `SCRIPT LOAD` stay until a flush.
//! Of those from `EVAL`, only the most recently used do.

use std::rc::Rc;

use foldhash::HashMap;

use super::digest::{Digest, digest};
use super::flags;
use super::interpreter::{Kind, Limits, OnDemand, Program};
use crate::commands::Outcome;

/// How many scripts that were only given to `EVAL` are kept.
const MAX_RECENT_SCRIPTS: usize = 500;

#[derive(Clone, Copy, PartialEq)]
pub enum Retention {
    UntilFlushed,
    WhileRecent,
}

#[derive(Default)]
pub struct Cache {
    loaded: HashMap<Digest, Rc<Program>>,
    /// Each with the value of `uses` when it was last used.
    recent: HashMap<Digest, (Rc<Program>, u64)>,
    uses: u64,
    pub(super) interpreter: OnDemand,
}

fn parse_digest(text: &[u8]) -> Option<Digest> {
    Some(Digest::try_from(text).ok()?.map(|digit| digit.to_ascii_lowercase()))
}

impl Cache {
    pub fn len(&self) -> usize {
        self.loaded.len() + self.recent.len()
    }

    /// Takes a SHA-1 in either case, as does `find`.
    pub fn peek(&self, digest: &[u8]) -> Option<&Program> {
        let key = parse_digest(digest)?;
        self.loaded.get(&key).or_else(|| Some(&self.recent.get(&key)?.0)).map(Rc::as_ref)
    }

    /// Counts as a use.
    pub fn find(&mut self, digest: &[u8]) -> Option<Rc<Program>> {
        let key = parse_digest(digest)?;
        self.loaded.get(&key).cloned().or_else(|| {
            let (script, used) = self.recent.get_mut(&key)?;
            self.uses += 1;
            *used = self.uses;
            Some(script.clone())
        })
    }

    /// Finds a script by its source, or compiles and adds it.
    pub fn add(&mut self, source: &[u8], keep: Retention, limits: Limits) -> Outcome<Rc<Program>> {
        let key = digest(source);
        let script = match self.find(&key) {
            Some(script) if keep == Retention::WhileRecent => return Ok(script),
            Some(script) => script,
            None => self.compile(&key, source, limits)?,
        };
        if keep == Retention::UntilFlushed {
            self.recent.remove(&key);
            self.loaded.insert(key, script.clone());
            return Ok(script);
        }
        if self.recent.len() == MAX_RECENT_SCRIPTS
            && let Some((&oldest, _)) = self.recent.iter().min_by_key(|(_, (_, used))| used)
        {
            self.recent.remove(&oldest);
        }
        self.uses += 1;
        self.recent.insert(key, (script.clone(), self.uses));
        Ok(script)
    }

    fn compile(&mut self, key: &Digest, source: &[u8], limits: Limits) -> Outcome<Rc<Program>> {
        let (flags, code) = flags::parse_script(source)?;
        let (kind, interpreter) = (Kind::Script, self.interpreter.get()?);
        let body = interpreter.compile(kind, code, limits)?;
        let source = Some(interpreter.keep(source, limits)?);
        let name = String::from_utf8_lossy(key).into_owned();
        Ok(Rc::new(Program { kind, name, description: None, flags, body, source, interpreter }))
    }
}
