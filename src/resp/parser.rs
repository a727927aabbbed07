//! Finds requests in a stream of bytes, without copying them.
//!
//! Work and memory follow the bytes that have arrived, never a length that they claim, and a
//! request that arrives in pieces is not read again from its start.

use std::collections::VecDeque;

use super::number::parse_integer;
use super::{LARGE_ARGUMENT, Request, Span};
use crate::config::split_words;

/// The longest inline request, and the longest line that may hold a length.
const MAX_LINE: usize = 64 * 1024;
/// No argument takes fewer bytes.
const EMPTY_ARGUMENT: &[u8] = b"$0\r\n\r\n";

#[derive(Clone, Copy)]
pub struct RequestLimits {
    arguments: usize,
    bulk_len: usize,
    authenticated: bool,
}

impl RequestLimits {
    /// Room for `HELLO` and `AUTH`, and no more.
    pub const UNAUTHENTICATED: Self =
        Self { arguments: 10, bulk_len: 16 * 1024, authenticated: false };
    /// For the AOF and the primary, whose commands were accepted under limits of their own.
    pub const WIDEST: Self = Self::new(u32::MAX as usize);

    pub const fn new(bulk_len: usize) -> Self {
        Self { arguments: i32::MAX as usize, bulk_len, authenticated: true }
    }

    pub fn is_authenticated(self) -> bool {
        self.authenticated
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("too big inline request")]
    InlineTooLong,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("too big mbulk count string")]
    CountTooLong,
    #[error("too big bulk count string")]
    LengthTooLong,
    #[error("invalid multibulk length")]
    InvalidCount,
    #[error("invalid bulk length")]
    InvalidLength,
    #[error("unauthenticated multibulk length")]
    UnauthenticatedCount,
    #[error("unauthenticated bulk length")]
    UnauthenticatedLength,
    #[error("expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("no memory for so many arguments")]
    NoMemory,
}

type Spans = Vec<Span>;
type Result<T> = std::result::Result<T, ProtocolError>;
/// A request, or `None` while some of it has yet to arrive.
type Attempt = Result<Option<Parsed>>;
/// The number on a line, if it is one, and the offset after the line.
type Line = (Option<i64>, usize);

/// A whole request, and how many bytes it took.
pub enum Parsed {
    /// A well-formed array, whose arguments were appended to the spans. There may be none.
    Array { len: usize },
    /// An inline request, or an array with stray bytes in place of a line ending, encoded afresh.
    Loose { len: usize, request: Request },
}

/// How far an array has been read.
#[derive(Clone, Copy)]
struct Progress {
    offset: usize,
    missing: usize,
    well_formed: bool,
    /// The last argument that had yet to arrive whole.
    awaited: Span,
}

/// Whole arrays that have been parsed before they were asked for.
#[derive(Default)]
struct Ahead {
    /// The length of each, and its number of arguments.
    requests: VecDeque<(usize, usize)>,
    spans: Spans,
    /// How many of the spans have been given out.
    taken: usize,
}

#[derive(Default)]
pub struct Parser {
    ahead: Ahead,
    /// The array after those, and its arguments so far.
    unfinished: Option<Progress>,
    spans: Spans,
}

impl Parser {
    /// What it keeps of requests that it has not given out.
    pub fn memory(&self) -> usize {
        let requests = self.ahead.requests.capacity() * size_of::<(usize, usize)>();
        requests + (self.spans.capacity() + self.ahead.spans.capacity()) * size_of::<Span>()
    }

    /// Reads the request at the start of `input`. After `None`, call again with the same start
    /// and more bytes.
    #[inline(always)]
    pub fn parse(&mut self, input: &[u8], limits: RequestLimits, spans: &mut Spans) -> Attempt {
        if !self.ahead.requests.is_empty() {
            return self.take_ahead(input, limits, spans);
        }
        self.parse_now(input, limits, spans)
    }

    /// Does the work of the next calls of `parse`, for `most` requests at most. It stops at any
    /// that is not a well-formed array, and leaves its fault to be found again.
    pub fn parse_ahead(&mut self, mut input: &[u8], limits: RequestLimits, most: usize) {
        if !self.ahead.requests.is_empty() || !limits.authenticated {
            return;
        }
        let mut spans = std::mem::take(&mut self.ahead.spans);
        spans.clear();
        while self.ahead.requests.len() < most && self.ahead.requests.try_reserve(1).is_ok() {
            let first_span = spans.len();
            match self.parse_now(input, limits, &mut spans) {
                Ok(Some(Parsed::Array { len })) => {
                    self.ahead.requests.push_back((len, spans.len() - first_span));
                    input = &input[len..];
                }
                Ok(None) => break,
                Ok(Some(Parsed::Loose { .. })) | Err(_) => {
                    self.spans.clear();
                    break;
                }
            }
        }
        self.ahead.spans = spans;
        self.ahead.taken = 0;
    }

    /// The length of the next request, if that has been parsed ahead.
    pub fn next_len(&self) -> Option<usize> {
        self.ahead.requests.front().map(|(len, _)| *len)
    }

    /// The arguments of that request, with those of the ones after it.
    pub(super) fn spans_ahead(&self) -> &[Span] {
        self.ahead.spans.get(self.ahead.taken..).unwrap_or_default()
    }

    /// Where its length is kept.
    pub(super) fn next_len_address(&self) -> *const u8 {
        self.ahead.requests.as_slices().0.as_ptr().cast()
    }

    /// If the next request waits for a large argument that is most of it, where that will end.
    pub fn awaited_end(&self) -> Option<usize> {
        let progress = self.unfinished.filter(|_| self.ahead.requests.is_empty())?;
        let Span { start, end } = progress.awaited;
        (start > progress.offset && end - start >= LARGE_ARGUMENT.max(start)).then_some(end)
    }

    #[inline(never)]
    fn take_ahead(&mut self, input: &[u8], limits: RequestLimits, spans: &mut Spans) -> Attempt {
        // After `RESET`, narrower limits may hold than those that it was parsed under.
        let Some((len, count)) = self.ahead.requests.pop_front().filter(|_| limits.authenticated)
        else {
            *self = Self::default();
            return self.parse_now(input, limits, spans);
        };
        if spans.is_empty() && count > spans.capacity() && count == self.ahead.spans.len() {
            *spans = std::mem::take(&mut self.ahead.spans);
        } else {
            reserve(spans, count)?
                .extend_from_slice(&self.ahead.spans[self.ahead.taken..][..count]);
            self.ahead.taken += count;
        }
        Ok(Some(Parsed::Array { len }))
    }

    #[inline(always)]
    fn parse_now(&mut self, input: &[u8], limits: RequestLimits, spans: &mut Spans) -> Attempt {
        if self.unfinished.is_some() {
            return self.resume(input, limits, spans);
        }
        let first_span = spans.len();
        if let Some(len) = parse_short(input, limits, spans) {
            return Ok(Some(Parsed::Array { len }));
        }
        spans.truncate(first_span);
        self.start(input, limits, spans)
    }

    /// Reads any request from its first byte.
    #[inline(never)]
    fn start(&mut self, input: &[u8], limits: RequestLimits, spans: &mut Spans) -> Attempt {
        let (first_span, awaited) = (spans.len(), Span { start: 0, end: 0 });
        let mut progress = Progress { offset: 0, missing: 0, well_formed: true, awaited };
        match input.first() {
            Some(b'*') if progress.begin(input, limits)? => {}
            Some(b'*') | None => return Ok(None),
            Some(_) => return parse_inline(input),
        }
        if progress.advance(input, limits, spans)? {
            return Ok(Some(progress.finish(input, spans, first_span)));
        }
        reserve(&mut self.spans, spans.len() - first_span)?.extend(spans.drain(first_span..));
        self.unfinished = Some(progress);
        Ok(None)
    }

    #[inline(never)]
    fn resume(&mut self, input: &[u8], limits: RequestLimits, spans: &mut Spans) -> Attempt {
        let Some(mut progress) = self.unfinished.take() else { return Ok(None) };
        if !progress.advance(input, limits, &mut self.spans)? {
            self.unfinished = Some(progress);
            return Ok(None);
        }
        let (found, first_span) = (std::mem::take(&mut self.spans), spans.len());
        if spans.is_empty() && found.len() > spans.capacity() {
            *spans = found;
        } else {
            reserve(spans, found.len())?.extend(found);
        }
        Ok(Some(progress.finish(input, spans, first_span)))
    }
}

/// A short cut for the usual request: a whole, well-formed array whose numbers have three digits at
/// most. Gives its length. For any other it gives up, and may leave some spans behind.
#[inline(always)]
fn parse_short(input: &[u8], limits: RequestLimits, spans: &mut Spans) -> Option<usize> {
    let (count, mut rest) = short_number(input.strip_prefix(b"*")?)?;
    if count > limits.arguments || count * EMPTY_ARGUMENT.len() > rest.len() {
        return None;
    }
    let spans = reserve(spans, count).ok()?;
    for _ in 0..count {
        let (len, argument) = short_number(rest.strip_prefix(b"$")?)?;
        rest = argument.get(len..).filter(|_| len <= limits.bulk_len)?.strip_prefix(b"\r\n")?;
        let start = input.len() - argument.len();
        spans.push(Span { start, end: start + len });
    }
    Some(input.len() - rest.len())
}

/// A number that ends a line, and what follows the line.
#[inline(always)]
fn short_number(input: &[u8]) -> Option<(usize, &[u8])> {
    let digit = |byte: &u8| byte.is_ascii_digit().then(|| usize::from(byte - b'0'));
    let (number, rest) = match input {
        [ones, b'\r', b'\n', rest @ ..] => (digit(ones)?, rest),
        [b'0', ..] => return None,
        [tens, ones, b'\r', b'\n', rest @ ..] => (digit(tens)? * 10 + digit(ones)?, rest),
        [hundreds, tens, ones, b'\r', b'\n', rest @ ..] => {
            (digit(hundreds)? * 100 + digit(tens)? * 10 + digit(ones)?, rest)
        }
        _ => return None,
    };
    Some((number, rest))
}

#[inline(always)]
fn reserve(spans: &mut Spans, more: usize) -> Result<&mut Spans> {
    if spans.capacity() - spans.len() < more {
        grow(spans, more)?;
    }
    Ok(spans)
}

#[cold]
fn grow(spans: &mut Spans, more: usize) -> Result<()> {
    spans.try_reserve(more).map_err(|_| ProtocolError::NoMemory)
}

impl Progress {
    /// Reads the number of arguments, and says whether it has arrived.
    #[inline(always)]
    fn begin(&mut self, input: &[u8], limits: RequestLimits) -> Result<bool> {
        let line = self.read_number(input, ProtocolError::CountTooLong)?;
        let Some((count, offset)) = line else { return Ok(false) };
        let count = count.filter(|&count| count <= i32::MAX.into());
        self.missing = count.ok_or(ProtocolError::InvalidCount)?.max(0) as usize;
        self.offset = offset;
        let fits = self.missing <= limits.arguments;
        if fits { Ok(true) } else { Err(ProtocolError::UnauthenticatedCount) }
    }

    /// Reads as many arguments as have arrived whole, and says whether that was all of them.
    #[inline(always)]
    fn advance(&mut self, input: &[u8], limits: RequestLimits, spans: &mut Spans) -> Result<bool> {
        while self.missing > 0 {
            let Some((len, start)) = self.read_number(input, ProtocolError::LengthTooLong)? else {
                return Ok(false);
            };
            if input[self.offset] != b'$' {
                return Err(ProtocolError::ExpectedBulk(input[self.offset]));
            }
            let end = match len.map(usize::try_from) {
                Some(Ok(len)) if len <= limits.bulk_len => start + len,
                Some(Ok(_)) if !limits.authenticated => {
                    return Err(ProtocolError::UnauthenticatedLength);
                }
                _ => return Err(ProtocolError::InvalidLength),
            };
            let Some(ending) = input.get(end..end + 2) else {
                self.awaited = Span { start, end };
                return Ok(false);
            };
            self.well_formed &= ending == b"\r\n";
            reserve(spans, 1)?.push(Span { start, end });
            self.offset = end + 2;
            self.missing -= 1;
        }
        Ok(true)
    }

    /// The array that has been read, whose arguments are the spans from `first_span` on.
    #[inline(always)]
    fn finish(self, input: &[u8], spans: &mut Spans, first_span: usize) -> Parsed {
        let len = self.offset;
        if self.well_formed {
            return Parsed::Array { len };
        }
        Parsed::Loose { len, request: encode_afresh(input, spans.drain(first_span..)) }
    }

    /// Reads the line at the offset: a type byte and a number.
    #[inline(always)]
    fn read_number(&mut self, input: &[u8], too_long: ProtocolError) -> Result<Option<Line>> {
        let Some(line) = input.get(self.offset..) else { return Ok(None) };
        if let [b'*' | b'$', digits @ ..] = line
            && let Some((number, rest)) = short_number(digits)
        {
            return Ok(Some((Some(number as i64), input.len() - rest.len())));
        }
        let Some(end) = memchr::memchr(b'\r', line) else {
            return if line.len() > MAX_LINE { Err(too_long) } else { Ok(None) };
        };
        let Some(&after) = line.get(end + 1) else { return Ok(None) };
        self.well_formed &= after == b'\n';
        Ok(Some((line.get(1..end).and_then(parse_integer), self.offset + end + 2)))
    }
}

#[cold]
fn encode_afresh(input: &[u8], spans: impl ExactSizeIterator<Item = Span>) -> Request {
    let mut request = Request::default();
    request.assign(spans.map(|span| &input[span.start..span.end]));
    request
}

#[cold]
fn parse_inline(input: &[u8]) -> Attempt {
    let Some(end) = memchr::memchr(b'\n', input) else {
        return if input.len() > MAX_LINE { Err(ProtocolError::InlineTooLong) } else { Ok(None) };
    };
    let line = input[..end].strip_suffix(b"\r").unwrap_or(&input[..end]);
    let words = split_words(line).ok_or(ProtocolError::UnbalancedQuotes)?;
    Ok(Some(Parsed::Loose { len: end + 1, request: Request::new(&words) }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_number_is_any_plain_integer_below_a_thousand() {
        const BYTES: &[u8] = b"0159/:- \r";
        let random = &mut fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let text = Vec::from_iter((0..random.u8(..5)).map(|_| *random.choice(BYTES).unwrap()));
            let expected = parse_integer(&text).filter(|number| (0..1000).contains(number));
            let line = [&text, &b"\r\nrest"[..]].concat();
            let found = short_number(&line).map(|(number, rest)| (number as i64, rest));
            assert_eq!(found, expected.map(|number| (number, &b"rest"[..])), "{text:?}");
        }
    }

    #[test]
    fn a_claimed_count_alone_gets_no_room() {
        for input in ["*999\r\n", "*1000\r\n", "*2000000000\r\n"] {
            let mut parser = Parser::default();
            parser.parse_ahead(input.as_bytes(), RequestLimits::WIDEST, usize::MAX);
            assert!(parser.memory() < 100, "{input:?}: {}", parser.memory());
        }
    }

    #[test]
    fn the_short_cut_changes_no_outcome() {
        let outcome = |attempt: Attempt, spans: Spans| {
            let found = attempt
                .map(|found| found.map(|(Parsed::Array { len } | Parsed::Loose { len, .. })| len));
            format!("{found:?} {spans:?}")
        };
        for seed in 0..5000 {
            let random = &mut fastrand::Rng::with_seed(seed);
            let word = |_| vec![b'x'; random.choice([0, 9, 10, 99, 100, 999, 1000]).unwrap()];
            let words = Vec::from_iter((0..seed % 13).map(word));
            let mut input = Request::new(&words).args().encoded().to_vec();
            let headers = (0..input.len()).filter(|&index| input[index] != b'x');
            let index = random.choice(Vec::from_iter(headers)).unwrap();
            match random.u8(..3) {
                0 => input[index] = *random.choice(b"*$019-x\r\n").unwrap(),
                1 => input.truncate(index),
                _ => {}
            }
            for limits in [RequestLimits::UNAUTHENTICATED, RequestLimits::new(100)] {
                let [short, long] = [Parser::parse, Parser::start].map(|parse| {
                    let mut spans = vec![Span { start: 1, end: 2 }];
                    outcome(parse(&mut Parser::default(), &input, limits, &mut spans), spans)
                });
                assert_eq!(short, long, "seed {seed}");
            }
        }
    }
}
