"""The one-way ANOVA table, and its F test."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from varce._inference.intervals import NOT_PLAIN, Basis


class FTest(NamedTuple):
    """The F test of ``between == 0``. For many outputs, each figure is an array.

    Attributes
    ----------
    statistic, pvalue : float
    df : tuple of int
        Between groups, and within groups.

    Examples
    --------
    >>> statistic, pvalue, df = varce.fit([[9, 11], [14, 16], [21, 19]]).f_test()
    >>> statistic, df
    (25.0, (2, 3))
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


def f_test_of(basis: Basis) -> FTest:
    table = anova_table(basis)
    if table is None:
        raise ValueError(
            f"{NOT_PLAIN}, so their F ratio has no known law. To tell whether between is 0, see "
            "whether confidence_interval() reaches it."
        )
    return table.f_test()


def anova_table(basis: Basis) -> AnovaTable | None:
    m = basis.moments
    table = AnovaTable(basis.n_groups - 1, basis.df_within, m.ss_between, m.ss_within)
    return table if basis.plain else None


def _ratio(top: Any, bottom: Any) -> Any:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return _plain(np.divide(top, bottom))


def _plain(number: Any) -> Any:
    return number if np.ndim(number) else float(number)
