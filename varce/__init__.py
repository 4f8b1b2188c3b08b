"""Splits a variance in two: between = Var(E[X|Y]) and within = E[Var(X|Y)].

Use `simulate` for a nested simulation, `Study` if its model runs elsewhere, `fit` for grouped
data, and `Accumulator` inside a loop of your own.
"""

import copyreg as _copyreg
from typing import Any as _Any

from varce._package import get_include  # First, since it explains a missing binary.

# isort: split
from varce import problems, reference
from varce._accumulator import Accumulator
from varce._chart import variability_chart
from varce._distribution.exact import SamplingDistribution, sampling_distribution
from varce._distribution.histogram import Histogram, conditional_histogram
from varce._distribution.planning import Plan, plan
from varce._distribution.searle import searle_histogram
from varce._effects import group_effects
from varce._fit import fit, fit_summaries
from varce._inference.intervals import ConfidenceInterval
from varce._result.anova import FTest
from varce._result.cautions import ReliabilityWarning
from varce._result.effects import GroupEffects
from varce._result.estimate import Estimate
from varce._result.estimates import Estimates
from varce._result.stages import Stage
from varce._simulation.designs import Design, Fixed, Growing, SquareRoot
from varce._simulation.runs import Runs
from varce._simulation.simulate import simulate
from varce._simulation.study import Study
from varce._simulation.tuned import Adaptive, Pilot

__version__ = "0.1.0"

__all__ = [
    "Accumulator",
    "Adaptive",
    "ConfidenceInterval",
    "Design",
    "Estimate",
    "Estimates",
    "FTest",
    "Fixed",
    "GroupEffects",
    "Growing",
    "Histogram",
    "Pilot",
    "Plan",
    "ReliabilityWarning",
    "Runs",
    "SamplingDistribution",
    "SquareRoot",
    "Stage",
    "Study",
    "conditional_histogram",
    "fit",
    "fit_summaries",
    "get_include",
    "group_effects",
    "plan",
    "problems",
    "reference",
    "sampling_distribution",
    "searle_histogram",
    "simulate",
    "variability_chart",
]


def _blank(name: str, *arguments: object) -> object:
    """What pickles call to make a public class, wherever that class has moved since."""
    kind = globals()[name]
    return kind.__new__(kind, *arguments)


def _reduce(instance: object) -> tuple[object, ...]:
    usual: _Any = instance.__reduce_ex__(2)
    _, (kind, *arguments), *state = usual
    return _blank, (kind.__name__, *arguments), *state


for _kind in map(globals().get, __all__):
    if isinstance(_kind, type) and not issubclass(_kind, Study | Warning):
        _copyreg.pickle(_kind, _reduce)  # type: ignore[arg-type]
