"""Henderson's first method, with its errors and the tails of the effects, in linear time."""

from __future__ import annotations

import numpy as np

from varce._base.numerics import quotient
from varce._base.parallel import Pool
from varce._base.types import Floats
from varce._components.crossed.cells import CellValues, Partition
from varce._components.crossed.model import CrossedModel
from varce._components.squares import MeanSquares, uncorrelated
from varce._oneway.intervals.normality import KURTOSIS_GROUPS

_MOST_SAMPLED = 2**17  # Cells whose residuals are looked at for heavy tails.
_FEW_LEVELS = 200
_LEAST_SHARE = 1e-12  # Of the total variance. It keeps a covariance matrix positive definite.
_CANCELLED = 1e-13  # What rounding leaves of a difference that should be 0.
ROUNDING = 1e-28  # A sum of squares under this share of the total is taken for 0.


def term_effects(model: CrossedModel, values: CellValues) -> list[Floats]:
    """Returns each level's mean less the effects that contain it, and then the cells' residuals.

    A term with a level for each cell has effects only for the sampled cells.
    """
    effects: dict[int, Floats] = {}
    for s in [*model.order, len(model.parts)]:
        part = model.parts[s] if s < len(model.parts) else model.cells.own
        own = _sampled_cells(model) if part.codes is None else slice(None)
        effects[s] = values.of(part)[:, own].copy()
        for t in np.flatnonzero(model.contains[s]).tolist():
            if t != s:
                outer, cells = model.parts[t], own if part.codes is None else part.examples
                effects[s] -= effects[t] if outer.codes is None else outer.at(cells, effects[t])
    return [effects[s] for s in range(len(effects))]


def _sampled_cells(model: CrossedModel) -> slice:
    """Returns all cells of a balanced design, whose sums come from them, or else a bounded part."""
    step = 1 if model.is_balanced else 1 + model.cells.sizes.size // _MOST_SAMPLED
    return slice(None, None, step)


def sums_of_squares(model: CrossedModel, values: CellValues, effects: list[Floats]) -> Floats:
    """Returns those of each output's ANOVA table. In an unbalanced design, one can be negative."""
    cells, parts = model.cells, [*model.parts, model.cells.own]
    if model.is_balanced:  # Differences of sums would lose a small one beside a large one.
        squares = np.stack(list(map(_sum_of_squares, parts, effects)), axis=1)
    else:
        between = [
            values.between_squares if part.codes is None else _sum_of_squares(part, values.of(part))
            for part in parts
        ]
        squares = np.einsum("st,to->os", model.differences, np.array(between))
        squares[:, -1] *= cells.own not in model.parts
    squares[:, -1] += values.noise.squares
    return np.where(abs(squares) < ROUNDING * cells.n_obs, 0, squares)


def _sum_of_squares(part: Partition, means: Floats) -> Floats:
    return np.einsum("i,oi,oi->o", part.sizes, means, means)


def estimates(model: CrossedModel, squares: Floats) -> Floats:
    solver = np.linalg.inv(model.differences @ model.expectations)
    # What rounding leaves of a 0 here would let a vast sum of squares into a small variance.
    solver[abs(solver) < _CANCELLED * abs(solver).max(axis=0)] = 0
    terms = solver * squares[:, None]
    variances = terms.sum(axis=-1)
    return np.where(abs(variances) < _CANCELLED * abs(terms).sum(axis=-1), 0, variances)


def strata(
    model: CrossedModel, values: CellValues, output: int, variances: Floats, workers: int
) -> MeanSquares:
    """Returns mean squares whose errors stand for those of one output's estimates."""
    clipped = np.maximum(variances, _LEAST_SHARE)
    covariance = _covariance(model, values, output, clipped, workers)
    covariance += np.diag((_LEAST_SHARE * clipped) ** 2 + _LEAST_SHARE * covariance.diagonal())
    loadings, _ = uncorrelated(np.linalg.inv(covariance), [*model.order, len(model.parts)])
    most_df = np.full(variances.size, np.inf)
    for place, s in enumerate(model.order):
        # With few levels, a term's correlations are mostly noise, and would hide its skewness.
        if model.counts[s] < _FEW_LEVELS or loadings[s] @ variances <= 0:
            later = [*model.order[place:], -1]
            loadings[s, later] = model.expectations[s, later] / model.expectations[s, s]
            most_df[s] = model.counts[s] - 1
    squares = np.maximum(loadings @ variances, 0)
    errors = np.einsum("si,ij,sj->s", loadings, covariance, loadings)
    return MeanSquares(
        squares, np.clip(2 * squares * (loadings @ clipped) / errors, 1, most_df), loadings
    )


def _covariance(
    model: CrossedModel, values: CellValues, output: int, variances: Floats, workers: int
) -> Floats:
    """Returns that of the estimates, for normal effects with these variances.

    Cov(y'Ay, y'By) is 2 E[(Ay)' V (By)], and the data stand in for the expectation.
    """
    cells, parts = model.cells, [*model.parts, model.cells.own]
    means = [values.of(part)[output] for part in parts]
    grouping = [u for u, part in enumerate(parts) if part.codes is not None]

    def level_sums(u: int) -> Floats:
        """Returns, for each of the sums of squares, Z'Ay for this term."""
        own = parts[u]
        return np.array([
            own.sizes * means[u] if model.contains[s, u] else
            cells.sum_by_level(own, means[s][None], other.codes)[0]
            for s, other in enumerate(parts)
        ])  # fmt: skip

    with Pool(workers) as pool:
        sums = dict(zip(grouping, pool.map(level_sums, grouping), strict=True))
    products = np.full((len(parts),) * 2, values.between_squares[output])
    for u in grouping:
        products[u] = products[:, u] = sums[u] @ means[u]
    total = sum(variances[u] * sums[u] @ sums[u].T for u in grouping) + variances[-1] * products
    if cells.own in model.parts:
        repeated = np.flatnonzero(cells.sizes > 1)
        own, sizes = (
            np.array([p.at(repeated, x) for p, x in zip(parts, means, strict=True)]),
            cells.sizes[repeated],
        )
        of_cells = products + own * (sizes * (sizes - 1.0)) @ own.T
        total += variances[model.parts.index(cells.own)] * of_cells
    total = model.differences @ total @ model.differences.T
    if cells.own in model.parts:
        total[-1] = total[:, -1] = 0
    total[-1, -1] += variances[-1] * values.noise.squares[output]
    solver = np.linalg.inv(model.differences @ model.expectations)
    return 2 * solver @ total @ solver.T


def tail_inflation(
    model: CrossedModel,
    values: CellValues,
    effects: list[Floats],
    variances: Floats,
    strata_df: Floats,
) -> tuple[Floats, Floats]:
    """Returns what `widened_df` tests: each mean square's inflation, and the df of that."""
    cells, sampled, inflation = model.cells, _sampled_cells(model), np.empty_like(variances)
    for s, part in enumerate([*model.parts, cells.own]):
        own, noise = 0 * variances[:, -1], variances[:, -1]
        if s < len(model.parts):  # The other terms add about so much to a level's sum.
            others = ~model.contains[s, :-1] * model.overlaps[s] / part.count
            own, noise = variances[:, s], noise + (others * variances[:, :-1]).sum(axis=1)
        sizes = part.sizes[sampled] if part.codes is None else part.sizes
        squares = quotient(effects[s] ** 2, own[:, None] + noise[:, None] / sizes)
        kurtosis = quotient((squares**2).sum(axis=1) * sizes.size, squares.sum(axis=1) ** 2)
        inflation[:, s] = (kurtosis - 1) / 2
    df, test_df = cells.n_obs - cells.sizes.size, strata_df / KURTOSIS_GROUPS
    if cells.own in model.parts:
        inflation[:, -1] = 1
    if df and 2 * df >= model.df[-1]:  # Replicates show the noise more plainly.
        sums, within = values.noise, values.noise.squares / df
        spread = sums.squares_squared - within * (2 * sums.squares_by_df - within * sums.df_squared)
        seen = within > 0
        inflation[seen, -1] = spread[seen] / (2 * df * within[seen] ** 2)
        test_df[seen, -1] = df**2 / (sums.df_squared[seen] + 2 * df)
    return inflation, test_df
