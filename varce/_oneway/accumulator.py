"""An estimate that is built up from inside someone else's loop."""

from __future__ import annotations

from operator import length_hint
from typing import Any, Literal, Self, cast

import numpy as np

from varce import _core
from varce._base import checks, storage
from varce._base.checks import range_error
from varce._core import Tally
from varce._input.containers import refuse_expression
from varce._input.forms import Contiguous
from varce._input.grouped import read_grouped
from varce._input.missing import incomplete_rows
from varce._input.numbers import read_numbers
from varce._input.sizes import read_summaries
from varce._oneway.results.estimate import Estimate, estimate_from
from varce._oneway.tallies.estimators import ESTIMATORS, MOMENT_METHODS
from varce._oneway.tallies.stored import dump_tally, load_tally
from varce._oneway.tallies.tallying import explained, group_table, tally_contiguous

_METHODS = tuple(name for name in MOMENT_METHODS if not ESTIMATORS[name].group_size)
_MEND = "Nothing was added."


class Accumulator:
    """Takes groups as they come, and gives an `Estimate` at any time.

    Its memory grows only with the number of distinct group sizes. It can be merged, pickled and
    shared between threads, and a call that raises an error leaves it as it was.

    Parameters
    ----------
    method : {"anova", "2ts"}

    Notes
    -----
    A "2ts" estimate depends on the order of the groups, so such accumulators cannot be merged.
    Compiled code reaches the same state through `address`.

    References
    ----------
    Abdulla, M. S. and Ramprasath, L. (2019). ANOVA with two timescale stochastic approximation for
    estimating variance of conditional expectation. Working paper IIMK/WPS/357/ITS/2019/01, IIM
    Kozhikode.

    The manual: "One pass" in docs/methods/fitting.md.

    Examples
    --------
    >>> acc = varce.Accumulator()
    >>> acc.add_group([9.0, 11.0])
    >>> acc.add_groups([[14.0, 16.0], [21.0, 19.0]])
    >>> acc.result().between
    24.0
    """

    __slots__ = ("__weakref__", "_tally")

    def __init__(self, method: Literal["anova", "2ts"] = "anova") -> None:
        checks.one_of("method", method, _METHODS)
        self._tally = Tally(method)

    @property
    def method(self) -> str:
        """The estimator's name."""
        return self._tally.method

    @property
    def n_groups(self) -> int:
        """The number of groups added so far."""
        return self._tally.n_groups

    @property
    def n_obs(self) -> int:
        """The number of values added so far."""
        return self._tally.n_obs

    @property
    def address(self) -> int:
        """The handle that the functions of `varce.capi` take. Valid while this object lives."""
        return self._tally.address

    def add_group(self, values: Any) -> None:
        """Adds one whole group.

        Parameters
        ----------
        values : array_like, shape (n,)
            An array of contiguous doubles is the fastest form.
        """
        # A subclass might have a mask, which the core would not see.
        if type(values) is np.ndarray and self._tally.try_add_group(values):
            return
        data, missing = read_numbers("values", values)
        if data.ndim != 1 or data.size == 0:
            raise ValueError(
                f"values must be one group, of one value or more; got shape {data.shape}. "
                "For several groups, use add_groups."
            )
        self._add_contiguous(Contiguous(data, np.array([data.size], np.int64), missing))

    def add_groups(self, values: Any, *, sizes: Any = None) -> None:
        """Adds several whole groups.

        Parameters
        ----------
        values : array_like
            A table with a row for each group, or the values of one whole group after another.
        sizes : array_like, optional
            The size of each group, for the second form.
        """
        refuse_expression("values", values)
        if sizes is None and getattr(values, "ndim", 1) > 0 and length_hint(values, 1) == 0:
            return
        self._add_contiguous(cast(Contiguous, read_grouped(values, None, sizes, "add_groups")))

    def add_summaries(self, sizes: Any, means: Any, variances: Any) -> None:
        """Adds groups from their sizes, means and variances.

        Parameters
        ----------
        sizes, means, variances : array_like, shape (n_groups,)
            As in `fit_summaries`.
        """
        table = read_summaries(sizes, means, variances)
        if len(table):
            with explained("means and variances"):
                self._tally.add_table(table)

    def merge(self, other: Accumulator) -> None:
        """Adds the groups of another accumulator.

        Parameters
        ----------
        other : Accumulator
            It is left as it is.
        """
        if not isinstance(other, Accumulator):
            raise TypeError(f"other must be an Accumulator; got a {type(other).__name__}")
        if ESTIMATORS[self.method].sequential or ESTIMATORS[other.method].sequential:
            raise ValueError(
                'a "2ts" accumulator cannot be merged, because its result depends on the order of '
                'the groups. Use method="anova" for work that is split.'
            )
        with explained("the merged values"):
            self._tally.merge(other._tally)

    def result(self) -> Estimate:
        """Returns the estimate so far. Later additions do not change it.

        Returns
        -------
        Estimate
        """
        return estimate_from(self._tally.copy(), self.method, name="the accumulator")

    def to_dict(self) -> dict[str, Any]:
        """Returns the whole state as JSON-ready values, with a format number.

        Returns
        -------
        dict
        """
        return {"format": storage.FORMAT} | dump_tally(self._tally)

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> Self:
        """Returns the accumulator whose state `to_dict` gave.

        Parameters
        ----------
        state : dict
            From this or any earlier version.

        Returns
        -------
        Accumulator
        """
        storage.check_format(state, "the accumulator's state")
        with storage.reading("the accumulator's state"):
            checks.one_of("method", state["method"], _METHODS)
            return cls._holding(load_tally(state))

    @classmethod
    def _holding(cls, tally: Tally) -> Self:
        accumulator = cls.__new__(cls)
        accumulator._tally = tally
        return accumulator

    def _add_contiguous(self, data: Contiguous) -> None:
        """Tallies apart and then merges, so that a failure changes nothing."""
        clean = data.missing is None
        tally = tally_contiguous(data, self.method, start=self.n_obs) if clean else None
        if tally is None:
            incomplete_rows(data, "raise", _MEND)
            raise range_error("values")
        with explained("values"):
            if not self._tally.try_merge(tally):
                # Another thread has added groups meanwhile, and the order matters.
                self._tally.add_table(*group_table(data.labelled()))

    def __add__(self, other: Accumulator) -> Self:
        if not isinstance(other, Accumulator):
            return NotImplemented
        return self._holding(self._tally.copy()).__iadd__(other)

    def __iadd__(self, other: Accumulator) -> Self:
        self.merge(other)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return self.to_dict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._tally = self.from_dict(state)._tally

    def __repr__(self) -> str:
        return f"<Accumulator({self.method!r}): {self.n_obs} values in {self.n_groups} groups>"


_core.use_accumulator_class(Accumulator)
