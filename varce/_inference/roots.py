"""Root finding, to the precision of doubles."""

from collections.abc import Callable
from typing import Any


def find_root(function: Callable[[float], Any], low: float, high: float, unit: float) -> float:
    """`unit` is the scale below which the root's absolute error is of no account."""
    from scipy.optimize import brentq

    return float(brentq(function, low, high, xtol=max(1e-15 * unit, 1e-300), maxiter=2000))


def root_above_zero(function: Callable[[float], Any], guess: float) -> float:
    """Where an increasing function crosses 0, or 0 if it starts above."""
    if function(0.0) >= 0:
        return 0.0
    low, high = 0.0, guess
    while function(high) < 0:
        low, high = high, 4 * high
    return find_root(function, low, high, 1e-6 * guess)
