"""The terms in which a measurement is written down."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path

from . import server
from .datasets import Dataset, Store
from .figures import Figure
from .server import Server


@dataclass(frozen=True)
class Setup:
    """How a server starts."""

    dataset: Dataset | None = None
    directives: Mapping[str, str] = field(default_factory=dict)
    # The command that runs the server, if it does not run by itself.
    launcher: Sequence[str] = ()
    # The text of further files in its directory, by name.
    files: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Trial:
    """One server's turn in one round."""

    name: str
    binary: Path
    tools: Path
    store: Store
    round: int

    def scaled(self, count: int) -> int:
        return self.store.scaled(count)

    def seconds(self, full: float) -> float:
        """A duration at this scale."""
        return max(0.2, full * self.store.scale)

    def start(self, setup: Setup) -> AbstractContextManager[Server]:
        data = self.store.get(setup.dataset) if setup.dataset else None
        command = [*setup.launcher, self.binary]
        return server.start(
            command, self.store.work, data, setup.directives, setup.files
        )


@dataclass(frozen=True)
class Step:
    """Measures `figures`, in their order, on a server that was started as `setup`."""

    group: str
    setup: Setup
    figures: Sequence[Figure]
    measure: Callable[[Trial, Server], Sequence[float]]
    # It leaves the data as it was, and so can have the server of other such steps.
    shares: bool = False
    # Too long to repeat: it runs in the first round only.
    once: bool = False
