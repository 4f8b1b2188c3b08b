"""One container for the results of many outputs."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, Generic, TypeVar

import numpy as np

from varce._base.names import counted, label_text, quoted
from varce._base.types import Axes, Floats
from varce._report.cautions import Caution, gathered
from varce._report.intervals import tail_of
from varce._report.overview import draw_overview, overview_sections
from varce._report.result import Figure, Places, Result, as_column
from varce._report.text import (
    IN_BRIEF,
    IN_FULL,
    Lines,
    Section,
    Table,
    caution_lines,
    shortened,
    significant,
)

Member = TypeVar("Member", bound=Result)
_AT_ONCE = 4096  # Members that are made at one time.


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Results(Result, Generic[Member]):
    """The results of many outputs. Each is made when it is asked for.

    ``results["name"]`` or ``results[2]`` is one output's result, and iteration gives them all.

    Parameters
    ----------
    mapping : dict
        Results of one class that you made one by one, under their names.

    Attributes
    ----------
    names : tuple
        The outputs' names, or their positions if they have none.

    Examples
    --------
    >>> groups = {"part": [1, 1, 2, 2, 3, 3], "operator": list("ababab")}
    >>> results = varce.fit_crossed({"x": [1, 4, 6, 7, 9, 11], "y": [2, 1, 5, 7, 3, 3]}, groups)
    >>> results.names, results.variances.shape, round(results["x"]["part"], 2)
    (('x', 'y'), (2, 3), 13.83)
    """

    names: tuple[Hashable, ...]
    _member: Callable[[int], Member]
    _variances: Floats | None  # If they are known without making the members.

    def __init__(self, mapping: Mapping[Any, Member]) -> None:
        if not isinstance(mapping, Mapping) or not mapping:
            raise TypeError(f"Results needs a dict of one or more results; got {mapping!r:.80}")
        members = list(mapping.values())
        for name, member in mapping.items():
            if (
                not isinstance(member, Result)
                or isinstance(member, Results)
                or type(member) is not type(members[0])
            ):
                raise TypeError(
                    "Results holds varce's results of one class, and no other Results; "
                    f"{quoted(name)} is a {type(member).__name__}"
                )
        vars(self).update(names=tuple(mapping), _member=members.__getitem__, _variances=None)

    @cached_property
    def variances(self) -> Floats:
        """The members' variances, in shape (outputs, components), if they have the same ones."""
        variances = self._variances
        if variances is None:
            members: list[Any] = list(self)
            if not hasattr(members[0], "variances") or len({each.names for each in members}) > 1:
                raise AttributeError(
                    "these results have no variances under the same names. Use to_table()."
                )
            variances = np.array([member.variances for member in members])
        variances.flags.writeable = False
        return variances

    def to_table(self, confidence_level: float = 0.95, **options: Any) -> dict[str, Any]:
        """Returns the members' tables, one after another, with the further column "output".

        Parameters
        ----------
        confidence_level : float
        options : keyword arguments
            Those of the members' own, such as `method` and `scale` for `Components`.

        Returns
        -------
        dict
        """
        tail_of(confidence_level)
        tables = [
            table
            for some in self._batches()
            for table in (
                [member.to_table(confidence_level, **options) for member in some]
                if options
                else some[0]._tables_of(some, confidence_level)
            )
        ]
        if any("output" in table for table in tables):
            raise ValueError(
                "each of these results has many outputs. Take their tables one by one."
            )
        pairs = zip(as_column(self.names), tables, strict=True)
        columns: dict[str, Any] = {
            "quantity": [],
            "output": [name for name, table in pairs for _ in table["low"]],
        }
        for key, first in tables[0].items():
            parts = [table[key] for table in tables]
            columns[key] = (
                np.concatenate(parts)
                if isinstance(first, np.ndarray)
                else as_column([*chain(*parts)])
            )
        return columns

    def summary(self, **options: Any) -> str:
        """Returns a report for people, with a line for each output.

        Parameters
        ----------
        options : keyword arguments
            Those of the members' own, such as `method` for `Components`. With any, the report
            holds each member's summary in turn.

        Returns
        -------
        str
        """
        if not options:
            return super().summary()
        pairs = zip(self.names, self, strict=True)
        return "\n\n".join(f"{label_text(x)}\n\n{each.summary(**options)}" for x, each in pairs)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draws each component's share of the variance, or else the members' first figure.

        A few outputs get a bar each. For many, it draws the distribution of each share.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return draw_overview(ax, self.names, *self._headlines, self._member(0)._HEADLINE_ADDS_UP)

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Member]:
        return map(self._member, range(len(self)))

    def __getitem__(self, key: Any) -> Member:
        return self._member(self._places[key])

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __hash__(self) -> int:
        return hash(self.names)

    @cached_property
    def _places(self) -> Places:
        return Places(self.names)

    def _batches(self) -> Iterator[list[Member]]:
        for start in range(0, len(self), _AT_ONCE):
            yield list(map(self._member, range(len(self))[start : start + _AT_ONCE]))

    @cached_property
    def _cautions(self) -> tuple[Caution, ...]:
        each = (own for some in self._batches() for own in some[0]._cautions_of(some))
        return tuple(gathered(self.names, each))

    @cached_property
    def _headlines(self) -> tuple[list[Hashable], Floats]:
        """The quantities that any member reports, and a row of them for each."""
        rows = [member._headline() for member in self]
        quantities = list(dict.fromkeys(chain(*rows)))
        return quantities, np.array(
            [[row.get(name, np.nan) for name in quantities] for row in rows]
        )

    def _report(self, full: bool) -> list[Section]:
        (quantities, table), first = self._headlines, self._member(0)

        def row(place: int) -> list[str]:
            return [label_text(self.names[place]), *(significant(x, 4) for x in table[place])]

        rows = shortened(row, len(self), IN_FULL if full else IN_BRIEF)
        overview = overview_sections(quantities, table) if full and first._HEADLINE_ADDS_UP else []
        return [
            Lines([f"Results: {type(first).__name__} for {counted(len(self), 'output')}"]),
            Table(["output", *map(label_text, quantities)], rows),
            *overview,
            caution_lines(self.cautions),
        ]

    def _figures(self, level: float) -> Sequence[Figure]:
        return []  # Members need not share their quantities, so `to_table` joins theirs.

    def _public_values(self) -> dict[str, Any]:
        results = [member._public_values() for member in self]
        return {"names": list(self.names), "results": results, "cautions": list(self.cautions)}

    def _dump(self) -> dict[str, Any]:
        return {"names": self.names, "members": list(self)}

    @classmethod
    def _load(cls, stored: dict[str, Any]) -> dict[str, Any]:
        return vars(Results(dict(zip(stored["names"], stored["members"], strict=True))))


def results_from(
    names: Sequence[Hashable], member: Callable[[int], Member], variances: Floats | None = None
) -> Results[Member]:
    """Returns the results that `member` makes from an output's position."""
    results: Results[Member] = Results.__new__(Results)
    vars(results).update(names=tuple(names), _member=member, _variances=variances)
    results.__post_init__()
    return results
