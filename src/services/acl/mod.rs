//! Users, and what each may do.
//!
//! A connection shares its user's record, so a change binds its very next command. A change is
//! made to a copy and installed whole, or not at all. A client with no user, such as
//! the AOF or the primary, may do anything.

mod commands;
mod databases;
mod file;
pub mod log;
mod refusal;
mod rule;
mod selector;
mod user;

use std::collections::BTreeMap;
use std::rc::Rc;

pub use self::commands::category_named;
use self::databases::Selection;
pub use self::refusal::{Place, Refusal};
use self::rule::{Grammar, Source};
pub use self::selector::Selector;
pub use self::user::Profile;
use self::user::{PasswordHash, User, check_name};
use crate::client_id::ClientId;
use crate::clock::Timestamp;
use crate::commands::{CommandRef, CommandTable, Outcome, Query, refuse_if};
use crate::config::Config;
use crate::keyspace::DbIndex;
use crate::resp::error::excerpt;
use crate::resp::{Args, Error};

pub const DEFAULT_USER: &[u8] = b"default";

const DEFAULT_STAYS: Error = Error::fixed("ERR The 'default' user cannot be removed");
const NO_FILE: Error = Error::fixed(
    "ERR This Redis instance is not configured to use an ACL file. You may want to specify users \
     via the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a Redis \
     configuration file set) in order to store users in the Redis configuration.",
);

type Checked = Result<(), Box<Refusal>>;
type Profiles = BTreeMap<Vec<u8>, Profile>;

pub struct Acl {
    /// The default user among them.
    users: BTreeMap<Vec<u8>, Rc<User>>,
    default: Rc<User>,
    /// What `requirepass` alone makes of the default user, unless a directive declares it.
    implied_default: Option<Profile>,
    /// By the client's slot.
    logins: Vec<Option<Login>>,
    database_count: usize,
    pub log: log::Log,
}

struct Login {
    user: Rc<User>,
    /// Whether the selector that allowed its last command may read every key.
    reads_all_keys: bool,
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
            logins: Vec::new(),
            database_count: config.database_count(),
            log: Default::default(),
        };
        profiles.into_iter().for_each(|(name, profile)| acl.install(&name, profile));
        Ok(acl)
    }

    /// Makes a client the default user, and says whether that authenticates it.
    pub fn welcome(&mut self, id: ClientId) -> bool {
        self.log_in(id, self.default.clone());
        !self.requires_authentication()
    }

    /// For `AUTH` and `HELLO`. On failure the client stays who it was.
    pub fn authenticate(&mut self, id: ClientId, name: &[u8], password: &[u8]) -> Checked {
        // Hashed first, so that an unknown name takes as long as a known one.
        let hash = PasswordHash::of(password);
        let user = self.users.get(name).filter(|user| user.profile().accepts(hash)).cloned();
        user.map(|user| self.log_in(id, user)).ok_or_else(|| Refusal::of_login(name))
    }

    /// Logs a client in as the first of these users that is on.
    pub fn log_in_certified(&mut self, id: ClientId, names: &[Vec<u8>]) -> Checked {
        let mut users = names.iter().filter_map(|name| self.users.get(name));
        let user = users.find(|user| user.profile().is_enabled).cloned();
        let refusal = || Refusal::of_certificate(names.first().map_or(b"", Vec::as_slice));
        user.map(|user| self.log_in(id, user)).ok_or_else(refusal)
    }

    fn log_in(&mut self, id: ClientId, user: Rc<User>) {
        if id != ClientId::default() {
            self.logins.resize_with(self.logins.len().max(id.slot + 1), || None);
            self.logins[id.slot] = Some(Login { user, reads_all_keys: false });
        }
    }

    pub fn forget(&mut self, id: ClientId) {
        self.logins.get_mut(id.slot).map(Option::take);
    }

    /// A client's login, unless it may do anything.
    fn restricted(&self, id: ClientId) -> Option<&Login> {
        self.logins.get(id.slot)?.as_ref().filter(|login| login.user.is_restricted())
    }

    /// Refuses a command that the client's user may not run in the database `db`.
    #[inline(always)]
    pub fn check(&mut self, id: ClientId, query: &Query, db: DbIndex, place: Place) -> Checked {
        let login = self.logins.get_mut(id.slot).and_then(Option::as_mut);
        let Some(login) = login.filter(|login| login.user.is_restricted()) else { return Ok(()) };
        let Query { command, args } = *query;
        let verdict = login.user.judge(command, args, Selection { db, count: self.database_count });
        login.reads_all_keys = verdict == Ok(true);
        verdict.map(drop).map_err(|it| Refusal::of_command(&login.user, it, command, args, place))
    }

    /// Records a refusal of the client that this `CLIENT LIST` line shows, and gives its error.
    pub fn log_refusal(&mut self, it: Refusal, line: String, now: Timestamp, max: usize) -> Error {
        self.log.record(it.incident, line, now, max);
        it.error
    }

    /// Like `check`, for a command that will not run.
    pub fn permits(&self, id: ClientId, command: CommandRef, args: Args, db: DbIndex) -> bool {
        let at = Selection { db, count: self.database_count };
        self.restricted(id).is_none_or(|login| login.user.judge(command, args, at).is_ok())
    }

    /// Whether the command that `check` has just allowed may read any key.
    pub fn reads_all_keys(&self, id: ClientId) -> bool {
        self.restricted(id).is_none_or(|login| login.reads_all_keys)
    }

    /// Whether a client's user still exists, and may hear each of its channels and patterns.
    pub fn may_stay<'a>(&self, id: ClientId, to: impl Iterator<Item = (&'a [u8], bool)>) -> bool {
        self.restricted(id).is_none_or(|login| login.user.may_hear(to))
    }

    pub fn user_of(&self, id: ClientId) -> &[u8] {
        let login = self.logins.get(id.slot).and_then(Option::as_ref);
        login.map_or(b"(superuser)", |login| &login.user.name)
    }

    /// Why the named user may not run a request in the database `db`, if it may not.
    pub fn dry_run(
        &self,
        table: &CommandTable,
        name: &[u8],
        args: Args,
        db: DbIndex,
    ) -> Outcome<Option<String>> {
        let not_found = |what, it| Error::new(format!("ERR {what} '{}' not found", excerpt(it)));
        let user = self.users.get(name).ok_or_else(|| not_found("User", name))?;
        let asked = args.peek(0).unwrap_or_default();
        let command = table.find(args).ok_or_else(|| not_found("Command", asked))?;
        table.check(args)?;
        let denial = user.judge(command, args, Selection { db, count: self.database_count }).err();
        Ok(denial.map(|it| refusal::explain(user, it, command, args)))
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

    fn install(&mut self, name: &[u8], profile: Profile) {
        match self.users.get(name) {
            Some(user) => user.adopt(profile),
            None => _ = self.users.insert(name.to_vec(), User::new(name, profile)),
        }
    }

    fn remove(&mut self, name: &[u8]) -> bool {
        self.users.remove(name).inspect(|user| user.retire()).is_some()
    }

    /// Takes up a changed `requirepass`.
    pub fn set_default_password(&mut self, config: &Config, table: &CommandTable) {
        let mut profile = self.default.profile().clone();
        profile.require_password(&config.requirepass);
        self.default.adopt(profile);
        if let Some(implied) = &mut self.implied_default {
            *implied = Profile::of_default_user(config, table);
        }
    }

    /// Applies all of the rules to a user, who may be new, or none of them.
    pub fn set_user(
        &mut self,
        name: &[u8],
        words: Args,
        config: &Config,
        table: &CommandTable,
    ) -> Outcome {
        check_name(name).map_err(Error::general)?;
        let grammar = Grammar::new(config, table, Source::Command);
        let rules = rule::join_selectors(words).map_err(|start| {
            let start = excerpt(start);
            Error::general(format!("Unmatched parenthesis in acl selector starting at '{start}'."))
        })?;
        let mut profile = self.profile(name).unwrap_or_else(|| Profile::new(grammar));
        for rule in &rules {
            profile.apply(rule, grammar).map_err(|fault| {
                let rule = excerpt(rule);
                Error::general(format_args!("Error in ACL SETUSER modifier '{rule}': {fault}"))
            })?;
        }
        self.install(name, profile);
        Ok(())
    }

    /// Returns how many of the users existed.
    pub fn delete_users(&mut self, names: Args) -> Result<usize, Error> {
        refuse_if(names.into_iter().any(|name| name == DEFAULT_USER), DEFAULT_STAYS)?;
        Ok(names.filter(|name| self.remove(name)).count())
    }

    /// Replaces all users with those of the ACL file, if it has no fault.
    pub fn load(&mut self, config: &Config, table: &CommandTable) -> Outcome {
        let path = config.aclfile.as_ref().ok_or(NO_FILE)?;
        let mut profiles = file::read(path, config, table).map_err(|faults| {
            Error::general(format_args!("{faults}. The users in force have not changed."))
        })?;
        profiles.entry(DEFAULT_USER.into()).or_insert(Profile::of_default_user(config, table));
        let gone = Vec::from_iter(self.names().filter(|it| !profiles.contains_key(*it)).cloned());
        gone.iter().for_each(|name| _ = self.remove(name));
        profiles.into_iter().for_each(|(name, profile)| self.install(&name, profile));
        Ok(())
    }

    pub fn prepare_save(&self, config: &Config) -> Outcome<impl FnOnce() -> Outcome + use<>> {
        let (path, lines) = (config.aclfile.clone().ok_or(NO_FILE)?, Vec::from_iter(self.lines()));
        Ok(move || {
            file::write(&path, lines.into_iter()).map_err(|cause| {
                Error::general(format_args!("There was an error trying to save the ACLs: {cause}"))
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::Request;

    #[test]
    fn a_change_to_a_user_binds_the_next_command_of_its_client() {
        let (config, table, id) = (Config::default(), CommandTable::of_data(), ClientId::FIRST);
        let (mut acl, request) = (Acl::new(&config, &table).unwrap(), Request::new(&["GET", "b"]));
        let get = table.query(&request);
        let mut reason_after = |rules: &[&str]| {
            acl.set_user(b"ann", Request::new(rules).args(), &config, &table).unwrap();
            let login = acl.authenticate(id, b"ann", b"secret");
            let verdict = login.and_then(|()| acl.check(id, &get, DbIndex(0), Place::TopLevel));
            verdict.err().map(|refusal| refusal.incident.reason.name())
        };
        assert_eq!(reason_after(&["on"]), Some("auth"));
        assert_eq!(reason_after(&[">secret"]), Some("command"));
        assert_eq!(reason_after(&["+get", "~a"]), Some("key"));
        assert_eq!(reason_after(&["~b"]), None);
        assert_eq!(reason_after(&["db=1"]), Some("database"));
    }
}
