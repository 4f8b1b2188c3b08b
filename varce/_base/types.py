"""Aliases for annotations. All exist at run time, so that `typing.get_type_hints` works."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Floats: TypeAlias = np.ndarray[Any, np.dtype[np.float64]]

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from matplotlib.axes import Axes
else:  # One is an extra, and both would slow the import.
    Axes = Executor = Any

__all__ = ["Array", "Axes", "Executor", "Floats"]
