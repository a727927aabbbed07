//! `amberkv inspect` and `amberkv convert`.

use std::fs;
use std::io::Read;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::process::{Signal, kill_process};
use tempfile::{NamedTempFile, TempDir};

use crate::support::data::{edit_file, files, offset_of};
use crate::support::{
    Client, Contents, Process, Server, Value, Words, amberkv, contents, populate, random, run,
    wait_until, words,
};

const AMBERKV: &str = env!("CARGO_BIN_EXE_amberkv");

/// A library, an expiring field, and a stream with counters: what Redis 6 cannot hold.
const NEWER: &str = r##"
    FUNCTION LOAD "#!lua name=kit\nredis.register_function('one', function() return 1 end)"
    HSET hash "\xff" v
    HPEXPIREAT hash 4102444800000 FIELDS 1 "\xff"
    XADD stream 1-1 a 1
    XADD stream 2-1 a 2 a "\x80"
    XGROUP CREATE stream group 0
    XREADGROUP GROUP group reader COUNT 1 STREAMS stream >
    XCLAIM stream group reader 0 1-1 TIME 5 RETRYCOUNT 7
    XDEL stream 1-1"##;

/// A snapshot, what it holds, and an empty directory for output.
struct Saved {
    path: PathBuf,
    contents: Contents,
    scratch: TempDir,
    _server: Server,
}

impl Saved {
    fn of(fill: impl FnOnce(&mut Client)) -> Self {
        let server = Server::volatile();
        fill(&mut server.client());
        server.client().must("SAVE");
        let (path, contents) =
            (server.directory().join("dump.rdb"), contents(&mut server.client()));
        Self { path, contents, scratch: TempDir::new().unwrap(), _server: server }
    }

    fn after(lines: &str) -> Self {
        Self::of(|client| _ = client.must_all(lines.trim().lines()))
    }

    fn out(&self) -> PathBuf {
        self.scratch.path().join("dump.rdb")
    }

    #[track_caller]
    fn inspect(&self, options: &str) -> String {
        let exit = amberkv(words!["inspect", self.path].and(options));
        assert!(exit.status.success() && exit.stderr.is_empty(), "{}", exit.output());
        exit.stdout
    }

    /// Checks that the JSON summary has these parts, white space aside.
    #[track_caller]
    fn assert_summary_has(&self, options: &str, parts: &[&str]) {
        let summary = squeezed(&self.inspect(&format!("--json {options}")));
        for part in parts {
            assert!(summary.contains(&squeezed(part)), "{part} is not in {summary}");
        }
    }

    /// Gives what the command reported.
    #[track_caller]
    fn convert(&self, options: &str) -> String {
        let exit = amberkv(words!["convert", self.path, self.out()].and(options));
        assert!(exit.status.success(), "{}", exit.output());
        exit.stderr
    }

    fn serve_output(&self) -> Server {
        Server::launch().volatile().directory(self.scratch.path()).start()
    }
}

fn squeezed(text: &str) -> String {
    text.split_whitespace().collect()
}

#[track_caller]
fn assert_refused(arguments: Words, cause: &str) {
    let exit = amberkv(arguments);
    assert!(exit.status.code() == Some(1) && exit.stderr.contains(cause), "{}", exit.output());
}

#[test]
fn the_summary_counts_by_type_prefix_and_expiry() {
    let saved = Saved::after(
        r#"
        MSET user:a:1 x user:a:2 y user:b:1 z plain w
        EXPIRE plain 1800
        SELECT 3
        RPUSH "queue:\x1b\n" one two three four five six seven eight"#,
    );
    let types = r#""types": [
        {"bytes": 54, "db": 0, "keys": 4, "type": "string"},
        {"bytes": 51, "db": 3, "keys": 1, "type": "list"}], "version": 9,"#;
    let keys = r#""keys": 5, "largest_keys": [
        {"bytes": 51, "db": 3, "key": "queue:\u001b\n", "length": 8, "type": "list"},
        {"bytes": 18, "db": 0, "key": "plain", "length": 1, "type": "string"}]"#;
    let expiry = r#"{"bytes": 18, "expiry": "within an hour", "keys": 1}"#;
    saved.assert_summary_has("--top 2", &[types, keys, expiry]);
    let prefix = r#"[{"bytes": 24, "keys": 2, "prefix": "user:a:", "uncounted_bytes_at_most": 0}"#;
    saved.assert_summary_has("--db 0 --depth 2", &[prefix]);
    let table = r#"
Largest keys
  key             db  type    length  size
  "queue:\x1b\n"  3   list         8  51 B  ████████████████████
  "plain"         0   string       1  18 B  ███████▏
"#;
    let report = saved.inspect("--top 2");
    assert!(report.contains(table) && report.contains("Keys         5\n"), "{report}");
}

#[test]
fn the_summary_gives_the_second_in_the_ctime_aux_field_and_counts_from_it() {
    let saved = Saved::after("PING");
    let key = [&b"\xfc"[..], &1_000_500_i64.to_le_bytes(), b"\0\x01k\x01v"].concat();
    let file = [&b"REDIS0009\xfa\x05ctime\x041000"[..], &key, b"\xff", &[0; 8]].concat();
    fs::write(&saved.path, file).unwrap();
    saved.assert_summary_has("", &[r#""saved_at": 1000000"#, r#""within a minute", "keys": 1"#]);
}

#[test]
fn a_separator_outside_ascii_is_refused() {
    let exit = amberkv(words!["inspect", "dump.rdb", "--separator", "é"]);
    assert!(!exit.status.success() && exit.stderr.contains("only ASCII"), "{}", exit.output());
}

/// The most kilobytes that `inspect` holds for a file of keys that each have their own prefix.
fn peak_memory_of_inspect(keys: usize) -> usize {
    let (file, mut bytes) = (NamedTempFile::new().unwrap(), b"REDIS0004".to_vec());
    (0..keys)
        .for_each(|number| bytes.extend(format!("\0\x3f{number:062}:\x3f{number:063}").bytes()));
    bytes.push(0xff);
    fs::write(&file, bytes).unwrap();
    // So long a summary overfills the pipe, which holds the command still after its pass.
    let mut command = Command::new(AMBERKV);
    command.arg("inspect").arg(file.path()).args(["--json", "--top", "5000"]);
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
    assert!(child.wait_with_output().unwrap().status.success());
    status.split_whitespace().skip_while(|word| *word != "VmHWM:").nth(1).unwrap().parse().unwrap()
}

#[test]
fn memory_does_not_grow_with_the_number_of_keys() {
    // The second file is larger by 39 MB.
    let [few, many] = [50_000, 350_000].map(peak_memory_of_inspect);
    assert!(many < few + 12_000, "{few} kB, and then {many} kB");
}

#[test]
fn a_heavy_prefix_is_found_among_more_than_can_be_tracked() {
    let saved = Saved::of(|client| {
        let pairs = (0..20_000).flat_map(|number| [format!("{number}:"), "v".into()]);
        client.must(words!["MSET"].and(Words::from_iter(pairs)));
        client.must_all((0..500).map(|number| words!["SET", format!("heavy:{number}"), "v"]));
    });
    let parts = [r#""keys": 500, "prefix": "heavy:""#, r#""prefixes_are_exact": false"#];
    saved.assert_summary_has("--top 1", &parts);
    let report = saved.inspect("");
    assert!(report.contains("approximate") && report.contains("20,500"), "{report}");
}

#[test]
fn the_export_keeps_binary_data_scores_field_expiry_and_groups() {
    let saved = Saved::after(&format!(
        r#"{NEWER}
        SET "\xff\n" "caf\xc3\xa9\n\"" PXAT 4102444800001
        RPUSH list "" "\xe2\x80\xa8"
        SADD set 7
        ZADD zset -inf a 0.30000000000000004 b"#
    ));
    saved.inspect(&format!("--export {}", saved.out().display()));
    let export = fs::read_to_string(saved.out()).unwrap();
    assert_eq!(export, saved.inspect("--export"));
    let seen = &export[offset_of(export.as_bytes(), "seen_at\":") + 9..][..13];
    let expected = r##"
        {"db": 0, "key": "hash", "type": "hash", "value": [
            {"field": {"base64": "/w=="}, "expires_at": 4102444800000, "value": "v"}]};
        {"db": 0, "key": "list", "type": "list", "value": ["", {"base64": "4oCo"}]};
        {"db": 0, "key": "set", "type": "set", "value": ["7"]};
        {"db": 0, "key": "stream", "type": "stream", "value": {
            "last_id": "2-1", "max_deleted_id": "1-1", "entries_added": 2,
            "entries": [{"id": "2-1", "fields": [["a", "2"], ["a", {"base64": "gA=="}]]}],
            "groups": [{"name": "group", "last_id": "1-1", "entries_read": 1,
                "consumers": [{"name": "reader", "seen_at": SEEN, "active_at": SEEN}],
                "pending": [
                    {"id": "1-1", "deliveries": 7, "delivered_at": 5, "consumer": "reader"}]}]}};
        {"db": 0, "key": "zset", "type": "zset", "value": [
            {"member": "a", "score": "-inf"}, {"member": "b", "score": "0.30000000000000004"}]};
        {"db": 0, "key": {"base64": "/wo="}, "type": "string", "expires_at": 4102444800001,
            "value": "café\n\""};
        {"type": "library", "value":
            "#!lua name=kit\nredis.register_function('one', function() return 1 end)"}"##;
    let mut lines = Vec::from_iter(export.lines().map(squeezed));
    lines.sort();
    assert_eq!(lines, Vec::from_iter(expected.replace("SEEN", seen).split(';').map(squeezed)));
}

#[test]
fn a_closed_pipe_ends_an_export_quietly() {
    let saved = Saved::of(populate);
    let mut command = Command::new(AMBERKV);
    command.arg("inspect").arg(&saved.path).arg("--export");
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    let exit = child.wait_with_output().unwrap();
    assert!(exit.status.success() && exit.stderr.is_empty(), "{exit:?}");
}

#[test]
fn each_target_gets_its_own_version_with_the_same_data() {
    let saved = Saved::of(populate);
    for (targets, header) in [
        ("redis-5 redis-6", "REDIS0009"),
        ("redis-7", "REDIS0010"),
        ("redis-7.2 valkey-7 valkey-8", "REDIS0011"),
        ("redis-7.4 redis-8", "REDIS0012"),
        ("valkey-9", "VALKEY080"),
    ] {
        for target in targets.split(' ') {
            saved.convert(&format!("--for {target}"));
            assert!(fs::read(saved.out()).unwrap().starts_with(header.as_bytes()), "{target}");
        }
        contents(&mut saved.serve_output().client()).assert_same(&saved.contents, header);
    }
}

#[test]
fn filters_choose_databases_and_keys() {
    let saved = Saved::after("MSET a 0 b 0\nSELECT 1\nMSET a 1 b 1 c 1\nSELECT 2\nSET a 2");
    assert!(saved.convert("--for redis-7 --db 1,5 --match a* --match [c]").contains("written: 2"));
    let held = contents(&mut saved.serve_output().client());
    assert_eq!(Vec::from_iter(held.keys()), [(1, &b"a"[..]), (1, b"c")]);
}

#[test]
fn what_a_target_cannot_hold_is_named_and_dropped_only_on_request() {
    let saved = Saved::after(NEWER);
    let convert = words!["convert", saved.path, saved.out(), "--for"];
    assert_refused(convert.clone().and("valkey-8"), r#"fields, in the key "hash" of database 0"#);
    assert_refused(convert.and("redis-6"), "name=kit");
    assert!(files(saved.scratch.path()).is_empty());

    let report = saved.convert("--for redis-6 --drop-unsupported");
    for loss in ["name=kit", r#""hash""#, r#""stream""#, "dropped: 3"] {
        assert!(report.contains(loss), "{report}");
    }
    saved.serve_output().client().transcript(
        r#"
        HTTL hash FIELDS 1 "\xff" => [-1]
        XLEN stream               => 1
        FUNCTION LIST             => []"#,
    );
}

#[test]
fn dropping_expiry_times_does_not_revive_fields() {
    let saved =
        Saved::after("HSET hash gone 1 kept 2\nHPEXPIREAT hash 4102444800000 FIELDS 1 gone");
    edit_file(&saved.path, |bytes| {
        let time = memchr::memmem::find(bytes, &4_102_444_800_000_i64.to_le_bytes()).unwrap();
        bytes[time..time + 8].copy_from_slice(&1000_i64.to_le_bytes());
        let end = bytes.len() - 8;
        let checksum = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Redis, &bytes[..end]);
        bytes[end..].copy_from_slice(&checksum.to_le_bytes());
    });
    saved.convert("--for redis-7 --drop-unsupported");
    saved.serve_output().client().transcript(r#"HKEYS hash => ["kept"]"#);
}

#[test]
fn commands_rebuild_whatever_random_commands_left_and_can_be_sent_twice() {
    for seed in random::seeds() {
        let saved = Saved::of(|client| {
            let families = [random::streams::FAMILY, random::hashes::FAMILY];
            client.pipeline(random::steps(&families, seed).take(1500).map(|step| step.request));
            client.must_all(NEWER.trim().lines());
            populate(client);
        });
        saved.convert("--for resp");
        let (bytes, server) = (fs::read(saved.out()).unwrap(), Server::volatile());
        let mut rest = bytes.as_slice();
        let commands = Vec::from_iter(std::iter::from_fn(|| {
            let command = Value::read(&mut rest).ok()?;
            Some(Words::from_iter(command.items().iter().map(Value::bytes)))
        }));
        assert_eq!(commands.iter().map(|command| command.0.len()).max(), Some(2 + 1024));
        for _ in 0..2 {
            server.client().must_all(&commands);
            contents(&mut server.client()).assert_same(&saved.contents, &format!("seed {seed}"));
        }
        server.client().transcript("FCALL one 0 => 1");
    }
}

#[test]
fn bad_input_is_named_and_the_old_output_stays() {
    let saved = Saved::after("SET key something");
    let sound = fs::read(&saved.path).unwrap();
    let mut damaged = sound.clone();
    damaged[offset_of(&sound, "something")] ^= 1;
    fs::write(saved.out(), "old").unwrap();
    let before = files(saved.scratch.path());
    for (bytes, cause) in [
        (&b""[..], "empty"),
        (b"\x1f\x8b\x08\x00", "gzip"),
        (b"*1\r\n$4\r\nPING\r\n", "append-only log"),
        (&[&sound[..], b"*1\r\n$4\r\nPING\r\n"].concat(), "commands follow"),
        (&sound[..sound.len() - 12], "cut short"),
        (&damaged, "checksum"),
        (
            b"REDIS0009\x07\x02k\x1b\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03",
            r#"offset 9, in the key "k\x1b": it holds data of the module type 'ReJSON-RL'"#,
        ),
    ] {
        fs::write(&saved.path, bytes).unwrap();
        assert_refused(words!["inspect", saved.path], cause);
        assert_refused(words!["inspect", saved.path, "--export", saved.out()], cause);
        assert_refused(words!["convert", saved.path, saved.out(), "--for", "redis-7"], cause);
        assert_eq!(files(saved.scratch.path()), before);
    }
}

#[test]
fn the_input_is_not_written_over_under_any_name() {
    let saved = Saved::after("SET key value");
    std::os::unix::fs::symlink(&saved.path, saved.out()).unwrap();
    for out in [&saved.path, &saved.out()] {
        assert_refused(words!["convert", saved.path, out, "--for", "resp"], "is the input");
        assert_refused(words!["inspect", saved.path, "--export", out], "is the input");
    }
}

fn is_empty(directory: &Path) -> bool {
    fs::read_dir(directory).unwrap().next().is_none()
}

#[test]
fn a_failed_write_leaves_no_file() {
    let saved = Saved::of(populate);
    let limited = words!["sh", "-c", r#"ulimit -f 8 && exec "$@""#, "sh", AMBERKV];
    let exit = run(limited.and(words!["convert", saved.path, saved.out(), "--for", "resp"]));
    assert!(exit.stderr.contains("cannot write") && is_empty(saved.scratch.path()), "{exit:?}");
}

#[test]
fn an_interrupt_leaves_no_file() {
    // The report of these losses overfills a pipe that nobody reads, which holds the command still.
    let saved = Saved::of(|client| {
        let keys = (0..200).map(|number| format!("{number:01000}"));
        client.must_all(keys.map(|key| words!["HSETEX", key].and("EX 9999 FIELDS 1 a 1")));
    });
    let (_unread, pipe) = std::io::pipe().unwrap();
    let mut command = Command::new("sh");
    command.args(["-c", r#"exec "$@" 2>&0"#, "sh", AMBERKV, "convert"]).stdin(pipe);
    command.args([&saved.path, &saved.out()]).args(["--for", "redis-7", "--drop-unsupported"]);
    let mut process = Process::spawn(&mut command);
    wait_until("the output to begin", || !is_empty(saved.scratch.path()));
    kill_process(process.pid(), Signal::INT).unwrap();
    assert_eq!(process.wait().status.signal(), Some(Signal::INT.as_raw()));
    assert!(is_empty(saved.scratch.path()));
}
