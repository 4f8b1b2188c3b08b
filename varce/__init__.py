"""Splits a variance in two: between = Var(E[X|Y]) and within = E[Var(X|Y)].

Use `simulate` for a nested simulation, `Study` if its model runs elsewhere, `fit` for grouped
data, `fit_nested` for several levels, `sensitivity` for a table of runs, and `Accumulator` inside a
loop of your own.
"""

import copyreg as _copyreg
from types import FunctionType as _FunctionType
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

from varce._base.package import get_include

# isort: split
from varce import problems, reference
from varce._legacy.modules import add_stand_ins as _add_stand_ins
from varce._oneway.accumulator import Accumulator
from varce._oneway.effects import GroupEffects
from varce._oneway.fit import fit, fit_summaries
from varce._oneway.results.estimate import Estimate
from varce._oneway.results.estimates import Estimates
from varce._oneway.results.stages import Stage
from varce._report.cautions import ReliabilityWarning
from varce._report.intervals import ConfidenceInterval
from varce._report.tables import FTest

if _TYPE_CHECKING:
    from varce._deferred import *  # noqa: F403

__version__ = "0.3.0"

__all__ = [  # noqa: F405
    "Accumulator",
    "Adaptive",
    "Coefficient",
    "Components",
    "ConfidenceInterval",
    "Design",
    "Estimate",
    "Estimates",
    "FTest",
    "Fixed",
    "Frugal",
    "Gauge",
    "GroupEffects",
    "Growing",
    "Histogram",
    "Intraclass",
    "Pilot",
    "Plan",
    "ReliabilityWarning",
    "Results",
    "Runs",
    "SamplingDistribution",
    "Sensitivity",
    "SquareRoot",
    "Stage",
    "Study",
    "Tail",
    "conditional_histogram",
    "fit",
    "fit_crossed",
    "fit_nested",
    "fit_summaries",
    "fit_tail",
    "gauge_rr",
    "get_include",
    "group_effects",
    "intraclass",
    "plan",
    "problems",
    "reference",
    "sampling_distribution",
    "searle_histogram",
    "sensitivity",
    "simulate",
    "simulate_tail",
    "sobol_indices",
    "variability_chart",
]


def _blank(name: str, *arguments: object) -> object:
    """Returns an empty instance of a public class, wherever it has moved. Pickles call this."""
    kind = globals().get(name) or _load(name)
    return kind.__new__(kind, *arguments)


def _reduce(instance: object) -> tuple[object, ...]:
    usual: _Any = instance.__reduce_ex__(2)
    _, (kind, *arguments), *state = usual
    return _blank, (kind.__name__, *arguments), *state


def _publish(namespace: dict[str, _Any]) -> None:
    """Makes its public objects attributes of varce, and has their pickles name only varce."""
    objects = {name: namespace[name] for name in __all__ if name in namespace}
    for name, kind in objects.items():
        # A Study refuses to be pickled, in its own words.
        if isinstance(kind, type) and name != "Study" and not issubclass(kind, Warning):
            _copyreg.pickle(kind, _reduce)  # type: ignore[arg-type]
        elif isinstance(kind, _FunctionType):
            kind.__module__ = __name__  # For its pickle. A class would lose its source by this.
    globals().update(objects)


def _load(name: str) -> _Any:
    if name not in __all__:
        raise AttributeError(f"module 'varce' has no attribute {name!r}")
    from varce import _deferred

    _publish(vars(_deferred))
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_add_stand_ins()
_publish(globals())
if not _TYPE_CHECKING:  # A type checker would take it to allow any name.
    __getattr__ = _load
