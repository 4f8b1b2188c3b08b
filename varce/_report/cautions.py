"""A reason to distrust a result."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Annotated, Any, NamedTuple, TypeAlias

from varce._base.fields import Stored
from varce._base.names import listed, quoted

_NAMED = 3  # Outputs that a gathered caution names.


class Caution(NamedTuple):
    """Users see only its text. Cautions of one kind and subject differ at most in their figures."""

    kind: str
    text: str
    subject: str = ""  # The input, level or class that it is about.


PROPAGATED = Caution(
    "propagated", 'The data has missing entries, and nan_policy="propagate" passed them on.'
)
GATHERED = "gathered"  # The kind of a caution that already names its outputs.


class ReliabilityWarning(RuntimeWarning):
    """A simulation's result has a caution, or an interval is on a scale that may mislead.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=varce.ReliabilityWarning):
    ...     result = varce.simulate(lambda _, k: [0] * k, lambda _, y, n: [[0] * n] * len(y), 99)
    >>> result.cautions[0][:19]
    'All draws are equal'
    """


def warn_of(cautions: Iterable[str]) -> None:
    """Warns of each caution. Call this from the function that the user called."""
    for caution in cautions:
        warnings.warn(caution, ReliabilityWarning, stacklevel=3)


def gathered(names: Sequence[Hashable], cautions: Iterable[Iterable[Caution]]) -> Iterator[Caution]:
    """Yields one caution for all the outputs that have the same kind, about the same subject."""
    alike: dict[tuple[str, str], dict[Hashable, str]] = defaultdict(dict)
    for name, own in zip(names, cautions, strict=True):
        for kind, text, subject in own:
            alike[kind, subject][name] = text
    for (kind, subject), sharing in alike.items():
        (first, text), count = next(iter(sharing.items())), len(sharing)
        some = listed(list(sharing), _NAMED)
        which = f"All {count:,} outputs" if count == len(names) else f"{count:,} outputs ({some})"
        if count == 1:
            which = f"Output {quoted(first)}"
        elif len(set(sharing.values())) > 1:
            which += f", with the figures of {quoted(first)}"
        yield Caution(GATHERED, text if kind == GATHERED else f"{which}: {text}", subject)


def load_cautions(stored: Any) -> tuple[Caution, ...]:
    """Returns stored cautions. Call this inside `reading`."""
    if not all(type(each) is list and all(type(x) is str for x in each) for each in stored):
        raise ValueError("its cautions are not all text")
    return tuple(Caution(*each) for each in stored)


def dump_cautions(cautions: Iterable[Caution]) -> list[list[str]]:
    return list(map(list, cautions))


Cautions: TypeAlias = Annotated[
    tuple[Caution, ...], Stored(key="cautions", dump=dump_cautions, load=load_cautions)
]
