//! Users, and what each may do.
//!
//! A connection shares its user's record, so a change binds its very next command. A change is
//! made to a copy and installed whole, or not at all. The log and the primary are never bound.

mod commands;
mod file;
mod guard;
pub mod log;
mod rule;
mod selector;
#[cfg(test)]
mod tests;
mod user;

use std::collections::BTreeMap;
use std::rc::Rc;

pub use self::commands::category_named;
pub use self::guard::{Origin, authenticate, check, dry_run, permits};
use self::rule::{Grammar, Source};
pub use self::selector::Selector;
pub use self::user::{Identity, Profile};
use self::user::{User, check_name};
use super::Engine;
use super::client::{Client, Closing};
use crate::commands::CommandTable;
use crate::config::Config;
use crate::resp::Error;
use crate::resp::error::excerpt;

pub const DEFAULT_USER: &[u8] = b"default";

const DEFAULT_STAYS: Error = Error::fixed("ERR The 'default' user cannot be removed");
const NO_FILE: Error = Error::fixed(
    "ERR This Redis instance is not configured to use an ACL file. You may want to specify users \
     via the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a Redis \
     configuration file set) in order to store users in the Redis configuration.",
);

type Profiles = BTreeMap<Vec<u8>, Profile>;

pub struct Acl {
    /// The default user among them.
    users: BTreeMap<Vec<u8>, Rc<User>>,
    default: Rc<User>,
    /// What `requirepass` alone makes of the default user, unless a directive declares it.
    implied_default: Option<Profile>,
    pub log: log::Log,
}

impl Acl {
    pub fn new(config: &Config, table: &CommandTable) -> Result<Self, String> {
        let profiles = file::declared_users(config, table)?;
        let implied = Profile::of_default_user(config, table);
        let default = User::new(DEFAULT_USER, implied.clone());
        let mut acl = Self {
            users: BTreeMap::from([(DEFAULT_USER.to_vec(), default.clone())]),
            default,
            implied_default: (!profiles.contains_key(DEFAULT_USER)).then_some(implied),
            log: Default::default(),
        };
        profiles.into_iter().for_each(|(name, profile)| acl.install(&name, profile));
        Ok(acl)
    }

    /// The default user, who is authenticated if no password is needed.
    pub fn initial_identity(&self) -> Identity {
        Identity::new(&self.default, !self.requires_authentication())
    }

    /// Whether a client that has not authenticated has to.
    pub fn requires_authentication(&self) -> bool {
        !self.default.profile().is_open()
    }

    pub fn default_user_has_no_password(&self) -> bool {
        self.default.profile().takes_any_password()
    }

    pub fn has_user(&self, name: &[u8]) -> bool {
        self.users.contains_key(name)
    }

    pub fn names(&self) -> impl ExactSizeIterator<Item = &Vec<u8>> {
        self.users.keys()
    }

    pub fn profile(&self, name: &[u8]) -> Option<Profile> {
        self.users.get(name).map(|user| user.profile().clone())
    }

    /// Each user as a line of `ACL LIST` and of the ACL file.
    pub fn lines(&self) -> impl ExactSizeIterator<Item = Vec<u8>> {
        self.users.values().map(|user| [b"user ", &user.declaration().join(&b' ')[..]].concat())
    }

    /// Each user as the arguments of a `user` directive, for `CONFIG REWRITE`. A needless line
    /// for the default user is left out, as it would override a later edit of `requirepass`.
    pub fn directives(&self) -> Vec<Vec<Vec<u8>>> {
        let implied = self.implied_default.as_ref().map(Profile::rules);
        let is_implied =
            |user: &User| user.name == DEFAULT_USER && Some(user.profile().rules()) == implied;
        self.users.values().filter(|user| !is_implied(user)).map(|it| it.declaration()).collect()
    }

    /// How often authentication, a command, a key and a channel have been denied.
    pub fn denials(&self) -> [u64; 4] {
        self.log.totals()
    }

    fn install(&mut self, name: &[u8], profile: Profile) {
        match self.users.get(name) {
            Some(user) => user.adopt(profile),
            None => _ = self.users.insert(name.to_vec(), User::new(name, profile)),
        }
    }

    fn remove(&mut self, name: &[u8]) -> bool {
        self.users.remove(name).inspect(|user| user.retire()).is_some()
    }
}

/// Takes up a changed `requirepass`.
pub fn configure(engine: &mut Engine, old: &Config) {
    let Engine { acl, config, table, .. } = engine;
    if config.requirepass == old.requirepass {
        return;
    }
    let mut profile = acl.default.profile().clone();
    profile.require_password(&config.requirepass);
    acl.default.adopt(profile);
    if let Some(implied) = &mut acl.implied_default {
        *implied = Profile::of_default_user(config, table);
    }
}

/// Applies all of the rules to a user, who may be new, or none of them.
pub fn set_user<'a>(
    engine: &mut Engine,
    caller: &mut Client,
    name: &[u8],
    words: impl Iterator<Item = &'a [u8]>,
) -> Result<(), Error> {
    check_name(name).map_err(Error::general)?;
    let grammar = Grammar::new(&engine.config, &engine.table, Source::Command);
    let rules = rule::join_selectors(words).map_err(|start| {
        let start = excerpt(start);
        Error::general(format_args!("Unmatched parenthesis in acl selector starting at '{start}'."))
    })?;
    let mut profile = engine.acl.profile(name).unwrap_or_else(|| Profile::new(grammar));
    for rule in &rules {
        profile.apply(rule, grammar).map_err(|fault| {
            let rule = excerpt(rule);
            Error::general(format_args!("Error in ACL SETUSER modifier '{rule}': {fault}"))
        })?;
    }
    engine.acl.install(name, profile);
    close_the_unentitled(engine, caller);
    Ok(())
}

/// Returns how many of the users existed.
pub fn delete_users<'a>(
    engine: &mut Engine,
    caller: &mut Client,
    names: impl Iterator<Item = &'a [u8]> + Clone,
) -> Result<usize, Error> {
    if names.clone().any(|name| name == DEFAULT_USER) {
        return Err(DEFAULT_STAYS);
    }
    let deleted = names.filter(|name| engine.acl.remove(name)).count();
    close_the_unentitled(engine, caller);
    Ok(deleted)
}

/// Replaces all users with those of the ACL file, if it has no fault.
pub fn load(engine: &mut Engine, caller: &mut Client) -> Result<(), Error> {
    let Engine { acl, config, table, .. } = engine;
    let path = config.aclfile.as_ref().ok_or(NO_FILE)?;
    let mut profiles = file::read(path, config, table).map_err(|faults| {
        Error::general(format_args!("{faults}. The users in force have not changed."))
    })?;
    profiles.entry(DEFAULT_USER.into()).or_insert(Profile::of_default_user(config, table));
    let gone: Vec<_> = acl.names().filter(|name| !profiles.contains_key(*name)).cloned().collect();
    gone.iter().for_each(|name| _ = acl.remove(name));
    profiles.into_iter().for_each(|(name, profile)| acl.install(&name, profile));
    close_the_unentitled(engine, caller);
    Ok(())
}

pub fn save(engine: &Engine) -> Result<(), Error> {
    let path = engine.config.aclfile.as_ref().ok_or(NO_FILE)?;
    file::write(path, engine.acl.lines()).map_err(|cause| {
        Error::general(format_args!("There was an error trying to save the ACLs: {cause}"))
    })
}

/// Closes the connections of deleted users, and subscribers that have lost a channel.
fn close_the_unentitled(engine: &mut Engine, caller: &mut Client) {
    let must_go = |client: &Client| {
        !client.identity.may_stay(engine.observers.pubsub.subscriptions(client.id))
    };
    let doomed: Vec<_> = engine.clients.iter().filter(|it| must_go(it)).map(|it| it.id).collect();
    doomed.into_iter().for_each(|id| engine.clients.kill(id));
    if must_go(caller) {
        // It stays until it has read its replies, and must get no messages meanwhile.
        engine.observers.pubsub.forget(caller.id);
        caller.set_subscribed(false);
        caller.closing = Closing::AfterOutput;
    }
}
