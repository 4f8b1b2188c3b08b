"""Aliases for annotations. All exist at run time, so that `typing.get_type_hints` works."""

from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Floats: TypeAlias = np.ndarray[Any, np.dtype[np.float64]]

MomentMethod: TypeAlias = Literal["anova", "2ts", "pairs"]
Method: TypeAlias = Literal["anova", "2ts", "pairs", "reml", "ml"]
ComponentMethod: TypeAlias = Literal["anova", "reml", "ml"]
NanPolicy: TypeAlias = Literal["raise", "omit", "propagate"]
Parameter: TypeAlias = Literal["between", "within", "total", "icc", "mean"]
IntervalMethod: TypeAlias = Literal["auto", "robust", "normal", "profile", "blended"]
Scale: TypeAlias = Literal["variance", "sd", "cv"]
Side: TypeAlias = Literal["upper", "lower"]
Given: TypeAlias = Literal["threshold", "probability"]  # Of a tail.

if TYPE_CHECKING:
    from concurrent.futures import Executor as Executor

    from matplotlib.axes import Axes as Axes
else:  # One is an extra, and both would slow the import.
    Axes = Executor = Any
