//! What the rest of this module knows of a directive, whatever the type of its value.

use super::syntax::{Refusal, Syntax, WRONG_ARITY};
use super::text::split_words;

/// `C` is the struct that holds the values, which the table of directives declares.
pub struct Directive<C> {
    pub name: String,
    /// What older versions of Redis, and Valkey, call it.
    pub other_names: &'static [&'static str],
    pub access: Access,
    pub role: Role,
    pub setting: Box<dyn Setting<C>>,
}

impl<C> Directive<C> {
    pub fn names(&self) -> impl Iterator<Item = &str> {
        std::iter::once(self.name.as_str()).chain(self.other_names.iter().copied())
    }
}

/// What `CONFIG SET` may do with a directive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Mutable,
    /// Mutable, and its value must stay out of the slow log and `MONITOR`.
    Sensitive,
    /// Mutable only where `enable-protected-configs` allows it.
    Protected,
    Immutable,
    /// Immutable, but setting the value that it has is no error, as in every release.
    Settled,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// It does what this sentence says.
    Effective(&'static str),
    /// It has no effect, for this reason.
    Inert(&'static str),
    /// Inert, and `CONFIG GET` finds it only by its exact name.
    Hidden(&'static str),
    /// Only the default is accepted, for this reason.
    Unsupported(&'static str),
}

/// A `Syntax` joined to the place in a `C` that holds its value.
pub trait Setting<C>: Send + Sync {
    fn set(&self, config: &mut C, text: &[u8]) -> Result<(), Refusal>;
    fn show(&self, config: &C) -> Vec<u8>;
    fn lines(&self, config: &C) -> Vec<String>;
    fn is_list(&self) -> bool;
    fn describe(&self) -> String;

    /// Applies the arguments of a config line.
    fn set_words(&self, config: &mut C, words: &[Vec<u8>]) -> Result<(), Refusal> {
        match words {
            // A list in one argument is split as a line is, so `--save '""'` is an empty one.
            [word] if self.is_list() => match split_words(word) {
                Some(items) => self.set(config, &items.join(&b' ')),
                None => self.set(config, word),
            },
            [word] => self.set(config, word),
            [_, _, ..] if self.is_list() => self.set(config, &words.join(&b' ')),
            _ => Err(WRONG_ARITY.into()),
        }
    }
}

pub struct Field<C, T, S> {
    pub read: fn(&C) -> &T,
    pub write: fn(&mut C, T),
    pub syntax: S,
}

impl<C, T, S: Syntax<T>> Setting<C> for Field<C, T, S> {
    fn set(&self, config: &mut C, text: &[u8]) -> Result<(), Refusal> {
        let value = self.syntax.parse(text, (self.read)(config))?;
        (self.write)(config, value);
        Ok(())
    }

    fn show(&self, config: &C) -> Vec<u8> {
        self.syntax.show((self.read)(config))
    }

    fn lines(&self, config: &C) -> Vec<String> {
        self.syntax.lines((self.read)(config))
    }

    fn is_list(&self) -> bool {
        S::IS_LIST
    }

    fn describe(&self) -> String {
        self.syntax.describe()
    }
}
