//! The directives that change what the AOF looks like, or how much of a damaged one is taken.

use std::fs;

use crate::support::data::{aof_file, edit_file, files, offset_of, rewrite_aof};
use crate::support::{Peer, Server, amberkv, contents, populate, populate_newest, random, words};

#[test]
fn a_base_of_commands_holds_whatever_random_commands_left() {
    for seed in random::seeds() {
        let mut server = Server::with("--aof-use-rdb-preamble no --aof-timestamp-enabled yes");
        let mut client = server.client();
        // No command restores the count of idempotent IDs that have been added and have gone.
        let is_idempotent =
            |word: &Vec<u8>| word.to_ascii_uppercase().windows(4).any(|it| it == b"IDMP");
        let requests = random::steps(random::ALL, seed).take(3000).map(|step| step.request);
        client.pipeline(requests.filter(|request| !request.0.iter().any(is_idempotent)));
        populate(&mut client);
        populate_newest(&mut client, Peer::Redis88);
        client.must(words![
            "FUNCTION",
            "LOAD",
            "#!lua name=l\nredis.register_function('f', function() return 1 end)"
        ]);
        rewrite_aof(&mut client);
        client.must("SET after 1");
        let expected = contents(&mut client);
        server.restart();
        assert!(!fs::read(aof_file(server.directory(), "base.aof")).unwrap().starts_with(b"REDIS"));
        contents(&mut server.client()).assert_same(&expected, &format!("AMBERKV_SEED={seed}"));
        server.client().transcript("FCALL f 0 => 1 \n CONFIG SET aof-use-rdb-preamble yes => +OK");
        rewrite_aof(&mut server.client());
        assert!(fs::read(aof_file(server.directory(), "base.rdb")).unwrap().starts_with(b"REDIS"));
    }
}

#[test]
fn a_base_of_commands_has_checksums_and_a_time() {
    let mut server = Server::with("--aof-use-rdb-preamble no --save ''");
    server.client().must("SET key value");
    rewrite_aof(&mut server.client());
    server.kill();
    let listed = amberkv(words!["recover", server.directory(), "--list"]);
    assert!(listed.stdout.starts_with("20"), "{}", listed.output());
    edit_file(&aof_file(server.directory(), "base"), |bytes| {
        let at = offset_of(bytes, "value");
        bytes[at] = b'V';
    });
    assert!(server.try_restart().unwrap_err().output().contains("base.aof\" is damaged"));
}

#[test]
fn a_base_of_commands_that_was_cut_short_is_refused() {
    let mut server = Server::with("--aof-use-rdb-preamble no --save ''");
    server.client().must_all((0..3).map(|key| words!["SET", key, "x".repeat(300_000)]));
    rewrite_aof(&mut server.client());
    server.kill();
    let base = aof_file(server.directory(), "base");
    let whole = fs::read(&base).unwrap();
    let boundaries = Vec::from_iter(memchr::memmem::find_iter(&whole, "#amberkv"));
    assert_eq!(boundaries.len(), 5);
    for len in boundaries {
        fs::write(&base, &whole[..len]).unwrap();
        assert!(server.try_restart().unwrap_err().output().contains("cut short"), "at {len}");
    }
}

#[test]
fn a_base_of_commands_holds_a_stream_whose_last_id_was_lowered() {
    let mut server = Server::with("--aof-use-rdb-preamble no");
    for (key, id, later) in
        [("s", "5-0", "XADD s 2-0 a b"), ("t", "18446744073709551615-18446744073709551615", "PING")]
    {
        let lines = format!(
            "XADD {key} {id} a b \n XGROUP CREATE {key} g 0 \n XREADGROUP GROUP g c STREAMS {key} > \n \
             XTRIM {key} MAXLEN 0 \n XSETID {key} 1-0 \n {later}"
        );
        server.client().must_all(lines.lines());
    }
    let expected = contents(&mut server.client());
    rewrite_aof(&mut server.client());
    server.restart();
    contents(&mut server.client()).assert_same(&expected, "from the base");
}

#[test]
fn damage_near_the_end_is_cut_only_within_the_size_that_is_allowed() {
    let mut server = Server::with("--save ''");
    let mut client = server.client();
    client.transcript("SET kept 1 => +OK \n SET spoilt 1 => +OK \n SET later 1 => +OK");
    assert!(server.terminate().status.success());
    edit_file(&aof_file(server.directory(), "incr"), |bytes| {
        let at = offset_of(bytes, "spoilt");
        bytes[at] = b'S';
    });
    let exit = server.try_restart_with("--aof-load-corrupt-tail-max-size 100").unwrap_err();
    assert!(exit.output().contains("is damaged"), "{}", exit.output());
    server.restart_with("--aof-load-corrupt-tail-max-size 1000 --aof-load-truncated no");
    server.client().transcript(r#"KEYS * => ["kept"]"#);
    assert!(server.output().contains("writes that were acknowledged may be lost"));
    assert!(
        files(server.directory()).keys().any(|path| path.display().to_string().contains("torn-at"))
    );
    server.restart_with("");
}

#[test]
fn a_new_directory_gets_all_the_data_before_the_change_is_acknowledged() {
    let mut server = Server::with("--enable-protected-configs yes");
    let (mut client, new) = (server.client(), tempfile::TempDir::new().unwrap());
    populate(&mut client);
    let (file, expected) = (aof_file(server.directory(), "incr"), contents(&mut client));
    for (path, cause) in [(new.path().join("missing"), "No such file"), (file, "Not a directory")] {
        let reply = client.call(words!["CONFIG", "SET", "dir", path]).to_string();
        assert!(reply.contains(cause), "{reply}");
    }
    client.must(words!["CONFIG", "SET", "dir", new.path()]);
    server.kill();
    let moved = Server::launch().directory(new.path()).start();
    contents(&mut moved.client()).assert_same(&expected, "in the new directory");

    server.restart();
    let reply = server.client().call(words!["CONFIG", "SET", "dir", new.path()]).to_string();
    assert!(reply.contains("another process is using"), "{reply}");
    moved.client().must("SET only-there 1");
    drop(moved);
    let mut client = server.client();
    client.must_all([
        words!["CONFIG", "SET", "dir", new.path()],
        "SET later 1".into(),
        "SAVE".into(),
    ]);
    server.wait_for_output("The AOF that was found in place of this server's is kept");
    server.kill();
    assert!(new.path().join("dump.rdb").exists());
    let moved = Server::launch().directory(new.path()).start();
    moved.client().transcript("EXISTS later only-there => 1 \n GET later => \"1\"");
}

#[test]
fn a_move_that_is_refused_leaves_the_locks_as_they_were() {
    let start =
        |arguments: &str| Server::with(format!("--enable-protected-configs yes {arguments}"));
    let (server, free) = (start("--save ''"), tempfile::TempDir::new().unwrap());
    let refused = words!["CONFIG", "SET", "dir", free.path(), "maxclients", u32::MAX];
    assert!(server.client().call(refused).is_error());
    let second = Server::launch().directory(server.directory()).try_start();
    assert!(second.unwrap_err().output().contains("another process is using"));

    let [holder, mover] = [(); 2].map(|()| start("--appendonly no"));
    let reply = mover.client().call(words!["CONFIG", "SET", "dir", holder.directory()]);
    assert!(reply.to_string().contains("another process is using"), "{reply}");
}

#[test]
fn relative_paths_keep_their_meaning_when_the_directory_moves() {
    let [old, new] = [(); 2].map(|()| tempfile::TempDir::new().unwrap());
    fs::write(old.path().join("users.acl"), "").unwrap();
    let config = "aclfile users.acl\nenable-protected-configs yes\n";
    let server = Server::launch().config(config).directory(old.path()).start();
    server.client().must_all([words!["CONFIG", "SET", "dir", new.path()], "CONFIG REWRITE".into()]);
    let rewritten = fs::read_to_string(server.config_path()).unwrap();
    assert!(rewritten.contains(old.path().join("users.acl").to_str().unwrap()), "{rewritten}");
}
