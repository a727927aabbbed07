"""A bystander's longest wait while the server does housekeeping, and while it does nothing."""

import time
from collections.abc import Callable

from .. import load, probe
from ..datasets import STRINGS, key
from ..failure import expect, wait_until
from ..figures import Figure
from ..load import SET, Load
from ..plan import Setup, Step, Trial
from ..server import Server
from .storage import RANDOM_WRITES
from .throughput import fill

ALLOWED_MS_ABOVE_NOISE = 5
# The old files of an AOF are still being freed when its rewrite has ended.
AFTERMATH_SECONDS = 2
IDLE_WAIT = Figure(
    "idle_wait_long", "Longest wait in 10 s, idle server", "ms", compared=False
)
# Drawn from so many names, these SETs leave just over ten million keys.
GROWTH = Load(SET, 10_050_000, pipeline=16, clients=20, keyspace=2_000_000_000)


def _idle(trial: Trial, server: Server, seconds: float) -> probe.Waits:
    with probe.watching(server.port) as waits:
        time.sleep(trial.seconds(seconds))
    return waits


def _noise(trial: Trial, server: Server) -> list[float]:
    waits = _idle(trial, server, 1)
    return [waits.median_us(), waits.longest_ms()]


def _grow(trial: Trial, server: Server) -> list[float]:
    with probe.watching(server.port) as waits:
        fill(trial, server, GROWTH)
    return [waits.longest_ms()]


def _expire(trial: Trial, server: Server) -> list[float]:
    count, began = trial.scaled(1_000_000), time.time()
    server.client.pipeline(("SET", key(n), "x" * 64) for n in range(count))
    # Giving the keys their expiry takes as long as writing them did, unless the host slows.
    second = int(time.time() + 3 * (time.time() - began)) + 3
    server.client.pipeline(
        ("PEXPIREAT", key(n), 1000 * second + n % 1000) for n in range(count)
    )
    time.sleep(max(0, second - 0.5 - time.time()))
    with probe.watching(server.port) as waits:
        expect(
            "keys before their second",
            (server.keys(), time.time() < second),
            (count, True),
        )
        wait_until("the keys to expire", lambda: server.keys() == 0, interval=0.05)
    return [waits.longest_ms()]


def _await_rewrite(server: Server) -> None:
    def ended() -> bool:
        states = ("aof_rewrite_scheduled", "aof_rewrite_in_progress")
        return all(server.client.field("persistence", state) == "0" for state in states)

    wait_until("the AOF rewrite", ended, interval=0.05)
    expect(
        "rewrite", server.client.field("persistence", "aof_last_bgrewrite_status"), "ok"
    )


def switch_aof_on(server: Server) -> None:
    server.client.call("CONFIG", "SET", "appendonly", "yes")
    _await_rewrite(server)


def rewrite_aof(server: Server) -> None:
    def bases() -> set[str]:
        return {file.name for file in server.directory.glob("*/*.base.*")}

    old = bases()
    server.client.call("BGREWRITEAOF")
    _await_rewrite(server)
    expect("a new base file", bool(bases() - old), True)


def _rewrite(trial: Trial, server: Server) -> list[float]:
    switch_aof_on(server)
    with (
        load.beside(trial, server, RANDOM_WRITES),
        probe.watching(server.port) as waits,
    ):
        rewrite_aof(server)
        time.sleep(trial.seconds(AFTERMATH_SECONDS))
    return [waits.longest_ms()]


def _rewrite_beside_writer(trial: Trial, server: Server) -> list[float]:
    switch_aof_on(server)
    with probe.watching(server.port, probe.WRITE) as waits:
        rewrite_aof(server)
        time.sleep(trial.seconds(AFTERMATH_SECONDS))
    return [waits.longest_ms()]


def _step(
    setup: Setup, name: str, when: str, measure: Callable[[Trial, Server], list[float]]
) -> Step:
    label = f"Longest wait {when}"
    figure = Figure(name, label, "ms", limit=ALLOWED_MS_ABOVE_NOISE, baseline=IDLE_WAIT)
    return Step("stalls", setup, [figure], measure)


# For a server that loads a snapshot first and then has its AOF turned on.
AOF_LATER = {"appendfsync": "everysec", "auto-aof-rewrite-percentage": "0"}

NOISE = Step(
    "noise",
    Setup(),
    [
        Figure("idle_median", "Median GET, idle server", "µs", compared=False),
        Figure("idle_wait", "Longest wait in 1 s, idle server", "ms", compared=False),
    ],
    _noise,
)
STEPS = [
    Step(
        "stalls",
        Setup(),
        [IDLE_WAIT],
        lambda t, server: [_idle(t, server, 10).longest_ms()],
    ),
    _step(Setup(), "grow_wait", "while growing to 10M keys", _grow),
    _step(Setup(), "expire_wait", "while 1M keys expire", _expire),
    _step(Setup(STRINGS, AOF_LATER), "rewrite_wait", "during an AOF rewrite", _rewrite),
    Step(
        "stalls",
        Setup(STRINGS, AOF_LATER | {"appendfsync": "always"}),
        [
            Figure(
                "rewrite_sync_wait", "Longest durable SET during an AOF rewrite", "ms"
            )
        ],
        _rewrite_beside_writer,
    ),
]
