//! A circle, a box or a polygon, and the few ranges of scores that hold every place within it.

use std::f64::consts::FRAC_PI_2;
use std::ops::{Range, RangeInclusive};

use arrayvec::ArrayVec;

use super::point::{Axis, EARTH_RADIUS, GRID_BITS, LATITUDE, LONGITUDE, Point, interleave};
use super::polygon::Polygon;

/// Half the width of the Web Mercator map, in metres.
const HALF_MAP: f64 = 20_037_726.37;
/// Degrees added to an area's extent, so that no rounding leaves a place out.
const MARGIN: f64 = 1e-6;
/// A square and its neighbours, as steps east and north. Unsorted results come in this order, as
/// they do from Redis.
const SQUARES: [(i64, i64); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

/// Lengths are in metres.
pub enum Outline {
    Circle { radius: f64 },
    Box { half_width: f64, half_height: f64 },
    Polygon(Polygon),
}

#[derive(Clone, Copy)]
pub struct Area<'a> {
    pub center: Point,
    pub outline: &'a Outline,
}

impl Area<'_> {
    /// How far `point` is from the center, if it is within the area.
    pub fn distance_to(self, point: Point) -> Option<f64> {
        match *self.outline {
            Outline::Circle { radius } => {
                Some(self.center.distance(point)).filter(|&d| d <= radius)
            }
            Outline::Box { half_width, half_height } => {
                let corner = Point { longitude: self.center.longitude, ..point };
                let within = corner.distance(self.center) <= half_height
                    && point.distance(corner) <= half_width;
                within.then(|| self.center.distance(point))
            }
            Outline::Polygon(ref polygon) => {
                polygon.contains(point).then(|| self.center.distance(point))
            }
        }
    }

    /// The least and the greatest longitude of a place within, and the same for its latitude.
    fn bounds(self) -> [RangeInclusive<f64>; 2] {
        let latitude = self.center.latitude.abs().to_radians();
        // The longitude that an arc spans at some latitude, unless it reaches round the pole.
        let span = |arc: f64, latitude: f64| {
            (arc + latitude < FRAC_PI_2).then(|| (arc.sin() / latitude.cos()).min(1.0).asin())
        };
        let arc = |metres: f64| metres / EARTH_RADIUS;
        let (across, along) = match *self.outline {
            Outline::Circle { radius } => (span(arc(radius), latitude), arc(radius)),
            Outline::Box { half_width, half_height } => {
                let along = arc(half_height);
                let poleward = (latitude + along).min(LATITUDE.0.to_radians());
                (span(arc(half_width) / 2.0, poleward).map(|half| 2.0 * half), along)
            }
            Outline::Polygon(Polygon { south_west: low, north_east: high, .. }) => {
                return [low.longitude..=high.longitude, low.latitude..=high.latitude];
            }
        };
        let around = |middle: f64, reach: f64| middle - reach..=middle + reach;
        [
            around(self.center.longitude, across.map_or(LONGITUDE.0, f64::to_degrees)),
            around(self.center.latitude, along.to_degrees()),
        ]
    }

    /// How many bits of a column or a row name a square somewhat larger than the area.
    fn likely_depth(self) -> u32 {
        let reach = match *self.outline {
            Outline::Circle { radius } => radius,
            Outline::Box { half_width, half_height } => half_width.hypot(half_height),
            Outline::Polygon(Polygon { south_west, north_east, .. }) => {
                self.center.distance(south_west).max(self.center.distance(north_east))
            }
        };
        let latitude = self.center.latitude.abs();
        let narrowing = f64::from(u8::from(latitude > 66.0) + u8::from(latitude > 80.0));
        ((HALF_MAP / reach).log2().ceil() - 1.0 - narrowing).clamp(1.0, GRID_BITS.into()) as u32
    }

    /// Ranges of scores that do not overlap, and that hold every place in the area.
    pub fn score_ranges(self) -> impl Iterator<Item = Range<f64>> {
        let [[west, east], latitudes] =
            self.bounds().map(|bounds| [bounds.start() - MARGIN, bounds.end() + MARGIN]);
        let [south, north] = latitudes.map(|it| it.clamp(-LATITUDE.0, LATITUDE.0));
        let columns = Strip::new(LONGITUDE, [west, self.center.longitude, east]);
        let rows = Strip::new(LATITUDE, [south, self.center.latitude, north]);
        let fits = |&shift: &u32| columns.fits(shift) && rows.fits(shift);
        let shift = (GRID_BITS - self.likely_depth()..GRID_BITS).find(fits).unwrap_or(GRID_BITS);
        let side = 1 << (GRID_BITS - shift);
        let mut squares = ArrayVec::<u64, { 2 * SQUARES.len() }>::new();
        for (east, north) in SQUARES {
            let Some((column, row)) = columns.step(east, shift).zip(rows.step(north, shift)) else {
                continue;
            };
            // The meridian of 180 degrees east has a column of its own, past the grid.
            for column in (column.rem_euclid(side)..=side).step_by(side as usize) {
                let square = interleave(column, row);
                if !squares.contains(&square) {
                    squares.push(square);
                }
            }
        }
        let first_score = move |square: u64| (square << (2 * shift)) as f64;
        squares.into_iter().map(move |square| first_score(square)..first_score(square + 1))
    }
}

/// The columns or the rows that an area reaches. Shifted right, they count squares.
struct Strip {
    cells: RangeInclusive<i64>,
    center: i64,
}

impl Strip {
    fn new(axis: Axis, degrees: [f64; 3]) -> Self {
        let [first, center, last] = degrees.map(|degrees| axis.cell(degrees));
        // The center of a wide polygon can lie nearer to the pole than all of its vertices.
        Self { cells: first..=last, center: center.max(first).min(last) }
    }

    /// Whether it reaches no further than the squares next to the center's.
    fn fits(&self, shift: u32) -> bool {
        self.step(-2, shift).is_none() && self.step(2, shift).is_none()
    }

    /// The square that many `steps` from the center's, if the area reaches it.
    fn step(&self, steps: i64, shift: u32) -> Option<i64> {
        let square = (self.center >> shift) + steps;
        let reached = self.cells.start() >> shift..=self.cells.end() >> shift;
        reached.contains(&square).then_some(square)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_place_in_an_area_is_in_exactly_one_of_its_ranges() {
        let random = &mut fastrand::Rng::with_seed(1);
        let mut draw = |limit: f64| ((random.f64() - 0.5) * 2.1 * limit).clamp(-limit, limit);
        let mut found = 0;
        for round in 0..4000 {
            let center = Point { longitude: draw(LONGITUDE.0), latitude: draw(LATITUDE.0) };
            let size = 10f64.powf(4.0 + draw(3.5));
            let outline = match round % 2 {
                0 => Outline::Circle { radius: size },
                _ => Outline::Box { half_width: size, half_height: size * (1.0 + draw(1.0)) },
            };
            let area = Area { center, outline: &outline };
            let ranges: Vec<_> = area.score_ranges().collect();
            let degrees = (size / EARTH_RADIUS).to_degrees();
            for _ in 0..50 {
                let longitude =
                    center.longitude + draw(degrees / center.latitude.to_radians().cos());
                let longitude = 180.0 - (180.0 - longitude).rem_euclid(360.0);
                let latitude =
                    (center.latitude + draw(2.0 * degrees)).clamp(-LATITUDE.0, LATITUDE.0);
                let score = Point { longitude, latitude }.score();
                if area.distance_to(Point::of_score(score)).is_some() {
                    assert_eq!(ranges.iter().filter(|range| range.contains(&score)).count(), 1);
                    found += 1;
                }
            }
        }
        assert!(found > 50_000, "{found}");
    }

    #[test]
    fn every_place_in_a_polygon_is_in_exactly_one_of_its_ranges() {
        let random = &mut fastrand::Rng::with_seed(1);
        let mut near = |middle: Point, degrees: f64| {
            let mut draw = |middle: f64, limit: f64| {
                (middle + (random.f64() - 0.5) * 2.0 * degrees).clamp(-limit, limit)
            };
            let longitude = draw(middle.longitude, LONGITUDE.0);
            Point { longitude, latitude: draw(middle.latitude, LATITUDE.0) }
        };
        let mut found = 0;
        for round in 0..4000 {
            let (middle, degrees) = (near(Point::default(), 180.0), 300.0 / 3f64.powi(round % 12));
            let polygon = Polygon::new((0..3 + round % 5).map(|_| near(middle, degrees)).collect());
            let area = Area { center: polygon.center(), outline: &Outline::Polygon(polygon) };
            let ranges: Vec<_> = area.score_ranges().collect();
            for score in (0..50).map(|_| near(middle, degrees).score()) {
                if area.distance_to(Point::of_score(score)).is_some() {
                    assert_eq!(ranges.iter().filter(|range| range.contains(&score)).count(), 1);
                    found += 1;
                }
            }
        }
        assert!(found > 10_000, "{found}");
    }
}
