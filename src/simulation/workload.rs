//! Random writes and reads over a few keys of every kind.

use fastrand::Rng;

use crate::resp::encode_command;

/// `@x` is one of three keys of family x, `#` a small number, `~` a short time in milliseconds and
/// `%` a value of any length. A command reads the first key that it names.
#[rustfmt::skip]
const WRITES: &[&str] = &[
    "SET @s %", "SET @s % PX ~", "SET @s % NX", "APPEND @s %", "GETDEL @s", "MSET @s % @s %",
    "SETBIT @s # 1", "GETEX @s PX ~", "INCR @n", "INCRBYFLOAT @f 0.5", "PFADD @p % %",
    "INCREX @n UBOUND 9 SATURATE PX ~ ENX", "SET @s % IFNE %", "DELEX @s IFNE %",
    "RPUSH @l % %", "LPOP @l", "LMOVE @l @l LEFT RIGHT", "LTRIM @l 1 -1", "SORT @l ALPHA STORE @l",
    "SADD @e # % #", "SPOP @e", "SUNIONSTORE @e @e @e", "HSET @h # % # %", "HDEL @h #",
    "HPEXPIRE @h ~ FIELDS 2 # #", "ZADD @z # % # %", "ZINCRBY @z 1.5 #", "ZPOPMIN @z",
    "GEOADD @z # # %", "XADD @x * f %", "XADD @x MAXLEN ~ 2 * f %", "XGROUP CREATE @x g 0 MKSTREAM",
    "XREADGROUP GROUP g c# COUNT 1 STREAMS @x >", "XAUTOCLAIM @x g c# 0 0",
    "XADD @x IDMP p# i# * f %", "XREADGROUP GROUP g c# CLAIM 0 COUNT 2 STREAMS @x >",
    "ARSET @a # % %", "ARRING @a # %", "ARINSERT @a %", "ARDELRANGE @a # #", "ARSEEK @a #",
    "DEL @s @l", "RENAME @l @l", "COPY @h @h REPLACE", "MOVE @z 1", "PEXPIRE @e ~", "PERSIST @s",
    "EVAL redis.call('incr',KEYS[1]);redis.call('rpush',KEYS[2],ARGV[1]) 2 @n @l %",
];
const RARE_WRITES: &[&str] = &["FLUSHDB", "FLUSHALL ASYNC"];
#[rustfmt::skip]
const READS: &[&str] = &[
    "GET @s", "GET @n", "EXISTS @l", "LRANGE @l 0 -1", "SCARD @e", "HGETALL @h", "ZCARD @z",
    "XLEN @x", "PTTL @s", "DUMP @z", "ARSCAN @a 0 99",
];

#[derive(Default)]
pub struct Requests {
    pub bytes: Vec<u8>,
    /// The keys that the replies certainly show.
    pub shown: Vec<Vec<u8>>,
}

impl Requests {
    pub fn of(random: &mut Rng, templates: &[&str]) -> Self {
        let mut requests = Self::default();
        templates.iter().for_each(|template| requests.add(random, template));
        requests
    }

    pub fn read(random: &mut Rng) -> Self {
        let template = READS[random.usize(..READS.len())];
        Self::of(random, &[template])
    }

    /// One write, or a transaction of several.
    pub fn write(random: &mut Rng) -> Self {
        let count = [1, 1, 1, 2, 4][random.usize(..5)];
        let pick = |_| {
            let choices = if random.u8(..60) == 0 { RARE_WRITES } else { WRITES };
            choices[random.usize(..choices.len())]
        };
        let mut templates: Vec<_> = (0..count).map(pick).collect();
        if count > 1 {
            templates.insert(0, "MULTI");
            templates.push("EXEC");
        }
        Self::of(random, &templates)
    }

    fn add(&mut self, random: &mut Rng, template: &str) {
        let mut first_key = None;
        let is_approximate_trim = template.contains("MAXLEN");
        let words = template.split(' ').map(|word| match word.as_bytes() {
            [b'@', family] => {
                let key = vec![*family, random.u8(b'0'..b'3')];
                first_key.get_or_insert(key.clone());
                key
            }
            [start @ .., b'#'] => [start, &[random.u8(b'1'..b'6')]].concat(),
            b"~" if !is_approximate_trim => random.u32(1..400).to_string().into_bytes(),
            // Now and then a value that looks like the AOF's own lines.
            b"%" if random.u8(..20) == 0 => {
                b"\r\n#amberkv 1 0000\r\n*1\r\n$8\r\nFLUSHALL\r\n".to_vec()
            }
            b"%" => {
                let longest = [4, 4, 30, 200][random.usize(..4)];
                (0..random.usize(..longest)).map(|_| random.u8(..)).collect()
            }
            literal => literal.to_vec(),
        });
        let words: Vec<_> = words.collect();
        encode_command(&mut self.bytes, &[], words);
        self.shown.extend(first_key);
    }
}
