"""A bystander that times one small request after another.

It is a process of its own, so nothing that the benchmark does meanwhile can hold it up.
"""

import gc
import select
import statistics
import struct
import subprocess
import sys
import time
from array import array
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from . import processes
from .failure import DEADLINE_SECONDS, MeasurementError
from .resp import Client, encode

KEY = "bystander"
READ = ("GET", KEY)
WRITE = ("SET", KEY, "x")
# Leaves the cores to the server. A stall can read about this much too short.
REST_SECONDS = 0.0002
READY = b"ready\n"


@dataclass
class Waits:
    """When each request was sent and answered, by `time.monotonic`."""

    spans: list[tuple[float, float]] = field(default_factory=list)

    def longest_ms(self, sent_before: float = float("inf")) -> float:
        return 1e3 * max(
            end - start for start, end in self.spans if start < sent_before
        )

    def median_us(self) -> float:
        return 1e6 * statistics.median(end - start for start, end in self.spans)


@contextmanager
def watching(port: int, request: Sequence[str] = READ) -> Iterator[Waits]:
    """Probes throughout the block. The waits are filled in when it ends."""
    command = [sys.executable, "-m", __name__, port, *request]
    with processes.spawn(
        command, stdin=subprocess.PIPE, cwd=Path(__file__).parents[1]
    ) as process:
        assert process.stdout is not None
        if process.stdout.readline() != READY:
            raise MeasurementError(
                f"the probe failed: {processes.last_line(process.stdout.read())}"
            )
        # Lets the probe get back on a core before the work to be watched begins.
        time.sleep(0.005)
        waits = Waits()
        yield waits
        waits.spans += struct.iter_unpack("dd", processes.finish("the probe", process))


def _probe(port: int, words: list[str]) -> None:
    """Runs until standard input closes, then writes the times to standard output."""
    gc.disable()
    client, request, times = Client(port), encode(words), array("d")
    value = client.exchange(request)
    sys.stdout.buffer.write(READY)
    sys.stdout.buffer.flush()
    deadline = time.monotonic() + DEADLINE_SECONDS
    while (start := time.monotonic()) < deadline:
        reply = client.exchange(request)
        times.extend((start, time.monotonic()))
        if reply != value:
            sys.exit("the reply changed")
        if select.select([sys.stdin], [], [], REST_SECONDS)[0]:
            sys.stdout.buffer.write(times.tobytes())
            return
    sys.exit("timed out")


if __name__ == "__main__":
    _probe(int(sys.argv[1]), sys.argv[2:])
