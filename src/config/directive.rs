//! What the rest of this module knows of a directive, whatever the type of its value.

use std::sync::LazyLock;

use super::syntax::{Refusal, Syntax};
use super::{Config, inert, table};

/// Every directive that holds a value, those with an effect first.
pub static DIRECTIVES: LazyLock<Vec<Directive>> =
    LazyLock::new(|| table::directives().into_iter().chain(inert::directives()).collect());

/// The directive with this name or other name, in any case.
pub fn find(name: &[u8]) -> Option<&'static Directive> {
    let is_named = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
    DIRECTIVES.iter().find(|directive| directive.names().any(is_named))
}

pub struct Directive {
    pub name: String,
    /// What older versions of Redis, and Valkey, call it.
    pub other_names: &'static [&'static str],
    pub access: Access,
    pub role: Role,
    pub setting: Box<dyn Setting>,
}

impl Directive {
    pub fn names(&self) -> impl Iterator<Item = &str> {
        std::iter::once(self.name.as_str()).chain(self.other_names.iter().copied())
    }
}

/// What `CONFIG SET` may do with a directive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Mutable,
    /// Mutable, and its value must stay out of logs.
    Sensitive,
    /// Mutable only where `enable-protected-configs` allows it.
    Protected,
    Immutable,
    /// Immutable here, but protected in Redis, whose refusal a client therefore meets first.
    Sealed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// It does what this sentence says.
    Effective(&'static str),
    Inert,
    /// Inert, and `CONFIG GET` finds it only by its exact name.
    Hidden,
    /// Only the default is accepted, for this reason.
    Unsupported(&'static str),
}

/// A `Syntax` joined to the place in a `Config` that holds its value.
pub trait Setting: Send + Sync {
    fn set(&self, config: &mut Config, text: &[u8]) -> Result<(), Refusal>;
    fn show(&self, config: &Config) -> Vec<u8>;
    fn lines(&self, config: &Config) -> Vec<String>;
    fn is_list(&self) -> bool;
    fn describe(&self) -> String;

    /// Applies the arguments of a config line.
    fn set_words(&self, config: &mut Config, words: &[Vec<u8>]) -> Result<(), Refusal> {
        match words {
            [word] => self.set(config, word),
            [_, _, ..] if self.is_list() => self.set(config, &words.join(&b' ')),
            _ => Err("wrong number of arguments".into()),
        }
    }
}

pub struct Field<T, S> {
    pub read: fn(&Config) -> &T,
    pub write: fn(&mut Config, T),
    pub syntax: S,
}

impl<T, S: Syntax<T>> Setting for Field<T, S> {
    fn set(&self, config: &mut Config, text: &[u8]) -> Result<(), Refusal> {
        let value = self.syntax.parse(text, (self.read)(config))?;
        (self.write)(config, value);
        Ok(())
    }

    fn show(&self, config: &Config) -> Vec<u8> {
        self.syntax.show((self.read)(config))
    }

    fn lines(&self, config: &Config) -> Vec<String> {
        self.syntax.lines((self.read)(config))
    }

    fn is_list(&self) -> bool {
        S::IS_LIST
    }

    fn describe(&self) -> String {
        self.syntax.describe()
    }
}
