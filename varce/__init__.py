"""Splits a variance in two: between = Var(E[X|Y]) and within = E[Var(X|Y)].

Use `simulate` for a nested simulation, `fit` for grouped data, and `Accumulator` inside a loop
of your own.
"""

from varce._package import get_include  # First, since it explains a missing binary.

# isort: split
from varce import problems, reference
from varce._accumulator import Accumulator
from varce._distribution.exact import SamplingDistribution, sampling_distribution
from varce._distribution.histogram import Histogram, conditional_histogram
from varce._distribution.planning import Plan, plan
from varce._distribution.searle import searle_histogram
from varce._effects import GroupEffects, group_effects
from varce._fit import fit, fit_summaries
from varce._inference.intervals import ConfidenceInterval
from varce._result.estimate import Estimate, FTest
from varce._result.stages import Stage
from varce._simulation.designs import Adaptive, Fixed, Growing, Pilot, SquareRoot
from varce._simulation.simulate import simulate

__version__ = "0.1.0"

__all__ = [
    "Accumulator",
    "Adaptive",
    "ConfidenceInterval",
    "Estimate",
    "FTest",
    "Fixed",
    "GroupEffects",
    "Growing",
    "Histogram",
    "Pilot",
    "Plan",
    "SamplingDistribution",
    "SquareRoot",
    "Stage",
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
]

# Pickles then name varce.Estimate and so on, and still open after a private module has moved.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__
