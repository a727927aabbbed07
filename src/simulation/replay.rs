//! Every command that can write, from the command table, must have a case here that shows the AOF
//! replaying it to the same state, later and with other random choices.

use std::time::Duration;

use super::{FakeDisk, Machine, config};
use crate::clock::Micros;
use crate::commands::Flag;

const SETUP: &str = "\
    SET s 10 \n SET volatile v EX 1000 \n RPUSH l c a b \n SADD e a b c d e f g \n SADD e2 a z \n\
    HSET h a 1 b 2 \n HEXPIRE h 1000 FIELDS 1 b \n ZADD z 1 a 2 b 3 c \n ZADD z2 0 a 0 b \n\
    GEOADD g 10 20 a \n PFADD p a \n XADD x 1-1 f v \n XADD x 2-1 f v \n XGROUP CREATE x g 0 \n\
    XREADGROUP GROUP g c COUNT 1 STREAMS x > \n ARINSERT r a b c \n\
    FUNCTION LOAD \"#!lua name=lib\\nredis.register_function('pop', function(k) return redis.call('spop', k[1]) end)\" \n\
    SCRIPT LOAD \"return redis.call('spop', 'e')\" \n";

/// `$payload`, `$library` and `$script` stand for a dump of each, and a script's digest.
#[rustfmt::skip]
const CASES: &[&str] = &[
    "SET n v EX 100", "SETNX n v", "SETEX n 100 v", "PSETEX n 100000 v", "GETSET s v", "GETDEL s",
    "GETEX s EX 100", "MSET a 1 b 2", "MSETNX a 1 b 2", "MSETEX 1 a 1 EX 100", "DELIFEQ s 10",
    "APPEND s x", "SETRANGE s 5 x", "INCR s", "DECR s", "INCRBY s 5", "DECRBY s 5",
    "INCRBYFLOAT s 0.1", "SETBIT s 70 1", "BITOP NOT n s", "BITFIELD s INCRBY u8 0 1", "PFADD p b",
    "PFMERGE n p", "PFCOUNT p", "PFDEBUG TODENSE p", "DELEX s IFEQ 10", "SET s v IFNE 0 EX 100",
    "INCREX s UBOUND 3 SATURATE EX 100", "INCREX s BYFLOAT 0.1", "SET s v PXAT 1",
    "ZUNIONSTORE n 2 z e AGGREGATE COUNT", "GEOSEARCHSTORE n g BYPOLYGON 3 9 19 9 22 12 19",
    "DEL s", "UNLINK s", "RENAME s n", "RENAMENX s n", "COPY s n DB 1", "MOVE s 1", "EXPIRE s 100",
    "PEXPIRE s 100000", "EXPIREAT s 9000000000", "PEXPIREAT s 1", "PERSIST volatile",
    "SORT e BY nosort STORE n", "RESTORE n 100000 $payload", "RESTORE-ASKING n 0 $payload",
    "SORT e BY missing:* ALPHA LIMIT 1 3 STORE l", "SORT e BY missing:* ALPHA LIMIT 9 1 STORE l",
    "MIGRATE target 1 s 0 1000", "FLUSHDB", "FLUSHALL", "SWAPDB 0 1",
    "LPUSH l x", "RPUSH l x", "LPUSHX l x", "RPUSHX l x", "LPOP l", "RPOP l 2", "LMPOP 1 l LEFT",
    "BLPOP l 0", "BRPOP l 0", "BLMPOP 0 1 l RIGHT", "LMOVE l n LEFT LEFT", "RPOPLPUSH l l",
    "BLMOVE l n LEFT LEFT 0", "BRPOPLPUSH l n 0", "LSET l 0 x", "LINSERT l AFTER a x", "LREM l 0 a",
    "LTRIM l 1 1",
    "SADD e x", "SREM e a", "SPOP e 2", "SMOVE e n a", "SINTERSTORE n e e2", "SUNIONSTORE n e e2",
    "SDIFFSTORE n e e2",
    "HSET h x 1", "HMSET h x 1", "HSETNX h x 1", "HDEL h a", "HINCRBY h b 1", "HINCRBYFLOAT h b 0.1",
    "HEXPIRE h 100 FIELDS 1 a", "HPEXPIRE h 100000 FIELDS 1 a", "HEXPIREAT h 9000000000 FIELDS 1 a",
    "HPEXPIREAT h 1 FIELDS 1 a", "HPERSIST h FIELDS 1 b", "HGETEX h EX 100 FIELDS 1 a",
    "HGETDEL h FIELDS 1 a", "HSETEX h EX 100 FIELDS 1 x 1",
    "ZADD z 5 x", "ZINCRBY z 0.1 a", "ZREM z a", "ZPOPMIN z", "ZPOPMAX z", "ZMPOP 1 z MIN",
    "BZPOPMIN z 0", "BZPOPMAX z 0", "BZMPOP 0 1 z MAX", "ZREMRANGEBYRANK z 0 0",
    "ZREMRANGEBYSCORE z 1 1", "ZREMRANGEBYLEX z2 - [a", "ZRANGESTORE n z 0 1", "ZUNIONSTORE n 2 z e",
    "ZINTERSTORE n 2 z e", "ZDIFFSTORE n 2 z z2", "ZUNIONSTORE z 3 z z2 e WEIGHTS 0.1 0.2 0.3",
    "ZREMRANGEBYLEX z (a [b", "ZRANGESTORE z z 9 9 BYSCORE", "ZADD z GT 0x10 0x1", "GEOADD g 0xa 2 0xa",
    "GEOADD g 11 21 b", "GEORADIUS g 10 20 1 km STORE n", "GEORADIUSBYMEMBER g a 1 km STOREDIST n",
    "GEOSEARCHSTORE n g FROMMEMBER a BYRADIUS 1 km",
    "XADD x * f v", "XDEL x 1-1", "XDELEX x DELREF IDS 1 1-1", "XTRIM x MAXLEN 1", "XSETID x 9-9",
    "XACK x g 1-1", "XACKDEL x g IDS 1 1-1", "XCLAIM x g d 0 1-1", "XAUTOCLAIM x g d 0 0",
    "XTRIM x MAXLEN 0 DELREF", "XADD x DELREF MAXLEN 1 * f v", "XDELEX x IDS 2 1-1 7-7",
    "XREADGROUP GROUP g d STREAMS x >", "XGROUP CREATE x n $", "XGROUP SETID x g $",
    "XADD x IDMP p i * f v", "XADD x IDMPAUTO p MAXLEN 0 * f v", "XCFGSET x IDMP-DURATION 5",
    "XIDMPRECORD x p i 1-1", "XNACK x g SILENT IDS 2 2-1 1-1 FORCE",
    "XREADGROUP GROUP g d CLAIM 0 STREAMS x >",
    "XGROUP DESTROY x g", "XGROUP CREATECONSUMER x g d", "XGROUP DELCONSUMER x g c",
    "ARSET r 70 x", "ARMSET r 1 x 9 y", "ARINSERT r x", "ARRING r 2 x", "ARSEEK r 1", "ARDEL r 1",
    "ARDELRANGE r 9 1",
    "EVAL \"redis.call('spop', 'e'); redis.call('set', 'n', redis.call('time')[1])\" 0",
    "EVALSHA $script 0", "FCALL pop 1 e", "FUNCTION DELETE lib", "FUNCTION FLUSH",
    "FUNCTION LOAD \"#!lua name=new\\nredis.register_function('f', function() end)\"",
    "FUNCTION RESTORE $library FLUSH",
];

fn expand(case: &str) -> String {
    use crate::config::quote;
    let payload = crate::rdb::dump(&crate::value::Str::object(b"", b"v", None), (&config()).into());
    let library = b"#!lua name=other\nredis.register_function('f', function() end)".to_vec();
    let script = sha1_smol::Sha1::from("return redis.call('spop', 'e')").digest().to_string();
    let case = case.replace("$payload", &quote(&payload)).replace("$script", &script);
    case.replace("$library", &quote(&crate::rdb::dump_libraries(&[library]))) + "\n"
}

#[test]
fn the_aof_replays_each_write_command_to_the_same_state() {
    for case in CASES {
        let disk = FakeDisk::new(&config().dir, 1);
        disk.state().now = Micros(1_800_000_000_000_000);
        let mut machine = Machine::start(config(), &disk, 1).unwrap();
        let client = machine.connect();
        let state = |it: &mut Machine| (it.contents(), it.executor().scripts.libraries());
        machine.call(client, SETUP.as_bytes());
        let before = state(&mut machine);
        machine.send(client, expand(case).as_bytes());
        for (id, _) in machine.executor().clients.take_dials() {
            machine.send(id, b"+OK\r\n");
            machine.send(id, b"+OK\r\n");
        }
        let (reply, after) = (machine.call(client, b""), state(&mut machine));
        machine.turn(Duration::from_secs(7));
        let now = machine.now();
        let is_same = |first: &(super::Contents, _), second: &(_, _)| {
            first.0.differences(&second.0, now).is_empty() && first.1 == second.1
        };
        assert!(!is_same(&before, &after), "{case} changed nothing: {}", reply.escape_ascii());
        disk.cut_power();
        let replayed = state(&mut Machine::start(config(), &disk, 2).unwrap());
        assert!(is_same(&replayed, &after), "{case} replayed as {replayed:?}, not {after:?}");
    }
}

#[test]
fn every_command_that_can_write_has_a_case() {
    let table = crate::executor::command_table(&[]).unwrap();
    let can_write = |command: &crate::commands::CommandRef| {
        command.is(Flag::Write) || command.is(Flag::MayReplicate) && !command.is(Flag::PubSub)
    };
    // These are tested on cluster nodes.
    let is_for_clients = |name: &str| name != "trimslots" && !name.starts_with("cluster|");
    for command in table.all().filter(can_write).filter(|it| is_for_clients(it.name)) {
        let name = command.name.replace('|', " ").to_uppercase();
        let is_for_it = |case: &&str| format!("{case} ").starts_with(&format!("{name} "));
        assert!(CASES.iter().any(is_for_it), "{name} has no case");
    }
}
