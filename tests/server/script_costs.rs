//! What a script may cost: its memory, its time in built-in functions, and its arguments.

use crate::scripts::{evaluate, wait_until_busy};
use crate::support::{Server, Value, wait_until, words};

const MIB: u64 = 1024 * 1024;
const OUT_OF_MEMORY: &str = "-ERR Script needs more memory...";

/// A server with no `script-max-memory`, whose allocations fail beyond so much address space.
fn capped(megabytes: u64) -> Server {
    let wrapper = format!(r#"sh -c 'ulimit -v {} && exec "$@"' sh"#, megabytes * 1000);
    Server::launch().volatile().wrapper(wrapper).arguments("--script-max-memory 0").start()
}

/// The most bytes that the server has ever had resident.
fn peak_memory(server: &Server) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() * 1024
}

/// Each piece of `work` would take from many seconds to years. It is killed once it has begun.
#[track_caller]
fn assert_killable(preparation: &str, work: &[&str]) {
    let server = Server::volatile();
    let (mut runner, mut other) = (server.client(), server.client());
    other.must("CONFIG SET busy-reply-threshold 1");
    for work in work {
        let announce = "redis.log(redis.LOG_WARNING, 'Begins:', ARGV[1])";
        runner.send(words!["EVAL", format!("{preparation} {announce} {work}"), 0, *work]);
        server.wait_for_output(&format!("Begins: {work}"));
        wait_until_busy(&mut other);
        other.transcript("SCRIPT KILL => +OK");
        let reply = runner.receive().to_string();
        assert!(reply.starts_with("-ERR Script killed by user"), "{work}: {reply}");
    }
}

#[test]
fn an_encoding_that_cannot_fit_is_refused_before_it_is_built() {
    let server = Server::volatile();
    let five_gigabytes = "local s, t = ('x'):rep(1e6), {} for i = 1, 5000 do t[i] = s end";
    let nested = "local t = {} for i = 1, 100 do t = {t, t} end";
    evaluate(
        &mut server.client(),
        &format!(
            "
        local t = {{}} for i = 1, 4 do t[i] = t end return cmsgpack.pack(t) => {OUT_OF_MEMORY}
        local t = {{}} t.a, t.b, t.c, t.d = t, t, t, t return cmsgpack.pack(t) => {OUT_OF_MEMORY}
        {five_gigabytes} return cmsgpack.pack(t) => {OUT_OF_MEMORY}
        {five_gigabytes} return cjson.encode(t) => {OUT_OF_MEMORY}
        {nested} return cjson.encode(t) => {OUT_OF_MEMORY}
    "
        ),
    );
    assert!(peak_memory(&server) < 100 * MIB, "{}", peak_memory(&server));
}

#[test]
fn a_reply_that_cannot_fit_is_refused_before_it_is_built() {
    let server = capped(3000);
    let script = "local t = ('x'):rep(1e4) for i = 1, 100 do t = {t, {map={a=t}}} end return t";
    evaluate(&mut server.client(), &format!("{script} => {OUT_OF_MEMORY}"));
    assert!(peak_memory(&server) < 400 * MIB, "{}", peak_memory(&server));
}

#[test]
fn an_encoding_that_repeats_itself_and_fits_is_built() {
    let server = Server::volatile();
    evaluate(
        &mut server.client(),
        "
        local t = {} t[1], t[2] = t, t return #cmsgpack.pack(t) => 131071
        local s, t = ('x'):rep(1e4), {} for i = 1, 500 do t[i] = s end return #cjson.encode(t) => 5001501
        local t = {('x'):rep(1e4)} t[2], t[3] = t, t return cjson.encode(t) => -ERR ...excessive nesting...
    ",
    );
}

#[test]
fn measuring_from_the_deepest_table_does_not_overflow_the_stack() {
    let deep = "local s = ('x'):rep(1e6) local t = {} for i = 1, 5000 do t[i] = s end \
        for i = 1, 998 do t = {map={t}} end";
    let server = Server::volatile();
    evaluate(&mut server.client(), &format!("{deep} return t => {OUT_OF_MEMORY}"));
    let deep = deep.replace("{map={t}}", "{a=t}");
    evaluate(&mut server.client(), &format!("{deep} return cjson.encode(t) => {OUT_OF_MEMORY}"));
}

#[test]
fn memory_that_the_system_refuses_is_an_error_of_the_script() {
    let large = "local s = ('x'):rep(1e6) s = s..s..s..s..s..s..s..s local t = {}";
    let many = format!("{large} for i = 1, 600 do t[i] = s end");
    for script in [
        format!("{many} return cjson.encode(t)"),
        format!("{many} return cmsgpack.pack(unpack(t))"),
        format!("{many} return struct.pack(('s'):rep(600), unpack(t))"),
        format!("{many} return table.concat(t)"),
        format!("{many} return redis.call('rpush', 'list', unpack(t))"),
        format!("{many} return t"),
        "local t = ('x'):rep(1e4) for i = 1, 100 do t = {t, t} end return t".to_owned(),
        format!("{many} t[601] = t return t"),
        format!("{large} while true do s = s .. s end"),
        format!("{large} s = s..s..s..s error(s..s..s..s..s..s)"),
        format!("{large} s = s:sub(1, 5000) for i = 1, 1e9 do t[i] = s .. i end"),
        format!("{large} t = {{s:byte(1, 200)}} while true do t[1] = {{unpack(t)}} end"),
    ] {
        let server = capped(1500);
        let mut client = server.client();
        evaluate(&mut client, &format!("{script} => {OUT_OF_MEMORY}"));
        evaluate(&mut client, "return #('x'):rep(1e5) => 100000");
        // A worker frees a large reply.
        wait_until(&script, || client.info_number("used_memory") < 100 * MIB as i64);
    }
}

#[test]
fn a_search_that_backtracks_can_be_killed() {
    assert_killable(
        "local s, p = ('a'):rep(1e6), ('a*'):rep(30) .. 'b'",
        &[
            "s:find(p)",
            "s:match(p)",
            "s:gmatch(p)()",
            "s:gsub(p, '')",
            "pcall(string.find, s, '.-.-b')",
            "s:find('%bab')",
            "s:find('(a*)%1b')",
            "s:find('[^' .. s:upper() .. ']*b')",
            "coroutine.wrap(function() s:find(p) end)()",
        ],
    );
}

#[test]
fn a_long_call_of_the_table_library_can_be_killed() {
    assert_killable(
        "local fields = {} for i = 0, 29 do fields[i + 1] = '[2^' .. i .. ']=1' end
        local sparse = loadstring('return {' .. table.concat(fields, ',') .. '}')()
        assert(#sparse == 2^29)
        local s, long = ('a'):rep(1e6), {} for i = 1, 1e5 do long[i] = s end",
        &[
            "table.insert({}, -2^31, 1)",
            "table.insert(sparse, 1, 1)",
            "table.remove(sparse, 1)",
            "table.foreachi(sparse, math.randomseed)",
            "table.sort(long)",
        ],
    );
}

#[test]
fn a_long_call_that_builds_a_string_or_a_function_can_be_killed() {
    assert_killable(
        "local t = {} for i = 1, 13 do t = {t, t, t, t} end",
        &[
            "cjson.encode(t)",
            "cmsgpack.pack(t)",
            "string.rep('', 2^31 - 1)",
            "loadstring('return a' .. (' and a'):rep(1e6))",
        ],
    );
}

#[test]
fn a_loop_of_few_instructions_over_a_large_string_is_reported_as_often_as_its_work_needs() {
    // Each script has too few instructions to reach the hook by their number alone.
    for work in ["local _ = s:upper()", "local _ = s .. i", "local _ = s < s", "tonumber(s)"] {
        let server = Server::with("--busy-reply-threshold 1");
        let (mut runner, mut other) = (server.client(), server.client());
        let script = format!("local s = ARGV[1] for i = 1, 1500 do {work} end");
        runner.send(words!["EVAL", script, 0, "1".repeat(64 * MIB as usize)]);
        server.wait_for_output("Other clients are told BUSY");
        other.transcript("SCRIPT KILL => +OK");
        runner.transcript("=> -ERR Script killed by user...");
    }
}

#[test]
fn a_plain_search_does_not_compare_each_position_afresh() {
    // That would be 10^14 comparisons.
    let script = "local s = ('a'):rep(1e7) return {(s .. s .. 'b'):find(s .. 'b', 1, true)}";
    let server = Server::volatile();
    evaluate(&mut server.client(), &format!("{script} => [10000001, 20000001]"));
}

#[test]
fn a_command_takes_as_many_arguments_as_unpack_gives() {
    let server = Server::volatile();
    let mut client = server.client();
    for count in [7990, 7999] {
        let script = "return redis.call('sadd', KEYS[1], unpack(ARGV))";
        let request = ["EVAL", script, "1", &format!("set:{count}")].map(String::from);
        let members = (0..count).map(|number| format!("member:{number}"));
        let added = client.call(request.into_iter().chain(members).collect::<Vec<_>>());
        assert_eq!(added, Value::Integer(count));
    }
    evaluate(&mut client, "return unpack({}, 1, 8001) => -ERR ...too many results to unpack...");
}

#[test]
fn a_built_in_function_gets_every_argument_of_a_very_long_list() {
    let many = "local t = {} for i = 1, 4000 do t[i] = 'v' end \
        local function grow(n, ...) if n == 0 then return ... end return grow(n - 1, 'v', ...) end \
        local function many() return grow(6100, unpack(t)) end";
    let server = Server::volatile();
    evaluate(
        &mut server.client(),
        &format!(
            "
        {many} return redis.call('rpush', 'list', many()) => 10100
        {many} return cmsgpack.pack(many()) == ('\\161v'):rep(10100) => 1
        {many} return #struct.pack(('c'):rep(10100), many()) => 10100
        return select('#', cmsgpack.unpack(('\\161v'):rep(7998))) => 7998
        return select('#', struct.unpack(('c'):rep(7998), ('v'):rep(7998))) => 7999
    "
        ),
    );
}

#[test]
fn a_source_that_could_overflow_the_lexer_is_refused_without_a_memory_limit() {
    let server = Server::with("--script-max-memory 0");
    let mut client = server.client();
    let script = "local s = ('='):rep(2^20) for i = 1, 8 do s = s .. s end \
        return select(2, loadstring('return [' .. s .. '[]' .. s .. ']'))";
    evaluate(&mut client, &format!("{script} => \"source is longer than 536870912 bytes\""));
}

#[test]
fn a_chunk_keeps_its_name_when_the_collector_runs_between_its_pieces() {
    let server = Server::volatile();
    evaluate(
        &mut server.client(),
        r#"
        return type(load(function() collectgarbage() end)) => "function"
        collectgarbage('setpause', 0) collectgarbage('setstepmul', 0) collectgarbage() return select(2, loadstring((' '):rep(5000) .. '?', '=name\0rest')) => "name:1: unexpected symbol near '?'"
    "#,
    );
}

#[test]
fn indexes_at_the_ends_of_an_int_reach_nothing_outside_a_table() {
    let server = Server::volatile();
    evaluate(
        &mut server.client(),
        r#"
        return unpack({1, 2, 3}, -2^31, 2^31 - 1) => -ERR ...too many results to unpack...
        return unpack({1, 2, 3}, -2, 2^31 - 1)    => -ERR ...too many results to unpack...
        local t = {1, 2, 3} t[-2^31] = 'low' return {t[-2^31], #t} => ["low", 3]
        return table.concat({1, 2, 3}, '', -2^31, -2^31) => -ERR ...invalid value (nil) at index -2147483648...
    "#,
    );
}

#[test]
fn elements_are_inserted_and_removed_as_in_lua() {
    let server = Server::volatile();
    evaluate(
        &mut server.client(),
        r#"
        local t = {1, 2} table.insert(t, 3) table.insert(t, 1, 0) table.insert(t, 5, 4) return t => [0, 1, 2, 3, 4]
        local t = {1} table.insert(t, 4, 'far') table.insert(t, 0, 'low') return {t[0], t[2], t[4]} => ["low", 1, "far"]
        local t = {1, 2, 3, 4} return {table.remove(t), table.remove(t, 1), t} => [4, 1, [2, 3]]
        return select('#', table.remove({})) + select('#', table.remove({1}, 2)) => 0
        table.insert({}, 1, 2, 3) => -ERR user_script:1: wrong number of arguments to 'insert'...
        table.remove(1) => -ERR user_script:1: bad argument #1 to 'remove' (table expected, got number)...
    "#,
    );
}
