//! `string.find`, `match`, `gmatch` and `gsub`. They give the results and errors of Lua's own, but
//! can be stopped, and cannot overflow the stack.

mod search;
mod syntax;
#[cfg(test)]
mod tests;

use std::ops::Range;

use mlua::{Lua, Result, Table};

use self::search::{Capture, Search};
use crate::services::scripting::vm::{Builder, Frame, Kind, Slot, define_raw};

const SUBJECT: Slot = Slot::argument(1);
const PATTERN: Slot = Slot::argument(2);
const REPLACEMENT: Slot = Slot::argument(3);

/// Puts the functions in place of Lua's.
pub fn install(lua: &Lua, string: &Table) -> Result<()> {
    define_raw(lua, string, "find", find)?;
    define_raw(lua, string, "match", first_match)?;
    define_raw(lua, string, "gmatch", gmatch)?;
    define_raw(lua, string, "gfind", gmatch)?;
    define_raw(lua, string, "gsub", gsub)
}

/// The offset that the third argument names. A negative one counts from the end.
fn start_in(frame: Frame, subject: &[u8]) -> usize {
    let distance = |position: i64| usize::try_from(position.unsigned_abs()).unwrap_or(usize::MAX);
    match frame.optional_integer(Slot::argument(3)).unwrap_or(1) {
        position @ ..0 => subject.len().saturating_sub(distance(position)),
        position => distance(position).saturating_sub(1).min(subject.len()),
    }
}

fn is_plain(pattern: &[u8]) -> bool {
    let is_special = |byte: &u8| {
        matches!(byte, b'^' | b'$' | b'*' | b'+' | b'?' | b'.' | b'(' | b'[' | b'%' | b'-')
    };
    !pattern.iter().take_while(|byte| **byte != 0).any(is_special)
}

fn find(frame: Frame) -> usize {
    let (subject, pattern) = (frame.text(SUBJECT), frame.text(PATTERN));
    let from = start_in(frame, subject);
    if frame.is_true(Slot::argument(4)) || is_plain(pattern) {
        let offset = find_plain(&subject[from..], pattern);
        return push_range(frame, offset.map(|at| from + at..from + at + pattern.len()));
    }
    let mut search = Search::new(frame, subject, pattern, true);
    push_range(frame, search.find(from)) + push_captures(frame, &search)
}

/// Takes linear time, whatever the bytes.
fn find_plain(subject: &[u8], text: &[u8]) -> Option<usize> {
    let Some(&first) = text.first() else { return Some(0) };
    // The first candidate is most often the match, and spares the cost of preparing a search.
    let start = memchr::memchr(first, subject)?;
    if subject[start..].starts_with(text) {
        return Some(start);
    }
    memchr::memmem::find(&subject[start..], text).map(|offset| start + offset)
}

fn push_range(frame: Frame, range: Option<Range<usize>>) -> usize {
    let Some(range) = range else { return push_no_match(frame) };
    frame.push_integer(range.start + 1);
    frame.push_integer(range.end);
    2
}

fn push_no_match(frame: Frame) -> usize {
    frame.push_nil();
    1
}

fn push_capture(frame: Frame, capture: Capture) {
    match capture {
        Capture::Text(text) => frame.push_text(text),
        Capture::Position(offset) => frame.push_integer(offset + 1),
    }
}

fn push_captures(frame: Frame, search: &Search) -> usize {
    (0..search.capture_count()).for_each(|index| push_capture(frame, search.capture(index)));
    search.capture_count()
}

/// In a pattern without captures, the whole match stands for the first.
fn capture_or_whole<'a>(search: &Search<'a>, index: usize, whole: &'a [u8]) -> Capture<'a> {
    let is_whole = index == 0 && search.capture_count() == 0;
    if is_whole { Capture::Text(whole) } else { search.capture(index) }
}

fn push_match<'a>(frame: Frame, search: &Search<'a>, whole: &'a [u8]) -> usize {
    let count = search.capture_count().max(1);
    (0..count).for_each(|index| push_capture(frame, capture_or_whole(search, index, whole)));
    count
}

fn first_match(frame: Frame) -> usize {
    let (subject, pattern) = (frame.text(SUBJECT), frame.text(PATTERN));
    let mut search = Search::new(frame, subject, pattern, true);
    match search.find(start_in(frame, subject)) {
        Some(range) => push_match(frame, &search, &subject[range]),
        None => push_no_match(frame),
    }
}

fn gmatch(frame: Frame) -> usize {
    for slot in [SUBJECT, PATTERN] {
        frame.text(slot);
    }
    frame.push_copy(SUBJECT);
    frame.push_copy(PATTERN);
    frame.push_integer(0);
    frame.push_closure(next_match, 3);
    1
}

/// Its upvalues are the subject, the pattern and the offset to go on from.
fn next_match(frame: Frame) -> usize {
    let [subject, pattern, offset] = [1, 2, 3].map(Slot::upvalue);
    let mut search = Search::new(frame, frame.text(subject), frame.text(pattern), false);
    let Some(range) = search.find(frame.integer(offset) as usize) else { return 0 };
    frame.set_integer(offset, range.end + usize::from(range.is_empty()));
    push_match(frame, &search, &search.subject[range])
}

fn gsub(frame: Frame) -> usize {
    let (subject, pattern) = (frame.text(SUBJECT), frame.text(PATTERN));
    // Lua reads the limit as a C `int`.
    let limit = frame.optional_integer(Slot::argument(4));
    let limit = limit.map_or(usize::MAX, |limit| usize::try_from(limit as i32).unwrap_or(0));
    let kind = frame.kind(REPLACEMENT);
    if kind == Kind::Other {
        frame.refuse(REPLACEMENT, c"string/function/table expected");
    }
    let mut search = Search::new(frame, subject, pattern, true);
    let limit = if search.is_anchored { limit.min(1) } else { limit };
    let count = frame.push_built(|out| {
        let (mut count, mut copied, mut from) = (0, 0, 0);
        while count < limit
            && let Some(range) = search.find(from)
        {
            out.add(&subject[copied..range.start]);
            count += 1;
            copied = range.end;
            from = range.end + usize::from(range.is_empty());
            replace(frame, out, kind, &search, &subject[range]);
        }
        out.add(&subject[copied..]);
        count
    });
    frame.push_integer(count);
    2
}

fn replace<'a>(frame: Frame, out: &mut Builder, kind: Kind, search: &Search<'a>, whole: &'a [u8]) {
    match kind {
        Kind::Function => {
            frame.push_copy(REPLACEMENT);
            frame.call(push_match(frame, search, whole));
        }
        Kind::Table => {
            push_capture(frame, capture_or_whole(search, 0, whole));
            frame.look_up(REPLACEMENT);
        }
        Kind::Text | Kind::Other => return expand(frame, out, search, whole),
    }
    out.add_replacement(whole);
}

/// Adds a replacement that is a string, with `%0` to `%9` filled in.
fn expand<'a>(frame: Frame, out: &mut Builder, search: &Search<'a>, whole: &'a [u8]) {
    let mut template = frame.text(REPLACEMENT);
    while let Some(escape) = template.iter().position(|byte| *byte == b'%') {
        out.add(&template[..escape]);
        // After a last `%`, Lua reads the zero that ends the string.
        match template.get(escape + 1).copied().unwrap_or(0) {
            b'0' => out.add(whole),
            digit @ b'1'..=b'9' => match capture_or_whole(search, (digit - b'1').into(), whole) {
                Capture::Text(text) => out.add(text),
                Capture::Position(at) => out.add(itoa::Buffer::new().format(at + 1).as_bytes()),
            },
            other => out.add(&[other]),
        }
        template = template.get(escape + 2..).unwrap_or_default();
    }
    out.add(template);
}
