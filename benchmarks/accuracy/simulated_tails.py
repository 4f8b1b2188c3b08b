"""The studies of `simulate_tail`: its errors, and how far its intervals can be trusted."""

import warnings
from pathlib import Path

import numpy as np
from runner import Runner, power_of_ten, print_table, rmse_and_error
from tail_problems import HELD_OUT, HOSTILE, PROBLEMS, TUNED, truths

import varce

# Relative RMSE in percent, of the probability and of the excess, by budget.
PUBLISHED = {
    "1 share": {1e4: (7.68, 11.7), 1e5: (3.09, 4.37), 1e6: (2.04, 2.64)},
    "10 shares": {1e4: (6.58, 11.3), 1e5: (2.84, 4.25)},
}
ON_OPTIONS = {1e4: (5.8, 8.5), 1e5: (1.8, 2.4), 1e6: (0.55, 0.65)}
TARGETS = {
    "1 share": ON_OPTIONS,
    "10 shares": ON_OPTIONS,
    "normal": {1e4: (47, 81), 1e5: (12.7, 18.6)},
    "kinked": {1e4: (4.8, 7.1), 1e5: (1.5, 2.3)},
    "skewed": {1e4: (27, 37), 1e5: (7.0, 8.4)},
    "opaque": {1e4: (17, 27), 1e5: (6.3, 9.0)},
}
RUNS = {1e4: 400, 1e5: 200, 1e6: 60}


def trial(
    rng: np.random.Generator,
    name: str,
    budget: float,
    given: str,
    truth: dict[str, float],
    outer_cost: float = 0.0,
) -> list[float]:
    """Returns whether it has a caution, which three figures cover, and their relative errors."""
    outer, inner, *_ = PROBLEMS[name]
    with warnings.catch_warnings(action="ignore", category=varce.ReliabilityWarning):
        options = {given: truth[given], "outer_cost": outer_cost}
        tail = varce.simulate_tail(outer, inner, budget, rng=rng, **options)
    limits = {x: tail.confidence_interval(parameter=x) for x in truth if x != given}
    covered = [low <= truth[x] <= high for x, (low, high) in limits.items()]
    return [bool(tail.cautions), *covered, *(getattr(tail, x) / truth[x] - 1 for x in limits)]


def _errors(found: np.ndarray) -> str:
    return " / ".join("{:.3g} ± {:.1g}".format(*rmse_and_error(100 * x)) for x in found[4:6])


def _pair(figures: tuple[float, float] | None) -> str:
    return " / ".join(map(str, figures or ()))


def errors(run: Runner, figures: Path) -> None:
    rows = []
    for name, targets in TARGETS.items():
        for budget, target in targets.items():
            asked = trial, name, budget, "threshold", truths(name)
            free, costly = run(RUNS[budget], *asked), run(RUNS[budget] // 2, *asked, 1.0)
            published = PUBLISHED.get(name, {}).get(budget)
            cells = _errors(free), _errors(costly), _pair(published), _pair(target)
            rows.append([name, power_of_ten(budget), *cells])
    header = ["Problem", "Budget", "varce", "With `outer_cost=1`", "The paper's best", "Target"]
    print_table("Relative RMSE in percent, of the probability / the excess", header, rows)


def _trust(run: Runner, name: str, budget: float) -> list[str]:
    count = RUNS[budget] // (1 if name in TUNED else 4)
    found = [run(count, trial, name, budget, x, truths(name)) for x in ("threshold", "probability")]
    covered = 100 * np.array([each[1:4].mean(axis=1) for each in found])
    both = np.hstack(found)
    wrong = ((1 - both[1:4]) * (1 - both[0])).mean(axis=1).max()
    shares = (f"{100 * share:.0f}" for share in (both[0].mean(), wrong))
    return [f"{covered.min():.0f} to {covered.max():.0f}", *shares]


def trust(run: Runner, figures: Path) -> None:
    header = [f"{x}, {b}" for b in ("1e4", "1e5") for x in ("Covered", "Cautioned", "Wrong")]
    rows = [
        [name, str(problem.probability), *_trust(run, name, 1e4), *_trust(run, name, 1e5)]
        for name, problem in (TUNED | HOSTILE | HELD_OUT).items()
    ]
    print_table("Trust in simulated tails, in percent", ["Problem", "p", *header], rows)
