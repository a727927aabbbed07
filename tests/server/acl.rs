//! Passwords, users and permissions.

use std::fs;
use std::path::PathBuf;

use tempfile::TempDir;

use crate::support::{Client, Launch, Server, wait_until, words};

/// The SHA-256 of `secret`.
const SECRET_HASH: &str = "2bb80d537b1da3e38bd30361aa855686bde0eacd7162fef6a25fe97bf527a25b";

/// Creates a user with these rules, and logs in as it.
fn user(server: &Server, name: &str, rules: &str) -> Client {
    let mut client = server.client();
    client.must_all([format!("ACL SETUSER {name} on nopass {rules}"), format!("AUTH {name} x")]);
    client
}

fn with_file(directory: &TempDir, content: impl AsRef<[u8]>) -> (Launch, PathBuf) {
    let path = directory.path().join("users.acl");
    fs::write(&path, content).unwrap();
    (Server::launch().volatile().arguments(words!["--aclfile", path]), path)
}

#[test]
fn requirepass_is_the_password_of_the_default_user() {
    let server = Server::with("--requirepass secret");
    let (mut client, mut early) = (server.client(), server.client());
    client.transcript(format!(
        r#"
        GET k => -NOAUTH Authentication required.
        AUTH secre => -WRONGPASS invalid username-password pair or user is disabled.
        AUTH nobody secret => -WRONGPASS ...
        AUTH a b c => -ERR syntax error
        AUTH secret => +OK
        ACL LIST => ["user default on sanitize-payload #{SECRET_HASH} ~* &* +@all"]
        CONFIG SET requirepass "a\x00b" => +OK
        RESET => +RESET
        AUTH a => -WRONGPASS ...
        HELLO 2 AUTH default "a\x00b" => [...]
    "#
    ));
    early.transcript("PING => -NOAUTH ...");
    client.transcript(
        r#"
        CONFIG SET requirepass "" => +OK
        AUTH secret => -ERR AUTH <password> called without any password configured...
    "#,
    );
    early.must(words!["SET", "k", "v".repeat(100_000)]);
}

#[test]
fn a_user_has_any_number_of_passwords_and_must_be_on() {
    Server::volatile().client().transcript(format!(
        r#"
        ACL SETUSER u >one #{SECRET_HASH} +acl => +OK
        AUTH u one => -WRONGPASS ...
        ACL SETUSER u on <one => +OK
        AUTH u one => -WRONGPASS ...
        ACL WHOAMI => "default"
        AUTH u secret => +OK
        ACL WHOAMI => "u"
        ACL SETUSER u !{SECRET_HASH} -@all => +OK
        AUTH u secret => -WRONGPASS ...
        PING => -NOPERM User u has no permissions to run the 'ping' command
        HELLO => [...]
        RESET => +RESET
        ACL USERS => ["default", "u"]
    "#
    ));
}

#[test]
fn one_faulty_rule_changes_nothing() {
    Server::volatile().client().transcript(r#"
        ACL SETUSER u on +nope => -ERR Error in ACL SETUSER modifier '+nope': Unknown command or category name in ACL
        ACL SETUSER u -flushal => -ERR ... Unknown command or category name in ACL
        ACL SETUSER u -select|1 => -ERR ... Unknown command or category name in ACL
        ACL SETUSER u +config|get|x => -ERR ... first-arg of a subcommand is not supported
        ACL SETUSER u ~* ~a => -ERR ... Adding a pattern after the * pattern ...
        ACL SETUSER u <none => -ERR ... does not exist
        ACL SETUSER u #abc => -ERR ... exactly 64 characters ...
        ACL SETUSER u %~a => -ERR ... Syntax error
        ACL SETUSER u (on) => -ERR ... Syntax error
        ACL SETUSER u (+get => -ERR Unmatched parenthesis in acl selector starting at '(+get'.
        # None of these could be read back from a file.
        ACL SETUSER u "~a\nuser" => -ERR ... Syntax error
        ACL SETUSER u "+get|a +@all" => -ERR ... Syntax error
        ACL SETUSER u "(~a) +@all)" => -ERR ... Syntax error
        ACL SETUSER "a b" => -ERR Usernames can't contain spaces or null characters
        ACL SETUSER "" => -ERR Usernames can't be empty
        ACL SETUSER default off bad => -ERR ... Syntax error
        ACL LIST => ["user default on nopass sanitize-payload ~* &* +@all"]
    "#);
}

#[test]
fn later_rules_on_commands_override_earlier_ones() {
    let server = Server::volatile();
    user(&server, "u", "~* +@string -set +client -client|kill +select|1 +acl").transcript(
        r#"
        INCR n => 1
        SET n 1 => -NOPERM User u has no permissions to run the 'set' command
        CLIENT GETNAME => nil
        CLIENT KILL ID 99 => -NOPERM User u has no permissions to run the 'client|kill' command
        SELECT 1 => +OK
        SELECT 2 => -NOPERM ...
        ACL SETUSER u -@connection +SET +client => +OK
        SELECT 1 => -NOPERM ...
        ACL GETUSER u => [..."-@all +@string +select|1 +acl -@connection +set +client"...]
    "#,
    );
}

#[test]
fn keys_are_readable_writable_or_both() {
    user(&Server::volatile(), "u", "+@all %R~r* %W~w* ~both*").transcript(
        r#"
        GET r => nil
        SET r 1 => -NOPERM No permissions to access a key
        SET w 1 => +OK
        SET w 1 GET => -NOPERM ...
        EXISTS r w both => 1
        EXISTS r other => -NOPERM ...
        COPY r w => 0
        COPY w both => -NOPERM ...
        SORT r STORE w STORE other => -NOPERM ...
        GEORADIUS r 0 0 1 m STORE w STORE other => -NOPERM ...
        XREAD STREAMS r w 0 0 => -NOPERM ...
        ACL DRYRUN u MSET w 1 both 2 => +OK
        ACL DRYRUN u MSET w 1 r 2 => "User u has no permissions to access the 'r' key"
        ACL DRYRUN u GET => -ERR wrong number of arguments for 'get' command
        ACL DRYRUN u nope => -ERR Command 'nope' not found
        ACL DRYRUN v GET r => -ERR User 'v' not found
    "#,
    );
}

#[test]
fn a_request_must_fit_within_one_selector() {
    user(&Server::volatile(), "u", "+acl (+mget +sort ~a) ( +mget ~b ) (+get %R~*)").transcript(
        r#"
        MGET a => [nil]
        MGET b => [nil]
        MGET a b => -NOPERM No permissions to access a key
        ACL LOG 1 => [[..."object", "b"...]]
        SORT a GET x* => -ERR GET option of SORT denied due to insufficient ACL permissions.
        ACL SETUSER u (+sort %R~*) => +OK
        SORT a GET x* => []
        ACL SETUSER u clearselectors => +OK
        MGET a => -NOPERM User u ...
    "#,
    );
}

#[test]
fn a_subscriber_that_loses_a_channel_is_closed() {
    let server = Server::volatile();
    let [mut loser, mut keeper] = [(); 2].map(|()| user(&server, "u", "+@all &a* &b"));
    loser.transcript(
        r#"
        PUBLISH a1 c => 0
        PUBLISH c a1 => -NOPERM No permissions to access a channel
        SSUBSCRIBE b c => -NOPERM ...
        PSUBSCRIBE a1* => -NOPERM ...
        PSUBSCRIBE a* => ["psubscribe", "a*", 1]
    "#,
    );
    keeper.must("SUBSCRIBE b");
    server.client().must_all(["ACL SETUSER u resetchannels (&b)", "PUBLISH a1 x", "PUBLISH b y"]);
    assert_eq!(loser.receive_until_closed(), b"");
    keeper.transcript(r#"=> ["message", "b", "y"]"#);
}

#[test]
fn a_change_binds_commands_that_are_already_queued_or_blocked() {
    let server = Server::volatile();
    let [mut queuer, mut waiter] = [(); 2].map(|()| user(&server, "u", "+@all ~l"));
    let mut admin = server.client();
    queuer.must_all(["MULTI", "LLEN l"]);
    waiter.send("BLPOP l 0");
    wait_until("the client to block", || admin.info_number("blocked_clients") == 1);
    admin.must_all(["ACL SETUSER u resetkeys", "RPUSH l a"]);
    queuer.transcript("EXEC => [-NOPERM ACLs rules changed ... to touch the specified keys]");
    waiter.transcript("=> -NOPERM No permissions to access a key");
    admin.transcript("LLEN l => 1");
}

#[test]
fn a_deleted_user_loses_its_connections_and_the_rest_of_its_transaction() {
    let server = Server::volatile();
    let [mut caller, mut other] = [(); 2].map(|()| user(&server, "u", "+@all ~* &*"));
    caller.transcript("ACL DELUSER u default => -ERR The 'default' user cannot be removed");
    caller.must_all(["MULTI", "ACL DELUSER u nobody", "SET k v"]);
    caller.transcript("EXEC => [1, -NOPERM ...]");
    assert_eq!(caller.receive_until_closed(), b"");
    assert_eq!(other.receive_until_closed(), b"");
    server.client().transcript("EXISTS k => 0 \n ACL GETUSER u => nil");
}

#[test]
fn the_acl_log_groups_repeats_and_keeps_the_newest() {
    let server = Server::with("--acllog-max-len 3");
    let mut client = user(&server, "u", "+get +multi");
    client.pipeline(["PING", "GET k", "AUTH v x", "GET k", "MULTI", "SET k v"]);
    let mut admin = server.client();
    let summary = |entry: &crate::support::Value| {
        let fields = ["count", "reason", "context", "object", "username", "entry-id"];
        fields.map(|name| entry.field(name).to_string()).join(" ").replace('"', "")
    };
    let log = admin.must("ACL LOG");
    assert_eq!(
        log.items().iter().map(summary).collect::<Vec<_>>(),
        ["1 command multi set u 3", "2 key toplevel k u 1", "1 auth toplevel AUTH v 2"]
    );
    assert!(log.items()[0].field("client-info").text().contains(" cmd=set user=u "));
    admin.transcript("ACL LOG RESET => +OK \n ACL LOG => []");
    let denied = |cause| admin.info_number(&format!("acl_access_denied_{cause}"));
    assert_eq!(["auth", "cmd", "key", "channel"].map(denied), [1, 2, 2, 0]);
}

#[test]
fn categories_are_listed_and_passwords_generated() {
    let server = Server::volatile();
    let mut client = server.client();
    client.transcript(
        r#"
        ACL CAT => ["keyspace", "read", ..., "scripting"]
        ACL CAT Transaction => sorted ["discard", "exec", "multi", "unwatch", "watch"]
        ACL CAT nope => -ERR Unknown category 'nope'
        ACL GENPASS 4097 => -ERR ACL GENPASS argument must be ...
        ACL SAVE => -ERR This Redis instance is not configured to use an ACL file...
    "#,
    );
    assert_eq!(client.must("ACL GENPASS 5").text().len(), 2);
    assert_eq!(client.must("ACL GENPASS").text().len(), 64);
    assert_ne!(client.must("ACL GENPASS"), client.must("ACL GENPASS"));
}

#[test]
fn users_survive_a_save_or_a_rewrite_and_a_restart() {
    let directory = TempDir::new().unwrap();
    let in_config = Server::launch().volatile().config("user old on (+get ~a)\n");
    let in_file = with_file(&directory, "user old on (+get ~a)\n").0;
    for (launch, save) in [(in_config, "CONFIG REWRITE"), (in_file, "ACL SAVE")] {
        let mut server = launch.start();
        let mut client = server.client();
        client.must(r#"ACL SETUSER "\xff\"" on ">a b" %R~* %W~* ~it's &c +@read (%W~w +select|1)"#);
        client.must_all(["ACL SETUSER default -keys -@json", save]);
        let users = client.must("ACL LIST");
        assert_eq!(users.items().len(), 3);
        server.restart();
        assert_eq!(server.client().must("ACL LIST"), users, "after {save}");
    }
}

#[test]
fn a_file_loads_whole_or_not_at_all() {
    let directory = TempDir::new().unwrap();
    let first = "\u{feff}# Users\r\nuser a on >it\"s +@all -@json -nosuch +json.get\r\n\r\nuser b on nopass";
    let (launch, path) = with_file(&directory, first);
    let mut server = launch.start();
    let (mut a, mut b) = (server.client(), server.client());
    a.must(words!["AUTH", "a", "it\"s"]);
    b.must("AUTH b x");
    server.wait_for_output("'-nosuch' has no effect");

    fs::write(&path, "user c on\nuser d hunter2\nuser c\nuser e +nosuch\nuser f -select|1")
        .unwrap();
    a.transcript(r#"
        ACL LOAD => -ERR ...acl:2: Error in rule 1: Syntax error...:3: Duplicate user 'c' found...:4: ...'+nosuch'...:5: ...
        ACL USERS => ["a", "b", "default"]
    "#);
    fs::write(&path, "user a on nopass +ping").unwrap();
    a.transcript("ACL LOAD => +OK \n PING => +PONG \n ACL USERS => -NOPERM ...");
    assert_eq!(b.receive_until_closed(), b"");

    fs::write(&path, "\nuser d hunter2").unwrap();
    let output = server.try_restart().unwrap_err().output();
    assert!(output.contains("users.acl:2") && !output.contains("hunter2"), "{output}");
}

#[test]
fn requirepass_holds_beside_a_file_that_leaves_the_default_user_out() {
    let directory = TempDir::new().unwrap();
    let server = with_file(&directory, "user a").0.arguments("--requirepass secret").start();
    server.client().must_all(["AUTH secret", "ACL LOAD"]);
    server.client().transcript("PING => -NOAUTH ...");
}

#[test]
fn new_users_get_the_channels_of_acl_pubsub_default() {
    let server = Server::with("--acl-pubsub-default allchannels");
    user(&server, "open", "+@all")
        .must_all(["PUBLISH c m", "CONFIG SET acl-pubsub-default resetchannels"]);
    user(&server, "closed", "+@all").transcript("PUBLISH c m => -NOPERM ...");
}

#[test]
fn the_aof_replays_whatever_the_default_user_may_do() {
    let mut server = Server::start();
    server.client().must_all(["SET a 1", "MULTI", "SET b 2", "SET c 3", "EXEC"]);
    server.restart_with("--user default off -@all --user reader on nopass ~* +mget");
    let mut client = server.client();
    client.transcript("PING => -NOAUTH ... \n AUTH reader x => +OK");
    wait_until("the data to load", || !client.call("MGET a").is_error());
    client.transcript(r#"MGET a b c => ["1", "2", "3"]"#);
}

#[test]
fn a_script_may_do_only_what_its_caller_may() {
    let server = Server::volatile();
    user(&server, "u", "+eval +get +sort +publish ~a &c").transcript(r#"
        EVAL "return redis.call('get', 'a')" 0 => nil
        EVAL "return redis.call('del', 'a')" 0 => -ERR ACL failure in script: User u has no permissions to run the 'del' command...
        EVAL "return redis.call('publish', 'd', 1)" 0 => -ERR ACL failure in script: No permissions to access a channel...
        EVAL "return redis.call('sort', 'a', 'by', 'b*')" 0 => -ERR BY option of SORT denied...
        EVAL "return redis.call('get', 'b')" 0 => -ERR ACL failure in script: No permissions to access a key...
        EVAL "return redis.acl_check_cmd('get', 'a')" 0 => 1
        EVAL "return redis.acl_check_cmd('del', 'a')" 0 => nil
        ACL WHOAMI => -NOPERM User u ...
    "#);
    let log = server.client().must("ACL LOG 2");
    assert_eq!(["context", "object"].map(|name| log.items()[1].field(name).text()), ["lua", "b"]);
}

#[test]
fn client_kill_finds_a_user_by_the_very_bytes_of_its_name() {
    let server = Server::volatile();
    let [mut doomed, mut spared] = [r#""\xff""#, r#""\xfe""#].map(|it| user(&server, it, "+ping"));
    server.client().transcript(r#"CLIENT KILL USER "\xff" => 1"#);
    assert_eq!(doomed.receive_until_closed(), b"");
    spared.transcript("PING => +PONG");
}

#[test]
fn a_password_stays_hidden_in_a_request_that_is_only_asked_about() {
    let server = Server::with("--slowlog-log-slower-than 0");
    let (mut client, mut monitor) = (server.client(), server.client());
    monitor.must("MONITOR");
    client.must_all([
        r#"COMMAND GETKEYS MIGRATE host 1 "" 0 1 AUTH secret KEYS k"#,
        "COMMAND GETKEYSANDFLAGS migrate host 1 k 0 1 AUTH2 app secret",
        "ACL DRYRUN default AUTH app secret",
        "ACL DRYRUN default HELLO 2 AUTH app secret",
        "ACL DRYRUN default CONFIG SET requirepass secret",
        "ACL DRYRUN default ACL SETUSER app >secret",
        "ACL DRYRUN default GET plain",
    ]);
    for _ in 0..2 {
        monitor.transcript(r#"=> +... "COMMAND" ... "(redacted)" "(redacted)""#);
    }
    let log = client.must("SLOWLOG GET -1").to_string();
    assert!(log.contains(r#""GET", "plain""#) && !log.contains("secret"), "{log}");
}

#[test]
fn no_key_leaves_or_enters_a_database_that_the_user_may_not_use() {
    let server = Server::volatile();
    server.client().must("SET secret v");
    user(&server, "u", "+@all ~* db=1,2").transcript(
        r#"
        GET secret                 => -NOPERM No permissions to access database
        MOVE secret 1              => -NOPERM ...
        COPY secret mine DB 1      => -NOPERM ...
        SWAPDB 1 0                 => -NOPERM ...
        SELECT 1                   => +OK
        SET k v                    => +OK
        MOVE k 0                   => -NOPERM ...
        COPY k secret REPLACE DB 0 => -NOPERM ...
        COPY k k2 DB 2 DB 0        => -NOPERM ...
        COPY k k2 DB 2             => 1
        FLUSHALL                   => -NOPERM ...
        EVAL "redis.pcall('select', 0) return redis.call('get', 'secret')" 0 => nil
        INFO stats                 => "...acl_access_denied_db:9\r\n..."
        INFO keyspace              => "...db0:keys=1,...db1:keys=1,...db2:keys=1,..."
        "#,
    );
}

#[test]
fn a_waiter_that_has_lost_its_database_takes_nothing() {
    let server = Server::volatile();
    let (mut admin, mut waiter) = (server.client(), user(&server, "u", "+@all ~* db=0"));
    waiter.send("BLPOP q 0");
    assert!(waiter.is_unanswered(&mut admin));
    admin.must_all(["ACL SETUSER u db=1", "RPUSH q x"]);
    waiter.transcript("=> -NOPERM No permissions to access database");
    admin.transcript("LLEN q => 1");
}

#[test]
fn rules_on_databases_last_through_a_save_and_show_only_where_they_restrict() {
    let directory = TempDir::new().unwrap();
    let (launch, path) =
        with_file(&directory, "user a alldbs\nuser b db=2,1 (resetdbs) (alldbs)\n");
    let mut server = launch.start();
    server.client().must("ACL SAVE");
    let saved = fs::read_to_string(path).unwrap();
    let expected = "user a off sanitize-payload resetchannels -@all\n\
        user b off sanitize-payload resetchannels db=1,2 -@all \
        (resetchannels resetdbs -@all) (resetchannels -@all)\n";
    assert!(saved.starts_with(expected), "{saved}");
    server.restart();
    server.client().transcript(
        r#"
        ACL GETUSER a => [..."channels", "", "selectors", []]
        ACL GETUSER b => [..."databases", "db=1,2", "selectors", [[..."databases", ""], [..."databases", "alldbs"]]]
        "#,
    );
}
