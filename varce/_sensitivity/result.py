"""The result of `sensitivity`."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Literal, get_args

import numpy as np

from varce._base import checks
from varce._base.names import label_text, listed, quoted
from varce._base.numerics import quotient
from varce._base.types import Axes, Floats
from varce._report.cautions import Caution, dump_cautions, gathered, load_cautions
from varce._report.intervals import ConfidenceInterval, tail_of
from varce._report.result import Figure, Places, Result, limits_of
from varce._report.tables import count_span, output_bars
from varce._report.text import (
    IN_BRIEF,
    IN_FULL,
    Lines,
    Section,
    Table,
    caution_lines,
    rounded_interval,
    shortened,
)
from varce._sensitivity.cautions import CONSTANT
from varce._sensitivity.index import Index, index_limits
from varce._sensitivity.plots import draw_share_lines, draw_shares
from varce._sensitivity.verdict import NEGLIGIBLE, is_negligible, verdict

_MOST_BARS, _MOST_LINES, _MOST_NAMED = 20, 6, 5
_BY_OUTPUT = {
    "total": float,
    "n_obs": int,
    "n_omitted": int,
    "n_points": int,
    "unexplained": float,
    "noise": float,
}
_OPTIONAL = ("n_points", "unexplained", "noise")
_ROUNDING_ERROR = 1e-12  # A smaller share of the variance is shown as 0.
Order = Literal["first_order", "total_order", "second_order"]
_ORDERS: tuple[Order, ...] = get_args(Order)


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Result):
    """The Sobol' indices of every input. It is immutable and picklable, and holds no runs.

    Arrays have shape (inputs,), or (outputs, inputs) for many outputs, as in
    `scipy.stats.sobol_indices`. ``result[2]`` or ``result["name"]`` is the result of one output.

    Attributes
    ----------
    names : tuple
        The inputs' names, or their positions if they have none. Any groups come first.
    outputs : tuple or None
        The same for the outputs, if there are many.
    total : float or ndarray
        The variance of each output, Var(X). The total indices are in `total_order`.
    n_obs, n_omitted : int or ndarray
        The numbers of runs used and omitted, for each output.
    n_points : int, ndarray or None
        The number of independent draws of the inputs, for each output. It is less than `n_obs` if
        there are replicates, and None in a pickle from before points were counted.
    varying : tuple
        The names of the inputs that vary within points, such as a policy or a seed.
    independent : bool
        Whether the inputs were taken as independent.
    unexplained : float, ndarray or None
        The surrogate's cross-validated mean squared error, as a share of the variance. It includes
        any noise. None without a surrogate.
    noise : float, ndarray or None
        The share of the variance that replicates show to be noise. None without replicates.

    Examples
    --------
    >>> a, b = [0, 0, 1, 1] * 200, [0, 1] * 400
    >>> result = varce.sensitivity([2 * x + y for x, y in zip(a, b)], {"a": a, "b": b})
    >>> result.names, result.first_order.round(2).tolist()
    (('a', 'b'), [0.8, 0.2])
    """

    names: tuple[Hashable, ...]
    outputs: tuple[Hashable, ...] | None
    total: Any
    n_obs: Any
    n_omitted: Any
    n_points: Any
    varying: tuple[Hashable, ...]
    independent: bool
    unexplained: Any
    noise: Any
    _own_cautions: tuple[tuple[Caution, ...], ...]  # For each output.
    _index: Index
    _joint: Index | None  # As in `Corrected`, after any axis of outputs.
    _unvaried: tuple[int, ...] = ()  # The places of inputs of which the runs can tell nothing.

    @property
    def first_order(self) -> Floats:
        """Var(E[X|Y]) / Var(X) for each input Y. The estimate of a small index can be negative."""
        return self._index.value

    @property
    def total_order(self) -> Any:
        """Each input's total index, which includes its interactions. None without a surrogate.

        The estimate leaves out any interactions that the surrogate missed. Its upper confidence
        limit allows for them.
        """
        return None if self._joint is None else _read(self._joint.value[..., 0, :, :], True)

    @property
    def second_order(self) -> Any:
        """Each pair's second-order index, with 0 on the diagonal. None without a surrogate."""
        return None if self._joint is None else _read(self._joint.value[..., 0, :, :], False)

    @property
    def between(self) -> Floats:
        """Var(E[X|Y]) for each input Y."""
        total = np.expand_dims(self.total, -1)
        return np.where(total == 0, 0.0, self.first_order * total)

    @property
    def standard_error(self) -> Floats:
        """The standard error of `first_order`: too large for Latin hypercube and Sobol' runs."""
        return np.sqrt(self._index.variance)

    @cached_property
    def safe_to_fix(self) -> tuple[Hashable, ...]:
        """The inputs whose total effect is surely under 1% of the mean output's variance.

        That must hold for every output that varies. It is empty without a surrogate, and while
        there is a caution.
        """
        shown = self._against_mean()
        return () if shown is None else tuple(compress(self.names, is_negligible(shown)))

    def confidence_interval(
        self, confidence_level: float = 0.95, *, parameter: Order = "first_order"
    ) -> ConfidenceInterval[Floats]:
        """Returns confidence limits, between 0 and 1, for the indices that `parameter` names.

        Parameters
        ----------
        confidence_level : float
        parameter : {"first_order", "total_order", "second_order"}
            The last two need a surrogate. Their upper limits include all the variance that it
            does not explain, except for noise that is measured by replicates.

        Returns
        -------
        ConfidenceInterval
            Its `low` and `high` have the shape of those indices.
        """
        checks.one_of("parameter", parameter, _ORDERS)
        tail, is_total = tail_of(confidence_level), parameter == "total_order"
        if parameter == "first_order":
            return ConfidenceInterval(*index_limits(self._index, tail, bool(self._joint)), "robust")
        if self._joint is None:
            raise ValueError(
                f"{parameter} needs a surrogate. Pass interactions=True to sensitivity."
            )
        fields = [
            field.diagonal(0, -2, -1)[..., None] if is_total else field for field in self._joint
        ]
        lows, highs = index_limits(Index._make(fields), tail, corrected=True)
        low, high = lows[..., 0, :, :], highs.max(axis=-3)
        limits = (each[..., 0] if is_total else _read(each, False) for each in (low, high))
        return ConfidenceInterval(next(limits), next(limits), "robust")

    def plot(self, ax: Axes | None = None, *, output: Any = None) -> Axes:
        """Draws the largest indices, with their 95% intervals.

        For one output, it draws ranked bars for up to 20 inputs, with the first-order and any total
        indices side by side. For many outputs, it draws up to 6 inputs, as bars for a few named
        outputs and otherwise as lines. Those show the total indices if there are any.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        output : optional
            The name or the position of the one output to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if output is not None:
            try:
                chosen = self[output]
            except (LookupError, TypeError) as error:
                raise ValueError(f"output must be one of the result's outputs: {error}") from None
            return chosen.plot(ax)
        table = self._shown()
        one, kinds = table.shape[2] == 1, ["first-order index", "total index"][: len(table)]
        order = _ranked(np.nan_to_num(table[-1, 0]).max(axis=0))[
            : _MOST_BARS if one else _MOST_LINES
        ]
        names = [_label(self.names[i]) for i in order]
        quantity = "share of the variance" if one and self._joint else kinds[-1]
        if order.size < len(self.names):
            quantity += f" (the largest {order.size} of {len(self.names)})"
        if one:
            bars = [output_bars(names, *each[:, 0, order]) for each in table]
            return draw_shares(
                ax, dict(zip(kinds if self._joint else ["estimate"], bars, strict=True)), quantity
            )
        return draw_share_lines(ax, names, table[-1][..., order], quantity, self.outputs or ())

    def to_table(self, confidence_level: float = 0.95) -> dict[str, Any]:
        """Returns a dict of columns for any dataframe library, with a row for each index.

        Parameters
        ----------
        confidence_level : float

        Returns
        -------
        dict
            "quantity", "output" if there are many, "input", "estimate", "low" and "high". The input
            of a second-order index is a pair, as in "a:b", and all the names are then text.
        """
        table = super().to_table(confidence_level)
        if self._joint is None or len(self.names) == 1:
            return table
        first, second = np.triu_indices(len(self.names), 1)
        pairs = [f"{self.names[i]}:{self.names[j]}" for i, j in zip(first, second, strict=True)]
        limits = self.confidence_interval(confidence_level, parameter="second_order")
        for key, square in zip(
            ("estimate", "low", "high"), (self.second_order, *limits), strict=True
        ):
            table[key] = np.append(table[key], square[..., first, second])
        if self.outputs:
            table["output"] += [
                each for each in table["output"][:: 2 * len(self.names)] for _ in pairs
            ]
        pairs *= len(self._own_cautions)
        table["input"] = [*map(str, table["input"]), *pairs]
        table["quantity"] += ["second_order"] * len(pairs)
        return table

    def _shown(self) -> Floats:
        """Returns the first-order and any total indices with their limits, by output and input."""
        rows = [[each.estimate.clip(0, 1), *each.interval] for each in self._figures(0.95)]
        return _without_rounding_error(rows).reshape(len(rows), 3, -1, len(self.names))

    def _report(self, full: bool) -> list[Section]:
        most = IN_FULL if full else IN_BRIEF
        runs, omitted = count_span(np.asarray(self.n_obs)), count_span(np.asarray(self.n_omitted))
        heading = f"First-order {'and total ' if self._joint else ''}indices from {runs} runs"
        if self.independent:
            heading += ", with the inputs taken as independent"
        notes = [f"Incomplete runs omitted: {omitted}"] if omitted != "0" else []
        table, betweens = self._shown(), self.between.clip(0).reshape(-1, len(self.names))
        ranks = _ranked(table[-1, 0])[:, : max(most // len(betweens), 3)]
        header = ["input", "index", "95% interval", "between"]
        if self._joint:
            header = ["input", "first order", "95% interval", "total", "95% interval"]

        signals = self._signals()
        is_noisy = bool(np.any(signals <= 1 - NEGLIGIBLE)) and self.noise is not None
        header += ["of the mean"] if is_noisy else []

        def row(line: int) -> list[str]:
            output, place = line // ranks.shape[1], ranks.flat[line]
            cells = [str(self.names[place])]
            for figures in table[..., output, place]:
                cells += rounded_interval(*figures)
            cells += [f"{betweens[output, place]:.3g}"] if not self._joint else []
            if is_noisy:
                share = min(quotient(table[-1, 0, output, place], signals[output]), 1)
                cells.append(f"{share:.2f}" if signals[output] > 0 else "")
            return [label_text(self.outputs[output]), *cells] if self.outputs else cells

        if is_noisy:
            notes.append(
                f"The last column is the {'total ' if self._joint else ''}index as a share of the "
                "variance of the mean output, which leaves out the noise."
            )
        if ranks.shape[1] < len(self.names):
            notes.append(f"Only the largest {ranks.shape[1]} of {len(self.names)} are listed.")
        remarks = self._surrogate_remarks() if self._joint else self._first_order_remarks()
        return [
            Lines([heading]),
            Table(
                (["output"] if self.outputs else []) + header, shortened(row, ranks.size, 2 * most)
            ),
            Lines([*notes, *self._layout(), *remarks], wrap=True),
            caution_lines(self.cautions),
        ]

    def _layout(self) -> Iterator[str]:
        if self.n_points is None or np.all(self.n_points == self.n_obs):
            return
        points = f"{count_span(np.asarray(self.n_points))} points, each of which counts once"
        if not self.varying:
            are_repeated = np.all(self.n_obs >= 2 * self.n_points)
            yield f"The runs {'are replicates of' if are_repeated else 'come from'} {points}."
            return
        varied = listed(self.varying, _MOST_NAMED, _label)
        yield f"The runs share {points}. Varied within points: {varied}."

    @property
    def _has_doubts(self) -> bool:
        """No input can matter to an output that is constant, so that caution does not count."""
        varying = [own for own in self._own_cautions if CONSTANT not in own]
        return any(varying) if varying else True

    def _signals(self) -> Floats:
        """Returns the share of each output's variance that is surely not noise."""
        noise, unexplained = (
            np.array(each, float, ndmin=1) for each in (self.noise, self.unexplained)
        )
        return 1 - np.nan_to_num(np.where(np.isnan(noise), unexplained, noise))

    def _against_mean(self) -> Floats | None:
        """Returns the total indices and their limits over those shares, if there is a verdict."""
        if self._joint is None or self._has_doubts:
            return None
        signals = np.maximum(self._signals(), _ROUNDING_ERROR)
        table = self._shown()[1] / signals[:, None]
        table[2, :, list(self._unvaried)] = 1
        return table[:, np.atleast_1d(self.total) > 0]

    def _strongest_pairs(self) -> Iterator[str]:
        lows = np.triu(self.confidence_interval(parameter="second_order").low)
        values = np.where(lows > NEGLIGIBLE, self.second_order, 0)
        named = [
            f"{_label(self.names[i])} with {_label(self.names[j])}, {values[i, j]:.2f}"
            for i, j in zip(
                *np.divmod(_ranked(values.ravel())[:_MOST_NAMED], len(lows)), strict=True
            )
            if values[i, j]
        ]
        if named:
            yield f"The largest second-order indices: {'; '.join(named)}."

    def _surrogate_remarks(self) -> Iterator[str]:
        if self.varying:
            yield (
                "Leave out any of those that only numbers the replicates, such as a seed. With it, "
                "noise cannot be told from interactions."
            )
        unexplained = _without_rounding_error(self.unexplained)
        if self.outputs is None and self.total > 0:
            yield (
                f"The total variance is {self.total:.4g}. The share of it that the surrogate does "
                f"not explain is {unexplained:.2g}{self._noise_and_misfit()}."
            )
            yield from self._strongest_pairs()
        elif self.outputs and not np.isnan(unexplained).all():
            worst = np.nanargmax(unexplained)
            yield (
                "The largest share of a variance that the surrogates do not explain is "
                f"{unexplained[worst]:.2g}, for output {quoted(self.outputs[worst])}."
            )
        if self._has_doubts:
            yield "No input is called safe to fix while there is a caution."
        elif (shown := self._against_mean()) is not None:
            yield from verdict(list(map(_label, self.names)), shown, self._signals().min())

    def _noise_and_misfit(self) -> str:
        if not self.noise:
            return ""
        if self.noise >= self.unexplained:  # They are separate estimates.
            return f", which the noise, at about {self.noise:.2g}, accounts for"
        return f": {self.noise:.2g} of noise, and {self.unexplained - self.noise:.2g} of misfit"

    def _first_order_remarks(self) -> Iterator[str]:
        if self.outputs is not None or not self.total > 0:
            return
        explained = np.nansum(self.first_order)
        if np.isnan(self.first_order).any():
            meaning = "That leaves out the inputs that have no index."
        elif round(explained, 2) > 1:
            meaning = "A sum over 1 comes from dependent inputs, or from the estimates' errors."
        else:
            meaning = "For independent inputs, the rest is interaction or noise."
        yield (
            f"The total variance is {self.total:.4g}, and the indices add up to {explained:.2f}. "
            + meaning
        )

    @cached_property
    def _places(self) -> Places:
        if self.outputs is None:
            raise TypeError(
                "this result has one output, so there is none to select with result[key]. For an "
                "input's index, use result.first_order[result.names.index(name)]."
            )
        return Places(self.outputs)

    def __getitem__(self, key: Any) -> Sensitivity:
        place = self._places[key]
        own = {name: getattr(self, name) for name in _BY_OUTPUT}
        return replace(
            self,
            outputs=None,
            **{name: None if x is None else x[place].item() for name, x in own.items()},  # type: ignore[arg-type]
            _own_cautions=(self._own_cautions[place],),
            _index=Index._make(field[place] for field in self._index),
            _joint=self._joint and Index._make(field[place] for field in self._joint),
        )

    def __contains__(self, name: object) -> bool:
        return self.outputs is not None and name in self._places

    @cached_property
    def _cautions(self) -> tuple[Caution, ...]:
        own = self._own_cautions
        return own[0] if self.outputs is None else tuple(gathered(self.outputs, own))

    def _figures(self, level: float) -> list[Figure]:
        orders = _ORDERS[: 1 if self._joint is None else 2]
        return [
            Figure(each, getattr(self, each), self.confidence_interval(level, parameter=each))
            for each in orders
        ]

    def _labels(self) -> dict[str, Any]:
        return ({"output": self.outputs} if self.outputs else {}) | {"input": self.names}

    def _public_values(self) -> dict[str, Any]:
        """Returns columns, with a row for each output and input."""
        count = len(self.names)
        numbers = {"first_order": self.first_order, "standard_error": self.standard_error}
        if self._joint is not None:
            numbers |= {"total_order": self.total_order}
            numbers |= {"unexplained": np.repeat(self.unexplained, count)}
            is_safe = [name in self.safe_to_fix for name in self.names]
            numbers |= {"safe_to_fix": np.tile(is_safe, len(self._own_cautions))}
        if self.noise is not None:
            numbers |= {"noise": np.repeat(self.noise, count)}
        numbers |= limits_of(self._figures(0.95))
        numbers |= {"between": self.between, "total": np.repeat(self.total, count)}
        outputs = [name for name in self.outputs or () for _ in self.names]
        return (
            ({"output": outputs} if outputs else {})
            | {"input": list(self.names) * len(self._own_cautions)}
            | {name: column.ravel() for name, column in numbers.items()}
            | ({"second_order": self.second_order.reshape(-1, count)} if self._joint else {})
            | {
                "cautions": [
                    [c.text for c in own] for own in self._own_cautions for _ in self.names
                ]
            }
        )

    def _dump(self) -> dict[str, Any]:
        public = ("names", "outputs", "varying", "independent", *_BY_OUTPUT)
        return {name: getattr(self, name) for name in public} | {
            "unvaried": list(self._unvaried),
            "index": self._index._asdict(),
            "joint": self._joint and self._joint._asdict(),
            "cautions": list(map(dump_cautions, self._own_cautions)),
        }

    @classmethod
    def _load(cls, stored: dict[str, Any]) -> dict[str, Any]:
        names, outputs = tuple(stored["names"]), tuple(stored["outputs"] or ())
        shape = (len(outputs),) if outputs else ()
        fields = {
            "names": names,
            "outputs": outputs or None,
            "varying": tuple(stored["varying"]),
            "independent": bool(stored["independent"]),
            **dict.fromkeys([*_OPTIONAL, "_joint"]),
            "_unvaried": tuple(range(len(names))[i] for i in stored.get("unvaried", ())),
            "_own_cautions": tuple(map(load_cautions, stored["cautions"])),
            "_index": _load_index(stored["index"], (*shape, len(names))),
        }
        if len(stored["cautions"]) != max(len(outputs), 1):
            raise ValueError("its cautions do not agree with its outputs")
        for name, kind in _BY_OUTPUT.items():
            if name not in _OPTIONAL or stored.get(name) is not None:
                array: Any = np.array(stored[name], kind).reshape(shape)
                fields[name] = array if outputs else array.item()
        if fields["unexplained"] is not None:
            fields["_joint"] = _load_index(stored["joint"], (*shape, 2, len(names), len(names)))
        return fields


def _load_index(stored: dict[str, Any], shape: tuple[int, ...]) -> Index:
    stored = {"overstated": np.zeros(shape)} | stored  # Where no rival models were sought.
    return Index._make(np.array(stored[name], float).reshape(shape) for name in Index._fields)


def _label(name: Hashable) -> str:
    return name if isinstance(name, str) else f"input {name}"


def _read(joint: Floats, totals: bool) -> Floats:
    """Returns the total indices from the diagonal, or else the second-order ones."""
    found = (
        joint.diagonal(0, -2, -1).copy() if totals else joint * ~np.eye(joint.shape[-1], dtype=bool)
    )
    found.flags.writeable = False
    return found


def _without_rounding_error(shares: Any) -> Floats:
    return np.where(np.less(shares, _ROUNDING_ERROR), 0.0, shares)


def _ranked(values: Floats) -> Any:
    return np.argsort(-values, kind="stable")
