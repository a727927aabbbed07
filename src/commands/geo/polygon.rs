//! A polygon whose sides are straight in longitude and latitude, as Valkey has it. So none of them
//! crosses the meridian of 180 degrees.

use super::point::Point;

pub struct Polygon {
    vertices: Vec<Point>,
    pub south_west: Point,
    pub north_east: Point,
}

impl Polygon {
    pub fn new(vertices: Vec<Point>) -> Self {
        let corner = |pick: fn(f64, f64) -> f64| {
            let extreme = vertices.iter().copied().reduce(|corner, vertex| Point {
                longitude: pick(corner.longitude, vertex.longitude),
                latitude: pick(corner.latitude, vertex.latitude),
            });
            extreme.unwrap_or_default()
        };
        Self { south_west: corner(f64::min), north_east: corner(f64::max), vertices }
    }

    /// Where distances are measured from: the place above the vertices' mean in space.
    pub fn center(&self) -> Point {
        let (mut x, mut y, mut z) = (0.0, 0.0, 0.0);
        for vertex in &self.vertices {
            let (longitude, latitude) =
                (vertex.longitude.to_radians(), vertex.latitude.to_radians());
            x += latitude.cos() * longitude.cos();
            y += latitude.cos() * longitude.sin();
            z += latitude.sin();
        }
        // `to_degrees` and `hypot` round otherwise, and `STOREDIST` keeps every digit.
        let degrees = |radians: f64| radians / 1f64.to_radians();
        let from_axis = (x * x + y * y).sqrt();
        Point { longitude: degrees(y.atan2(x)), latitude: degrees(z.atan2(from_axis)) }
    }

    /// A point is within if an odd number of sides pass to the east of it.
    pub fn contains(&self, point: Point) -> bool {
        let previous = self.vertices.last().into_iter().chain(&self.vertices);
        let passing = self.vertices.iter().zip(previous).filter(|(from, to)| {
            let (across, along) = (to.longitude - from.longitude, to.latitude - from.latitude);
            let crossing = || across * (point.latitude - from.latitude) / along + from.longitude;
            (from.latitude > point.latitude) != (to.latitude > point.latitude)
                && point.longitude < crossing()
        });
        passing.count() % 2 == 1
    }
}
