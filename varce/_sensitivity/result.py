"""The result of `sensitivity`."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from varce._base import storage
from varce._base.types import Axes, Floats
from varce._report.cautions import load_cautions
from varce._report.intervals import ConfidenceInterval, tail_of
from varce._report.tables import count_span, output_bars
from varce._report.text import (
    IN_BRIEF,
    IN_FULL,
    Lines,
    Section,
    Table,
    as_html,
    as_text,
    caution_lines,
    json_number,
    rounded_interval,
    shortened,
)
from varce._sensitivity.index import Index, index_limits
from varce._sensitivity.plots import draw_share_lines, draw_shares

_MOST_BARS, _MOST_LINES, _MOST_NAMED = 20, 6, 5
_NAME = "the pickled Sensitivity"
_BY_OUTPUT = {"total": float, "n_obs": int, "n_omitted": int, "n_points": int}


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """The first-order index of every input. Immutable, picklable, and free of the data.

    Arrays have shape (inputs,), or (outputs, inputs) for many outputs, as in
    `scipy.stats.sobol_indices`.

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
    cautions : tuple of str
        Each reason to distrust this result, and what to do about it. Empty for a sound one.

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
    cautions: tuple[str, ...]
    _index: Index

    def __post_init__(self) -> None:
        for value in (*vars(self).values(), *self._index):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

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
        """Of `first_order`. It is too large for Latin hypercube and Sobol' runs."""
        return np.sqrt(self._index.variance)

    def confidence_interval(self, confidence_level: float = 0.95) -> ConfidenceInterval:
        """For each of `first_order`, between 0 and 1. It uses no random numbers.

        Parameters
        ----------
        confidence_level : float

        Returns
        -------
        ConfidenceInterval
            Its `low` and `high` have the shape of `first_order`.
        """
        return ConfidenceInterval(*index_limits(self._index, tail_of(confidence_level)), "robust")

    def summary(self) -> str:
        """The inputs in rank order, for each output. A negative index counts as 0 there.

        Returns
        -------
        str
        """
        return as_text(self._report(IN_FULL))

    def to_dict(self) -> dict[str, Any]:
        """A list for each column, ready for a dataframe with a row for each output and input.

        Returns
        -------
        dict
        """
        low, high = self.confidence_interval()
        numbers = {"first_order": self.first_order, "standard_error": self.standard_error}
        numbers |= {"first_order_low": low, "first_order_high": high, "between": self.between}
        numbers["total"] = np.repeat(self.total, len(self.names))
        labels = {"input": list(self.names) * len(self.outputs or [None])}
        if self.outputs:
            labels = {"output": [name for name in self.outputs for _ in self.names]} | labels
        return labels | {
            name: list(map(json_number, x.ravel().tolist())) for name, x in numbers.items()
        }

    def plot(self, ax: Axes | None = None, *, output: Any = None) -> Axes:
        """Draws the indices with 95% intervals: as ranked bars, or lines for a series of outputs.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        output : optional
            The name or the number of the one output to draw.

        Returns
        -------
        matplotlib.axes.Axes
        """
        table = np.reshape(
            [self.first_order.clip(0, 1), *self.confidence_interval()], (3, -1, len(self.names))
        )
        if output is not None:
            if output not in (self.outputs or ()):
                raise ValueError(f"output must be one of the result's outputs; got {output!r}")
            table = table[:, [(self.outputs or ()).index(output)]]
        one = table.shape[1] == 1
        order = _ranked(np.nan_to_num(table[0]).max(axis=0))[: _MOST_BARS if one else _MOST_LINES]
        names, quantity = [self._label(i) for i in order], "first-order index"
        if order.size < len(self.names):
            quantity += f" (the largest {order.size} of {len(self.names)})"
        if one:
            return draw_shares(ax, output_bars(names, *table[:, 0, order]), quantity)
        is_series = self.outputs == tuple(range(table.shape[1]))
        return draw_share_lines(
            ax, names, table[..., order], quantity, None if is_series else self.outputs
        )

    def _label(self, place: int) -> str:
        name = self.names[place]
        return name if isinstance(name, str) else f"input {name}"

    def _report(self, most: int) -> list[Section]:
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
            return [str(self.outputs[output]), *cells] if self.outputs else cells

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

    def __repr__(self) -> str:
        return as_text(self._report(IN_BRIEF), "\n")

    def _repr_html_(self) -> str:
        return as_html(self._report(IN_BRIEF))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sensitivity) and (self.to_dict(), self.cautions) == (
            other.to_dict(),
            other.cautions,
        )

    def __hash__(self) -> int:
        return hash((self.names, self.outputs))

    def __getstate__(self) -> dict[str, Any]:
        public = ("names", "outputs", "varying", "independent", "cautions", *_BY_OUTPUT)
        fields = {name: getattr(self, name) for name in public}
        return fields | {"format": storage.FORMAT, "index": self._index._asdict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        storage.check_format(state, _NAME)
        with storage.reading(_NAME):
            names, outputs = tuple(state["names"]), state["outputs"] and tuple(state["outputs"])
            shape = (len(outputs),) if outputs else ()
            # Older pickles lack the skewness, and do not count the points.
            index = {"skewness": np.zeros((*shape, len(names))), **state["index"]}
            arrays = (
                np.array(index[name], float).reshape(*shape, len(names)) for name in Index._fields
            )
            fields: dict[str, Any] = {
                "names": names,
                "outputs": outputs or None,
                "varying": tuple(state.get("varying", ())),
                "_index": Index._make(arrays),
            }
            for name, kind in _BY_OUTPUT.items():
                if name == "n_points" and state.get(name) is None:
                    fields[name] = None
                    continue
                array: Any = np.array(state[name], kind).reshape(shape)
                fields[name] = array if outputs else array.item()
            vars(self).update(
                fields,
                independent=bool(state["independent"]),
                cautions=load_cautions(state["cautions"]),
            )
        self.__post_init__()


def _ranked(values: Floats) -> Any:
    return np.argsort(-values, kind="stable")
