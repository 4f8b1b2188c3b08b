"""What a release has stored must open in every later one. Never rewrite a file in data/format-*."""

import json
import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import (
    FRUGAL,
    GROUPS,
    LEVELS,
    OUTPUTS,
    RUNS,
    STUDY,
    TAIL,
    counting,
    crossed_results,
    finish,
    inner,
    mixed_results,
    outer,
    spawning,
    two_outputs,
)
from support import TESTS, assert_same, run_python

import varce
from varce._base import storage
from varce._simulation.arguments import read_settings
from varce._simulation.checkpoint import document
from varce._simulation.checkpoint.file import Checkpoint

FOLDERS = [TESTS / f"data/format-{number}" for number in range(1, storage.FORMAT + 1)]
every_format = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


def state_in(path):
    """The weights, tallies and milestones of a checkpoint with one output, in any format."""
    state = json.loads(path.read_text())["state"]
    if "stages" not in state:
        return state | state["histories"][0]
    weights, tallies = ([stage[key] for stage in state["stages"]] for key in ("weight", "tally"))
    return state | {"weights": weights, "tallies": tallies}


@every_format
@pytest.mark.parametrize("method", ["anova", "2ts"])
def test_accumulators(folder, method):
    state = json.loads((folder / f"accumulator-{method}.json").read_text())
    pickled = (folder / f"accumulator-{method}.pickle").read_bytes()
    for accumulator in varce.Accumulator.from_dict(state), pickle.loads(pickled):
        accumulator.add_groups([[4, 9], [1]])
        assert_same(accumulator.result(), varce.fit([*GROUPS, [4, 9], [1]], method=method))


@every_format
def test_results(folder):
    stored = pickle.loads((folder / "results.pickle").read_bytes())
    assert stored["reml"].summary() == varce.fit(GROUPS, method="reml").summary()
    assert stored["simulated"].summary()
    assert stored["simulated"].between == stored["simulated"].stages[-1].between
    gaps = np.subtract(stored["simulated"].confidence_interval(), stored["interval"])
    assert abs(gaps).max() < stored["simulated"].standard_error / 2
    np.testing.assert_allclose(
        stored["effects"].shrunken_means, varce.group_effects(GROUPS).shrunken_means
    )
    assert stored["designs"] == [varce.Fixed(3), varce.Growing(), varce.Pilot(), varce.Adaptive()]
    assert stored["plan"].group_size == 9
    assert stored["histogram"].density.size == 1
    assert stored["distribution"].cdf(0) == pytest.approx(0.3013975034)
    assert stored["problem"] == varce.problems.delta_hedging()


@every_format
@pytest.mark.parametrize("name", RUNS)
def test_a_finished_checkpoint_gives_its_stored_result(folder, name, tmp_path):
    path = Path(shutil.copy(folder / f"checkpoint-{name}-finished.json", tmp_path))
    last = state_in(path)["milestones"][-1]
    result, moments = varce.simulate(outer, inner, checkpoint=path, **RUNS[name]), last["moments"]
    assert (result.n_obs, result.between) == (last["n_obs"], moments["between"])
    assert result.standard_error == moments["var_between"] ** 0.5
    assert result.confidence_interval().low < 1 / 12 < result.confidence_interval().high


@every_format
@pytest.mark.parametrize("name", RUNS)
def test_a_stopped_checkpoint_keeps_its_draws(folder, name, tmp_path):
    path = Path(shutil.copy(folder / f"checkpoint-{name}-stopped.json", tmp_path))
    before = state_in(path)
    result = varce.simulate(outer, inner, checkpoint=path, **RUNS[name])
    after = state_in(path)
    done = len(before["weights"]) - 1
    assert after["tallies"][:done] == before["tallies"][:done]
    assert after["weights"][: done + 1] == before["weights"]
    assert sum(after["weights"]) == pytest.approx(1)
    # The round under way ends just as it would have.
    finished = state_in(folder / f"checkpoint-{name}-finished.json")
    ours, theirs = (state["milestones"][len(before["milestones"])] for state in (after, finished))
    assert ours["moments"]["between"] == pytest.approx(theirs["moments"]["between"], rel=1e-12)
    assert 950 < result.n_obs + RUNS[name].get("outer_cost", 0) * result.n_groups <= 1000


def test_the_first_format_knows_a_model_only_by_its_name(tmp_path):
    path = shutil.copy(FOLDERS[0] / "checkpoint-adaptive-finished.json", tmp_path)
    with pytest.warns(UserWarning, match="named.*only if they are the same model"):
        varce.simulate(outer, lambda *_: 0, checkpoint=path, **RUNS["adaptive"])


def test_a_finished_run_of_the_first_format_can_be_extended(tmp_path):
    path = shutil.copy(FOLDERS[0] / "checkpoint-adaptive-finished.json", tmp_path)
    result = varce.simulate(outer, inner, checkpoint=path, **RUNS["adaptive"] | {"budget": 9000})
    assert result.n_obs > 8900
    assert abs(result.between - 1 / 12) < 4 * result.standard_error


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)
def test_a_study(folder, tmp_path):
    study = varce.Study(outer, checkpoint=shutil.copy(folder / "study.sqlite", tmp_path), **STUDY)
    assert len(study.result().stages) == 1
    with pytest.raises(ValueError, match="already has a different value"):
        study.tell([study.ask().ids[0] - 1], [-1])
    result = finish(study).result()
    assert abs(result.between - 1 / 12) < 4 * result.standard_error


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)
def test_many_outputs(folder, tmp_path):
    stored = pickle.loads((folder / "results.pickle").read_bytes())["outputs"]
    expected = varce.fit(OUTPUTS, nan_policy="omit")
    np.testing.assert_allclose(stored.between, expected.between)
    np.testing.assert_allclose(stored.confidence_interval(), expected.confidence_interval())
    path = shutil.copy(folder / "checkpoint-outputs-stopped.json", tmp_path)
    result = varce.simulate(outer, two_outputs, checkpoint=path, **RUNS["adaptive"])
    assert (abs(result.between - [1 / 12, 1 / 3]) < 4 * result.standard_error).all()


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)
def test_frugal(folder, tmp_path):
    stored = pickle.loads((folder / "results.pickle").read_bytes())["frugal"]
    assert "Frugal coupled 3" in stored.summary()
    path = Path(shutil.copy(folder / "checkpoint-frugal-stopped.json", tmp_path))
    assert state_in(path)["recipe"]["guide"]
    result = varce.simulate(outer, inner, checkpoint=path, **FRUGAL)
    assert result.stages[1].between == pytest.approx(stored.stages[1].between, rel=1e-9)
    path = shutil.copy(folder / "study-frugal.sqlite", tmp_path)
    for each in result, finish(varce.Study(outer, checkpoint=path, **FRUGAL)).result():
        assert abs(each.between - 1 / 12) < 4 * each.standard_error


@pytest.mark.parametrize("folder", FOLDERS[3:], ids=lambda folder: folder.name)
def test_a_tail(folder, tmp_path):
    stored = pickle.loads((folder / "tail.pickle").read_bytes())
    paths = (shutil.copy(folder / f"tail-{x}.json", tmp_path) for x in ("finished", "stopped"))
    finished, resumed = (varce.simulate_tail(outer, inner, checkpoint=x, **TAIL) for x in paths)
    assert finished.threshold == pytest.approx(stored.threshold, rel=1e-9)
    for each in stored, resumed:
        low, high = each.confidence_interval(0.9999)
        assert 1.1 < low < 1.3 < high < 1.5


@pytest.mark.parametrize("model", [counting, spawning])
def test_frugal_knows_a_model_that_the_second_format_did_not_keep_in_step(model, tmp_path):
    sample = FOLDERS[1] / f"checkpoint-frugal-{model.__name__}-stopped.json"
    path = Path(shutil.copy(sample, tmp_path))
    assert state_in(path)["blocks_done"]
    assert state_in(path)["recipe"]["technique"]["coupled"]
    result = varce.simulate(outer, model, checkpoint=path, **FRUGAL)
    assert not result.cautions
    assert abs(result.between - 1 / 12) < 4 * result.standard_error
    assert varce.simulate(outer, model, checkpoint=path, **FRUGAL) == result  # In today's format.
    with pytest.warns(UserWarning, match="gave other draws"):
        varce.simulate(outer, inner, checkpoint=path, **FRUGAL)


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)
def test_a_nested_fit_and_a_sensitivity(folder):
    stored = pickle.loads((folder / "results.pickle").read_bytes())
    expected = varce.sensitivity(OUTPUTS.ravel(), np.transpose(LEVELS), nan_policy="omit")
    figures = [
        [each.first_order, each.confidence_interval().high]
        for each in (stored["sensitivity"], expected)
    ]
    if folder.name == "format-2":  # The runs are a grid, to which it fitted another surrogate.
        figures[1] = [[-0.00484910, -0.02578982], [0.25930064, 0.12390406]]
    np.testing.assert_allclose(*figures, atol=1e-8)
    assert pickle.loads(pickle.dumps(stored["sensitivity"])).summary().startswith("First-order")
    expected = varce.fit_nested(OUTPUTS.ravel(), LEVELS, nan_policy="omit", method="reml")
    assert stored["nested"].summary() == expected.summary()


@pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)
def test_a_crossed_fit_and_its_readings(folder):
    stored = pickle.loads((folder / "results.pickle").read_bytes())
    for name, expected in crossed_results().items():
        assert stored[name].summary() == expected.summary()
    assert stored["coefficient"].value == pytest.approx(stored["crossed"].ratio("within").value)


@every_format
def test_pickles_of_public_names_load_in_a_fresh_process(folder, tmp_path):
    script = """
import functools, pickle, sys
for name, stored in pickle.load(open(sys.argv[1], "rb")).items():
    loaded = pickle.loads(stored)
    if name == "a warning":
        name, loaded = "ReliabilityWarning", type(loaded)
    print(loaded is functools.reduce(getattr, name.split("."), sys.modules["varce"]))
"""
    assert set(run_python(tmp_path, "-c", script, folder / "names.pickle").split()) == {"True"}


@pytest.mark.parametrize("name", ["ReliabilityWarning", "Frugal", "sensitivity"])
@pytest.mark.slow
def test_a_moved_name_can_be_the_first_use_of_varce(name, tmp_path):
    stored = pickle.loads((FOLDERS[1] / "names.pickle").read_bytes())[name]
    script = f"import pickle; print(pickle.loads({stored!r}).__name__)"
    assert run_python(tmp_path, "-c", script).strip() == name


def test_pickles_name_only_public_classes():
    results = [varce.fit(GROUPS), varce.Accumulator(), varce.sampling_distribution([2, 3], 1)]
    results.append(varce.fit(OUTPUTS, nan_policy="omit"))
    assert b"varce._" not in pickle.dumps([*results, varce.Growing(), varce.group_effects(GROUPS)])


@pytest.mark.parametrize("make", [varce.Accumulator, lambda: varce.fit(GROUPS)])
def test_a_newer_pickle_is_refused(make, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT", 99)
        pickled = pickle.dumps(make())
    with pytest.raises(ValueError, match="format 99, which is newer"):
        pickle.loads(pickled)


@pytest.mark.parametrize(
    "changes",
    [{"count": 0}, {"count": 2**53}, {"size": 1.5}, {"size": 9}, {"dd": -1.0}, {"mean": np.nan}],
    ids=str,
)
def test_a_damaged_row_is_refused(changes):
    state = json.loads((FOLDERS[0] / "accumulator-anova.json").read_text())
    state["rows"][1] |= changes
    with pytest.raises(ValueError, match="state is damaged"):
        varce.Accumulator.from_dict(state)


junk = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(max_size=3),
    st.just([]),
    st.just({}),
)


def spoil(data, state):
    """Replaces or removes one entry, at any depth."""
    key = data.draw(st.sampled_from(list(state) if isinstance(state, dict) else range(len(state))))
    if isinstance(state[key], dict | list) and state[key] and data.draw(st.integers(0, 4)):
        spoil(data, state[key])
    elif data.draw(st.integers(0, 4)):
        state[key] = data.draw(junk)
    else:
        del state[key]


def unless_refused(read, reasons):
    """None if it is refused for one of these reasons, as the unspoiled samples are not."""
    try:
        return read()
    except ValueError as error:
        if not re.search(reasons, str(error)):
            raise
        return None


@given(st.data())
@pytest.mark.slow
def test_a_spoiled_state_gives_an_error_or_finite_numbers(data):
    state = json.loads((FOLDERS[0] / "accumulator-2ts.json").read_text())
    spoil(data, state)

    def read():
        accumulator = varce.Accumulator.from_dict(state)
        accumulator.add_group(np.ones(3))
        return accumulator.result()

    if result := unless_refused(read, "is damaged|is newer|out of the range|has 1 group"):
        assert np.isfinite([result.between, result.within]).all()


@given(st.data())
def test_a_spoiled_pickle_gives_an_error_or_an_estimate(data):
    state = varce.simulate(outer, inner, 300, rng=0).__getstate__()
    spoil(data, state)
    result = varce.Estimate.__new__(varce.Estimate)
    if unless_refused(lambda: result.__setstate__(state) or result, "is damaged|is newer"):
        assert pickle.loads(pickle.dumps(result)) == result


@given(st.data())
def test_a_spoiled_sensitivity_gives_an_error_or_indices(data):
    state = varce.sensitivity(
        OUTPUTS.ravel(), np.transpose(LEVELS), nan_policy="omit"
    ).__getstate__()
    spoil(data, state)
    result = varce.Sensitivity.__new__(varce.Sensitivity)
    if unless_refused(lambda: result.__setstate__(state) or result, "is damaged|is newer"):
        assert result.between.shape == result.first_order.shape == (2,)


@given(st.data())
def test_spoiled_components_give_an_error_or_an_interval(data):
    state = varce.fit_nested(OUTPUTS.ravel(), LEVELS, nan_policy="omit").__getstate__()
    spoil(data, state)
    result = varce.Components.__new__(varce.Components)
    if unless_refused(lambda: result.__setstate__(state) or result, "is damaged|is newer"):
        assert len(result.variances) == len(result.names) == len(result.n_groups) + 1


@pytest.mark.parametrize("name", ["intraclass", "gauge"])
@given(data=st.data())
def test_a_spoiled_reading_gives_an_error_or_its_figures(name, data):
    whole = pickle.loads((FOLDERS[-1] / "results.pickle").read_bytes())[name]
    state, result = whole.__getstate__(), object.__new__(type(whole))
    spoil(data, state)
    if unless_refused(lambda: result.__setstate__(state) or result, "is damaged|is newer"):
        assert len(result.to_table()["low"]) == len(whole.to_table()["low"])


@given(st.data())
def test_a_spoiled_checkpoint_of_frugal_is_read_safely(tmp_path_factory, data):
    stored = json.loads((FOLDERS[-1] / "checkpoint-frugal-stopped.json").read_text())
    del stored["sha256"]
    state = stored["state"]
    spoil(
        data,
        data.draw(
            st.sampled_from([state["recipe"], state["samples"], state["histories"][0]["sums"]])
        ),
    )
    path = tmp_path_factory.getbasetemp() / "spoiled.json"
    path.write_text(json.dumps(stored | {"sha256": document._digest(stored)}))
    settings = read_settings(outer_cost=0, rtol=None, vectorized=True, **FRUGAL)
    if store := unless_refused(lambda: Checkpoint(path, settings, (outer, inner)), "is damaged"):
        assert store.progress.recipe.candidates >= 1
        assert {0, 1} <= set(store.progress.histories[0].sums)


@given(st.data())
def test_a_spoiled_checkpoint_with_a_good_checksum_is_read_safely(tmp_path_factory, data):
    folder = data.draw(st.sampled_from(FOLDERS))
    stored = json.loads((folder / "checkpoint-adaptive-stopped.json").read_text())
    del stored["sha256"]
    spoil(data, stored[data.draw(st.sampled_from(sorted({"state", "notes"} & set(stored))))])
    path = tmp_path_factory.getbasetemp() / "spoiled.json"
    path.write_text(json.dumps(stored | {"sha256": document._digest(stored)}))
    settings = read_settings(
        design=None, outer_cost=0, rtol=None, vectorized=True, **RUNS["adaptive"]
    )
    if store := unless_refused(lambda: Checkpoint(path, settings, (outer, inner)), "is damaged"):
        assert store.progress.n_groups <= store.progress.n_obs <= store.progress.round_end


@pytest.mark.parametrize("folder", FOLDERS[3:], ids=lambda folder: folder.name)
def test_fits_with_covariates(folder):
    stored, now = pickle.loads((folder / "results.pickle").read_bytes()), mixed_results()
    ours, theirs = (each["results"]["z"].fixed_effects()["high"] for each in (now, stored))
    np.testing.assert_allclose(ours, theirs, 1e-4)
    np.testing.assert_allclose(
        now["term"].prediction_errors, stored["term"].prediction_errors, 1e-4
    )


@pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)
def test_a_fit_from_before_covariates_has_its_intercept(folder):
    stored = pickle.loads((folder / "results.pickle").read_bytes())["crossed"]
    ours, theirs = crossed_results()["crossed"].fixed_effects(), stored.fixed_effects()
    assert (theirs.pop("name"), stored.explained) == (["intercept"], 0)
    for key, column in theirs.items():
        np.testing.assert_allclose(column, ours[key], 1e-3)
