"""Results as Markdown: the table, what failed, and the conditions of each run."""

from .figures import TITLES, Figure, Row
from .results import Group, Results, rows

ABSENT = "–"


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
    if figure.limit is not None:
        return f"≤ {'idle + ' if figure.baseline else ''}{quantity(figure.limit, figure.unit)}"
    return ABSENT


def _cells(row: Row) -> list[str]:
    unit = row.figure.unit
    values = {server: quantity(median, unit) for server, median in row.medians.items()}
    values |= dict.fromkeys(row.failures, "failed")
    return [
        f"{row.figure.label} ({unit})",
        *(values.get(server, ABSENT).removesuffix(f" {unit}") for server in TITLES),
        ABSENT if row.ratio is None else f"{number(row.ratio)}×",
        _target(row.figure),
        {True: "yes", False: "**no**", None: ABSENT}[row.holds],
    ]


def _table(table: list[Row]) -> list[str]:
    lines = [
        ["Figure", *TITLES.values(), "Ratio", "Target", "Holds"],
        *map(_cells, table),
    ]
    first, *others = (max(map(len, column)) for column in zip(*lines, strict=True))
    lines.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in others)])
    return [
        f"| {' | '.join([label.ljust(first), *map(str.rjust, cells, others)])} |"
        for label, *cells in lines
    ]


def _conditions(group: Group) -> str:
    versions = ", ".join(
        group.versions[server] for server in TITLES if server in group.versions
    )
    rounds = "1 round" if group.rounds == 1 else f"{group.rounds} rounds"
    return (
        f"{group.date}, {rounds} at scale {group.scale:g}; {versions}; {group.hardware}"
    )


def markdown(results: Results) -> str:
    table = list(rows(results))
    runs: dict[str, list[str]] = {}
    for name, group in results.items():
        runs.setdefault(_conditions(group), []).append(f"`{name}`")
    notes = [
        f"- {', '.join(names)}: {conditions}." for conditions, names in runs.items()
    ]
    notes += [
        f"- Failed on {TITLES[server]}: {row.figure.label}: {' '.join(reason.split())}"
        for row in table
        for server, reason in row.failures.items()
    ]
    return "\n".join([*_table(table), "", *notes]) + "\n"
