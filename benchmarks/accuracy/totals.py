"""The study of `sensitivity` with a surrogate, beside OpenTURNS's polynomial chaos."""

from pathlib import Path

import numpy as np
from chaos import chaos_indices
from functions import COMPARED, HELD_OUT, MODELS, true_indices
from runner import Runner, print_table
from scipy import stats

import varce
from varce._sensitivity.surrogate.crossfit import EXACT

_RUNS, _TABLES, _PEER_TABLES, _HELD_OUT_TABLES = 300, 200, 40, 60
_TABLES_BY_RUNS, _TABLES_WITHOUT = {100: 60, 2000: 20}, 40
_FLOOR = 1e-4  # A smaller RMSE counts as this.
_TRUTH_ERROR = 2e-6  # Allowed for the indices that have no closed form.
_SOME = ("ishigami", "gate", "noisy", "friedman")

Rng = np.random.Generator


def peer_trial(rng: Rng, name: str) -> np.ndarray:
    model = MODELS[name]
    return chaos_indices(*model.runs(rng, _RUNS), model.distributions).ravel()


def surrogate_trial(rng: Rng, name: str, runs: int, sampler: str, given: bool) -> np.ndarray:
    """Returns both orders of indices, their limits, those of `independent=True`, and cautions.

    The last row says whether the fit was exact.
    """
    model = MODELS[name]
    values, inputs = model.runs(rng, runs, sampler)
    distributions = model.distributions if given else None
    result = varce.sensitivity(values, inputs, interactions=True, distributions=distributions)
    first, total = (result.confidence_interval(parameter=p) for p in ("first_order", "total_order"))
    rows = [result.first_order, result.total_order, first.low, total.low, first.high, total.high]
    plain = varce.sensitivity(values, inputs, independent=True).first_order
    flags = np.repeat([bool(result.cautions), result.unexplained < EXACT], plain.size)
    return np.concatenate([*rows, plain, flags])


def _rmse(estimates: np.ndarray, name: str) -> np.ndarray:
    """Returns it by order. The estimates are by order, input and table."""
    errors = estimates - true_indices(name)[: len(estimates), :, None]
    return np.sqrt((errors**2).mean(axis=(1, 2))).clip(_FLOOR)


def _row(run: Runner, count: int, name: str, *design: object) -> tuple[list[str], np.ndarray]:
    truth = true_indices(name)[..., None]
    found = run(count, surrogate_trial, name, *design).reshape(9, truth.shape[1], -1)
    errors, (plain,) = _rmse(found[:2], name), _rmse(found[6:7], name)
    covered = (found[2:4] - _TRUTH_ERROR <= truth) & (truth <= found[4:6] + _TRUTH_ERROR)
    sound = (covered | (found[7] > 0)).mean(axis=2)
    percents = [*sound.min(axis=1), sound.mean(), found[7].mean(), found[8].mean()]
    cells = [*(f"{each:.2g}" for each in errors), f"{errors[0] / plain:.2f}"]
    return [f"`{name}`", *cells, *(f"{100 * each:.1f}" for each in percents)], errors


def study(run: Runner, figures: Path) -> None:
    header = ["Function", "First-order RMSE", "Total RMSE", "Over `independent=True`"]
    header += ["Least covered or cautioned, %", "Total", "Mean", "Cautioned, %", "Exact, %"]
    counts = dict.fromkeys(MODELS, _TABLES) | dict.fromkeys(HELD_OUT, _HELD_OUT_TABLES)
    found = {name: _row(run, count, name, _RUNS, "random", True) for name, count in counts.items()}
    print_table(f"{_RUNS} random runs", header, [cells for cells, _ in found.values()])
    for runs, count in _TABLES_BY_RUNS.items():
        rows = [_row(run, count, name, runs, "random", True)[0] for name in COMPARED]
        print_table(f"{runs} random runs", header, rows)
    for runs, sampler in [(_RUNS, "random"), (_RUNS, "LatinHypercube"), (256, "Sobol")]:
        rows = [_row(run, _TABLES_WITHOUT, name, runs, sampler, False)[0] for name in _SOME]
        print_table(f"{runs} {sampler} runs, with no distributions", header, rows)
    ratios, peers = {}, {}
    for name, model in COMPARED.items():
        theirs = run(_PEER_TABLES, peer_trial, name).reshape(2, len(model.distributions), -1)
        peers[name] = _rmse(theirs, name)
        ratios[name] = found[name][1] / peers[name]
    rows = [[name, *(f"{each:.2g}" for each in pair)] for name, pair in peers.items()]
    print_table("OpenTURNS's RMSE", ["Function", "First order", "Total"], rows)
    ratios["geometric mean"] = stats.gmean(list(ratios.values()))
    rows = [[name, *(f"{each:.2f}" for each in pair)] for name, pair in ratios.items()]
    print_table("RMSE over OpenTURNS's", ["Function", "First order", "Total"], rows)
