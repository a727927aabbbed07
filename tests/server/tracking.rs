//! Client-side caching. A `PING` that gets its own reply shows that no invalidation came before.

use crate::support::{Client, Server, wait_until};

fn tracker(server: &Server, options: &str) -> Client {
    let mut client = server.client().resp3();
    client.must(format!("CLIENT TRACKING ON {options}"));
    client
}

#[test]
fn a_read_is_invalidated_once_and_after_the_whole_reply() {
    tracker(&Server::volatile(), "").transcript(
        r#"
        MGET a b => [null, null]
        MULTI    => +OK
        SET a 1  => +QUEUED
        SET a 2  => +QUEUED
        INCR c   => +QUEUED
        INCR c   => +QUEUED
        EXEC     => [+OK, +OK, 1, 2]
                 => push["invalidate", ["a"]]
        FLUSHDB  => +OK
                 => push["invalidate", null]
        SET b 1  => +OK
        PING     => +PONG
        "#,
    );
}

#[test]
fn tracking_that_starts_inside_a_transaction_sees_the_rest_of_it() {
    let server = Server::volatile();
    let mut client = server.client().resp3();
    client.must_all(["MULTI", "CLIENT TRACKING ON", "GET k", "SET k 1", "EXEC"]);
    client.transcript(r#"=> push["invalidate", ["k"]]"#);
}

#[test]
fn noloop_hides_the_clients_own_writes_but_not_an_expiry() {
    let server = Server::volatile();
    let mut client = tracker(&server, "NOLOOP");
    client.must_all(["MGET own other", "SET own 1"]);
    server.client().must("SET other 1");
    client.transcript(r#"=> push["invalidate", ["other"]]"#);
    client.must_all(["MULTI", "SET brief 1 PX 1", "GET brief", "EXEC"]);
    client.transcript(r#"=> push["invalidate", ["brief"]]"#);
}

#[test]
fn caching_makes_an_exception_of_the_next_command_or_transaction() {
    let server = Server::volatile();
    for (mode, answer, tracked) in [("OPTIN", "YES", ["b", "c"]), ("OPTOUT", "NO", ["a", "d"])] {
        let mut client = tracker(&server, mode);
        let caching = &*format!("CLIENT CACHING {answer}");
        client.must_all(["GET a", caching, "MULTI", "GET b", "GET c", "EXEC", "GET d"]);
        client.must("MSET a 1 b 1 c 1 d 1");
        for key in tracked {
            client.transcript(format!(r#"=> push["invalidate", ["{key}"]]"#));
        }
        client.transcript("PING => +PONG");
    }
}

#[test]
fn a_broadcast_gathers_the_keys_of_each_prefix() {
    let server = Server::volatile();
    let mut client = tracker(&server, "BCAST PREFIX a: PREFIX b: NOLOOP");
    client.must("SET a:own 1");
    server.client().must("MSET a:2 1 b:1 1 c:1 1 a:1 1 a:2 2");
    client.transcript(
        r#"
        => push["invalidate", ["a:1", "a:2"]]
        => push["invalidate", ["b:1"]]
        CLIENT TRACKING ON BCAST PREFIX c: => +OK
        CLIENT TRACKINGINFO => {"flags": set["on", "bcast"], "redirect": 0, "prefixes": ["a:", "b:", "c:"]}
        CLIENT TRACKING OFF => +OK
        SET a:1 2           => +OK
        CLIENT TRACKINGINFO => {"flags": set["off"], "redirect": -1, "prefixes": []}
        "#,
    );
    assert_eq!(client.info_number("tracking_total_prefixes"), 0);
}

#[test]
fn invalidations_go_to_a_subscribed_target_until_it_leaves() {
    let server = Server::volatile();
    let mut target = server.client();
    let id = target.call("CLIENT ID").integer();
    let mut client = tracker(&server, &format!("REDIRECT {id}"));
    client.must_all(["MGET early k late", "SET early 1"]);
    target.transcript(r#"SUBSCRIBE __redis__:invalidate => ["subscribe", ...]"#);
    client.must("SET k 1");
    target.transcript(r#"=> ["message", "__redis__:invalidate", ["k"]]"#);
    client.transcript(format!(
        r#"
        CLIENT KILL ID {id} => 1
        CLIENT GETREDIR     => {id}
        "#
    ));
    wait_until("the target is gone", || {
        client.call("CLIENT TRACKINGINFO").to_string().contains("broken_redirect")
    });
    client.transcript(format!("SET late 1 => +OK\n=> push[\"tracking-redir-broken\", {id}]"));
}

#[test]
fn a_resp2_client_without_a_target_gets_only_its_replies() {
    let server = Server::volatile();
    let mut client = server.client();
    client.must_all(["CLIENT TRACKING ON", "GET k", "SET k 1"]);
    client.transcript("PING => +PONG");
}

#[test]
fn keys_beyond_the_tables_limit_are_invalidated() {
    let server = Server::volatile();
    let mut client = tracker(&server, "");
    client.must_all((0..300).map(|number| format!("GET {number}")));
    client.must("CONFIG SET tracking-table-max-keys 10");
    (0..290).for_each(|_| client.transcript(r#"=> push["invalidate", ["..."]]"#));
    client.transcript("GET another => null\n=> push[\"invalidate\", [\"...\"]]");
    assert_eq!(client.info_number("tracking_total_keys"), 10);
}

#[test]
fn a_key_that_never_changes_forgets_the_readers_who_have_gone() {
    let server = Server::volatile();
    let mut stayer = tracker(&server, "");
    stayer.must("GET k");
    for _ in 0..40 {
        tracker(&server, "").must_all(["GET k", "CLIENT TRACKING OFF"]);
    }
    assert!(stayer.info_number("tracking_total_items") < 8);
    stayer.transcript("SET k 1 => +OK\n=> push[\"invalidate\", [\"k\"]]");
}

#[test]
fn a_read_that_was_waiting_while_its_key_changed_is_invalidated_after_its_reply() {
    let server = Server::volatile();
    let [mut reader, mut writer] = [tracker(&server, ""), server.client()];
    reader.send("XREAD BLOCK 0 STREAMS s $");
    wait_until("the reader blocks", || writer.info_number("blocked_clients") == 1);
    writer.must("XADD s 1-1 a b");
    reader.transcript(
        r#"
        => push["invalidate", ["s"]]
        => {"s": ...}
        => push["invalidate", ["s"]]
        "#,
    );
}

#[test]
fn options_that_contradict_each_other_are_refused() {
    Server::volatile().client().transcript(
        r#"
        CLIENT CACHING YES                            => -ERR CLIENT CACHING can be called only ...
        CLIENT TRACKING ON PREFIX a                   => -ERR PREFIX option requires BCAST ...
        CLIENT TRACKING ON BCAST OPTIN                => -ERR OPTIN and OPTOUT are not compatible ...
        CLIENT TRACKING ON OPTIN OPTOUT               => -ERR You can't specify both ...
        CLIENT TRACKING ON REDIRECT 999               => -ERR The client ID you want redirect to ...
        CLIENT TRACKING ON BCAST PREFIX ab PREFIX a   => -ERR Prefix 'ab' overlaps with another provided prefix 'a'. ...
        CLIENT GETREDIR                               => -1
        CLIENT TRACKING ON BCAST PREFIX ab PREFIX b   => +OK
        CLIENT TRACKING ON BCAST PREFIX bc            => -ERR Prefix 'bc' overlaps with an existing prefix 'b'. ...
        CLIENT TRACKING ON                            => -ERR You can't switch BCAST mode ...
        RESET                                         => +RESET
        CLIENT TRACKING ON OPTIN                      => +OK
        CLIENT CACHING NO                             => -ERR CLIENT CACHING NO is only valid ...
        CLIENT TRACKING ON OPTOUT                     => -ERR You can't switch OPTIN/OPTOUT ...
        "#,
    );
}
