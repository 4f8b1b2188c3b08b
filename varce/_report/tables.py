"""The tables and bars that reports share: ANOVA with its F test, and variances with intervals."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from varce._base.names import counted, label_text
from varce._base.numerics import plain_number
from varce._base.types import Floats
from varce._report.intervals import ConfidenceInterval
from varce._report.plots import Bar
from varce._report.result import Figure
from varce._report.text import Table, rounded_interval, significant

_SMALLEST_PVALUE = 1e-300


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
        return FTest(statistic, plain_number(fdtrc(*df, statistic)), df)


def _ratio(top: Any, bottom: Any) -> Any:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return plain_number(np.divide(top, bottom))


class Source(NamedTuple):
    """A row of an ANOVA table."""

    name: str
    df: int
    squares: float
    test: AnovaTable | None  # With the row that it is tested against.


def variance_bars(shown: Sequence[Figure]) -> list[Bar]:
    """Returns a bar for each variance, with its share. The last figure is the total."""
    bars, total = [], shown[-1].estimate
    for place, (name, value, (low, high)) in enumerate(shown, 1):
        share = f", {value / total:.0%} of the total" if total > 0 and place < len(shown) else ""
        caption = "{} ({}){}".format(*rounded_interval(value, low, high), share)
        bars.append(Bar(name, value, low, high, caption))
    return bars


def sources_table(sources: Sequence[Source], total: str) -> Table:
    rows = []
    for name, df, squares, test in sources:
        mean_square = squares / df if df else math.nan
        rows.append([name, f"{df:,}", significant(squares, 6), significant(mean_square, 6), "", ""])
        if test:
            statistic, pvalue, _ = test.f_test()
            tiny = pvalue < _SMALLEST_PVALUE and test.ss_within
            rows[-1][-2:] = (
                significant(statistic, 4),
                f"<{_SMALLEST_PVALUE:g}" if tiny else f"{pvalue:.3g}",
            )
    df, squares = sum(source.df for source in sources), sum(source.squares for source in sources)
    rows.append([total, f"{df:,}", significant(squares, 6), "", "", ""])
    return Table(["Source", "df", "Sum of squares", "Mean square", "F", "p"], rows)


def variances_table(shown: Sequence[Figure], mean: float) -> Table:
    """Returns a row for each variance, with its share. The last figure is the total."""
    total, rows = shown[-1].estimate, []
    has_cv = math.sqrt(total) < abs(mean)  # It says nothing of values that straddle 0.
    for name, variance, interval in shown:
        cv = [significant(100 * math.sqrt(variance) / abs(mean), 3)] if has_cv else []
        share = f"{variance / total:.1%}" if total else "-"
        rows.append(
            [
                label_text(name),
                significant(variance, 6),
                significant(variance**0.5, 5),
                *cv,
                share,
                range_text(interval),
            ]
        )
    header = ["Component", "Variance", "Std. dev.", *(["%CV"] if has_cv else []), "Share"]
    return Table([*header, "95% interval (variance)"], rows)


def likelihood_lines(log_likelihood: float | None) -> list[str]:
    return [] if log_likelihood is None else [f"Log-likelihood: {log_likelihood:.4f}"]


def range_text(interval: ConfidenceInterval) -> str:
    return f"{significant(interval.low, 4)} to {significant(interval.high, 4)}"


def output_bars(names: Sequence[Hashable], values: Floats, low: Floats, high: Floats) -> list[Bar]:
    return [
        Bar(name, value, start, end, "{} ({})".format(*rounded_interval(value, start, end)))
        for name, value, start, end in zip(names, values, low, high, strict=True)
    ]


def omitted_text(n_omitted: int, noun: str = "incomplete row") -> str:
    return f" ({counted(n_omitted, noun)} omitted)" if n_omitted else ""


def count_span(counts: Floats) -> str:
    least, most = counts.min(), counts.max()
    return f"{least:,}" if least == most else f"{least:,} to {most:,}"


def brief_table(shown: Sequence[Figure]) -> Table:
    rows = [
        [label_text(name), *rounded_interval(value, *interval)] for name, value, interval in shown
    ]
    return Table(["", "value", "95% interval"], rows)


def mean_line(mean: Figure) -> str:
    return "Mean: {}, 95% interval {}".format(*rounded_interval(mean.estimate, *mean.interval))
