//! RESP2 and RESP3 replies, read strictly and independently of the server's own parser.

use std::fmt;
use std::io::{self, BufRead, Read};

use super::quoted;

/// A reply. Each variant shows the text form that it has in transcripts and messages.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    /// `+OK`
    Status(String),
    /// `-ERR syntax error`
    Error(String),
    /// `42`
    Integer(i64),
    /// `"text\x00"`
    Bulk(Vec<u8>),
    /// `[1, "a"]`
    Array(Vec<Value>),
    /// `nil`, RESP2's missing string
    Nil,
    /// `nil-array`, RESP2's missing array
    NilArray,
    /// `null`, RESP3's missing anything
    Null,
    /// `true`
    Boolean(bool),
    /// `double(1.5)`, spelt as it was sent
    Double(String),
    /// `big(12345678901234567890)`
    BigNumber(String),
    /// `verbatim("txt:text")`
    Verbatim(Vec<u8>),
    /// `{"a": 1, "b": 2}`
    Map(Vec<(Value, Value)>),
    /// `set["a", "b"]`
    Set(Vec<Value>),
    /// `push["message", "channel", "text"]`
    Push(Vec<Value>),
    /// `attribute{"a": 1}`, which comes before the reply that it describes
    Attribute(Vec<(Value, Value)>),
}

impl Value {
    pub fn ok() -> Self {
        Self::Status("OK".into())
    }

    pub fn bulk(bytes: impl AsRef<[u8]>) -> Self {
        Self::Bulk(bytes.as_ref().to_vec())
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::Error(_))
    }

    /// Whether this is any of the three ways to say "nothing".
    pub fn is_nil(&self) -> bool {
        matches!(self, Self::Nil | Self::NilArray | Self::Null)
    }

    #[track_caller]
    pub fn integer(&self) -> i64 {
        match self {
            Self::Integer(number) => *number,
            other => panic!("expected an integer, got {other}"),
        }
    }

    /// A RESP3 double, or the string that stands for one in RESP2.
    #[track_caller]
    pub fn float(&self) -> f64 {
        self.text().parse().unwrap_or_else(|_| panic!("expected a float, got {self}"))
    }

    /// The content of any kind of string.
    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Bulk(bytes) => bytes,
            Self::Verbatim(bytes) => &bytes["txt:".len()..],
            Self::Status(text) | Self::Double(text) | Self::BigNumber(text) => text.as_bytes(),
            other => panic!("expected a string, got {other}"),
        }
    }

    #[track_caller]
    pub fn text(&self) -> &str {
        str::from_utf8(self.bytes()).expect("a reply in UTF-8")
    }

    /// The elements of an array, a set or a push.
    #[track_caller]
    pub fn items(&self) -> &[Value] {
        match self {
            Self::Array(items) | Self::Set(items) | Self::Push(items) => items,
            other => panic!("expected an array, got {other}"),
        }
    }

    /// The entries of a map, or of the flat array that stands for one in RESP2.
    #[track_caller]
    pub fn pairs(&self) -> Vec<(&Value, &Value)> {
        if let Self::Map(pairs) = self {
            return pairs.iter().map(|(key, value)| (key, value)).collect();
        }
        let (pairs, rest) = self.items().as_chunks();
        assert!(rest.is_empty(), "expected pairs, got {self}");
        pairs.iter().map(|[key, value]| (key, value)).collect()
    }

    /// The value under `name` among [`Value::pairs`].
    #[track_caller]
    pub fn field(&self, name: &str) -> &Value {
        match self.pairs().into_iter().find(|(key, _)| key.bytes() == name.as_bytes()) {
            Some((_, value)) => value,
            None => panic!("no field {name} in {self}"),
        }
    }

    /// The same reply with the elements of its outermost collection in order.
    pub fn sorted(mut self) -> Self {
        match &mut self {
            Self::Array(items) | Self::Set(items) => items.sort(),
            Self::Map(pairs) => pairs.sort(),
            _ => {}
        }
        self
    }

    /// Reads one value. Anything that is not well-formed RESP is an `InvalidData` error.
    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let malformed = || invalid(format!("not RESP: {}", quoted(&line)));
        let [kind, body @ .., b'\r', b'\n'] = line.as_slice() else { return Err(malformed()) };
        let text = String::from_utf8_lossy(body).into_owned();
        let length = text.parse::<usize>().map_err(|_| malformed());
        Ok(match (kind, body) {
            (b'+', _) => Self::Status(text),
            (b'-', _) => Self::Error(text),
            (b':', _) => Self::Integer(text.parse().map_err(|_| malformed())?),
            (b'$', b"-1") => Self::Nil,
            (b'*', b"-1") => Self::NilArray,
            (b'_', b"") => Self::Null,
            (b'#', b"t" | b"f") => Self::Boolean(body == b"t"),
            (b',', _) => Self::Double(text),
            (b'(', _) => Self::BigNumber(text),
            (b'$', _) => Self::Bulk(read_string(input, length?)?),
            (b'=', _) => Self::Verbatim(read_string(input, length?)?),
            (b'*', _) => Self::Array(read_items(input, length?)?),
            (b'~', _) => Self::Set(read_items(input, length?)?),
            (b'>', _) => Self::Push(read_items(input, length?)?),
            (b'%', _) => Self::Map(read_pairs(input, length?)?),
            (b'|', _) => Self::Attribute(read_pairs(input, length?)?),
            _ => return Err(malformed()),
        })
    }
}

fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

fn read_string(input: &mut impl BufRead, length: usize) -> io::Result<Vec<u8>> {
    let (mut bytes, mut end) = (Vec::new(), [0; 2]);
    input.by_ref().take(length as u64).read_to_end(&mut bytes)?;
    input.read_exact(&mut end)?;
    match &end {
        b"\r\n" => Ok(bytes),
        _ => Err(invalid(format!("no line end after a string of {length} bytes"))),
    }
}

fn read_items(input: &mut impl BufRead, count: usize) -> io::Result<Vec<Value>> {
    (0..count).map(|_| Value::read(input)).collect()
}

fn read_pairs(input: &mut impl BufRead, count: usize) -> io::Result<Vec<(Value, Value)>> {
    (0..count).map(|_| Ok((Value::read(input)?, Value::read(input)?))).collect()
}

impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let list = |items: &[Value]| items.iter().map(Value::to_string).collect::<Vec<_>>();
        let table = |pairs: &[(Value, Value)]| {
            pairs.iter().map(|(key, value)| format!("{key}: {value}")).collect::<Vec<_>>()
        };
        match self {
            Self::Status(text) => write!(out, "+{text}"),
            Self::Error(text) => write!(out, "-{text}"),
            Self::Integer(number) => write!(out, "{number}"),
            Self::Bulk(bytes) => out.write_str(&quoted(bytes)),
            Self::Array(items) => write!(out, "[{}]", list(items).join(", ")),
            Self::Nil => out.write_str("nil"),
            Self::NilArray => out.write_str("nil-array"),
            Self::Null => out.write_str("null"),
            Self::Boolean(truth) => write!(out, "{truth}"),
            Self::Double(text) => write!(out, "double({text})"),
            Self::BigNumber(text) => write!(out, "big({text})"),
            Self::Verbatim(bytes) => write!(out, "verbatim({})", quoted(bytes)),
            Self::Map(pairs) => write!(out, "{{{}}}", table(pairs).join(", ")),
            Self::Set(items) => write!(out, "set[{}]", list(items).join(", ")),
            Self::Push(items) => write!(out, "push[{}]", list(items).join(", ")),
            Self::Attribute(pairs) => write!(out, "attribute{{{}}}", table(pairs).join(", ")),
        }
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}
