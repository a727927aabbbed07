//! All directives, from both tables.

use std::sync::LazyLock;

use super::inert;
use super::table::{self, Config};

pub type Directive = super::directive::Directive<Config>;

/// Every directive that holds a value, those with an effect first.
pub static DIRECTIVES: LazyLock<Vec<Directive>> =
    LazyLock::new(|| table::directives().into_iter().chain(inert::directives()).collect());

/// The directive with this name or other name, in any case.
pub fn find(name: &[u8]) -> Option<&'static Directive> {
    let is_named = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
    DIRECTIVES.iter().find(|directive| directive.names().any(is_named))
}

/// Some release has started with any value of these, so at start-up a bad one is only a warning.
const LENIENT: [&str; 16] = [
    "aof-rewrite-cpulist",
    "bgsave-cpulist",
    "bio-cpulist",
    "commandlog-large-reply-max-len",
    "commandlog-large-request-max-len",
    "commandlog-reply-larger-than",
    "commandlog-request-larger-than",
    "locale-collate",
    "log-timestamp-format",
    "oom-score-adj-values",
    "proc-title-template",
    "server-cpulist",
    "syslog-facility",
    "tls-auto-reload-interval",
    "tls-session-cache-size",
    "tls-session-cache-timeout",
];

pub fn is_lenient(directive: &Directive) -> bool {
    LENIENT.contains(&directive.name.as_str())
}
