"""The mathematics of the core and its callers in plain NumPy, written straight from the formulas.

It exists to be read and to be tested against. It is slow, checks no input, and nothing falls
back on it.
"""

from __future__ import annotations

import math
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from varce._base.types import Array, Floats

__all__ = [
    "additive_effects",
    "cdf",
    "cell_sums",
    "conditional_histogram",
    "count_quantile",
    "crossed_deviance",
    "deviance",
    "fit",
    "fit_crossed",
    "fit_nested",
    "fit_outputs",
    "gather",
    "keyed_draws",
    "match_knots",
    "multiply_factors",
    "nested_deviance",
    "orthonormal_polynomials",
    "polynomial_terms",
    "pool_moments",
    "rating_sums",
    "ridge",
    "row_agreement",
    "select_terms",
    "smoothed_tails",
    "standard_error",
    "strata_sums",
    "systematic_sample",
    "unit_sums",
]


def gather(values: Any, labels: Any) -> tuple[Floats, Array]:
    """Labelled values as (values, sizes), with groups in order of first appearance."""
    groups: dict[Any, list[float]] = {}
    for value, label in zip(values, labels, strict=True):
        groups.setdefault(label, []).append(float(value))
    return np.concatenate(list(groups.values())), np.array([len(g) for g in groups.values()])


def fit(values: Any, sizes: Any, method: str = "anova") -> tuple[float, float]:
    """(between, within) for groups that lie end to end.

    Examples
    --------
    >>> varce.reference.fit([9, 11, 14, 16, 21, 19], [2, 2, 2], "anova")
    (24.0, 2.0)
    """
    groups = _groups(values, sizes)
    n, means, squares = _summaries(groups)
    total, k = n.sum(), n.size
    within = squares.sum() / (total - k)
    if method == "anova":
        ss_between = n @ (means - n @ means / total) ** 2
        between = (ss_between - (k - 1) * within) / (total - n @ n / total)
    elif method == "pairs":
        between = np.cov([g[0] for g in groups], [g[1] for g in groups])[0, 1]
    elif method == "2ts":
        between, within = _two_timescale(groups, n, means)
    elif method in ("reml", "ml"):
        between, within = _most_likely(n, means, squares.sum(), method)
    else:
        raise ValueError(f"unknown method {method!r}")
    return float(between), float(within)


def standard_error(values: Any, sizes: Any, method: str = "anova") -> float:
    """Of `between`, for a moment method: distribution-free, but normal-theory for few groups."""
    between, within = fit(values, sizes, method)
    if between == within == 0:
        return 0.0
    n, means, squares = _summaries(_groups(values, sizes))
    total, k = n.sum(), n.size
    df, divisor = total - k, total - n @ n / total
    influence = (
        n * (means - n @ means / total) ** 2
        - (1 - n / total) * (n * between + within)
        - (k - 1) / df * (squares - (n - 1) * within)
    )
    weights = ((1 - n / total) * (n * max(between, 0) + within)) ** 2
    support = min(weights.sum() ** 2 / (weights @ weights), 2 * np.count_nonzero(n > 1))
    free = influence @ influence / divisor**2 * k / (k - 1) * (1 + 3 / support)

    # Under normality the variance is a quadratic form in (between, within).
    trace = n @ n - 2 * (n**3).sum() / total + (n @ n / total) ** 2
    form = 2 * np.array([[trace, divisor], [divisor, (k - 1) * (1 + (k - 1) / df)]]) / divisor**2
    point, clipped = np.array([between, within]), np.array([min(between, 0), within])
    normal, var_within = point @ form @ point, 2 * within**2 / df
    covariance = -(k - 1) / divisor * var_within
    hessian = form / normal - np.outer(form @ point, form @ point) / normal**2
    bias = 1 + 1.5 * np.sum(hessian * [[normal, covariance], [covariance, var_within]])

    share = 1 / (1 + ((support - 1) / 8) ** 2)
    least = clipped @ form @ clipped / bias
    return math.sqrt(share * normal / bias + (1 - share) * max(free, least))


def fit_outputs(values: Any, sizes: Any) -> Floats:
    """ANOVA's between, within and standard error, for each column of values."""
    columns = np.transpose(values)
    return np.transpose([(*fit(x, sizes), standard_error(x, sizes)) for x in columns])


def unit_sums(draws: Any, centre: float, guesses: Any, weights: Any) -> dict[str, float]:
    """The sums of a block of `Frugal`, for draws of shape (units, 1 or 2, n).

    `guesses` are the surrogate's predictions less the centre, in shape (units, 1 or 2).
    """
    x, g, w = np.asarray(draws, float) - centre, np.asarray(guesses), np.asarray(weights)
    contrast = np.array([1, -1]) / math.sqrt(2) if x.shape[1] == 2 else np.ones(1)
    own, n = np.einsum("khn,h->kn", x, contrast), x.shape[2]
    # The mean product of two different draws is unbiased for the squared effect.
    products = (own.sum(axis=1) ** 2 - (own**2).sum(axis=1)) / (n * (n - 1))
    term, level = w * (products - (g @ contrast) ** 2), w * (x.mean(axis=2) - g).mean(axis=1)
    noise = w * x.var(axis=2, ddof=1).mean(axis=1)
    summed = {
        "terms": term,
        "term_squares": term**2,
        "levels": level,
        "level_squares": level**2,
        "level_cubes": level**3,
        "weights": w,
        "weight_squares": w**2,
        "noise": noise,
        "noise_squares": noise**2,
        "noise_weight": noise * w,
        "term_noise": term * noise,
        "term_weight": term * w,
        "spread": w * own.var(axis=1, ddof=1),
    }
    return {name: math.fsum(each) for name, each in summed.items()} | {
        "term_norm": math.hypot(*term**2)
    }


def ridge(x: Any, y: Any, weights: Any, is_level: Any, penalty: float) -> tuple[Floats, Floats]:
    """Returns the coefficients of `Frugal`'s surrogate, and its leave-one-out predictions.

    `x` has a column for each term. Only rows that are levels have the constant, which comes first.
    It is set by their weighted means, which stay as they are when a row is left out.
    """
    x_mean, y_mean = (np.average(each, axis=0, weights=weights * is_level) for each in (x, y))
    dx, dy = x - np.outer(is_level, x_mean), y - is_level * y_mean

    def slopes(w: Floats) -> Floats:
        return np.linalg.inv(dx.T * w @ dx + penalty * np.eye(x_mean.size)) @ (dx.T * w @ dy)

    held_out = [dx[i] @ slopes(weights * (np.arange(y.size) != i)) for i in range(y.size)]
    fitted = slopes(weights)
    return np.append(y_mean - x_mean @ fitted, fitted), held_out + is_level * y_mean


def polynomial_terms(
    features: Any, shifts: Any, factors: Any, degree: int, power: int = 0
) -> Floats:
    """Returns the terms of a simulation's surrogate after the constant, with a row for each."""
    scores = np.nan_to_num((features - shifts).T[factors != 0] * factors[factors != 0, None])
    products = [
        np.prod(each, axis=0)
        for count in range(2, degree + 1)
        for each in combinations_with_replacement(np.clip(scores, -4, 4), count)
    ]
    powers = [row**p for p in range(degree + 1, power + 1) for row in np.clip(scores, -4, 4)]
    return np.array([*np.clip(scores, -1e9, 1e9), *products, *powers])


def pool_moments(predictions: Any) -> Floats:
    """Returns the means, and then the variances, of the terms and levels of a pool's candidates.

    `predictions` has a row for each half.
    """
    g = np.asarray(predictions)
    terms = g[0] ** 2 if len(g) == 1 else ((g - g.mean()) ** 2).mean(axis=0) * g.size / (g.size - 1)
    both = np.array([terms, g.mean(axis=0)])
    return np.array([both.mean(axis=1), both.var(axis=1, ddof=1)])


def systematic_sample(odds: Any, k: int, u: float) -> tuple[Array, Floats]:
    """Returns k places, and their probabilities: in proportion to the odds, but at most 1."""
    falling = np.sort(odds)[::-1]
    factor = max((k - certain) / falling[certain:].sum() for certain in range(k))
    probabilities = np.minimum(factor * np.asarray(odds), 1)
    places = np.searchsorted(probabilities.cumsum(), u + np.arange(k))
    return places, probabilities[places]


def smoothed_tails(centres: Any, spreads: Any, cumulants: Any, threshold: Any) -> Floats:
    """Returns P(x > threshold) and E[max(x - threshold, 0)], by Edgeworth's series for each x."""
    from scipy.stats import norm

    gaps, is_smooth = np.subtract(centres, threshold), np.greater(spreads, 0)
    s = np.where(is_smooth, spreads, 1)
    z, skewness = gaps / s, cumulants / s**3
    probability = norm.cdf(z) + skewness / 6 * (z**2 - 1) * norm.pdf(z)
    excess = s * (z * norm.cdf(z) + norm.pdf(z) - skewness / 6 * z * norm.pdf(z))
    return np.where(is_smooth, [probability, excess], [gaps > 0, np.maximum(gaps, 0)])


def tail_products(scenarios: Any, smoothing: float, orders: Any, thresholds: Any) -> Floats:
    """Returns, for each threshold, the sums of the products of the scenarios' terms in a tail.

    A scenario is its weight, its mean, that mean's noise and third cumulant, its prediction, and
    the variance about that. Its terms are 1, its weighted corrections by order and figure, its
    predicted figures, and its weight if its mean is beyond.
    """
    w, m, v, cumulants, f, residuals = np.transpose(scenarios)
    added = [smoothing + level * (smoothing + v) for level in range(3)]
    skew_weights = -1 - 3 * np.asarray(orders) @ np.arange(3)

    def terms(c: float) -> Floats:
        seen = np.array([smoothed_tails(m, np.sqrt(a), 0, c) for a in added])
        expected = np.array([smoothed_tails(f, np.sqrt(a + v + residuals), 0, c) for a in added])
        skew = smoothed_tails(m, np.sqrt(added[1]), cumulants, c) - seen[1]
        corrections = np.tensordot(orders, seen - expected, 1) + skew_weights[:, None, None] * skew
        predicted = smoothed_tails(f, np.sqrt(residuals), 0, c)
        return np.vstack([np.ones_like(w), *(w * corrections), predicted, w * (m > c)])

    return np.array([each @ each.T for each in map(terms, thresholds)])


def count_quantile(law: str, u: float, *parameters: float) -> int:
    """Returns the least count whose distribution function reaches u, by summing from 0."""

    def log_choose(n: float, k: int) -> float:
        return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)

    a, b, c, *_ = *parameters, 0, 0
    k, total = max(int(c - b), 0) if law == "hypergeometric" else 0, 0.0
    while True:
        if law == "poisson":
            total += math.exp(k * math.log(a) - a - math.lgamma(k + 1))
        elif law == "binomial":
            total += math.exp(log_choose(a, k) + k * math.log(b) + (a - k) * math.log1p(-b))
        else:
            ways = log_choose(a, k) + log_choose(b, int(c) - k)
            total += math.exp(ways - log_choose(a + b, int(c)))
        if total >= u:
            return k
        k += 1


def keyed_draws(law: str, key: int, count: int, *parameters: float) -> list[int]:
    """Returns the counts that a coupled call draws from its key: quantiles of SplitMix64."""
    draws = []
    for place in range(1, count + 1):
        z = (key + place * 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        draws.append(count_quantile(law, (((z ^ z >> 31) >> 12) + 0.5) / 2**52, *parameters))
    return draws


def deviance(values: Any, sizes: Any, between: float, within: float, method: str) -> float:
    """Minus twice the log-likelihood for "reml" or "ml", from the full covariance matrix."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    return nested_deviance(np.ravel(values), [group], [between, within], method)


def fit_nested(values: Any, columns: Any) -> Floats:
    """Returns ANOVA's variances for any number of levels, outermost first, and then `within`."""
    return fit_crossed(values, _paths(columns))


def nested_deviance(values: Any, columns: Any, variances: Any, method: str) -> float:
    """Returns the deviance for any number of levels. `variances` ends with `within`."""
    return crossed_deviance(values, _paths(columns), variances, method)


def fit_crossed(values: Any, terms: Any) -> Floats:
    """Returns Henderson's variances, from dense traces. Each term has a label for every value."""
    x, shared = np.subtract(values, values[0], dtype=float), _same_level(terms)
    forms = shared / shared.sum(axis=2, keepdims=True) - 1 / x.size
    return np.linalg.solve(np.einsum("sij,tij->st", forms, shared), forms @ x @ x).astype(float)


def crossed_deviance(values: Any, terms: Any, variances: Any, method: str, x: Any = None) -> float:
    """Returns the deviance for any terms, and the fixed effects of a matrix `x`."""
    return float(mixed_model(values, terms, variances, method, x)["deviance"])


def mixed_model(
    values: Any, terms: Any, variances: Any, method: str, x: Any = None
) -> dict[str, Any]:
    """Returns all that follows from the dense covariance matrix. `x` is by default a column of 1.

    The lists have an entry for each term, with its levels in rising order.
    """
    y = np.subtract(values, values[0] if x is None else 0, dtype=float)
    x, same = np.ones((y.size, 1)) if x is None else np.asarray(x, float), _same_level(terms)
    covariance = np.tensordot(variances, same, 1)
    precision = np.linalg.inv(covariance)
    of_fixed = np.linalg.inv(x.T @ precision @ x)
    projection = precision - precision @ x @ of_fixed @ x.T @ precision
    deviance = np.linalg.slogdet(2 * np.pi * covariance)[1] + y @ projection @ y
    spread = same[:-1] @ projection @ y
    z = [np.equal.outer(labels, np.unique(labels)) for labels in terms]

    def errors(middle: Floats) -> list[Floats]:
        pairs = zip(variances[:-1], z, strict=True)
        return [v * np.eye(each.shape[1]) - v**2 * each.T @ middle @ each for v, each in pairs]

    return {
        "deviance": deviance - (method == "reml") * np.linalg.slogdet(2 * np.pi * of_fixed)[1],
        "traces": (same[:-1] * (projection if method == "reml" else precision)).sum(axis=(1, 2)),
        "scores": spread @ projection @ y,
        "products": spread @ projection @ spread.T,
        "fixed": of_fixed @ x.T @ precision @ y,
        "fixed_covariance": of_fixed,
        "effects": [v * each.T @ projection @ y for v, each in zip(variances[:-1], z, strict=True)],
        "conditional_covariances": errors(precision),
        "error_covariances": errors(projection),
    }


def cell_sums(
    values: Floats, outer: Array, inner: Array
) -> dict[tuple[int, int], tuple[float, ...]]:
    """Returns the size, mean and sum of squares of each pair of labels."""
    cells = {
        pair: values[(outer == pair[0]) & (inner == pair[1])]
        for pair in zip(outer.tolist(), inner.tolist(), strict=True)
    }
    return {pair: (x.size, x.mean(), x.size * x.var()) for pair, x in cells.items()}


def rating_sums(table: Floats) -> Floats:
    """Returns the core's sums for a table of subjects, raters and outputs."""
    subjects, raters = (table.mean(axis, keepdims=True) - table.mean((0, 1)) for axis in (1, 0))
    within = table - table.mean(1, keepdims=True)
    effects = subjects, raters, within - raters
    powers = [(each**power).sum((0, 1)) for power in (2, 4) for each in effects]
    d, w, by_rater = subjects[:, 0], (within**2).sum(1), ((within - raters) ** 2).sum(0)
    of_subjects = [each.sum(0) for each in (w * w, d**3, d * w, d * d * (w - w.mean(0)))]
    return np.array([*powers, *of_subjects, len(by_rater) * by_rater.var(0)])


def row_agreement(table: Any) -> tuple[float, float]:
    """The standard score of a column effect, and the bound on its skewness. NaN is a gap."""
    rows = np.array([row for row in np.asarray(table, float) if len(set(row[row == row])) > 1])
    present, k = ~np.isnan(rows), len(rows)
    centred = np.nan_to_num(rows - np.nanmean(rows, axis=1, keepdims=True))
    units = centred / np.linalg.norm(centred, axis=1, keepdims=True)
    n = k**2 / ((present / present.sum(axis=1, keepdims=True)).sum(axis=0) ** 2).sum()
    pairs, fourths, wide = np.triu_indices(k, 1), (units**4).sum(axis=1), max(n, 3)
    variance = math.comb(k, 2) / (n - 1)
    third = 6 * math.comb(k, 3) / (n - 1) ** 2
    third += math.comb(k, 2) * fourths.mean() * wide / ((wide - 1) * (wide - 2))
    return (units @ units.T)[pairs].sum() / variance**0.5, third / variance**1.5


def strata_sums(values: Any, totals: Any, sizes: Any, share: float) -> dict[str, Any]:
    """The sums of `sensitivity`, for runs in strata that lie end to end."""
    x = np.asarray(values, float)
    strata = np.split(x, np.cumsum(sizes)[:-1])
    pooled = sum(s.size * s.var() for s in strata) / (x.size - len(strata))
    within = sum(s.size * (s.var(ddof=1) if s.size > 1 else pooled) for s in strata) / x.size
    others = np.concatenate([(s.sum() - s) / max(s.size - 1, 1) for s in strata])
    noise, noise_squares = [], 0.0
    for s in strata:
        n, squares = s.size, (s - s.mean()) ** 2
        noise += [*(squares * n / (n - 1))] if n > 1 else [within]
        pairs = np.outer(squares, squares)[~np.eye(n, dtype=bool)]
        noise_squares += pairs.mean() * n**3 / (n - 1) / ((n - 1) ** 2 + 2) if n > 1 else within**2
    influences = x**2 - np.array(noise) - share * np.asarray(totals)
    return {
        "within": within,
        "mean_square": np.mean(
            [s.var() ** 2 * s.size**2 / (s.size**2 - 1) for s in strata if s.size > 1]
        ),
        "others": others,
        "error": ((x - others) ** 2).mean(),
        "squares": (influences**2).sum(),
        "cubes": (influences**3).sum(),
        "fourth_powers": (influences**4).sum(),
        "noise_squares": noise_squares,
    }


def additive_effects(values: Any, cuts: Any, order: Any) -> Floats:
    """Returns each independent input's effect at each run, from three sweeps of backfitting.

    `cuts[i]` lists ways to label the runs by strata of input i, of which the first has one stratum.
    A sweep takes the inputs in this `order`.
    """
    x = np.asarray(values, float)
    effects = np.zeros((len(cuts), x.size))
    for i in list(order) * 3:
        effects[i] = 0
        left = x - effects.sum(axis=0)
        mates = [np.equal.outer(labels, labels) & ~np.eye(x.size, dtype=bool) for labels in cuts[i]]
        fits = [each @ left / np.maximum(each.sum(axis=1), 1) for each in mates]
        errors = [((left - each) ** 2).mean() for each in fits]
        if min(errors) < errors[0] * (1 - 4 / x.size):
            effects[i] = fits[np.argmin(errors)] - fits[np.argmin(errors)].mean()
    return effects


def orthonormal_polynomials(nodes: Any, weights: Any, degree: int, x: Any) -> Floats:
    """Returns a row for each degree from 1, by a QR factorisation of the powers at the nodes."""
    powers = np.vander(nodes, degree + 1, increasing=True)
    triangle = np.linalg.qr(powers * np.sqrt(weights)[:, None])[1]
    triangle *= np.sign(triangle.diagonal())[:, None]
    return np.linalg.solve(triangle.T, np.vander(x, degree + 1, increasing=True).T)[1:]


def multiply_factors(table: Any, rows: Any) -> Floats:
    """Returns the product of the table's rows that each row of `rows` lists."""
    return np.asarray(table)[rows].prod(axis=1)


def match_knots(targets: Any, lines: Any, cells: Any, shapes: Any) -> Floats:
    """Returns each target's squared product with every step and hinge: by input, kind and knot."""
    share, step_scale, corner, mean, slope, hinge_scale = np.moveaxis(shapes, 1, 0)[..., None]
    above, line = cells[:, None] > np.arange(shapes.shape[2])[:, None], lines[:, None]
    steps = (above - share) * step_scale
    hinges = (above * (line - corner) - mean - slope * line) * hinge_scale
    return np.einsum("tr,ijkr->tijk", targets, np.stack([steps, hinges], axis=1)) ** 2


def select_terms(
    columns: Any, values: Any, penalties: Any, start: int, most: int, guarded: bool
) -> tuple[Floats, Floats]:
    """Returns a stepwise regression's coefficients and leave-one-out errors, by refitting.

    Each run is a point, no fit is exact, and no columns are collinear.
    """
    m, n = columns.shape

    def fit(chosen: set[int]) -> tuple[Floats, Floats, float]:
        x, coefficients = columns[sorted(chosen)].T, np.zeros(m)
        coefficients[sorted(chosen)] = np.linalg.pinv(x) @ values
        residuals, leverages = values - coefficients @ columns, np.diag(x @ np.linalg.pinv(x))
        return coefficients, residuals / (1 - leverages), float(residuals @ residuals)

    def merit(j: int) -> float:
        coefficients, _, squares = fit(chosen ^ {j})
        gain, df = math.log(fit(chosen)[2] / squares), n - len(chosen)
        if j in chosen:
            return float(penalties[j] + df * gain)
        size = 10 * coefficients[j] ** 2 / np.mean(values**2)
        return float((df - 1) * gain - penalties[j] * max(1 / np.mean(columns[j] ** 2), 1) - size)

    chosen, untried = set(range(start)), set(range(1, m))
    while True:
        leaving = [j for j in chosen - {0} if merit(j) > 0]
        entering = [j for j in untried - chosen if len(chosen) < most and merit(j) > 0]
        if not (leaving or entering):
            return fit(chosen)[:2]
        best = max(leaving or entering, key=merit)
        untried.discard(best)
        before, after = ((fit(each)[1] ** 2).sum() for each in (chosen, chosen ^ {best}))
        if leaving or not guarded or after < before:
            chosen ^= {best}


def conditional_histogram(z: Any, scale: float, df: int, edges: Any) -> Floats:
    """The probability of each bin for z + scale * chi2(df), open ends included. df is whole."""
    bounds = np.concatenate([[-np.inf], edges, [np.inf]])
    probabilities = np.zeros(bounds.size - 1)
    for draw in z:
        x = (bounds - draw) / scale
        lower, upper = np.array([_chi_square_tails(point, int(df)) for point in x]).T
        # Of the two tails, difference the one that is not near 1.
        in_lower_half = np.maximum(x[:-1], x[1:]) < df
        probabilities += np.where(in_lower_half, abs(np.diff(lower)), abs(np.diff(upper)))
    return probabilities / len(z)


def cdf(x: float, sizes: Any, between: float, within: float = 1.0) -> float:
    """P(ANOVA estimate <= x) under normality, by Imhof's integral over the eigenvalues.

    The absolute error is about 1e-9 with ten values or more, and larger with fewer.
    """
    n = np.asarray(sizes, float)
    total, k = n.sum(), n.size
    d = within + n * between
    v = np.sqrt(n * d / total)
    eigenvalues = np.linalg.eigvalsh(np.diag(d) - np.outer(v, v))[1:]
    weights = np.append(eigenvalues, -within * (k - 1) / (total - k)) / (total - n @ n / total)
    df = np.append(np.ones(k - 1), total - k)
    step = 0.04 / np.sqrt(df @ weights**2)
    u = step * (np.arange(50_000) + 0.5)
    angle = (np.arctan(np.outer(u, weights)) @ df - x * u) / 2
    decay = np.exp(-np.log1p(np.outer(u, weights) ** 2) @ df / 4)
    return float(0.5 - step * np.sum(np.sin(angle) * decay / u) / np.pi)


def _paths(columns: Any) -> list[Array]:
    """Returns, for each level, the first value that shares each value's whole path."""
    return list(np.cumprod(_same_level(columns)[:-1], axis=0).argmax(axis=2))


def _same_level(terms: Any) -> Floats:
    """Returns, for each term and then for `within`, whether each two values share a level."""
    labels = [*map(np.asarray, terms), np.arange(len(terms[0]))]
    return np.array([each[:, None] == each for each in labels], float)


def _groups(values: Any, sizes: Any) -> list[Floats]:
    x = np.asarray(values, float).ravel()
    return np.split(x - x[0], np.cumsum(sizes)[:-1])


def _summaries(groups: list[Floats]) -> tuple[Floats, Floats, Floats]:
    n, means, squares = np.array([(g.size, g.mean(), g.size * g.var()) for g in groups]).T
    return n, means, squares


def _two_timescale(groups: list[Floats], n: Floats, means: Floats) -> Floats:
    """The 2 x 2 system of Abdulla & Ramprasath."""
    seen = np.cumsum(n)
    before, squares_before = seen - n, np.cumsum(n**2) - n**2
    running = np.cumsum(n * means) / seen
    ss_effects = n @ (means - running) ** 2
    ss_errors = sum(((g - centre) ** 2).sum() for g, centre in zip(groups, running, strict=True))
    a = np.sum(n * (squares_before + before**2) / seen**2)
    b = np.sum((1 - n / seen) ** 2 + n * before / seen**2)
    c = np.sum(n * (seen - 1) / seen)
    return np.linalg.solve(np.array([[a, b], [a, c]]), np.array([ss_effects, ss_errors])).astype(
        float
    )


def _most_likely(n: Floats, means: Floats, ss_within: float, method: str) -> tuple[float, float]:
    """A brute-force search over between / within, up to 1e12."""
    df = n.sum() - (method == "reml")
    ratios = np.append(0, np.geomspace(1e-8, 1e12, 2000))
    for _ in range(6):
        u = n / (1 + np.outer(ratios, n))
        centres = u @ means / u.sum(axis=1)
        residual = ss_within + (u * (means - centres[:, None]) ** 2).sum(axis=1)
        objective = df * np.log(residual) + np.log(n / u).sum(axis=1)
        best = int(np.argmin(objective + (method == "reml") * np.log(u.sum(axis=1))))
        ratio, within = ratios[best], residual[best] / df
        ratios = np.linspace(ratios[max(best - 1, 0)], ratios[min(best + 1, ratios.size - 1)], 21)
    return ratio * within, within


def _chi_square_tails(x: float, df: int) -> tuple[float, float]:
    """(P(X <= x), P(X > x)).

    The upper tail is Searle's finite series in (x/2)^j / j!. For odd df the powers are half
    integers, and erfc is added. The lower tail is the rest of the same series.
    """
    if x <= 0 or x == np.inf:
        return (0.0, 1.0) if x <= 0 else (1.0, 0.0)
    powers = np.arange(df % 2 / 2, df / 2 + 20 * math.sqrt(df) + 50)
    factorials = np.array([math.lgamma(power + 1) for power in powers])
    terms = np.exp(powers * math.log(x / 2) - x / 2 - factorials)
    upper = terms[: df // 2].sum() + (df % 2) * math.erfc(math.sqrt(x / 2))
    return (terms[df // 2 :].sum() if x < df else 1 - upper), upper
