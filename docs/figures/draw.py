"""Redraws the manual's pictures, or those named, but for the accuracy benchmark's two."""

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
    page, figure = names_in("fitting.md"), Figure((9, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    page["result"].plot(left)
    varce.variability_chart(page["df"]["Yield"], page["df"]["Batch"], ax=right)
    return figure


def outputs() -> Figure:
    page, figure = names_in("outputs.md"), Figure((9, 3), layout="constrained")
    for name, ax in zip(("result", "scores"), figure.subplots(1, 2), strict=True):
        page[name].plot(ax)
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
    varce.variability_chart(frame["strength"], frame[["batch", "cask"]], ax=right)
    return figure


def covariates() -> Figure:
    page, figure = names_in("covariates.md"), Figure((10, 3.6), layout="constrained")
    for name, ax in zip(("varieties", "genes"), figure.subplots(1, 2), strict=True):
        page[name].plot(ax)
    return figure


def tail() -> Figure:
    figure = Figure((6.4, 3.4), layout="constrained")
    names_in("tail.md")["capital"].plot(figure.subplots())
    return figure


DRAWN = covariates, nested, gauge, sensitivity, convergence, batches, outputs, group_effects, tail
for draw in DRAWN:
    if draw.__name__ in sys.argv or len(sys.argv) == 1:
        draw().savefig(HERE / f"{draw.__name__.replace('_', '-')}.png")
if "searle" in sys.argv or len(sys.argv) == 1:
    script = HERE.parents[1] / "examples/searle.py"
    subprocess.check_call([sys.executable, script, HERE / "searle.png"])
