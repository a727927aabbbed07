"""Load from redis-benchmark. It counts only if the server sent no error reply meanwhile."""

import csv
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass

from . import processes
from .failure import MeasurementError, expect, wait_until
from .plan import Trial
from .resp import HOST, ReplyError
from .server import Server

KEYSPACE = 1_000_000
SET = ("-t", "set")
GET = ("-t", "get")
# Bounds a load that is meant to outlast whatever runs beside it.
BACKGROUND_REQUESTS = 2_000_000_000


@dataclass(frozen=True)
class Load:
    """The counts are those of a full-scale run."""

    command: Sequence[str]
    requests: int = BACKGROUND_REQUESTS
    pipeline: int = 1
    clients: int = 50
    keyspace: int = KEYSPACE
    size: int = 64
    # Then valkey-benchmark sends it, which takes several commands with ";" between them.
    is_sequence: bool = False


@dataclass(frozen=True)
class Outcome:
    requests: int
    keyspace: int
    per_second: float
    per_cpu_second: float

    def expect_distinct(self, what: str, found: int, draws: int = 1) -> None:
        """Each request has drawn `draws` names."""
        expect_distinct(what, found, self.requests * draws, self.keyspace)


def expect_distinct(what: str, found: int, draws: int, keyspace: int) -> None:
    """Checks a count against what so many random names would leave."""
    likely = keyspace * -math.expm1(-draws / keyspace)
    if abs(found - likely) > 6 * math.sqrt(likely):
        raise MeasurementError(f"{what}: found {found}, expected about {likely:.0f}")


def _errors(server: Server) -> dict[str, str]:
    return server.client.info("errorstats")


@contextmanager
def _free_of_errors(server: Server) -> Iterator[None]:
    # A server that did not count its errors would pass, so it is made to count one first.
    earlier = _errors(server)
    with suppress(ReplyError):
        server.client.call("GET")
    before = _errors(server)
    if before == earlier:
        raise MeasurementError("INFO errorstats does not count error replies")
    yield
    expect(
        "error replies under load", dict(_errors(server).items() - before.items()), {}
    )


def _spawn(
    trial: Trial, server: Server, load: Load, requests: int
) -> AbstractContextManager[processes.Process]:
    options = {
        "-h": HOST,
        "-p": server.port,
        "-n": requests,
        "-P": load.pipeline,
        "-c": load.clients,
        "-r": trial.scaled(load.keyspace),
        "-d": load.size,
    }
    words = [word for option in options.items() for word in option]
    program = trial.tools / "redis-benchmark"
    if load.is_sequence:
        program = (trial.tools / "valkey-9.1").resolve().with_name("valkey-benchmark")
    return processes.spawn([program, "--csv", *words, *load.command])


def requests_of(trial: Trial, load: Load) -> int:
    """Whole pipelines, since redis-benchmark sends nothing less."""
    return math.ceil(trial.scaled(load.requests) / load.pipeline) * load.pipeline


def run(trial: Trial, server: Server, load: Load) -> Outcome:
    requests = requests_of(trial, load)
    with _free_of_errors(server):
        before = server.cpu_seconds()
        with _spawn(trial, server, load, requests) as process:
            output = processes.finish("redis-benchmark", process)
        cpu = server.cpu_seconds() - before
    rate = float(next(csv.reader([processes.last_line(output)]))[1])
    return Outcome(requests, trial.scaled(load.keyspace), rate, requests / cpu)


@contextmanager
def beside(trial: Trial, server: Server, load: Load) -> Iterator[None]:
    """Keeps a load running from before the block until after it."""

    def commands() -> int:
        return int(server.client.field("stats", "total_commands_processed"))

    def check_running() -> None:
        if process.poll() is not None:
            processes.finish("redis-benchmark", process)
            raise MeasurementError("the load ended before the measurement")

    def flowing() -> bool:
        check_running()
        before = commands()
        time.sleep(0.1)
        return commands() - before > load.clients * load.pipeline

    with _free_of_errors(server), _spawn(trial, server, load, load.requests) as process:
        wait_until("the load to begin", flowing)
        yield
        check_running()
