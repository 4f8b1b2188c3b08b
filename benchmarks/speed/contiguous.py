"""Groups that lie end to end, against the floor of reading them once."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

import by_hand
import numpy as np
from scipy import stats
from timing import VALUES, Line, Timed, agree, at_most, faster, missing, race

import varce
from varce import _core


def grouped(sizes: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng(0)
    return np.repeat(rng.standard_normal(len(sizes)), sizes) + rng.standard_normal(sizes.sum())


def tables(work: str, size: int, limit: float) -> Iterator[Line]:
    table = grouped(np.full(VALUES // size, size)).reshape(-1, size)
    single = table.astype(np.float32)
    rivals = {
        "`np.sum`": table.sum,
        "one": lambda: varce.fit(table).between,
        "two": lambda: varce.fit(table, workers=2).between,
        "float32": lambda: varce.fit(single).between,
    }
    if by_hand.numba:
        rivals["Numba"] = lambda: by_hand.numba_table(table)
    times = race(rivals, 25, values=VALUES)
    numpy = race({"NumPy": lambda: by_hand.numpy_table(table)}, 3, values=VALUES)["NumPy"]
    for name in times.keys() - {"`np.sum`"}:
        agree(times[name], numpy, 1e-6 if name == "float32" else 1e-9)
    yield at_most(work, times["one"], times["`np.sum`"], limit)
    yield faster(work, times["one"], numpy)
    if by_hand.numba:
        yield faster(f"{work}, `workers=2`", times["two"], times["Numba"], 1)
    else:
        yield missing(f"{work}, `workers=2`", "Numba")
    yield at_most(f"{work}, float32", times["float32"], times["one"]._replace(name="float64"), 1)


def pairs_method() -> Line:
    table = grouped(np.full(VALUES // 2, 2)).reshape(-1, 2)
    rivals = {"ours": lambda: varce.fit(table, method="pairs").between, "`np.sum`": table.sum}
    ours, floor = race(rivals, 25, values=VALUES).values()
    np.testing.assert_allclose(ours.answer, np.cov(table.T)[0, 1], 1e-9)
    return at_most('Pairs, `method="pairs"`', ours, floor, 3)


def growing() -> Line:
    sizes = varce.Growing().sizes(VALUES)
    values = grouped(sizes)
    rivals = {
        "ours": lambda: varce.fit(values, sizes=sizes, method="2ts").between,
        "`np.sum`": values.sum,
    }
    ours, floor = race(rivals, 25, values=values.size).values()
    np.testing.assert_allclose(ours.answer, varce.reference.fit(values, sizes, "2ts")[0], 1e-9)
    return at_most('`"2ts"` on `Growing` sizes', ours, floor, 1.5)


def ragged() -> Iterator[Line]:
    sizes = np.random.default_rng(1).integers(1, 10, VALUES // 5)
    values = grouped(sizes)
    rivals = {
        "ours": lambda: varce.fit(values, sizes=sizes).between,
        "`np.add.reduceat`": lambda: by_hand.numpy_reduceat(values, sizes),
        "`np.sum`": values.sum,
    }
    ours, theirs, floor = race(rivals, values=values.size).values()
    agree(ours, theirs)
    yield faster("Random sizes from 1 to 9", ours, theirs, 4)
    yield at_most("Random sizes from 1 to 9", ours, floor, 4)


def without_avx2(size: int) -> Line:
    table, work = grouped(np.full(VALUES // size, size)).reshape(-1, size), f"Groups of {size:,}"
    if not _core.use_avx2(True):
        return missing(f"{work}, without AVX2", "AVX2")

    def fit(avx2: bool) -> float:
        _core.use_avx2(avx2)
        return varce.fit(table).between

    rivals = {"ours": lambda: fit(False), "with it": lambda: fit(True)}
    narrow, wide = race(rivals, 25, values=VALUES).values()
    agree(narrow, wide, 0)
    return at_most(f"{work}, without AVX2", narrow, wide, 2)


def small() -> Line:
    table = grouped(np.full(6, 5)).reshape(6, 5)
    rivals = {"ours": lambda: varce.fit(table), "`f_oneway`": lambda: stats.f_oneway(*table)}
    ours, theirs = race(rivals, calls=100).values()
    np.testing.assert_allclose(ours.answer.f_test().statistic, theirs.answer.statistic)
    return faster("6 groups of 5", ours, theirs, 15)


def importing() -> Line:
    """Timed inside the child, so that the start of Python does not flatter the ratio."""
    with tempfile.TemporaryDirectory() as cache:
        # Both then load from bytecode, as they do once they are installed.
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}

        def seconds(name: str) -> float:
            code = f"import time; t = time.time(); import {name}; print(time.time() - t)"
            return float(subprocess.check_output([sys.executable, "-Pc", code], env=environment))

        ours, theirs = np.min([(seconds("varce"), seconds("numpy")) for _ in range(15)], axis=0)
    return at_most("`import varce`", Timed("", ours), Timed("`import numpy`", theirs), 1.5)


def lines() -> Iterator[Line]:
    yield from tables("Groups of 1,000", 1000, 1.3)
    yield from tables("Groups of 20", 20, 1.5)
    yield from tables("Pairs", 2, 3)
    yield from ragged()
    yield from map(without_avx2, (20, 1000))
    for measure in (pairs_method, growing, small, importing):
        yield measure()
