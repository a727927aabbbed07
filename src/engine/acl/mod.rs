//! Users, and what each may do.

use super::Engine;
use super::client::Client;
use super::registry::{CommandRef, Registry};
use crate::config::Config;
use crate::resp::{Args, Error};

pub struct Acl {}

/// Who a client is. The default is for clients without a connection, and may do anything.
#[derive(Clone, Default)]
pub struct Identity {}

/// Where a command comes from, for `ACL LOG`.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Request,
    Transaction,
    Script,
}

impl Identity {
    #[inline]
    pub fn is_authenticated(&self) -> bool {
        true
    }

    #[inline]
    pub fn reads_all_keys(&self) -> bool {
        true
    }

    pub fn user_name(&self) -> String {
        "default".into()
    }
}

impl Acl {
    pub fn new(_: &Config, _: &Registry) -> Result<Self, String> {
        Ok(Self {})
    }

    /// The default user, who is authenticated if no password is needed.
    pub fn initial_identity(&self) -> Identity {
        Identity {}
    }

    /// Whether a client that has not authenticated has to.
    pub fn requires_authentication(&self) -> bool {
        false
    }

    pub fn default_user_has_no_password(&self) -> bool {
        true
    }

    pub fn has_user(&self, name: &[u8]) -> bool {
        name == b"default"
    }

    /// Each user as the arguments of a `user` directive, for `CONFIG REWRITE`.
    pub fn directives(&self) -> Vec<Vec<Vec<u8>>> {
        Vec::new()
    }

    /// How often authentication, a command, a key and a channel have been denied.
    pub fn denials(&self) -> [u64; 4] {
        [0; 4]
    }
}

/// Refuses a command that the client's user may not run, and logs that.
#[inline]
pub fn check(_: &mut Engine, _: &Client, _: CommandRef, _: Args, _: Origin) -> Result<(), Error> {
    Ok(())
}

/// Like `check`, but logs nothing.
pub fn permits(_: &Engine, _: &Client, _: CommandRef, _: Args) -> bool {
    true
}

/// For `AUTH` and `HELLO`.
pub fn authenticate(
    _: &mut Engine,
    _: &mut Client,
    _user: &[u8],
    _password: &[u8],
) -> Result<(), Error> {
    todo!()
}

/// Takes up a changed `requirepass` and the like.
pub fn configure(_: &mut Engine, _old: &Config) {}
