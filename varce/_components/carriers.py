"""Finds the few values or groups that carry a variance, for cautions and charts to show."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from varce._base.names import listed, quoted
from varce._base.numerics import quotient
from varce._base.types import Array, Floats
from varce._components.cautions import CARRIERS, FEW_CARRIERS, has_few_carriers
from varce._components.components import Components
from varce._components.covariates import fixed_design
from varce._components.factors import FactorData
from varce._components.paths import paths_of
from varce._components.squares import widened_df
from varce._input.native import as_native, origin_of
from varce._oneway.intervals.normality import KURTOSIS_GROUPS
from varce._report.cautions import Caution

_MOST_NAMED = 5


def with_carriers_named(result: Components, factors: FactorData) -> Components:
    """Adds to each caution about a few carriers one that names them. `factors` are the user's."""
    found = result._single._cautions if result._single else result._given_cautions
    subjects = {caution.subject for caution in found if caution.kind == FEW_CARRIERS}
    if not subjects:
        return result
    if result._single:  # `fit` has other words for the two components.
        subjects = {"within" if "unusual value" in subjects else str(result.names[0])}
    return replace(
        result, _given_cautions=(*result._given_cautions, *_named(result, factors, subjects))
    )


def _named(result: Components, factors: FactorData, subjects: set[str]) -> Iterator[Caution]:
    incomplete = factors.incomplete_rows("omit")
    factors, variances = factors.without(incomplete), result.variances_clipped
    left = np.array(as_native(factors.values.data, origin_of(factors.values.data)), float)
    left -= left.mean()
    if fixed := fixed_design(factors.covariates):
        left = fixed.residuals(left[None])[0]
    columns = dict(zip(factors.names, factors.columns, strict=True))
    for term in result._terms.order[:-1]:
        own, name = result._terms.factors[term], str(result.names[term])
        groups = paths_of([columns[factor] for factor in own]).labels().in_order_of_appearance()
        sizes = np.bincount(groups.codes)
        effects = np.bincount(groups.codes, left) / sizes
        left -= effects[groups.codes]
        if name in subjects:
            carriers = _carriers(quotient(effects**2, variances[term] + variances[-1] / sizes))
            rows = np.unique(groups.codes, return_index=True)[1][carriers]
            labels = [columns[factor].name(columns[factor].numbers(rows)) for factor in own]
            paths = [
                " and ".join(f"{factor} {quoted(x)}" for factor, x in zip(own, path, strict=True))
                for path in zip(*(each.tolist() for each in labels), strict=True)
            ]
            yield _resting_on(name, listed(paths, _MOST_NAMED, str))
    if "within" in subjects:
        rows = np.flatnonzero(~incomplete)[_carriers(left**2)]
        places = listed([f"row {row}" for row in rows.tolist()], _MOST_NAMED, str)
        yield _resting_on("within", f"{places} (counted from 0)")


def _resting_on(name: str, places: str) -> Caution:
    return Caution(CARRIERS, f"The variance of {name!r} rests above all on {places}.", name)


def unusual_rows(values: Floats, levels: Sequence[Array]) -> Iterator[tuple[int, Array]]:
    """Yields each depth at which a few carry the variance, with a mask of their rows.

    `levels` numbers the rows' groups from the inside out. Depth 0 is that of the values.
    """
    kept = np.ones(values.size, bool)  # An unusual value does not make its group unusual too.
    members, parents = [np.arange(values.size), *levels], [*levels, np.zeros(values.size, int)]
    for depth, (own, parent) in enumerate(zip(members, parents, strict=True)):
        _, first, groups = np.unique(own[kept], return_index=True, return_inverse=True)
        sizes, above = np.bincount(groups), parent[kept][first]
        means, siblings = np.bincount(groups, values[kept] - values[0]) / sizes, np.bincount(above)
        gaps = means - quotient(np.bincount(above, means), siblings)[above]
        squares = quotient(quotient(gaps, abs(gaps).max()) ** 2, 1 - 1 / siblings[above])
        df = np.array([gaps.size - np.count_nonzero(siblings)], float)
        if df[0] and squares.any():
            kurtosis = (
                np.count_nonzero(siblings[above] > 1) * squares @ squares / squares.sum() ** 2
            )
            left, _ = widened_df(df, np.array([(kurtosis - 1) / 2]), df / KURTOSIS_GROUPS)
            if has_few_carriers(df, left)[0]:
                unusual = np.zeros(values.size, bool)
                unusual[kept] = np.isin(groups, _carriers(squares))
                kept &= ~unusual
                yield depth, unusual


def _carriers(squares: Floats) -> Array:
    """Returns, largest first, those with at least half the square that is typical of their sum."""
    shares = quotient(squares, squares.sum())
    places = np.flatnonzero(shares >= shares @ shares / 2)
    return places[np.argsort(-shares[places], kind="stable")]
