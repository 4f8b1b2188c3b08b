"""The reasons to distrust a nested fit."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from varce._base.numerics import lower_f
from varce._base.types import Floats
from varce._components.squares import MeanSquares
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

_CROSSED_PVALUE, _CROSSED_SHARE = 1e-3, 0.05
_FEW_DF = 30  # Heavy tails that leave fewer degrees of freedom cannot be judged well.


def design_cautions(
    names: Sequence[Hashable], anova: MeanSquares, method: str, normal_df: Floats, df: Floats
) -> Iterator[Caution]:
    """`df` allows for the tails that the data show."""
    if not anova.values.any():
        yield no_event(DATA, int(anova.df.sum()) + 1)
    elif anova.values[-1] == 0:
        yield no_noise(DATA)
    clipped = np.maximum(anova.variances(), 0)
    for level, name in enumerate(names[:-1]):
        inner = anova.expected[level, level + 1 :] @ clipped[level + 1 :]
        if anova.values[level] < inner * lower_f(df[level], df[level + 1 :].min(), IMPOSSIBLE):
            yield too_alike(DATA, f"The means of {name!r}")
    for name, before, after in zip(names, normal_df, df, strict=True):
        if after < min(_FEW_DF, before / 2):
            yield (
                Caution(
                    "few carriers",
                    f"A few unusual {'values' if name == 'within' else 'groups'} carry the "
                    f"variance of {name!r}, so its intervals are rough, and Satterthwaite's are "
                    "too short. Look for outliers with variability_chart, or fit the logarithms.",
                    str(name),
                )
            )
    if method == "ml" and (count := int(anova.df[0]) + 1) < FEW_FOR_ML:
        yield too_few_for_ml(count, f"the variance of {names[0]!r}")


def crossed_caution(
    name: Hashable, parent: Hashable, share: float, pvalue: float
) -> Iterator[Caution]:
    if pvalue < _CROSSED_PVALUE and share > _CROSSED_SHARE:
        yield (
            Caution(
                "looks crossed",
                f"The design looks crossed: a label of {name!r} has a like effect in every "
                f"{parent!r} (p = {pvalue:.1g}). A nested fit takes those as unrelated groups, "
                "and so misplaces the variance. Check that the columns run from the outermost in. "
                "If they do, and a label means the same thing throughout, use a crossed model, as "
                "in lme4.",
                str(name),
            )
        )
