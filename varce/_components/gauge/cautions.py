"""The reasons to distrust a gauge study."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from varce._base.types import Array, Floats
from varce._components.components import Components
from varce._input.native import as_native, origin_of
from varce._report.cautions import Caution
from varce._report.text import significant

_SAME_READING = 1e-9  # Of the readings' range.
_ON_THE_GRID, _OFF_STEP = (
    0.95,
    1e-3,
)  # A share of the readings; and of a step, that they may be off.
_STEPS_TRIED = 16
_PLAIN_INTERACTION = 1e-3  # A p-value.

NO_REPEATS = Caution(
    "no repeats",
    "No operator measured a part twice, so repeatability also holds any interaction of parts with "
    "operators, and reproducibility lacks it. Their sum, the gauge, is not affected.",
)
OVER_THE_PROCESS = Caution(
    "over the process",
    "The gauge alone varies more than process_sd, which should include it. Check that figure and "
    "its unit.",
)
_SWAPPED = Caution(
    "swapped",
    "There are more operators than parts, and they differ more. Check that the two were not "
    "swapped: the parts come first.",
)
_RENUMBERED = Caution(
    "renumbered",
    "A part's readings differ between operators more than the parts do. If each operator had parts "
    "of their own, numbered alike, give every part a label of its own.",
)


def label_cautions(fit: Components, pvalue: float) -> Iterator[Caution]:
    """`pvalue` is that of the interaction."""
    if "operator" in fit and fit.n_groups[1] > fit.n_groups[0] and fit["operator"] > fit["part"]:
        yield _SWAPPED
    has_interaction = "part:operator" in fit and pvalue < _PLAIN_INTERACTION
    if has_interaction and fit["part:operator"] > fit["part"]:
        yield _RENUMBERED


def coarseness(readings: Array, fit: Components) -> Iterator[Caution]:
    """Yields a caution if repeats vary by under half a step, so that many read exactly alike."""
    if not (step := _step_of(np.asarray(as_native(readings, origin_of(readings)), float))):
        yield Caution("coarse", "All readings are equal: the gauge is stuck, or far too coarse.")
    elif fit["within"] < step**2 / 4:
        text = (
            f"The readings move in steps of {significant(step, 3)}, too coarse to show the gauge's "
            "repeat error: many repeats agree exactly. Repeatability can then be too small, since "
            "it omits the error of rounding, whose standard deviation is "
            f"{significant(step / 12**0.5, 2)}. Record another digit."
        )
        if fit["within"] == 0:
            text += " With no random error at all, check too that no rows are copies."
        yield Caution("coarse", text)


def _step_of(readings: Floats) -> float:
    """Returns the widest grid that nearly all lie on, or else the least gap, if there is one."""
    values, counts = np.unique(readings, return_counts=True)
    gaps, offsets = np.diff(values), values - values[counts.argmax()]
    gaps = np.sort(gaps[gaps > _SAME_READING * gaps.sum()])
    for gap in gaps[:_STEPS_TRIED][::-1].tolist():
        is_on = abs(offsets / gap - np.rint(offsets / gap)) < _OFF_STEP
        if counts @ is_on >= _ON_THE_GRID * readings.size and is_on.sum() > 2:
            return gap
    return float(gaps[0]) if gaps.size else 0.0
