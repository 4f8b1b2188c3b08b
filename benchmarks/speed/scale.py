"""Time and memory as the data grows. This part needs about 10 GB."""

import subprocess
import sys
import tracemalloc
from collections.abc import Iterator

import numpy as np
from timing import VALUES, Line, at_most, race, verdict

import varce

PEAK = """
import sys, varce
problem = varce.problems.beta_normal()
varce.simulate(problem.outer, problem.inner, float(sys.argv[1]), rng=0)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def extra_memory(work: str, table: np.ndarray) -> Line:
    tracemalloc.start()
    varce.fit(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    share, size = peak / table.nbytes, f"the data: {table.nbytes / 1e6:,.0f} MB"
    return Line(
        work, f"{peak / 1e3:.0f} kB", size, f"{share:.0e}", verdict("no copy", share < 1e-3)
    )


def linear() -> Iterator[Line]:
    large = np.random.default_rng(0).random((10 * VALUES // 20, 20))
    small = large[: VALUES // 20]
    times = race({"2e8": lambda: varce.fit(large), "2e7": lambda: varce.fit(small)})
    ours, theirs = times["2e8"]._replace(values=large.size), times["2e7"]
    theirs = theirs._replace(seconds=10 * theirs.seconds, values=large.size)
    yield at_most("Groups of 20, 2e8 values", ours, theirs, 1.1)
    yield extra_memory("Its extra memory", large)
    yield extra_memory("The same, float32", large.astype(np.float32))


def beyond_32_bits() -> Line:
    """Three groups, one of them with more than 2**31 values that alternate about its mean."""
    sizes = np.array([2**31 + 2, 2, 2])
    values = np.empty(sizes.sum(), np.float32)
    values.reshape(-1, 2)[:] = [-1, 1]
    values[-4:] += [3, 3, 7, 7]
    expected = varce.fit_summaries(sizes, [0, 3, 7], sizes / (sizes - 1))
    for result, wanted in (
        (varce.fit(values, sizes=sizes), (expected.n_obs, 3, expected.between)),
        (varce.fit(values.reshape(-1, 2)), (values.size, values.size // 2, -1)),
    ):
        np.testing.assert_array_equal((result.n_obs, result.n_groups), wanted[:2])
        np.testing.assert_allclose(result.between, wanted[2], 1e-6)
    return Line("More than 2^31 values", f"{result.n_obs:,}", f"{values.size:,}", "equal", "equal")


def simulation_memory() -> Line:
    small, large = (
        int(subprocess.check_output([sys.executable, "-P", "-c", PEAK, budget])) / 1024
        for budget in ("1e7", "1e9")
    )
    target = verdict("at most 1.1", large <= 1.1 * small)
    figures = f"{large:.1f} MB", f"budget 1e7: {small:.1f} MB", f"{large / small:.3f}"
    return Line("Peak memory of `simulate`, budget 1e9", *figures, target)


def lines() -> Iterator[Line]:
    yield from linear()
    yield beyond_32_bits()
    yield simulation_memory()
