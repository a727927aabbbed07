//! Settings on their way from files and arguments, through `CONFIG SET`, and back into files.

use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;

use super::directive::Role;
use super::index::DIRECTIVES;
use super::load::ConfigError;
use super::rewrite::RewriteError;
use super::*;

/// A directory with a `main.conf` in it.
struct Site(tempfile::TempDir);

impl Site {
    fn new(text: impl AsRef<[u8]>) -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        site.write("main.conf", text.as_ref());
        site
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// An `@` stands for this directory.
    fn write(&self, name: &str, text: impl AsRef<[u8]>) {
        let parts: Vec<_> = text.as_ref().split(|&byte| byte == b'@').collect();
        let directory = self.0.path().as_os_str().as_encoded_bytes();
        fs::write(self.path(name), parts.join(directory)).unwrap();
    }

    fn load(&self) -> Result<Loaded, ConfigError> {
        load(&[self.path("main.conf").into()])
    }

    fn config(&self) -> Config {
        self.load().unwrap().config
    }

    fn error(&self) -> String {
        self.load().err().unwrap().to_string().replace(self.path("").to_str().unwrap(), "")
    }

    fn text(&self) -> String {
        fs::read_to_string(self.path("main.conf")).unwrap()
    }
}

fn from_arguments(arguments: &str) -> Result<Config, String> {
    let arguments: Vec<OsString> = arguments.split('|').map(Into::into).collect();
    load(&arguments).map(|loaded| loaded.config).map_err(|error| error.to_string())
}

fn get(config: &Config, patterns: &str) -> String {
    let found = config.get(patterns.split(' ').map(str::as_bytes));
    let pairs = found.iter().map(|(name, value)| format!("{name}={}", value.escape_ascii()));
    pairs.collect::<Vec<_>>().join(", ")
}

fn set(config: &Config, line: &str) -> Result<Config, String> {
    let words = split_words(line.as_bytes()).unwrap();
    let pairs: Vec<_> = words.chunks(2).map(|pair| (&pair[0][..], &pair[1][..])).collect();
    config.with_changes(&pairs, false).map_err(|error| error.to_string())
}

#[test]
fn names_are_unique_and_every_default_reads_back() {
    let mut names = std::collections::HashSet::new();
    let page = reference();
    for directive in DIRECTIVES.iter() {
        for name in directive.names() {
            assert!(names.insert(name), "{name} is in two rows");
            assert!(page.contains(&format!("`{name}`")), "{name} is not in the reference");
        }
        let mut config = Config::default();
        for line in directive.setting.lines(&Config::default()) {
            let words = split_words(line.as_bytes()).unwrap();
            assert_eq!(directive.setting.set_words(&mut config, &words), Ok(()), "{line}");
        }
        // `save` takes several lines, which only the loader adds up.
        assert!(config == Config::default() || directive.name == "save", "{}", directive.name);
        if let Role::Effective(meaning) = directive.role {
            assert!(meaning.ends_with('.') && !meaning.contains('|'), "{meaning}");
        }
    }
}

#[test]
fn a_file_reads_the_same_in_every_encoding() {
    let text = "# caf\u{e9}'s\nport 7000\nrequirepass \"a b\"\nmaxmemory 2mb\nappendonly no\n";
    let utf16 = |text: &str, order: fn(_) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    for form in [
        text.trim_end().into(),
        text.replace('\n', "\r").into(),
        text.replacen('\n', "\r", 2).into(),
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
        text.chars().map(|latin1| latin1 as u8).collect(),
        b"\t# x\n\tPORT\t7000\t\nRequirePass 'a b'\nMAXMEMORY 2MB\nAPPENDONLY NO".into(),
    ] {
        let found = get(&Site::new(form).config(), "port requirepass maxmemory appendonly");
        assert_eq!(found, "port=7000, requirepass=a b, maxmemory=2097152, appendonly=no");
    }
}

#[test]
fn a_password_in_a_legacy_code_page_keeps_its_bytes() {
    assert_eq!(Site::new(b"requirepass caf\xe9\n").config().requirepass, b"caf\xe9");
}

#[test]
fn arguments_come_in_every_form_that_redis_takes() {
    for (arguments, name, value) in [
        ("--save|", "save", ""),
        ("--save", "save", ""),
        ("--save|--port|1", "save", ""),
        ("--save|60|1", "save", "60 1"),
        ("--save|60 1|--save|5 6", "save", "60 1 5 6"),
        ("--save|60 1|--save||--save|5 6", "save", "5 6"),
        ("--bind|a|b", "bind", "a b"),
        ("--slaveof|h|1", "replicaof", "h 1"),
        ("--replicaof|h 1", "replicaof", "h 1"),
        ("--port 7000|--timeout|1", "port", "7000"),
        ("--requirepass|--a b", "requirepass", "--a b"),
        ("--requirepass|-", "requirepass", "-"),
        ("--requirepass|--", "requirepass", "--"),
        ("--requirepass \"a b\"", "requirepass", "a b"),
        ("--save|\"\"", "save", ""),
        ("--save|''", "save", ""),
        ("--save 60|1", "save", "60 1"),
        ("|--timeout|5|--", "timeout", "5"),
        ("|timeout|5", "timeout", "5"),
        ("--shutdown-on-sigint|force now|SAVE", "shutdown-on-sigint", "save now force"),
        ("--shutdown-on-sigint|default|now", "shutdown-on-sigint", "now"),
        ("--oom-score-adj|relative", "oom-score-adj", "yes"),
        ("--unixsocketperm|770", "unixsocketperm", "770"),
    ] {
        assert_eq!(get(&from_arguments(arguments).unwrap(), name), format!("{name}={value}"));
    }
    let error = from_arguments("--port|1|--timeout").err().unwrap();
    assert_eq!(error, "command line, option 2: timeout: wrong number of arguments");
}

#[test]
fn old_names_work_and_both_spellings_are_found() {
    let config = Site::new("slave-read-only no\nhash-max-ziplist-entries 7").config();
    assert_eq!((config.replica_read_only, config.hash_max_listpack_entries), (false, 7));
    assert_eq!(
        get(&config, "HASH-*-entries slave-read-only hash-max-ziplist-entries PORT"),
        "hash-max-listpack-entries=7, hash-max-ziplist-entries=7, slave-read-only=no, PORT=6379"
    );
}

#[test]
fn inert_directives_are_remembered_and_reported_once() {
    let site = Site::new("hz 20\nslave-lazy-flush YES\nHZ 30\ncluster-enabled no\nport 1");
    let Loaded { config, inert, .. } = site.load().unwrap();
    assert_eq!(inert, ["hz", "replica-lazy-flush"]);
    let config = set(&config, "active-defrag-ignore-bytes 1kb").unwrap();
    let found = get(&config, "hz replica-lazy-flush *-ignore-bytes");
    assert_eq!(found, "hz=30, replica-lazy-flush=yes, active-defrag-ignore-bytes=1024");
}

#[test]
fn a_bad_value_that_has_always_started_is_a_warning_and_survives_a_rewrite() {
    for line in [
        "bio_cpulist 3-1",
        "locale-collate de_DE.UTF-8",
        "log-timestamp-format iso",
        "oom-score-adj-values 1 2",
        "proc-title-template {colour}",
        "server-cpulist 0-99999999999",
        "syslog-facility daemon",
        "tls-session-cache-size -1",
    ] {
        let site = Site::new(line);
        let Loaded { config, warnings, .. } = site.load().unwrap();
        assert!(matches!(&warnings[..], [only] if only.contains(" is ignored: ")), "{line}");
        config.rewrite().unwrap();
        assert_eq!(site.text().trim_end(), line);
        let (name, value) = line.split_once(' ').unwrap();
        assert!(set(&config, &format!("{name} '{value}'")).is_err(), "{line}");
    }
}

#[test]
fn a_list_of_processors_has_ranges_and_steps() {
    let config = from_arguments("--server_cpulist|0-7:2,9,3-4").unwrap();
    assert_eq!(Vec::from_iter(config.server_cpulist.cpus), [0, 2, 3, 4, 6, 9]);
}

#[test]
fn a_title_has_the_variables_of_redis() {
    for (arguments, title) in [
        ("--timeout|0", "kv 127.0.0.1:6379"),
        ("--port|0|--tls-port|7|--bind|", "kv *:7"),
        ("--port|0|--unixsocket|/s", "kv unixsocket:/s"),
        ("--proc-title-template|{{{port}} {tls-port} {config-file}{unixsocket}", "{6379} 0 -"),
    ] {
        assert_eq!(from_arguments(arguments).unwrap().title("kv").unwrap(), title);
    }
}

#[test]
fn a_fault_names_its_line_and_never_a_password() {
    for (line, reason) in [
        ("maxmemroy 1", "unknown directive 'maxmemroy'; did you mean 'maxmemory'?"),
        ("requirepas hunter2", "unknown directive 'requirepas'; did you mean 'requirepass'?"),
        ("requirepass=hunter2", "expected a space after 'requirepass'"),
        ("hunter2", "unknown directive"),
        ("\u{feff}port 1", "a stray character, perhaps invisible, starts the line"),
        ("requirepass hunter 2", "requirepass: wrong number of arguments"),
        ("requirepass \"hunter2", "unbalanced quotes"),
        ("port 65536", "port: argument must be between 0 and 65535 inclusive"),
        ("maxmemory 99999999999gb", "maxmemory: argument must be a memory value"),
        ("dbfilename ../x", "dbfilename: argument can't be a path, just a filename"),
        ("user a >hunter2", "user: this user is already declared"),
        ("loadmodule x.so", "loadmodule: this server does not load modules"),
        (
            "gopher-enabled yes",
            "gopher-enabled: only no is supported: this server does not speak Gopher",
        ),
    ] {
        let error = Site::new(format!("user a\n{line}\n")).error();
        assert_eq!(error, format!("main.conf, line 2: {reason}"));
    }
}

#[test]
fn includes_expand_in_order_and_refuse_cycles() {
    let site = Site::new("dir @\ninclude *.inc\ninclude @/none/*.inc\ntimeout 3");
    site.write("b.inc", "port 2\ntimeout 2");
    site.write("a.inc", "port 1\ndatabases 1");
    site.write(".hidden.inc", "nonsense");
    assert_eq!(get(&site.config(), "port timeout databases"), "port=2, timeout=3, databases=1");

    site.write("a.inc", "\ninclude a.inc");
    assert_eq!(site.error(), "a.inc, line 2: cannot include \"a.inc\": it includes itself");
    site.write("a.inc", "include gone");
    assert!(site.error().starts_with("a.inc, line 1: cannot include \"gone\": No such file"));
}

#[test]
fn config_set_refuses_in_the_words_of_redis() {
    let refusal = |line| set(&Config::default(), line).err().unwrap();
    let unknown = "ERR Unknown option or number of arguments for CONFIG SET - 'a  b'";
    assert_eq!(refusal(r#"timeout x "a\r\nb" 1"#), unknown);
    let policies = "argument(s) must be one of the following: everysec, always, no";
    for (line, name, reason) in [
        ("maxmemory 1 timeout x", "timeout", "argument couldn't be parsed into an integer"),
        ("timeout -1", "timeout", "argument must be between 0 and 2147483647 inclusive"),
        ("timeout 1 TIMEOUT 2", "TIMEOUT", "duplicate parameter"),
        ("DATABASES 2", "DATABASES", "can't set immutable config"),
        ("dir /", "dir", "can't set protected config"),
        ("appendonly 1", "appendonly", "argument must be 'yes' or 'no'"),
        ("save '0 1'", "save", "Invalid save parameters"),
        ("appendfsync x", "appendfsync", policies),
    ] {
        let expected =
            format!("ERR CONFIG SET failed (possibly related to argument '{name}') - {reason}");
        assert_eq!(refusal(line), expected);
    }
}

#[test]
fn permission_opens_protected_directives_but_not_the_data_directory() {
    let change = |name: &[u8]| Config::default().with_changes(&[(name, b"x")], true);
    assert_eq!(change(b"dbfilename").unwrap().dbfilename, "x");
    assert!(
        change(b"databases").err().unwrap().to_string().ends_with("can't set immutable config")
    );
    assert!(is_sensitive(b"PrimaryAuth") && !is_sensitive(b"dbfilename"));
}

#[test]
fn event_classes_print_in_the_order_of_redis() {
    for (given, shown) in [("Egx", "gxE"), ("mEKcong$", "g$nocKEm"), ("AKEmnoc", "AKEm")] {
        let config = set(&Config::default(), &format!("notify-keyspace-events {given}")).unwrap();
        assert_eq!(get(&config, "notify-*"), format!("notify-keyspace-events={shown}"));
    }
}

#[test]
fn a_rewrite_changes_only_what_changed() {
    let site = Site::new(
        "# Mine\nmaxmemory 1gb\n\nslaveof h 1\nsave 1 2\n# Two\nsave 3 4\nTIMEOUT 1\nuser a on\nhz 5",
    );
    let mut config = set(&site.config(), "timeout 2 save '5 6' appendonly no").unwrap();
    config.replicaof = None;
    config.users.push(vec![b"b".into(), b">x y".into()]);
    for _ in 0..2 {
        config.rewrite().unwrap();
        assert_eq!(
            site.text(),
            "# Mine\nmaxmemory 1gb\n\nsave 5 6\n# Two\ntimeout 2\nuser a on\nuser b \">x y\"\nhz 5\n\
             # Generated by CONFIG REWRITE\nappendonly no\n"
        );
    }
}

#[test]
fn a_rewritten_file_loads_as_the_same_settings() {
    let site = Site::new("rename-command FLUSHALL ''\nbind a -b");
    let changes = r#"save "" notify-keyspace-events AKn client-output-buffer-limit "pubsub 1 2 3"
           latency-tracking-info-percentiles "" oom-score-adj-values "1 2 3" masteruser "a\nport 1"
           tls-protocols "TLSv1.2 TLSv1.3" tls-ciphers "'" shutdown-on-sigint "now save""#;
    let mut config = set(&site.config(), changes).unwrap();
    config.requirepass = (0..=255).collect();
    config.replicaof = Some(("h\"".into(), 1));
    config.rewrite().unwrap();
    assert!(site.config() == config, "{}", site.text());
}

#[test]
fn a_rewrite_overrides_what_included_files_say() {
    let site = Site::new("timeout 1\ninclude @/more");
    site.write("more", "timeout 2\nsave 1 1\nreplicaof h 1\nuser a off");
    let mut config = set(&site.config(), "timeout 0 save '2 2'").unwrap();
    config.replicaof = None;
    config.users = vec![vec![b"a".into(), b"on".into()]];
    config.rewrite().unwrap();
    assert!(site.config() == config, "{}", site.text());
}

#[test]
fn a_rewrite_keeps_the_mode_and_the_link_and_leaves_nothing_behind() {
    let site = Site::new("timeout 1");
    fs::set_permissions(site.path("main.conf"), fs::Permissions::from_mode(0o640)).unwrap();
    symlink("main.conf", site.path("link")).unwrap();
    let config = load(&[site.path("link").into(), "--timeout 2".into()]).unwrap().config;
    config.rewrite().unwrap();
    assert_eq!(site.text(), "timeout 2\n");
    assert_eq!(fs::metadata(site.path("main.conf")).unwrap().permissions().mode() & 0o777, 0o640);
    assert_eq!(fs::read_dir(site.path("")).unwrap().count(), 2);
    assert!(matches!(Config::default().rewrite(), Err(RewriteError::NoFile)));
}
