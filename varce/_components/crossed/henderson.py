"""Henderson's first method, with its errors and the tails of the effects, in linear time."""

from __future__ import annotations

import numpy as np

from varce._base.numerics import quotient
from varce._base.parallel import Pool
from varce._base.types import Floats
from varce._components.crossed.model import CrossedModel
from varce._components.squares import MeanSquares
from varce._oneway.intervals.normality import KURTOSIS_GROUPS

_MOST_SAMPLED = 2**17  # Cells whose residuals are looked at for heavy tails.
_FEW_LEVELS = 200
_LEAST_SHARE = 1e-12  # Of the total variance. It keeps a covariance matrix positive definite.
_CANCELLED = 1e-13  # What rounding leaves of a difference that should be 0.
ROUNDING = 1e-28  # A sum of squares under this share of the total is taken for 0.


def term_effects(model: CrossedModel) -> list[Floats]:
    """Returns each level's mean less the effects that contain it, and then the cells' residuals.

    A term with a level for each cell has effects only for the sampled cells.
    """
    effects: dict[int, Floats] = {}
    for s in [*model.order, len(model.parts)]:
        part = model.parts[s] if s < len(model.parts) else model.cells.own
        own = _sampled_cells(model) if part.codes is None else slice(None)
        effects[s] = part.means[own].copy()
        for t in np.flatnonzero(model.contains[s]).tolist():
            if t != s:
                outer, cells = model.parts[t], own if part.codes is None else part.examples
                effects[s] -= effects[t] if outer.codes is None else outer.at(cells, effects[t])
    return [effects[s] for s in range(len(effects))]


def _sampled_cells(model: CrossedModel) -> slice:
    """Returns all cells of a balanced design, whose sums come from them, or else a bounded part."""
    step = 1 if model.is_balanced else 1 + model.cells.sizes.size // _MOST_SAMPLED
    return slice(None, None, step)


def sums_of_squares(model: CrossedModel, effects: list[Floats]) -> Floats:
    """Returns those of the ANOVA table. In an unbalanced design, one can be negative."""
    cells = model.cells
    if model.is_balanced:  # Differences of sums would lose a small one beside a large one.
        parts = zip([*model.parts, cells.own], effects, strict=True)
        squares = np.array([np.einsum("i,i,i", part.sizes, each, each) for part, each in parts])
    else:
        between = [
            cells.between_squares if part.codes is None else part.sizes @ part.means**2
            for part in [*model.parts, cells.own]
        ]
        squares = model.differences @ np.array(between)
        squares[-1] *= cells.own not in model.parts
    squares[-1] += cells.noise.squares
    return np.where(abs(squares) < ROUNDING * cells.n_obs, 0, squares)


def estimates(model: CrossedModel, squares: Floats) -> Floats:
    terms = np.linalg.inv(model.differences @ model.expectations) * squares
    variances = terms.sum(axis=1)
    return np.where(abs(variances) < _CANCELLED * abs(terms).sum(axis=1), 0, variances)


def strata(model: CrossedModel, variances: Floats, workers: int) -> MeanSquares:
    """Returns mean squares whose errors stand for those of these estimates."""
    clipped = np.maximum(variances, _LEAST_SHARE)
    covariance = _covariance(model, clipped, workers)
    covariance += np.diag((_LEAST_SHARE * clipped) ** 2 + _LEAST_SHARE * covariance.diagonal())
    loadings, _ = model.uncorrelated(np.linalg.inv(covariance))
    most_df = np.full(variances.size, np.inf)
    for place, s in enumerate(model.order):
        # With few levels, a term's correlations are mostly noise, and would hide its skewness.
        if model.counts[s] < _FEW_LEVELS or loadings[s] @ variances <= 0:
            later = [*model.order[place:], -1]
            loadings[s, later] = model.expectations[s, later] / model.expectations[s, s]
            most_df[s] = model.counts[s] - 1
    values = np.maximum(loadings @ variances, 0)
    errors = np.einsum("si,ij,sj->s", loadings, covariance, loadings)
    return MeanSquares(
        values, np.clip(2 * values * (loadings @ clipped) / errors, 1, most_df), loadings
    )


def _covariance(model: CrossedModel, variances: Floats, workers: int) -> Floats:
    """Returns that of the estimates, for normal effects with these variances.

    Cov(y'Ay, y'By) is 2 E[(Ay)' V (By)], and the data stand in for the expectation.
    """
    cells, parts = model.cells, [*model.parts, model.cells.own]
    grouping = [u for u, part in enumerate(parts) if part.codes is not None]

    def level_sums(u: int) -> Floats:
        """Returns, for each of the sums of squares, Z'Ay for this term."""
        own = parts[u]
        return np.array([
            own.sizes * own.means if model.contains[s, u] else
            cells.sum_by_level(own, other.means, other.codes)
            for s, other in enumerate(parts)
        ])  # fmt: skip

    with Pool(workers) as pool:
        sums = dict(zip(grouping, pool.map(level_sums, grouping), strict=True))
    products = np.full((len(parts),) * 2, cells.between_squares)
    for u in grouping:
        products[u] = products[:, u] = sums[u] @ parts[u].means
    total = sum(variances[u] * sums[u] @ sums[u].T for u in grouping) + variances[-1] * products
    if cells.own in model.parts:
        repeated = np.flatnonzero(cells.sizes > 1)
        means, sizes = np.array([p.at(repeated, p.means) for p in parts]), cells.sizes[repeated]
        of_cells = products + means * (sizes * (sizes - 1.0)) @ means.T
        total += variances[model.parts.index(cells.own)] * of_cells
    total = model.differences @ total @ model.differences.T
    if cells.own in model.parts:
        total[-1] = total[:, -1] = 0
    total[-1, -1] += variances[-1] * cells.noise.squares
    solver = np.linalg.inv(model.differences @ model.expectations)
    return 2 * solver @ total @ solver.T


def tail_inflation(
    model: CrossedModel, effects: list[Floats], variances: Floats, strata_df: Floats
) -> tuple[Floats, Floats]:
    """Returns what `widened_df` tests: each mean square's inflation, and the df of that."""
    cells, sampled, inflation = model.cells, _sampled_cells(model), []
    for s, part in enumerate([*model.parts, cells.own]):
        sizes, own, noise = part.sizes, 0.0, variances[-1]
        if s < len(model.parts):  # The other terms add about so much to a level's sum.
            others = ~model.contains[s, :-1] * model.overlaps[s] / part.count
            own, noise = variances[s], noise + others @ variances[:-1]
        spreads = own + noise / (sizes[sampled] if part.codes is None else sizes)
        squares = quotient(effects[s] ** 2, spreads)
        inflation.append((quotient(squares @ squares * squares.size, squares.sum() ** 2) - 1) / 2)
    df, test_df = cells.n_obs - cells.sizes.size, strata_df / KURTOSIS_GROUPS
    if 2 * df >= model.df[-1] and cells.noise.squares:  # Replicates show the noise more plainly.
        noise, within = cells.noise, cells.noise.squares / df
        spread = noise.squares_squared - within * (
            2 * noise.squares_by_df - within * noise.df_squared
        )
        inflation[-1] = spread / (2 * df * within**2)
        test_df[-1] = df**2 / (noise.df_squared + 2 * df)
    elif cells.own in model.parts:
        inflation[-1] = 1
    return np.array(inflation), test_df
