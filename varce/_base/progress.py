"""A progress bar, if one is wanted."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from varce._base import checks
from varce._base.package import import_extra


@contextmanager
def progress_bar(progress: Any, total: int | None, unit: str) -> Iterator[Callable[..., object]]:
    """Gives a function that moves the bar on by a count, which is 1 by default."""
    if not checks.switch("progress", progress):
        yield lambda count=1: None
        return
    with import_extra("tqdm.auto", "progress", "progress=True").tqdm(total=total, unit=unit) as bar:
        yield bar.update
