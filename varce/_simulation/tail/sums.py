"""What a stage keeps of its scenarios: sums at a grid of thresholds, whatever their number."""

from __future__ import annotations

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from varce import _core
from varce._base.fields import Finite, Stored
from varce._base.types import Array, Floats

_NODES_ASIDE = 12  # Thresholds on each side of the focus.
_BINS_PER_NODE = 8  # Of predictions.
_BINS_ASIDE = _NODES_ASIDE * _BINS_PER_NODE
N_NODES, N_BINS = 2 * _NODES_ASIDE + 1, 2 * _BINS_ASIDE + 1
# The places of a scenario's terms in the core's `tail_products`.
ONE, CORRECTIONS, PREDICTED, RAW, N_TERMS = 0, slice(1, 5), slice(5, 7), 7, 8


class Grid(NamedTuple):
    """Thresholds that lie closest together about a focus, and bins of predictions between them.

    A stage's units are (value - centre) / scale. The scale is negative for the lower side.
    """

    centre: Finite
    scale: Finite
    focus: Finite
    width: Finite  # Within so far of the focus, the thresholds are about evenly spaced.
    reach: Finite  # From the focus to the last of them.
    residual: Finite  # The variance of E[X|Y] about a prediction.

    def place(self, points: Any) -> Any:
        """Returns -1 at the first threshold, 0 at the focus and 1 at the last."""
        return np.arcsinh((points - self.focus) / self.width) / math.asinh(self.reach / self.width)

    def point(self, places: Floats) -> Floats:
        return self.focus + self.width * np.sinh(places * math.asinh(self.reach / self.width))

    @property
    def thresholds(self) -> Floats:
        return self.point(np.linspace(-1, 1, N_NODES))

    def bins_of(self, predictions: Floats) -> Array:
        places = np.rint((self.place(predictions) + 1) * _BINS_ASIDE)
        return np.clip(places, 0, N_BINS - 1).astype(np.intp)

    def bins(self) -> tuple[Floats, Floats]:
        """Returns each bin's prediction, and a variance about it that hides the bins' steps."""
        predictions = self.point(np.linspace(-1, 1, N_BINS))
        return predictions, self.residual + (np.gradient(predictions) / 2) ** 2

    def _check_stored(self) -> None:
        if min(abs(self.scale), self.width, self.reach, self.residual) <= 0:
            raise ValueError("a grid of thresholds has no width")


def normal_tails(centres: Floats, variances: Any, threshold: float) -> Floats:
    """Returns the probability and the excess of normal variables, stacked on a new first axis."""
    flat = centres.ravel()
    spreads = np.sqrt(np.broadcast_to(variances, centres.shape)).ravel()
    return _core.smoothed_tails(flat, spreads, 0 * flat, threshold).reshape(2, *centres.shape)


class TailSums(NamedTuple):
    grid: Grid
    counts: Annotated[Floats, Stored(shape=(N_BINS,))]  # Of the candidates in each bin.
    products: Annotated[Floats, Stored(shape=(N_NODES, N_TERMS, N_TERMS))]  # Over the scenarios.

    def plus(self, later: TailSums) -> TailSums:
        return TailSums(self.grid, self.counts + later.counts, self.products + later.products)
