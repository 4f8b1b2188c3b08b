"""First-order Sobol' indices of the Ishigami function, beside scipy.stats.sobol_indices.

An index is the ICC when Y is one input and the others are noise. On a smooth deterministic
function SciPy's quasi-random points are the more precise; varce also takes random models.
"""

from functools import partial

import numpy as np
from scipy import stats

import varce

EXACT = [0.3139, 0.4424, 0.0]


def ishigami(x):
    return np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2


def outer(rng, k):
    return rng.uniform(-np.pi, np.pi, k)


def inner(held, rng, scenarios, n):
    x = rng.uniform(-np.pi, np.pi, (3, len(scenarios), n))
    x[held] = scenarios[:, None]
    return ishigami(x)


inputs = [stats.uniform(-np.pi, 2 * np.pi)] * 3
theirs = stats.sobol_indices(func=ishigami, n=2**16, dists=inputs).first_order

print("input   varce  95% interval     scipy   exact")
for i in range(3):
    result = varce.simulate(outer, partial(inner, i), 100_000, rng=i)
    low, high = result.confidence_interval(parameter="icc")
    print(f"x{i + 1}    {result.icc:7.4f}  {low:.4f} {high:.4f}  {theirs[i]:7.4f}  {EXACT[i]:.4f}")
