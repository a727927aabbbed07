"""Memory after the data has changed shape or a long mixed load, and eviction's cost."""

import random
import statistics
import time

from .. import load
from ..datasets import MILLION, SEED, key, pairs
from ..failure import expect
from ..figures import Figure
from ..load import Load
from ..plan import Setup, Step, Trial
from ..server import Server
from .stalls import AOF_LATER, rewrite_aof, switch_aof_on
from .storage import RANDOM_WRITES, save

# jemalloc, which the peers use, takes ten seconds to give freed pages back.
SETTLE_SECONDS = 12
NEW_SIZE = 200
SOAK_SECONDS = 600
SOAK_MIN_CYCLES = 4
VOLATILE_KEYS = 150
# Large enough that a client's buffers displace only a few of those keys.
VOLATILE_VALUE = "x" * 4000
VOLATILE_WRITES = Load(
    ["SET", "brief:__rand_int__", VOLATILE_VALUE, "EX", "3600"],
    50_000,
    pipeline=4,
    clients=1,
)

# Each addition has its removal, so the data stays the same size from one cycle to the next.
SOAK_MIX = [
    Load(command.split(), 200_000, pipeline=16, keyspace=keyspace)
    for command, keyspace in [
        (f"SET key:__rand_int__ {'x' * NEW_SIZE}", 1_000_000),
        ("GET key:__rand_int__", 1_000_000),
        (f"SET brief:__rand_int__ {'x' * 64} PX 500", 1_000_000),
        ("HSET hash:__rand_int__ field:__rand_int__ value", 200),
        ("HDEL hash:__rand_int__ field:__rand_int__", 200),
        ("SADD set element:__rand_int__", 50_000),
        ("SREM set element:__rand_int__", 50_000),
        ("ZADD zset __rand_int__ element:__rand_int__", 50_000),
        ("ZREM zset element:__rand_int__", 50_000),
        (f"LPUSH list {'x' * 64}", 1),
        ("RPOP list", 1),
    ]
]


def _settled(trial: Trial, server: Server, keys: int) -> list[float]:
    expect("keys", server.keys(), keys)
    time.sleep(trial.seconds(SETTLE_SECONDS))
    return [server.megabytes()]


def _delete(trial: Trial, server: Server) -> list[float]:
    keys = server.keys()
    doomed = random.Random(SEED).sample(range(keys), keys * 9 // 10)
    server.client.spread(["DEL"], ([key(number)] for number in doomed))
    return _settled(trial, server, keys - len(doomed))


def _overwrite(trial: Trial, server: Server) -> list[float]:
    keys = server.keys()
    server.client.spread(["MSET"], pairs(random.Random(SEED), keys, NEW_SIZE))
    expect("STRLEN", server.client.number("STRLEN", key(keys - 1)), NEW_SIZE)
    return _settled(trial, server, keys)


def _evict(trial: Trial, server: Server) -> list[float]:
    client = server.client
    client.call("CONFIG", "SET", "maxmemory", 0, "maxmemory-policy", "volatile-lru")
    for number in range(VOLATILE_KEYS):
        client.call("SET", f"first:{number}", VOLATILE_VALUE, "EX", 3600)
    client.call("CONFIG", "SET", "maxmemory", client.field("memory", "used_memory"))
    before = int(client.field("stats", "evicted_keys"))
    outcome = load.run(trial, server, VOLATILE_WRITES)
    evicted = int(client.field("stats", "evicted_keys")) - before
    expect("most writes evicted a key", evicted > outcome.requests / 2, True)
    return [1e6 / outcome.per_second]


def _evict_after_persist(trial: Trial, server: Server) -> list[float]:
    keys = range(server.keys())
    server.client.pipeline(("EXPIRE", key(number), 3600) for number in keys)
    server.client.pipeline(("PERSIST", key(number)) for number in keys)
    # The peers shrink their table of expiries in the background.
    time.sleep(trial.seconds(SETTLE_SECONDS))
    return _evict(trial, server)


def _soak(trial: Trial, server: Server) -> list[float]:
    switch_aof_on(server)
    samples: list[float] = []
    deadline = time.monotonic() + trial.seconds(SOAK_SECONDS)
    while time.monotonic() < deadline or len(samples) < SOAK_MIN_CYCLES:
        for part in SOAK_MIX:
            load.run(trial, server, part)
        with load.beside(trial, server, RANDOM_WRITES):
            save(server)
            rewrite_aof(server)
        samples.append(server.megabytes())
    # The first quarter is the climb to a steady state.
    quarter = len(samples) // 4
    early = statistics.median(samples[quarter : 2 * quarter])
    late = statistics.median(samples[-quarter:])
    return [late, 100 * late / early]


STEPS = [
    Step(
        "churn",
        Setup(MILLION),
        [Figure("memory_deleted", "Memory after deleting 90% of keys", "MB", 1)],
        _delete,
    ),
    Step(
        "churn",
        Setup(MILLION),
        [Figure("memory_resized", "Memory after resizing every value", "MB", 1)],
        _overwrite,
    ),
    Step(
        "churn",
        Setup(MILLION),
        [Figure("evict_volatile", "SET that evicts one of 150 volatile keys", "µs")],
        _evict,
    ),
    Step(
        "churn",
        Setup(MILLION),
        [Figure("evict_persisted", "The same, if all keys once had a TTL", "µs")],
        _evict_after_persist,
    ),
    Step(
        "soak",
        Setup(MILLION, AOF_LATER),
        [
            Figure("soak_memory", "Memory after a ten-minute soak", "MB"),
            Figure(
                "soak_level",
                "The same, of its early level",
                "%",
                limit=105,
                compared=False,
            ),
        ],
        _soak,
        once=True,
    ),
]
