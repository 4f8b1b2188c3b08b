"""A reason to distrust a result."""

from __future__ import annotations

import re
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

_NAMED = 3  # Outputs that a gathered caution names.
_FIGURE = re.compile(r"[-+]?\d[\d,.]*(e[-+]\d+)?")
PROPAGATED = 'The data has missing entries, and nan_policy="propagate" passed them on.'


class ReliabilityWarning(RuntimeWarning):
    """A simulation's result has a caution. The text is also in its `cautions`.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=varce.ReliabilityWarning):
    ...     result = varce.simulate(lambda _, k: [0] * k, lambda _, y, n: [[0] * n] * len(y), 99)
    >>> result.cautions[0][:19]
    'All draws are equal'
    """


def warn_of(cautions: Iterable[str]) -> None:
    """Call this from the function that the user called."""
    for caution in cautions:
        warnings.warn(caution, ReliabilityWarning, stacklevel=3)


def gathered(names: Sequence[Hashable], cautions: Iterable[Iterable[str]]) -> Iterator[str]:
    """One sentence for all the outputs whose cautions differ only in their figures."""
    alike: dict[str, dict[Hashable, str]] = defaultdict(dict)
    for name, own in zip(names, cautions, strict=True):
        for caution in own:
            alike[_FIGURE.sub("", caution)][name] = caution
    for sharing in alike.values():
        (first, caution), count = next(iter(sharing.items())), len(sharing)
        if count == 1:
            yield f"Output {first!r}: {caution}"
            continue
        listed = ", ".join(map(repr, list(sharing)[:_NAMED])) + ", ..." * (count > _NAMED)
        which = f"All {count:,} outputs" if count == len(names) else f"{count:,} outputs ({listed})"
        same = len(set(sharing.values())) == 1
        yield f"{which}{'' if same else f', with the figures of {first!r}'}: {caution}"


def load_cautions(stored: Any) -> tuple[str, ...]:
    if not all(isinstance(caution, str) for caution in stored):
        raise ValueError("its cautions are not all text")
    return tuple(stored)
