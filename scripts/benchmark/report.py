"""Results as Markdown: the table, what failed, and the conditions of each run."""

from collections.abc import Iterable, Sequence

from .figures import TITLES, Figure, Row
from .results import Group, Results, rows

ABSENT = "–"
COLUMNS = ("Figure", *TITLES.values(), "Ratio", "Better is")


def number(value: float) -> str:
    """Three significant digits, or all the whole ones."""
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def quantity(value: float, unit: str) -> str:
    if "/" in unit and value >= 10_000:
        return f"{number(value / 1000)}k {unit}"
    return f"{number(value)} {unit}"


def _target(figure: Figure) -> str:
    if figure.ratio is not None:
        return f"{'≥' if figure.is_rate else '≤'} {figure.ratio:g}×"
    if figure.floor is not None:
        return f"≥ {quantity(figure.floor, figure.unit)}"
    if figure.limit is not None:
        return f"≤ {'idle + ' if figure.baseline else ''}{quantity(figure.limit, figure.unit)}"
    return ABSENT


def title(figure: Figure) -> str:
    return f"{figure.label} ({figure.unit})"


def cells(row: Row) -> list[str]:
    unit = row.figure.unit
    values = {server: quantity(median, unit) for server, median in row.medians.items()}
    values |= dict.fromkeys(row.failures, "failed")
    return [
        title(row.figure),
        *(values.get(server, ABSENT).removesuffix(f" {unit}") for server in TITLES),
        ABSENT if row.ratio is None else f"{number(row.ratio)}×",
        _direction(row),
    ]


def _direction(row: Row) -> str:
    if row.ratio is None:
        return ABSENT
    return "higher" if row.figure.is_rate else "lower"


def _verdict(row: Row) -> str:
    return {True: "yes", False: "**no**", None: ABSENT}[row.holds]


def table(body: Iterable[Sequence[str]], columns: Sequence[str] = COLUMNS) -> str:
    lines = [columns, *body]
    first, *others = (max(map(len, column)) for column in zip(*lines, strict=True))
    lines.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in others)])
    return "\n".join(
        f"| {' | '.join([label.ljust(first), *map(str.rjust, rest, others)])} |"
        for label, *rest in lines
    )


def _conditions(group: Group) -> str:
    versions = ", ".join(
        group.versions[server] for server in TITLES if server in group.versions
    )
    rounds = "1 round" if group.rounds == 1 else f"{group.rounds} rounds"
    return (
        f"{group.date}, {rounds} at scale {group.scale:g}; {versions}; {group.hardware}"
    )


def footnotes(results: Results) -> str:
    """The conditions of each run, and what failed."""
    runs: dict[str, list[str]] = {}
    for name, group in results.items():
        runs.setdefault(_conditions(group), []).append(f"`{name}`")
    lines = [
        f"- {', '.join(names)}: {conditions}." for conditions, names in runs.items()
    ]
    lines += [
        f"- Failed on {TITLES[server]}: {row.figure.label}: {' '.join(reason.split())}"
        for row in rows(results)
        for server, reason in row.failures.items()
    ]
    return "\n".join(lines)


def markdown(results: Results) -> str:
    """For the terminal: every row, held against its target."""
    body = ([*cells(row), _target(row.figure), _verdict(row)] for row in rows(results))
    return f"{table(body, [*COLUMNS, 'Target', 'Holds'])}\n\n{footnotes(results)}\n"
