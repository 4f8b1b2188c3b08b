"""What a release has stored must open in every later one. Never rewrite a file in data/format-*."""

import json
import pickle
import shutil
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import TESTS, assert_same

import varce
from varce import _storage
from varce._simulation import checkpoint

FOLDERS = [TESTS / f"data/format-{number}" for number in range(1, _storage.FORMAT + 1)]
every_format = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
GROUPS = [[1.5, 2.25, 4], [7], [3, 5.5], [8, 6, 9.5], [2, 2.5], [0, 1, 5]]
RUNS = {
    "adaptive": {"budget": 1000, "rng": 1},
    "pilot": {"budget": 1000, "rng": 1, "design": varce.Pilot(), "outer_cost": 0.5},
    "2ts": {"budget": 1000, "rng": 1, "method": "2ts"},
    "pairs": {"budget": 1000, "rng": 1, "method": "pairs", "batch": 50},
}


def outer(rng, k):
    return rng.random(k)


def inner(rng, y, n):
    return y[:, None] + rng.random((len(y), n))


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
    assert stored["simulated"].between == stored["simulated"].stages[-1].between
    assert stored["simulated"].confidence_interval().low == pytest.approx(stored["interval"].low)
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
@pytest.mark.parametrize("stage", ["stopped", "finished"])
def test_checkpoints(folder, name, stage, tmp_path):
    path = shutil.copy(folder / f"checkpoint-{name}-{stage}.json", tmp_path)
    finished = json.loads((folder / f"checkpoint-{name}-finished.json").read_text())
    last = finished["state"]["milestones"][-1]
    result = varce.simulate(outer, inner, checkpoint=path, **RUNS[name])
    assert result.n_obs == last["n_obs"]
    assert result.between == pytest.approx(last["moments"]["between"], rel=1e-12)


def test_pickles_name_only_public_classes():
    results = [varce.fit(GROUPS), varce.Accumulator(), varce.sampling_distribution([2, 3], 1)]
    assert b"varce._" not in pickle.dumps([*results, varce.Growing(), varce.group_effects(GROUPS)])


@pytest.mark.parametrize("make", [varce.Accumulator, lambda: varce.fit(GROUPS)])
def test_a_newer_pickle_is_refused(make, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_storage, "FORMAT", 99)
        pickled = pickle.dumps(make())
    with pytest.raises(ValueError, match="format 99, which is newer"):
        pickle.loads(pickled)


@pytest.mark.parametrize(
    "changes",
    [{"count": 0}, {"count": 2**53}, {"size": 1.5}, {"size": 9}, {"dd": -1.0}, {"mean": np.nan}],
    ids=str,
)
def test_a_damaged_row_is_refused(changes):
    state = json.loads((FOLDERS[-1] / "accumulator-anova.json").read_text())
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


@given(st.data())
def test_a_spoiled_state_gives_an_error_or_finite_numbers(data):
    state = json.loads((FOLDERS[-1] / "accumulator-2ts.json").read_text())
    spoil(data, state)
    with suppress(ValueError):
        accumulator = varce.Accumulator.from_dict(state)
        accumulator.add_group(np.ones(3))
        assert np.isfinite([accumulator.result().between, accumulator.result().within]).all()


@given(st.data())
def test_a_spoiled_pickle_gives_an_error_or_an_estimate(data):
    state = varce.simulate(outer, inner, 300, rng=0).__getstate__()
    spoil(data, state)
    result = varce.Estimate.__new__(varce.Estimate)
    with suppress(ValueError):
        result.__setstate__(state)
        assert isinstance(result.to_dict()["n_obs"], int)


@given(st.data())
def test_a_spoiled_checkpoint_with_a_good_checksum_is_read_safely(tmp_path_factory, data):
    stored = json.loads((FOLDERS[-1] / "checkpoint-adaptive-stopped.json").read_text())
    del stored["sha256"]
    spoil(data, stored["state"])
    path = tmp_path_factory.getbasetemp() / "spoiled.json"
    path.write_text(json.dumps(stored | {"sha256": checkpoint._digest(stored)}))
    with suppress(ValueError):
        _, state = checkpoint.Checkpoint(path, stored["arguments"], stored["model"]).load()
        assert state.n_obs >= state.n_groups
