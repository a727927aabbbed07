//! Commands on sorted sets of places. A place's score is its position, as a geohash of 52 bits.

mod area;
mod point;
mod polygon;
mod search;

use point::Point;
use search::Form;

use super::sorted_sets::add::{self, Options};
use super::sorted_sets::propagation::{is_hexadecimal, propagate_in_decimal};
use crate::commands::prelude::*;

const BAD_UNIT: Error = Error::fixed("ERR unsupported unit provided. please use M, KM, FT, MI");

#[rustfmt::skip]
pub const FAMILY: Family = Family { group: "geo", categories: &[Category::Geo], commands: &[
    Command::write("geoadd", -5, geoadd).grows().key(1, UPDATE)
        .doc("key [NX | XX] [CH] longitude latitude member [longitude latitude member ...]",
            "Adds places, or moves them."),
    Command::read("geopos", -2, geopos).key(1, READ)
        .doc("key [member [member ...]]", "Gives the longitude and latitude of places."),
    Command::read("geohash", -2, geohash).key(1, READ)
        .doc("key [member [member ...]]", "Gives the positions of places as geohash strings."),
    Command::read("geodist", -4, geodist).key(1, READ)
        .doc("key member1 member2 [M | KM | FT | MI]", "Gives the distance between two places."),
    Command::read("geosearch", -7, |call, args| search::run(call, args, Form::Search, false))
        .key(1, READ)
        .doc("key [FROMMEMBER member | FROMLONLAT longitude latitude] \
            <BYRADIUS radius <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI> | \
            BYPOLYGON num-vertices longitude latitude [longitude latitude ...]> \
            [ASC | DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
            "Finds the places within a circle, a box or a polygon."),
    Command::write("geosearchstore", -8, |call, args| search::run(call, args, Form::Search, true))
        .grows().key(1, OVERWRITE).key(2, READ)
        .doc("destination source [FROMMEMBER member | FROMLONLAT longitude latitude] \
            <BYRADIUS radius <M | KM | FT | MI> | BYBOX width height <M | KM | FT | MI> | \
            BYPOLYGON num-vertices longitude latitude [longitude latitude ...]> \
            [ASC | DESC] [COUNT count [ANY]] [STOREDIST]",
            "Stores the places within a circle, a box or a polygon."),
    Command::write("georadius", -6, |call, args| search::run(call, args, Form::AroundPoint, true))
        .grows().key(1, READ).keys_found_by(search::radius_keys)
        .keys(KeySpec::after("STORE", 6, OVERWRITE)).keys(KeySpec::after("STOREDIST", 6, OVERWRITE))
        .doc("key longitude latitude radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
            [COUNT count [ANY]] [ASC | DESC] [STORE key | STOREDIST key]",
            "Finds or stores the places near a position."),
    Command::read("georadius_ro", -6,
        |call, args| search::run(call, args, Form::AroundPoint, false)).key(1, READ)
        .doc("key longitude latitude radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
            [COUNT count [ANY]] [ASC | DESC]", "Finds the places near a position."),
    Command::write("georadiusbymember", -5,
        |call, args| search::run(call, args, Form::AroundMember, true))
        .grows().key(1, READ).keys_found_by(search::radius_keys)
        .keys(KeySpec::after("STORE", 5, OVERWRITE)).keys(KeySpec::after("STOREDIST", 5, OVERWRITE))
        .doc("key member radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
            [COUNT count [ANY]] [ASC | DESC] [STORE key | STOREDIST key]",
            "Finds or stores the places near another."),
    Command::read("georadiusbymember_ro", -5,
        |call, args| search::run(call, args, Form::AroundMember, false)).key(1, READ)
        .doc("key member radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
            [COUNT count [ANY]] [ASC | DESC]", "Finds the places near another."),
]};

fn geoadd(call: &mut Call, mut args: Args) -> Outcome {
    let (key, mut options) = (args.bytes()?, Options::default());
    loop {
        *match () {
            () if args.flag("NX") => &mut options.only_new,
            () if args.flag("XX") => &mut options.only_existing,
            () if args.flag("CH") => &mut options.counts_changes,
            () => break,
        } = true;
    }
    refuse_if(args.is_empty() || !args.len().is_multiple_of(3), error::SYNTAX)?;
    refuse_if(options.only_new && options.only_existing, error::SYNTAX)?;
    if args.into_iter().any(is_hexadecimal) {
        propagate_in_decimal(&mut call.keys, args, 2);
    }
    let mut places = (0..args.len() / 3).map(move |_| {
        let score = read_point(&mut args)?.score();
        Ok::<_, Error>((args.bytes()?, score))
    });
    places.clone().try_for_each(|place| place.map(drop))?;
    add::insert(call, key, options, places.by_ref().flatten())
}

fn geopos(call: &mut Call, mut args: Args) -> Outcome {
    let set = call.keys.read(SortedSet, args.bytes()?)?.unwrap_or_default();
    call.reply.with_each(args, |reply, member| match set.score(member) {
        Some(score) => reply_point(reply, Point::of_score(score)),
        None => reply.nil_array(),
    })
}

fn geohash(call: &mut Call, mut args: Args) -> Outcome {
    let set = call.keys.read(SortedSet, args.bytes()?)?.unwrap_or_default();
    let geohash = |score| Point::of_score(score).geohash();
    call.reply.with_each(args, |reply, member| reply.bulk_or_nil(set.score(member).map(geohash)))
}

fn geodist(call: &mut Call, mut args: Args) -> Outcome {
    let (key, members) = (args.bytes()?, [args.bytes()?, args.bytes()?]);
    let unit = match args.len() {
        0 => 1.0,
        1 => read_unit(&mut args)?,
        _ => return Err(error::SYNTAX),
    };
    let set = call.keys.read(SortedSet, key)?.unwrap_or_default();
    let [from, to] = members.map(|member| set.score(member).map(Point::of_score));
    call.reply
        .with_optional(from.zip(to).map(|(from, to)| from.distance(to) / unit), reply_distance)
}

fn read_point(args: &mut Args) -> Outcome<Point> {
    let (longitude, latitude) = (args.double()?, args.double()?);
    Point::new(longitude, latitude).ok_or_else(|| {
        Error::general(format_args!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}"))
    })
}

/// Reads a unit of length, as a number of metres.
fn read_unit(args: &mut Args) -> Outcome<f64> {
    match args.word().as_deref() {
        Some("M") => Ok(1.0),
        Some("KM") => Ok(1000.0),
        Some("FT") => Ok(0.3048),
        Some("MI") => Ok(1609.34),
        _ => Err(BAD_UNIT),
    }
}

fn reply_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    reply.double(point.longitude);
    reply.double(point.latitude);
}

/// A distance is a string with four decimals, in either protocol.
fn reply_distance(reply: &mut Reply, distance: f64) {
    use std::fmt::Write;

    let scaled = (distance * 1e4).round_ties_even() as u64;
    let mut text = arrayvec::ArrayString::<24>::new();
    write!(text, "{}.{:04}", scaled / 10_000, scaled % 10_000).expect("any u64 fits");
    reply.bulk(text.as_bytes());
}
