"""The reasons to distrust a fit of several components."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from varce._base.names import listed, quoted
from varce._base.numerics import lower_f
from varce._base.types import Array, Floats
from varce._components.squares import MeanSquares, Terms
from varce._oneway.results.cautions import (
    DATA,
    FEW_FOR_ML,
    IMPOSSIBLE,
    no_event,
    no_noise,
    too_alike,
    too_few_for_ml,
)
from varce._report.cautions import Caution

# Kinds of caution. The last names those that the one before speaks of.
LOOKS_CROSSED, FEW_CARRIERS, OUTLIERS = "looks crossed", "few carriers", "outliers"
_CROSSED_PVALUE, _CROSSED_SHARE = 1e-3, 0.05
_FEW_DF = 30  # Heavy tails that leave fewer degrees of freedom cannot be judged well.
_ALL_EXPLAINED = Caution(
    "no noise",
    "The covariates fit the values exactly, so no variance is left to split. Check that the values "
    "are not among them.",
)


def design_cautions(
    names: Sequence[Hashable],
    terms: Terms,
    n_groups: Sequence[int],
    n_obs: int,
    squares: MeanSquares,
    method: str,
    normal_df: Floats,
    df: Floats,
    explained: float = 0.0,
) -> Iterator[Caution]:
    """Yields those that any design can have. `df` allows for the tails that the data show."""
    if not squares.values.any():
        yield _ALL_EXPLAINED if explained else no_event(DATA, n_obs)
    elif squares.values[-1] == 0:
        yield no_noise(DATA)
    for term in np.flatnonzero(_are_too_alike(squares, terms, df)).tolist():
        yield too_alike(DATA, f"The means of {quoted(names[term])}")
    for name, before, after in zip(names, normal_df, df, strict=True):
        if has_few_carriers(before, after):
            text = (
                f"A few unusual {'values' if name == 'within' else 'groups'} carry the variance of "
                f"{quoted(name)}, so its intervals are rough, and Satterthwaite's are too short. "
                "Look for outliers with variability_chart, or fit the logarithms."
            )
            yield Caution(FEW_CARRIERS, text, str(name))
    if method == "ml" and n_groups[fewest := terms.order[0]] < FEW_FOR_ML:
        yield too_few_for_ml(n_groups[fewest], f"the variance of {quoted(names[fewest])}")


def may_have_cautions(squares: MeanSquares, terms: Terms, df: Floats) -> Array:
    """Whether each output's values call for any of `design_cautions`."""
    found = _are_too_alike(squares, terms, df).any(axis=1) | has_few_carriers(squares.df, df).any(
        axis=1
    )
    return found | (squares.values[:, -1] == 0)


def _are_too_alike(squares: MeanSquares, terms: Terms, df: Floats) -> Array:
    """Whether each term's mean square is far less than the terms inside it alone would make it."""
    parts = squares.expected * np.maximum(squares.variances(), 0)[..., None, :]
    errors = (parts * (1 - np.eye(len(terms.order)))).sum(axis=-1)[..., :-1]
    is_low = squares.values[..., :-1] < errors
    if is_low.any():
        inner = np.stack(
            [df[..., terms.inside(t)].min(axis=-1) for t in range(errors.shape[-1])], -1
        )
        least = lower_f(df[..., :-1][is_low], inner[is_low], IMPOSSIBLE)
        is_low[is_low] = squares.values[..., :-1][is_low] < errors[is_low] * least
    return is_low


def has_few_carriers(normal_df: Any, df: Any) -> Any:
    return df < np.minimum(_FEW_DF, normal_df / 2)


def needs_reml(names: Sequence[Hashable], symptom: str) -> Caution:
    text = (
        f"This design is too unbalanced for ANOVA: for {listed(names, 9)}, {symptom}. It needs "
        'method="reml".'
    )
    return Caution("needs REML", text)


def crossed_caution(
    name: Hashable, parent: Hashable, share: float, pvalue: float
) -> Iterator[Caution]:
    if pvalue < _CROSSED_PVALUE and share > _CROSSED_SHARE:
        text = (
            f"The design looks crossed: a label of {quoted(name)} has a similar effect in every "
            f"{quoted(parent)} (p = {pvalue:.1g}). A nested fit takes those as unrelated groups, "
            "and so misplaces the variance. Check that the columns run from the outermost in. If "
            "they do, and a label means the same thing throughout, use fit_crossed."
        )
        yield Caution(LOOKS_CROSSED, text, str(name))
