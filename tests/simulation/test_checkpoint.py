import errno
import json
import os
import shutil
import signal
import threading
import time
import warnings
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
from support import assert_mean, run_python

import varce
from varce._simulation.checkpoint import file as checkpoint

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
    reopening = Model()
    assert simulate(reopening, path, **options) == result
    assert reopening.draws < result.n_obs / 10
    assert os.listdir(path.parent) == [path.name]


def test_only_one_small_block_is_run_twice(path):
    first, second = Model(20), Model()
    with pytest.raises(KeyboardInterrupt):
        simulate(first, path, budget=1e5)
    repeated = first.draws - simulate(second, path, budget=1e5).n_obs + second.draws
    assert 0 < repeated <= 1e5 / 500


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
    same = simulate(Model(1), "killed.json", **options) == simulate(
        Model(), "alone.json", **options
    )
    print(code, kills > 2, same)


@pytest.mark.slow
def test_sigkill_at_random_moments(tmp_path):
    script = "import test_checkpoint; test_checkpoint.kill_and_resume()"
    assert run_python(tmp_path, "-c", script) == "0 True True\n"


@pytest.mark.parametrize(
    "changes",
    [
        {"budget": 4000},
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


def test_a_renamed_model_is_known_by_its_draws(half_done):
    assert simulate(PROBLEM.inner, half_done) == simulate(Model())


def scaled(factor, rng, y, n):
    return factor * PROBLEM.inner(rng, y, n)


def test_another_model_does_not_pass_for_a_finished_one(path):
    first, before = simulate(partial(scaled, 1), path), path.read_bytes()
    with pytest.warns(UserWarning, match="gave other draws.*only if they are the same") as caught:
        second = simulate(partial(scaled, 5), path)
    assert caught[0].filename == __file__
    assert second.between == first.between
    assert "another model" in second.cautions[0]
    assert path.read_bytes() == before
    assert simulate(partial(scaled, 1), path).cautions == ()


def test_a_run_that_mixed_two_models_keeps_its_caution(half_done):
    with pytest.warns(UserWarning, match="gave other draws"):
        simulate(partial(scaled, 1.001), half_done)
    assert "another model" in simulate(Model(), half_done).cautions[0]


def test_models_of_a_rare_event_are_told_apart(path):
    def rare(chance, rng, y, n):
        return rng.random((len(y), n)) < chance

    simulate(partial(rare, 1e-3), path)
    with pytest.warns(UserWarning, match="gave other draws"):
        simulate(partial(rare, 1e-5), path)


def test_a_model_that_ignores_rng_resumes(path):
    own, model = np.random.default_rng(0), Model(20)

    def inner(rng, y, n):
        return model(own, y, n)

    with pytest.raises(KeyboardInterrupt):
        simulate(inner, path)
    model.calls = np.inf
    with pytest.warns(UserWarning, match="did not take its random numbers from rng"):
        result = simulate(inner, path)
    assert (result.n_obs > 4900, result.cautions) == (True, ())


@pytest.mark.parametrize("inner", [None, Model(0, OSError("no licence"))])
def test_a_finished_result_opens_where_the_model_cannot_run(path, inner):
    first = simulate(Model(), path)
    with pytest.warns(UserWarning, match="cannot be checked"):
        assert simulate(inner, path) == first


def test_an_empty_file_is_fresh_and_keeps_its_mode(path):
    path.touch(0o600)
    mode = path.stat().st_mode
    assert simulate(Model(), path) == simulate(Model())
    assert path.stat().st_mode == mode


def test_the_folder_is_synced_after_the_file(path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    simulate(Model(), path)
    places = [path] if os.name == "nt" else [path, path.parent]  # Windows opens no folder.
    assert synced[-len(places) :] == [place.stat().st_ino for place in places]


@pytest.mark.parametrize("design", [varce.Adaptive(), varce.Adaptive(3), varce.Fixed(7)], ids=str)
@pytest.mark.parametrize("calls", [10, np.inf], ids=["stopped", "finished"])
def test_a_larger_budget_extends_a_run(path, design, calls):
    drawn = []

    def recording(model, rng, y, n):
        drawn.append(model(rng, y, n))
        return drawn[-1]

    with suppress(KeyboardInterrupt):
        simulate(partial(recording, Model(calls)), path, design=design)
    before = len(drawn)
    result = simulate(partial(recording, Model()), path, design=design, budget=12_345)
    np.testing.assert_array_equal(drawn.pop(before), drawn[0])  # The check of the model.
    values = np.concatenate(drawn, axis=None)
    assert 12_200 < np.unique(values).size == values.size == result.n_obs <= 12_345
    sizes = [table.shape[1] for table in drawn for _ in table]
    assert result.f_test()[0] == pytest.approx(varce.fit(values, sizes=sizes).f_test()[0])
    assert simulate(Model(1), path, design=design, budget=12_345) == result


def test_an_extension_weighs_the_old_run_by_its_share_of_the_budget(path):
    old, model = simulate(Model(), path), Model(1, ZeroDivisionError)

    def silent_after_the_check(rng, y, n):
        return model(rng, y, n) if model.calls else np.zeros((len(y), n))

    extended = simulate(silent_after_the_check, path, budget=20_000)
    assert extended.between == pytest.approx(old.between / 4)


@pytest.mark.slow
def test_an_extended_run_is_unbiased(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    found = []
    for seed in range(150):
        for budget in (200, 500):
            options = {"budget": budget, "batch": 500, "rng": seed}
            result = simulate(Model(), tmp_path / f"{seed}.json", **options)
        found.append(result.between)
    assert_mean(found, PROBLEM.truth)


@pytest.mark.parametrize("design", [varce.Pilot(), varce.SquareRoot()], ids=str)
def test_other_designs_cannot_be_extended(path, design):
    simulate(Model(), path, design=design)
    with pytest.raises(ValueError, match="Only Adaptive, Frugal and Fixed take a larger budget"):
        simulate(Model(), path, design=design, budget=6000)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: " ", "not valid JSON"),
        (lambda text: text[: len(text) // 2], "not valid JSON"),
        (lambda text: "[" * 100_000, "not valid JSON"),
        (lambda text: "[1]", "no format number"),
        (lambda text: text.replace('"pivot": ', '"pivot": 1e-9, "x": ', 1), "checksum"),
        (lambda text: json.dumps(varce.Accumulator().to_dict()), "lacks 'sha256'"),
        (lambda text: text.replace('"format": ', '"format": 9'), r"format 9\d, which is newer"),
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


def test_a_checkpoint_is_replaced_once_another_program_has_closed_it(half_done):
    with half_done.open("rb") as reader:
        closing = threading.Timer(0.2, reader.close)
        closing.start()
        assert simulate(Model(), half_done) == simulate(Model())
        closing.join()
    assert os.listdir(half_done.parent) == [half_done.name]


def test_one_that_stays_open_leaves_the_progress_beside_it(half_done, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "PATIENCE", 0.1)
        patch.setattr(os, "replace", refuse)
        with pytest.raises(PermissionError, match=r"may have it open.*run\.json\.varce-tmp"):
            simulate(Model(), half_done)
    assert simulate(Model(), f"{half_done}.varce-tmp") == simulate(Model())
