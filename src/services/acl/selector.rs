//! One set of databases, commands, keys and channels. A request must fit wholly within one.

use super::commands::Commands;
use super::databases::{Databases, Selection};
use super::log::Reason;
use super::rule::{Fault, Grammar, is_one_word};
use crate::commands::key_spec::{Access, KeyFlag};
use crate::commands::{CommandRef, Flag, refuse_if};
use crate::glob::Glob;
use crate::resp::{Args, Word};

bitflags::bitflags! {
    #[derive(Clone, Copy, PartialEq)]
    struct Permission: u8 {
        const READ = 1;
        const WRITE = 2;
    }
}

impl Permission {
    /// Empty for a command that only inspects, which either permission allows.
    fn needed_for(access: Access) -> Self {
        let writes = [KeyFlag::Updates, KeyFlag::Inserts, KeyFlag::Deletes];
        let mut needed = Self::empty();
        needed.set(Self::READ, access.has(KeyFlag::Reveals));
        needed.set(Self::WRITE, writes.into_iter().any(|flag| access.has(flag)));
        needed
    }
}

#[derive(Clone)]
struct Pattern {
    text: Vec<u8>,
    glob: Glob,
}

impl Pattern {
    fn new(text: &[u8]) -> Result<Self, Fault> {
        let pattern = || Self { text: text.to_vec(), glob: Glob::new(text) };
        is_one_word(text).then(pattern).ok_or(Fault::Syntax)
    }
}

/// Why a request does not fit. Of several, the greatest is the one that came nearest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Denial {
    pub reason: Reason,
    /// Of the database, key or channel in the request.
    pub position: usize,
}

impl Denial {
    pub const COMMAND: Self = Self { reason: Reason::Command, position: 0 };
    /// No other is less.
    pub const LEAST: Self = Self { reason: Reason::Database, position: 0 };
}

#[derive(Clone)]
pub struct Selector {
    databases: Databases,
    commands: Commands,
    /// `None` stands for all of them.
    keys: Option<Vec<(Pattern, Permission)>>,
    channels: Option<Vec<Pattern>>,
    /// What a pattern of `*` grants.
    on_every_key: Permission,
}

impl Selector {
    /// Allows no command and no key.
    pub(super) fn new(grammar: Grammar) -> Self {
        Self {
            databases: Databases::ALL,
            commands: Commands::uniform(false, grammar.table),
            keys: Some(Vec::new()),
            channels: (!grammar.starts_with_all_channels).then(Vec::new),
            on_every_key: Permission::empty(),
        }
    }

    pub(super) fn unrestricted(grammar: Grammar) -> Self {
        let (databases, commands) = (Databases::ALL, Commands::uniform(true, grammar.table));
        Self { databases, commands, keys: None, channels: None, on_every_key: Permission::all() }
    }

    /// From the rules between a pair of parentheses.
    pub(super) fn parse(rules: &[u8], grammar: Grammar) -> Result<Self, Fault> {
        let mut selector = Self::new(grammar);
        for rule in rules.split(|&byte| byte == b' ').filter(|rule| !rule.is_empty()) {
            // Once saved, it would end the selector early and hand the rest to the user.
            refuse_if(rule.ends_with(b")"), Fault::Syntax)?;
            selector.apply(rule, grammar)?;
        }
        Ok(selector)
    }

    pub(super) fn apply(&mut self, rule: &[u8], grammar: Grammar) -> Result<(), Fault> {
        match (&*Word::new(rule), rule) {
            ("ALLKEYS" | "~*", _) => (self.keys, self.on_every_key) = (None, Permission::all()),
            ("RESETKEYS", _) => {
                (self.keys, self.on_every_key) = (Some(Vec::new()), Permission::empty());
            }
            ("ALLCHANNELS" | "&*", _) => self.channels = None,
            ("RESETCHANNELS", _) => self.channels = Some(Vec::new()),
            ("ALLCOMMANDS", _) => self.commands = Commands::uniform(true, grammar.table),
            ("NOCOMMANDS", _) => self.commands = Commands::uniform(false, grammar.table),
            ("ALLDBS", _) => self.databases = Databases::ALL,
            ("RESETDBS", _) => self.databases = Databases::NONE,
            (_, [b'd' | b'D', b'b' | b'B', b'=', list @ ..]) => {
                self.databases = Databases::parse(list)?
            }
            (_, [b'~' | b'%', ..]) => self.add_keys(rule)?,
            (_, [b'&', text @ ..]) => {
                let channels = self.channels.as_mut().ok_or(Fault::AfterAllChannels)?;
                if !channels.iter().any(|known| known.text == text) {
                    channels.push(Pattern::new(text)?);
                }
            }
            (_, [b'+', name @ ..]) => self.commands.apply(true, name, grammar)?,
            (_, [b'-', name @ ..]) => self.commands.apply(false, name, grammar)?,
            _ => return Err(Fault::Syntax),
        }
        Ok(())
    }

    /// Applies `~pattern`, `%R~pattern`, `%W~pattern` or `%RW~pattern`.
    fn add_keys(&mut self, rule: &[u8]) -> Result<(), Fault> {
        let keys = self.keys.as_mut().ok_or(Fault::AfterAllKeys)?;
        let mut parts = rule.splitn(2, |&byte| byte == b'~');
        let (prefix, text) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
        let granted = match &prefix.to_ascii_uppercase()[..] {
            b"" | b"%RW" | b"%WR" => Permission::all(),
            b"%R" => Permission::READ,
            b"%W" => Permission::WRITE,
            _ => return Err(Fault::Syntax),
        };
        match keys.iter_mut().find(|(known, _)| known.text == text) {
            Some((_, permission)) => *permission |= granted,
            None => keys.push((Pattern::new(text)?, granted)),
        }
        if text == b"*" {
            self.on_every_key |= granted;
        }
        Ok(())
    }

    pub(super) fn is_unrestricted(&self) -> bool {
        self.on_every_key.is_all()
            && self.channels.is_none()
            && self.commands.allows_all()
            && self.allows_all_databases()
    }

    pub(super) fn allows_all_databases(&self) -> bool {
        self.databases.are_all()
    }

    pub(super) fn reads_all_keys(&self) -> bool {
        self.on_every_key.contains(Permission::READ)
    }

    pub(super) fn judge(
        &self,
        command: CommandRef,
        args: Args,
        at: Selection,
    ) -> Result<(), Denial> {
        if let Some(position) = self.databases.forbidden(command, args, at) {
            return Err(Denial { reason: Reason::Database, position });
        }
        let may_run = command.is(Flag::NoAuth) || self.commands.allows(command, args);
        refuse_if(!may_run, Denial::COMMAND)?;
        if let Some(position) = self.forbidden_key(command, args) {
            return Err(Denial { reason: Reason::Key, position });
        }
        let position = self.forbidden_channel(command, args);
        position.map_or(Ok(()), |position| Err(Denial { reason: Reason::Channel, position }))
    }

    fn forbidden_key(&self, command: CommandRef, args: Args) -> Option<usize> {
        let patterns = self.keys.as_ref()?;
        let mut keys = command.key_positions(args).filter(|(_, access)| access.is_key());
        let is_forbidden = |&(position, access): &(usize, Access)| {
            let Some(key) = args.at(position).next() else { return false };
            let needed = Permission::needed_for(access);
            !patterns.iter().any(|(it, granted)| granted.contains(needed) && it.glob.matches(key))
        };
        keys.find(is_forbidden).map(|(position, _)| position)
    }

    fn forbidden_channel(&self, command: CommandRef, args: Args) -> Option<usize> {
        let (count, are_patterns) = match command.name {
            "publish" | "spublish" => (1, false),
            "subscribe" | "ssubscribe" => (usize::MAX, false),
            "psubscribe" => (usize::MAX, true),
            _ => return None,
        };
        let mut channels = args.at(1).take(count);
        Some(1 + channels.position(|name| !self.allows_channel(name, are_patterns))?)
    }

    /// A subscriber's pattern is allowed only if a rule has that very pattern.
    pub(super) fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        let covers =
            |it: &Pattern| if is_pattern { it.text == name } else { it.glob.matches(name) };
        self.channels.as_ref().is_none_or(|patterns| patterns.iter().any(covers))
    }

    pub fn command_rules(&self) -> Vec<Vec<u8>> {
        self.commands.rules()
    }

    pub fn databases(&self) -> String {
        self.databases.description()
    }

    pub fn key_rules(&self) -> Vec<Vec<u8>> {
        let rule = |(pattern, permission): &(Pattern, Permission)| {
            let prefix = match *permission {
                Permission::READ => "%R~",
                Permission::WRITE => "%W~",
                _ => "~",
            };
            [prefix.as_bytes(), &pattern.text].concat()
        };
        match &self.keys {
            // No pattern may follow `~*` when the rules are read back.
            Some(patterns) if !self.on_every_key.is_all() => patterns.iter().map(rule).collect(),
            _ => vec![b"~*".to_vec()],
        }
    }

    pub fn channel_rules(&self) -> Vec<Vec<u8>> {
        match &self.channels {
            Some(patterns) => patterns.iter().map(|it| [b"&", &it.text[..]].concat()).collect(),
            None => vec![b"&*".to_vec()],
        }
    }

    /// Rules that make this selector again, whatever `acl-pubsub-default` is by then.
    pub(super) fn rules(&self) -> Vec<Vec<u8>> {
        let reset = self.channels.iter().map(|_| b"resetchannels".to_vec()).collect();
        let databases = Vec::from_iter(self.databases.rule());
        [self.key_rules(), reset, self.channel_rules(), databases, self.command_rules()].concat()
    }
}
