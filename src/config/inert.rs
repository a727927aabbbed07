//! The directives of Redis and Valkey that have no effect here.
//!
//! One that can be ignored is checked and remembered, so that `CONFIG GET` and `CONFIG SET` behave.
//! One that promises something that this server does not do accepts only its default.

use super::directive::{Access, Directive, Role, Setting};
use super::syntax::{Flag, LONG_MAX, Number, Refusal, Syntax, UNSIGNED_MAX, none_of};
use super::{Config, text::list_line, word};
use Kind::{Bool, Integer, List, OneOf, Size, Text};

#[derive(Clone, Copy)]
enum Kind {
    Bool,
    Integer,
    Size,
    Text,
    List,
    OneOf(&'static [&'static str]),
}

/// A directive's names, the usual one first; its kind; and its default.
type Row = (&'static [&'static str], Kind, &'static str);

/// Directives that have no effect, and why that is sound.
struct Group {
    reason: &'static str,
    rows: &'static [Row],
}

const LISTED: [Group; 6] = [INTERNALS, FORK, ALWAYS_ON, ALWAYS_OFF, ONE_WAY, ABSENT];

const INTERNALS: Group = Group {
    reason: "They tune the data structures, buffers and background work of Redis or Valkey.",
    rows: &[
        (&["active-defrag-cycle-max"], Integer, "25"),
        (&["active-defrag-cycle-min"], Integer, "1"),
        (&["active-defrag-cycle-us"], Integer, "500"),
        (&["active-defrag-ignore-bytes"], Size, "104857600"),
        (&["active-defrag-max-scan-fields"], Integer, "1000"),
        (&["active-defrag-threshold-lower"], Integer, "10"),
        (&["active-defrag-threshold-upper"], Integer, "100"),
        (&["active-expire-effort"], Integer, "1"),
        (&["activerehashing"], Bool, "yes"),
        (&["array-slice-size"], Integer, "4096"),
        (&["array-sparse-kmax"], Integer, "10"),
        (&["array-sparse-kmin"], Integer, "5"),
        (&["dual-channel-replication-enabled"], Bool, "no"),
        (&["dynamic-hz"], Bool, "yes"),
        (&["hz"], Integer, "10"),
        (&["jemalloc-bg-thread"], Bool, "yes"),
        (&["list-compress-depth"], Integer, "0"),
        (&["lookahead"], Integer, "16"),
        (&["max-new-connections-per-cycle"], Integer, "10"),
        (&["max-new-tls-connections-per-cycle"], Integer, "1"),
        (&["maxmemory-eviction-tenacity"], Integer, "10"),
        (&["prefetch-batch-max-size"], Integer, "16"),
        (&["replica-full-sync-buffer-limit"], Size, "0"),
    ],
};

const FORK: Group = Group {
    reason: "They soften the cost of a fork and of its writes. This server never forks.",
    rows: &[
        (&["aof-rewrite-incremental-fsync"], Bool, "yes"),
        (&["disable-thp"], Bool, "yes"),
        (&["ignore-warnings"], List, ""),
        (&["rdb-save-incremental-fsync"], Bool, "yes"),
    ],
};

const ALWAYS_ON: Group = Group {
    reason: "This server always behaves as with `yes`: it compacts its memory, frees large \
             values off the loop, calls itself Redis, checksums its files, checks every \
             payload, and keeps no file of a full sync.",
    rows: &[
        (&["activedefrag"], Bool, "no"),
        (&["extended-redis-compatibility"], Bool, "no"),
        (&["lazyfree-lazy-eviction"], Bool, "no"),
        (&["lazyfree-lazy-expire"], Bool, "no"),
        (&["lazyfree-lazy-server-del"], Bool, "no"),
        (&["lazyfree-lazy-user-del"], Bool, "no"),
        (&["lazyfree-lazy-user-flush"], Bool, "no"),
        (&["rdb-del-sync-files"], Bool, "no"),
        (&["rdbchecksum"], Bool, "yes"),
        (&["repl-diskless-sync"], Bool, "yes"),
        (&["replica-lazy-flush", "slave-lazy-flush"], Bool, "no"),
        (&["sanitize-dump-payload"], OneOf(&["no", "yes", "clients"]), "no"),
    ],
};

const ALWAYS_OFF: Group = Group {
    reason: "This server always behaves as with `no`: it prints no logo, leaves a crash to the \
             core dump, loads no module, goes on syncing during a rewrite, and never ignores a \
             failed write.",
    rows: &[
        (&["always-show-logo"], Bool, "no"),
        (&["crash-log-enabled"], Bool, "yes"),
        (&["crash-memcheck-enabled"], Bool, "yes"),
        (&["enable-module-command"], OneOf(&["no", "yes", "local"]), "no"),
        (&["no-appendfsync-on-rewrite"], Bool, "no"),
        (&["replica-ignore-disk-write-errors"], Bool, "no"),
    ],
};

const ONE_WAY: Group = Group {
    reason: "This server has one way to load: a full sync goes into memory beside the old data, \
             a newer file loads if all that it holds is known, and a replayed command that \
             fails stops the replay.",
    rows: &[
        (
            &["propagation-error-behavior"],
            OneOf(&["ignore", "panic", "panic-on-replicas"]),
            "ignore",
        ),
        (&["rdb-version-check"], Text, "strict"),
        (&["repl-diskless-load"], OneOf(DISKLESS_LOADS), "disabled"),
    ],
};

const ABSENT: Group = Group {
    reason: "They tune what this server does not have: a second address for a node's clients, \
             statistics by slot, Valkey's slot migration, RDMA, vector sets, and finite-field \
             Diffie-Hellman.",
    rows: &[
        (&["cluster-announce-client-ipv4"], Text, ""),
        (&["cluster-announce-client-ipv6"], Text, ""),
        (&["cluster-announce-client-port"], Integer, "0"),
        (&["cluster-announce-client-tls-port"], Integer, "0"),
        (&["cluster-compatibility-sample-ratio"], Integer, "0"),
        (&["cluster-config-save-behavior"], Text, "sync"),
        (&["cluster-slot-migration-log-max-len"], Integer, "1000"),
        (&["cluster-slot-stats-enabled"], Bool, "no"),
        (&["events-per-io-thread"], Integer, "2"),
        (&["rdma-bind"], List, ""),
        (&["rdma-completion-vector"], Integer, "-1"),
        (&["rdma-rx-size"], Size, "1048576"),
        (&["slot-migration-max-failover-repl-bytes"], Text, "0"),
        (&["tls-dh-params-file"], Text, ""),
        (&["vset-force-single-threaded-execution"], Bool, "no"),
    ],
};

const HIDDEN: Group = Group {
    reason: "Redis and Valkey have retired them, or hide them as aids to their own development. \
             `CONFIG GET` finds them only by their exact names.",
    rows: &[
        (&["aof-disable-auto-gc"], Bool, "no"),
        (&["cluster-message-gossip-perc"], Integer, "10"),
        (&["cluster-ping-interval"], Integer, "0"),
        (&["cluster-slot-migration-max-archived-tasks"], Integer, "32"),
        (&["cluster-slot-migration-sync-buffer-drain-timeout"], Integer, "60000"),
        (&["debug-context"], Text, ""),
        (&["enable-debug-assert"], Bool, "no"),
        (&["io-threads-always-active"], Bool, "no"),
        (&["io-threads-do-reads"], Bool, "no"),
        (&["key-load-delay"], Integer, "0"),
        (&["lazyexpire-nested-arbitrary-keys"], Bool, "yes"),
        (&["list-max-ziplist-entries"], Integer, "512"),
        (&["list-max-ziplist-value"], Integer, "64"),
        (&["loading-process-events-interval-bytes"], Size, "2097152"),
        (&["lua-replicate-commands"], Bool, "yes"),
        (&["min-io-threads-avoid-copy-reply"], Integer, "7"),
        (&["min-string-size-avoid-copy-reply"], Size, "16384"),
        (&["min-string-size-avoid-copy-reply-threaded"], Size, "65536"),
        (&["rdb-key-save-delay"], Integer, "0"),
        (&["repl-rdb-channel"], Bool, "yes"),
        (&["use-exit-on-panic"], Bool, "no"),
        (&["watchdog-period"], Integer, "0"),
    ],
};

const DISKLESS_LOADS: &[&str] =
    &["disabled", "on-empty-db", "swapdb", "flush-before-load", "flushdb"];

/// Each with the reason why any value but the default is refused.
const UNSUPPORTED: &[(Row, &str)] = &[
    ((&["client-default-resp"], Integer, "2"), "a connection starts in RESP2"),
    ((&["gopher-enabled"], Bool, "no"), "this server does not speak Gopher"),
    ((&["rdma-port"], Integer, "0"), "this server does not speak RDMA"),
];

pub fn directives() -> impl Iterator<Item = Directive<Config>> {
    let listed = LISTED
        .into_iter()
        .flat_map(|Group { reason, rows }| rows.iter().map(move |&row| (row, Role::Inert(reason))));
    let hidden = HIDDEN.rows.iter().map(|&row| (row, Role::Hidden(HIDDEN.reason)));
    let unsupported = UNSUPPORTED.iter().map(|&(row, reason)| (row, Role::Unsupported(reason)));
    listed.chain(hidden).chain(unsupported).map(|((names, kind, default), role)| Directive {
        name: names[0].into(),
        other_names: &names[1..],
        access: Access::Mutable,
        role,
        setting: Box::new(Remembered { name: names[0], kind, default, role }),
    })
}

struct Remembered {
    name: &'static str,
    kind: Kind,
    default: &'static str,
    role: Role,
}

impl Remembered {
    /// The value as Redis would print it back.
    fn normalize(&self, text: &[u8]) -> Result<Vec<u8>, Refusal> {
        let number = |syntax: Number| Ok(syntax.show(&syntax.parse(text, &0_i128)?));
        match self.kind {
            Bool => Ok(Flag.show(&Flag.parse(text, &false)?)),
            Integer => number(Number::Integer(-LONG_MAX, LONG_MAX)),
            Size => number(Number::Size(0, UNSIGNED_MAX)),
            Text | List => Ok(text.to_vec()),
            OneOf(names) => {
                let name = names.iter().find(|name| text.eq_ignore_ascii_case(name.as_bytes()));
                name.map(|&name| name.into()).ok_or_else(|| none_of(&names.join(", ")))
            }
        }
    }
}

impl Setting<Config> for Remembered {
    fn set(&self, config: &mut Config, text: &[u8]) -> Result<(), Refusal> {
        match (self.normalize(text), self.role) {
            (Ok(value), _) if value.eq_ignore_ascii_case(self.default.as_bytes()) => {
                config.inert_values.remove(self.name)
            }
            (_, Role::Unsupported(reason)) => {
                return Err(format!("only {} is supported: {reason}", self.describe()));
            }
            (value, _) => config.inert_values.insert(self.name, value?),
        };
        Ok(())
    }

    fn show(&self, config: &Config) -> Vec<u8> {
        config.inert_values.get(self.name).cloned().unwrap_or_else(|| self.default.into())
    }

    fn lines(&self, config: &Config) -> Vec<String> {
        let shown = self.show(config);
        vec![if self.is_list() { list_line(&shown) } else { word(&shown) }]
    }

    fn is_list(&self) -> bool {
        matches!(self.kind, List)
    }

    fn describe(&self) -> String {
        word(self.default.as_bytes())
    }
}
