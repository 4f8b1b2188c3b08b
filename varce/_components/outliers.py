"""Finds the values or groups that lie far from the rest, for cautions to name and charts to ring.

See "Outliers" in docs/methods/nested.md.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from varce._base.names import label_text, listed, quoted
from varce._base.numerics import quotient, upper_t
from varce._base.types import Array, Floats
from varce._components.cautions import FEW_CARRIERS, OUTLIERS
from varce._components.components import Components
from varce._components.covariates import fixed_design
from varce._components.factors import FactorData
from varce._components.paths import paths_of
from varce._input.codes import Labels
from varce._input.native import as_native, origin_of
from varce._report.cautions import Caution

_MOST = 5  # That are sought at one level.
_FALSE_ALARM = 1e-3
_SWEEPS = 10  # Of removing crossed groups' means in turn.
_ROUNDING = 1e-9  # Of a deviation, or of a leverage.


def less_means(values: Floats, factors: Sequence[Array]) -> Floats:
    """Returns what is left once the means of each factor's groups are taken out."""
    for codes in [*factors] * (_SWEEPS if len(factors) > 1 else 1):
        values = values - quotient(np.bincount(codes, values), np.bincount(codes))[codes]
    return values


def outlying_rows(values: Floats, own: Array, outer: Sequence[Array]) -> Array:
    """Returns a mask of the rows whose `own` group lies far from the others in its `outer` ones."""
    _, first, groups = np.unique(own, return_index=True, return_inverse=True)
    sizes = np.bincount(groups)
    means = np.bincount(groups, values - values[0]) / sizes
    parents = [codes[first] for codes in outer] or [np.zeros(first.size, int)]
    kept, found = np.arange(first.size), np.zeros(first.size, bool)
    for _ in range(min(_MOST, first.size // 3)):
        scores, df = _studentized(means[kept], sizes[kept], [each[kept] for each in parents])
        if df < 1 or not scores.any():
            break
        is_surely_out = scores.max() > upper_t(df, _FALSE_ALARM / 2 / kept.size)
        # Two values that are alone together lie equally far from their mean.
        kept = kept[scores < scores.max() * (1 - _ROUNDING)]
        if is_surely_out:  # So are those that were further out, which it may have hidden.
            found[:] = True
            found[kept] = False
        if not kept.size:
            break
    return found[groups]


def _studentized(means: Floats, sizes: Array, parents: Sequence[Array]) -> tuple[Floats, float]:
    """Returns each deviation over the standard error that the others give it, and their df."""
    gaps = less_means(means, parents)
    leverages = np.full(means.size, (1 - len(parents)) / means.size)
    for codes in parents:
        leverages += 1 / np.bincount(codes)[codes]
    free = np.where(leverages < 1 - _ROUNDING, 1 - leverages, 0)
    gaps = quotient(gaps, abs(means).max())
    df, scores = float(free.sum()) - 1, []
    # A mean's variance lies between a constant and 1 / size, so it has to stand out under both.
    for weights in 1, sizes:
        squares = weights * np.where(abs(gaps) > _ROUNDING, gaps**2, 0)
        own = quotient(squares, free)
        scores.append(quotient(own * df, np.maximum(squares.sum() - own, _ROUNDING * own)))
    return np.sqrt(np.maximum(np.min(scores, axis=0), 0)), df


def with_outliers_named(result: Components, factors: FactorData) -> Components:
    """Adds to each caution about a few carriers one that names them. `factors` are the user's."""
    found = result._single._cautions if result._single else result._given_cautions
    subjects = {caution.subject for caution in found if caution.kind == FEW_CARRIERS}
    if not subjects:
        return result
    if result._single and "between" in subjects:  # As `fit` calls the one term.
        subjects = {str(result.names[0])}
    named = _named(result, factors, subjects)
    return replace(result, _given_cautions=(*result._given_cautions, *named))


def _named(result: Components, factors: FactorData, subjects: set[str]) -> Iterator[Caution]:
    incomplete = factors.incomplete_rows("omit")
    factors, places = factors.without(incomplete), np.flatnonzero(~incomplete)
    given, columns = factors.values.data, dict(zip(factors.names, factors.columns, strict=True))
    values = np.array(as_native(given, origin_of(given)), float)
    if fixed := fixed_design(factors.covariates):
        values = fixed.residuals(values[None] - values.mean())[0]
    terms = result._terms.factors
    codes = [paths_of([columns[factor] for factor in term]).keys for term in terms]
    for place, name in enumerate(result.names):
        if str(name) not in subjects:
            continue
        is_term = place < len(terms)
        above = [t for t in range(len(terms)) if not is_term or {*terms[t]} < {*terms[place]}]
        nearest = [s for s in above if not any({*terms[s]} < {*terms[t]} for t in above)]
        own = codes[place] if is_term else np.arange(values.size)
        rows = np.flatnonzero(outlying_rows(values, own, [codes[t] for t in nearest]))
        if is_term:
            firsts = rows[np.unique(own[rows], return_index=True)[1]]
            texts = [_group_of(row, terms[place], columns) for row in firsts]
        else:
            texts = [f"row {places[row]} ({label_text(given[row])})" for row in rows]
        if texts:
            text = f"Far from the rest, and so ruling {quoted(name)}: {listed(texts, _MOST, str)}."
            text += "" if is_term else " Rows are counted from 0, as by iloc."
            yield Caution(OUTLIERS, text, str(name))


def _group_of(row: int, factors: Sequence[Hashable], columns: dict[Hashable, Labels]) -> str:
    labels = (columns[each].name(columns[each].numbers(np.array([row])))[0] for each in factors)
    return " and ".join(f"{each} {quoted(x)}" for each, x in zip(factors, labels, strict=True))
