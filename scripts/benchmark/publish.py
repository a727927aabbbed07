"""Puts the tables and the chart into the docs, and leaves the rest of the page as it is."""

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


def publish(results: Results, page: Path) -> None:
    pieces = page.read_text().split(MARKER)
    if len(pieces) != 3:
        raise ValueError(f"{page} needs exactly two {MARKER} markers")
    known = {figure.key for step in STEPS for figure in step.figures}
    if unknown := set(MAIN_FIGURES) - known:
        raise ValueError(f"there is no figure {min(unknown)!r} to lead the page")
    others = {row.figure.key: row for row in rows(results)}
    main = [others.pop(key) for key in MAIN_FIGURES if key in others]
    picture = page.with_suffix(".svg")
    picture.write_text(chart.svg(main))
    blocks = [
        "## Main figures",
        report.table(main),
        f"![amberkv's lead over the better peer, by figure]({picture.name})",
        "## Other figures",
        report.table(others.values()),
        "## Conditions",
        report.footnotes(results),
    ]
    pieces[1] = "\n\n".join(["", *blocks, ""])
    page.write_text(MARKER.join(pieces))
