//! Writes replies in the protocol version that the client chose.

use super::chain::Chain;
use super::number::Digits;
use super::{Bulk, Error};

/// More than a type, a length and the line endings take.
const FRAMING: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// Encoded replies, one after another.
#[derive(Default)]
pub struct Reply {
    pub chain: Chain,
    pub protocol: Protocol,
}

#[inline(always)]
pub(super) fn write_header(out: &mut Vec<u8>, kind: u8, len: usize) {
    let digit = |value: usize| b'0' + value as u8;
    match len {
        0..10 => out.extend_from_slice(&[kind, digit(len), b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[kind, digit(len / 10), digit(len % 10), b'\r', b'\n']),
        _ => write_long_header(out, kind, len),
    }
}

#[inline(never)]
fn write_long_header(out: &mut Vec<u8>, kind: u8, len: usize) {
    write_line(out, kind, itoa::Buffer::new().format(len).as_bytes());
}

#[inline]
fn write_line(out: &mut Vec<u8>, kind: u8, text: &[u8]) {
    out.push(kind);
    out.extend_from_slice(text);
    out.extend_from_slice(b"\r\n");
}

#[inline]
pub(super) fn write_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    // With room for the ending, a large value does not double the buffer for two more bytes.
    out.reserve(bytes.len() + FRAMING);
    write_header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

/// Byte strings whose number is known before they are written.
pub trait Bulks: IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator> {}
impl<T: IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>> Bulks for T {}

impl Reply {
    pub fn new(protocol: Protocol) -> Self {
        Self { chain: Chain::default(), protocol }
    }

    /// An empty reply, to be written elsewhere and then appended to this one.
    pub fn fork(&self) -> Self {
        let mut fork = Self::new(self.protocol);
        fork.chain.budget = self.chain.budget;
        fork
    }

    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    /// Appends bytes that are already encoded.
    pub fn raw(&mut self, encoded: &[u8]) {
        self.chain.copy(encoded);
    }

    /// Appends the replies in `other`, without copying them if there are none here.
    pub fn append(&mut self, other: Self) {
        self.chain.append(other.chain);
    }

    #[inline]
    fn header(&mut self, kind: u8, len: usize) {
        self.chain.write(FRAMING, |out| write_header(out, kind, len));
    }

    #[inline]
    fn line(&mut self, kind: u8, text: &[u8]) {
        self.chain.write(text.len() + 3, |out| write_line(out, kind, text));
    }

    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn status(&mut self, text: impl AsRef<[u8]>) {
        self.one_line(b'+', text.as_ref());
    }

    pub fn error(&mut self, error: &Error) {
        self.one_line(b'-', error.text().as_bytes());
    }

    /// Line breaks become spaces, so that quoted input cannot pose as another reply.
    fn one_line(&mut self, kind: u8, text: &[u8]) {
        let plain = text.iter().map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte });
        self.chain.write(text.len() + 3, |out| {
            out.push(kind);
            out.extend(plain);
            out.extend_from_slice(b"\r\n");
        });
    }

    pub fn integer(&mut self, value: impl itoa::Integer) {
        self.line(b':', itoa::Buffer::new().format(value).as_bytes());
    }

    /// The integer 1 or 0.
    pub fn bit(&mut self, value: bool) {
        self.header(b':', value.into());
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        self.chain.write(bytes.len() + FRAMING, |out| write_bulk(out, bytes));
    }

    /// Like `bulk`, but a long value is referred to and not copied.
    #[inline]
    pub fn value(&mut self, value: Bulk) {
        match value {
            Bulk::Copied(bytes) => self.bulk(bytes),
            shared => self.shared(shared),
        }
    }

    #[inline(never)]
    fn shared(&mut self, value: Bulk) {
        self.header(b'$', value.bytes().len());
        self.chain.push(value);
        self.raw(b"\r\n");
    }

    /// What `write` makes of a value, or nil if there is none.
    #[inline]
    pub fn or_nil<T>(&mut self, value: Option<T>, write: impl FnOnce(&mut Self, T)) {
        match value {
            Some(value) => write(self, value),
            None => self.nil(),
        }
    }

    pub fn value_or_nil(&mut self, value: Option<Bulk>) {
        self.or_nil(value, Self::value);
    }

    pub fn bulk_or_nil(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        self.or_nil(bytes, Self::bulk);
    }

    /// An array of bulk strings.
    pub fn bulks(&mut self, items: impl Bulks) {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    pub fn nil(&mut self) {
        if self.is_resp3() { self.raw(b"_\r\n") } else { self.raw(b"$-1\r\n") }
    }

    pub fn nil_array(&mut self) {
        if self.is_resp3() { self.nil() } else { self.raw(b"*-1\r\n") }
    }

    pub fn double(&mut self, value: f64) {
        let digits = Digits::double(value);
        if self.is_resp3() { self.line(b',', &digits) } else { self.bulk(digits) }
    }

    pub fn boolean(&mut self, value: bool) {
        match (self.is_resp3(), value) {
            (true, true) => self.raw(b"#t\r\n"),
            (true, false) => self.raw(b"#f\r\n"),
            (false, _) => self.bit(value),
        }
    }

    pub fn big_number(&mut self, digits: &[u8]) {
        if self.is_resp3() { self.one_line(b'(', digits) } else { self.bulk(digits) }
    }

    /// Text for people to read as it is.
    pub fn text(&mut self, text: impl AsRef<[u8]>) {
        self.verbatim(*b"txt", text.as_ref());
    }

    pub fn verbatim(&mut self, format: [u8; 3], text: &[u8]) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        self.header(b'=', text.len() + 4);
        self.raw(&format);
        self.line(b':', text);
    }

    pub fn array(&mut self, len: usize) {
        self.header(b'*', len);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() { self.header(b'%', pairs) } else { self.array(pairs * 2) }
    }

    /// The name of a map's next field. Its value follows: `reply.field("length").integer(3)`.
    pub fn field(&mut self, name: &str) -> &mut Self {
        self.bulk(name);
        self
    }

    pub fn set(&mut self, len: usize) {
        self.header(if self.is_resp3() { b'~' } else { b'*' }, len);
    }

    pub fn push(&mut self, len: usize) {
        self.header(if self.is_resp3() { b'>' } else { b'*' }, len);
    }

    /// An aggregate whose length is known only afterwards. `body` writes the elements and returns
    /// their number, and `header`, such as `Reply::array`, is then put before them.
    pub fn counted(&mut self, header: fn(&mut Self, usize), body: impl FnOnce(&mut Self) -> usize) {
        let start = self.chain.end();
        let len = body(self);
        let end = self.chain.end();
        header(self, len);
        self.chain.move_back((self.chain.end() - end) as usize, start);
    }
}
