//! The arguments of a request: borrowed from the bytes that carried them, and read with a cursor.

use std::ops::RangeInclusive;

use super::error::{self, Error};
use super::number::{parse_double, parse_integer};
use super::reply::{Bulks, write_bulk, write_header};
use super::shared::SharedBytes;

/// From this length an argument is read into a buffer of its own, and is not copied from there.
pub const LARGE_ARGUMENT: usize = 32 * 1024;

/// Where an argument lies within its request.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub start: usize,
    pub end: usize,
}

/// A cursor over a request. Copy it to look ahead.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    /// The whole request, as a RESP array of bulk strings.
    encoded: &'a [u8],
    spans: &'a [Span],
    position: usize,
}

impl<'a> Args<'a> {
    pub fn new(encoded: &'a [u8], spans: &'a [Span]) -> Self {
        Self { encoded, spans, position: 0 }
    }

    /// The whole request as it goes into the AOF, wherever the cursor stands.
    pub fn encoded(&self) -> &'a [u8] {
        self.encoded
    }

    /// The cursor moved to `position`, where the command's name is 0.
    pub fn at(self, position: usize) -> Self {
        Self { position: position.min(self.spans.len()), ..self }
    }

    /// The command's name as an error reply gives it, wherever the cursor stands.
    #[cold]
    pub fn command_name(&self) -> String {
        error::excerpt(self.at(0).next().unwrap_or_default()).to_lowercase()
    }

    pub fn index(&self) -> usize {
        self.position
    }

    pub fn is_empty(&self) -> bool {
        self.position == self.spans.len()
    }

    /// The argument `ahead` places after the cursor.
    #[inline]
    pub fn peek(&self, ahead: usize) -> Option<&'a [u8]> {
        let span = self.spans.get(self.position.checked_add(ahead)?)?;
        Some(&self.encoded[span.start..span.end])
    }

    /// The next argument. Running out of them is a syntax error.
    pub fn bytes(&mut self) -> Result<&'a [u8], Error> {
        self.next().ok_or(error::SYNTAX)
    }

    pub fn integer(&mut self) -> Result<i64, Error> {
        parse_integer(self.bytes()?).ok_or(error::NOT_INTEGER)
    }

    /// An integer within `range`. Anything else gets `error`.
    pub fn integer_or(&mut self, range: RangeInclusive<i64>, error: Error) -> Result<i64, Error> {
        parse_integer(self.bytes()?).filter(|value| range.contains(value)).ok_or(error)
    }

    /// An integer within `range`, with an error that names the range.
    pub fn integer_between(&mut self, range: RangeInclusive<i64>) -> Result<i64, Error> {
        let (value, low, high) = (self.integer()?, range.start(), range.end());
        if range.contains(&value) {
            return Ok(value);
        }
        Err(Error::new(format!("{}, value must between {low} and {high}", error::OUT_OF_RANGE)))
    }

    /// An integer that is zero or more.
    pub fn size(&mut self) -> Result<usize, Error> {
        self.integer_or(0..=i64::MAX, error::NOT_POSITIVE).map(|count| count as usize)
    }

    pub fn double(&mut self) -> Result<f64, Error> {
        parse_double(self.bytes()?).ok_or(error::NOT_FLOAT)
    }

    /// The next argument as an option's name, to match against upper-case text.
    pub fn word(&mut self) -> Option<Word> {
        self.next().map(Word::new)
    }

    /// Steps over the next argument if it is `name`, in any case.
    pub fn flag(&mut self, name: &str) -> bool {
        let found = self.peek(0).is_some_and(|next| next.eq_ignore_ascii_case(name.as_bytes()));
        self.position += usize::from(found);
        found
    }

    /// Reads one of two words, and says whether it was the first.
    pub fn either(&mut self, first: &str, second: &str) -> Result<bool, Error> {
        let is_first = self.flag(first);
        if is_first || self.flag(second) { Ok(is_first) } else { Err(error::SYNTAX) }
    }

    /// Splits off the next `count` arguments, if there are that many.
    pub fn front(&mut self, count: usize) -> Option<Self> {
        let spans = self.spans.get(..self.position.checked_add(count)?)?;
        let front = Self { spans, ..*self };
        self.position = spans.len();
        Some(front)
    }

    /// The remaining arguments in twos, if their number is even.
    pub fn pairs(mut self) -> Option<impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone> {
        let (count, odd) = (self.len() / 2, self.len() % 2 == 1);
        let mut next = move || self.next().unwrap_or_default();
        (!odd).then(|| (0..count).map(move |_| (next(), next())))
    }

    /// Any argument that is left is a syntax error.
    pub fn end(&self) -> Result<(), Error> {
        if self.is_empty() { Ok(()) } else { Err(error::SYNTAX) }
    }

    /// A copy of the whole request.
    pub fn to_request(self) -> Request {
        Request::from_parsed(self.encoded.to_vec(), self.spans.to_vec())
    }
}

impl<'a> Iterator for Args<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let next = self.peek(0)?;
        self.position += 1;
        Some(next)
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        let left = self.spans.len() - self.position;
        (left, Some(left))
    }
}

impl ExactSizeIterator for Args<'_> {}

/// An argument in upper case. One that could be no option's name reads as empty.
#[derive(Clone, Copy)]
pub struct Word {
    bytes: [u8; 31],
    len: u8,
}

impl Word {
    pub fn new(text: &[u8]) -> Self {
        let mut word = Self { bytes: [0; 31], len: 0 };
        if let Some(bytes) = word.bytes.get_mut(..text.len()) {
            bytes.copy_from_slice(text);
            bytes.make_ascii_uppercase();
            word.len = text.len() as u8;
        }
        word
    }
}

impl std::ops::Deref for Word {
    type Target = str;

    fn deref(&self) -> &str {
        std::str::from_utf8(&self.bytes[..self.len.into()]).unwrap_or_default()
    }
}

/// A request that owns its bytes.
#[derive(Clone, Default)]
pub struct Request {
    /// Empty if the request is `large`.
    encoded: Vec<u8>,
    large: Option<SharedBytes>,
    spans: Vec<Span>,
}

impl Request {
    pub fn new(arguments: &[impl AsRef<[u8]>]) -> Self {
        let mut request = Self::default();
        request.assign(arguments.iter());
        request
    }

    /// Takes over a well-formed array that has been parsed into `spans`.
    pub fn from_parsed(encoded: Vec<u8>, spans: Vec<Span>) -> Self {
        if encoded.len() < LARGE_ARGUMENT {
            return Self { encoded, large: None, spans };
        }
        Self { encoded: Vec::new(), large: Some(SharedBytes::of_request(encoded)), spans }
    }

    /// Becomes another request, in the same memory.
    pub fn assign(&mut self, arguments: impl ExactSizeIterator<Item = impl AsRef<[u8]>>) {
        self.encoded.clear();
        self.large = None;
        self.spans.clear();
        write_header(&mut self.encoded, b'*', arguments.len());
        for argument in arguments {
            write_bulk(&mut self.encoded, argument.as_ref());
            let end = self.encoded.len() - 2;
            self.spans.push(Span { start: end - argument.as_ref().len(), end });
        }
    }

    pub fn args(&self) -> Args<'_> {
        Args::new(self.large.as_deref().unwrap_or(&self.encoded), &self.spans)
    }

    /// The bytes of a large request, which a key, the AOF and the replicas may go on referring to.
    pub fn large(&self) -> Option<&SharedBytes> {
        self.large.as_ref()
    }

    pub fn memory(&self) -> usize {
        let bytes = self.large().map_or(self.encoded.capacity(), SharedBytes::capacity);
        bytes + self.spans.capacity() * size_of::<Span>()
    }
}

/// Some of a command's arguments.
type Words<'a> = &'a [&'a [u8]];

/// Appends a command, `head` and then `tail`, as a RESP array of bulk strings.
pub fn encode_command(out: &mut Vec<u8>, head: Words, tail: impl Bulks) {
    let tail = tail.into_iter();
    write_header(out, b'*', head.len() + tail.len());
    head.iter().for_each(|argument| write_bulk(out, argument));
    tail.for_each(|argument| write_bulk(out, argument.as_ref()));
}
