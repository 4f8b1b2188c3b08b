"""Redraws the manual's pictures, but for the two that the accuracy benchmark draws."""

import re
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import varce

HERE = Path(__file__).parent


def convergence() -> Figure:
    problem, figure = varce.problems.beta_normal(), Figure((6.4, 2.6), layout="constrained")
    varce.simulate(problem.outer, problem.inner, 1_000_000, rng=0).plot(figure.subplots())
    return figure


def batches() -> Figure:
    assays = [98.1, 98.9, 97.6, 98.4, 101.2, 100.4, 100.9, 99.3, 99.9]
    assays += [98.8, 99.5, 100.1, 96.9, 97.8, 100.2, 99.4, 100.8, 99.9]
    labels, figure = list("AAAABBBCCCCCDDEEEE"), Figure((9, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    varce.fit(assays, labels, method="reml").plot(left)
    varce.variability_chart(assays, labels, ax=right)
    return figure


def outputs() -> Figure:
    def paths(rng: np.random.Generator, rates: np.ndarray, n: int) -> np.ndarray:
        return np.exp(rng.normal(rates[:, None, None], 0.05, (len(rates), n, 40)).cumsum(axis=-1))

    rng, figure = np.random.default_rng(0), Figure((9, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    varce.simulate(lambda rng, k: rng.normal(0.02, 0.01, k), paths, 20_000, rng=0).plot(left)
    batch = np.repeat(np.arange(40), 4)
    values = rng.normal(size=(40, 3))[batch] * [2, 1, 0] + rng.normal(size=(160, 3))
    varce.fit(dict(zip(["iron", "zinc", "lead"], values.T, strict=True)), batch).plot(right)
    return figure


def group_effects() -> Figure:
    rng, figure = np.random.default_rng(0), Figure((9, 3.4), layout="constrained")
    for count, ax in zip((12, 3000), figure.subplots(1, 2), strict=True):
        sizes = rng.integers(1, 9, count)
        values = rng.normal(np.repeat(rng.normal(50, 1, count), sizes), 1.5)
        varce.group_effects(values, sizes=sizes).plot(ax)
    return figure


def names_in(page: str) -> dict[str, Any]:
    """What the examples of a page of the manual define."""
    names: dict[str, Any] = {}
    with redirect_stdout(None):
        for code in re.findall(r"```python\n(.*?)```", (HERE.parent / page).read_text(), re.S):
            exec(code, names)
    return names


def gauge() -> Figure:
    figure = Figure((6.4, 3.4), layout="constrained")
    names_in("gauge.md")["result"].plot(figure.subplots())
    return figure


def sensitivity() -> Figure:
    page, figure = names_in("sensitivity.md"), Figure((11, 3), layout="constrained")
    for name, ax in zip(("result", "series"), figure.subplots(1, 2), strict=True):
        page[name].plot(ax)
    return figure


def nested() -> Figure:
    page = names_in("nested.md")
    figure, frame = Figure((11, 3.8), layout="constrained"), page["df"]
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))
    page["result"].plot(left)
    varce.variability_chart(frame["glucose"], frame[["site", "day", "run"]], ax=right)
    return figure


nested().savefig(HERE / "nested.png")
gauge().savefig(HERE / "gauge.png")
sensitivity().savefig(HERE / "sensitivity.png")
convergence().savefig(HERE / "convergence.png")
batches().savefig(HERE / "batches.png")
outputs().savefig(HERE / "outputs.png")
group_effects().savefig(HERE / "group-effects.png")
subprocess.check_call([sys.executable, HERE.parents[1] / "examples/searle.py", HERE / "searle.png"])
