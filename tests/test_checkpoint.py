import errno
import json
import os
import shutil
import signal
import time
import warnings

import numpy as np
import pytest
from support import run_python

import varce
from varce._simulation import checkpoint

PROBLEM = varce.problems.beta_normal()


class Model:
    """Counts its draws, and fails after a given number of calls."""

    def __init__(self, calls=np.inf, error=KeyboardInterrupt):
        self.calls, self.error, self.draws = calls, error, 0

    def __call__(self, rng, y, n):
        self.calls -= 1
        if self.calls < 0:
            raise self.error
        self.draws += len(y) * n
        return PROBLEM.inner(rng, y, n)


def simulate(inner, path=None, **options):
    options = {"budget": 5000, "rng": 3} | options
    return varce.simulate(PROBLEM.outer, inner, checkpoint=path, **options)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.json"


@pytest.fixture
def half_done(path):
    with pytest.raises(KeyboardInterrupt):
        simulate(Model(20), path)
    return path


@pytest.mark.parametrize(
    "options",
    [{}, {"design": varce.Pilot()}, {"method": "2ts"}, {"method": "pairs"}, {"rtol": 0.4}],
    ids=str,
)
@pytest.mark.parametrize("error", [KeyboardInterrupt, ArithmeticError])
def test_resuming_again_and_again_gives_the_same_bits(path, options, error):
    result, stops = None, 0
    while result is None:
        try:
            result = simulate(Model(7, error), path, workers=1 + stops % 2, **options)
        except error:
            stops += 1
    assert stops > 1
    assert result == simulate(Model(), **options)
    assert simulate(Model(0), path, **options) == result
    assert os.listdir(path.parent) == [path.name]


def test_no_finished_block_is_run_twice(path):
    first, second = Model(20), Model()
    with pytest.raises(KeyboardInterrupt):
        simulate(first, path)
    assert simulate(second, path).n_obs == first.draws + second.draws


def test_writes_follow_elapsed_time(path, monkeypatch):
    model, writes = Model(1000), []
    monkeypatch.setattr(checkpoint.time, "monotonic", lambda: 1000.0 - model.calls)
    monkeypatch.setattr(checkpoint, "_replace_file", lambda *_: writes.append(1000 - model.calls))
    simulate(model, path, design=varce.Fixed(2), batch=100, budget=3200)
    assert writes[:4] == [0, 10, 20, 30]


def kill_and_resume():
    """Runs in a process of its own, which can fork safely."""
    checkpoint.INTERVAL = 0
    options = {"budget": 20_000, "batch": 50, "rng": None}
    with pytest.raises(KeyboardInterrupt):
        simulate(Model(0), "killed.json", **options)
    shutil.copy("killed.json", "alone.json")
    pauses, kills = np.random.default_rng(0), 0
    while True:
        if (child := os.fork()) == 0:
            simulate(Model(), "killed.json", **options)
            os._exit(0)
        time.sleep(pauses.uniform(0, 0.03) * 1.1**kills)
        os.kill(child, signal.SIGKILL)
        if (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
            break
        kills += 1
    checkpoint.INTERVAL = 10
    same = simulate(Model(0), "killed.json", **options) == simulate(
        Model(), "alone.json", **options
    )
    print(code, kills > 2, same)


def test_sigkill_at_random_moments(tmp_path):
    script = "import test_checkpoint; test_checkpoint.kill_and_resume()"
    assert run_python(tmp_path, "-c", script) == "0 True True\n"


@pytest.mark.parametrize(
    "changes",
    [
        {"budget": 6000},
        {"design": varce.Fixed(3)},
        {"method": "2ts"},
        {"outer_cost": 1},
        {"rtol": 0.1},
        {"vectorized": False},
        {"batch": 10},
        {"rng": 4},
        {"rng": None},
    ],
    ids=str,
)
def test_other_arguments_are_refused_by_name(half_done, changes):
    before = half_done.read_bytes()
    with pytest.raises(ValueError, match=rf"run\.json.*other arguments.*{next(iter(changes))} was"):
        simulate(Model(0), half_done, **changes)
    assert half_done.read_bytes() == before


def test_a_renamed_model_resumes_with_a_warning(half_done):
    with pytest.warns(UserWarning, match="only if they are the same model") as caught:
        assert simulate(PROBLEM.inner, half_done) == simulate(Model())
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: "", "not valid JSON"),
        (lambda text: text[: len(text) // 2], "not valid JSON"),
        (lambda text: "[" * 100_000, "not valid JSON"),
        (lambda text: "[1]", "no format number"),
        (lambda text: text.replace('"pivot": ', '"pivot": 1e-9, "x": ', 1), "checksum"),
        (lambda text: json.dumps(varce.Accumulator().to_dict()), "lacks 'sha256'"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "format 2, which is newer"),
    ],
)
def test_damage_is_refused_and_left_untouched(half_done, spoil, message):
    text = spoil(half_done.read_text())
    half_done.write_text(text)
    with pytest.raises(ValueError, match=rf"run\.json.*{message}"):
        simulate(Model(0), half_done)
    assert half_done.read_text() == text


@pytest.mark.parametrize("name", ["missing/run.json", "."])
def test_a_bad_path_fails_before_any_work(tmp_path, name):
    with pytest.raises(OSError, match=r"checkpoint .* cannot be"):
        simulate(Model(0), tmp_path / name)


def fill_the_disk(monkeypatch):
    def fsync(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)


def test_a_full_disk_leaves_the_last_checkpoint_whole(half_done, monkeypatch):
    before = half_done.read_bytes()
    with monkeypatch.context() as patch:
        fill_the_disk(patch)
        with pytest.raises(OSError, match="cannot be written: No space"):
            simulate(Model(), half_done)
    assert half_done.read_bytes() == before
    assert os.listdir(half_done.parent) == [half_done.name]
    assert simulate(Model(), half_done) == simulate(Model())


def test_a_failed_write_does_not_hide_the_models_exception(path, monkeypatch):
    def inner(rng, y, n):
        fill_the_disk(monkeypatch)
        raise KeyError("from the model")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with pytest.raises(KeyError, match="from the model"):
            simulate(inner, path)
    assert "cannot be written" in str(caught[0].message)
