//! Positions on a spherical Earth, and their scores.
//!
//! The map is a grid of 2^26 by 2^26 cells, and a score interleaves the bits of a cell's column
//! and row. Any aligned square of cells is therefore one range of scores. Scores and distances are
//! stored by clients, so the constants and the order of operations are those that give Redis's.

/// Bits in a column or a row.
pub const GRID_BITS: u32 = 26;
const GRID_CELLS: f64 = (1u32 << GRID_BITS) as f64;
/// In metres.
pub const EARTH_RADIUS: f64 = 6_372_797.560_856;

/// A coordinate, which runs from minus this many degrees to plus as many.
#[derive(Clone, Copy)]
pub struct Axis(pub f64);

pub const LONGITUDE: Axis = Axis(180.0);
/// As far as the Web Mercator map goes.
pub const LATITUDE: Axis = Axis(85.051_128_78);
/// What geohash strings use.
const WHOLE_LATITUDE: Axis = Axis(90.0);

impl Axis {
    /// The column or row of a coordinate. The upper limit itself is one past the grid.
    pub fn cell(self, degrees: f64) -> i64 {
        ((degrees + self.0) / (2.0 * self.0) * GRID_CELLS).floor() as i64
    }

    fn middle(self, cell: u32) -> f64 {
        let edge = |cell: f64| cell / GRID_CELLS * (2.0 * self.0) - self.0;
        let middle = (edge(cell.into()) + edge(f64::from(cell) + 1.0)) / 2.0;
        middle.clamp(-self.0, self.0)
    }
}

/// Each mask keeps runs of bits half as long as the one before it does.
const RUNS: [u64; 6] = [
    0x0000_0000_ffff_ffff,
    0x0000_ffff_0000_ffff,
    0x00ff_00ff_00ff_00ff,
    0x0f0f_0f0f_0f0f_0f0f,
    0x3333_3333_3333_3333,
    0x5555_5555_5555_5555,
];

/// The column's bits in the odd places, and the row's in the even ones.
pub fn interleave(column: i64, row: i64) -> u64 {
    let spread = |bits| (1..6).fold(bits, |bits, n| (bits | bits << (32 >> n)) & RUNS[n]);
    spread(column as u64) << 1 | spread(row as u64)
}

fn even_bits(bits: u64) -> u32 {
    (0..5).rev().fold(bits & RUNS[5], |bits, n| (bits | bits >> (16 >> n)) & RUNS[n]) as u32
}

/// In degrees.
#[derive(Clone, Copy, Default)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    /// None if it is off the map.
    pub fn new(longitude: f64, latitude: f64) -> Option<Self> {
        let on_map = longitude.abs() <= LONGITUDE.0 && latitude.abs() <= LATITUDE.0;
        on_map.then_some(Self { longitude, latitude })
    }

    /// The middle of the score's cell.
    pub fn of_score(score: f64) -> Self {
        let bits = score as u64;
        let (column, row) = (even_bits(bits >> 1), even_bits(bits));
        Self { longitude: LONGITUDE.middle(column), latitude: LATITUDE.middle(row) }
    }

    pub fn score(self) -> f64 {
        interleave(LONGITUDE.cell(self.longitude), LATITUDE.cell(self.latitude)) as f64
    }

    /// Eleven characters, of which 52 bits fill only ten.
    pub fn geohash(self) -> [u8; 11] {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let bits = interleave(LONGITUDE.cell(self.longitude), WHOLE_LATITUDE.cell(self.latitude));
        std::array::from_fn(|index| {
            let shift = (2 * GRID_BITS as usize).checked_sub(5 * (index + 1));
            ALPHABET[shift.map_or(0, |shift| (bits >> shift) as usize % ALPHABET.len())]
        })
    }

    /// Metres along a great circle, by the haversine formula.
    pub fn distance(self, other: Self) -> f64 {
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return EARTH_RADIUS * (to - from).abs();
        }
        let along = ((to - from) / 2.0).sin();
        let haversine = along * along + from.cos() * to.cos() * across * across;
        2.0 * EARTH_RADIUS * haversine.min(1.0).sqrt().asin()
    }
}
