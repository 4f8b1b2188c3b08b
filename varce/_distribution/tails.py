"""A table of the chi-square tails, for the core to evaluate millions of times.

Each piece is a Taylor polynomial from the density's differential equation. The pieces are summed
inward from both ends, so each tail keeps its relative accuracy down to 1e-100.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from varce._base.types import Array, Floats

MIN_DF, MAX_DF = 0.01, 1e12
_DEGREE = 8
_LAST_TAIL = 1e-112
_LOWEST = 2.0**-44  # Below this the lower tail is a power of x.
_CHANGE = 0.2  # The most that the density's logarithm changes across a piece.
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023


class TailTable(NamedTuple):
    """See Tails in _kernels/chisquare.pxi."""

    pieces: Floats
    octaves: Array
    low: float
    split: float
    high: float
    floor: float
    power: float


@lru_cache(maxsize=8)
def tail_table(df: float) -> TailTable:
    from scipy.special import gammainccinv, gammaincinv

    a = df / 2
    low = max(2 * float(gammaincinv(a, _LAST_TAIL)), _LOWEST)
    starts, widths, octaves = _cut_pieces(a, low, 2 * float(gammainccinv(a, _LAST_TAIL)))
    half, centres = widths / 2, starts + widths / 2
    terms = _integral_terms(a, centres)
    left = -np.polynomial.polynomial.polyval(-half, terms, tensor=False)
    right = np.polynomial.polynomial.polyval(half, terms, tensor=False)
    floor = float(_density(a, starts[:1])[0]) * _LOWEST / a if low == _LOWEST else 0.0
    masses = left + right
    below = floor + np.concatenate([[0], np.cumsum(masses[:-1])]) + left
    above = np.concatenate([np.cumsum(masses[:0:-1])[::-1], [0]]) + right
    upper = below > above
    terms[0] = np.where(upper, -above, below)
    total = floor + math.fsum(masses)
    return TailTable(
        pieces=np.ascontiguousarray(np.vstack([centres, terms / total]).T),
        octaves=octaves,
        low=starts[0],
        split=starts[upper][0],
        high=starts[-1] + widths[-1],
        floor=floor / total,
        power=a,
    )


def _cut_pieces(a: float, low: float, high: float) -> tuple[Floats, Floats, Array]:
    """Cuts each octave evenly by a power of two, so the leading bits of x find its piece."""
    octaves = np.zeros((2 * (_EXPONENT_BIAS + 1), 2), np.int64)
    starts, widths, count = [], [], 0
    for exponent in range(math.frexp(low)[1] - 1, math.frexp(high)[1]):
        base = 2.0**exponent
        ends = max(base, low), min(2 * base, high)
        slope = max(*(abs((a - 1) / x - 0.5) for x in ends), 1 / math.sqrt(2 * base + 1))
        bits = max(math.ceil(math.log2(base * slope / _CHANGE)), 5)
        width = base / 2**bits
        first = int((ends[0] - base) / width)
        stop = min(int((ends[1] - base) / width) + 1, 2**bits)
        biased = exponent + _EXPONENT_BIAS
        octaves[biased] = _MANTISSA_BITS - bits, count - first - (biased << bits)
        starts.append(base + width * np.arange(first, stop))
        widths.append(np.full(stop - first, width))
        count += stop - first
    return np.concatenate(starts), np.concatenate(widths), octaves


def _density(a: float, x: Floats) -> Floats:
    """Returns the density over its value at the mean. Its constant would cancel at large df."""
    u = (x - 2 * a) / (2 * a)
    logarithm = np.where(u > -0.5, np.log1p(np.maximum(u, -0.5)), np.log(x / (2 * a)))
    return np.exp(a * (logarithm - u) - logarithm)


def _integral_terms(a: float, centres: Floats) -> Floats:
    """Returns Taylor terms of the density's integral from each centre: x f' = (a-1-x/2) f."""
    terms = np.zeros((_DEGREE + 1, centres.size))
    previous, current = terms[0], _density(a, centres)
    for k in range(_DEGREE):
        terms[k + 1] = current / (k + 1)
        following = ((a - 1 - k - centres / 2) * current - previous / 2) / (centres * (k + 1))
        previous, current = current, following
    return terms
