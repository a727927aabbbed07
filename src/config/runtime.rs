//! What a running server asks of its settings. `CONFIG GET` and `CONFIG SET` give Redis's replies.

use std::path::Path;

use super::directive::{Access, Role};
use super::index::{DIRECTIVES, find};
use super::rewrite::{self, RewriteError};
use super::title::TitleParts;
use super::{Config, Fsync, Share};
use crate::glob::Glob;

/// How far above its port a node has its bus, unless it says otherwise.
const BUS_PORT_OFFSET: u16 = 10_000;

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
        self.conflict_in_cluster().map(String::from).or_else(|| self.conflict_in_quorum())
    }

    fn conflict_in_cluster(&self) -> Option<&'static str> {
        match self.cluster_enabled {
            false => None,
            true if self.node_port() == 0 && self.tls_cluster => {
                Some("tls-cluster needs a tls-port")
            }
            true if self.node_port() == 0 => {
                Some("a cluster node needs a port, or tls-cluster yes")
            }
            true if self.bus_port() == 0 => Some(
                "the bus listens 10000 above the port, which is too high for that: set cluster-port",
            ),
            true => None,
        }
    }

    /// The port at which other nodes reach this one as clients.
    fn node_port(&self) -> u16 {
        if self.tls_cluster { self.tls_port } else { self.port }
    }

    /// Where the bus listens, or 0 if it does not.
    pub fn bus_port(&self) -> u16 {
        match self.cluster_port {
            _ if !self.cluster_enabled => 0,
            0 => Self::usual_bus_port(self.node_port()),
            port => port,
        }
    }

    /// That of a node which sets none, or 0 if there is no such port.
    pub fn usual_bus_port(port: u16) -> u16 {
        port.checked_add(BUS_PORT_OFFSET).unwrap_or(0)
    }

    /// The arguments of the `AUTH` by which a node logs in to another, if it has to.
    pub fn primary_credentials(&self) -> Vec<Vec<u8>> {
        let given = [&self.masteruser, &self.masterauth].into_iter().filter(|it| !it.is_empty());
        given.filter(|_| !self.masterauth.is_empty()).cloned().collect()
    }

    pub fn database_count(&self) -> usize {
        if self.cluster_enabled { self.cluster_databases } else { self.databases }
    }

    /// Whether this is a cluster node as Redis has them, with no database but the first.
    pub fn has_one_database(&self) -> bool {
        self.cluster_enabled && self.cluster_databases == 1
    }

    /// As `INFO` and `HELLO` give it.
    pub fn mode(&self) -> &'static str {
        if self.cluster_enabled { "cluster" } else { "standalone" }
    }

    fn conflict_in_quorum(&self) -> Option<String> {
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
        let ports = |it: &Self| [it.port, it.tls_port, it.bus_port()];
        self.bind == other.bind && ports(self) == ports(other)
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
        let Self { port, tls_port, ref unixsocket, ref file, cluster_enabled: is_cluster, .. } =
            *self;
        let bind = self.bind.first().map(String::as_str);
        let parts = TitleParts { program, bind, port, tls_port, unixsocket, file, is_cluster };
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
