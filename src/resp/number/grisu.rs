//! The decimal digits of a double, by Loitsch's Grisu2.
//!
//! They always read back as the same double. Now and then they are not the fewest or the nearest
//! that do, and since Redis prints by this method, clients have stored and compare exactly these.

use std::sync::LazyLock;

use rustc_apfloat::Float;
use rustc_apfloat::ieee::X87DoubleExtended;

const FIRST_POWER: i32 = -348;
const POWER_STEP: i32 = 8;
/// Scaling leaves at most this many bits after the point, so ten times the fraction still fits.
const MAX_FRACTION_BITS: i32 = 60;

/// Every eighth power of ten, as 64 rounded bits and a power of two.
static POWERS: LazyLock<[(u64, i32); 87]> = LazyLock::new(|| {
    std::array::from_fn(|index| {
        let text = format!("1e{}", FIRST_POWER + POWER_STEP * index as i32);
        let power: X87DoubleExtended = text.parse().expect("that is a number");
        (power.to_bits() as u64, power.ilogb() - 63)
    })
});

/// The numbers that read as one double, and the double itself, in fixed point.
struct Interval {
    top: u64,
    width: u64,
    /// How far below the top the double lies.
    target: u64,
    fraction_bits: u32,
    /// The power of ten by which all of these are to be multiplied.
    scale: i32,
}

impl Interval {
    fn around(value: f64) -> Self {
        const HIDDEN_BIT: u64 = 1 << 52;
        let (stored, biased) = (value.to_bits() % HIDDEN_BIT, (value.to_bits() >> 52) as i32);
        // In quarters of the last place, as the gap below a power of two is half as wide.
        let middle = 4 * if biased == 0 { stored } else { stored | HIDDEN_BIT };
        let bounds = [middle - if stored == 0 { 1 } else { 2 }, middle, middle + 2];
        let shift = bounds[2].leading_zeros();
        let exponent = biased.max(1) - 1077 - shift as i32;
        let fraction_bits = |power: i32| -(exponent + power + 64);
        let index = POWERS.partition_point(|&(_, power)| fraction_bits(power) > MAX_FRACTION_BITS);
        let (factor, power) = POWERS[index];
        let [bottom, middle, top] = bounds.map(|bound| {
            ((u128::from(bound << shift) * u128::from(factor) + (1 << 63)) >> 64) as u64
        });
        // Both ends move inwards by as much as the products can be off.
        Self {
            top: top - 1,
            width: top - bottom - 2,
            target: top - 1 - middle,
            fraction_bits: fraction_bits(power) as u32,
            scale: -(FIRST_POWER + POWER_STEP * index as i32),
        }
    }

    /// Lowers `digits`, which lie `below` the top, by one `unit` for as long as that helps.
    fn approach(&self, mut digits: u64, mut below: u64, unit: u64) -> u64 {
        while below < self.target
            && self.width - below >= unit
            && (below + unit).abs_diff(self.target) < self.target - below
        {
            digits -= 1;
            below += unit;
        }
        digits
    }
}

/// Digits, and the power of ten to multiply them by. The value is finite and above zero.
pub fn decimal(value: f64) -> (u64, i32) {
    let mut interval = Interval::around(value);
    let (bits, one) = (interval.fraction_bits, 1 << interval.fraction_bits);
    let mut digits = interval.top >> bits;
    // Cut the top short at ever finer places, until what is left lies within the interval.
    for place in (0..=digits.ilog10()).rev() {
        let unit = 10u64.pow(place) << bits;
        let (kept, below) = (interval.top / unit, interval.top % unit);
        if below <= interval.width {
            return (interval.approach(kept, below, unit), interval.scale + place as i32);
        }
    }
    let mut below = interval.top % one;
    loop {
        interval.width *= 10;
        interval.target *= 10;
        interval.scale -= 1;
        digits = digits * 10 + ((below * 10) >> bits);
        below = below * 10 % one;
        if below < interval.width {
            return (interval.approach(digits, below, one), interval.scale);
        }
    }
}
