"""What a figure is, and how it is held against its target."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

SUBJECT = "amberkv"
PEERS = ("redis", "valkey")
TITLES = {SUBJECT: "amberkv", "redis": "Redis 8.8", "valkey": "Valkey 9.1"}


@dataclass(frozen=True)
class Figure:
    # Names the figure in saved results.
    key: str
    label: str
    unit: str
    # A bound on the ratio to the better peer: a floor for rates, and a ceiling for the rest.
    ratio: float | None = None
    # A ceiling on amberkv's own value, above the figure `baseline` if there is one.
    limit: float | None = None
    baseline: "Figure | None" = None
    # The least that amberkv's own value may be.
    floor: float | None = None
    # Describes the machine or one server's own course, so that a ratio would mean nothing.
    compared: bool = True
    # Those that have what is measured.
    peers: tuple[str, ...] = PEERS

    @property
    def is_rate(self) -> bool:
        return "/" in self.unit


@dataclass(frozen=True)
class Row:
    figure: Figure
    medians: Mapping[str, float]
    failures: Mapping[str, str]
    baseline: float | None

    @property
    def ratio(self) -> float | None:
        peers = [self.medians[peer] for peer in PEERS if peer in self.medians]
        if not (self.figure.compared and peers and SUBJECT in self.medians):
            return None
        better: Callable[[list[float]], float] = max if self.figure.is_rate else min
        return self.medians[SUBJECT] / better(peers) if better(peers) > 0 else None

    @property
    def holds(self) -> bool | None:
        """None without a target, or without everything that the target refers to."""
        figure = self.figure
        if figure.ratio is None and figure.limit is None and figure.floor is None:
            return None
        if SUBJECT in self.failures:
            return False
        if figure.floor is not None and SUBJECT in self.medians:
            return self.medians[SUBJECT] >= figure.floor
        if (
            figure.limit is not None
            and SUBJECT in self.medians
            and self.baseline is not None
        ):
            return self.medians[SUBJECT] <= figure.limit + self.baseline
        if (
            figure.ratio is None
            or self.ratio is None
            or set(figure.peers) - set(self.medians)
        ):
            return None
        return (
            self.ratio >= figure.ratio if figure.is_rate else self.ratio <= figure.ratio
        )
