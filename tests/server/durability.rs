//! What the real binary keeps through `kill -9`, and what it does with a directory in a bad state.

use std::fs;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

use crate::support::data::*;
use crate::support::{Server, contents, populate, wait_until, words};

fn survives_kills_under_writers(arguments: &str) {
    let mut server = Server::with(arguments);
    let acknowledged = [const { AtomicI64::new(0) }; 6];
    for round in 1..=3 {
        server = std::thread::scope(|scope| {
            // The writers end with the server, so a failure in here must drop it.
            let mut server = server;
            for (writer, count) in acknowledged.iter().enumerate() {
                let mut client = server.client();
                let push = words!["RPUSH", writer, "x".repeat(writer * 100)];
                scope.spawn(move || {
                    while let Ok(len) = client.try_call(&push) {
                        count.store(len.integer(), Relaxed);
                    }
                });
            }
            let target = acknowledged[0].load(Relaxed) + 150 * round;
            wait_until("writes", || acknowledged[0].load(Relaxed) > target);
            server.kill();
            server
        });
        server.restart();
        for (writer, count) in acknowledged.iter().enumerate() {
            let (kept, count) =
                (server.client().must(words!["LLEN", writer]).integer(), count.load(Relaxed));
            assert!((count..=count + 1).contains(&kept), "{kept} kept of {count} acknowledged");
        }
    }
}

#[test]
fn kill_9_under_concurrent_writers_loses_no_acknowledged_write() {
    survives_kills_under_writers("");
}

#[test]
fn kill_9_amid_automatic_rewrites_loses_no_acknowledged_write() {
    survives_kills_under_writers("--auto-aof-rewrite-min-size 1kb --auto-aof-rewrite-percentage 1");
}

#[test]
fn kill_9_loses_nothing_even_when_syncing_is_left_to_the_kernel() {
    survives_kills_under_writers("--appendfsync no --auto-aof-rewrite-percentage 0");
}

#[test]
fn the_aof_is_rewritten_when_it_has_grown() {
    let server = Server::with("--auto-aof-rewrite-min-size 10kb");
    let mut client = server.client();
    client.must_all([&["MULTI"][..], &["INCR n"; 1000], &["EXEC"]].concat());
    wait_until("a rewrite", || client.info_number("aof_rewrites") == 2);
    wait_for_background_work(&mut client);
    assert!(client.info_number("aof_current_size") < 10_000);
    assert_eq!(files(server.directory()).len(), 3);
}

#[test]
fn an_old_base_is_emptied_unless_somebody_has_it() {
    let server = Server::with("--rdbcompression no");
    let mut client = server.client();
    client.must("SETRANGE large 10000000 x");
    let mut next_base = || {
        rewrite_aof(&mut client);
        aof_file(server.directory(), "base")
    };
    let being_copied = fs::File::open(next_base()).unwrap();
    let linked = server.directory().join("backup.rdb");
    fs::hard_link(next_base(), &linked).unwrap();
    // Such a handle shows the length, and does not count as a reader.
    let unused = fs::File::options().read(true).custom_flags(libc::O_PATH).open(next_base());
    next_base();

    let descriptors = format!("/proc/{}/fd", client.info_number("process_id"));
    wait_until("the server to close the old files", || {
        let mut open = fs::read_dir(&descriptors).unwrap().flat_map(|fd| fs::read_link(fd?.path()));
        !open.any(|path| path.starts_with(server.directory()) && !path.exists())
    });
    let local = [libc::EXT4_SUPER_MAGIC, libc::XFS_SUPER_MAGIC, libc::BTRFS_SUPER_MAGIC];
    let is_local = local.contains(&(rustix::fs::statfs(&linked).unwrap().f_type as _));
    let old = [being_copied.metadata(), fs::metadata(linked), unused.unwrap().metadata()];
    assert_eq!(old.map(|it| it.unwrap().len() > 10_000_000), [true, true, !is_local]);
}

#[test]
fn a_lone_snapshot_is_served_and_becomes_the_base_of_the_aof() {
    let mut server = Server::volatile();
    populate(&mut server.client());
    server.client().must("SAVE");
    server.restart_with("");
    server.client().must("SET later 1");
    let expected = contents(&mut server.client());
    assert!(expected.len() > 10);
    server.kill();
    fs::remove_file(server.directory().join("dump.rdb")).unwrap();
    server.restart();
    contents(&mut server.client()).assert_same(&expected, "from the AOF alone");
}

#[test]
fn other_data_beside_what_is_loaded_is_named_in_a_warning() {
    let mut server = Server::start();
    server.client().must("SET from log");
    server.restart_with("--appendonly no");
    for text in ["dump.rdb", "appendonlydir", "is ignored", "--appendonly yes"] {
        assert!(server.output().contains(text), "no {text}");
    }
    server.client().transcript("GET from => nil \n SET from snapshot => +OK \n SAVE => +OK");
    server.restart_with("");
    for text in ["Loading the log", "appendonlydir", "dump.rdb\" is newer", "move the log away"] {
        assert!(server.output().contains(text), "no {text}");
    }
    server.client().transcript(r#"GET from => "log""#);
}

#[test]
fn a_replay_expires_nothing_and_revives_nothing() {
    let mut server = Server::start();
    let mut client = server.client();
    client.must_all([
        "MULTI",
        "SET a 10 PX 700",
        "INCR a",
        "PERSIST a",
        "SET t 5 PX 700",
        "INCR t",
    ]);
    let expiry = client.must_all(["PEXPIRETIME t", "EXEC"])[1].items()[5].integer();
    server.kill();
    wait_until("the expiry", || {
        SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as i64 > expiry
    });
    server.restart();
    server.client().transcript("GET a => \"11\" \n GET t => nil");
}

/// A stopped server whose AOF holds `SET first 11111`, and then a transaction.
fn stopped_with_an_aof() -> Server {
    let mut server = Server::with(words!["--save", ""]);
    server.client().must("SET first 11111");
    server.client().must_all(["MULTI", "SET a 1", "SET middle 2", "SET b 3", "EXEC"]);
    assert!(server.terminate().status.success());
    server
}

#[test]
fn an_aof_cut_inside_a_transaction_keeps_none_of_it_and_takes_later_writes() {
    let mut server = stopped_with_an_aof();
    edit_file(&aof_file(server.directory(), "incr"), |aof| aof.truncate(offset_of(aof, "middle")));
    let refusal = server.try_restart_with("--aof-load-truncated no").unwrap_err();
    assert!(refusal.output().contains("aof-load-truncated"));
    server.restart_with("");
    server.client().transcript("EXISTS a middle b => 0 \n SET later 1 => +OK");
    assert!(server.output().contains("torn write"));
    let is_copy = |path: &std::path::PathBuf| path.to_string_lossy().contains("torn-at-");
    assert!(files(server.directory()).keys().any(is_copy));
    server.restart();
    server.client().transcript("EXISTS a middle b => 0 \n EXISTS first later => 2");
}

#[test]
fn an_aof_that_ends_in_zeros_or_junk_starts_with_every_write() {
    for tail in
        [&[0; 5000][..], b"\x93junk\r\n*1\r\n$8\r\nFLUSHALL\r\n", b"*3\r\n$3\r\nSET\r\n$1\r\na"]
    {
        let mut server = stopped_with_an_aof();
        edit_file(&aof_file(server.directory(), "incr"), |aof| aof.extend(tail));
        server.restart();
        server.client().transcript("DBSIZE => 4 \n GET a => \"1\"");
    }
}

fn assert_refuses_untouched(server: &mut Server, texts: &[&str]) {
    let before = files(server.directory());
    let refusal = server.try_restart().unwrap_err();
    assert_eq!(refusal.status.code(), Some(1));
    assert!(texts.iter().all(|text| refusal.output().contains(text)), "{}", refusal.output());
    assert!(files(server.directory()) == before, "the files were changed");
}

#[test]
fn a_changed_digit_in_the_aof_stops_start_up() {
    let mut server = stopped_with_an_aof();
    let (path, mut record) = (aof_file(server.directory(), "incr"), 0);
    edit_file(&path, |aof| {
        let digit = offset_of(aof, "\n11111\r") + 1;
        (aof[digit], record) = (b'2', offset_of(aof, "#amberkv 1"));
    });
    assert_refuses_untouched(&mut server, &[path.to_str().unwrap(), &format!("offset {record}")]);
}

#[test]
fn the_last_record_of_an_idle_aof_is_covered_too() {
    let mut server = Server::start();
    server.client().must("SET last 11111");
    let path = aof_file(server.directory(), "incr");
    let headers = || memchr::memmem::find_iter(&fs::read(&path).unwrap(), "#amberkv 1").count();
    wait_until("the seal", || headers() == 2);
    server.kill();
    edit_file(&path, |aof| {
        let digit = offset_of(aof, "\n11111\r") + 1;
        aof[digit] = b'2';
    });
    assert_refuses_untouched(&mut server, &["checksum"]);
}

#[test]
fn a_damaged_or_missing_part_stops_start_up() {
    let mut server = stopped_with_an_aof();
    let (base, increment) =
        (aof_file(server.directory(), "base"), aof_file(server.directory(), "incr"));
    let manifest = base.with_file_name("appendonly.aof.manifest");
    for path in [&base, &increment, &manifest] {
        let bytes = fs::read(path).unwrap();
        fs::remove_file(path).unwrap();
        assert_refuses_untouched(&mut server, &[path.to_str().unwrap(), "missing"]);
        fs::write(path, bytes).unwrap();
    }
    edit_file(&base, |base| base[20] ^= 1);
    assert_refuses_untouched(&mut server, &[base.to_str().unwrap(), "offset"]);
}

#[test]
fn a_damaged_snapshot_stops_start_up() {
    let mut server = Server::with("--appendonly no");
    server.client().must("SET key value");
    server.terminate();
    edit_file(&server.directory().join("dump.rdb"), |file| {
        let letter = offset_of(file, "value");
        file[letter] = b'V';
    });
    assert_refuses_untouched(&mut server, &["dump.rdb", "offset"]);
}

#[test]
fn an_unknown_command_in_another_servers_aof_stops_start_up() {
    let mut server = stopped_with_an_aof();
    edit_file(&aof_file(server.directory(), "incr"), |aof| {
        aof.extend(words!["JSON.SET", "k", "$", 1].encode())
    });
    assert_refuses_untouched(&mut server, &["JSON.SET", "offset"]);
}

#[test]
fn what_a_crash_left_half_written_is_removed() {
    let mut server = stopped_with_an_aof();
    let before = files(server.directory());
    for name in [
        "temp-dump.rdb",
        "appendonlydir/temp-appendonly.aof.7.base",
        "appendonlydir/appendonly.aof.2.base.rdb",
    ] {
        fs::write(server.directory().join(name), "REDIS00").unwrap();
    }
    server.restart();
    server.client().transcript("DBSIZE => 4");
    assert!(files(server.directory()).keys().eq(before.keys()));
}

#[test]
fn a_second_server_is_kept_out_of_the_directory() {
    let first = Server::start();
    let refusal = Server::launch().directory(first.directory()).try_start().unwrap_err();
    assert!(refusal.output().contains("another process is using the data directory"));
    let volatile = Server::launch().volatile().directory(first.directory()).start();
    volatile.client().transcript("SAVE => -ERR ... \n CONFIG SET appendonly yes => -ERR ...");
}

#[test]
fn starting_a_rewrite_or_the_aof_inside_a_transaction_applies_each_write_once() {
    for (arguments, command) in
        [("", "BGREWRITEAOF"), ("--appendonly no", "CONFIG SET appendonly yes")]
    {
        let mut server = Server::with(arguments);
        let mut client = server.client();
        client.must_all(["INCR n", "MULTI", "INCR n", command, "INCR n", "EXEC", "INCR n"]);
        wait_for_background_work(&mut client);
        server.restart_with("");
        server.client().transcript(r#"GET n => "4""#);
    }
}

#[test]
fn a_stop_or_a_kill_just_after_the_aof_is_turned_on_keeps_the_data() {
    for is_clean in [true, false] {
        let mut server = Server::volatile();
        let mut client = server.client();
        client.must_all((0..20_000).map(|number| words!["SET", number, number]));
        client.send("CONFIG SET appendonly yes");
        if is_clean {
            wait_until("the setting", || server.client().info_number("aof_enabled") == 1);
            assert!(server.terminate().status.success());
        } else {
            assert!(!client.receive().is_error());
        }
        server.restart_with("");
        server.client().transcript("DBSIZE => 20000");
    }
}

#[test]
fn the_aof_can_be_turned_off_and_on_and_its_syncing_changed() {
    let mut server = Server::start();
    server.client().must_all([
        "INCR n",
        "CONFIG SET appendfsync no",
        "INCR n",
        "CONFIG SET appendonly no",
        "INCR n",
        "CONFIG SET appendfsync everysec appendonly yes",
        "INCR n",
    ]);
    server.client().transcript("INCR n => 5 \n WAITAOF 1 0 0 => [1, 0]");
    assert!(server.client().info_number("aof_sync_usec_max") > 0);
    server.restart();
    server.client().transcript(r#"GET n => "5""#);
}

#[test]
fn waitaof_reports_what_is_not_synced_and_has_it_synced() {
    Server::with("--appendfsync no").client().transcript(
        "SET a 1 => +OK \n INCR a => 2 \n WAITAOF 0 0 0 => [0, 0] \n WAITAOF 1 0 0 => [1, 0]",
    );
    Server::volatile()
        .client()
        .transcript("WAITAOF 1 0 0 => -ERR WAITAOF cannot ... \n WAITAOF 0 0 0 => [0, 0]");
}

#[test]
fn users_limits_and_renamed_commands_do_not_bind_a_replay() {
    let mut server = Server::with("--rename-command INCR BUMP");
    server.client().must_all([words!["BUMP", "n"], words!["APPEND", "big", "x".repeat(2 << 20)]]);
    server.restart_with(
        "--user default off -@all --user admin on >secret ~* +@all --maxmemory 1 \
         --proto-max-bulk-len 1mb --rename-command APPEND GONE",
    );
    server
        .client()
        .transcript("AUTH admin secret => +OK \n GET n => \"1\" \n STRLEN big => 2097152");
}

#[test]
fn a_connection_during_a_long_load_is_told_to_wait_and_can_ask_for_info() {
    let mut server = Server::start();
    server.client().must("SET key 1");
    server.terminate();
    edit_file(&aof_file(server.directory(), "incr"), |aof| aof.extend(commands_that_load_slowly()));
    let launch = Server::launch().arguments("--enable-debug-command yes");
    let loading = launch.directory(server.directory()).spawn();
    let mut client = crate::support::wait_for("a connection", || {
        crate::support::Client::try_connect(loading.port()).ok()
    });
    let replies = client.pipeline(["GET key", "INFO persistence"]);
    assert!(
        replies[0].to_string().starts_with("-LOADING"),
        "{}",
        crate::support::abridged(&replies[0])
    );
    assert!(
        replies[1].text().contains("loading:1")
            && replies[1].text().contains("loading_loaded_perc:")
    );
}

#[test]
fn changing_the_settings_within_a_batch_leaves_no_reply_waiting() {
    for (arguments, requests) in [
        ("", ["SET a 1", "CONFIG SET appendfsync no", "SET b 1"]),
        (
            "--appendfsync no",
            ["SET a 1", "CONFIG SET appendfsync always", "CONFIG SET appendfsync no"],
        ),
        ("--appendonly no", ["CONFIG SET appendonly yes", "BGSAVE", "CONFIG SET appendonly no"]),
    ] {
        let server = Server::with(arguments);
        server.client().must("SET a 0");
        server.client().must_all(requests);
        server.client().transcript("INCR n => 1 \n EXISTS a => 1");
    }
}

#[test]
fn a_snapshot_outranks_an_aof_that_was_being_replaced() {
    let mut server = Server::start();
    let mut client = server.client();
    client.must("SET old 1");
    client.must_all(["CONFIG SET appendonly no", "SET new 1"]);
    let written =
        || fs::metadata(aof_file(server.directory(), "incr")).unwrap().modified().unwrap();
    wait_until("the AOF to be old", || written().elapsed().is_ok_and(|age| age.as_millis() > 200));
    client.must("SAVE");
    server.kill();
    fs::write(server.directory().join("appendonlydir/appendonly.aof.starting"), "").unwrap();
    server.restart();
    server.client().transcript("EXISTS old new => 2");
}

#[test]
fn with_a_sector_size_no_sector_that_holds_commands_is_written_twice() {
    let mut server = Server::start();
    server.client().must("SET unpadded 1");
    server.restart_with("--aof-sector-size 512");
    (0..5).for_each(|_| _ = server.client().must("INCR n"));
    server.restart_with("");
    server.client().transcript("GET n => \"5\" \n DBSIZE => 2");
    let aof = fs::read(aof_file(server.directory(), "incr")).unwrap();
    let sectors = memchr::memmem::find_iter(&aof, "\r\n*").map(|offset| offset / 512);
    assert_eq!(std::collections::BTreeSet::from_iter(sectors).len(), 6);
}
