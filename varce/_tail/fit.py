"""The tail of E[X|Y] from grouped data."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from varce._base.numerics import quotient
from varce._base.types import NanPolicy, Side
from varce._input.forms import Contiguous, Labelled, ManyOutputs
from varce._input.grouped import read_data
from varce._input.missing import check_policy, incomplete_rows
from varce._input.native import as_native, origin_of
from varce._oneway.results.estimate import estimate_of
from varce._oneway.tallies.estimators import ESTIMATORS
from varce._oneway.tallies.screening import screen
from varce._report.results import Results
from varce._tail.cautions import NO_SPREAD, table_cautions
from varce._tail.extrapolation import Extrapolation, Groups
from varce._tail.result import Source, Tail, tail_from
from varce._tail.solution import (
    Question,
    curve_of,
    read_given,
    shape_cautions,
    solve,
    without_spread,
)

if TYPE_CHECKING:

    class TailOrResults(Tail, Results[Tail]):
        """To a type checker, both. An array's type does not say how many outputs it has."""

else:
    TailOrResults = Tail | Results

# The cautions of `fit` that say nothing of a tail.
_NEEDLESS = ("few carriers", "wasteful method", "no noise", "no event")
_ASSUMPTIONS = (
    "They assume independent groups, whose sizes do not depend on their means, and a distribution "
    "of E[X|Y] that is smooth on the scale of that noise."
)


def fit_tail(
    values: Any,
    groups: Any = None,
    *,
    sizes: Any = None,
    threshold: Any = None,
    probability: Any = None,
    side: Side = "upper",
    nan_policy: NanPolicy = "raise",
) -> TailOrResults:
    """Estimates a tail of the groups' true means, E[X|Y], such as a value at risk.

    Parameters
    ----------
    values, groups, sizes, nan_policy
        As in `fit`. A table has a row for each scenario, and a column for each of its draws.
    threshold, probability : float or list of float
        Give one, and the other is estimated. `probability` is that of the tail: 0.005 for a 99.5%
        value at risk.
    side : {"upper", "lower"}
        Whether the tail lies above the threshold or below it.

    Returns
    -------
    Tail, or Results for many outputs or for a list

    Notes
    -----
    The groups' raw means spread too widely, and their shrunken means too narrowly. This removes the
    noise by extrapolation. No estimate of a tail is unbiased, so the intervals allow for the bias,
    and where the groups are too small, a caution says what size would do.

    References
    ----------
    The manual: docs/tail.md.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> draws = rng.normal(rng.normal(size=(9000, 1)), 2, (9000, 20))
    >>> round(varce.fit_tail(draws, probability=0.05).threshold, 2)
    1.65
    """
    check_policy(nan_policy)
    given, wanted = read_given(threshold, probability)
    is_list = np.ndim(wanted) > 0
    questions = [Question.of(given, each, side) for each in (wanted if is_list else [wanted])]
    if not questions or len(set(questions)) < len(questions):
        raise ValueError(f"{given} must list one or more different numbers; got {wanted!r}")
    data = read_data(values, groups, sizes, "fit_tail")
    result: Any
    if not isinstance(data, ManyOutputs):
        tails = _tails(data, "values", questions, nan_policy)
        targets = [question.target for question in questions]
        result = Results(dict(zip(targets, tails, strict=True))) if is_list else tails[0]
    elif is_list:
        raise ValueError(f"values has many outputs, so {given} must be one number. Loop over them.")
    else:
        result = Results(
            {
                name: _tails(data.output(i), data.outputs.title(i), questions, nan_policy)[0]
                for i, name in enumerate(data.outputs.names)
            }
        )
    return result


def _tails(
    data: Contiguous | Labelled, name: str, questions: list[Question], nan_policy: str
) -> list[Tail]:
    """Returns the answers for one output."""
    if isinstance(data, Contiguous):  # While an error can still give a row and a column.
        incomplete_rows(data, nan_policy, name=name)
    screened = screen(data.labelled(), ESTIMATORS["anova"], nan_policy, 1, name, keep_groups=True)
    estimate, law = estimate_of(data, screened, "anova", name), None
    if screened.groups is not None:
        scale = questions[0].sign * (math.sqrt(estimate.total_clipped) or 1)
        law = _law_of(screened.data.labelled(), scale)
    source = Source(estimate.n_groups, estimate.n_obs, estimate.n_omitted, _ASSUMPTIONS)
    curve, tails = curve_of(law), []
    for question in questions:
        cautions = [each for each in estimate._cautions if each.kind not in _NEEDLESS]
        if law is None:
            figures = without_spread(question, estimate.mean)
            cautions += [] if screened.groups is None else [NO_SPREAD]
        else:
            solution = solve(law, question)
            figures = solution.figures
            cautions += [*table_cautions(law, solution), *shape_cautions(law, solution)]
        tails.append(tail_from(figures, question.side, question.given, source, curve, cautions))
    return tails


def _law_of(data: Labelled, scale: float) -> Extrapolation | None:
    """Returns None if the means spread no more than their noise. `scale` has the side's sign."""
    origin, codes = origin_of(data.values), data.labels.numbers(slice(None))
    values = np.asarray(as_native(data.values, origin), float)
    shift = float(values[0])
    values, sizes = (values - shift) / scale, np.bincount(codes)
    means = quotient(np.bincount(codes, values), sizes)
    gaps, used = values - means[codes], sizes > 0
    squares, cubes = (np.bincount(codes, powers)[used] for powers in (gaps**2, gaps**2 * gaps))
    means, n = means[used], sizes[used].astype(float)
    within = squares.sum() / (n - 1).sum()
    noises = np.where(n > 1, quotient(squares, n - 1), within) / n
    centre, between = means.mean(), means.var(ddof=1) - noises.mean()
    if between <= 0:
        return None
    groups = Groups(
        means=(means - centre) / between**0.5,
        noises=noises / between,
        usual_noises=within / n / between,
        cumulants=quotient(cubes, n * (n - 1) * (n - 2)) / between**1.5,
        size=1 / (1 / n).mean(),
    )
    return Extrapolation(groups, origin + shift + scale * centre, scale * between**0.5)
