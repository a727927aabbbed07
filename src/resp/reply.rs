//! Writes replies in the protocol version that the client chose.

use super::Error;
use super::number::Digits;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// Encoded replies, one after another.
#[derive(Default)]
pub struct Reply {
    bytes: Vec<u8>,
    pub protocol: Protocol,
}

#[inline]
pub(super) fn write_header(out: &mut Vec<u8>, kind: u8, len: usize) {
    let digit = |value: usize| b'0' + value as u8;
    match len {
        0..10 => out.extend_from_slice(&[kind, digit(len), b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[kind, digit(len / 10), digit(len % 10), b'\r', b'\n']),
        _ => write_line(out, kind, itoa::Buffer::new().format(len).as_bytes()),
    }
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
    out.reserve(bytes.len() + 32);
    write_header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

impl Reply {
    pub fn new(protocol: Protocol) -> Self {
        Self { bytes: Vec::new(), protocol }
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn encoded(&self) -> &[u8] {
        &self.bytes
    }

    #[inline]
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// Appends bytes that are already encoded.
    #[inline]
    pub fn raw(&mut self, encoded: &[u8]) {
        self.bytes.extend_from_slice(encoded);
    }

    /// Appends the replies in `other`, without copying them if there are none here.
    pub fn append(&mut self, other: Self) {
        if self.bytes.is_empty() { self.bytes = other.bytes } else { self.raw(&other.bytes) }
    }

    #[inline]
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
        self.bytes.push(kind);
        self.bytes.extend(text.iter().map(|&byte| match byte {
            b'\r' | b'\n' => b' ',
            other => other,
        }));
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn integer(&mut self, value: impl itoa::Integer) {
        write_line(&mut self.bytes, b':', itoa::Buffer::new().format(value).as_bytes());
    }

    /// The integer 1 or 0.
    #[inline]
    pub fn bit(&mut self, value: bool) {
        write_header(&mut self.bytes, b':', value.into());
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        write_bulk(&mut self.bytes, bytes.as_ref());
    }

    #[inline]
    pub fn bulk_or_nil(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.nil(),
        }
    }

    /// An array of bulk strings.
    pub fn bulks<T: AsRef<[u8]>>(
        &mut self,
        items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
    ) {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    #[inline]
    pub fn nil(&mut self) {
        if self.is_resp3() { self.raw(b"_\r\n") } else { self.raw(b"$-1\r\n") }
    }

    pub fn nil_array(&mut self) {
        if self.is_resp3() { self.nil() } else { self.raw(b"*-1\r\n") }
    }

    pub fn double(&mut self, value: f64) {
        let digits = Digits::double(value);
        if self.is_resp3() { write_line(&mut self.bytes, b',', &digits) } else { self.bulk(digits) }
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
        write_header(&mut self.bytes, b'=', text.len() + 4);
        self.raw(&format);
        write_line(&mut self.bytes, b':', text);
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        write_header(&mut self.bytes, b'*', len);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() {
            write_header(&mut self.bytes, b'%', pairs)
        } else {
            self.array(pairs * 2)
        }
    }

    /// The name of a map's next field. Its value follows: `reply.field("length").integer(3)`.
    pub fn field(&mut self, name: &str) -> &mut Self {
        self.bulk(name);
        self
    }

    pub fn set(&mut self, len: usize) {
        let kind = if self.is_resp3() { b'~' } else { b'*' };
        write_header(&mut self.bytes, kind, len);
    }

    pub fn push(&mut self, len: usize) {
        let kind = if self.is_resp3() { b'>' } else { b'*' };
        write_header(&mut self.bytes, kind, len);
    }

    /// An aggregate whose length is known only afterwards. `items` writes the elements and returns
    /// their number, and `header`, such as `Reply::array`, is then put before them.
    pub fn counted(
        &mut self,
        header: fn(&mut Self, usize),
        items: impl FnOnce(&mut Self) -> usize,
    ) {
        let start = self.bytes.len();
        let len = items(self);
        let end = self.bytes.len();
        header(self, len);
        let header_len = self.bytes.len() - end;
        self.bytes[start..].rotate_right(header_len);
    }
}
