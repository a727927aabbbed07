"""SET and GET: pipelined, one at a time, and durable."""

import time
from dataclasses import replace
from functools import partial

from .. import load, probe
from ..failure import expect
from ..figures import Figure
from ..load import GET, SET, Load, Outcome
from ..plan import Setup, Step, Trial
from ..server import Server, with_aof

DURABLE = Setup(directives=with_aof("always"))
PIPELINED = Load(SET, 3_000_000, pipeline=64)


def fill(trial: Trial, server: Server, writes: Load) -> Outcome:
    """Runs SETs on an empty server."""
    outcome = load.run(trial, server, writes)
    outcome.expect_distinct("keys", server.keys())
    return outcome


def set_then_get(trial: Trial, server: Server, writes: Load) -> list[Outcome]:
    return [
        fill(trial, server, writes),
        load.run(trial, server, replace(writes, command=GET)),
    ]


def _pipelined(trial: Trial, server: Server) -> list[float]:
    return [
        outcome.per_cpu_second for outcome in set_then_get(trial, server, PIPELINED)
    ]


def per_second(writes: Load, trial: Trial, server: Server) -> list[float]:
    return [outcome.per_second for outcome in set_then_get(trial, server, writes)]


def _durable(writes: Load, trial: Trial, server: Server) -> list[float]:
    expect("aof_enabled", server.client.field("persistence", "aof_enabled"), "1")
    return [fill(trial, server, writes).per_second]


def _read_beside_writers(trial: Trial, server: Server) -> list[float]:
    server.client.call("SET", probe.KEY, "x" * 64)
    with (
        load.beside(trial, server, Load(SET, clients=4)),
        probe.watching(server.port) as waits,
    ):
        time.sleep(trial.seconds(1))
    return [waits.median_us()]


STEPS = [
    Step(
        "pipeline",
        Setup(),
        [
            Figure("set_pipelined", "SET, pipelined", "ops/CPU-s", 2),
            Figure("get_pipelined", "GET, pipelined", "ops/CPU-s", 2),
        ],
        _pipelined,
    ),
    Step(
        "plain",
        Setup(),
        [
            Figure("set_plain", "SET, no pipeline", "ops/s", 0.97),
            Figure("get_plain", "GET, no pipeline", "ops/s", 0.97),
        ],
        partial(per_second, Load(SET, 150_000)),
    ),
    Step(
        "durable",
        DURABLE,
        [Figure("set_durable", "Durable SET", "ops/s", 1.2)],
        partial(_durable, Load(SET, 60_000)),
    ),
    Step(
        "durable",
        DURABLE,
        [Figure("set_durable_16", "Durable SET, pipeline of 16", "ops/s", 1.5)],
        partial(_durable, Load(SET, 400_000, pipeline=16)),
    ),
    Step(
        "durable",
        DURABLE,
        [Figure("get_beside", "Median GET beside durable writers", "µs", 0.3)],
        _read_beside_writers,
    ),
]
