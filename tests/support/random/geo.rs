//! Random geospatial commands.

use super::{Family, Template, exact, unordered};

pub const FAMILY: Family = Family { pool: "geo", templates: TEMPLATES };

const TEMPLATES: &[Template] = &[
    exact("GEOADD <key> ([NX|XX] & [CH]) (<10..14>.<0..9999> <40..44>.<0..9999> <member>)+")
        .often(),
    exact("GEOADD <key> <-181..181>.<0..99> <-86..86>.<0..99> <member>"),
    exact("GEOADD <key> (<10..14>.<0..9999> <40..44>.<0..9999> m<0..999>){200}").rarely(),
    // These keep to keys that hold nothing but positions.
    exact("GEOADD places:<0..1> (<10..14>.<0..9999> <40..44>.<0..9999> <member>)+").often(),
    exact("GEOHASH places:<0..1> <member>+"),
    exact("GEOPOS places:<0..1> <member>+"),
    exact("GEODIST places:<0..1> <member> <member> [m|km|ft|mi]"),
    unordered(
        "GEOSEARCH places:<0..1> ((FROMMEMBER <member>|FROMLONLAT <10..14> <40..44>) &
         (BYRADIUS <1..400> (KM|MI)|BYBOX <1..600> <1..600> KM) &
         [WITHDIST] & [WITHHASH] & [WITHCOORD])",
    ),
    exact(
        "GEOSEARCH places:<0..1>
         (FROMLONLAT 12 42 & BYRADIUS <1..400> km & (ASC|DESC) & [COUNT <count>])",
    )
    .without_mistakes(),
    exact("GEOSEARCHSTORE <key> places:<0..1> (FROMMEMBER <member> & BYRADIUS <1..400> km)"),
    exact(
        "GEOSEARCHSTORE <key> places:<0..1>
         (FROMLONLAT 12 42 & BYBOX <1..600>{2} km & [COUNT <count> [ANY]] & [STOREDIST])",
    )
    .without_mistakes(),
    exact("GEORADIUS places:<0..1> 12 42 <1..400> km (STORE|STOREDIST) <key>").without_mistakes(),
    exact("GEORADIUSBYMEMBER places:<0..1> <member> <1..400> km (STORE|STOREDIST) <key>")
        .without_mistakes(),
    unordered(
        "(GEORADIUS|GEORADIUS_RO) places:<0..1> <10..14> <40..44> <1..400> km
         ([WITHDIST] & [WITHHASH] & [WITHCOORD])",
    ),
    unordered("(GEORADIUSBYMEMBER|GEORADIUSBYMEMBER_RO) places:<0..1> <member> <1..400> km"),
    exact("GEOADD parcels:0 (<10..14>.<0..9999> <40..44>.<0..9999> m<0..99>)+")
        .of_valkey()
        .without_mistakes(),
    unordered(
        "GEOSEARCH parcels:0 (BYPOLYGON (3 (<9..15> <39..45>){3}|5 (<9..15>.5 <39..45>.25){5}) &
         [WITHDIST] & [WITHHASH])",
    )
    .of_valkey(),
    exact(
        "GEOSEARCH parcels:0 (BYPOLYGON 4 (<9..15> <39..45>){4} & (ASC|DESC) & [COUNT <count>] &
         [WITHDIST])",
    )
    .of_valkey()
    .without_mistakes(),
    exact("GEOSEARCHSTORE <key> parcels:0 (BYPOLYGON 4 (<9..15> <39..45>){4} & [STOREDIST])")
        .of_valkey(),
    // Near the poles and across the meridian of 180 degrees.
    exact("GEOADD world:0 (<-179..179>.<0..999> <-84..84>.<0..999> m<0..999>){10}")
        .without_mistakes(),
    unordered(
        "GEOSEARCH world:0 FROMLONLAT <-179..179> <-75..75>
         (BYRADIUS <1..1000>|BYBOX <1..1000>{2}) km WITHDIST",
    )
    .without_mistakes(),
];
