//! The 80-bit floats in which Redis adds for `INCRBYFLOAT`, `HINCRBYFLOAT` and `INCREX`.
//!
//! Sums and their text are those of Redis on x86, digit for digit, on every processor.

mod short;

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

use super::reply::Reply;

/// The longest text that Redis reads as a long double.
const MAX_TEXT: usize = 5 * 1024 - 1;
/// Numbers are written to this many decimal places.
const PLACES: usize = 17;
const ONE_IN_PLACES: u128 = 10u128.pow(PLACES as u32);

/// Never NaN.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    pub fn largest() -> Self {
        Self(X87DoubleExtended::largest())
    }

    /// Reads decimal or hexadecimal text, or a spelled-out infinity. NaN is refused, as is a
    /// number too large to hold or so small that it would read as zero.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = std::str::from_utf8(text).ok().filter(|text| text.len() <= MAX_TEXT)?;
        let size = parse_unsigned(text.strip_prefix(['+', '-']).unwrap_or(text))?;
        Some(Self(if text.starts_with('-') { -size } else { size }))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum, if it is finite.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        Some(Self((self.0 + other.0).value)).filter(|sum| sum.is_finite())
    }

    /// The size of the number is the mantissa times two to the shift.
    fn mantissa_and_shift(self) -> (u64, i32) {
        const BIAS: i32 = 16383 + 63;
        let bits = self.0.to_bits();
        (bits as u64, ((bits >> 64) as i32 & 0x7fff).max(1) - BIAS)
    }

    /// Rounded to 17 places, with no exponent, no trailing zeros and no sign on a zero.
    pub fn to_text(self) -> Vec<u8> {
        let (mantissa, exponent) = self.mantissa_and_shift();
        let mut text = match exponent {
            _ if !self.is_finite() => "inf".to_owned(),
            0.. => product_text(mantissa, 2, exponent.unsigned_abs()),
            _ => fraction_text(mantissa, exponent.unsigned_abs()),
        };
        if self.0.is_negative() && text != "0" {
            text.insert(0, '-');
        }
        text.into_bytes()
    }

    /// Replies with all the digits of `to_text`, as a double where the protocol has those.
    pub fn write_to(self, reply: &mut Reply) {
        let text = self.to_text();
        if reply.is_resp3() {
            reply.raw(&[b",", &*text, b"\r\n"].concat())
        } else {
            reply.bulk(text)
        }
    }
}

impl std::ops::Neg for LongDouble {
    type Output = Self;

    fn neg(self) -> Self {
        Self(-self.0)
    }
}

/// `rustc_apfloat` differs from C in what it accepts: the spellings of infinity and NaN, an empty
/// exponent, and hexadecimal with none.
fn parse_unsigned(text: &str) -> Option<X87DoubleExtended> {
    let read = |text: &str| X87DoubleExtended::from_str_r(text, Round::NearestTiesToEven).ok();
    let parsed = match text.as_bytes() {
        _ if text.eq_ignore_ascii_case("inf") || text.eq_ignore_ascii_case("infinity") => {
            return Some(X87DoubleExtended::INFINITY);
        }
        [b'0', b'x' | b'X', ..] if !text.contains(['p', 'P']) => read(&format!("{text}p0"))?,
        [b'0', b'x' | b'X', ..] if has_short_exponent(text) => read(text)?,
        [b'0', b'x' | b'X', ..] => return None,
        [b'0'..=b'9'] | [b'0'..=b'9' | b'.', .., b'0'..=b'9' | b'.'] => read(text)?,
        _ => return None,
    };
    let vanished = parsed.value.is_zero() && parsed.status.contains(Status::INEXACT);
    (parsed.value.is_finite() && !vanished).then_some(parsed.value)
}

/// A binary exponent near the limits of `i32` overflows the sums inside `rustc_apfloat`.
fn has_short_exponent(hexadecimal: &str) -> bool {
    let exponent = hexadecimal.rsplit(['p', 'P']).next().and_then(|text| text.parse().ok());
    exponent.is_some_and(|exponent: i32| exponent.unsigned_abs() < 1 << 24)
}

/// `mantissa` divided by two to the `shift`, which is positive.
fn fraction_text(mantissa: u64, shift: u32) -> String {
    // The product has at most 121 bits, so any longer shift rounds to zero just as this one does.
    let (scaled, shift) = (u128::from(mantissa) * ONE_IN_PLACES, shift.min(127));
    let just_under_half = (1 << (shift - 1)) - 1;
    let rounded = (scaled + just_under_half + (scaled >> shift & 1)) >> shift;
    let mut text = format!("{}.{:0PLACES$}", rounded / ONE_IN_PLACES, rounded % ONE_IN_PLACES);
    text.truncate(text.trim_end_matches('0').trim_end_matches('.').len());
    text
}

/// `mantissa`, which is not zero, times `base` to the `power`. `base` is at most five.
fn product_text(mantissa: u64, base: u64, power: u32) -> String {
    const LIMB: u64 = 1_000_000_000;
    const STEP: u32 = 13;
    let mut limbs = vec![mantissa % LIMB, mantissa / LIMB % LIMB, mantissa / LIMB / LIMB];
    for factor in (0..power).step_by(STEP as usize).map(|done| base.pow((power - done).min(STEP))) {
        let mut carry = 0;
        for limb in &mut limbs {
            let product = *limb * factor + carry;
            *limb = product % LIMB;
            carry = product / LIMB;
        }
        while carry > 0 {
            limbs.push(carry % LIMB);
            carry /= LIMB;
        }
    }
    let padded: String = limbs.iter().rev().map(|limb| format!("{limb:09}")).collect();
    padded.trim_start_matches('0').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(left: &str, right: &str) -> Option<String> {
        let [left, right] = [left, right].map(|text| LongDouble::parse(text.as_bytes()).unwrap());
        left.checked_add(right).map(|sum| String::from_utf8(sum.to_text()).unwrap())
    }

    #[test]
    fn sums_read_as_redis_prints_them() {
        for (left, right, expected) in [
            ("0.1", "0.2", "0.3"),
            ("10.50", "+.1", "10.6"),
            ("5.0e3", "2.0E2", "5200"),
            ("-1", "1.", "0"),
            ("0", "-1e-30", "0"),
            ("0", "1e-4940", "0"),
            ("-0x10", "0X1.8p1", "-13"),
            ("0", "1e30", "1000000000000000000024696061952"),
            ("0", "18446744073709551615", "18446744073709551615"),
            ("0", "0.000003814697265625", "0.00000381469726562"),
            ("0", "0.000011444091796875", "0.00001144409179688"),
        ] {
            assert_eq!(sum(left, right).as_deref(), Some(expected), "{left} + {right}");
        }
    }

    #[test]
    fn a_sum_that_is_not_finite_is_refused() {
        for (left, right) in [("1e4932", "1e4932"), ("inf", "-INFINITY"), ("1", "+Inf")] {
            assert_eq!(sum(left, right), None, "{left} + {right}");
        }
    }

    #[test]
    fn text_that_is_no_number_in_range_is_refused() {
        let refused = "| 1|1 |.|..|1e|1e+|1e1.|--1|+-1|nan|NaN1|0x|0xp1|0x1p|1e5000|1e-5000|1\0|\
            1e99999999999|1e-99999999999|0x1p99999999999|0x1p2147483647|0x1p-2147483647|0x1p-20000";
        for text in refused.split('|').chain([&*"0".repeat(MAX_TEXT + 1)]) {
            assert!(LongDouble::parse(text.as_bytes()).is_none(), "{text:?}");
        }
    }
}
