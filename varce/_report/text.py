"""Lays a report out as text or as a notebook's HTML, from one list of sections."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

IN_BRIEF, IN_FULL = 10, 60  # The rows that a repr and a summary list.
_WIDTH = 79
_MOST_DIGITS = 15
_PLAIN_RANGE = 1e-4, 1e7  # Beyond it a number gets an exponent.


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


class Lines(NamedTuple):
    lines: Sequence[str]
    wrap: bool = False


Section: TypeAlias = Table | Lines


def caution_lines(cautions: Iterable[str]) -> Lines:
    return Lines([f"Caution: {caution}" for caution in cautions], wrap=True)


def shortened(row: Callable[[int], list[str]], count: int, most: int) -> list[list[str]]:
    """Returns every row, or the first and last few with dots between."""
    if count <= most:
        return [row(i) for i in range(count)]
    first, last = ([row(start + i) for i in range(most // 2)] for start in (0, count - most // 2))
    return [*first, ["..."] * len(first[0]), *last]


def as_text(sections: Iterable[Section], gap: str = "\n\n") -> str:
    blocks = (_aligned(part) if isinstance(part, Table) else _filled(part) for part in sections)
    return gap.join("\n".join(lines) for lines in blocks if lines)


def _filled(section: Lines) -> Sequence[str]:
    if not section.wrap:
        return section.lines
    return [textwrap.fill(line, _WIDTH, break_on_hyphens=False) for line in section.lines]


def _aligned(table: Table) -> list[str]:
    rows = [table.header, *table.rows]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in rows
    ]


def as_html(sections: Iterable[Section]) -> str:
    """Returns HTML in which users' labels stay text: no tag or dollar sign takes effect."""
    from html import escape

    def row(cells: Sequence[str], tag: str) -> str:
        first, *rest = (escape(cell).replace("$", "<span>$</span>") for cell in cells)
        others = "".join(f"<{tag}>{cell}</{tag}>" for cell in rest)
        return f'<tr><th style="text-align: left">{first}</th>{others}</tr>'

    parts = []
    for section in sections:
        if isinstance(section, Table):
            head, body = row(section.header, "th"), "".join(row(r, "td") for r in section.rows)
            parts.append(f"<table><thead>{head}</thead><tbody>{body}</tbody></table>")
        else:
            parts += [f"<p>{escape(line)}</p>" for line in section.lines]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def significant(value: float, digits: int) -> str:
    """Returns it to so many significant digits, with an exponent only if it is tiny or huge."""
    text = f"{value:.{digits}g}"
    return f"{float(text):.0f}" if "e+" in text and abs(float(text)) < _PLAIN_RANGE[1] else text


def rounded(value: float, uncertainty: float) -> str:
    """Returns it as text, to the uncertainty's second digit and at least two of its own."""
    if not (value and math.isfinite(value) and 0 < uncertainty < math.inf):
        return f"{value:.6g}"
    magnitude = math.floor(math.log10(abs(value)))
    digits = min(max(magnitude - math.floor(math.log10(uncertainty)), 0) + 2, _MOST_DIGITS)
    if not _PLAIN_RANGE[0] <= abs(value) < _PLAIN_RANGE[1] and not 0 <= magnitude < digits:
        return f"{value:.{digits - 1}e}"
    decimals = digits - 1 - magnitude
    return f"{round(value, decimals):.{max(decimals, 0)}f}"


def rounded_interval(value: float, low: float, high: float) -> tuple[str, str]:
    """Returns the value, and its limits as "low to high"."""
    reaches = [reach for reach in (value - low, high - value) if reach > 0]
    least = min(reaches, default=0)
    limits = (rounded(limit, max(abs(limit - value), least)) for limit in (low, high))
    return rounded(value, least), " to ".join(limits)
