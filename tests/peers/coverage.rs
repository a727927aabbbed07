//! Whatever command, option or directive the current peers have, amberkv has too, or else
//! docs/differences.md says why not.

use std::collections::BTreeSet;

use crate::support::{Client, Peer, Server, Value, words};

const MANUAL: &str = include_str!("../../docs/differences.md");
const LIST_HEADING: &str = "## What the peers have and amberkv lacks";

/// The names in the first column of that section's table. Each must have a reason beside it.
fn listed() -> BTreeSet<String> {
    let section = MANUAL.split_once(LIST_HEADING).unwrap().1.split("\n## ").next().unwrap();
    let rows = section.lines().filter(|line| line.starts_with("| `"));
    let names = rows.flat_map(|row| {
        let (names, reason) = row[1..].split_once(" | ").unwrap();
        assert!(reason.len() > 20, "{names} has no reason");
        names.split('`').skip(1).step_by(2)
    });
    names.map(str::to_lowercase).collect()
}

/// Each command and subcommand, and each of those again with every keyword that it takes.
fn syntax(client: &mut Client) -> BTreeSet<String> {
    fn add_keywords(name: &str, parent: &Value, all: &mut BTreeSet<String>) {
        for argument in find(parent, "arguments").map_or(&[][..], Value::items) {
            let token = find(argument, "token").map(|token| token.text().to_lowercase());
            let is_word = |token: &String| token.starts_with(char::is_alphabetic);
            all.extend(token.filter(is_word).map(|token| format!("{name} {token}")));
            add_keywords(name, argument, all);
        }
    }
    fn add_commands(docs: &Value, all: &mut BTreeSet<String>) {
        for (name, doc) in docs.pairs() {
            let name = name.text().replace('|', " ").to_lowercase();
            // The arguments of what is refused as a whole are of no account.
            if !name.starts_with("cluster")
                && !name.starts_with("module")
                && find(doc, "module").is_none()
            {
                add_keywords(&name, doc, all);
            }
            find(doc, "subcommands").into_iter().for_each(|docs| add_commands(docs, all));
            all.insert(name);
        }
    }
    let mut all = BTreeSet::new();
    add_commands(&client.must("COMMAND DOCS"), &mut all);
    all
}

fn find<'a>(map: &'a Value, name: &str) -> Option<&'a Value> {
    map.pairs().into_iter().find(|(key, _)| key.text() == name).map(|(_, value)| value)
}

/// The directives that are unknown here, or that refuse the peer's own value.
fn lacking_directives(peer: &mut Client, ours: &mut Client) -> Vec<String> {
    let settings = peer.must("CONFIG GET *");
    assert!(settings.pairs().len() > 150);
    let is_lacking = |(name, value): &(&Value, &Value)| {
        let is_known = !ours.must(words!["CONFIG", "GET", name.text()]).pairs().is_empty();
        // These would take over the peer's own socket and files.
        let is_local = ["port", "dir"].contains(&name.text());
        let mut set = || ours.call(words!["CONFIG", "SET", name.text(), value.bytes()]).to_string();
        let is_taken = |reply: String| reply == "+OK" || reply.contains("immutable");
        !is_known || !is_local && !is_taken(set())
    };
    settings.pairs().into_iter().filter(is_lacking).map(|(name, _)| name.text().into()).collect()
}

#[test]
fn only_what_the_manual_lists_is_lacking() {
    let mut lacking = BTreeSet::new();
    for peer in Peer::CURRENT {
        let (server, peer) = (Server::with("--enable-protected-configs yes"), peer.start());
        let (mut ours, mut theirs) = (server.client(), peer.client());
        let all = syntax(&mut theirs);
        assert!(all.len() > 700, "only {} forms were found", all.len());
        lacking.extend(all.difference(&syntax(&mut ours)).cloned());
        lacking.extend(lacking_directives(&mut theirs, &mut ours));
    }
    let (unlisted, outdated) = (&lacking - &listed(), &listed() - &lacking);
    assert!(unlisted.is_empty(), "lacking, and not in the manual: {unlisted:?}");
    assert!(outdated.is_empty(), "in the manual, and not lacking: {outdated:?}");
}
