//! Scripts and functions.

use crate::support::data::{aof_file, offset_of};
use crate::support::{Client, Server, Value, wait_until, words};

/// Checks lines of `script => reply`. Each script is run with no keys.
#[track_caller]
pub fn evaluate(client: &mut Client, lines: &str) {
    for line in lines.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let (script, reply) = line.split_once(" => ").expect("a script and its reply");
        let quoted = script.trim().replace('\\', r"\\").replace('"', r#"\""#);
        client.transcript(format!("EVAL \"{quoted}\" 0 => {reply}"));
    }
}

#[track_caller]
fn evaluate_afresh(lines: &str) {
    let server = Server::volatile();
    evaluate(&mut server.client(), lines);
}

pub fn wait_until_busy(client: &mut Client) {
    wait_until("a script to be overdue", || client.call("PING").to_string().starts_with("-BUSY"));
}

fn library(name: &str, function: &str, body: &str) -> String {
    format!(
        "#!lua name={name}\nredis.register_function('{function}', function(keys, args) {body} end)"
    )
}

#[test]
fn a_script_gets_arguments_of_any_bytes_and_length_whole() {
    let server = Server::volatile();
    let mut client = server.client();
    for text in [r"\x00", r"\xc3\xa9", r"\xff", r"\xc3"] {
        for times in [0, 1, 128, 256, 257] {
            let it = format!("\"{}\"", text.repeat(times));
            client.transcript(format!(
                r#"EVAL "return {{KEYS[1], ARGV[1]}}" 1 {it} {it} => [{it}, {it}]"#
            ));
        }
    }
}

#[test]
fn a_script_gets_its_keys_and_arguments_and_is_cached() {
    let server = Server::volatile();
    server.client().transcript(r#"
        EVAL "return {KEYS[1], ARGV[1], #ARGV}" 1 k "a\x00" b   => ["k", "a\x00", 2]
        EVAL "return 1" -1                                      => -ERR Number of keys can't be negative
        EVAL "return 1" 2 k                                     => -ERR Number of keys can't be greater...
        EVAL "return 1" 0                                       => 1
        EVALSHA E0E1F9FABFC9D4800C877A703B823AC0578FF8DB 0      => 1
        SCRIPT EXISTS e0e1f9fabfc9d4800c877a703b823ac0578ff8db x => [1, 0]
        SCRIPT FLUSH                                            => +OK
        EVALSHA e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0      => -NOSCRIPT ...
        EVAL "redis.call('select', 1) return redis.call('set', 'k', 'v')" 0 => +OK
        GET k                                                   => nil
    "#);
}

#[test]
fn only_scripts_that_were_not_loaded_are_evicted_oldest_first() {
    let server = Server::volatile();
    let mut client = server.client();
    let loaded = client.must(["SCRIPT", "LOAD", "return 'kept'"]);
    let order = (1..=500).chain([1, 501]);
    client.must_all(order.map(|number| words!["EVAL", format!("return {number}"), 0]));
    let one_and_two =
        "e0e1f9fabfc9d4800c877a703b823ac0578ff8db 7f923f79fe76194c868d7e1d0820de36700eb649";
    client.transcript(format!("SCRIPT EXISTS {} {one_and_two} => [1, 1, 0]", loaded.text()));
    assert_eq!(client.info_number("number_of_cached_scripts"), 501);
}

#[test]
fn values_cross_between_lua_and_replies_by_the_rules_of_redis() {
    let server = Server::volatile();
    evaluate(
        &mut server.client(),
        r#"
        return {1.9, -1.9, 'a', true, false, {ok='S'}, {}, nil, 2} => [1, -1, "a", 1, nil, +S, []]
        return {redis.call('echo', 0.1), redis.call('echo', 2^53), redis.call('echo', 1e20)} => ["0.1", "9007199254740992", "1e+20"]
        return {type(redis.call('get', 'k')), redis.call('set', 'k', 1).ok} => ["boolean", "OK"]
        return {{double=1.5}, {map={a=1}}, {set={a=true}}, {big_number='1\r\n'}} => ["1.5", ["a", 1], ["a"], "1  "]
        return redis.status_reply('a\r\nb') => +a  b
        return setmetatable({}, {__index=error}) => []
        local zero = 0 return redis.call('incrby', 'n', -zero) => 0
    "#,
    );
    evaluate(
        &mut server.client().resp3(),
        r#"
        return {{double=1.5}, {map={a=1}}, {set={a=true}}, true} => [double(1.5), {"a": 1}, set["a"], 1]
        redis.setresp(3) return {true, false, type(redis.call('get', 'none'))} => [true, false, "nil"]
        return redis.call('get', 'none') == false => 1
        return {verbatim_string={format='txt', string='a'}} => verbatim("txt:a")
    "#,
    );
}

#[test]
fn errors_name_their_cause_and_line() {
    evaluate_afresh(
        r#"
        return ( => -ERR Error compiling script (new function): user_script:1: unexpected symbol...
        error('x') => -ERR user_script:1: x script: ..., on @user_script:1.
        error({err='CODE x'}) => -CODE x script: ..., on @user_script:1.
        error({}) => -ERR unknown error script: ...
        for _ in pairs(nil) do end => -ERR user_script:1: bad argument #1 to 'pairs' (table expected, got nil) script: ...
        return redis.call('nosuch') => -ERR Unknown Redis command called from script script: ..., on @user_script:1.
        return redis.pcall('get') => -ERR Wrong number of args calling Redis command from script
        return redis.pcall('multi') => -ERR This Redis command is not allowed from script
        return redis.pcall('get', {}) => -ERR Lua redis lib command arguments must be strings or integers
        return {pcall(redis.call, 'select', 99)} => [nil, "ERR DB index is out of range"]
        return {xpcall(function() redis.call('nosuch') end, type)} => [nil, "table"]
        return type(select(2, pcall(cjson.decode, '['))) => "string"
        cmsgpack.unpack('\129\192\1') => -ERR table index is nil script: ...
        return redis.error_reply('word') => -ERR word
        return redis.error_reply('-CODE x') => -CODE x
        local function f() return 1 + f() end return f() => -ERR ...stack overflow...
    "#,
    );
}

#[test]
fn an_error_that_a_script_passes_on_is_counted_once() {
    let server = Server::volatile();
    let mut client = server.client();
    evaluate(&mut client, "return redis.call('select', 99) => -ERR DB index is out of range...");
    assert_eq!(client.info_number("total_error_replies"), 1);
    assert!(client.must("INFO commandstats").text().matches("failed_calls=1").count() == 2);
}

#[test]
fn no_script_can_change_the_world_of_the_next() {
    evaluate_afresh(
        r#"
        a = 1 => -ERR user_script:1: Attempt to modify a readonly table...
        redis.call = nil => -ERR ...readonly table...
        string.rep = nil => -ERR ...readonly table...
        rawset(_G, 'a', 1) => -ERR ...readonly table...
        setmetatable(_G, {}) => -ERR ...readonly table...
        table.insert(cjson, 1) => -ERR ...readonly table...
        getmetatable(_G).__index = {} => -ERR ...readonly table...
        getmetatable(bit).__index = {} => -ERR ...readonly table...
        getmetatable('').__index.len = nil => -ERR ...readonly table...
        select(2, pairs(math)).pi = 3 => -ERR ...readonly table...
        loadstring('a = 1')() => -ERR ...readonly table...
        return cjson.encode_number_precision(1) => 1
        return cjson.encode(1.25) => "1.25"
        collectgarbage('setpause', 1) => nil
        return collectgarbage('setpause', 200) => 200
    "#,
    );
}

#[test]
fn a_script_reaches_no_file_process_or_bytecode() {
    evaluate_afresh(
        r#"
        local names = {} for name in pairs(_G) do names[#names + 1] = name end table.sort(names) return table.concat(names, ' ') => "ARGV KEYS _G _VERSION assert bit cjson cmsgpack collectgarbage coroutine error gcinfo getmetatable ipairs load loadstring math next os pairs pcall rawequal rawget rawset redis select server setmetatable string struct table tonumber tostring type unpack xpcall"
        return io => -ERR user_script:1: Script attempted to access nonexistent global variable 'io'...
        return {(next(os)), type(next(os, 'clock'))} => ["clock", "nil"]
        return table.foreach(os, function(name) return name end) => "clock"
        return type(loadstring(string.dump(function() end))) => "nil"
        local code = string.dump(function() end) return type(load(function() local c = code code = nil return c end)) => "nil"
        local code = {'return ', '7'} return load(function() return table.remove(code, 1) end)() => 7
    "#,
    );
}

#[test]
fn input_that_would_crash_lua_is_refused() {
    evaluate_afresh(
        r#"
        return unpack({1}, 0, 2147483647) => -ERR ...too many results to unpack...
        return ('a'):rep(300000):match(('a?'):rep(300000)) => -ERR ...pattern too complex...
        return #('a'):rep(2000):match(('a?'):rep(2000)) => 2000
        local t = {} t[1], t[2] = t, t return t => -ERR reached lua stack limit
        local t = 7 for i = 1, 220 do t = {map={t}} end return t => [1, [1, ...[1, 7]]...
        return #{pcall(string.byte, ('a'):rep(30), 1, 30)} => 31
        local t = {} t.a = t return cjson.encode(t) => -ERR ...excessive nesting (1001)...
        return {load(function() return {} end) or 0, (select(2, load(function() return {} end)))} => [0, "reader function must return a string"]
        load(1) => -ERR user_script:1: bad argument #1 to 'load' (function expected, got number)...
        loadstring({}) => -ERR user_script:1: bad argument #1 to 'loadstring' (string expected, got table)...
        local t = {} t[1] = t return cjson.encode(t) => -ERR ...excessive nesting (1001)...
        cjson.decode_max_depth(1e6) return cjson.decode(('['):rep(1e6)) => -ERR ...too many nested...
        return cmsgpack.unpack(('\145'):rep(1e6)) => -ERR ...Too many nested...
        return cmsgpack.unpack('\221\255\255\255\255') => -ERR ...Missing bytes in input...
    "#,
    );
}

#[test]
fn a_script_that_outgrows_its_memory_fails_and_the_next_one_runs() {
    let server = Server::volatile();
    let mut client = server.client();
    client.must("CONFIG SET script-max-memory 2mb");
    let wide = "local t = ('x'):rep(1000) for i = 1, 12 do t = {t, t, t, t} end";
    evaluate(
        &mut client,
        &format!(
            "
        local t = {{}} while true do t[#t + 1] = {{}} end => -ERR ...'script-max-memory'...
        {wide} return t => -ERR ...'script-max-memory'...
        {wide} return cjson.encode(t) => -ERR ...'script-max-memory'...
        {wide} return cmsgpack.pack(t) => -ERR ...'script-max-memory'...
        return #cjson.decode('[' .. ('[],'):rep(100000) .. '1]') => -ERR ...'script-max-memory'...
        return #('x'):rep(300000) => 300000
    "
        ),
    );
}

#[test]
fn json_follows_cjson() {
    evaluate_afresh(
        r#"
        return cjson.encode({1e15, 1/3, 1e14 - 1, 1e-5, -0.5, 0, {}, cjson.null, {1, nil, 3}}) => "[1e+15,0.33333333333333,99999999999999,1e-05,-0.5,0,{},null,[1,null,3]]"
        return cjson.encode({[1.5]='/\1\n'}) == [[{"1.5":"\/\u0001\n"}]] => 1
        return cjson.encode({[100]=1}) => -ERR user_script:1: Cannot serialise table: excessively sparse array...
        return cjson.encode(0/0) => -ERR user_script:1: Cannot serialise number: must not be NaN or Inf...
        return cjson.decode([[ {"a": [1e2, 0x10, "x\u00e9\ud83d\ude00\t", true]} ]]).a => [100, 16, "x\xc3\xa9\xf0\x9f\x98\x80\t", 1]
        return cjson.decode('[null]')[1] == cjson.null => 1
        return cjson.decode('{"a":1,}') => -ERR ...Expected object key string but found T_OBJ_END at character 8...
        return cjson.decode('"abc') => -ERR ...Expected value but found unexpected end of string at character 5...
        return cjson.decode([["a\ud800"]]) => -ERR ...found invalid unicode escape code at character 3...
        local text = ('{"a":'):rep(999) .. '{}' .. ('}'):rep(999) return cjson.encode(cjson.decode(text)) == text => 1
        return cjson.decode('[1] x') => -ERR ...Expected the end but found invalid token at character 5...
    "#,
    );
}

#[test]
fn binary_libraries_and_seeded_numbers_match_redis() {
    evaluate_afresh(
        r#"
        return cmsgpack.pack(1.5, {}, 2^32, -33, type, {a='b'}) == '\202\63\192\0\0\144\207\0\0\0\1\0\0\0\0\208\223\192\129\161a\161b' => 1
        return {cmsgpack.unpack(cmsgpack.pack(-2^40, {1, {'a'}}, true))} => [-1099511627776, [1, ["a"]], 1]
        return {cmsgpack.unpack_limit('abc', 1, 1)} => [2, 98]
        return {cmsgpack.unpack_one('abc', 2)} => [-1, 99]
        return struct.pack('>!4bihsc2c0xd', 1, 2, -3, 'ab', 'cde', 'fg', 1.5) == '\1\0\0\0\0\0\0\2\255\253ab\0cdfg\0\0\0\63\248\0\0\0\0\0\0' => 1
        return {struct.unpack('Bc0s<h', '\2abcd\0\254\255')} => ["ab", "cd", -2, 9]
        return struct.unpack('i', 'a') => -ERR user_script:1: bad argument #2 to 'unpack' (data string too short)...
        return {struct.unpack('c1c0', '2abc')} => ["ab", 4]
        return {bit.tobit(-1.5), bit.tobit(2^51 + 3), bit.tobit(2^63), bit.tobit(1/0)} => [-2, 2, 0, 0]
        return struct.size('!bdlT') => 32
        return {bit.tobit(2^32 + 5), bit.bor(1, 2, 4), bit.rshift(-1, 28), bit.arshift(-16, 2), bit.bswap(1)} => [5, 7, 15, -4, 16777216]
        return {bit.tohex(255, -4), bit.tohex(65535, -2^31)} => ["00FF", "0000FFFF"]
        math.randomseed(10) return {tostring(math.random()), math.random(100), math.random(5, 1000)} => ["0.87885112309775", 80, 483]
        return redis.sha1hex('') => "da39a3ee5e6b4b0d3255bfef95601890afd80709"
    "#,
    );
}

#[test]
fn flags_and_read_only_commands_keep_a_script_from_writing() {
    let server = Server::volatile();
    server.client().transcript(r##"
        EVAL_RO "redis.call('set', 'k', 1)" 0                     => -ERR Write commands are not allowed...
        EVAL "#!lua flags=no-writes\nredis.call('del', 'k')" 0    => -ERR Write commands ... @user_script:2.
        EVAL_RO "#!lua\nreturn 1" 0                               => -ERR Can not execute a script with write flag...
        EVAL_RO "#!lua flags=no-writes,allow-stale\nreturn 1" 0   => 1
        EVAL "#!lua flags=what\nreturn 1" 0                       => -ERR Unexpected flag in script shebang: what
        EVAL "#!perl\nreturn 1" 0                                 => -ERR Unexpected engine in script shebang: #!perl
    "##);
}

#[test]
fn a_killed_script_cannot_catch_its_death() {
    let server = Server::volatile();
    let (mut runner, mut other) = (server.client(), server.client());
    other.must("CONFIG SET busy-reply-threshold 1");
    for attempt in [
        "spin()",
        "redis.pcall('ping')",
        "pcall(spin)",
        "xpcall(spin, spin)",
        "coroutine.resume(coroutine.create(spin))",
        "pcall(coroutine.wrap(spin))",
        "load(spin)",
    ] {
        let script = format!("local function spin() while 1 do end end while 1 do {attempt} end");
        runner.send(words!["EVAL", script, 0]);
        wait_until_busy(&mut other);
        other.transcript("FUNCTION KILL => -BUSY ...\n SCRIPT KILL => +OK");
        runner
            .transcript("=> -ERR Script killed by user...\n EVAL \"return pcall(type, 1)\" 0 => 1");
    }
    other.transcript("SCRIPT KILL => -NOTBUSY ...");
}

#[test]
fn a_script_that_has_written_ends_only_with_the_server_and_leaves_nothing() {
    let mut server = Server::with("--busy-reply-threshold 1");
    let (mut runner, mut other) = (server.client(), server.client());
    runner.send(["EVAL", "redis.call('set', 'half', 1) while 1 do end", "0"]);
    wait_until_busy(&mut other);
    wait_until("the write", || other.call("FUNCTION KILL").to_string().starts_with("-UNKILLABLE"));
    other.transcript("SCRIPT KILL => -UNKILLABLE ...");
    other.send("SHUTDOWN NOSAVE");
    server.wait();
    server.restart();
    server.client().transcript("EXISTS half => 0");
}

#[test]
fn the_writes_of_a_script_are_one_transaction_even_if_it_lets_others_in() {
    let server = Server::with("--busy-reply-threshold 1");
    let script = "redis.call('set', 'early', 1) for _ = 1, 5e6 do end redis.call('set', 'late', 1)";
    server.client().must(["EVAL", script, "0"]);
    server.wait_for_output("Other clients are told BUSY");
    let aof = std::fs::read(aof_file(server.directory(), "incr")).unwrap();
    assert!(["MULTI", "early", "late", "EXEC"].map(|word| offset_of(&aof, word)).is_sorted());
}

#[test]
fn writes_of_scripts_and_libraries_survive_a_crash() {
    let mut server = Server::start();
    let mut client = server.client();
    client.must(words![
        "FUNCTION",
        "LOAD",
        library("saved", "add", "return redis.call('incr', keys[1])")
    ]);
    client.must("SAVE");
    client.must(words!["FUNCTION", "LOAD", library("gone", "never", "")]);
    client.must("FUNCTION DELETE gone");
    client.transcript(r#"
        FCALL add 1 n => 1
        EVAL "redis.call('incr', 'n') redis.call('set', 'undeclared', 1) error('late')" 0 => -ERR ...late...
    "#);
    server.restart();
    server.client().transcript(
        "
        FCALL ADD 1 n  => 3
        GET undeclared => \"1\"
        FCALL never 0  => -ERR Function not found
    ",
    );
}

#[test]
fn a_library_that_fails_to_load_changes_nothing() {
    let server = Server::volatile();
    let mut client = server.client();
    client.must(words!["FUNCTION", "LOAD", library("a", "f", "return args[1]")]);
    client.transcript(r##"
        FUNCTION LOAD "#!lua name=a\n"                            => -ERR Library 'a' already exists
        FUNCTION LOAD REPLACE "#!lua name=a\n"                    => -ERR No functions registered
        FUNCTION LOAD REPLACE "#!lua name=a\nx x"                 => -ERR Error compiling function: user_function:2: ...
        FUNCTION LOAD REPLACE "#!lua name=a\nredis.call('ping')"  => -ERR ...nonexistent global variable 'call'
        FUNCTION LOAD REPLACE "#!lua name=a\nwhile 1 do end"      => -ERR ...FUNCTION LOAD timeout
        FUNCTION LOAD "#!lua name=b\nredis.register_function('F', function() end)" => -ERR Function F already exists
        FUNCTION LOAD "#!lua name=b-c\n"                          => -ERR Library names can only contain...
        FUNCTION LOAD "#!js name=b\n"                             => -ERR Engine 'js' not found
        FCALL f 0 x                                               => "x"
        FCALL_RO f 0                                              => -ERR Can not execute a script with write flag...
    "##);
}

#[test]
fn libraries_are_listed_dumped_and_restored() {
    let server = Server::volatile();
    let mut client = server.client().resp3();
    let source = "#!lua name=a\nserver.register_function{function_name='f', description='d', \
                  flags={'no-writes'}, callback=function() return math.max(1, 2) end}";
    client.must(["FUNCTION", "LOAD", source]);
    let payload = client.must("FUNCTION DUMP");
    let restore = |client: &mut Client, policy: &str| {
        client.call(words!["FUNCTION", "RESTORE", payload.bytes(), policy])
    };
    assert_eq!(restore(&mut client, "APPEND").to_string(), "-ERR Library a already exists");
    client.must("FUNCTION FLUSH");
    client.must(words!["FUNCTION", "LOAD", library("b", "f", "return 1")]);
    assert_eq!(restore(&mut client, "REPLACE").to_string(), "-ERR Function f already exists");
    assert_eq!(restore(&mut client, "FLUSH"), Value::ok());
    client.transcript(r#"
        FUNCTION RESTORE damaged FLUSH => -ERR DUMP payload version or checksum are wrong
        FCALL_RO f 0                   => 2
        FUNCTION LIST LIBRARYNAME b*   => []
        FUNCTION LIST => [{"library_name": "a", "engine": "LUA", "functions": [{"name": "f", "description": "d", "flags": set[+no-writes]}]}]
    "#);
}

#[test]
fn an_overdue_function_is_described_and_killed() {
    let server = Server::volatile();
    let (mut runner, mut other) = (server.client(), server.client());
    other.must("CONFIG SET busy-reply-threshold 1");
    runner.must(words!["FUNCTION", "LOAD", library("a", "spin", "while 1 do end")]);
    runner.send("FCALL spin 0 x");
    wait_until_busy(&mut other);
    other.transcript(r#"
        FUNCTION STATS => ["running_script", ["name", "spin", "command", ["FCALL", "spin", "0", "x"], "duration_ms", ...], "engines", ["LUA", ["libraries_count", 1, "functions_count", 1]]]
        SCRIPT KILL    => -BUSY ...
        FUNCTION KILL  => +OK
    "#);
    runner.transcript("=> -ERR Script killed by user...");
}

#[test]
fn memory_over_its_limit_refuses_a_first_write_unless_the_script_allows_it() {
    let server = Server::volatile();
    server.client().transcript(
        r##"
        CONFIG SET maxmemory 1                                          => +OK
        EVAL "return redis.call('set', 'k', 1)" 0                       => -OOM ...
        EVAL "#!lua\nreturn 1" 0                                        => -OOM ...
        EVAL "#!lua flags=no-writes\nreturn 1" 0                        => 1
        EVAL "#!lua flags=allow-oom\nreturn redis.call('incr', 'k')" 0  => 1
        EVAL "redis.call('del', 'k') return redis.call('incr', 'k')" 0  => 1
    "##,
    );
}

#[test]
fn numbers_and_undeclared_keys_work_as_job_queues_expect() {
    evaluate_afresh(
        r#"
        return 42.9                                           => 42
        return 'x'..(10/2)                                    => "x5"
        return redis.call('set','n',1700000000000*4096+1)     => +OK
        return redis.call('get','n')                          => "6963200000000001"
        "#,
    );
}

#[test]
fn a_cached_script_is_shown_as_it_was_given() {
    Server::volatile().client().transcript(
        r##"
        SCRIPT LOAD "return 1"                               => "e0e1f9fabfc9d4800c877a703b823ac0578ff8db"
        SCRIPT SHOW E0E1F9FABFC9D4800C877A703B823AC0578FF8DB => "return 1"
        EVAL "#!LUA\nreturn 2" 0                             => 2
        SCRIPT SHOW 19268b0ea97fd9e27d88e901b01601d7e62c91d5 => "#!LUA\nreturn 2"
        SCRIPT FLUSH                                         => +OK
        SCRIPT SHOW e0e1f9fabfc9d4800c877a703b823ac0578ff8db => -NOSCRIPT No matching script.
        SCRIPT SHOW short                                    => -NOSCRIPT No matching script.
        "##,
    );
}

#[test]
fn script_debug_takes_the_name_of_the_one_engine() {
    Server::volatile().client().transcript(
        "
        SCRIPT DEBUG NO lua      => +OK
        SCRIPT DEBUG YES LUA     => -ERR amberkv has no Lua debugger
        SCRIPT DEBUG NO js       => -ERR No scripting engine found with name 'js' to enable debug
        SCRIPT DEBUG NO lua more => -ERR unknown subcommand or wrong number of arguments ...
        ",
    );
}

#[test]
fn an_empty_array_can_stay_one_through_cjson() {
    evaluate_afresh(
        r#"
        cjson.decode_array_with_array_mt(true) return cjson.encode(cjson.decode('[[],{},[1]]')) => "[[],{},[1]]"
        return cjson.encode(cjson.decode('[]'))                                   => "{}"
        return cjson.encode(setmetatable({1, 2, a = 3}, {__is_cjson_array = 1}))  => "[1,2]"
        return cjson.encode(setmetatable({}, {__is_cjson_array = false}))         => "{}"
        cjson.decode_array_with_array_mt(true) getmetatable(cjson.decode('[]')).__is_cjson_array = nil => nil
        cjson.decode_array_with_array_mt('on') return cjson.encode(cjson.decode('[]')) => "[]"
        "#,
    );
}

#[test]
fn a_script_can_tell_which_server_it_runs_on() {
    evaluate_afresh(
        r#"return {server.SERVER_NAME, server.VALKEY_VERSION, server.VALKEY_VERSION_NUM} => ["amberkv", "9.1.0", 590080]"#,
    );
}

#[test]
fn the_insecure_api_is_there_only_while_it_is_enabled() {
    let server = Server::start();
    let mut client = server.client();
    client.must(words!["FUNCTION", "LOAD", library("lib", "f", "return type(getfenv)")]);
    let absent = "-ERR ... nonexistent global variable ...";
    for (setting, reply) in [("no", absent), ("yes", r#""function""#), ("no", absent)] {
        client.must(words!["CONFIG", "SET", "lua-enable-insecure-api", setting]);
        client.transcript(format!("FCALL f 0 => {reply}"));
        for name in ["getfenv", "setfenv", "newproxy"] {
            evaluate(&mut client, &format!("return type({name}) => {reply}"));
        }
    }
}

#[test]
fn an_environment_can_be_changed_for_one_run() {
    let server = Server::with("--lua-enable-insecure-api yes");
    let mut client = server.client();
    evaluate(
        &mut client,
        "
        setfenv(1, {x = 4}) return x                                      => 4
        setfenv(1, {x = 4}) return x                                      => 4
        local set = setfenv set(1, {}) set(1, {}) return nothing()        => -ERR ... global 'nothing' ...
        local set = setfenv set(1, {}) set(1, {}) return nothing()        => -ERR ... global 'nothing' ...
        return setfenv(loadstring('y = 2 return y'), {})()                => 2
        local get = getfenv return setfenv(function() return get() end, {7})() => [7]
        local function f() setfenv(2, {x = 5}) end f() return x           => 5
        return {getfenv() == _G, getfenv(0) == _G, getfenv(2) == _G}      => [1, 1, 1]
        return {getfenv(pcall) == _G, getfenv(type) == _G, getfenv(3) == _G} => [1, 1, 1]
        getfenv(pcall).x = 1                                              => -ERR ... readonly table ...
        setfenv(0, {})                                                    => -ERR ... cannot change environment ...
        setfenv(pcall, {})                                                => -ERR ... cannot change environment ...
        setfenv(3, {})                                                    => -ERR ... cannot change environment ...
        setfenv(1)                                                        => -ERR ... (table expected, got no value) ...
        getfenv(-1)                                                       => -ERR ... (level must be non-negative) ...
        getfenv(2 ^ 32 + 1)                                               => -ERR ... (invalid level) ...
        local function f() getfenv(2) end local function g() return f() end g() => -ERR ... tail call at level 2 ...
        ",
    );
    let body = "local old = type setfenv(1, {}) return old(type)";
    client.must(words!["FUNCTION", "LOAD", library("lib", "f", body)]);
    client.transcript("FCALL f 0 => \"nil\" \n FCALL f 0 => \"nil\"");
}

#[test]
fn a_proxy_has_every_metamethod_but_a_finalizer() {
    evaluate(
        &mut Server::with("--lua-enable-insecure-api yes").client(),
        r#"
        return {type(newproxy()), cmsgpack.pack(newproxy(true)), newproxy()}      => ["userdata", "\xc0", nil]
        local p = newproxy(true) getmetatable(p).__len = function() return 3 end return #newproxy(p) => 3
        getmetatable(newproxy(true)).__gc = error                                 => -ERR ... cannot have a __gc ...
        local p = newproxy(true) getmetatable(p).__metatable = nil getmetatable(p).__gc = error => -ERR ... cannot have a __gc ...
        rawset(getmetatable(newproxy(true)), '__gc', error) return collectgarbage() => 0
        return cjson.encode(newproxy())                                           => -ERR ... userdata: type not supported ...
        return newproxy(1)                                                        => -ERR ... (boolean or proxy expected)...
        "#,
    );
}
