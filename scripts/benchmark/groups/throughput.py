"""SET and GET: pipelined, one at a time, durable, and with I/O threads."""

import time
from dataclasses import replace
from functools import partial

from .. import load, probe, processes
from ..failure import expect
from ..figures import Figure
from ..load import GET, SET, Load, Outcome
from ..plan import Setup, Step, Trial
from ..server import Server, with_aof

DURABLE = Setup(directives=with_aof("always"))
# Each sync returns 2 ms late, which is about what a cloud volume takes.
SYNCS = "fsync,fdatasync"
DELAY = ("-e", f"trace={SYNCS}", "-e", f"inject={SYNCS}:delay_exit=2000")
SLOW_DISK = replace(DURABLE, launcher=("strace", "-f", "--seccomp-bpf", *DELAY))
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


def pipelined(trial: Trial, server: Server) -> list[float]:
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


def _on_slow_disk(key: str, who: str, writes: Load, target: float) -> Step:
    figure = Figure(f"set_slow_{key}", f"Slow disk, SET from {who}", "ops/s", target)
    return Step("slow-disk", SLOW_DISK, [figure], partial(_durable, writes))


def _with_io_threads(trial: Trial, server: Server) -> list[float]:
    before = processes.main_thread_seconds(server.pid)
    outcome = fill(trial, server, Load(SET, 400_000, clients=trial.scaled(500)))
    seconds = processes.main_thread_seconds(server.pid) - before
    return [outcome.requests / seconds, outcome.per_second]


STEPS = [
    Step(
        "pipeline",
        Setup(),
        [
            Figure("set_pipelined", "SET, pipelined", "ops/CPU-s", 3),
            Figure("get_pipelined", "GET, pipelined", "ops/CPU-s", 2.5),
        ],
        pipelined,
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
        [Figure("set_durable", "Durable SET", "ops/s", 1.05)],
        partial(_durable, Load(SET, 60_000)),
    ),
    Step(
        "durable",
        DURABLE,
        [Figure("set_durable_16", "Durable SET, pipeline of 16", "ops/s", 2)],
        partial(_durable, Load(SET, 400_000, pipeline=16)),
    ),
    Step(
        "durable",
        DURABLE,
        [Figure("get_beside", "Median GET beside durable writers", "µs", 0.3)],
        _read_beside_writers,
    ),
    _on_slow_disk("1", "1 client", Load(SET, 1_000, clients=1), 0.95),
    _on_slow_disk("2", "2 clients", Load(SET, 1_500, clients=2), 1.7),
    _on_slow_disk("50", "50 clients", Load(SET, 30_000), 1.5),
    _on_slow_disk("16", "50, pipeline of 16", Load(SET, 400_000, pipeline=16), 1.7),
    Step(
        "threads",
        Setup(directives={"io-threads": "2"}),
        [
            Figure("set_main", "SET, io-threads 2, main thread", "ops/CPU-s", 1.5),
            Figure("set_threads", "SET, io-threads 2", "ops/s", 0.9),
        ],
        _with_io_threads,
    ),
]
