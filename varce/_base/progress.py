"""A progress bar, if one is wanted."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from varce._base import checks
from varce._base.package import import_extra


def bar_class(progress: Any) -> Any:
    """Returns tqdm's class if the user's `progress` asks for a bar, or else None."""
    if not checks.switch("progress", progress):
        return None
    return import_extra("tqdm.auto", "progress", "progress=True").tqdm


@contextmanager
def progress_bar(progress: Any, total: int | None, unit: str) -> Iterator[Callable[..., object]]:
    """Gives a function that moves the bar on by a count, which is 1 by default."""
    if (tqdm := bar_class(progress)) is None:
        yield lambda count=1: None
        return
    with tqdm(total=total, unit=unit) as bar:
        yield bar.update
