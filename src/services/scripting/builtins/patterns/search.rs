//! Finds the matches of a pattern, by backtracking. That can take any time, so it counts its steps,
//! and the script can be stopped in between.

use std::ops::Range;

use super::syntax::{Class, Item, Repeat, before_zero, split_item};
use crate::services::scripting::vm::Frame;

/// As in Lua.
const MAX_CAPTURES: usize = 32;
/// How many of `?*+-` one match can pass. Each takes a frame of the stack.
const MAX_PATTERN_DEPTH: u16 = 2000;
/// How many bytes of a repetition are passed between two counts of the steps.
const RUN_PIECE: usize = 256;

pub enum Capture<'a> {
    Text(&'a [u8]),
    /// Counts from zero.
    Position(usize),
}

/// Which captures an attempt has made. It is passed by value, so a failed attempt leaves none.
#[derive(Clone, Copy, Default)]
struct Attempt {
    captures: u8,
    depth: u16,
    /// A bit for each capture that has no end yet.
    unclosed: u32,
}

pub struct Search<'a> {
    frame: Frame<'a>,
    pub subject: &'a [u8],
    pattern: &'a [u8],
    pub is_anchored: bool,
    starts: [usize; MAX_CAPTURES],
    ends: [usize; MAX_CAPTURES],
    /// A bit for each capture that is a position.
    positions: u32,
    /// The attempt that matched last.
    found: Attempt,
}

impl<'a> Search<'a> {
    /// Unless `may_anchor`, a first `^` stands for itself.
    #[inline]
    pub fn new(frame: Frame<'a>, subject: &'a [u8], pattern: &'a [u8], may_anchor: bool) -> Self {
        let pattern = before_zero(pattern);
        let is_anchored = may_anchor && pattern.first() == Some(&b'^');
        let pattern = &pattern[usize::from(is_anchored)..];
        let (starts, ends, found) = ([0; MAX_CAPTURES], [0; MAX_CAPTURES], Attempt::default());
        Self { frame, subject, pattern, is_anchored, starts, ends, positions: 0, found }
    }

    /// The first match that starts at `from` or later.
    pub fn find(&mut self, from: usize) -> Option<Range<usize>> {
        let last = if self.is_anchored { from } else { self.subject.len() };
        self.follow_any(self.pattern, from..last + 1, Attempt::default())
    }

    /// How many captures the last match has.
    pub fn capture_count(&self) -> usize {
        self.found.captures.into()
    }

    /// One of those, counted from zero.
    #[inline]
    pub fn capture(&self, index: usize) -> Capture<'a> {
        if index >= self.capture_count() {
            self.frame.fail(c"invalid capture index");
        }
        if self.found.unclosed & 1 << index != 0 {
            self.frame.fail(c"unfinished capture");
        }
        self.closed_capture(index)
    }

    #[inline]
    fn closed_capture(&self, index: usize) -> Capture<'a> {
        match self.positions & 1 << index {
            0 => Capture::Text(&self.subject[self.starts[index]..self.ends[index]]),
            _ => Capture::Position(self.starts[index]),
        }
    }

    #[inline(always)]
    fn has_at(&self, class: Class, at: usize) -> bool {
        self.frame.spend(class.cost());
        self.subject.get(at).is_some_and(|byte| class.has(*byte))
    }

    /// How many bytes in a row are of `class`.
    #[inline(always)]
    fn run_len(&self, class: Class, at: usize) -> usize {
        let mut len = 0;
        for piece in self.subject[at..].chunks(RUN_PIECE) {
            let passed = class.prefix_len(piece);
            self.frame.spend(class.cost().saturating_mul(passed + 1));
            len += passed;
            if passed < piece.len() {
                break;
            }
        }
        len
    }

    /// The match of `pattern` at the first of `starts` where it has one.
    #[inline(always)]
    fn follow_any(
        &mut self,
        pattern: &[u8],
        starts: impl Iterator<Item = usize>,
        attempt: Attempt,
    ) -> Option<Range<usize>> {
        let first_class = match split_item(pattern) {
            Ok((Item::Bytes(class, Repeat::Once | Repeat::Most { at_least: 1 }), _)) => Some(class),
            _ => None,
        };
        for start in starts {
            if first_class.is_none_or(|class| self.has_at(class, start))
                && let Some(end) = self.follow(pattern, start, attempt)
            {
                return Some(start..end);
            }
        }
        None
    }

    /// Where the match of `pattern` that starts at `at` ends.
    fn follow(&mut self, mut pattern: &[u8], mut at: usize, mut attempt: Attempt) -> Option<usize> {
        if attempt.depth > MAX_PATTERN_DEPTH {
            self.frame.fail(c"pattern too complex");
        }
        attempt.depth += 1;
        self.frame.spend(1);
        loop {
            let (item, rest) = split_item(pattern).unwrap_or_else(|fault| self.frame.fail(fault));
            pattern = rest;
            // `?` and `-` try their other choices first, and go on here with the last one.
            match item {
                Item::Bytes(class, Repeat::Once) => {
                    at = self.has_at(class, at).then_some(at + 1)?
                }
                Item::Bytes(class, Repeat::Optional) => {
                    if self.has_at(class, at)
                        && let Some(end) = self.follow(rest, at + 1, attempt)
                    {
                        return Some(end);
                    }
                }
                Item::Bytes(class, Repeat::Most { at_least }) => {
                    let ends = at + at_least..at + self.run_len(class, at) + 1;
                    return self.follow_any(rest, ends.rev(), attempt).map(|found| found.end);
                }
                Item::Bytes(class, Repeat::Fewest) => {
                    while self.has_at(class, at) {
                        if let Some(end) = self.follow(rest, at, attempt) {
                            return Some(end);
                        }
                        at += 1;
                    }
                }
                Item::Open => self.open(&mut attempt, at, false),
                Item::Position => self.open(&mut attempt, at, true),
                Item::Close => self.close(&mut attempt, at),
                Item::Captured(number) => at = self.after_repetition(attempt, number, at)?,
                Item::Balanced { open, close } => at = self.after_balanced(open, close, at)?,
                Item::Frontier(set) => self.is_frontier(set, at).then_some(())?,
                Item::SubjectEnd if at < self.subject.len() => return None,
                Item::SubjectEnd | Item::PatternEnd => {
                    self.found = attempt;
                    return Some(at);
                }
            }
        }
    }

    /// A capture's number follows from its place in the pattern, so it is always of one kind.
    #[inline]
    fn open(&mut self, attempt: &mut Attempt, at: usize, is_position: bool) {
        let index = usize::from(attempt.captures);
        if index == MAX_CAPTURES {
            self.frame.fail(c"too many captures");
        }
        self.starts[index] = at;
        self.positions |= u32::from(is_position) << index;
        attempt.unclosed |= u32::from(!is_position) << index;
        attempt.captures += 1;
    }

    #[inline]
    fn close(&mut self, attempt: &mut Attempt, at: usize) {
        let Some(innermost) = attempt.unclosed.checked_ilog2() else {
            self.frame.fail(c"invalid pattern capture")
        };
        self.ends[innermost as usize] = at;
        attempt.unclosed ^= 1 << innermost;
    }

    /// Passes the text of an earlier capture. A position has none, and never matches.
    fn after_repetition(&self, attempt: Attempt, number: u8, at: usize) -> Option<usize> {
        if !(1..=attempt.captures).contains(&number) || attempt.unclosed & 1 << (number - 1) != 0 {
            self.frame.fail(c"invalid capture index");
        }
        let Capture::Text(text) = self.closed_capture(usize::from(number - 1)) else { return None };
        self.frame.spend(1 + text.len());
        self.subject[at..].starts_with(text).then_some(at + text.len())
    }

    fn after_balanced(&self, open: u8, close: u8, at: usize) -> Option<usize> {
        self.has_at(Class::Byte(open), at).then_some(())?;
        let mut level = 1usize;
        for (index, &byte) in self.subject.iter().enumerate().skip(at + 1) {
            self.frame.spend(1);
            level = if byte == close { level - 1 } else { level + usize::from(byte == open) };
            if level == 0 {
                return Some(index + 1);
            }
        }
        None
    }

    /// Beyond both ends of the subject there is a zero byte.
    fn is_frontier(&self, set: Class, at: usize) -> bool {
        self.frame.spend(set.cost());
        let has = |index: usize| set.has(self.subject.get(index).copied().unwrap_or(0));
        !has(at.wrapping_sub(1)) && has(at)
    }
}
