import os

import pytest
from hypothesis import HealthCheck, settings

import varce
from varce import _core

os.environ["MPLBACKEND"] = "agg"

settings.register_profile(
    "default",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("thorough", settings.get_profile("default"), max_examples=1000)
settings.load_profile("default")


@pytest.fixture
def baseline_path():
    """Turns the AVX2 path off, for the length of a test."""
    if not _core.use_avx2(True):
        pytest.skip("needs a CPU with AVX2, to have two paths to compare")
    assert not _core.use_avx2(False)
    yield
    _core.use_avx2(True)


@pytest.fixture
def beta():
    problem = varce.problems.beta_normal()
    return problem.outer, problem.inner


@pytest.fixture
def ax():
    from matplotlib.figure import Figure

    return Figure().subplots()
