"""Repeatability and reproducibility, from 3 sites, 5 days at each, and 5 replicates a day."""

import numpy as np

import varce

rng = np.random.default_rng(1)
site, day, _ = np.indices((3, 5, 5)).reshape(3, -1)
values = 100 + rng.normal(0, 3, 3)[site] + rng.normal(0, 2, (3, 5))[site, day]
values += rng.normal(0, 1, values.size)

result = varce.fit_nested(values, {"site": site, "day": day})
print(result.summary())
for kind, first in {"repeatability": 2, "within-laboratory": 1, "reproducibility": 0}.items():
    deviation = result.variances_clipped[first:].sum() ** 0.5
    low, high = result.confidence_interval(parameter=result.names[first:], scale="sd")
    print(f"{kind:18} SD {deviation:.2f} ({low:.2f} to {high:.2f})")
