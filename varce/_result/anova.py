"""The one-way ANOVA table, and its F test."""

from __future__ import annotations

import math
from typing import NamedTuple


class FTest(NamedTuple):
    """The F test of ``between == 0``. `df` is (between groups, within groups)."""

    statistic: float
    pvalue: float
    df: tuple[int, int]


class AnovaTable(NamedTuple):
    df_between: int
    df_within: int
    ss_between: float
    ss_within: float

    @property
    def ms_between(self) -> float:
        return _ratio(self.ss_between, self.df_between)

    @property
    def ms_within(self) -> float:
        return _ratio(self.ss_within, self.df_within)

    def f_test(self) -> FTest:
        from scipy.special import fdtrc

        statistic, df = _ratio(self.ms_between, self.ms_within), (self.df_between, self.df_within)
        return FTest(statistic, float(fdtrc(*df, statistic)), df)


def _ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom else math.inf if top > 0 else math.nan
