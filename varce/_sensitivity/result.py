"""The result of `sensitivity`."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from varce._base.types import Axes, Floats
from varce._report.cautions import Caution, gathered, load_cautions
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
    label_text,
    rounded_interval,
    shortened,
)
from varce._sensitivity.index import Index, index_limits
from varce._sensitivity.plots import draw_share_lines, draw_shares

_MOST_BARS, _MOST_LINES, _MOST_NAMED = 20, 6, 5
_BY_OUTPUT = {"total": float, "n_obs": int, "n_omitted": int, "n_points": int}


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Result):
    """The first-order index of every input. Immutable, picklable, and free of the data.

    Arrays have shape (inputs,), or (outputs, inputs) for many outputs, as in
    `scipy.stats.sobol_indices`. ``result[2]`` or ``result["name"]`` is the result of one output.

    Attributes
    ----------
    names : tuple
        The inputs' keys or columns, or else their numbers.
    outputs : tuple or None
        The same for the outputs, if there are many.
    total : float or ndarray
        Var(X), for each output.
    n_obs, n_omitted : int or ndarray
        Runs used and omitted, for each output.
    n_points : int, ndarray or None
        The independent draws among the runs used, for each output. It is less than `n_obs` if runs
        share their points, and None in a pickle from before points were counted.
    varying : tuple
        The names of the inputs that vary within points, such as a policy or a seed.
    independent : bool
        Whether the inputs were taken as independent.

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
    _own_cautions: tuple[tuple[Caution, ...], ...]  # For each output.
    _index: Index

    @property
    def first_order(self) -> Floats:
        """Var(E[X|Y]) / Var(X) for each input Y. That of an idle one can be just below 0."""
        return self._index.value

    @property
    def between(self) -> Floats:
        """Var(E[X|Y]) for each input Y."""
        total = np.expand_dims(self.total, -1)
        return np.where(total == 0, 0.0, self.first_order * total)

    @property
    def standard_error(self) -> Floats:
        """The standard error of `first_order`: too large for Latin hypercube and Sobol' runs."""
        return np.sqrt(self._index.variance)

    def confidence_interval(self, confidence_level: float = 0.95) -> ConfidenceInterval[Floats]:
        """Returns limits for each of `first_order`, between 0 and 1.

        Parameters
        ----------
        confidence_level : float

        Returns
        -------
        ConfidenceInterval
            Its `low` and `high` have the shape of `first_order`.
        """
        return ConfidenceInterval(*index_limits(self._index, tail_of(confidence_level)), "robust")

    def plot(self, ax: Axes | None = None, *, output: Any = None) -> Axes:
        """Draws the indices with 95% intervals: as ranked bars, or lines for a series of outputs.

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
        table = np.reshape(
            [self.first_order.clip(0, 1), *self.confidence_interval()], (3, -1, len(self.names))
        )
        one = table.shape[1] == 1
        order = _ranked(np.nan_to_num(table[0]).max(axis=0))[: _MOST_BARS if one else _MOST_LINES]
        names, quantity = [self._label(i) for i in order], "first-order index"
        if order.size < len(self.names):
            quantity += f" (the largest {order.size} of {len(self.names)})"
        if one:
            return draw_shares(ax, output_bars(names, *table[:, 0, order]), quantity)
        return draw_share_lines(ax, names, table[..., order], quantity, self.outputs or ())

    def _label(self, place: int) -> str:
        name = self.names[place]
        return name if isinstance(name, str) else f"input {name}"

    def _report(self, full: bool) -> list[Section]:
        most = IN_FULL if full else IN_BRIEF
        runs, omitted = count_span(np.asarray(self.n_obs)), count_span(np.asarray(self.n_omitted))
        heading = (
            f"First-order indices from {runs} runs"
            + ", with the inputs taken as independent" * self.independent
        )
        notes = [*self._layout()] + [f"Incomplete runs omitted: {omitted}"] * (omitted != "0")
        table = np.reshape(
            [self.first_order.clip(0, 1), *self.confidence_interval(), self.between.clip(0)],
            (4, -1, len(self.names)),
        )
        ranks = _ranked(table[0])[:, : max(most // table.shape[1], 3)]
        header = ["input", "index", "95% interval", "between"]

        def row(line: int) -> list[str]:
            output, rank = divmod(line, ranks.shape[1])
            *limits, between = table[:, output, ranks[output, rank]]
            cells = [
                str(self.names[ranks[output, rank]]),
                *rounded_interval(*limits),
                f"{between:.3g}",
            ]
            return [label_text(self.outputs[output]), *cells] if self.outputs else cells

        if ranks.shape[1] < len(self.names):
            notes.append(f"Only the largest {ranks.shape[1]} of {len(self.names)} are listed.")
        return [
            Lines([heading]),
            Table(["output"] * bool(self.outputs) + header, shortened(row, ranks.size, 2 * most)),
            Lines([*notes, *self._remarks()], wrap=True),
            caution_lines(self.cautions),
        ]

    def _layout(self) -> Iterator[str]:
        if self.n_points is None or np.all(self.n_points == self.n_obs):
            return
        points = f"{count_span(np.asarray(self.n_points))} points, each of which counts once"
        if not self.varying:
            yield f"The runs are replicates of {points}."
            return
        named = [self._label(self.names.index(name)) for name in self.varying[:_MOST_NAMED]]
        more = ", ..." * (len(self.varying) > _MOST_NAMED)
        yield f"The runs share {points}. Varied within points: {', '.join(named)}{more}."

    def _remarks(self) -> Iterator[str]:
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
            raise TypeError("this result has one output. Its indices are in first_order.")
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
        )

    def __contains__(self, name: object) -> bool:
        return self.outputs is not None and name in self._places

    @cached_property
    def _cautions(self) -> tuple[Caution, ...]:
        own = self._own_cautions
        return own[0] if self.outputs is None else tuple(gathered(self.outputs, own))

    def _figures(self, level: float) -> list[Figure]:
        return [Figure("first_order", self.first_order, self.confidence_interval(level))]

    def _labels(self) -> dict[str, Any]:
        return ({"output": self.outputs} if self.outputs else {}) | {"input": self.names}

    def _public_values(self) -> dict[str, Any]:
        """Returns columns, with a row for each output and input."""
        count = len(self.names)
        numbers = {"first_order": self.first_order, "standard_error": self.standard_error}
        numbers |= limits_of(self._figures(0.95))
        numbers |= {"between": self.between, "total": np.repeat(self.total, count)}
        outputs = [name for name in self.outputs or () for _ in self.names]
        return (
            ({"output": outputs} if outputs else {})
            | {"input": list(self.names) * len(self._own_cautions)}
            | {name: column.ravel() for name, column in numbers.items()}
            | {
                "cautions": [
                    [c.text for c in own] for own in self._own_cautions for _ in self.names
                ]
            }
        )

    def _dump(self) -> dict[str, Any]:
        public = ("names", "outputs", "varying", "independent", *_BY_OUTPUT)
        return {name: getattr(self, name) for name in public} | {
            "index": self._index._asdict(),
            "cautions": [list(map(list, own)) for own in self._own_cautions],
        }

    @staticmethod
    def _load(stored: dict[str, Any]) -> dict[str, Any]:
        names, outputs = tuple(stored["names"]), tuple(stored["outputs"] or ())
        shape = (len(outputs),) if outputs else ()
        index = (np.array(stored["index"][name], float) for name in Index._fields)
        fields = {
            "names": names,
            "outputs": outputs or None,
            "varying": tuple(stored["varying"]),
            "independent": bool(stored["independent"]),
            "n_points": None,
            "_own_cautions": tuple(map(load_cautions, stored["cautions"])),
            "_index": Index._make(array.reshape(*shape, len(names)) for array in index),
        }
        if len(stored["cautions"]) != max(len(outputs), 1):
            raise ValueError("its cautions do not agree with its outputs")
        for name, kind in _BY_OUTPUT.items():
            if name != "n_points" or stored[name] is not None:
                array: Any = np.array(stored[name], kind).reshape(shape)
                fields[name] = array if outputs else array.item()
        return fields


def _ranked(values: Floats) -> Any:
    return np.argsort(-values, kind="stable")
