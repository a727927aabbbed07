"""Runs steps in interleaved rounds. A failure costs one step on one server, and nothing else."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack

from .failure import MeasurementError
from .figures import SUBJECT
from .plan import Step, Trial
from .report import quantity
from .results import Results
from .server import Server

log = logging.getLogger(__name__)


def _sittings(steps: Sequence[Step]) -> Iterator[list[Step]]:
    """Splits steps into lists that one server can serve."""
    waiting = list(steps)
    while waiting:
        first = waiting[0]
        alike = [step for step in waiting if step.shares and step.setup == first.setup]
        sitting = alike if first.shares else [first]
        waiting = [step for step in waiting if step not in sitting]
        yield sitting


def _sit(trial: Trial, sitting: Sequence[Step], results: Results) -> None:
    with ExitStack() as running:
        server: Server | None = None
        for step in sitting:
            group = results[step.group]
            if trial.name not in (SUBJECT, *step.figures[0].peers):
                continue
            # One failure voids the figure, and another try could cost another timeout.
            if trial.name in group.failures.get(step.figures[0].key, {}):
                continue
            try:
                server = server or running.enter_context(trial.start(step.setup))
                group.versions[trial.name] = server.version()
                values = step.measure(trial, server)
                if not all(map(math.isfinite, values)):
                    raise MeasurementError("too brief to time")
            except (MeasurementError, OSError, ValueError) as error:
                log.error(
                    "  %-8s %s: FAILED: %s", trial.name, step.figures[0].label, error
                )
                for figure in step.figures:
                    group.failures.setdefault(figure.key, {})[trial.name] = str(error)
                running.close()
                server = None
                continue
            for figure, value in zip(step.figures, values, strict=True):
                log.info(
                    "  %-8s %s: %s",
                    trial.name,
                    figure.label,
                    quantity(value, figure.unit),
                )
                group.samples.setdefault(figure.key, {}).setdefault(
                    trial.name, []
                ).append(value)


def run(steps: Sequence[Step], trials: Sequence[Trial], results: Results) -> None:
    """Runs one round. The servers take turns at each sitting, and at going first."""
    number = trials[0].round
    first = number % len(trials)
    due = [step for step in steps if number == 0 or not step.once]
    for sitting in _sittings(due):
        for trial in [*trials[first:], *trials[:first]]:
            _sit(trial, sitting, results)
    for step in due:
        results[step.group].rounds = number + 1
