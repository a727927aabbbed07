"""Cluster mode: a failover, moving slots, and what one node spends on slots."""

import os
import random
import signal
import time
from collections.abc import Callable, Mapping
from functools import cache, partial
from itertools import count, islice

from .. import nodes, probe
from ..datasets import BIG_HASH, HASH_FIELDS, HASH_KEY, SEED, STRINGS, digits, key
from ..failure import expect, wait_until
from ..figures import Figure
from ..nodes import ALL_SLOTS, FIRST_SLOTS, OTHER_SLOTS, Cluster, name_of, slot_of
from ..plan import Step, Trial
from ..processes import output_of
from ..resp import HOST, ReplyError
from ..server import Server, with_aof
from . import storage, throughput
from .moving import AFTERMATH_SECONDS

SHORT_TIMEOUT = {"cluster-node-timeout": "2000"}
DURABLE = {**SHORT_TIMEOUT, **with_aof("always")}
# A peer that moves the big hash is silent for over 2 s, and would be failed over.
LONG_TIMEOUT = {"cluster-node-timeout": "15000"}
MOVED_SLOTS = 1_000
MOVED_KEYS = 60_000

# Moves the lowest slots of a source to a target.
Move = Callable[[Trial, Server, Server, range], None]


@cache
def _keys_in(slots: range, wanted: int) -> list[bytes]:
    names = (name for name in map(key, count()) if slot_of(name) in slots)
    return list(islice(names, wanted))


def _takes_write(node: Server, name: bytes) -> bool:
    try:
        reply = node.client.call("SET", name, "after")
    except ReplyError as error:
        if str(error).startswith(("MOVED", "CLUSTERDOWN")):
            return False
        raise
    expect("SET", reply, b"OK")
    return True


def _failover(trial: Trial, primary: Server) -> list[float]:
    old, new = _keys_in(FIRST_SLOTS, 2)
    with nodes.around(trial, primary, SHORT_TIMEOUT) as cluster:
        replica = cluster.shards[0].replica
        primary.client.call("SET", old, "before")
        cluster.settle()
        expect("a write on the replica", _takes_write(replica, new), False)
        began = time.monotonic()
        os.kill(primary.pid, signal.SIGKILL)
        wait_until("the failover", lambda: _takes_write(replica, new))
        seconds = time.monotonic() - began
        expect("the earlier write", replica.client.call("GET", old), b"before")
        expect("the later write", replica.client.call("GET", new), b"after")
    return [seconds]


def _reshard(trial: Trial, source: Server, target: Server, slots: range) -> None:
    output_of(
        trial.tools / "redis-cli",
        *("--cluster", "reshard", f"{HOST}:{source.port}"),
        *("--cluster-from", name_of(source), "--cluster-to", name_of(target)),
        *("--cluster-slots", len(slots), "--cluster-yes"),
    )


def _migrate(trial: Trial, source: Server, target: Server, slots: range) -> None:
    ends = (slots[0], slots[-1])
    if trial.name == "valkey":
        source.client.call(
            "CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", *ends, "NODE", name_of(target)
        )
    else:
        target.client.call("CLUSTER", "MIGRATION", "IMPORT", *ends)
    wait_until(
        "the migration",
        lambda: all(nodes.owns(target, slots, node) for node in (target, source)),
        interval=0.002,
    )


def _expect_moved(cluster: Cluster, slots: range, keys: int) -> None:
    """Every node knows the new owner, and only that shard has the keys."""
    source, target, _ = (shard.primary for shard in cluster.shards)
    expect("the slots moved", nodes.owns(target, slots, target), True)
    kept = FIRST_SLOTS[len(slots) :]
    expect("the other slots stayed", nodes.owns(source, kept, source), True)
    expect("keys moved", target.keys(), keys)
    # After an atomic migration, the source drops its keys in the background.
    wait_until("the source to drop its keys", lambda: source.keys() == 0)
    wait_until(
        "every node to know the new owner",
        lambda: all(nodes.owns(target, slots, node) for node in cluster.nodes),
        nodes.POLL_SECONDS,
    )
    cluster.settle()


def _time_move(
    move: Move, directives: Mapping[str, str], trial: Trial, source: Server
) -> list[float]:
    slots, keys = FIRST_SLOTS[: trial.scaled(MOVED_SLOTS)], trial.scaled(MOVED_KEYS)
    generator = random.Random(SEED)
    by_slot: dict[int, dict[bytes, bytes]] = {}
    for name in _keys_in(slots, keys):
        by_slot.setdefault(slot_of(name), {})[name] = digits(generator, 64)

    with nodes.around(trial, source, directives) as cluster:
        for node in cluster.nodes:
            has_aof = node.client.field("persistence", "aof_enabled") == "1"
            expect("aof_enabled", has_aof, "appendonly" in directives)
        target = cluster.shards[1].primary
        source.client.pipeline(
            ("SET", *pair) for pairs in by_slot.values() for pair in pairs.items()
        )
        cluster.settle()
        began = time.monotonic()
        move(trial, source, target, slots)
        seconds = time.monotonic() - began
        _expect_moved(cluster, slots, keys)
        for pairs in by_slot.values():
            expect("values", target.client.array("MGET", *pairs), [*pairs.values()])
    return [seconds]


def _wait_during_reshard(trial: Trial, source: Server) -> list[float]:
    (stays,), (is_there,) = _keys_in(FIRST_SLOTS[1:], 1), _keys_in(OTHER_SLOTS[0], 1)
    with nodes.around(trial, source, LONG_TIMEOUT) as cluster:
        target = cluster.shards[1].primary
        with (
            probe.watching(source.port, ("GET", stays.decode())) as here,
            probe.watching(target.port, ("GET", is_there.decode())) as there,
        ):
            _reshard(trial, source, target, FIRST_SLOTS[:1])
            time.sleep(AFTERMATH_SECONDS)
        _expect_moved(cluster, FIRST_SLOTS[:1], keys=1)
        fields = target.client.number("HLEN", HASH_KEY)
        expect("fields moved", fields, trial.scaled(HASH_FIELDS))
    return [max(here.longest_ms(), there.longest_ms())]


def _pipelined(trial: Trial, node: Server) -> list[float]:
    nodes.wait_until_up(node)
    return throughput.pipelined(trial, node)


def _memory(trial: Trial, node: Server) -> list[float]:
    _, megabytes = storage.loaded(trial, node)
    nodes.wait_until_up(node)
    expect("keys", node.keys(), STRINGS.keys(trial.scaled))
    return [megabytes]


def _moving(
    group: str, figure: Figure, move: Move, directives: Mapping[str, str]
) -> Step:
    setup = nodes.primary(FIRST_SLOTS, directives)
    return Step(group, setup, [figure], partial(_time_move, move, directives))


STEPS = [
    Step(
        "cluster-failover",
        nodes.primary(FIRST_SLOTS, SHORT_TIMEOUT),
        [Figure("cluster_failover", "Cluster, failover", "s", 1)],
        _failover,
    ),
    _moving(
        "cluster-reshard",
        Figure("cluster_reshard", "Cluster, reshard of 1,000 slots", "s", 0.7),
        _reshard,
        SHORT_TIMEOUT,
    ),
    _moving(
        "cluster-durable",
        Figure("cluster_durable", "Cluster, durable reshard of 1,000 slots", "s", 0.7),
        _reshard,
        DURABLE,
    ),
    _moving(
        "cluster-atomic",
        Figure("cluster_atomic", "Cluster, atomic migration of 1,000 slots", "s"),
        _migrate,
        SHORT_TIMEOUT,
    ),
    Step(
        "cluster-wait",
        nodes.primary(FIRST_SLOTS, LONG_TIMEOUT, BIG_HASH),
        [
            Figure(
                "cluster_wait", "Cluster, longest wait as a big hash moves", "ms", 0.05
            )
        ],
        _wait_during_reshard,
    ),
    Step(
        "cluster-pipeline",
        nodes.primary(ALL_SLOTS, {}),
        [
            Figure("cluster_set", "Cluster, SET, pipelined", "ops/CPU-s", 2),
            Figure("cluster_get", "Cluster, GET, pipelined", "ops/CPU-s", 2),
        ],
        _pipelined,
    ),
    Step(
        "cluster-memory",
        nodes.primary(ALL_SLOTS, {}, STRINGS),
        [Figure("cluster_memory", "Cluster, memory, strings", "MB", 0.9)],
        _memory,
    ),
]
