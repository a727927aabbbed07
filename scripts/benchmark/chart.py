"""The ratios as an SVG bar chart, in colours that read on a light page and on a dark one."""

import math
from collections.abc import Iterable
from html import escape

from .figures import Figure
from .report import number

WIDTH, LEFT, RIGHT = 860, 290, 788
TOP, PITCH, BAR = 84, 22, 14
INK, AHEAD, BEHIND = "#768390", "#e09b1a", "#4f8fd6"


def _advantage(figure: Figure, ratio: float) -> float:
    """In doublings, and positive where amberkv is ahead."""
    return math.log2(ratio) if figure.is_rate else -math.log2(ratio)


def _text(
    x: float, y: float, content: str, anchor: str = "start", extra: str = ""
) -> str:
    return f'<text x="{x:.1f}" y="{y}" text-anchor="{anchor}"{extra}>{escape(content)}</text>'


def _line(x: float, top: float, bottom: float, extra: str) -> str:
    return f'<path d="M{x:.1f} {top}V{bottom}" stroke="{INK}" {extra}/>'


def svg(ratios: Iterable[tuple[Figure, float | None]]) -> str:
    """Draws each figure that has a ratio."""
    bars = [(figure, _advantage(figure, ratio)) for figure, ratio in ratios if ratio]
    ends = [advantage for _, advantage in bars]
    low, high = math.floor(min([0, *ends])), math.ceil(max([1, *ends]))
    bottom = TOP + PITCH * len(bars)

    def x(doublings: float) -> float:
        return LEFT + (RIGHT - LEFT) * (doublings - low) / (high - low)

    title = "amberkv against the better of Redis and Valkey"
    legend = "Times faster, smaller or shorter, on a logarithmic scale. A bar to the right means that amberkv is ahead."
    parts = [
        _text(16, 26, title, extra=' font-size="16" font-weight="600"'),
        _text(16, 46, legend),
    ]
    stride = math.ceil((high - low) / 10)
    for doublings in range(low + -low % stride, high + 1, stride):
        label = f"{2**doublings}×" if doublings >= 0 else f"1/{2**-doublings}"
        opacity = 0.25 if doublings else 1
        parts.append(
            _line(x(doublings), TOP - 4, bottom, f'stroke-opacity="{opacity}"')
        )
        parts.append(_text(x(doublings), TOP - 10, label, "middle"))
    for index, (figure, advantage) in enumerate(bars):
        y = TOP + PITCH * index + (PITCH - BAR) // 2
        start, end = sorted((x(0), x(advantage)))
        colour = AHEAD if advantage >= 0 else BEHIND
        size = f'width="{end - start:.1f}" height="{BAR}"'
        parts += [
            _text(LEFT - 12, y + BAR - 3, figure.label, "end"),
            f'<rect x="{start:.1f}" y="{y}" {size} rx="2" fill="{colour}"/>',
            _text(
                WIDTH - 8,
                y + BAR - 3,
                f"{number(2**advantage)}×",
                "end",
                ' font-weight="600"',
            ),
        ]
    height = bottom + 12
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
        f'viewBox="0 0 {WIDTH} {height}" role="img" fill="{INK}" font-size="13" '
        'font-family="system-ui, Helvetica, Arial, DejaVu Sans, sans-serif">'
    )
    return "\n".join([opening, f"<title>{title}</title>", *parts, "</svg>"]) + "\n"
