"""The data that servers start from: seeded, written once by Redis 7.0, then cached."""

import json
import logging
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from . import server
from .failure import expect
from .resp import Client
from .server import Data

log = logging.getLogger(__name__)

SEED = 1
HASH_KEY = "big"
HASH_FIELDS = 2_000_000
COLLECTION_MEMBERS = 1_000_000
# Expiry times in a file are absolute, and a cached file must not lose keys as it ages.
YEAR_2100 = 4_102_444_800

Scaled = Callable[[int], int]


@dataclass(frozen=True)
class Dataset:
    name: str
    fill: Callable[[Client, random.Random, Scaled], None]
    keys: Callable[[Scaled], int]
    as_aof: bool = False


def key(number: int) -> bytes:
    """The 16-byte name that redis-benchmark gives to this key."""
    return b"key:%012d" % number


def digits(source: random.Random, count: int) -> bytes:
    return b"%0*x" % (count, source.getrandbits(4 * count))


def pairs(
    source: random.Random, count: int, size: int = 64
) -> Iterator[tuple[bytes, bytes]]:
    return ((key(number), digits(source, size)) for number in range(count))


def _strings(name: str, count: int) -> Dataset:
    return Dataset(
        name,
        lambda client, source, scaled: client.spread(
            ["MSET"], pairs(source, scaled(count))
        ),
        lambda scaled: scaled(count),
    )


def _fill_aof(client: Client, source: random.Random, scaled: Scaled) -> None:
    client.pipeline(("SET", *pair) for pair in pairs(source, scaled(5_000_000)))


def _fill_hash(client: Client, source: random.Random, scaled: Scaled) -> None:
    fields = ((f"field:{n}", digits(source, 32)) for n in range(scaled(HASH_FIELDS)))
    client.spread(["HSET", HASH_KEY], fields)


def _fill_mixed(client: Client, source: random.Random, scaled: Scaled) -> None:
    def session(number: int) -> str:
        token = digits(source, 32).decode()
        seen = 1_700_000_000 + source.randrange(10**7)
        document = {"user": number, "token": token, "seen": seen, "role": "member"}
        return json.dumps(document, separators=(",", ":"))

    def profile(number: int) -> tuple[str | int, ...]:
        visits = source.randrange(1000)
        return (
            "name",
            f"user{number}",
            "email",
            f"user{number}@example.com",
            "visits",
            visits,
        )

    many, few = range(scaled(300_000)), range(scaled(100_000))
    client.pipeline(
        (
            "SET",
            f"session:{n}",
            session(n),
            "EXAT",
            YEAR_2100 + source.randrange(86_400),
        )
        for n in many
    )
    client.pipeline(("HSET", f"user:{n}", *profile(n)) for n in many)
    client.pipeline(
        ("RPUSH", f"feed:{n}", *source.sample(range(10**6), 20)) for n in few
    )
    client.pipeline(
        ("SADD", f"tags:{n}", *(f"tag{tag}" for tag in source.sample(range(1000), 8)))
        for n in few
    )
    members = (
        (source.randrange(10**9), f"player:{n}") for n in range(scaled(1_000_000))
    )
    client.spread(["ZADD", "ranking"], members)


def _fill_collections(client: Client, source: random.Random, scaled: Scaled) -> None:
    count = scaled(COLLECTION_MEMBERS)
    for name, first in (("left", 0), ("right", count // 2)):
        members = range(first, first + count)
        client.spread(["SADD", name], ([f"member:{n}"] for n in members))
    scores = source.sample(range(count), count)
    client.spread(
        ["ZADD", "ranking"], ((score, f"member:{n}") for n, score in enumerate(scores))
    )
    client.spread(["RPUSH", "numbers"], ([source.randrange(10**9)] for _ in scores))


STRINGS = _strings("strings", 5_000_000)
MILLION = _strings("million", 1_000_000)
TEN_MILLION = _strings("ten-million", 10_000_000)
MIXED = Dataset(
    "mixed", _fill_mixed, lambda scaled: 2 * (scaled(300_000) + scaled(100_000)) + 1
)
BIG_HASH = Dataset("big-hash", _fill_hash, lambda _: 1)
COLLECTIONS = Dataset("collections", _fill_collections, lambda _: 4)
SET_AOF = Dataset("aof", _fill_aof, STRINGS.keys, as_aof=True)


@dataclass(frozen=True)
class Store:
    """The cache of data files for one scale."""

    work: Path
    writer: Path
    scale: float

    def scaled(self, count: int) -> int:
        return max(1, round(count * self.scale))

    def get(self, dataset: Dataset) -> Data:
        suffix = "" if dataset.as_aof else ".rdb"
        path = self.work / f"{dataset.name}-{self.scale:g}{suffix}"
        data = Data(path, dataset.keys(self.scaled))
        if not path.exists():
            self._generate(dataset, data)
        return data

    def _generate(self, dataset: Dataset, data: Data) -> None:
        log.info("generating %s", data.path)
        directives = server.with_aof("everysec") if dataset.as_aof else {}
        with server.start([self.writer], self.work, None, directives) as writer:
            dataset.fill(writer.client, random.Random(SEED), self.scaled)
            expect("keys generated", writer.keys(), data.keys)
            if dataset.as_aof:
                # Closing the AOF flushes it.
                writer.client.call("CONFIG", "SET", "appendonly", "no")
                (writer.directory / server.AOF_DIRECTORY).rename(data.path)
            else:
                writer.client.call("SAVE")
                (writer.directory / server.SNAPSHOT).rename(data.path)
