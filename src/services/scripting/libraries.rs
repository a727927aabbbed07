//! Function libraries. A change is made whole or not at all, and no two functions share a name,
//! in any case.

use std::collections::BTreeMap;
use std::rc::Rc;

use foldhash::HashMap;

use super::bridge::Registration;
use super::flags;
use super::interpreter::{Kind, Limits, OnDemand, Program};
use crate::commands::{Outcome, refuse_if};
use crate::resp::Error;

pub struct Library {
    pub name: String,
    pub source: Vec<u8>,
    pub functions: Vec<Rc<Program>>,
}

/// What becomes of a library that has the name of one being loaded.
#[derive(Clone, Copy, PartialEq)]
pub enum OnConflict {
    Refuse,
    Replace,
}

#[derive(Clone, Default)]
pub struct Libraries {
    by_name: BTreeMap<String, Rc<Library>>,
    /// By name in lower case.
    functions: HashMap<Vec<u8>, Rc<Program>>,
    pub(super) interpreter: OnDemand,
}

fn key(function: &Program) -> Vec<u8> {
    function.name.as_bytes().to_ascii_lowercase()
}

impl Libraries {
    /// In the order of their names.
    pub fn iter(&self) -> impl Iterator<Item = &Library> + Clone {
        self.by_name.values().map(Rc::as_ref)
    }

    /// The numbers of libraries and of functions.
    pub fn counts(&self) -> [usize; 2] {
        [self.by_name.len(), self.functions.len()]
    }

    pub fn find(&self, name: &[u8]) -> Option<Rc<Program>> {
        let exact = self.functions.get(name);
        exact.or_else(|| self.functions.get(&name.to_ascii_lowercase())).cloned()
    }

    /// Gives the library's name.
    pub fn load(&mut self, source: &[u8], policy: OnConflict, limits: Limits) -> Outcome<String> {
        let (name, code) = flags::parse_library(source)?;
        if policy == OnConflict::Refuse && self.by_name.contains_key(&name) {
            return Err(Error::general(format_args!("Library '{name}' already exists")));
        }
        let functions = self.evaluate(code, limits)?;
        let replaced = self.by_name.get(&name).map_or(&[][..], |old| &old.functions);
        for function in &functions {
            let rival = self.functions.get(&key(function));
            if rival.is_some_and(|rival| !replaced.iter().any(|old| Rc::ptr_eq(old, rival))) {
                let name = &function.name;
                return Err(Error::general(format_args!("Function {name} already exists")));
            }
        }
        self.remove(name.as_bytes());
        self.functions.extend(functions.iter().map(|function| (key(function), function.clone())));
        let library = Library { name: name.clone(), source: source.to_vec(), functions };
        self.by_name.insert(name.clone(), Rc::new(library));
        Ok(name)
    }

    pub fn load_all(&mut self, sources: &[Vec<u8>], policy: OnConflict, limits: Limits) -> Outcome {
        let mut draft = self.clone();
        // All that are replaced go first, since a function may have moved between two of them.
        for source in sources {
            let (name, _) = flags::parse_library(source)?;
            if draft.remove(name.as_bytes()) && policy == OnConflict::Refuse {
                return Err(Error::general(format_args!("Library {name} already exists")));
            }
        }
        for source in sources {
            draft.load(source, OnConflict::Refuse, limits)?;
        }
        *self = draft;
        Ok(())
    }

    /// Says whether there was such a library.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let removed = str::from_utf8(name).ok().and_then(|name| self.by_name.remove(name));
        for function in removed.iter().flat_map(|library| &library.functions) {
            self.functions.remove(&key(function));
        }
        removed.is_some()
    }

    fn evaluate(&mut self, code: &[u8], limits: Limits) -> Outcome<Vec<Rc<Program>>> {
        let interpreter = self.interpreter.get()?;
        let registered = interpreter.load_library(code, limits)?;
        refuse_if(registered.is_empty(), Error::fixed("ERR No functions registered"))?;
        let adopt = |Registration { name, description, flags, body }| {
            let (kind, flags, interpreter) = (Kind::Function, Some(flags), interpreter.clone());
            Rc::new(Program { kind, name, description, flags, body, source: None, interpreter })
        };
        Ok(registered.into_iter().map(adopt).collect())
    }
}
