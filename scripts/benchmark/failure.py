"""A measurement that went wrong is an exception, and so never becomes a figure."""

import time
from collections.abc import Callable

# The longest that any single reply, load or wait may take.
DEADLINE_SECONDS = 300.0


class MeasurementError(Exception):
    """What was about to be timed is not what the figure stands for."""


def expect(what: str, found: object, wanted: object) -> None:
    if found != wanted:
        raise MeasurementError(f"{what}: found {found!r:.80}, expected {wanted!r:.80}")


def wait_until(what: str, done: Callable[[], bool], interval: float = 0.005) -> None:
    deadline = time.monotonic() + DEADLINE_SECONDS
    while not done():
        if time.monotonic() > deadline:
            raise MeasurementError(f"timed out waiting for {what}")
        time.sleep(interval)
