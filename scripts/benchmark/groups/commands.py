"""The other common commands, pipelined, each checked by what it leaves in the data."""

import random
from collections.abc import Callable

from .. import load
from ..datasets import SEED
from ..failure import expect
from ..figures import Figure
from ..load import Load, Outcome
from ..plan import Setup, Step, Trial
from ..server import Server

KEY = "key:__rand_int__"
ELEMENT = "element:__rand_int__"
VALUE = "x" * 64
SCRIPT = "return redis.call('SET', KEYS[1], ARGV[1])"
# Strings of 1.2 KB that differ only in the middle, where stock Lua's hash does not look.
LONG_STRINGS = """
local side, seen, count = string.rep('x', 600), {}, 0
for number = 1, tonumber(ARGV[1]) do
  local text = side .. (100000 + number) .. side
  if not seen[text] then seen[text], count = true, count + 1 end
end
return count
"""

Measure = Callable[[Trial, Server], Outcome]


def _pipelined(requests: int, *command: str) -> Load:
    return Load(command, requests, pipeline=64)


def _adding(requests: int, count: list[str], *command: str, draws: int = 1) -> Measure:
    """A command that adds random names, of which `count` gives the number."""

    def measure(trial: Trial, server: Server) -> Outcome:
        outcome = load.run(trial, server, _pipelined(requests, *command))
        outcome.expect_distinct(count[0], server.client.number(*count), draws)
        return outcome

    return measure


def _appending(requests: int, length: str, *command: str) -> Measure:
    def measure(trial: Trial, server: Server) -> Outcome:
        outcome = load.run(trial, server, _pipelined(requests, *command))
        expect(length, server.client.number(length, command[1]), outcome.requests)
        return outcome

    return measure


def _drain(trial: Trial, server: Server, pops: Load, length: str) -> Outcome:
    """Pops all but one element, which shows that every pop had something to take."""
    outcome = load.run(trial, server, pops)
    expect(length, server.client.number(length, pops.command[1]), 1)
    return outcome


def _lpop(trial: Trial, server: Server) -> Outcome:
    pops = _pipelined(1_000_000, "LPOP", "list")
    server.client.spread(
        ["RPUSH", "list"], [[VALUE]] * (load.requests_of(trial, pops) + 1)
    )
    return _drain(trial, server, pops, "LLEN")


def _zpopmin(trial: Trial, server: Server) -> Outcome:
    pops, source = _pipelined(300_000, "ZPOPMIN", "zset"), random.Random(SEED)
    numbers = range(load.requests_of(trial, pops) + 1)
    members = ((source.randrange(load.KEYSPACE), b"element:%012d" % n) for n in numbers)
    server.client.spread(["ZADD", "zset"], members)
    return _drain(trial, server, pops, "ZCARD")


def _lrange(trial: Trial, server: Server) -> Outcome:
    reads = _pipelined(64_000, "LRANGE", "list", "0", "99")
    server.client.spread(["RPUSH", "list"], [[VALUE]] * 10_000)
    expect("LRANGE", server.client.call(*reads.command), [VALUE.encode()] * 100)
    return load.run(trial, server, reads)


def _evalsha(trial: Trial, server: Server) -> Outcome:
    digest = server.client.text("SCRIPT", "LOAD", SCRIPT)
    return _adding(200_000, ["DBSIZE"], "EVALSHA", digest, "1", KEY, VALUE)(
        trial, server
    )


def _long_strings(trial: Trial, server: Server) -> Outcome:
    digest = server.client.text("SCRIPT", "LOAD", LONG_STRINGS)
    count = trial.scaled(20_000)
    builds = Load(["EVALSHA", digest, "0", str(count)], 32, pipeline=4, clients=2)
    expect("distinct strings", server.client.number(*builds.command), count)
    return load.run(trial, server, builds)


def _sort(trial: Trial, server: Server) -> Outcome:
    numbers = random.Random(SEED).sample(range(10**9), trial.scaled(100_000))
    server.client.spread(["RPUSH", "numbers"], ([number] for number in numbers))
    ordered = [b"%d" % number for number in sorted(numbers)]
    expect("SORT", server.client.call("SORT", "numbers"), ordered)
    return load.run(trial, server, Load(["SORT", "numbers"], 16, pipeline=4, clients=2))


def _arrays(trial: Trial, server: Server) -> list[float]:
    """Random indexes of one array, which is nearly full by the time that it is read."""
    arset = ("ARSET", "array", "__rand_int__", VALUE)
    writes = _adding(3_000_000, ["ARCOUNT", "array"], *arset)(trial, server)
    reads = load.run(
        trial, server, _pipelined(3_000_000, "ARGET", "array", "__rand_int__")
    )
    return [writes.per_cpu_second, reads.per_cpu_second]


def _step(label: str, measure: Measure) -> Step:
    figure = Figure(label.split()[0].lower(), label, "ops/CPU-s", 1.2)
    return Step(
        "commands",
        Setup(),
        [figure],
        lambda trial, server: [measure(trial, server).per_cpu_second],
    )


STEPS = [
    _step("INCR", _adding(1_000_000, ["DBSIZE"], "INCR", KEY)),
    _step("LPUSH", _appending(1_000_000, "LLEN", "LPUSH", "list", VALUE)),
    _step("LPOP", _lpop),
    _step("SADD", _adding(1_000_000, ["SCARD", "set"], "SADD", "set", ELEMENT)),
    _step("HSET", _adding(500_000, ["HLEN", "hash"], "HSET", "hash", ELEMENT, VALUE)),
    _step(
        "ZADD",
        _adding(300_000, ["ZCARD", "zset"], "ZADD", "zset", "__rand_int__", ELEMENT),
    ),
    _step("ZPOPMIN", _zpopmin),
    _step("LRANGE_100", _lrange),
    _step(
        "MSET of 10 keys",
        _adding(100_000, ["DBSIZE"], "MSET", *[KEY, VALUE] * 10, draws=10),
    ),
    _step("XADD", _appending(500_000, "XLEN", "XADD", "stream", "*", "field", VALUE)),
    Step(
        "commands",
        Setup(),
        [
            Figure(name.lower(), name, "ops/CPU-s", 1.2, peers=("redis",))
            for name in ("ARSET", "ARGET")
        ],
        _arrays,
    ),
    _step("EVALSHA of one SET", _evalsha),
    _step("Script that builds 20,000 long strings", _long_strings),
    _step("SORT of 100,000 numbers", _sort),
]
