//! `BITFIELD`: integers of any width, at any bit of a string.
//!
//! A request is read twice, to check all of it and then to run it, so that no list is built.

use std::ops::RangeInclusive;

use super::{BAD_OFFSET, bit_offset};
use crate::commands::prelude::*;
use crate::commands::strings::SizeLimit;

const BAD_TYPE: Error = Error::fixed(
    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 \
     is.",
);
const BAD_OVERFLOW: Error = Error::fixed("ERR Invalid OVERFLOW type specified");
const ONLY_GET: Error = Error::fixed("ERR BITFIELD_RO only supports the GET subcommand");

pub fn bitfield(call: &mut Call, mut args: Args) -> Outcome {
    let limit = SizeLimit::of(call);
    let (key, steps) = (args.bytes()?, Steps::new(args, limit));
    let (count, needed_len) = steps.clone().survey()?;
    call.reply.array(count);
    if needed_len == 0 {
        return read(call, key, steps);
    }
    call.keys.upsert(Str, key, "setbit", |string| {
        limit.check_room(string, needed_len)?;
        if needed_len > string.bytes().len() {
            string.grown_to(needed_len);
        }
        for Step { field, action, overflow } in steps.flatten() {
            let old = field.read(string.bytes());
            let Some(new) = field.fit(action.applied_to(old, field), overflow) else {
                call.reply.nil();
                continue;
            };
            if new != old {
                field.write(string.grown_to(needed_len), new);
            }
            call.reply.integer(if matches!(action, Action::Add(_)) { new } else { old });
        }
        Ok(())
    })
}

pub fn bitfield_ro(call: &mut Call, mut args: Args) -> Outcome {
    let (key, steps) = (args.bytes()?, Steps::new(args, SizeLimit::of(call)));
    let (count, 0) = steps.clone().survey()? else { return Err(ONLY_GET) };
    call.reply.array(count);
    read(call, key, steps)
}

fn read(call: &mut Call, key: &[u8], steps: Steps) -> Outcome {
    call.keys.count_lookups();
    let string = call.keys.read(Str, key)?.unwrap_or_default();
    steps.flatten().for_each(|step| call.reply.integer(step.field.read(string)));
    Ok(())
}

/// A request that only reads needs only the permission to read.
pub fn key_of_bitfield(args: Args) -> Vec<(usize, Access)> {
    let only_reads = matches!(Steps::new(args.at(2), SizeLimit::HIGHEST).survey(), Ok((_, 0)));
    vec![(1, if only_reads { READ } else { MODIFY })]
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64),
    Add(i64),
}

impl Action {
    /// What the field would become, were it wide enough. Redis takes some numbers far below a
    /// field's range to lie above it, and its AOFs replay to the same bits only if we do too.
    fn applied_to(self, old: i128, field: Field) -> i128 {
        match self {
            Self::Get => old,
            Self::Add(amount) => old + i128::from(amount),
            Self::Set(value) => {
                let distance = field.range().end() - i128::from(value);
                let is_above = !field.is_signed || field.width < 64 && distance > i64::MAX.into();
                if is_above { (value as u64).into() } else { value.into() }
            }
        }
    }
}

struct Step {
    field: Field,
    action: Action,
    overflow: Overflow,
}

#[derive(Clone)]
struct Steps<'a> {
    args: Args<'a>,
    limit: SizeLimit,
    overflow: Overflow,
}

impl<'a> Steps<'a> {
    fn new(args: Args<'a>, limit: SizeLimit) -> Self {
        Self { args, limit, overflow: Overflow::Wrap }
    }

    /// The number of steps, and the length of string that those which write need.
    fn survey(mut self) -> Outcome<(usize, usize)> {
        let limit = self.limit;
        self.try_fold((0, 0), |(count, len), step| match step? {
            Step { action: Action::Get, .. } => Ok((count + 1, len)),
            Step { field, .. } if field.bytes().end > limit.len => Err(BAD_OFFSET),
            Step { field, .. } => Ok((count + 1, field.bytes().end.max(len))),
        })
    }

    fn parse(&mut self) -> Outcome<Option<Step>> {
        while let Some(word) = self.args.word() {
            let (field, action) = match (&*word, self.args.len()) {
                ("GET", 2..) => (self.field()?, Action::Get),
                ("SET", 3..) => (self.field()?, Action::Set(self.args.integer()?)),
                ("INCRBY", 3..) => (self.field()?, Action::Add(self.args.integer()?)),
                ("OVERFLOW", 1..) => {
                    self.overflow = match self.args.word().as_deref() {
                        Some("WRAP") => Overflow::Wrap,
                        Some("SAT") => Overflow::Saturate,
                        Some("FAIL") => Overflow::Fail,
                        _ => return Err(BAD_OVERFLOW),
                    };
                    continue;
                }
                _ => return Err(error::SYNTAX),
            };
            return Ok(Some(Step { field, action, overflow: self.overflow }));
        }
        Ok(None)
    }

    fn field(&mut self) -> Outcome<Field> {
        let (sign, width) = self.args.bytes()?.split_first().ok_or(BAD_TYPE)?;
        let (is_signed, width) = match (sign, parse_integer(width)) {
            (b'i', Some(width @ 1..=64)) => (true, width as usize),
            (b'u', Some(width @ 1..=63)) => (false, width as usize),
            _ => return Err(BAD_TYPE),
        };
        let offset = match self.args.bytes()? {
            [b'#', index @ ..] => bit_offset(index, width, self.limit)?,
            offset => bit_offset(offset, 1, self.limit)?,
        };
        Ok(Field { offset, width, is_signed })
    }
}

impl Iterator for Steps<'_> {
    type Item = Outcome<Step>;

    fn next(&mut self) -> Option<Self::Item> {
        self.parse().transpose()
    }
}

#[derive(Clone, Copy)]
struct Field {
    offset: usize,
    width: usize,
    is_signed: bool,
}

impl Field {
    fn bytes(self) -> Range<usize> {
        self.offset / 8..(self.offset + self.width).div_ceil(8)
    }

    fn range(self) -> RangeInclusive<i128> {
        let lowest = if self.is_signed { -(1 << (self.width - 1)) } else { 0 };
        lowest..=lowest + self.mask()
    }

    fn mask(self) -> i128 {
        (1 << self.width) - 1
    }

    /// The number in range that has the low bits of `value`.
    fn wrap(self, value: i128) -> i128 {
        let lowest = *self.range().start();
        lowest + (value.wrapping_sub(lowest) & self.mask())
    }

    fn fit(self, value: i128, overflow: Overflow) -> Option<i128> {
        match overflow {
            Overflow::Wrap => Some(self.wrap(value)),
            Overflow::Saturate => Some(value.clamp(*self.range().start(), *self.range().end())),
            Overflow::Fail => self.range().contains(&value).then_some(value),
        }
    }

    /// The field's bytes at the top of a number, and how far up in that the field lies.
    fn window(self, string: &[u8]) -> (i128, usize) {
        let (mut window, Range { start, end }) = ([0; 16], self.bytes());
        let present = string.get(start..end.min(string.len())).unwrap_or_default();
        window[..present.len()].copy_from_slice(present);
        (i128::from_be_bytes(window), 128 - self.offset % 8 - self.width)
    }

    fn read(self, string: &[u8]) -> i128 {
        let (window, shift) = self.window(string);
        self.wrap(window >> shift)
    }

    /// The string holds the whole field.
    fn write(self, string: &mut [u8], value: i128) {
        let (window, shift) = self.window(string);
        let window = window & !(self.mask() << shift) | (value & self.mask()) << shift;
        string[self.bytes()].copy_from_slice(&window.to_be_bytes()[..self.bytes().len()]);
    }
}
