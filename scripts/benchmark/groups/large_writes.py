"""A bystander's longest wait during one write that has a million members to go through."""

import time
from collections.abc import Callable, Sequence

from .. import probe
from ..datasets import COLLECTION_MEMBERS, COLLECTIONS
from ..failure import expect
from ..figures import Figure
from ..plan import Setup, Step, Trial
from ..resp import Word
from ..server import Server
from .moving import AFTERMATH_SECONDS

# Gives the request for collections of so many members, and the count that it must answer.
Write = Callable[[int], tuple[Sequence[Word], int]]


def _step(name: str, write: Write) -> Step:
    def measure(trial: Trial, server: Server) -> list[float]:
        request, count = write(trial.scaled(COLLECTION_MEMBERS))
        with probe.watching(server.port) as waits:
            expect(name, server.client.number(*request), count)
            time.sleep(AFTERMATH_SECONDS)
        return [waits.longest_ms()]

    key = name.split()[0].lower() + "_wait"
    figure = Figure(key, f"Longest wait during {name}", "ms", 0.05)
    return Step("writes", Setup(COLLECTIONS), [figure], measure)


def _most(count: int) -> int:
    return count * 9 // 10


STEPS = [
    _step(
        "SUNIONSTORE",
        lambda n: (["SUNIONSTORE", "result", "left", "right"], n + n // 2),
    ),
    _step(
        "ZUNIONSTORE",
        lambda n: (["ZUNIONSTORE", "result", 2, "ranking", "right"], n + n // 2),
    ),
    _step("SORT STORE", lambda n: (["SORT", "numbers", "STORE", "result"], n)),
    _step(
        "ZREMRANGEBYSCORE",
        lambda n: (["ZREMRANGEBYSCORE", "ranking", 0, f"({_most(n)}"], _most(n)),
    ),
]
