"""Moving data: MIGRATE, a full sync, and reading a snapshot offline."""

import re
import time

from .. import probe
from ..datasets import BIG_HASH, HASH_FIELDS, HASH_KEY, STRINGS
from ..failure import DEADLINE_SECONDS, expect, wait_until
from ..figures import SUBJECT, Figure
from ..plan import Setup, Step, Trial
from ..processes import output_of
from ..resp import HOST
from ..server import Server, warm

# The probe stays on after the reply, to see a value that is freed later.
AFTERMATH_SECONDS = 0.3


def _migrate(trial: Trial, source: Server) -> list[float]:
    with trial.start(Setup()) as target:
        with probe.watching(source.port) as here, probe.watching(target.port) as there:
            timeout = int(1e3 * DEADLINE_SECONDS)
            reply = source.client.call(
                "MIGRATE", HOST, target.port, HASH_KEY, 0, timeout
            )
            time.sleep(AFTERMATH_SECONDS)
        expect("MIGRATE", reply, b"OK")
        expect(
            "fields moved",
            target.client.number("HLEN", HASH_KEY),
            trial.scaled(HASH_FIELDS),
        )
        expect("keys left behind", source.keys(), 0)
    return [here.longest_ms(), there.longest_ms()]


def _delete(_: Trial, server: Server) -> list[float]:
    with probe.watching(server.port) as waits:
        expect("DEL", server.client.number("DEL", HASH_KEY), 1)
        time.sleep(AFTERMATH_SECONDS)
    expect("keys", server.keys(), 0)
    return [waits.longest_ms()]


def _full_sync(trial: Trial, primary: Server) -> list[float]:
    primary.client.call("CONFIG", "SET", "repl-diskless-sync-delay", 0)
    with trial.start(Setup()) as replica:
        began = time.monotonic()
        replica.client.call("REPLICAOF", HOST, primary.port)
        wait_until(
            "the full sync",
            lambda: replica.client.field("replication", "master_link_status") == "up",
        )
        keys = replica.keys()
        seconds = time.monotonic() - began
    expect("keys on the replica", keys, primary.keys())
    return [seconds]


def _inspect(trial: Trial, _: Server) -> list[float]:
    data = trial.store.get(STRINGS)
    warm(data.path)
    began = time.monotonic()
    if trial.name == SUBJECT:
        output = output_of(trial.binary, "inspect", data.path)
    else:
        output = output_of(trial.tools / "redis-check-rdb", data.path)
    seconds = time.monotonic() - began
    numbers = re.findall(r"\d+", output.replace(",", ""))
    expect("the key count in the output", str(data.keys) in numbers, True)
    return [seconds]


STEPS = [
    Step(
        "migrate",
        Setup(BIG_HASH),
        [
            Figure("migrate_source", "Longest wait during MIGRATE, source", "ms", 0.02),
            Figure("migrate_target", "Longest wait during MIGRATE, target", "ms", 0.02),
        ],
        _migrate,
    ),
    Step(
        "migrate",
        Setup(BIG_HASH),
        [Figure("delete_wait", "Longest wait during DEL of the big hash", "ms")],
        _delete,
    ),
    Step(
        "sync",
        Setup(STRINGS),
        [Figure("full_sync", "Full sync of strings", "s", 0.5)],
        _full_sync,
        shares=True,
    ),
    Step(
        "inspect",
        Setup(),
        [Figure("inspect", "inspect, against redis-check-rdb", "s", 1)],
        _inspect,
    ),
]
