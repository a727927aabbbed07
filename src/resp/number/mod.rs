//! Numbers as text, read and written the way Redis does.

mod grisu;

use rustc_apfloat::ieee::Double;
use rustc_apfloat::{Float, Round, Status};

/// Reads an integer in its one canonical form: no sign but `-`, no spaces, no leading zeros.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'-', b'1'..=b'9', ..] => (true, &text[1..]),
        [b'1'..=b'9', ..] => (false, text),
        _ => return None,
    };
    // Nineteen digits cannot overflow 64 unsigned bits.
    if digits.len() > 19 {
        return None;
    }
    let magnitude = digits.iter().try_fold(0u64, |sum, byte| {
        byte.is_ascii_digit().then(|| sum * 10 + u64::from(byte - b'0'))
    })?;
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { magnitude.try_into().ok() }
}

/// Reads a double, in decimal or hexadecimal. Infinity must be spelled out, and NaN is refused.
pub fn parse_double(text: &[u8]) -> Option<f64> {
    parse_integer(text).map(|whole| whole as f64).or_else(|| parse_fraction(text))
}

fn parse_fraction(text: &[u8]) -> Option<f64> {
    let Some(value) = parse_decimal(text) else { return parse_hexadecimal(text) };
    let mut mantissa = text.iter().take_while(|byte| !byte.eq_ignore_ascii_case(&b'e'));
    let out_of_range =
        (value.is_infinite() || value == 0.0) && mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    (!out_of_range).then_some(value)
}

fn parse_decimal(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok().filter(|value: &f64| !value.is_nan())
}

/// Reads what C writes as `-0x1.8p3`, where the exponent is optional.
#[cold]
fn parse_hexadecimal(text: &[u8]) -> Option<f64> {
    /// Far more than the exact text of any double.
    const MAX_LEN: usize = 256;
    let mut text = str::from_utf8(text).ok().filter(|text| text.len() <= MAX_LEN)?.to_lowercase();
    text.strip_prefix(['+', '-']).unwrap_or(&text).strip_prefix("0x")?;
    if !text.contains('p') {
        text.push_str("p0");
    }
    let parsed = Double::from_str_r(&text, Round::NearestTiesToEven).ok()?;
    let value = f64::from_bits(parsed.value.to_bits() as u64);
    let out_of_range = value.is_infinite() || value == 0.0 && parsed.status != Status::OK;
    (!out_of_range).then_some(value)
}

/// Reads one end of a range of scores. No text is zero, and a number out of range is rounded.
pub fn parse_score_bound(text: &[u8]) -> Option<f64> {
    if text.is_empty() { Some(0.0) } else { parse_decimal(text) }
}

/// The text of a number, on the stack.
#[derive(Clone, Copy)]
pub struct Digits<const CAPACITY: usize = 31> {
    bytes: [u8; CAPACITY],
    len: u8,
}

impl<const CAPACITY: usize> Digits<CAPACITY> {
    /// The parts must fit.
    #[inline(always)]
    pub fn of(parts: &[&[u8]]) -> Self {
        let (mut digits, mut len) = (Self { bytes: [0; _], len: 0 }, 0);
        for part in parts {
            digits.bytes[len..len + part.len()].copy_from_slice(part);
            len += part.len();
        }
        digits.len = len as u8;
        digits
    }
}

impl Digits {
    pub fn integer(value: impl itoa::Integer) -> Self {
        Self::of(&[itoa::Buffer::new().format(value).as_bytes()])
    }

    /// Text that reads back as `value`, laid out as Redis lays out a score.
    pub fn double(value: f64) -> Self {
        const WHOLE_LIMIT: f64 = (i64::MAX / 2) as f64;
        let sign: &[u8] = if value.is_sign_negative() { b"-" } else { b"" };
        match value.abs() {
            size if size.is_nan() => Self::of(&[b"nan"]),
            f64::INFINITY => Self::of(&[sign, b"inf"]),
            size if size <= WHOLE_LIMIT && size as i64 as f64 == size => {
                Self::of(&[sign, &Self::integer(size as i64)])
            }
            size => Self::fraction(sign, size),
        }
    }

    /// Like `double`, but a whole number with many zeros also gets an exponent.
    pub fn shortest(value: f64) -> Self {
        let sign: &[u8] = if value < 0.0 { b"-" } else { b"" };
        let has_digits = value.is_finite() && value != 0.0;
        if has_digits { Self::fraction(sign, value.abs()) } else { Self::double(value) }
    }

    fn fraction(sign: &[u8], size: f64) -> Self {
        const ZEROS: &[u8] = b"0000000";
        // The value is `digits` times ten to the `scale`, and `point` digits precede its point.
        let (digits, scale) = grisu::decimal(size);
        let (digits, scale) = (&*Self::integer(digits), scale as isize);
        let point = scale + digits.len() as isize;
        if (0..=7).contains(&scale) {
            Self::of(&[sign, digits, &ZEROS[..scale as usize]])
        } else if scale >= 0 || (scale <= -7 && (point - 1).abs() >= 4) {
            let dot: &[u8] = if digits.len() > 1 { b"." } else { b"" };
            let mark = if point > 0 { b"e+" } else { b"e-" };
            let exponent = Self::integer((point - 1).abs());
            Self::of(&[sign, &digits[..1], dot, &digits[1..], mark, &exponent])
        } else if point <= 0 {
            Self::of(&[sign, b"0.", &ZEROS[..point.unsigned_abs()], digits])
        } else {
            Self::of(&[sign, &digits[..point as usize], b".", &digits[point as usize..]])
        }
    }
}

impl<const CAPACITY: usize> std::ops::Deref for Digits<CAPACITY> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}

impl<const CAPACITY: usize> AsRef<[u8]> for Digits<CAPACITY> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// An argument of a command that is being written: borrowed bytes, or a number.
pub enum Argument<'a> {
    Bytes(&'a [u8]),
    Number(Digits),
}

impl<'a> Argument<'a> {
    /// A member of a sorted set as `ZADD` takes it.
    pub fn scored((member, score): (&'a [u8], f64)) -> [Self; 2] {
        [Self::Number(Digits::double(score)), Self::Bytes(member)]
    }
}

impl AsRef<[u8]> for Argument<'_> {
    fn as_ref(&self) -> &[u8] {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Number(digits) => digits,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_canonical_form_is_an_integer() {
        for value in [0, 7, -10, i64::MAX, i64::MIN] {
            assert_eq!(parse_integer(&Digits::integer(value)), Some(value));
        }
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808"] {
            assert_eq!(parse_integer(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn doubles_are_read_and_written_as_redis_does() {
        for (given, shown) in [
            ("+1", "1"),
            ("1.", "1"),
            (".5", "0.5"),
            ("-0", "-0"),
            ("-Infinity", "-inf"),
            ("0x10", "16"),
            ("-0X1.8p1", "-3"),
            ("4e-324", "5e-324"),
            ("1e-5", "0.00001"),
            ("1.234e-5", "1.234e-5"),
            ("0.00012345678", "1.2345678e-4"),
            ("9007199254740993", "9007199254740992"),
            ("4611686018427387904", "4611686018427387904"),
            ("87.53279775209921", "87.53279775209921"),
            ("5e18", "5e+18"),
            ("1e23", "99999999999999990000000"),
            ("123456789012345678901234", "123456789012345690000000"),
            ("1.7976931348623157e308", "1.7976931348623157e+308"),
        ] {
            let digits = Digits::double(parse_double(given.as_bytes()).unwrap());
            assert_eq!(str::from_utf8(&digits), Ok(shown));
        }
    }

    #[test]
    fn what_is_no_double_is_refused() {
        let hexadecimal =
            ["0x", "0x.", "0xp1", "0x1p", "0x1p9999999999999999999", "0x1p-9999", "0xé"];
        let decimal = ["", " 1", "1 ", "+-1", "1e", "nan", "1e400", "1e-400", "1\0"];
        for text in hexadecimal.into_iter().chain(decimal) {
            assert_eq!(parse_double(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn no_hexadecimal_text_panics_or_reads_as_nan() {
        let random = &mut fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let tail = (0..random.usize(..24)).map(|_| b"00011199ff.p-+"[random.usize(..14)]);
            let text: Vec<u8> = b"0x".iter().copied().chain(tail).collect();
            assert!(parse_double(&text).is_none_or(f64::is_finite));
        }
    }

    #[test]
    fn every_double_reads_back_from_its_text() {
        let random = &mut fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let modest = random.f64() * 10f64.powi(random.i32(-12..28));
            for value in [modest, f64::from_bits(random.u64(..))] {
                let expected = (!value.is_nan()).then_some(value);
                assert_eq!(parse_double(&Digits::double(value)), expected);
            }
        }
    }
}
