"""The one-way ANOVA table, and its F test."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np


class FTest(NamedTuple):
    """The F test of ``between == 0``. `df` is (between groups, within groups).

    For many outputs, each is an array.
    """

    statistic: Any
    pvalue: Any
    df: tuple[Any, Any]


class AnovaTable(NamedTuple):
    df_between: Any
    df_within: Any
    ss_between: Any
    ss_within: Any

    @property
    def ms_between(self) -> float:
        return _ratio(self.ss_between, self.df_between)

    @property
    def ms_within(self) -> float:
        return _ratio(self.ss_within, self.df_within)

    def f_test(self) -> FTest:
        from scipy.special import fdtrc

        statistic, df = _ratio(self.ms_between, self.ms_within), (self.df_between, self.df_within)
        return FTest(statistic, _plain(fdtrc(*df, statistic)), df)


def _ratio(top: Any, bottom: Any) -> Any:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return _plain(np.divide(top, bottom))


def _plain(number: Any) -> Any:
    return number if np.ndim(number) else float(number)
