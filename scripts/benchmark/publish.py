"""Puts the tables and the chart into the docs, and leaves the rest of the page as it is.

A group that has no results keeps the rows and the conditions that the page gives it.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from . import chart, report
from .groups import STEPS
from .results import Results, rows

MARKER = "<!-- figures -->"

# The keys of the figures that lead the page, in order. They are chosen by what a user would ask,
# whoever is ahead: speed, memory, restarts and copies, and what holds other clients up.
MAIN_FIGURES = (
    "set_plain",
    "get_plain",
    "set_pipelined",
    "get_pipelined",
    "set_durable",
    "set_durable_16",
    "set_slow_50",
    "set_confirmed",
    "set_main",
    "get_c10000",
    "set_1000000",
    "get_beside",
    "memory_strings",
    "memory_mixed",
    "memory_deleted",
    "save_memory",
    "load_strings",
    "replay",
    "save_time",
    "full_sync",
    "save_wait",
    "rewrite_wait",
    "keys_wait",
    "sunionstore_wait",
)


def _published_rows(text: str) -> dict[str, list[str]]:
    """The cells of each row, by its title."""
    lines = (line.split("|")[1:-1] for line in text.splitlines() if line[:1] == "|")
    return {cells[0].strip(): [cell.strip() for cell in cells] for cells in lines}


def _published_ratio(cells: list[str]) -> float | None:
    cell = cells[report.COLUMNS.index("Ratio")]
    return None if cell == report.ABSENT else float(cell[:-1].replace(",", ""))


def _kept_footnotes(text: str, results: Results) -> Iterator[str]:
    """The page's conditions and failures, less those that `results` replace."""
    labels = [row.figure.label for row in rows(results)]
    for head, rest in re.findall(r"^- (.+?): (.*)$", text, re.MULTILINE):
        if groups := re.findall(r"`(.+?)`", head):
            if kept := [f"`{name}`" for name in groups if name not in results]:
                yield f"- {', '.join(kept)}: {rest}"
        elif not any(rest.startswith(f"{label}: ") for label in labels):
            yield f"- {head}: {rest}"


def publish(results: Results, page: Path) -> None:
    pieces = page.read_text().split(MARKER)
    if len(pieces) != 3:
        raise ValueError(f"{page} needs exactly two {MARKER} markers")
    figures = {figure.key: figure for step in STEPS for figure in step.figures}
    if unknown := set(MAIN_FIGURES) - set(figures):
        raise ValueError(f"there is no figure {min(unknown)!r} to lead the page")
    measured = {row.figure.key: row for row in rows(results)}
    published = _published_rows(pieces[1])
    others: dict[str, list[str]] = {}
    for key, figure in figures.items():
        if key in measured:
            others[key] = report.cells(measured[key])
        elif report.title(figure) in published:
            others[key] = published[report.title(figure)]
    main = {key: others.pop(key) for key in MAIN_FIGURES if key in others}

    picture = page.with_suffix(".svg")
    if main.keys() & measured.keys():
        ratios = {key: _published_ratio(cells) for key, cells in main.items()}
        ratios |= {key: measured[key].ratio for key in main if key in measured}
        picture.write_text(chart.svg((figures[key], ratios[key]) for key in main))
    footnotes = [*_kept_footnotes(pieces[1], results), report.footnotes(results)]
    blocks = [
        "## Main figures",
        report.table(main.values()),
        f"![amberkv's lead over the better peer, by figure]({picture.name})",
        "## Other figures",
        report.table(others.values()),
        "## Conditions",
        "\n".join(footnotes),
    ]
    pieces[1] = "\n\n".join(["", *blocks, ""])
    page.write_text(MARKER.join(pieces))
