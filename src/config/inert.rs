//! The directives of Redis and Valkey that have no effect here.
//!
//! One that tunes their internals is checked and remembered, so that `CONFIG GET` and `CONFIG SET`
//! behave. One that promises something that this server does not do accepts only its default.

use super::directive::{Access, Directive, Role, Setting};
use super::syntax::{Flag, LONG_MAX, Number, Refusal, Syntax, UNSIGNED_MAX, none_of};
use super::{Config, text::list_line, word};
use Kind::{Bool, Integer, List, OneOf, Secret, Size, Text};

#[derive(Clone, Copy)]
enum Kind {
    Bool,
    Integer,
    Size,
    Text,
    Secret,
    List,
    OneOf(&'static [&'static str]),
}

/// A directive's names, the usual one first; its kind; and its default.
type Row = (&'static [&'static str], Kind, &'static str);

const TUNING: &[Row] = &[
    (&["active-defrag-cycle-max"], Integer, "25"),
    (&["active-defrag-cycle-min"], Integer, "1"),
    (&["active-defrag-ignore-bytes"], Size, "104857600"),
    (&["active-defrag-max-scan-fields"], Integer, "1000"),
    (&["active-defrag-threshold-lower"], Integer, "10"),
    (&["active-defrag-threshold-upper"], Integer, "100"),
    (&["active-expire-effort"], Integer, "1"),
    (&["activedefrag"], Bool, "no"),
    (&["activerehashing"], Bool, "yes"),
    (&["always-show-logo"], Bool, "no"),
    (&["aof-rewrite-cpulist", "aof_rewrite_cpulist"], Text, ""),
    (&["aof-rewrite-incremental-fsync"], Bool, "yes"),
    (&["bgsave-cpulist", "bgsave_cpulist"], Text, ""),
    (&["bio-cpulist", "bio_cpulist"], Text, ""),
    (&["cluster-allow-pubsubshard-when-down"], Bool, "yes"),
    (&["cluster-allow-reads-when-down"], Bool, "no"),
    (&["cluster-allow-replica-migration"], Bool, "yes"),
    (&["cluster-announce-bus-port"], Integer, "0"),
    (&["cluster-announce-hostname"], Text, ""),
    (&["cluster-announce-human-nodename"], Text, ""),
    (&["cluster-announce-ip"], Text, ""),
    (&["cluster-announce-port"], Integer, "0"),
    (&["cluster-announce-tls-port"], Integer, "0"),
    (&["cluster-compatibility-sample-ratio"], Integer, "0"),
    (&["cluster-config-file"], Text, "nodes.conf"),
    (&["cluster-link-sendbuf-limit"], Size, "0"),
    (&["cluster-migration-barrier"], Integer, "1"),
    (&["cluster-node-timeout"], Integer, "15000"),
    (&["cluster-port"], Integer, "0"),
    (&["cluster-preferred-endpoint-type"], Text, "ip"),
    (&["cluster-replica-no-failover", "cluster-slave-no-failover"], Bool, "no"),
    (&["cluster-replica-validity-factor", "cluster-slave-validity-factor"], Integer, "10"),
    (&["cluster-require-full-coverage"], Bool, "yes"),
    (&["cluster-slot-stats-enabled"], Bool, "no"),
    (&["crash-log-enabled"], Bool, "yes"),
    (&["crash-memcheck-enabled"], Bool, "yes"),
    (&["disable-thp"], Bool, "yes"),
    (&["dynamic-hz"], Bool, "yes"),
    (&["enable-module-command"], OneOf(&["no", "yes", "local"]), "no"),
    (&["hide-user-data-from-log"], Bool, "no"),
    (&["hz"], Integer, "10"),
    (&["ignore-warnings"], List, ""),
    (&["io-threads"], Integer, "1"),
    (&["jemalloc-bg-thread"], Bool, "yes"),
    (&["lazyfree-lazy-eviction"], Bool, "no"),
    (&["lazyfree-lazy-expire"], Bool, "no"),
    (&["lazyfree-lazy-server-del"], Bool, "no"),
    (&["lazyfree-lazy-user-del"], Bool, "no"),
    (&["lazyfree-lazy-user-flush"], Bool, "no"),
    (&["list-compress-depth"], Integer, "0"),
    (&["locale-collate"], Text, ""),
    (&["max-new-connections-per-cycle"], Integer, "10"),
    (&["max-new-tls-connections-per-cycle"], Integer, "1"),
    (&["maxmemory-eviction-tenacity"], Integer, "10"),
    (&["no-appendfsync-on-rewrite"], Bool, "no"),
    (&["oom-score-adj"], OneOf(&["no", "yes", "relative", "absolute"]), "no"),
    (&["oom-score-adj-values"], List, "0 200 800"),
    (&["proc-title-template"], Text, "{title} {listen-addr} {server-mode}"),
    (&["propagation-error-behavior"], OneOf(&["ignore", "panic", "panic-on-replicas"]), "ignore"),
    (&["rdb-del-sync-files"], Bool, "no"),
    (&["rdb-save-incremental-fsync"], Bool, "yes"),
    (&["rdbchecksum"], Bool, "yes"),
    (&["repl-disable-tcp-nodelay"], Bool, "no"),
    (&["repl-diskless-load"], OneOf(DISKLESS_LOADS), "disabled"),
    (&["repl-diskless-sync"], Bool, "yes"),
    (&["replica-full-sync-buffer-limit"], Size, "0"),
    (&["replica-ignore-disk-write-errors"], Bool, "no"),
    (&["replica-lazy-flush", "slave-lazy-flush"], Bool, "no"),
    (&["sanitize-dump-payload"], OneOf(&["no", "yes", "clients"]), "no"),
    (&["server-cpulist", "server_cpulist"], Text, ""),
    (&["set-proc-title"], Bool, "yes"),
    (&["syslog-facility"], Text, "local0"),
    (&["syslog-ident"], Text, "redis"),
    (&["tls-ciphers"], Text, ""),
    (&["tls-ciphersuites"], Text, ""),
    (&["tls-dh-params-file"], Text, ""),
    (&["tls-prefer-server-ciphers"], Bool, "no"),
    (&["tls-session-cache-size"], Integer, "20480"),
    (&["tls-session-cache-timeout"], Integer, "300"),
    (&["tls-session-caching"], Bool, "yes"),
    (&["vset-force-single-threaded-execution"], Bool, "no"),
];

/// What Redis 8.2 does not list: Valkey's own directives, retired ones, and aids to debugging.
const UNLISTED: &[Row] = &[
    (&["active-defrag-cycle-us"], Integer, "500"),
    (&["aof-disable-auto-gc"], Bool, "no"),
    (&["cluster-announce-client-ipv4"], Text, ""),
    (&["cluster-announce-client-ipv6"], Text, ""),
    (&["cluster-announce-client-port"], Integer, "0"),
    (&["cluster-announce-client-tls-port"], Integer, "0"),
    (&["cluster-blacklist-ttl"], Integer, "60"),
    (&["cluster-config-save-behavior"], Text, "sync"),
    (&["cluster-databases"], Integer, "1"),
    (&["cluster-manual-failover-timeout"], Integer, "5000"),
    (&["cluster-ping-interval"], Integer, "0"),
    (&["cluster-slot-migration-log-max-len"], Integer, "1000"),
    (&["debug-context"], Text, ""),
    (&["dual-channel-replication-enabled"], Bool, "no"),
    (&["enable-debug-assert"], Bool, "no"),
    (&["events-per-io-thread"], Integer, "2"),
    (&["extended-redis-compatibility"], Bool, "no"),
    (&["hash-seed"], Text, ""),
    (&["io-threads-do-reads"], Bool, "no"),
    (&["key-load-delay"], Integer, "0"),
    (&["list-max-ziplist-entries"], Integer, "512"),
    (&["list-max-ziplist-value"], Integer, "64"),
    (&["loading-process-events-interval-bytes"], Size, "2097152"),
    (&["log-timestamp-format"], Text, "legacy"),
    (&["lua-replicate-commands"], Bool, "yes"),
    (&["mptcp"], Bool, "no"),
    (&["prefetch-batch-max-size"], Integer, "16"),
    (&["rdb-key-save-delay"], Integer, "0"),
    (&["rdb-version-check"], Text, "strict"),
    (&["rdma-bind"], List, ""),
    (&["rdma-completion-vector"], Integer, "-1"),
    (&["rdma-rx-size"], Size, "1048576"),
    (&["repl-mptcp"], Bool, "no"),
    (&["slot-migration-max-failover-repl-bytes"], Text, "0"),
    (&["tls-auto-reload-interval"], Integer, "0"),
    (&["use-exit-on-panic"], Bool, "no"),
    (&["watchdog-period"], Integer, "0"),
];

const DISKLESS_LOADS: &[&str] =
    &["disabled", "on-empty-db", "swapdb", "flush-before-load", "flushdb"];
const PLAIN_SHUTDOWN: &str = "a signal always shuts down as a plain `SHUTDOWN` does";

/// Each with the reason why any value but the default is refused.
const UNSUPPORTED: &[(Row, &str)] = &[
    (
        (&["bind-source-addr"], Text, ""),
        "the kernel chooses the source address of outgoing connections",
    ),
    ((&["client-default-resp"], Integer, "2"), "a connection starts in RESP2"),
    ((&["cluster-enabled"], Bool, "no"), "this server does not run as part of a cluster"),
    ((&["gopher-enabled"], Bool, "no"), "this server does not speak Gopher"),
    ((&["log-format"], Text, "legacy"), "the log has one format"),
    ((&["rdma-port"], Integer, "0"), "this server does not speak RDMA"),
    ((&["shutdown-on-sigint"], List, "default"), PLAIN_SHUTDOWN),
    ((&["shutdown-on-sigterm"], List, "default"), PLAIN_SHUTDOWN),
    ((&["socket-mark-id"], Integer, "0"), "sockets are not marked"),
    (
        (&["syslog-enabled"], Bool, "no"),
        "messages go to `logfile` or to standard output, never to syslog",
    ),
    ((&["tls-auth-clients-user"], Text, "off"), "a certificate does not log a user in"),
    ((&["tls-client-key-file-pass"], Secret, ""), "encrypted private keys are not read"),
    ((&["tls-key-file-pass"], Secret, ""), "encrypted private keys are not read"),
    (
        (&["unixsocketgroup"], Text, ""),
        "the socket's group is not changed; use a set-group-ID directory",
    ),
];

pub fn directives() -> impl Iterator<Item = Directive<Config>> {
    let tuning = TUNING.iter().map(|&row| (row, Role::Inert));
    let unlisted = UNLISTED.iter().map(|&row| (row, Role::Hidden));
    let unsupported = UNSUPPORTED.iter().map(|&(row, reason)| (row, Role::Unsupported(reason)));
    tuning.chain(unlisted).chain(unsupported).map(|((names, kind, default), role)| Directive {
        name: names[0].into(),
        other_names: &names[1..],
        access: if matches!(kind, Secret) { Access::Sensitive } else { Access::Mutable },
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
            Text | Secret | List => Ok(text.to_vec()),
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
