"""Awkward data, exact arithmetic, and other things that several test files need."""

import os
import subprocess
import sys
import tracemalloc
from fractions import Fraction
from pathlib import Path

import numpy as np
from hypothesis import strategies as st

TESTS = Path(__file__).parent
ROOT = TESTS.parent
MOMENT_METHODS = ("anova", "2ts", "pairs")

# On both sides of the core's lanes, batches and segments.
awkward_sizes = st.one_of(
    st.lists(st.sampled_from([1, 2, 3, 4, 5, 7, 8, 9, 20, 511, 512, 513, 1025]), min_size=2),
    st.builds(lambda n, k: [n] * k, st.integers(2, 21), st.sampled_from([2, 3, 5, 127, 128, 261])),
    st.builds(lambda s: np.random.default_rng(s).integers(1, 15, 600).tolist(), st.integers(0, 9)),
    st.builds(lambda k: [1 + i * i % 11 for i in range(k)], st.integers(2, 400)),
).filter(lambda sizes: max(sizes) > 1)
dtypes = st.sampled_from(["f8", "f4", "f2", ">f8", "g", "i8", "i4", "i1", "u2", "u8", "?"])
layouts = st.sampled_from(["plain", "strided", "reversed", "offset", "unaligned"])
seeds = st.integers(0, 2**32)


def grouped(sizes, seed=0, between=1.0):
    """Skewed values, so that no odd moment is near zero."""
    rng = np.random.default_rng(seed)
    effects = between**0.5 * rng.exponential(size=len(sizes))
    return np.repeat(effects, sizes) + rng.exponential(size=np.sum(sizes))


def awkward(values, dtype, layout):
    """The values in another type and memory layout, read-only."""
    kind = np.dtype(dtype).kind
    data = (values > 1.5 if kind == "b" else values if kind == "f" else values * 5).astype(dtype)
    if layout == "strided":
        data = np.repeat(data, 3)[::3]
    elif layout == "reversed":
        data = data[::-1].copy()[::-1]
    elif layout == "offset":
        data = np.concatenate([data[:1], data])[1:]
    elif layout == "unaligned":
        data = np.frombuffer(b"\0" + data.tobytes(), data.dtype, offset=1)
    data.flags.writeable = False
    return data


def exact_anova(groups):
    """(between, within, F) in rational arithmetic."""
    groups = [[Fraction(x) for x in group] for group in groups]
    k, total = len(groups), sum(map(len, groups))
    grand = sum(map(sum, groups)) / total
    ss_between = sum(len(g) * (sum(g) / len(g) - grand) ** 2 for g in groups)
    within = sum(sum(x * x for x in g) - sum(g) ** 2 / len(g) for g in groups) / (total - k)
    divisor = total - Fraction(sum(len(g) ** 2 for g in groups), total)
    f = ss_between / (k - 1) / within if within else None
    return (ss_between - (k - 1) * within) / divisor, within, f


def numbers(result):
    return np.array([result.between, result.within, result.standard_error, result.mean])


def assert_same(result, expected, rtol=1e-12):
    assert (result.n_groups, result.n_obs) == (expected.n_groups, expected.n_obs)
    np.testing.assert_allclose(numbers(result), numbers(expected), rtol=rtol)


def assert_mean(samples, truth, errors=4):
    samples = np.asarray(samples, float)
    assert abs(samples.mean() - truth) < errors * samples.std(ddof=1) / samples.size**0.5


def assert_rate(hits, rate, errors=4):
    assert abs(np.mean(hits) - rate) < errors * (rate * (1 - rate) / len(hits)) ** 0.5


def assert_rate_at_least(hits, rate, errors=3):
    assert np.mean(hits) > rate - errors * (rate * (1 - rate) / len(hits)) ** 0.5


def cautioned(result, phrase):
    return any(phrase in caution for caution in result.cautions)


def peak_memory(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def child_environment():
    paths = [
        *map(str, [TESTS, *TESTS.glob("*/")]),
        str(ROOT / "benchmarks/accuracy"),
        *filter(None, [os.environ.get("PYTHONPATH")]),
    ]
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths), "PYTHONIOENCODING": "utf-8"}


def run_python(folder, *arguments):
    """The output of a fresh interpreter, started away from the checkout."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        env=child_environment(),
        capture_output=True,
        encoding="utf-8",
        timeout=300,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def with_sums_of_squares(shape, sums):
    """A balanced table of parts, operators and repeats, whose ANOVA has these four sums."""
    x = np.random.default_rng(0).normal(size=shape)
    cells = x.mean(axis=2, keepdims=True)
    parts, operators = (x.mean(axis=(axis, 2), keepdims=True) - x.mean() for axis in (1, 0))
    effects = parts, operators, cells - parts - operators - x.mean(), x - cells
    scales = [(s / (x.size * (e**2).mean())) ** 0.5 for s, e in zip(sums, effects, strict=True)]
    part, operator, _ = np.indices(shape).reshape(3, -1)
    return sum(map(np.multiply, scales, effects)).ravel(), {"part": part, "operator": operator}
