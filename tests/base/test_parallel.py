import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec

import numpy as np
import pytest
from models import global_noise
from support import ROOT, cautioned, run_python

import varce
from varce._base.parallel import Pool

PROBLEM = varce.problems.beta_normal()
SCHEDULES = [varce.Fixed(2), varce.Growing(), varce.SquareRoot()]
OPTIONS = [
    *({"design": design} for design in [*SCHEDULES, varce.Pilot(), varce.Adaptive()]),
    *({"design": design, "method": "2ts"} for design in SCHEDULES),
    {"method": "pairs"},
    {"rtol": 0.9},
]
simulate = partial(varce.simulate, PROBLEM.outer, budget=5000, rng=7)


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        yield executor


@pytest.fixture(scope="module")
def dask():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as c,
    ):
        yield c.get_executor()


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.slow
def test_same_bits_everywhere(options, processes, dask):
    expected = simulate(PROBLEM.inner, **options)
    for where in ({"workers": 2}, {"workers": 5}, {"executor": processes}, {"executor": dask}):
        assert simulate(PROBLEM.inner, **options, **where) == expected


def dies_once(marker, rng, y, n):
    if len(y) * n > 100 and not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return PROBLEM.inner(rng, y, n)


@pytest.mark.slow
def test_same_bits_when_a_dask_worker_is_killed(dask, tmp_path):
    result = simulate(partial(dies_once, tmp_path / "died"), executor=dask)
    assert (tmp_path / "died").exists()
    assert result == simulate(PROBLEM.inner)


def failing(rng, y, n):
    raise KeyError("from the model")


@pytest.mark.slow
def test_exceptions_cross_processes(processes, dask):
    for executor in (processes, dask):
        with pytest.raises(KeyError, match="from the model"):
            simulate(failing, executor=executor)


def scaled_by_file(path, rng, y, n):
    factor = float(path.read_text())
    return factor * PROBLEM.inner(rng, y, n)


class Holding(Executor):
    """Keeps Dask's own futures alive, as the traceback of an interrupted run does."""

    def __init__(self, client):
        self.client, self.held = client, []

    def submit(self, function, *arguments):
        self.held.append(self.client.submit(function, *arguments))
        return self.client.get_executor().submit(lambda result: result, self.held[-1])


@pytest.mark.slow
def test_dask_does_not_hand_back_the_results_of_an_earlier_run(dask, tmp_path):
    inner, executor = partial(scaled_by_file, tmp_path / "factor"), Holding(dask._client)
    options = {"design": varce.Fixed(5), "batch": 5000}
    with pytest.raises(FileNotFoundError):
        simulate(inner, executor=executor, **options)
    for factor in ("1", "20"):
        (tmp_path / "factor").write_text(factor)
        assert simulate(inner, executor=executor, **options) == simulate(inner, **options)


def spawned_noise(rng, y, n):
    return PROBLEM.inner(rng.spawn(1)[0], y, n)


@pytest.mark.slow
def test_a_model_that_ignores_rng_in_other_processes_gets_a_caution(processes):
    assert cautioned(simulate(global_noise, executor=processes), "global np.random")
    assert not cautioned(simulate(global_noise, workers=2), "global np.random")
    assert simulate(spawned_noise, executor=processes).cautions == ()


class Watching(Executor):
    def __init__(self):
        self.in_flight = self.most = self.largest = self.pairs = 0

    def submit(self, function, *arguments):
        watcher = self

        class Watched(Future):
            def result(self, timeout=None):
                watcher.in_flight -= 1
                return super().result(timeout)

        future, result = Watched(), function(*arguments)
        future.set_result(result)
        self.in_flight += 1
        self.most = max(self.most, self.in_flight)
        self.largest = max(self.largest, len(pickle.dumps(result._replace(pairs=None))))
        self.pairs += 0 if result.pairs is None else len(result.pairs)
        return future


@pytest.mark.parametrize(("workers", "window"), [(1, 32), (3, 6)])
def test_few_tasks_in_flight_and_only_tallies_return(workers, window):
    executor = Watching()
    simulate(PROBLEM.inner, budget=2e5, batch=1000, executor=executor, workers=workers)
    assert executor.most == window
    assert executor.largest < 1500  # A block's draws would take 8,000.
    assert executor.pairs <= 64  # Of scenarios, in the whole run.


def test_a_task_that_starts_leaves_another_ones_errstate_alone():
    has_begun, has_passed = threading.Event(), threading.Event()

    def work(number):
        if number:
            has_begun.wait()
            if number == 50:
                has_passed.set()
            return 0
        with np.errstate(invalid="ignore"):
            has_begun.set()
            has_passed.wait()
            return np.zeros(1) / 0

    with Pool(32) as pool:
        assert np.isnan(pool.map(work, range(51))[0])


def test_threads_see_the_callers_errstate():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError, match="divide"):
        simulate(lambda rng, y, n: np.ones((len(y), n)) / 0, workers=2)


FORK = """
import os, varce
problem = varce.problems.beta_normal()
expected = varce.simulate(problem.outer, problem.inner, 1e4, rng=0, workers=2)
if os.fork() == 0:
    os._exit(varce.simulate(problem.outer, problem.inner, 1e4, rng=0, workers=2) == expected)
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""


@pytest.mark.slow
def test_workers_in_a_forked_child(tmp_path):
    assert run_python(tmp_path, "-c", FORK) == "1\n"


def test_mpi_example(tmp_path):
    if not (
        (shutil.which("mpirun") and find_spec("mpi4py")) or os.environ.get("VARCE_REQUIRE_MPI")
    ):
        pytest.skip("needs mpirun and mpi4py")
    open_mpi = {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "OMPI_MCA_pml": "ob1",
        "OMPI_MCA_btl": "self,vader",
    }
    command = ["mpirun", "-n", "3", sys.executable, ROOT / "examples/mpi_reduce.py"]
    output = subprocess.check_output(
        command, cwd=tmp_path, env=os.environ | open_mpi, stdin=subprocess.DEVNULL, timeout=120
    )
    streams = [np.random.default_rng([2024, block]) for block in range(40)]
    table = np.concatenate([PROBLEM.inner(rng, PROBLEM.outer(rng, 1000), 22) for rng in streams])
    between = varce.fit(table).between
    assert output.decode() == f"3 ranks, 40000 scenarios: between = {between:.10f}\n"
