"""A Study of format 2 kept no plans, so `told` and `forget` work only if today's are the same.

This holds every rule of the posterior and of Frugal's forecast. Run the file with the release of
format 2 to print the plans that it made.
"""

import numpy as np
import pytest
from scipy import special

import varce

# Each gives the values of uniform scenarios y, from uniform noise u.
MODELS = {
    "growing noise": lambda y, u: y * (1 + special.ndtri(u)),
    "far call": lambda y, u: np.maximum(special.ndtri(y) + special.ndtri(u) - 2.5, 0),
    "rare jump": lambda y, u: 20 * (y > 0.998) + 3 * special.ndtri((u + 1e4 * y) % 1),
}
# By model, budget and seed: the scenarios of each stage.
PLANS = {
    ("growing noise", 5000, 1): [38, 80, 104, 156, 312, 500],
    ("far call", 20000, 0): [38, 80, 156, 312, 178, 250, 500, 1250],
    ("rare jump", 20000, 2): [38, 80, 156, 313, 625, 1250, 2500, 5000],
}


def plan_of(model, budget, seed):
    study = varce.Study(lambda rng, k: rng.random(k), budget, design=varce.Frugal(), rng=seed)
    while not study.finished:
        runs = study.ask()
        noise = (np.asarray(runs.seeds) * 0.6180339887498949) % 1
        study.tell(runs.ids, MODELS[model](np.asarray(runs.scenarios), noise.clip(1e-9)))
    return [stage.n_groups for stage in study.result().stages]


@pytest.mark.parametrize("case", PLANS, ids=str)
def test_frugal_plans_as_it_did(case):
    assert plan_of(*case) == PLANS[case]


if __name__ == "__main__":
    print({case: plan_of(*case) for case in PLANS})
