//! Every name that Lua code can use in Redis 8.8 or in Valkey 9.1 is here too, with the same type.

use std::collections::BTreeSet;

use crate::support::{Client, Peer, Server, words};

/// The names that we lack, with the reason.
const ABSENT: &[(&str, &str)] = &[
    ("__redis__err__handler", "the peers' own way to catch a script's error"),
    ("__server__err__handler", "the same"),
    ("cmsgpack._COPYRIGHT", "it names the authors of code that is not in amberkv"),
];

/// Lists each global, and each field of one, as `name type`.
const LISTING: &str = "
    local names = {}
    for name, value in pairs(_G) do
        names[#names + 1] = name .. ' ' .. type(value)
        for field, value in pairs(type(value) == 'table' and name ~= '_G' and value or {}) do
            names[#names + 1] = name .. '.' .. field .. ' ' .. type(value)
        end
    end
    return names";

fn name_in(entry: &str) -> &str {
    entry.split(' ').next().unwrap()
}

fn seen_by_scripts(client: &mut Client) -> BTreeSet<String> {
    let names = client.must(words!["EVAL", LISTING, 0]);
    names.items().iter().map(|name| name.text().to_owned()).collect()
}

fn seen_by_functions(client: &mut Client) -> BTreeSet<String> {
    let code = format!("#!lua name=lib\nredis.register_function('list', function() {LISTING} end)");
    client.must(words!["FUNCTION", "LOAD", "REPLACE", code]);
    client.must("FCALL list 0").items().iter().map(|name| name.text().to_owned()).collect()
}

/// A library that is loading has no `pairs`, so it can only try each name.
fn is_seen_while_loading(client: &mut Client, name: &str) -> bool {
    let code =
        format!("#!lua name=try\nif {name} then redis.register_function('f', function() end) end");
    !client.call(words!["FUNCTION", "LOAD", "REPLACE", code]).is_error()
}

#[test]
fn scripts_functions_and_libraries_see_every_name_that_they_would_in_a_peer() {
    let mut absent = BTreeSet::new();
    for (peer, arguments) in [
        (Peer::Redis88, ""),
        (Peer::Valkey91, ""),
        (Peer::Valkey91, "--lua-enable-insecure-api yes"),
    ] {
        let servers =
            [Server::launch(), peer.launch()].map(|it| it.volatile().arguments(arguments).start());
        let [ours, theirs] = &mut servers.each_ref().map(Server::client);
        for list in [seen_by_scripts, seen_by_functions] {
            let (ours, theirs) = (list(ours), list(theirs));
            assert!(theirs.len() > 100, "{peer:?} listed only {theirs:?}");
            absent.extend(theirs.difference(&ours).map(|entry| name_in(entry).to_owned()));
        }
        let candidates = seen_by_scripts(theirs);
        let registrars = ["redis.register_function", "server.register_function"];
        for name in candidates.iter().map(|entry| name_in(entry)).chain(registrars) {
            let is_lacking =
                is_seen_while_loading(theirs, name) && !is_seen_while_loading(ours, name);
            assert!(!is_lacking, "a library that is loading lacks {name} of {peer:?}");
        }
    }
    assert_eq!(absent, ABSENT.iter().map(|(name, _)| name.to_string()).collect());
}
