"""The public names that `varce` imports on first use. They would double its time to import."""

# mypy: implicit-reexport
# ruff: noqa: F401
from varce._components.calls import fit_crossed, fit_nested
from varce._components.chart import variability_chart
from varce._components.coefficient import Coefficient
from varce._components.components import Components
from varce._components.effects import group_effects
from varce._components.gauge.result import Gauge
from varce._components.gauge.study import gauge_rr
from varce._components.raters.intraclass import intraclass
from varce._components.raters.result import Intraclass
from varce._distribution.exact import SamplingDistribution, sampling_distribution
from varce._distribution.histogram import Histogram, conditional_histogram
from varce._distribution.planning import Plan, plan
from varce._distribution.searle import searle_histogram
from varce._report.results import Results
from varce._sensitivity.analysis import sensitivity
from varce._sensitivity.function.driver import sobol_indices
from varce._sensitivity.result import Sensitivity
from varce._simulation.designs.schedules import Fixed, Growing, SquareRoot
from varce._simulation.designs.tuned import Adaptive, Pilot
from varce._simulation.engine.settings import Design
from varce._simulation.frugal.planning import Frugal
from varce._simulation.simulate import simulate
from varce._simulation.study.driver import Study
from varce._simulation.study.runs import Runs
from varce._simulation.tail.simulate import simulate_tail
from varce._tail.fit import fit_tail
from varce._tail.result import Tail
