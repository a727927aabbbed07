//! A user's passwords and selectors.
//!
//! Only the SHA-256 of a password is kept, and comparing it takes the same time wherever it differs.

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;

use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::databases::Selection;
use super::rule::{Fault, Grammar, Source, is_one_word};
use super::selector::{Denial, Selector};
use crate::commands::{CommandRef, CommandTable};
use crate::config::Config;
use crate::resp::{Args, Word};

#[derive(Clone, Copy, PartialEq)]
pub struct PasswordHash([u8; 32]);

impl PasswordHash {
    pub fn of(password: &[u8]) -> Self {
        Self(Sha256::digest(password).into())
    }

    fn parse(hex: &[u8]) -> Result<Self, Fault> {
        let digit = |byte| b"0123456789abcdef".iter().position(|&digit| digit == byte);
        let byte = |pair: &[u8]| Some((digit(pair[0])? * 16 + digit(*pair.get(1)?)?) as u8);
        let bytes: Option<Vec<u8>> = hex.chunks(2).map(byte).collect();
        bytes.and_then(|bytes| bytes.try_into().ok()).map(Self).ok_or(Fault::BadHash)
    }

    fn hex(&self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

/// All that rules can say about a user.
#[derive(Clone)]
pub struct Profile {
    pub(super) is_enabled: bool,
    /// `None` if any password will do.
    passwords: Option<Vec<PasswordHash>>,
    /// Only kept and shown: `RESTORE` checks every payload in full.
    skips_sanitizing: bool,
    pub root: Selector,
    pub selectors: Vec<Selector>,
}

impl Profile {
    /// Off, and allowed nothing.
    pub(super) fn new(grammar: Grammar) -> Self {
        let (passwords, root) = (Some(Vec::new()), Selector::new(grammar));
        Self { is_enabled: false, passwords, skips_sanitizing: false, root, selectors: Vec::new() }
    }

    /// The default user where no rules declare it.
    pub(super) fn of_default_user(config: &Config, table: &CommandTable) -> Self {
        let grammar = Grammar::new(config, table, Source::File);
        let root = Selector::unrestricted(grammar);
        let mut profile = Self { is_enabled: true, root, ..Self::new(grammar) };
        profile.require_password(&config.requirepass);
        profile
    }

    /// Makes this the only password. An empty one means that none is needed.
    pub(super) fn require_password(&mut self, password: &[u8]) {
        self.passwords = (!password.is_empty()).then(|| vec![PasswordHash::of(password)]);
    }

    pub(super) fn apply(&mut self, rule: &[u8], grammar: Grammar) -> Result<(), Fault> {
        match (&*Word::new(rule), rule) {
            (_, []) => {}
            ("ON", _) => self.is_enabled = true,
            ("OFF", _) => self.is_enabled = false,
            ("NOPASS", _) => self.passwords = None,
            ("RESETPASS", _) => self.passwords = Some(Vec::new()),
            ("SANITIZE-PAYLOAD", _) => self.skips_sanitizing = false,
            ("SKIP-SANITIZE-PAYLOAD", _) => self.skips_sanitizing = true,
            ("CLEARSELECTORS", _) => self.selectors.clear(),
            ("RESET", _) => *self = Self::new(grammar),
            (_, [b'>', password @ ..]) => self.add_password(PasswordHash::of(password)),
            (_, [b'#', hex @ ..]) => self.add_password(PasswordHash::parse(hex)?),
            (_, [b'<', password @ ..]) => self.remove_password(PasswordHash::of(password))?,
            (_, [b'!', hex @ ..]) => self.remove_password(PasswordHash::parse(hex)?)?,
            (_, [b'(', rules @ .., b')']) => self.selectors.push(Selector::parse(rules, grammar)?),
            _ => self.root.apply(rule, grammar)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: PasswordHash) {
        let passwords = self.passwords.get_or_insert_default();
        if !passwords.contains(&hash) {
            passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: PasswordHash) -> Result<(), Fault> {
        let passwords = self.passwords.as_mut().filter(|passwords| passwords.contains(&hash));
        passwords.ok_or(Fault::NoSuchPassword)?.retain(|known| *known != hash);
        Ok(())
    }

    pub(super) fn takes_any_password(&self) -> bool {
        self.passwords.is_none()
    }

    /// Whether anybody may be this user.
    pub(super) fn is_open(&self) -> bool {
        self.is_enabled && self.takes_any_password()
    }

    pub(super) fn accepts(&self, given: PasswordHash) -> bool {
        let known = self.passwords.iter().flatten();
        let is_known = known.fold(Choice::from(0), |found, it| found | it.0[..].ct_eq(&given.0));
        self.is_open() || self.is_enabled && bool::from(is_known)
    }

    fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        std::iter::once(&self.root).chain(&self.selectors)
    }

    /// If the request is allowed, says whether it is by a selector that may read every key.
    pub(super) fn judge(
        &self,
        command: CommandRef,
        args: Args,
        at: Selection,
    ) -> Result<bool, Denial> {
        let mut verdict = Err(Denial::LEAST);
        for selector in self.all_selectors() {
            verdict = match (selector.judge(command, args, at), verdict) {
                (Ok(()), _) if selector.reads_all_keys() => return Ok(true),
                (Err(denial), Err(nearest)) => Err(denial.max(nearest)),
                _ => Ok(false),
            };
        }
        verdict
    }

    pub fn has_database_rules(&self) -> bool {
        !self.all_selectors().all(Selector::allows_all_databases)
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let state = if self.is_enabled { "on" } else { "off" };
        let payloads =
            if self.skips_sanitizing { "skip-sanitize-payload" } else { "sanitize-payload" };
        let flags = [Some(state), self.takes_any_password().then_some("nopass"), Some(payloads)];
        flags.into_iter().flatten().collect()
    }

    pub fn password_hashes(&self) -> Vec<String> {
        self.passwords.iter().flatten().map(PasswordHash::hex).collect()
    }

    /// Rules that make this profile of a new one.
    pub(super) fn rules(&self) -> Vec<Vec<u8>> {
        let flags = self.flags().into_iter().map(Vec::from);
        let hashes = self.password_hashes().into_iter().map(|hex| format!("#{hex}").into_bytes());
        let enclosed = |it: &Selector| [b"(", &it.rules().join(&b' ')[..], b")"].concat();
        let selectors = self.selectors.iter().map(enclosed);
        flags.chain(hashes).chain(self.root.rules()).chain(selectors).collect()
    }
}

pub fn check_name(name: &[u8]) -> Result<(), &'static str> {
    match name {
        [] => Err("Usernames can't be empty"),
        _ if !is_one_word(name) => Err("Usernames can't contain spaces or null characters"),
        _ => Ok(()),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Unrestricted,
    Restricted,
    Deleted,
}

/// Shared by the list of users and by the user's connections.
pub struct User {
    pub name: Vec<u8>,
    standing: Cell<Standing>,
    profile: RefCell<Profile>,
}

impl User {
    pub fn new(name: &[u8], profile: Profile) -> Rc<Self> {
        let standing = Self::standing_with(&profile).into();
        Rc::new(Self { name: name.to_vec(), standing, profile: profile.into() })
    }

    fn standing_with(profile: &Profile) -> Standing {
        let is_unrestricted = profile.all_selectors().any(Selector::is_unrestricted);
        if is_unrestricted { Standing::Unrestricted } else { Standing::Restricted }
    }

    pub fn profile(&self) -> Ref<'_, Profile> {
        self.profile.borrow()
    }

    pub fn adopt(&self, profile: Profile) {
        self.standing.set(Self::standing_with(&profile));
        self.profile.replace(profile);
    }

    /// From now on it is allowed nothing, not even the rest of a transaction that is under way.
    pub fn retire(&self) {
        self.standing.set(Standing::Deleted);
    }

    pub fn judge(&self, command: CommandRef, args: Args, at: Selection) -> Result<bool, Denial> {
        match self.standing.get() {
            Standing::Deleted => Err(Denial::COMMAND),
            _ => self.profile().judge(command, args, at),
        }
    }

    pub fn is_restricted(&self) -> bool {
        self.standing.get() != Standing::Unrestricted
    }

    /// Whether it still exists, and may hear each of these channels or patterns.
    pub fn may_hear<'a>(&self, mut names: impl Iterator<Item = (&'a [u8], bool)>) -> bool {
        let profile = self.profile();
        let may_hear = |(name, is_pattern)| {
            profile.all_selectors().any(|it| it.allows_channel(name, is_pattern))
        };
        self.standing.get() != Standing::Deleted && names.all(may_hear)
    }

    /// The name, and then the rules.
    pub fn declaration(&self) -> Vec<Vec<u8>> {
        [vec![self.name.clone()], self.profile().rules()].concat()
    }
}
