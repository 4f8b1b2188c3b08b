"""The cost of adding one small group to an accumulator."""

import timeit
from collections.abc import Iterator

import numpy as np
from timing import Line, Timed, at_most, missing, peer, race

import varce
from varce.capi import varce_add_group

REPEATS = 100_000


def add_rows(address: int, table: np.ndarray) -> int:
    status = 0
    for i in range(REPEATS):
        row = table[i & 63]
        status |= varce_add_group(address, row.ctypes, row.size)
    return status


def lines() -> Iterator[Line]:
    table, accumulator = np.random.default_rng(0).standard_normal((64, 20)), varce.Accumulator()
    names = {"values": table[0], "accumulator": accumulator}
    rivals = {
        code: lambda code=code: timeit.timeit(code, number=REPEATS, globals=names)
        for code in ("values.sum()", "accumulator.add_group(values)")
    }
    if numba := peer("numba"):
        compiled, other = numba.njit(add_rows), varce.Accumulator()
        rivals["compiled"] = lambda: compiled(other.address, table)
    floor, python, *rest = (
        Timed(f"`{t.name}`", t.seconds / REPEATS) for t in race(rivals).values()
    )
    yield at_most("`add_group` on 20 values, from Python", python, floor, 0.5)
    if numba:
        expected = varce.fit(np.resize(table, (REPEATS, 20))).within
        np.testing.assert_allclose(other.result().within, expected, 1e-9)
        yield at_most("The same, from Numba", rest[0], floor, 0.05)
    else:
        yield missing("The same, from compiled code", "Numba")
