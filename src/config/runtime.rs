//! What a running server asks of its settings. `CONFIG GET` and `CONFIG SET` give Redis's replies.

use std::path::Path;

use super::directive::{Access, Role};
use super::index::{DIRECTIVES, find};
use super::rewrite::{self, RewriteError};
use super::title::TitleParts;
use super::{Config, Fsync, Share};
use crate::glob::Glob;

/// A directive's name and its new value.
type Change<'a> = (&'a [u8], &'a [u8]);

/// How much of an unknown name an error repeats.
const MAX_ECHO: usize = 128;
const IMMUTABLE: &str = "can't set immutable config";

/// Displays as the whole text of the error reply, which is always one line.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SetError {
    #[error("ERR Unknown option or number of arguments for CONFIG SET - '{0}'")]
    Unknown(String),
    #[error("ERR CONFIG SET failed (possibly related to argument '{name}') - {reason}")]
    Refused { name: String, reason: String },
}

/// Whether the value of this directive must be kept out of the slow log and `MONITOR`.
pub fn is_sensitive(name: &[u8]) -> bool {
    find(name).is_some_and(|directive| directive.access == Access::Sensitive)
}

impl Config {
    /// `CONFIG GET`: each name that one of the patterns matches, once, with its value.
    pub fn get<'a>(&self, patterns: impl Iterator<Item = &'a [u8]>) -> Vec<(String, Vec<u8>)> {
        let mut found: Vec<(String, Vec<u8>)> = Vec::new();
        for pattern in patterns {
            let is_exact = !pattern.iter().any(|byte| b"*?[".contains(byte));
            let glob = Glob::ignoring_case(pattern);
            let is_shown = |role| is_exact || !matches!(role, Role::Hidden(_));
            for directive in DIRECTIVES.iter().filter(|it| is_shown(it.role)) {
                for name in directive.names().filter(|name| glob.matches(name.as_bytes())) {
                    // Redis gives an exact name back in the client's own case.
                    let name = if is_exact { echo(pattern) } else { name.into() };
                    if !found.iter().any(|(earlier, _)| earlier.eq_ignore_ascii_case(&name)) {
                        found.push((name, directive.setting.show(self)));
                    }
                }
            }
        }
        found
    }

    /// `CONFIG SET`: a copy with every one of the changes, or the first reason to make none.
    pub fn with_changes(&self, pairs: &[Change], allow_protected: bool) -> Result<Self, SetError> {
        let refused =
            |name: &[u8], why: &str| SetError::Refused { name: echo(name), reason: why.into() };
        // As in Redis, a fault in any name is reported ahead of a fault in a value.
        let mut directives = Vec::new();
        for (at, &(name, _)) in pairs.iter().enumerate() {
            let directive = find(name).ok_or_else(|| SetError::Unknown(echo(name)))?;
            match directive.access {
                Access::Protected if !allow_protected => {
                    return Err(refused(name, "can't set protected config"));
                }
                Access::Immutable => return Err(refused(name, IMMUTABLE)),
                _ if pairs[..at].iter().any(|(earlier, _)| earlier.eq_ignore_ascii_case(name)) => {
                    return Err(refused(name, "duplicate parameter"));
                }
                _ => directives.push(directive),
            }
        }
        let mut changed = self.clone();
        for (directive, &(name, value)) in directives.into_iter().zip(pairs) {
            let outcome = directive.setting.set(&mut changed, value);
            outcome.map_err(|reason| refused(&name.to_ascii_lowercase(), &reason))?;
            let show = |config| directive.setting.show(config);
            if directive.access == Access::Settled && show(&changed) != show(self) {
                return Err(refused(name, IMMUTABLE));
            }
        }
        match (changed.conflict(), pairs.first()) {
            (Some(conflict), Some((name, _))) => Err(refused(name, &conflict)),
            _ => Ok(changed),
        }
    }

    /// Why these settings cannot hold together, if they cannot.
    pub fn conflict(&self) -> Option<String> {
        let needs = [
            ("appendonly yes", self.appendonly),
            ("appendfsync always", self.appendfsync == Fsync::Always),
            ("replica-read-only yes", self.replica_read_only),
            ("replica-ignore-maxmemory yes", self.replica_ignore_maxmemory),
        ];
        let (lacking, _) = needs.into_iter().find(|(_, is_met)| !is_met)?;
        (self.min_replicas_to_acknowledge > 0)
            .then(|| format!("min-replicas-to-acknowledge needs '{lacking}' to keep its promise"))
    }

    /// How many I/O threads share the new connections.
    pub fn threads_beside_the_loop(&self) -> usize {
        /// As in Redis.
        const MOST: i64 = 128;
        self.io_threads.clamp(1, MOST) as usize - 1
    }

    /// `maxmemory-clients` in bytes, or 0 for no limit.
    pub fn clients_limit(&self) -> usize {
        /// As in Redis, so that a slip cannot lock every client out.
        const LOWEST: usize = 128 * 1024;
        match self.maxmemory_clients {
            Share::Bytes(0) => 0,
            Share::Bytes(bytes) => bytes.max(LOWEST),
            Share::Percent(_) if self.maxmemory == 0 => 0,
            Share::Percent(percent) => (self.maxmemory / 100 * percent).max(LOWEST),
        }
    }

    /// Makes the paths of other files absolute, as they were meant from this directory.
    pub fn anchor_paths(&mut self, directory: &Path) {
        let optional = [
            &mut self.unixsocket,
            &mut self.pidfile,
            &mut self.logfile,
            &mut self.aclfile,
            &mut self.tls_cert_file,
            &mut self.tls_key_file,
            &mut self.tls_ca_cert_file,
            &mut self.tls_ca_cert_dir,
            &mut self.tls_client_cert_file,
            &mut self.tls_client_key_file,
        ];
        for path in optional.into_iter().flatten().chain([&mut self.syslog_socket]) {
            *path = directory.join(&path);
        }
    }

    /// Whether clients connect at the same addresses under both.
    pub fn listens_as(&self, other: &Self) -> bool {
        (&self.bind, self.port, self.tls_port) == (&other.bind, other.port, other.tls_port)
    }

    /// The port that a replica gives its primary.
    pub fn announced_port(&self) -> u16 {
        match self.replica_announce_port {
            0 if self.tls_replication && self.tls_port != 0 => self.tls_port,
            0 => self.port,
            port => port,
        }
    }

    /// What `ps` is to show, for a server that was started as `program`.
    pub fn title(&self, program: &str) -> Option<String> {
        let Self { port, tls_port, ref unixsocket, ref file, .. } = *self;
        let bind = self.bind.first().map(String::as_str);
        let parts = TitleParts { program, bind, port, tls_port, unixsocket, file };
        parts.expand(&self.proc_title_template)
    }

    /// `CONFIG REWRITE`: edits the config file so that loading it gives these settings.
    pub fn rewrite(&self) -> Result<(), RewriteError> {
        rewrite::rewrite(self)
    }
}

fn echo(name: &[u8]) -> String {
    String::from_utf8_lossy(&name[..name.len().min(MAX_ECHO)]).replace(char::is_control, " ")
}
