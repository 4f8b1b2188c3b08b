"""Says which inputs are safe to fix.

Its tables have the total indices and their two limits, by output and input, as shares of the
variance of the mean output.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress

from varce._base.names import listed
from varce._base.types import Array, Floats
from varce._report.text import IN_FULL

NEGLIGIBLE = 0.01


def is_negligible(table: Floats) -> Array:
    """Returns whether each input's upper limit is small for every output."""
    return table[2].max(axis=0) < NEGLIGIBLE


def verdict(names: Sequence[str], table: Floats, least_signal: float) -> Iterator[str]:
    (totals, lows, _), is_safe = table, is_negligible(table)
    is_noisy = least_signal <= 1 - NEGLIGIBLE
    if (lows.max(axis=0) >= NEGLIGIBLE).all():
        yield f"No input is safe to fix: each has a total index over {NEGLIGIBLE}."
        return
    limit = f"{NEGLIGIBLE}" + (" of the variance of the mean output" if is_noisy else "")
    if not is_safe.any():
        yield (
            "The runs cannot tell which inputs are safe to fix, since no upper limit is under "
            f"{limit}. More runs would help, or replicates if the model is stochastic."
        )
        return
    yield (
        f"Safe to fix, with the total index's upper limit under {limit}: "
        f"{listed(list(compress(names, is_safe)), IN_FULL, str)}. That assumes that the inputs are "
        "independent and range as they did here, and that nothing hides between the runs: no event "
        "too rare to occur in them, and no interaction that looks like another term."
    )
    if (together := totals[:, is_safe].sum(axis=1).max()) >= NEGLIGIBLE:
        yield (
            f"Their total indices add up to {together:.2g}, so it may not be safe to fix them all "
            "at once. Pass those that you mean to fix as one group, to check."
        )
    if is_noisy:
        yield "Such an input may still change the size of the noise, which no index measures."
