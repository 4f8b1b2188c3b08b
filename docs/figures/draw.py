"""Redraws the manual's pictures, but for the two that the accuracy benchmark draws."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import varce

HERE = Path(__file__).parent


def convergence() -> Figure:
    problem, figure = varce.problems.beta_normal(), Figure((6.4, 2.6), layout="constrained")
    varce.simulate(problem.outer, problem.inner, 1_000_000, rng=0).plot(figure.subplots())
    return figure


def group_effects() -> Figure:
    rng, figure = np.random.default_rng(0), Figure((9, 3.4), layout="constrained")
    for count, ax in zip((12, 3000), figure.subplots(1, 2), strict=True):
        sizes = rng.integers(1, 9, count)
        values = rng.normal(np.repeat(rng.normal(50, 1, count), sizes), 1.5)
        varce.group_effects(values, sizes=sizes).plot(ax)
    return figure


convergence().savefig(HERE / "convergence.png")
group_effects().savefig(HERE / "group-effects.png")
subprocess.check_call([sys.executable, HERE.parents[1] / "examples/searle.py", HERE / "searle.png"])
