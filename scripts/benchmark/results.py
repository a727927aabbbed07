"""Raw samples by group. A group is replaced whole, so no ratio ever spans two runs."""

import json
import os
import platform
import statistics
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path

from .figures import SUBJECT, Figure, Row
from .groups import STEPS


@dataclass
class Group:
    date: str
    hardware: str
    scale: float
    # Those that were completed.
    rounds: int = 0
    versions: dict[str, str] = field(default_factory=dict)
    # Both are by figure, then by server.
    samples: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    failures: dict[str, dict[str, str]] = field(default_factory=dict)

    def medians(self, figure: Figure) -> dict[str, float]:
        """Leaves out a server that failed in any round."""
        return {
            server: statistics.median(values)
            for server, values in self.samples.get(figure.key, {}).items()
            if server not in self.failures.get(figure.key, {})
        }


Results = dict[str, Group]


def hardware() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = (
        line.partition(":")[2].strip()
        for line in lines
        if line.startswith("model name")
    )
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return (
        f"{len(os.sched_getaffinity(0))} cores of {next(models, platform.machine())}, "
        f"{memory:.0f} GiB, Linux {platform.release().partition('-')[0]}"
    )


def rows(results: Results) -> Iterator[Row]:
    for step in STEPS:
        if group := results.get(step.group):
            for figure in step.figures:
                baseline = (
                    group.medians(figure.baseline).get(SUBJECT)
                    if figure.baseline
                    else 0
                )
                yield Row(
                    figure,
                    group.medians(figure),
                    group.failures.get(figure.key, {}),
                    baseline,
                )


def read(path: Path) -> Results:
    try:
        return {
            name: Group(**group) for name, group in json.loads(path.read_text()).items()
        }
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} does not hold benchmark results: {error}") from None


def write(path: Path, results: Results) -> None:
    draft = path.with_name(path.name + ".part")
    groups = {name: asdict(group) for name, group in results.items()}
    draft.write_text(json.dumps(groups, indent=1) + "\n")
    draft.replace(path)
