"""Times rivals in turn, so that all meet the same noise, and words the ratios."""

import importlib
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

VALUES = 20_000_000


class Line(NamedTuple):
    work: str
    ours: str
    theirs: str
    ratio: str
    target: str

    def __str__(self) -> str:
        return "| " + " | ".join(self) + " |"


class Timed(NamedTuple):
    name: str
    seconds: float
    answer: Any = None
    values: int = 0  # When given, the time is shown for each value.

    def __str__(self) -> str:
        seconds = self.seconds / (self.values or 1)
        power = min(max(math.floor(math.log10(seconds) / 3), -3), 0)
        unit = ("s", "ms", "µs", "ns")[-power] + (" a value" if self.values else "")
        return f"{seconds / 1000.0**power:.3g} {unit}"


def race(
    rivals: dict[str, Callable[[], Any]], rounds: int = 9, calls: int = 1, values: int = 0
) -> dict[str, Timed]:
    """Each rival's best time for one call. Noise only ever adds time."""
    best = {name: Timed(name, math.inf) for name in rivals}
    for _ in range(rounds):
        for name, function in rivals.items():
            start = time.perf_counter()
            for _ in range(calls):
                answer = function()
            seconds = min((time.perf_counter() - start) / calls, best[name].seconds)
            best[name] = Timed(name, seconds, answer, values)
    return best


def agree(ours: Timed, theirs: Timed, rtol: float = 1e-9) -> None:
    np.testing.assert_allclose(ours.answer, theirs.answer, rtol=rtol, err_msg=theirs.name)


def verdict(text: str, met: bool) -> str:
    return text if met else f"{text}: MISSED"


def at_most(work: str, ours: Timed, theirs: Timed, limit: float | None = None) -> Line:
    ratio = ours.seconds / theirs.seconds
    target = "" if limit is None else verdict(f"at most {limit:g}", ratio <= limit)
    return Line(work, str(ours), f"{theirs.name}: {theirs}", f"{ratio:.3g} of its time", target)


def faster(work: str, ours: Timed, theirs: Timed, least: float | None = None) -> Line:
    ratio = theirs.seconds / ours.seconds
    target = "" if least is None else verdict(f"at least {least:,g}", ratio >= least)
    shown = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"
    return Line(work, str(ours), f"{theirs.name}: {theirs}", f"{shown} times faster", target)


def peer(name: str) -> Any:
    """A peer's module, or None if it is not installed."""
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def missing(work: str, name: str) -> Line:
    return Line(work, "", f"{name} is missing", "not measured", "")
