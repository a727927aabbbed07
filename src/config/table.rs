//! The directives that have an effect. One row gives the field of `Config`, its default, its
//! syntax, what `CONFIG SET` may do, and the sentence on the reference page.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::directive::{Access, Directive, Field, Role};
use super::lists::{Addresses, Cpus, EventLetters, Limits, OomScores, Percentiles, Primary};
use super::lists::{SaveRules, ShutdownWords};
use super::syntax::Number::{self, Integer, Size};
use super::syntax::{Bytes, Flag, INT_MAX, LONG_MAX, Location, Mode, SizeOrPercent, Text};
use super::syntax::{Choice, UNSIGNED_MAX};
use super::title::Template;
use super::values::*;

macro_rules! directives {
    ($(
        #[doc = $doc:literal]
        $field:ident $(| $other_name:literal)*: $type:ty = $default:expr, $syntax:expr, $access:ident;
    )*) => {
        /// Every setting. It holds passwords, so it has no `Debug`.
        #[derive(Clone, PartialEq)]
        pub struct Config {
            $(#[doc = $doc] pub $field: $type,)*
            /// Each `rename-command` line's old and new name. An empty new name removes the command.
            pub rename_command: Vec<(String, String)>,
            /// Each `user` line's arguments, the user's name first.
            pub users: Vec<Vec<Vec<u8>>>,
            /// The absolute path of the config file.
            pub file: Option<PathBuf>,
            /// The values given to directives that have no effect.
            pub inert_values: BTreeMap<&'static str, Vec<u8>>,
            /// The directives that an included file sets, which a rewrite has to override.
            pub included: BTreeSet<&'static str>,
        }

        impl Default for Config {
            fn default() -> Self {
                Self {
                    $($field: $default,)*
                    rename_command: Vec::new(),
                    users: Vec::new(),
                    file: None,
                    inert_values: BTreeMap::new(),
                    included: BTreeSet::new(),
                }
            }
        }

        pub fn directives() -> Vec<Directive<Config>> {
            vec![$(Directive {
                name: stringify!($field).replace('_', "-"),
                other_names: &[$($other_name),*],
                access: Access::$access,
                role: Role::Effective($doc.trim()),
                setting: Box::new(Field::<Config, $type, _> {
                    read: |config| &config.$field,
                    write: |config, value| config.$field = value,
                    syntax: $syntax,
                }),
            }),*]
        }
    };
}

const MB: i128 = 1 << 20;
/// Each database costs memory even while it is empty.
const MAX_DATABASES: i128 = 1 << 20;

const MAX_CLUSTER_DATABASES: i128 = 1 << 10;
const PORT: Number = Integer(0, u16::MAX as i128);
const INT: Number = Integer(0, INT_MAX);
const POSITIVE_INT: Number = Integer(1, INT_MAX);
const COUNT: Number = Integer(0, LONG_MAX);
const SIZE: Number = Size(0, LONG_MAX);

directives! {
    /// The addresses to listen on. One that starts with `-` is skipped if this machine lacks it.
    bind: Vec<String> = vec!["127.0.0.1".into(), "-::1".into()], Addresses, Mutable;
    /// The TCP port, or 0 for none.
    port: u16 = 6379, PORT, Mutable;
    /// The address that connections to other servers come from, if not the kernel's choice.
    bind_source_addr: String = String::new(), Text::Host, Mutable;
    /// The mark of the listening sockets, for routing and firewall rules, or 0 for none.
    socket_mark_id: u32 = 0, Integer(0, u32::MAX as i128), Settled;
    /// Whether clients may use Multipath TCP.
    mptcp: bool = false, Flag, Settled;
    /// The Unix socket to listen on.
    unixsocket: Option<PathBuf> = None, Location, Immutable;
    /// The permissions of the Unix socket, or 0 to leave them to the umask.
    unixsocketperm: u32 = 0, Mode, Immutable;
    /// The group of the Unix socket, if not the server's own.
    unixsocketgroup: String = String::new(), Text::Group, Settled;
    /// How many connections may wait to be accepted.
    tcp_backlog: i32 = 511, INT, Immutable;
    /// Seconds of silence before TCP probes a peer, or 0 for never.
    tcp_keepalive: u64 = 300, INT, Mutable;
    /// Seconds after which an idle client is closed, or 0 for never.
    timeout: u64 = 0, INT, Mutable;
    /// How many clients may be connected at once.
    maxclients: usize = 10_000, Integer(1, u32::MAX as i128), Mutable;
    /// Threads for new connections, with the one that runs commands. Beyond 1, the others read, parse and write. At most 128 are used.
    io_threads: i64 = 1, Integer(-LONG_MAX, LONG_MAX), Mutable;
    /// The longest argument of a request, and the longest string value.
    proto_max_bulk_len: usize = 512 << 20, Size(MB, u32::MAX as i128), Mutable;
    /// How much unprocessed input a client may have before it is closed.
    client_query_buffer_limit: usize = 1 << 30, Size(MB, LONG_MAX), Mutable;
    /// How much unsent output each class of client may have before it is closed.
    client_output_buffer_limit: OutputLimits = OutputLimits::default(), Limits, Mutable;

    /// Whether to detach from the terminal.
    daemonize: bool = false, Flag, Immutable;
    /// The service manager to tell when the server is ready.
    supervised: Supervised = Supervised::No, Choice, Immutable;
    /// The file that holds the process id while the server runs.
    pidfile: Option<PathBuf> = None, Location, Immutable;
    /// The file that messages go to, instead of standard output.
    logfile: Option<PathBuf> = None, Location, Immutable;
    /// The least important kind of message to log.
    loglevel: LogLevel = LogLevel::Notice, Choice, Mutable;
    /// How a line of the log is laid out.
    log_format: LogFormat = LogFormat::Legacy, Choice, Mutable;
    /// How a line of the log gives its time.
    log_timestamp_format: TimestampFormat = TimestampFormat::Legacy, Choice, Mutable;
    /// Whether to keep keys and arguments out of the log.
    hide_user_data_from_log: bool = false, Flag, Mutable;
    /// Whether messages also go to syslog.
    syslog_enabled: bool = false, Flag, Mutable;
    /// The name that they have there.
    syslog_ident: Vec<u8> = b"redis".into(), Bytes, Mutable;
    /// The facility that they have there.
    syslog_facility: Facility = Facility::Local0, Choice, Mutable;
    /// The Unix socket of syslog.
    syslog_socket: PathBuf = "/dev/log".into(), Location, Immutable;
    /// How many databases `SELECT` can choose from.
    databases: usize = 16, Integer(1, MAX_DATABASES), Immutable;
    /// Seconds that a shutdown waits for replicas to catch up.
    shutdown_timeout: u64 = 10, INT, Mutable;
    /// The options of `SHUTDOWN` that `SIGTERM` stands for.
    shutdown_on_sigterm: ShutdownFlags = ShutdownFlags::empty(), ShutdownWords, Mutable;
    /// The options of `SHUTDOWN` that `SIGINT` stands for.
    shutdown_on_sigint: ShutdownFlags = ShutdownFlags::empty(), ShutdownWords, Mutable;
    /// Whether `ps` shows a title in place of the command line.
    set_proc_title: bool = true, Flag, Settled;
    /// That title.
    proc_title_template: String = "{title} {listen-addr} {server-mode}".into(), Template, Mutable;
    /// Whether to set the score by which the kernel picks a process to kill for memory.
    oom_score_adj: OomScore = OomScore::No, Choice, Mutable;
    /// That score as a primary, and as a replica. The third is for Redis's child processes.
    oom_score_adj_values: [i64; 3] = [0, 200, 800], OomScores, Mutable;
    /// The processors that the event loop runs on.
    server_cpulist | "server_cpulist": CpuList = CpuList::default(), Cpus, Settled;
    /// The processors that the workers and the AOF's thread run on.
    bio_cpulist | "bio_cpulist": CpuList = CpuList::default(), Cpus, Settled;
    /// The processors that snapshots, full syncs and rewrites of the AOF run on.
    bgsave_cpulist | "bgsave_cpulist": CpuList = CpuList::default(), Cpus, Settled;
    /// More processors for the same work.
    aof_rewrite_cpulist | "aof_rewrite_cpulist": CpuList = CpuList::default(), Cpus, Settled;
    /// A secret that keeps `SCAN` cursors valid across restarts, and among servers that share it.
    hash_seed: Vec<u8> = Vec::new(), Bytes, Settled;
    /// The locale that orders text. Start-up ignores any other, with a warning.
    locale_collate: String = String::new(), Text::Locale, Mutable;

    /// The directory that holds the snapshot and the AOF.
    dir: PathBuf = ".".into(), Location, Protected;
    /// The name of the snapshot.
    dbfilename: String = "dump.rdb".into(), Text::FileName, Protected;
    /// Take a snapshot after so many seconds, if at least so many changes were made.
    save: Vec<SaveRule> = [(3600, 1), (300, 100), (60, 10_000)]
        .map(|(seconds, changes)| SaveRule { seconds, changes }).into(), SaveRules, Mutable;
    /// Whether to refuse writes while the last snapshot has failed.
    stop_writes_on_bgsave_error: bool = true, Flag, Mutable;
    /// Whether to compress long strings in snapshots and `DUMP` payloads.
    rdbcompression: bool = true, Flag, Mutable;
    /// Whose encoding to use where no one suits all: for field expiry, and a few sizes of stream values.
    rdb_field_expiry_format: FieldExpiryFormat = FieldExpiryFormat::Redis, Choice, Mutable;
    /// Whether to record every write in the AOF.
    appendonly: bool = true, Flag, Mutable;
    /// When to sync the AOF: before each reply, once a second, or when the kernel chooses.
    appendfsync: Fsync = Fsync::Always, Choice, Mutable;
    /// How the names of the AOF's files begin.
    appendfilename: String = "appendonly.aof".into(), Text::FileName, Immutable;
    /// The name of the AOF's directory, inside `dir`.
    appenddirname: String = "appendonlydir".into(), Text::FileName, Immutable;
    /// Whether to cut a torn end off the AOF at start-up, instead of stopping.
    aof_load_truncated: bool = true, Flag, Mutable;
    /// How many damaged bytes at the end of the AOF may be cut off at start-up.
    aof_load_corrupt_tail_max_size: u64 = 0, COUNT, Mutable;
    /// Whether the AOF's base is a snapshot. If not, it is commands.
    aof_use_rdb_preamble: bool = true, Flag, Mutable;
    /// Whether the AOF has the `#TS:` lines that `redis-check-aof --truncate-to-timestamp` reads.
    aof_timestamp_enabled: bool = false, Flag, Mutable;
    /// For a disk that a power cut can rob of a whole sector: its size. 0 trusts the disk.
    aof_sector_size: u64 = 0, Size(0, MAX_SECTOR as i128), Immutable;
    /// Rewrite the AOF once it has grown by this percentage, or never if 0.
    auto_aof_rewrite_percentage: u64 = 100, INT, Mutable;
    /// The size below which the AOF is not rewritten automatically.
    auto_aof_rewrite_min_size: u64 = 64 << 20, SIZE, Mutable;
    /// Seconds to keep superseded generations of the AOF, for point-in-time recovery.
    aof_history_seconds: u64 = 0, INT, Mutable;
    /// How many bytes of superseded generations to keep. With both limits at 0, none is kept.
    aof_history_size: u64 = 0, SIZE, Mutable;

    /// Whether to turn away other machines while the default user has no password.
    protected_mode: bool = true, Flag, Mutable;
    /// The default user's password.
    requirepass: Vec<u8> = Vec::new(), Bytes, Sensitive;
    /// The file of users that start-up and `ACL LOAD` read.
    aclfile: Option<PathBuf> = None, Location, Immutable;
    /// How many entries `ACL LOG` keeps.
    acllog_max_len: usize = 128, COUNT, Mutable;
    /// The channels that a new user may use.
    acl_pubsub_default: PubsubDefault = PubsubDefault::ResetChannels, Choice, Mutable;
    /// Who may run `DEBUG`.
    enable_debug_command: Allowed = Allowed::No, Choice, Immutable;
    /// Who may change a protected directive with `CONFIG SET`.
    enable_protected_configs: Allowed = Allowed::No, Choice, Immutable;

    /// The TLS port, or 0 for none.
    tls_port: u16 = 0, PORT, Mutable;
    /// The server's certificate chain, in PEM.
    tls_cert_file: Option<PathBuf> = None, Location, Mutable;
    /// The server's private key, in PEM.
    tls_key_file: Option<PathBuf> = None, Location, Mutable;
    /// The passphrase of that key, if it is encrypted.
    tls_key_file_pass: Vec<u8> = Vec::new(), Bytes, Sensitive;
    /// The authorities that peers' certificates are checked against.
    tls_ca_cert_file: Option<PathBuf> = None, Location, Mutable;
    /// A directory of such authorities.
    tls_ca_cert_dir: Option<PathBuf> = None, Location, Mutable;
    /// The certificate for outgoing connections, if not the server's own.
    tls_client_cert_file: Option<PathBuf> = None, Location, Mutable;
    /// The private key of that certificate.
    tls_client_key_file: Option<PathBuf> = None, Location, Mutable;
    /// The passphrase of that key, if it is encrypted.
    tls_client_key_file_pass: Vec<u8> = Vec::new(), Bytes, Sensitive;
    /// Whether a client must show a certificate.
    tls_auth_clients: TlsAuth = TlsAuth::Yes, Choice, Mutable;
    /// The field of a client's certificate that names the user to log it in as.
    tls_auth_clients_user: CertificateField = CertificateField::Off, Choice, Mutable;
    /// Whether a replica reaches its primary over TLS.
    tls_replication: bool = false, Flag, Mutable;
    /// Whether the bus of a cluster uses TLS, and keys move to other servers over it.
    tls_cluster: bool = false, Flag, Mutable;
    /// The versions of TLS to accept. Empty means 1.2 and 1.3.
    tls_protocols: String = String::new(), Text::TlsVersions, Mutable;
    /// The cipher suites of TLS 1.2, as an OpenSSL cipher list. Empty means all.
    tls_ciphers: Vec<u8> = Vec::new(), Bytes, Mutable;
    /// The cipher suites of TLS 1.3, joined by colons. Empty means all.
    tls_ciphersuites: Vec<u8> = Vec::new(), Bytes, Mutable;
    /// Whether the server's order of cipher suites counts, and not the client's.
    tls_prefer_server_ciphers: bool = false, Flag, Mutable;
    /// Whether a client may resume an earlier TLS session.
    tls_session_caching: bool = true, Flag, Mutable;
    /// How many sessions are kept for that. 0, or more than 1,024, means 1,024.
    tls_session_cache_size: usize = 20_480, INT, Mutable;
    /// Seconds for which a session is kept.
    tls_session_cache_timeout: u64 = 300, INT, Mutable;
    /// Seconds after which certificates and keys are read again, or 0 for never.
    tls_auto_reload_interval: u64 = 0, INT, Mutable;

    /// How much memory the data may take, or 0 for no limit.
    maxmemory: usize = 0, Size(0, UNSIGNED_MAX), Mutable;
    /// Which keys make room at that limit.
    maxmemory_policy: Eviction = Eviction::Never, Choice, Mutable;
    /// How many keys are compared to choose one to evict.
    maxmemory_samples: usize = 5, Integer(1, 64), Mutable;
    /// How much memory all clients may take before the largest are closed, or 0 for no limit.
    maxmemory_clients: Share = Share::Bytes(0), SizeOrPercent, Mutable;
    /// How slowly a key's access counter rises.
    lfu_log_factor: u64 = 10, INT, Mutable;
    /// Idle minutes for each step that a key's access counter falls, or 0 for never.
    lfu_decay_time: u64 = 1, INT, Mutable;
    /// The most fields in a packed hash.
    hash_max_listpack_entries | "hash-max-ziplist-entries": usize = 512, COUNT, Mutable;
    /// The longest field or value in a packed hash.
    hash_max_listpack_value | "hash-max-ziplist-value": usize = 64, SIZE, Mutable;
    /// The most elements in a packed list, or -1 to -5 for a size of 4 to 64 KB.
    list_max_listpack_size | "list-max-ziplist-size": i64 = -2,
        Integer(-INT_MAX - 1, INT_MAX), Mutable;
    /// The most members in a packed set of integers.
    set_max_intset_entries: usize = 512, COUNT, Mutable;
    /// The most members in any other packed set.
    set_max_listpack_entries: usize = 128, COUNT, Mutable;
    /// The longest member of a packed set.
    set_max_listpack_value: usize = 64, COUNT, Mutable;
    /// The most members in a packed sorted set.
    zset_max_listpack_entries | "zset-max-ziplist-entries": usize = 128, COUNT, Mutable;
    /// The longest member of a packed sorted set.
    zset_max_listpack_value | "zset-max-ziplist-value": usize = 64, SIZE, Mutable;
    /// The size above which a HyperLogLog turns dense.
    hll_sparse_max_bytes: usize = 3000, SIZE, Mutable;
    /// The most bytes in a node of a stream, or 0 for no limit.
    stream_node_max_bytes: usize = 4096, SIZE, Mutable;
    /// The most entries in a node of a stream, or 0 for no limit.
    stream_node_max_entries: usize = 100, COUNT, Mutable;
    /// Seconds for which a new stream remembers the ID of an idempotent `XADD`.
    stream_idmp_duration: u64 = 100, Integer(1, 86_400), Mutable;
    /// How many such IDs a new stream remembers for each producer.
    stream_idmp_maxsize: usize = 100, Integer(1, 10_000), Mutable;
    /// Whether keys expire and are evicted only on command, as while a tool copies data in.
    import_mode: bool = false, Flag, Mutable;

    /// The keyspace events to publish.
    notify_keyspace_events: EventClasses = EventClasses::empty(), EventLetters, Mutable;
    /// How many keys client-side caching tracks, or 0 for no limit.
    tracking_table_max_keys: usize = 1_000_000, COUNT, Mutable;
    /// Milliseconds that a script runs before other clients are answered `BUSY`.
    busy_reply_threshold | "lua-time-limit": u64 = 5000, COUNT, Mutable;
    /// How much memory scripts may take.
    script_max_memory: usize = 1 << 30, SIZE, Mutable;
    /// Whether scripts have `getfenv`, `setfenv` and `newproxy`.
    lua_enable_insecure_api | "lua-enable-deprecated-api": bool = false, Flag, Mutable;

    /// Microseconds from which a command enters the slow log, or -1 for never.
    slowlog_log_slower_than | "commandlog-execution-slower-than": i64 = 10_000,
        Integer(-1, LONG_MAX), Mutable;
    /// How many entries the slow log keeps.
    slowlog_max_len | "commandlog-slow-execution-max-len": usize = 128, COUNT, Mutable;
    /// How many arguments an entry of the slow log shows.
    slowlog_entry_max_argc: usize = 32, Integer(2, INT_MAX), Mutable;
    /// How many bytes of each argument it shows.
    slowlog_entry_max_string_len: usize = 128, Size(1, LONG_MAX), Mutable;
    /// The size in bytes from which a request enters `COMMANDLOG`, or -1 for never.
    commandlog_request_larger_than: i64 = 1 << 20, Integer(-1, LONG_MAX), Mutable;
    /// How many large requests `COMMANDLOG` keeps.
    commandlog_large_request_max_len: usize = 128, COUNT, Mutable;
    /// The size in bytes from which a reply enters `COMMANDLOG`, or -1 for never.
    commandlog_reply_larger_than: i64 = 1 << 20, Integer(-1, LONG_MAX), Mutable;
    /// How many large replies `COMMANDLOG` keeps.
    commandlog_large_reply_max_len: usize = 128, COUNT, Mutable;
    /// Whether `INFO keysizes` also gives the memory that keys take.
    key_memory_histograms: bool = false, Flag, Mutable;
    /// The zone that `HELLO` and `INFO` name, for clients that prefer a near server.
    availability_zone: Vec<u8> = Vec::new(), Bytes, Mutable;
    /// Milliseconds from which `LATENCY` records an event, or 0 for never.
    latency_monitor_threshold: u64 = 0, COUNT, Mutable;
    /// Whether to keep a latency histogram for each command.
    latency_tracking: bool = true, Flag, Mutable;
    /// The percentiles that `INFO latencystats` gives.
    latency_tracking_info_percentiles: Vec<f64> = vec![50.0, 99.0, 99.9], Percentiles, Mutable;
    /// The port of the Prometheus endpoint and health check, or 0 for none.
    metrics_port: u16 = 0, PORT, Immutable;
    /// The address that this endpoint listens on.
    metrics_bind: String = "127.0.0.1".into(), Text::Host, Immutable;

    /// The primary to follow. The `REPLICAOF` command changes it at run time.
    replicaof | "slaveof": Option<(String, u16)> = None, Primary, Immutable;
    /// The user to log in to the primary as.
    masteruser | "primaryuser": Vec<u8> = Vec::new(), Bytes, Sensitive;
    /// The password to log in to the primary with.
    masterauth | "primaryauth": Vec<u8> = Vec::new(), Bytes, Sensitive;
    /// Whether a replica refuses its own clients' writes.
    replica_read_only | "slave-read-only": bool = true, Flag, Mutable;
    /// Whether a replica answers while its link to the primary is down.
    replica_serve_stale_data | "slave-serve-stale-data": bool = true, Flag, Mutable;
    /// Whether a replica leaves eviction to its primary.
    replica_ignore_maxmemory | "slave-ignore-maxmemory": bool = true, Flag, Mutable;
    /// Whether Sentinel tells clients of this replica.
    replica_announced: bool = true, Flag, Mutable;
    /// Sentinel promotes the replica with the lowest priority, and never one with 0.
    replica_priority | "slave-priority": u64 = 100, INT, Mutable;
    /// The address that a replica gives its primary, if not the connection's own.
    replica_announce_ip | "slave-announce-ip": String = String::new(), Text::Host, Mutable;
    /// The port that a replica gives its primary, or 0 for the one it listens on.
    replica_announce_port | "slave-announce-port": u16 = 0, PORT, Mutable;
    /// How much of the recent writes is kept for replicas that reconnect.
    repl_backlog_size: usize = 1 << 20, Size(1, LONG_MAX), Mutable;
    /// Seconds to keep that backlog after the last replica has left, or 0 for ever.
    repl_backlog_ttl: u64 = 3600, COUNT, Mutable;
    /// Seconds of silence after which a replication link is dropped.
    repl_timeout: u64 = 60, POSITIVE_INT, Mutable;
    /// Whether a primary lets TCP join small writes to its replicas, which delays them.
    repl_disable_tcp_nodelay: bool = false, Flag, Mutable;
    /// Whether a replica reaches its primary over Multipath TCP.
    repl_mptcp: bool = false, Flag, Settled;
    /// Seconds between a primary's pings to its replicas.
    repl_ping_replica_period | "repl-ping-slave-period": u64 = 10, POSITIVE_INT, Mutable;
    /// Seconds to wait for more replicas before a full sync starts.
    repl_diskless_sync_delay: u64 = 5, INT, Mutable;
    /// How many waiting replicas end that delay early, or 0 for no number.
    repl_diskless_sync_max_replicas: usize = 0, INT, Mutable;
    /// How many replicas must have synced a write before it is acknowledged, and must have joined a primary before it serves.
    min_replicas_to_acknowledge: usize = 0, INT, Mutable;
    /// Milliseconds that a write waits for those replicas, before its outcome is reported as unknown.
    min_replicas_ack_timeout: i64 = 5000, POSITIVE_INT, Mutable;
    /// Refuse writes with fewer replicas in good health than this.
    min_replicas_to_write | "min-slaves-to-write": usize = 0, INT, Mutable;
    /// Seconds of lag up to which a replica counts as in good health.
    min_replicas_max_lag | "min-slaves-max-lag": u64 = 10, INT, Mutable;

    /// Whether this server is a node of a cluster.
    cluster_enabled: bool = false, Flag, Settled;
    /// The file in which a node keeps its view of the cluster, from `dir`.
    cluster_config_file: PathBuf = "nodes.conf".into(), Location, Settled;
    /// The port of the bus, or 0 for the clients' port plus 10000.
    cluster_port: u16 = 0, PORT, Settled;
    /// How many databases a node has, in place of `databases`.
    cluster_databases: usize = 1, Integer(1, MAX_CLUSTER_DATABASES), Settled;
    /// Milliseconds of silence after which a node counts as failing.
    cluster_node_timeout: i64 = 15_000, COUNT, Mutable;
    /// Whether the cluster is down while any slot is not served.
    cluster_require_full_coverage: bool = true, Flag, Mutable;
    /// Whether a node serves reads while the cluster is down.
    cluster_allow_reads_when_down: bool = false, Flag, Mutable;
    /// Whether a node serves shard channels while the cluster is down.
    cluster_allow_pubsubshard_when_down: bool = true, Flag, Mutable;
    /// Whether a replica moves to a primary that has none, and a primary that loses its last slot becomes a replica.
    cluster_allow_replica_migration: bool = true, Flag, Mutable;
    /// How many working replicas a primary keeps when one moves to another.
    cluster_migration_barrier: usize = 1, INT, Mutable;
    /// Whether a replica stands for election only on `CLUSTER FAILOVER`.
    cluster_replica_no_failover | "cluster-slave-no-failover": bool = false, Flag, Mutable;
    /// A replica that has lacked its primary for this many node time-outs does not stand. 0 means no limit.
    cluster_replica_validity_factor | "cluster-slave-validity-factor": i64 = 10, INT, Mutable;
    /// Milliseconds that `CLUSTER FAILOVER` may take.
    cluster_manual_failover_timeout: i64 = 5000, POSITIVE_INT, Mutable;
    /// Seconds for which a forgotten node is not learnt again from gossip.
    cluster_blacklist_ttl: i64 = 60, COUNT, Mutable;
    /// How much unsent output a link of the bus may have before it is closed, or 0 for no limit.
    cluster_link_sendbuf_limit: usize = 0, SIZE, Mutable;
    /// The address that a node gives others, if not the one that they see.
    cluster_announce_ip: String = String::new(), Text::NodeAddress, Mutable;
    /// The TCP port that it gives them, or 0 for the one it listens on.
    cluster_announce_port: u16 = 0, PORT, Mutable;
    /// The same for its TLS port.
    cluster_announce_tls_port: u16 = 0, PORT, Mutable;
    /// The same for the port of its bus.
    cluster_announce_bus_port: u16 = 0, PORT, Mutable;
    /// The host name that it gives them.
    cluster_announce_hostname: String = String::new(), Text::NodeHostname, Mutable;
    /// A name for it in other nodes' logs.
    cluster_announce_human_nodename: String = String::new(), Text::NodeName, Mutable;
    /// What redirects and `CLUSTER SLOTS` give for a node.
    cluster_preferred_endpoint_type: EndpointType = EndpointType::Ip, Choice, Mutable;
    /// How many bytes of writes the target of `CLUSTER MIGRATION` may lack when the handoff begins.
    cluster_slot_migration_handoff_max_lag_bytes: usize = 1 << 20, SIZE, Mutable;
    /// Milliseconds that writes to the slots may wait for that handoff.
    cluster_slot_migration_write_pause_timeout: i64 = 10_000, COUNT, Mutable;
}
