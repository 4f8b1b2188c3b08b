"""Many outputs in one simulation or study."""

import pickle
from contextlib import suppress
from itertools import count

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from models import HABITS
from scipy import special
from support import cautioned, peak_memory

import varce
from varce import _core
from varce._simulation.designs.tuning import posteriors_of
from varce._simulation.engine.history import History

DESIGNS = [varce.Fixed(3), varce.Growing(), varce.SquareRoot(), varce.Pilot(), varce.Adaptive()]
NOISE = np.sqrt([4, 19, 99])  # The best sizes are 5, 20 and 100.


def outer(rng, k):
    return rng.normal(size=k)


def inner(rng, y, n):
    return y[:, None, None] + NOISE * rng.normal(size=(len(y), n, 3))


def named(rng, y, n):
    return dict(zip("abc", np.moveaxis(inner(rng, y, n), -1, 0), strict=True))


@pytest.mark.parametrize(
    "options",
    [
        *({"design": d} for d in DESIGNS[:3]),
        {"method": "2ts"},
        {"method": "pairs"},
        {"batch": 2, "design": varce.Fixed(5)},
    ],
    ids=str,
)
def test_under_a_schedule_each_output_equals_its_own_run(options):
    result = varce.simulate(outer, inner, 2000, rng=0, **options)
    for i in range(3):
        alone = varce.simulate(outer, lambda *a, i=i: inner(*a)[..., i], 2000, rng=0, **options)
        assert result[i] == alone
        assert result.confidence_interval().high[i] == pytest.approx(
            alone.confidence_interval().high
        )


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_every_form_and_any_number_of_workers_give_the_same_bits(design):
    options = {"budget": 3000, "design": design, "rng": 0}
    result, turns = varce.simulate(outer, named, **options), count()

    def shuffled(rng, y, n):
        return dict(sorted(named(rng, y, n).items(), reverse=next(turns) % 2 == 1))

    assert result.names == ("a", "b", "c")
    assert varce.simulate(outer, shuffled, **options) == result
    assert list(varce.simulate(outer, inner, **options, workers=3)) == list(result)
    for one in (
        lambda rng, y: y + NOISE * rng.normal(size=3),
        lambda rng, y: {k: v[0, 0] for k, v in named(rng, np.array([y]), 1).items()},
    ):
        single = varce.simulate(lambda rng: rng.normal(), one, **options, vectorized=False)
        assert list(single) == list(result)
    assert pickle.loads(pickle.dumps(result)) == result
    np.testing.assert_array_equal(result.stages[-1].between, result.between)
    np.testing.assert_allclose(result.f_test().statistic, [e.f_test().statistic for e in result])
    wanted = np.transpose([each.confidence_interval() for each in result])
    np.testing.assert_allclose(result.confidence_interval(), wanted)


@pytest.mark.parametrize("design", [varce.Pilot(), varce.Adaptive()], ids=str)
def test_the_inner_size_serves_every_output(design):
    results = [varce.simulate(outer, inner, 3e5, design=design, rng=seed) for seed in range(5)]
    assert all(16 < result.stages[-1].inner_size < 30 for result in results)


@pytest.mark.parametrize("idle", [1, 300])
@pytest.mark.slow
def test_outputs_with_no_between_do_not_hijack_the_size(idle):
    def mostly_idle(rng, y, n):
        draws = rng.normal(0, 2, (len(y), n, idle + 2))
        draws[..., 0] += y[:, None]
        draws[..., 1] = 7
        return draws

    results = [varce.simulate(outer, mostly_idle, 3e4, batch=2**20, rng=s) for s in range(5)]
    assert np.median([result.stages[-1].inner_size for result in results]) <= 7
    with pytest.warns(varce.ReliabilityWarning) as caught:
        result = varce.simulate(outer, mostly_idle, 3000, rng=0)
    assert [str(warning.message) for warning in caught] == list(result.cautions)
    assert len(caught) <= 4
    assert cautioned(result, "Output 1: All draws are equal")


def test_rtol_waits_for_every_output():
    result = varce.simulate(outer, inner, 1e8, rtol=0.15, rng=0)
    reached = np.diff(result.confidence_interval(), axis=0)[0] / 2 / result.between
    assert 0.1 < reached.max() == reached[2] <= 0.15
    short = varce.simulate(outer, inner, 5e4, rtol=0.15, rng=0)
    assert cautioned(short, "Output 2: The budget ended")


def test_dependence_in_one_output_is_found():
    def model(rng, y, n):
        return {"sound": inner(rng, y, n)[..., 0], "shared": HABITS["shared noise"](rng, y, n)}

    result = varce.simulate(outer, model, 1e4, rng=0)
    assert cautioned(result, "Output 'shared': The scenarios in one call of inner share")
    assert not cautioned(result["sound"], "share their noise")


def test_outputs_that_were_not_checked_share_the_suspicion():
    def model(rng, y, n):
        return np.stack([HABITS["shared noise"](rng, y, n) for _ in range(12)], axis=-1)

    result = varce.simulate(outer, model, 1e4, rng=0)
    assert all(cautioned(output, "share their noise") for output in result)
    assert sum(cautioned(output, "were not checked") for output in result) == 4


@pytest.mark.slow
def test_memory_does_not_grow_with_outputs_times_budget():
    def wide(rng, y, n):
        return np.zeros((len(y), n, 500), np.float32)

    assert peak_memory(lambda: varce.simulate(outer, wide, 5e5, design=varce.Fixed(50))) < 6e7


def test_checkpoints(tmp_path):
    calls, options = count(), {"budget": 3000, "rng": 0, "checkpoint": tmp_path / "run"}

    def failing(rng, y, n):
        if next(calls) % 9 == 8:
            raise ArithmeticError
        return named(rng, y, n)

    result = None
    while result is None:
        with suppress(ArithmeticError):
            result = varce.simulate(outer, failing, **options)
    assert result == varce.simulate(outer, named, 3000, rng=0)
    with pytest.warns(UserWarning, match="gave other draws"):
        varce.simulate(outer, lambda *a: {**(d := named(*a)), "c": 2 * d["c"]}, **options)


def changing(later):
    calls = count()
    return lambda *arguments: (later if next(calls) else named)(*arguments)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (changing(inner), r"outputs \['a', 'b', 'c'\] before, and now gives an array of 3"),
        (changing(lambda *a: inner(*a)[..., 0]), "now gives one output"),
        (lambda *a: {**(d := named(*a)), "b": d["b"] * np.nan}, "output 'b' of a batch.*scenario"),
        (lambda *a: inner(*a) * [1, 1, 1e200], "spread of output 2 of the draws"),
        (lambda *a: inner(*a).T, r"must return shape.*got shape \(3, 8, \d+\).*last axis"),
        (lambda *a: {(1, 2): named(*a)["a"]}, "named by text or integers"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_outputs(model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        varce.simulate(outer, model, 1000, rng=0)


FRAMES = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])


def one_scenario(rng):
    return rng.normal()


def one_record(rng, y):
    return {"count": int(rng.poisson(np.exp(y))), "loss": rng.normal(y)}


def as_row(frame, record):
    return frame({name: [value] for name, value in record.items()})


@FRAMES
def test_a_dataframe_of_one_row_is_one_draw(frame):
    options = {"budget": 120, "design": varce.Fixed(3), "vectorized": False, "rng": 0}
    result = varce.simulate(one_scenario, lambda *a: as_row(frame, one_record(*a)), **options)
    assert result.names == ("count", "loss")
    assert result == varce.simulate(one_scenario, one_record, **options)

    framed, plain = (varce.Study(one_scenario, **options) for _ in range(2))
    runs, rng = framed.ask(), np.random.default_rng(0)
    records = [one_record(rng, y) for y in runs.scenarios]
    framed.tell(runs.ids[0], as_row(frame, records[0]))
    framed.tell(runs.ids[1:], [as_row(frame, record) for record in records[1:]])
    plain.tell(plain.ask().ids, records)
    assert framed.result() == plain.result()


@FRAMES
@pytest.mark.parametrize(
    ("column", "message"),
    [([1.0, 2.0], "one row.*got 2 rows"), ([], "got 0 rows"), ([None], "output 'a'.*missing")],
)
def test_a_dataframe_that_is_not_one_draw_is_refused(frame, column, message):
    with pytest.raises(ValueError, match=message):
        varce.simulate(one_scenario, lambda *_: frame({"a": column}), 100, vectorized=False)


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_lazy_dataframe_is_refused(vectorized):
    lazy, scenarios = pl.LazyFrame({"a": [1.0]}), outer if vectorized else one_scenario
    with pytest.raises(TypeError, match=r"df\.collect"):
        varce.simulate(scenarios, lambda *_: lazy, 100, vectorized=vectorized)


@FRAMES
@pytest.mark.parametrize("design", [varce.Fixed(3), varce.Frugal(stages=2)], ids=str)
def test_a_dataframe_can_have_a_column_of_lists_for_each_output(frame, design):
    def listed(*arguments):
        return frame({name: table.tolist() for name, table in named(*arguments).items()})

    options = {"budget": 300, "design": design, "rng": 0}
    assert varce.simulate(outer, listed, **options) == varce.simulate(outer, named, **options)


@FRAMES
def test_a_dataframe_with_a_row_for_each_draw_is_refused_with_a_remedy(frame):
    def long(*arguments):
        return frame({name: table.ravel() for name, table in named(*arguments).items()})

    with pytest.raises(ValueError, match=r"a column for each draw.*reshape\(-1, n\)"):
        varce.simulate(outer, long, 300, rng=0)


@FRAMES
@pytest.mark.parametrize(("names", "suspect"), [(["count", "loss"], True), (["x9", "x10"], False)])
def test_outputs_that_pass_for_draws_get_a_caution(frame, names, suspect):
    def wide(rng, y, n):
        return frame({name: rng.normal(y) for name in names})

    result = varce.simulate(outer, wide, 200, design=varce.Fixed(2), rng=0)
    assert cautioned(result, "named like different outputs") == suspect


def told(runs):
    noise = special.ndtri(runs.seeds / 2**31)
    return pd.DataFrame({"near": runs.scenarios + noise, "far": 3 * runs.scenarios - 4 * noise})


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_a_study(design, tmp_path):
    options = {"budget": 2000, "design": design, "rng": 0}
    whole = varce.Study(outer, **options)
    while runs := whole.ask():
        whole.tell(runs.ids, told(runs))
    result = whole.result()
    assert (abs(result.between - [1, 9]) < 4 * result.standard_error).all()

    def study():
        return varce.Study(outer, **options, checkpoint=tmp_path / "study")

    while runs := study().ask():
        table = told(runs)
        study().tell(runs.ids[0], table.iloc[0].to_dict())
        study().tell(runs.ids[:0:-1], table[["far", "near"]][:0:-1])
    assert study().result() == result


@pytest.mark.parametrize("in_file", [False, True])
def test_a_study_refuses_other_outputs_and_takes_nothing(in_file, tmp_path):
    study = varce.Study(outer, 2000, rng=0, checkpoint=tmp_path / "study" if in_file else None)
    study.ask()
    with pytest.raises(ValueError, match=r"ID 1 has a value that is NaN.* for output 'b'"):
        study.tell([0, 1], {"a": [1, 2], "b": [1, None]})
    with pytest.raises(ValueError, match="is unknown"):
        study.tell([10**6], {"a": [1]})
    study.tell(0, [1, 2, 3])
    with pytest.raises(ValueError, match="an array of 3 outputs before, and now gives one output"):
        study.tell([1], [1])
    with pytest.raises(ValueError, match="already has a different value"):
        study.tell([0], [[1, 2, 4]])
    assert study.ask().ids[0] == 1


def test_an_outputs_weight_grows_with_its_evidence():
    rng = np.random.default_rng(0)
    means, noise = rng.normal(size=(500, 1)), rng.normal(size=(500, 8))
    means = (means - means.mean()) / means.std()
    noise -= noise.mean(axis=1, keepdims=True)
    histories = []
    for between in (0, 0.021, 1):  # About 0, 2.2 and 14 standard errors.
        table = noise + means * (between + 1 / 8) ** 0.5
        history = History((_core.Tally.of_values(table, 8, "anova"),))
        histories.append(history.ending_round([1.0], "draws", None))
    faint, strong = (weight for _, weight in posteriors_of(histories))
    assert 0.2 < faint < 0.8
    assert strong == 1
