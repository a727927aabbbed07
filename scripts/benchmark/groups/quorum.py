"""Writes that a replica must have synced, beside those that only the primary must."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from .. import load
from ..failure import expect, wait_until
from ..figures import SUBJECT, Figure
from ..load import Load
from ..plan import Setup, Step, Trial
from ..resp import HOST
from ..server import Server, with_aof

MEMBER = Setup(directives={**with_aof("always"), "repl-diskless-sync-delay": "0"})
REPLICAS = 2
SECONDS = 3
SET = ("--", "SET", "key:__rand_int__", "__data__")
# The peers get both in one round trip, which is the fastest way to use them.
SET_AND_WAIT = (*SET, ";", "WAITAOF", "1", "1", "0")


def _online(primary: Server) -> int:
    lines = primary.client.info("replication").values()
    return sum("state=online" in line for line in lines)


@contextmanager
def _group(trial: Trial, needed: int) -> Iterator[Server]:
    """A primary, with replicas that have each synced its data."""
    with ExitStack() as stack:
        primary, *replicas = (
            stack.enter_context(trial.start(MEMBER)) for _ in range(1 + REPLICAS)
        )
        for server in [primary, *replicas] if needed else []:
            server.client.call("CONFIG", "SET", "min-replicas-to-acknowledge", needed)
        for replica in replicas:
            replica.client.call("REPLICAOF", HOST, primary.port)
        wait_until("the replicas", lambda: _online(primary) == REPLICAS)
        primary.client.call("SET", "first", 1)
        primary.client.call("DEL", "first")
        expect("copies", primary.client.array("WAITAOF", 1, REPLICAS, 0), [1, REPLICAS])
        yield primary
        wait_until(
            "the replicas to have every key",
            lambda: all(replica.keys() == primary.keys() for replica in replicas),
        )


def _clients(primary: Server) -> int:
    return int(primary.client.field("clients", "connected_clients"))


def _writes(primary: Server) -> int:
    calls = primary.client.field("commandstats", "cmdstat_set").partition(",")[0]
    return int(calls.removeprefix("calls="))


def _rate(trial: Trial, is_confirmed: bool) -> float:
    """Taken while the load runs: a peer's last WAITAOF can idle for a second.

    Each client has one write in flight, so all but one of its writes are acknowledged.
    """
    waits = is_confirmed and trial.name != SUBJECT
    writes = Load(SET_AND_WAIT if waits else SET, is_sequence=True)
    with _group(trial, needed=int(is_confirmed and not waits)) as primary:
        with load.beside(trial, primary, writes):
            before, start = _writes(primary), time.monotonic()
            time.sleep(trial.seconds(SECONDS))
            rate = (_writes(primary) - before) / (time.monotonic() - start)
        wait_until("the load to end", lambda: _clients(primary) == 1)
        load.expect_distinct(
            "keys", primary.keys(), _writes(primary), trial.scaled(writes.keyspace)
        )
    return rate


def _compare(trial: Trial, _: Server) -> list[float]:
    order = [False, True] if trial.round % 2 == 0 else [True, False]
    rates = {is_confirmed: _rate(trial, is_confirmed) for is_confirmed in order}
    return [rates[False], rates[True], rates[True] / rates[False]]


STEPS = [
    Step(
        "quorum",
        Setup(),
        [
            Figure("set_replicated", "Durable SET, with two replicas", "ops/s"),
            Figure("set_confirmed", "SET, synced on one of two replicas", "ops/s", 1.5),
            Figure(
                "confirmed_share",
                "Share of that rate kept while waiting for one",
                "×",
                floor=0.6,
                compared=False,
            ),
        ],
        _compare,
    ),
]
