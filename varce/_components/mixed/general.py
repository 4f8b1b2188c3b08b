"""The deviance of any design, and the effects that follow from its factorisation."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from varce._base.types import Array, Floats
from varce._components.crossed.model import CrossedModel
from varce._components.mixed.blocks import Blocks
from varce._components.mixed.deviance import NOISE_FLOOR, Detail, Deviance, Points

# A smaller ratio counts as this. Slopes at 0 are then quotients of two tiny numbers, not 0 / 0.
_LEAST_RATIO = 1e-60
# A ratio times a level's size is about the condition number: see "Vast ratios" in
# docs/methods/crossed.md. Beyond the first, one solve is too rough; the others bound the limit.
_REFINED_FROM, _LIMITS, _WORST_CONDITION = 1e6, (1e5, 1e8), 1e9
_PASSES = 4  # For each gap between lowered ratios.
_NO_SHARE = 1e-4  # Of a variance, at lowered ratios. A smaller one is the lowering's own trace.
_SCAN = np.linspace(0, 1, 24)
_REACH = 4.0  # A scan ends at this times the square of the largest effect.


class Prediction(NamedTuple):
    """The effects of one term's levels. Their variances are in units of `within`."""

    effects: Floats
    conditional_variances: Floats
    error_variances: Floats
    variance_of_sum: float  # That of the sum of their errors.


class GeneralDeviance(Deviance):
    """`values` has a line for each output, and `noise` its squares within the points."""

    def __init__(
        self,
        model: CrossedModel,
        blocks: Blocks,
        values: Floats,
        noise: Floats,
        restricted: bool,
        tick: Callable[[], object],
    ) -> None:
        n_fixed = blocks.n_columns - int(model.counts.sum())
        super().__init__(model.cells.n_obs, n_fixed, model.counts, restricted)
        self._blocks, self._tick = blocks, tick
        self._y, self._noise = values.take(blocks.points, 1), noise + NOISE_FLOOR * self.n_obs
        self._memory = np.zeros(blocks.fronts.n_doubles)
        self._log_volume = model.covariates.log_volume if model.covariates else 0.0
        self._inside = model.contains[:-1, :-1]
        self._least, self._most = np.array([(p.sizes.min(), p.sizes.max()) for p in model.parts]).T
        self._limit = np.clip(_WORST_CONDITION * (self._least / self._most).min(), *_LIMITS)

    def __call__(self, outputs: Array, ratios: Floats, detail: Detail) -> Points:
        blocks, scales = self._blocks, self._scales(ratios)
        factored = np.maximum(ratios * scales, _LEAST_RATIO)
        exact, is_lowered = factored / scales, (scales < 1).any(axis=1)
        sums, effects, lost, products = blocks.fronts.fit(
            self._y,
            outputs.astype(np.int64),
            exact.take(blocks.order, 1),
            factored.take(blocks.order, 1),
            self._floors(ratios, scales),
            self._memory,
            self.restricted,
            max(detail, int(is_lowered.any())),
        )
        self._tick()
        of_fixed, logs, residual_squares = sums.T
        traces, scores = blocks.sums(lost) / factored / exact, blocks.sums(effects**2) / exact**2
        logs = logs - (exact * traces * np.log(scales)).sum(axis=1)
        if self.restricted:
            logs += of_fixed + self._log_volume
        residual_squares = residual_squares + self._noise[outputs]
        squares, back = residual_squares + (exact * scores).sum(axis=1), blocks.order.argsort()
        products = products[:, back[:, None], back] * np.sqrt(scales[:, None] * scales[..., None])
        values, levels = self._values(logs, squares), np.stack([effects, lost], axis=1)
        return Points(
            outputs, ratios, values, squares, residual_squares, traces, scores, products, levels
        )

    def rounding(self, points: Points) -> Floats:
        is_lowered = (self._scales(points.ratios) < 1).any(axis=1)
        condition = np.where(is_lowered, _WORST_CONDITION * self.df, self._condition(points.ratios))
        return super().rounding(points) + 1e-15 * condition

    def scans(self, points: Points) -> Iterator[tuple[Floats, Floats]]:
        """Takes a term's levels as uncorrelated, which needs no further factorisation."""
        scales = self._scales(points.ratios)
        exact = np.maximum(points.ratios * scales, _LEAST_RATIO) / scales
        for term in range(self.counts.size):
            effects, lost = points.levels[..., self._blocks.columns_of(term)].swapaxes(0, 1)
            ratio, squares = exact[:, term, None], points.squares[:, None]
            # The diagonal of Z'PZ, and Z'Py, as they would be with this ratio at 0.
            shrinkage = np.clip(lost / ratio / scales[:, term, None], 0, 1 - 1 / self._limit)
            weights = shrinkage / ratio / (1 - shrinkage)
            scores = (effects / ratio / (1 - shrinkage)) ** 2
            weight = weights.max(axis=1, keepdims=True)
            largest = (scores / np.maximum(weights, weight / self._limit) ** 2).max(
                axis=1, keepdims=True
            )
            top = ratio + _REACH * largest * self.df / squares
            grid = np.expm1(_SCAN * np.log1p(top * weight)) / weight
            at_zero = squares + ratio * (scores * (1 - shrinkage)).sum(axis=1, keepdims=True)
            values = np.empty_like(grid)
            for place, trial in enumerate(grid.T):
                inflation = 1 + trial[:, None] * weights
                left = at_zero[:, 0] - trial * (scores / inflation).sum(axis=1)
                values[:, place] = self._values(np.log(inflation).sum(axis=1), left)
            yield grid, values

    def fixed_effects(self, points: Points, contrasts: Floats) -> tuple[Floats, Floats]:
        """Returns their estimates, and the weight of each variance in those of some contrasts."""
        scales = self._scales(points.ratios)
        factored = np.maximum(points.ratios * scales, _LEAST_RATIO)[:, None]
        right = np.pad(contrasts, [(0, 0), (self._blocks.n_columns - self.n_fixed, 0)])
        solved = self._solved(factored[:, 0], right)
        variances, weights = (
            (solved * right).sum(axis=-1),
            self._blocks.sums(solved**2) / factored**2,
        )
        of_within = np.maximum(variances - (weights * factored).sum(axis=-1), 0)
        weights[(scales[:, None] < 1) & (weights * factored < _NO_SHARE * variances[..., None])] = 0
        return points.levels[:, 0, -self.n_fixed :].copy(), np.dstack([weights, of_within])

    def prediction(self, ratios: Floats, term: int) -> Prediction:
        """Returns that of the first output, for a term whose ratio is above 0."""
        columns, scales = self._blocks.columns_of(term), self._scales(ratios[None])
        factored, variances = np.maximum(ratios * scales, _LEAST_RATIO), []
        for self.restricted in False, True:  # Without the error of the fixed effects, and with it.
            effects, lost = self(np.zeros(1, int), ratios[None], Detail.SLOPES).levels[
                0, :, columns
            ]
            variances.append(factored[0, term] - lost)
        right = np.zeros((1, self._blocks.n_columns))
        right[0, columns] = 1
        variances.append(self._solved(factored, right)[0, 0, columns].sum())
        # What is confounded with other effects grows with the ratio, and the rest does not.
        least, scale = _NO_SHARE * factored[0, term], scales[0, term]
        conditional, error, of_sum = (np.where(x > least, x / scale, x) for x in variances)
        return Prediction(effects, conditional, error, float(of_sum))

    def _solved(self, factored: Floats, right: Floats) -> Floats:
        return self._blocks.fronts.solved(factored.take(self._blocks.order, 1), right, self._memory)

    def _floors(self, ratios: Floats, scales: Floats) -> Floats:
        """Returns the passes that refine the effects. They undo one gap after another."""
        ones = np.c_[np.ones(len(ratios)), self._condition(ratios) > _REFINED_FROM]
        if scales.min(initial=1) == 1:
            return ones
        rising = np.sort(np.c_[scales, ones[:, 0]], axis=1)
        return np.c_[(rising[:, 1:] * (np.diff(rising) > 0)).repeat(_PASSES, axis=1), ones]

    def _condition(self, ratios: Floats) -> Floats:
        return (ratios * self._most).max(axis=1)

    def _scales(self, ratios: Floats) -> Floats:
        """Returns the factors that bring the ratios within the limit, by narrowing wide gaps."""
        heights = np.log1p(((ratios * self._least)[..., None] * self._inside).sum(axis=1))
        if heights.max(initial=0) <= (room := np.log(self._limit)):
            return np.ones_like(ratios)
        order = heights.argsort(axis=1)
        gaps = np.diff(np.take_along_axis(heights, order, 1), axis=1, prepend=0)
        rising = np.sort(gaps, axis=1)
        widest = (room - rising.cumsum(axis=1) + rising) / np.arange(ratios.shape[1], 0, -1)
        cuts = np.maximum(gaps - widest.max(axis=1, keepdims=True), 0).cumsum(axis=1)
        return np.exp(-np.take_along_axis(cuts, order.argsort(axis=1), 1))
