"""How cost grows with keys, connections and the size of values.

The figures are per key or per operation, so that growth shows as a difference between rows.
"""

from dataclasses import replace
from functools import partial

from .. import load
from ..datasets import MILLION, TEN_MILLION, Dataset
from ..failure import expect
from ..figures import Figure
from ..load import GET, SET, Load
from ..plan import Setup, Step, Trial
from ..server import Server
from .storage import loaded, save
from .throughput import PIPELINED, per_second, set_then_get

LARGE_VALUES = Load(SET, 3_000, keyspace=500, size=1_000_000)


def _by_keys(dataset: Dataset, count: int, size: str) -> Step:
    def measure(trial: Trial, server: Server) -> list[float]:
        keys = server.keys()
        load_seconds, megabytes = loaded(trial, server)
        _, save_seconds = save(server)
        reads, writes = (
            load.run(trial, server, replace(PIPELINED, command=command, keyspace=count))
            for command in (GET, SET)
        )
        expect("keys", server.keys(), keys)
        return [
            1e9 / writes.per_cpu_second,
            1e9 / reads.per_cpu_second,
            1e6 * megabytes / keys,
            1e9 * load_seconds / keys,
            1e9 * save_seconds / keys,
        ]

    figures = [
        Figure(f"set_{size}", f"CPU time per SET, {size} keys", "ns"),
        Figure(f"get_{size}", f"CPU time per GET, {size} keys", "ns"),
        Figure(f"memory_{size}", f"Memory per key, {size} keys", "B"),
        Figure(f"load_{size}", f"Load time per key, {size} keys", "ns"),
        Figure(f"save_{size}", f"BGSAVE time per key, {size} keys", "ns"),
    ]
    return Step("growth", Setup(dataset), figures, measure)


def _rates(key: str, condition: str) -> list[Figure]:
    return [
        Figure(f"{c.lower()}_{key}", f"{c}, {condition}", "ops/s")
        for c in ("SET", "GET")
    ]


def _by_connections(count: int) -> Step:
    def measure(trial: Trial, server: Server) -> list[float]:
        return per_second(
            Load(SET, 300_000, clients=trial.scaled(count)), trial, server
        )

    # The connections of the SETs may still be closing when those of the GETs arrive.
    setup = Setup(directives={"maxclients": str(count + count // 2)})
    return Step(
        "connections", setup, _rates(f"c{count}", f"{count:,} connections"), measure
    )


def _by_size(size: int, requests: int, name: str) -> Step:
    def measure(trial: Trial, server: Server) -> list[float]:
        writes = Load(SET, requests, clients=20, keyspace=500, size=size)
        return [it.per_cpu_second for it in set_then_get(trial, server, writes)]

    figures = [
        Figure(f"{c.lower()}_{size}", f"{c} of {name}", "ops/CPU-s", 1.1)
        for c in ("SET", "GET")
    ]
    return Step("values", Setup(), figures, measure)


STEPS = [
    _by_keys(MILLION, 1_000_000, "1M"),
    _by_keys(TEN_MILLION, 10_000_000, "10M"),
    _by_connections(1_000),
    _by_connections(10_000),
    Step(
        "values",
        Setup(),
        _rates("large", "values of 1 MB"),
        partial(per_second, LARGE_VALUES),
    ),
    _by_size(100_000, 40_000, "100 KB"),
    _by_size(1_000_000, 6_000, "1 MB"),
]
