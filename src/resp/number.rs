//! Numbers as text, read and written the way Redis does.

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

/// Reads a double. Infinity must be spelled out, and NaN is refused.
pub fn parse_double(text: &[u8]) -> Option<f64> {
    let value: f64 = std::str::from_utf8(text).ok()?.parse().ok()?;
    let mut mantissa = text.iter().take_while(|byte| !byte.eq_ignore_ascii_case(&b'e'));
    let out_of_range =
        (value.is_infinite() || value == 0.0) && mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    (!value.is_nan() && !out_of_range).then_some(value)
}

/// The text of a number, on the stack.
#[derive(Clone, Copy)]
pub struct Digits {
    bytes: [u8; 31],
    len: u8,
}

impl Digits {
    #[inline]
    fn of(parts: &[&[u8]]) -> Self {
        let mut digits = Self { bytes: [0; 31], len: 0 };
        for part in parts {
            digits.bytes[digits.len.into()..][..part.len()].copy_from_slice(part);
            digits.len += part.len() as u8;
        }
        digits
    }

    #[inline]
    pub fn integer(value: impl itoa::Integer) -> Self {
        Self::of(&[itoa::Buffer::new().format(value).as_bytes()])
    }

    /// The shortest text that reads back as `value`, laid out as Redis lays out a score.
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

    fn fraction(sign: &[u8], size: f64) -> Self {
        const ZEROS: &[u8] = b"0000000";
        let mut buffer = ryu::Buffer::new();
        let text = buffer.format_finite(size);
        let (mantissa, exponent) = text.split_once('e').unwrap_or((text, "0"));
        let (whole, decimals) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let all = Self::of(&[whole.as_bytes(), decimals.as_bytes()]);
        let leading = all.iter().take_while(|&&digit| digit == b'0').count();
        let trailing = all.iter().rev().take_while(|&&digit| digit == b'0').count();
        let digits = &all[leading..all.len() - trailing];
        // The value is `digits` times ten to the `scale`, and `point` digits precede its point.
        let scale = exponent.parse().unwrap_or(0) - decimals.len() as isize + trailing as isize;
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

impl std::ops::Deref for Digits {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}

impl AsRef<[u8]> for Digits {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
