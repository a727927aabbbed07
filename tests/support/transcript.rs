//! Checks a conversation written as lines of `REQUEST => reply`.

use super::words::take_word;
use super::{Client, Value, Words};

const ARROW: &str = "=>";
const ANY_TEXT: &str = "...";

#[track_caller]
pub(super) fn check(client: &mut Client, lines: &str) {
    for (index, line) in lines.lines().map(str::trim).enumerate() {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let Some((request, expected)) = parse(line) else {
            panic!("a transcript line must be `REQUEST => reply`: {line}");
        };
        let mut reply = if request.0.is_empty() { client.receive() } else { client.call(&request) };
        let pattern = match expected.strip_prefix("sorted ") {
            Some(pattern) => {
                reply = reply.sorted();
                pattern
            }
            None => expected,
        };
        assert!(
            fits(&reply, pattern),
            "line {} of the transcript\n request: {request}\nexpected: {pattern}\n     got: {reply}",
            index + 1
        );
    }
}

fn parse(mut line: &str) -> Option<(Words, &str)> {
    let mut request = Words::default();
    loop {
        if let Some(expected) = line.trim_start().strip_prefix(ARROW) {
            return Some((request, expected.trim_start()));
        }
        request.0.push(take_word(&mut line)?);
    }
}

fn fits(reply: &Value, pattern: &str) -> bool {
    // A wildcard does not hide an error.
    if reply.is_error() && !pattern.starts_with('-') {
        return false;
    }
    let text = reply.to_string();
    let pieces: Vec<_> = pattern.split(ANY_TEXT).collect();
    let [first, middle @ .., last] = pieces.as_slice() else { return text == pattern };
    let between = text.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    between
        .and_then(|text| {
            middle.iter().try_fold(text, |rest, piece| Some(rest.split_once(piece)?.1))
        })
        .is_some()
}
