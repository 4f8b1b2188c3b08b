"""Tables in which another model matches the runs: aliased terms, and jumps between runs."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from functions import MODELS as SMOOTH
from functions import Model, U, true_indices
from runner import Runner, print_table
from scipy import stats

import varce

Rng = np.random.Generator
SWITCH, DIAL = stats.bernoulli(0.5), stats.randint(0, 4)


def one_and_joint(joint: Callable, count: int, law: object, inputs: int = 12) -> Model:
    """Input 0 has half the variance, and a pure interaction of the next `count` has the rest."""
    first, total = np.zeros((2, inputs))
    first[0], total[: count + 1] = 0.5, 0.5

    def mean(x: np.ndarray) -> np.ndarray:
        return (x[0] - law.mean()) / law.std() + joint(x[1 : count + 1]).prod(axis=0)

    return Model(mean, [law] * inputs, exact=(first, total))


def with_jump(share: float, height: float) -> Model:
    variances = np.array([1 / 12, height**2 * share * (1 - share), 0])
    indices = variances / variances.sum()
    return Model(lambda x: x[0] + height * (x[1] > 1 - share), [U] * 3, exact=(indices, indices))


def _corner_indices() -> tuple[np.ndarray, np.ndarray]:
    main, joint = 9 * np.array([0.09 * 0.3**2, 0.21 * 0.1**2]), 9 * 0.09 * 0.21
    first = np.array([1 / 12, *main, 0])
    total = first.sum() + joint
    return first / total, (first + joint * np.array([0, 1, 1, 0])) / total


def _line(x: np.ndarray) -> np.ndarray:
    return (2 * x - 1) * 3**0.5


# Each with its runs and their sampler. The search for rivals was tuned on the first three, and on
# the thresholds.
DISGUISED = {
    "three switches": (one_and_joint(lambda x: 2 * x - 1, 3, SWITCH), 512, "Sobol"),
    "product of four": (one_and_joint(_line, 4, U), 512, "Sobol"),
    "jump at 0.98": (with_jump(0.02, 2), 500, "random"),
    "five switches": (one_and_joint(lambda x: 2 * x - 1, 5, SWITCH), 512, "Sobol"),
    "three switches of 30": (one_and_joint(lambda x: 2 * x - 1, 3, SWITCH, 30), 1024, "Sobol"),
    "three dials": (one_and_joint(lambda x: (x - 1.5) / 1.25**0.5, 3, DIAL), 512, "Sobol"),
    "three thresholds": (one_and_joint(lambda x: np.sign(x - 0.5), 3, U), 400, "Sobol"),
    "jump at 0.9": (with_jump(0.1, 1), 2000, "random"),
    "jump at 0.97": (with_jump(0.03, 3), 512, "Sobol"),
    "corner": (
        Model(lambda x: x[0] + 3 * (x[1] > 0.9) * (x[2] > 0.7), [U] * 4, exact=_corner_indices()),
        600,
        "LatinHypercube",
    ),
}
WITH_IDLE_INPUTS = ("borehole", "wing", "growth", "triple", "circuit", "beam", "peak")


def analysed(rng: Rng, model: Model, runs: int, sampler: str) -> varce.Sensitivity:
    """The inputs take the sampler's dimensions in a random order."""
    d = len(model.distributions)
    u = rng.random((runs, d))
    if sampler != "random":
        u = getattr(stats.qmc, sampler)(d, seed=rng).random(
            2 ** (runs - 1).bit_length() if sampler == "Sobol" else runs
        )
    x = model.inputs(u[:runs, rng.permutation(d)])
    return varce.sensitivity(model.mean(x.T), x, distributions=model.distributions)


def disguised_trial(rng: Rng, name: str) -> list[bool]:
    """Returns whether it has a caution, a false "safe", and a miss of each index."""
    result, truths = analysed(rng, *DISGUISED[name]), np.array(DISGUISED[name][0].exact)
    limits = [result.confidence_interval(parameter=x) for x in ("first_order", "total_order")]
    lows, highs = np.moveaxis(limits, 1, 0)
    missed = (truths < lows - 1e-5) | (truths > highs + 1e-5)
    is_false = (truths[1, list(result.safe_to_fix)] >= 0.01).any()
    return [bool(result.cautions), is_false, *missed.ravel()]


def idle_trial(rng: Rng, name: str, sampler: str, idlest: int) -> list[bool]:
    return [idlest in analysed(rng, SMOOTH[name], 512, sampler).safe_to_fix]


def study(run: Runner, figures: Path) -> None:
    rows = []
    for name, (_, runs, sampler) in DISGUISED.items():
        found = run(100, disguised_trial, name)
        shares = found[1].mean(), (found[2:] * (1 - found[0])).mean(axis=1).max(), found[0].mean()
        rows.append([name, f"{runs} {sampler}", *(f"{100 * each:.0f}" for each in shares)])
    header = ["Model", "Runs", 'A false "safe"', "Missed with no caution", "Cautioned"]
    print_table("Disguised effects, in percent of tables", header, rows)
    rows = []
    for name in WITH_IDLE_INPUTS:
        idlest = int(true_indices(name)[1].argmin())
        found = (run(30, idle_trial, name, each, idlest) for each in ("random", "Sobol"))
        rows.append([f"`{name}`", *(f"{100 * each.mean():.0f}" for each in found)])
    print_table("An idle input is called safe", ["Function", "Random", "Sobol'"], rows)
