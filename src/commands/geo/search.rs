//! `GEOSEARCH`, and the older `GEORADIUS` commands that it replaces.

use super::area::{Area, Outline};
use super::point::Point;
use super::polygon::Polygon;
use super::{read_point, read_unit, reply_distance, reply_point};
use crate::commands::prelude::*;
use crate::commands::sorted_sets::{Propagate, store};
use crate::value::sorted_set::View;

const NO_SUCH_MEMBER: Error = Error::fixed("ERR could not decode requested zset member");
const NEGATIVE_RADIUS: Error = Error::fixed("ERR radius cannot be negative");
const NEGATIVE_SIDE: Error = Error::fixed("ERR height or width cannot be negative");
const ANY_WITHOUT_COUNT: Error = Error::fixed("ERR the ANY argument requires COUNT argument");
const BAD_VERTEX_COUNT: Error = Error::fixed("ERR invalid number of vertices");
const TOO_FEW_VERTICES: Error =
    Error::fixed("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices");

/// How a command names its area.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Search,
    AroundPoint,
    AroundMember,
}

#[derive(Clone, Copy, PartialEq)]
enum Order {
    NearestFirst,
    FarthestFirst,
}

#[derive(Default)]
struct Options<'a> {
    center: Option<Point>,
    from_member: bool,
    outline: Option<Outline>,
    /// Metres in the unit of the outline, which is also that of the distances found.
    unit: f64,
    order: Option<Order>,
    count: Option<usize>,
    any: bool,
    with_distance: bool,
    with_hash: bool,
    with_point: bool,
    destination: Option<&'a [u8]>,
    stores_distances: bool,
}

struct Found<'a> {
    member: &'a [u8],
    score: f64,
    distance: f64,
}

fn read_length(args: &mut Args, name: &str) -> Outcome<f64> {
    parse_double(args.bytes()?).ok_or_else(|| Error::general(format_args!("need numeric {name}")))
}

impl<'a> Options<'a> {
    /// With no set there is nothing to find, so any center will do.
    fn read_member(&mut self, args: &mut Args, set: Option<View>) -> Outcome {
        let member = args.bytes()?;
        let score = set.map_or(Some(0.0), |set| set.score(member)).ok_or(NO_SUCH_MEMBER)?;
        self.center = Some(Point::of_score(score));
        self.from_member = true;
        Ok(())
    }

    fn read_circle(&mut self, args: &mut Args) -> Outcome {
        let radius = read_length(args, "radius")?;
        refuse_if(radius < 0.0, NEGATIVE_RADIUS)?;
        self.unit = read_unit(args)?;
        self.outline = Some(Outline::Circle { radius: radius * self.unit });
        Ok(())
    }

    fn read_box(&mut self, args: &mut Args) -> Outcome {
        let sides = [read_length(args, "width")?, read_length(args, "height")?];
        refuse_if(sides.iter().any(|&side| side < 0.0), NEGATIVE_SIDE)?;
        self.unit = read_unit(args)?;
        let [half_width, half_height] = sides.map(|side| side * self.unit / 2.0);
        self.outline = Some(Outline::Box { half_width, half_height });
        Ok(())
    }

    /// A polygon has a center of its own, and its distances are in metres.
    fn read_polygon(&mut self, args: &mut Args) -> Outcome {
        let count = args.integer_or(i32::MIN.into()..=i32::MAX.into(), BAD_VERTEX_COUNT)?;
        refuse_if(count < 3 || count as usize > args.len() / 2, TOO_FEW_VERTICES)?;
        let polygon = Polygon::new((0..count).map(|_| read_point(args)).collect::<Outcome<_>>()?);
        self.unit = 1.0;
        self.center = Some(polygon.center());
        self.outline = Some(Outline::Polygon(polygon));
        Ok(())
    }

    /// Reads the arguments after the key of `set`.
    fn read(&mut self, mut args: Args<'a>, form: Form, writes: bool, set: Option<View>) -> Outcome {
        match form {
            Form::Search => {}
            Form::AroundMember if set.is_none() => _ = args.front(3),
            Form::AroundMember => {
                self.read_member(&mut args, set)?;
                self.read_circle(&mut args)?;
            }
            Form::AroundPoint => {
                self.center = Some(read_point(&mut args)?);
                self.read_circle(&mut args)?;
            }
        }
        let searches = form == Form::Search;
        while let Some(word) = args.word() {
            let has_box = matches!(self.outline, Some(Outline::Box { .. }));
            let has_circle = matches!(self.outline, Some(Outline::Circle { .. }));
            let has_polygon = matches!(self.outline, Some(Outline::Polygon(_)));
            let is_undescribed = self.center.is_none() && self.outline.is_none();
            let has_point = self.center.is_some() && !self.from_member;
            match (&*word, args.len()) {
                ("WITHDIST", _) => self.with_distance = true,
                ("WITHHASH", _) => self.with_hash = true,
                ("WITHCOORD", _) => self.with_point = true,
                ("ANY", _) => self.any = true,
                ("ASC", _) => self.order = Some(Order::NearestFirst),
                ("DESC", _) => self.order = Some(Order::FarthestFirst),
                ("COUNT", _) => {
                    let count = usize::try_from(args.integer()?).ok().filter(|&count| count > 0);
                    self.count = Some(count.ok_or(error::COUNT_NOT_POSITIVE)?);
                }
                ("STOREDIST", _) if writes && searches => self.stores_distances = true,
                (name @ ("STORE" | "STOREDIST"), _) if writes && !searches => {
                    self.destination = Some(args.bytes()?);
                    self.stores_distances = name == "STOREDIST";
                }
                ("BYPOLYGON", 2..) if searches && (is_undescribed || has_polygon) => {
                    self.read_polygon(&mut args)?;
                }
                _ if has_polygon => return Err(error::SYNTAX),
                ("FROMMEMBER", _) if searches && !has_point => self.read_member(&mut args, set)?,
                ("FROMLONLAT", 2..) if searches && !self.from_member => {
                    self.center = Some(read_point(&mut args)?);
                }
                ("BYRADIUS", 2..) if searches && !has_box => self.read_circle(&mut args)?,
                ("BYBOX", 3..) if searches && !has_circle => self.read_box(&mut args)?,
                _ => return Err(error::SYNTAX),
            }
        }
        self.check(form, args.at(0).bytes()?)
    }

    fn check(&self, form: Form, command: &[u8]) -> Outcome {
        let lacks = |what: &str| {
            let command = error::excerpt(command);
            Err(Error::new(format!("ERR exactly one of {what} can be specified for {command}")))
        };
        let searches = form == Form::Search;
        if self.destination.is_some() && self.details() > 0 {
            let subject = if searches { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            let details = "WITHDIST, WITHHASH and WITHCOORD options";
            Err(Error::general(format_args!("{subject} is not compatible with {details}")))
        } else if searches && self.center.is_none() {
            lacks("FROMMEMBER or FROMLONLAT")
        } else if searches && self.outline.is_none() {
            lacks("BYRADIUS and BYBOX")
        } else if self.any && self.count.is_none() {
            Err(ANY_WITHOUT_COUNT)
        } else {
            Ok(())
        }
    }

    /// How many things are told of a place, besides its name.
    fn details(&self) -> usize {
        [self.with_distance, self.with_hash, self.with_point].into_iter().map(usize::from).sum()
    }

    fn find<'s>(&self, set: View<'s>, work_limit: WorkLimit) -> Outcome<Vec<Found<'s>>> {
        let Some((center, outline)) = self.center.zip(self.outline.as_ref()) else {
            return Ok(Vec::new());
        };
        let (area, count) = (Area { center, outline }, self.count.unwrap_or(usize::MAX));
        let rank = |bound: f64| set.partition_by_score(|score| score < bound);
        let squares = Vec::from_iter(area.score_ranges().map(|it| rank(it.start)..rank(it.end)));
        if self.destination.is_some() {
            work_limit.check_elements(squares.iter().map(Range::len).sum())?;
        }
        let near = squares.into_iter().flat_map(|ranks| set.range(ranks));
        let within = near.filter_map(|(member, score)| {
            let distance = area.distance_to(Point::of_score(score))? / self.unit;
            Some(Found { member, score, distance })
        });
        let mut found: Vec<_> = within.take(if self.any { count } else { usize::MAX }).collect();
        let implied = (self.count.is_some() && !self.any).then_some(Order::NearestFirst);
        match self.order.or(implied) {
            Some(Order::NearestFirst) => found.sort_by(|a, b| a.distance.total_cmp(&b.distance)),
            Some(Order::FarthestFirst) => found.sort_by(|a, b| b.distance.total_cmp(&a.distance)),
            None => {}
        }
        found.truncate(count);
        Ok(found)
    }

    fn write(&self, reply: &mut Reply, place: &Found) {
        if self.details() > 0 {
            reply.array(1 + self.details());
        }
        reply.bulk(place.member);
        if self.with_distance {
            reply_distance(reply, place.distance);
        }
        if self.with_hash {
            reply.integer(place.score as i64);
        }
        if self.with_point {
            reply_point(reply, Point::of_score(place.score));
        }
    }
}

/// `writes` is whether the command may store what it finds.
pub fn run(call: &mut Call, mut args: Args, form: Form, writes: bool) -> Outcome {
    call.keys.count_lookups();
    let mut options = Options::default();
    if writes && form == Form::Search {
        options.destination = args.next();
    }
    let set = call.keys.read(SortedSet, args.bytes()?)?;
    options.read(args, form, writes, set)?;
    let found = options.find(set.unwrap_or_default(), call.work_limit)?;
    let Some(destination) = options.destination else {
        return call.reply.with_each(found.iter(), |reply, place| options.write(reply, place));
    };
    let score = |it: &Found| if options.stores_distances { it.distance } else { it.score };
    let members = found.iter().map(|place| (place.member, score(place))).collect();
    let event = if form == Form::Search { "geosearchstore" } else { "georadiusstore" };
    // Which squares are searched, the order of ties and the last digit of a sine all vary by
    // server.
    store(call, destination, members, event, Propagate::Result)
}

/// The source, and the last of the destinations, which is the one that counts.
pub fn radius_keys(args: Args) -> Vec<(usize, Access)> {
    const FIRST_OPTION: usize = 5;
    let (mut options, mut destination) = (args.at(FIRST_OPTION), None);
    while let Some(word) = options.word() {
        if matches!(&*word, "STORE" | "STOREDIST") && options.next().is_some() {
            destination = Some((options.index() - 1, OVERWRITE));
        }
    }
    [(1, READ)].into_iter().chain(destination).collect()
}
