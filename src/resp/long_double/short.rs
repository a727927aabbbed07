//! What `AROP` needs of long doubles.

use std::cmp::Ordering;

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

use super::{LongDouble, product_text};

/// `to_short_text` gives this many significant digits.
const DIGITS: usize = 17;

impl From<i64> for LongDouble {
    fn from(integer: i64) -> Self {
        Self(X87DoubleExtended::from_i128(integer.into()).value)
    }
}

impl LongDouble {
    /// The sum, unless it is of opposite infinities.
    pub fn add(self, other: Self) -> Option<Self> {
        Some(Self((self.0 + other.0).value)).filter(|sum| !sum.0.is_nan())
    }

    pub fn compare(self, other: Self) -> Ordering {
        self.0.partial_cmp(&other.0).unwrap_or(Ordering::Equal)
    }

    /// Without its fraction, if the number lies within the range of integers.
    pub fn to_integer(self) -> Option<i64> {
        let fits = self.0 >= Self::from(i64::MIN).0 && self.0 <= Self::from(i64::MAX).0;
        let whole = self.0.to_i128_r(128, Round::TowardZero, &mut false);
        (fits && !whole.status.contains(Status::INVALID_OP)).then_some(whole.value as i64)
    }

    /// As C's `%.17Lg` writes it.
    pub fn to_short_text(self) -> Vec<u8> {
        let sign = if self.0.is_negative() { "-" } else { "" };
        if !self.is_finite() || self.0.is_zero() {
            return format!("{sign}{}", if self.0.is_zero() { "0" } else { "inf" }).into();
        }
        // The number is the digits, with a point after the first, times ten to the `power`.
        let (digits, power) = self.rounded();
        let digits = digits.trim_end_matches('0');
        let with_point = |whole: usize| match digits.split_at_checked(whole) {
            Some((whole, fraction)) if !fraction.is_empty() => format!("{whole}.{fraction}"),
            _ => format!("{digits:0<whole$}"),
        };
        let text = match power {
            -4..0 => format!("0.{}{digits}", "0".repeat(power.unsigned_abs() as usize - 1)),
            0.. if (power as usize) < DIGITS => with_point(power as usize + 1),
            _ => format!("{}e{power:+03}", with_point(1)),
        };
        [sign, &text].concat().into()
    }

    fn rounded(self) -> (String, i32) {
        let (mantissa, shift) = self.mantissa_and_shift();
        // To halve a number is to multiply it by five, and move its point.
        let exact = product_text(mantissa, if shift < 0 { 5 } else { 2 }, shift.unsigned_abs());
        let (kept, dropped) = exact.split_at(exact.len().min(DIGITS));
        let kept: u64 = kept.parse().unwrap_or_default();
        let against_half = dropped.trim_end_matches('0').cmp("5");
        let rounds_up = against_half.is_gt() || (against_half.is_eq() && kept % 2 == 1);
        let digits = (kept + u64::from(rounds_up)).to_string();
        let power = (digits.len() + dropped.len()) as i32 - 1 + shift.min(0);
        (digits, power)
    }
}
