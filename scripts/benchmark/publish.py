"""Puts the table and the chart into the docs, and leaves the rest of the page as it is."""

from pathlib import Path

from . import chart, report
from .results import Results, rows

MARKER = "<!-- figures -->"


def publish(results: Results, page: Path) -> None:
    pieces = page.read_text().split(MARKER)
    if len(pieces) != 3:
        raise ValueError(f"{page} needs exactly two {MARKER} markers")
    picture = page.with_suffix(".svg")
    picture.write_text(chart.svg(rows(results)))
    image = f"![amberkv's lead over the better peer, by figure]({picture.name})"
    pieces[1] = f"\n\n{image}\n\n{report.markdown(results)}\n"
    page.write_text(MARKER.join(pieces))
