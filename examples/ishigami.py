"""First-order and total Sobol' indices of the Ishigami function, all from one set of 5,000 runs."""

import numpy as np

import varce

EXACT = {"x1": 0.3139, "x2": 0.4424, "x3": 0.0}

x1, x2, x3 = np.random.default_rng(0).uniform(-np.pi, np.pi, (3, 5000))
values = np.sin(x1) * (1 + 0.1 * x3**4) + 7 * np.sin(x2) ** 2

result = varce.sensitivity(values, {"x1": x1, "x2": x2, "x3": x3}, interactions=True)
print(result.summary())
print("Exact first order:", EXACT)  # x3 matters only together with x1, as its total shows.
