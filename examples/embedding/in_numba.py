"""A Numba loop that adds groups to an Accumulator that Python owns."""

import numba
import numpy as np

import varce
from varce.capi import VARCE_OK, varce_add_group


@numba.njit(nogil=True)
def run(address, rng, scenarios, n):
    draws = np.empty(n)
    for _ in range(scenarios):
        y = rng.random()
        for j in range(n):
            draws[j] = y + rng.random()
        if varce_add_group(address, draws.ctypes, draws.size) != VARCE_OK:
            raise ValueError("a group was refused")


accumulator = varce.Accumulator()
run(accumulator.address, np.random.default_rng(0), 100_000, 10)
result = accumulator.result()
print(f"between = {result.between:.4f} +/- {result.standard_error:.4f}; the truth is 1/12")
