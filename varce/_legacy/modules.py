"""A pickled function or class names its module. These stand in for the modules that have moved."""

import sys
from types import ModuleType
from typing import Any

_MOVED = (
    *("_accumulator", "_chart", "_effects", "_fit", "_nested", "_package"),
    *("_inference", "_inference.intervals"),
    *("_result", "_result.anova", "_result.cautions", "_result.components", "_result.effects"),
    *("_result.estimate", "_result.estimates", "_result.sensitivity", "_result.stages"),
    *("_simulation.frugal.design", "_simulation.runs", "_simulation.tuned"),
)


def public_name(name: str) -> Any:
    """Returns varce's public object of this name. It serves as a module's `__getattr__`."""
    varce = sys.modules["varce"]
    if name not in varce.__all__:
        raise AttributeError(f"this module has no attribute {name!r}")
    return getattr(varce, name)


def add_stand_ins() -> None:
    for path in _MOVED:
        module = ModuleType(f"varce.{path}")
        vars(module)["__getattr__"] = public_name
        sys.modules.setdefault(module.__name__, module)
