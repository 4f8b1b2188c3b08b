"""Gives `sensitivity` each of SciPy's distributions, old and new, with its own samples."""

import signal
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from runner import Runner, print_table
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete

import varce

SECONDS, RUNS = 20, 400


def catalogue() -> Iterator[tuple[str, Any]]:
    for name, shapes in [*distcont, *distdiscrete]:
        if isinstance(name, str):
            yield f"{name}{shapes}", getattr(stats, name)(*shapes)
    for name, shapes in dict([*distcont, *distdiscrete]).items():
        try:
            old = getattr(stats, name)
            named = dict(zip((old.shapes or "").replace(",", " ").split(), shapes, strict=True))
            yield f"new {name}", stats.make_distribution(old)(**named)
        except (NotImplementedError, TypeError, ValueError):  # Not each has a newer form.
            continue


def _stop(*_: object) -> None:
    raise TimeoutError


def outcome(law: Any) -> str:
    """Returns the first words of any caution or error, or nothing if all is well."""
    rng, step = np.random.default_rng(0), "SciPy's sampler"
    signal.signal(signal.SIGPROF, _stop)
    signal.setitimer(signal.ITIMER_PROF, SECONDS)
    try:
        with warnings.catch_warnings(action="ignore"):
            x = law.rvs(RUNS, rng) if hasattr(law, "rvs") else law.sample(RUNS, rng=rng)
        z, step = rng.normal(size=RUNS), "varce"
        signal.setitimer(signal.ITIMER_PROF, SECONDS)
        values = np.tanh((x - np.median(x)) / (np.ptp(np.quantile(x, [0.1, 0.9])) or 1)) + z
        result = varce.sensitivity(values, {"x": x, "z": z}, distributions=[law, stats.norm()])
    except Exception as error:
        return f"{type(error).__name__} in {step}"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    # A tail that is truly heavy deserves its caution.
    return "; ".join(text[:60] for text in result.cautions if "tail" not in text)


def study(run: Runner, figures: Path) -> None:
    rows, seconds = [], []
    for name, law in catalogue():
        start, found = time.process_time(), outcome(law)
        seconds.append(time.process_time() - start)
        if found:
            rows.append([name, found])
    title = f"{len(seconds)} distributions, in a median of {np.median(seconds):.2f} s"
    print_table(title, ["Distribution", "What went wrong"], rows)
