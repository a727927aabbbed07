//! Geospatial commands.

use crate::support::Server;

#[test]
fn scores_and_distances_are_those_of_redis() {
    Server::volatile().client().transcript(
        r#"
        GEOADD g 13.361389 38.115556 Palermo 15.087269 37.502669 Catania => 2
        ZSCORE g Palermo              => "3479099956230698"
        GEOPOS g Palermo nowhere      => [["13.361389338970184", "38.1155563954963"], nil-array]
        GEOHASH g Palermo nowhere     => ["sqc8b49rny0", nil]
        GEODIST g Palermo Catania     => "166274.1516"
        GEOSEARCHSTORE d g FROMLONLAT 15 37 BYBOX 400 400 km COUNT 1 STOREDIST => 1
        ZRANGE d 0 -1 WITHSCORES      => ["Catania", "56.4412578701582"]
        "#,
    );
}

#[test]
fn one_place_off_the_map_fails_the_whole_addition() {
    Server::volatile().client().transcript(
        r#"
        GEOADD g 1 1 a 1 86 b => -ERR invalid longitude,latitude pair 1.000000,86.000000
        EXISTS g              => 0
        "#,
    );
}

#[test]
fn a_search_reaches_over_the_edges_of_the_map() {
    Server::volatile().client().transcript(
        r#"
        GEOADD g 179.5 0 east 180 0 edge -179.5 0 west 45 84 near -135 85.05112878 far => 5
        GEOSEARCH g FROMLONLAT 179 0 BYRADIUS 200 km ASC     => ["east", "edge", "west"]
        GEOSEARCH g FROMLONLAT -179 0 BYBOX 400 1 km DESC    => ["east", "edge", "west"]
        GEORADIUSBYMEMBER g near 1300 km ASC                 => ["near", "far"]
        GEORADIUSBYMEMBER g east 0 m                         => ["east"]
        GEORADIUS g 0 0 inf m STORE all                      => 5
        GEOSEARCHSTORE all g FROMLONLAT 0 0 BYBOX inf inf m  => 5
        "#,
    );
}

#[test]
fn any_score_reads_as_some_place() {
    Server::volatile().client().transcript(
        r#"
        ZADD g -inf low inf high 0.5 fraction => 3
        GEOPOS g high                         => [["180", "85.05112878"]]
        GEODIST g low fraction                => "0.0000"
        GEORADIUSBYMEMBER g high 1 m          => []
        "#,
    );
}

#[test]
fn only_the_last_destination_is_written_and_it_is_the_one_named_as_a_key() {
    Server::volatile().client().transcript(
        r#"
        GEOADD g 1 1 a                                          => 1
        GEORADIUS g 1 1 1 km STORE first STORE last             => 1
        EXISTS first                                            => 0
        COMMAND GETKEYS GEORADIUS g 1 1 1 km STORE a STORE last => ["g", "last"]
        GEORADIUS missing 1 1 1 km STORE last                   => 0
        EXISTS last                                             => 0
        "#,
    );
}

#[test]
fn a_polygon_may_be_concave_or_span_the_map_and_has_a_center_of_its_own() {
    Server::volatile().client().transcript(
        r#"
        GEOADD g 1 1 a 2 2 b 5 5 c                                    => 3
        GEOSEARCH g BYPOLYGON 3 0 0 0 4 4 0.5 WITHDIST COUNT 1        => [["a", "66941.2638"]]
        GEOSEARCH g BYPOLYGON 6 0 0 9 0 9 9 3 9 3 1.5 0 1.5           => sorted ["a", "c"]
        GEOSEARCH g BYPOLYGON 4 -170 -80 -170 80 170 80 170 -80 DESC  => ["a", "b", "c"]
        GEOSEARCH g BYPOLYGON 3 1 1 1 1 1 1                           => []
        GEOSEARCH g BYPOLYGON 2147483647 0 0 0 4 4 0 => -ERR GEOSEARCH BYPOLYGON must have at least 3 ...
        GEOSEARCH g BYPOLYGON 3 0 0 0 4 4 0 FROMMEMBER a              => -ERR syntax error
        GEOSEARCH g FROMLONLAT 1 1 BYPOLYGON 3 0 0 0 4 4 0            => -ERR syntax error
        "#,
    );
}
