import dataclasses
import multiprocessing
import pickle
import sqlite3
from collections import namedtuple
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import special, stats
from support import assert_same, cautioned

import varce
from varce._simulation.study import runs as runs_module

DESIGNS = [varce.Fixed(3), varce.Growing(), varce.SquareRoot(), varce.Pilot(), varce.Adaptive()]


def outer(rng, k):
    return rng.normal(size=k)


def model(runs):
    """The seeds are spread evenly enough to be the noise themselves."""
    return runs.scenarios + 2 * special.ndtri(runs.seeds / 2**31)


def finished(study, limit=None):
    while runs := study.ask(limit):
        study.tell(runs.ids, model(runs))
    assert study.finished
    return study.result()


def study_of(path=None, budget=3000, **options):
    return varce.Study(outer, budget, **{"rng": 0, "checkpoint": path} | options)


@pytest.fixture(params=["memory", "file"])
def path(request, tmp_path):
    return None if request.param == "memory" else tmp_path / "study"


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_order_and_grouping_change_no_bit(design, tmp_path):
    expected, rng = finished(study_of(design=design)), np.random.default_rng(0)
    assert abs(expected.between - 1) < 4 * expected.standard_error
    assert finished(study_of(design=design), limit=77) == expected
    while runs := study_of(tmp_path / "study", design=design).ask():
        some = rng.permutation(len(runs))[: 1 + 3 * len(runs) // 4 + 50]
        study_of(tmp_path / "study", design=design).tell(runs.ids[some], model(runs)[some])
    assert study_of(tmp_path / "study", design=design).result() == expected


@pytest.mark.parametrize("design", DESIGNS[:3], ids=str)
def test_a_schedule_is_one_batch_and_equals_a_fit(design):
    study = study_of(design=design, outer_cost=0.5)
    runs = study.ask()
    study.tell(runs.ids, model(runs))
    assert not study.ask()
    sizes = design.sizes(3000, outer_cost=0.5)
    assert_same(study.result(), varce.fit(model(runs), sizes=sizes))
    assert_same(study.result(), varce.fit(model(runs), runs.scenarios), rtol=1e-10)
    assert study.ask().to_dict().keys() == {"id", "seed"}


def test_three_nights_and_the_results_between_them():
    study, results = study_of(budget=30_000, design=varce.Adaptive(stages=3)), []
    with pytest.raises(ValueError, match="no stage has finished yet"):
        study.result()
    while runs := study.ask():
        study.tell(runs.ids[1:], model(runs)[1:])
        assert not results or study.result() == results[-1]
        assert study.ask().ids.tolist() == [runs.ids[0]]
        study.tell(runs.ids[0], model(runs)[0])
        results.append(study.result())
    assert [len(result.stages) for result in results] == [1, 2, 3]
    assert [stage.between for stage in results[-1].stages] == [r.between for r in results]


def test_rtol_stops_early():
    result = finished(study_of(budget=1e12, rtol=0.1))
    assert np.diff(result.confidence_interval()) / 2 <= 0.1 * result.between
    assert result.n_obs < 50_000


def test_seeds_are_distinct_in_range_and_unrelated():
    runs = study_of(budget=400_000, design=varce.Fixed(2)).ask()
    assert np.unique(runs.seeds).size == len(runs) == 400_000
    assert 1 <= runs.seeds.min() <= runs.seeds.max() <= 2**31 - 1
    for digits in (runs.seeds >> 27, runs.seeds & 15):
        assert stats.chisquare(np.bincount(16 * digits[::2] + digits[1::2])).pvalue > 1e-4
    assert not np.array_equal(study_of(rng=1).ask(9).seeds, runs.seeds[:9])


def test_no_seed_is_zero(monkeypatch):
    monkeypatch.setattr(runs_module, "LARGEST_SEED", 2**17 - 1)
    seeds = runs_module.seeds_for(np.arange(2**17 - 1), 0)
    np.testing.assert_array_equal(np.sort(seeds), np.arange(1, 2**17))


@pytest.mark.parametrize(
    ("ids", "values", "message"),
    [
        ([5, 10**6], [1, 1], r"ID 1000000 is unknown\. The IDs so far go from 0 to \d"),
        ([5, -1], [1, 1], "ID -1 is unknown"),
        ([5, 2.5], [1, 1], "ID 2.5 is unknown"),
        ([5, None], [1, 1], "none missing"),
        ([True], [1], "whole numbers"),
        ([5, 0], [1, 8], "ID 0 already has a different value"),
        ([5, 5], [1, 2], "ID 5 is given two different values"),
        ([5, 6], [1, np.nan], "ID 6 has a value that is NaN.*ask for these again"),
        ([5, 6], [None, np.inf], "ID 5 .*the same goes for 1 more"),
        ([5, 6], np.ma.array([1, 2], mask=[0, 1]), "ID 6 has a value that is NaN"),
        ([5, 6], [1, 1e300], "ID 6 has a value beyond"),
        ([5, 6], [1], r"one value for each ID.*\(2,\).*\(1,\)"),
        (pd.Series([5, 6]), pd.Series([1, 2], [1, 0]), "indexes disagree"),
    ],
)
def test_a_refused_tell_changes_nothing(path, ids, values, message):
    study = study_of(path)
    before = study.ask().ids
    study.tell([0, 0], [7, 7])
    with pytest.raises(ValueError, match=message):
        study.tell(ids, values)
    study.tell([0.0], [7])
    study.tell([], [])
    np.testing.assert_array_equal(study.ask().ids, before[1:])


def test_a_stage_that_cannot_be_reduced_stays_open(path):
    study = study_of(path)
    runs = study.ask()
    with pytest.raises(ValueError, match="out of the range"):
        study.tell(runs.ids, 1e-200 * model(runs))
    assert finished(study) == finished(study_of())


def tell_share(path, ids, values):
    study = study_of(path, design=varce.Fixed(3))
    for part in np.array_split(np.arange(len(ids)), 25):
        study.tell(ids[part], values[part])


@pytest.mark.parametrize("kind", ["threads", "processes"])
@pytest.mark.slow
def test_two_at_once_lose_nothing(tmp_path, kind):
    runs = study_of(tmp_path / "study", design=varce.Fixed(3)).ask()
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(2, spawn) as pool:
        halves = [(runs.ids[i::2], model(runs)[i::2]) for i in (0, 1)]
        for future in [pool.submit(tell_share, tmp_path / "study", *half) for half in halves]:
            future.result()
    expected = finished(study_of(design=varce.Fixed(3)))
    assert study_of(tmp_path / "study", design=varce.Fixed(3)).result() == expected


def test_an_open_study_sees_what_another_tells(tmp_path):
    first, second = (study_of(tmp_path / "study", rng=None) for _ in "12")
    result = finished(second)
    assert (first.finished, first.result()) == (True, result)
    with pytest.raises(ValueError, match="already has a different value"):
        first.tell([0], [1e9])


@pytest.mark.parametrize("design", [varce.Adaptive(), varce.Fixed(4)], ids=str)
def test_a_larger_budget_extends_a_study(tmp_path, design):
    old = study_of(tmp_path / "study", design=design)
    done = finished(old).n_obs
    study = study_of(tmp_path / "study", 9000, design=design)
    assert study.ask().ids[0] == done
    assert finished(study).n_obs > 8900
    with pytest.raises(ValueError, match="budget was 9000"):
        old.ask()


def test_scenarios_that_cannot_be_drawn_again_are_refused(tmp_path):
    own = np.random.default_rng(0)

    def open_study():
        return varce.Study(lambda _, k: outer(own, k), 3000, rng=0, checkpoint=tmp_path / "study")

    runs = open_study().ask()
    with pytest.raises(ValueError, match="outer gives other scenarios"):
        open_study().ask()
    open_study().tell(runs.ids, model(runs))
    assert finished(open_study()).n_obs > 2900


def test_a_model_that_ignores_its_seeds_gets_a_caution():
    study = study_of(design=varce.Fixed(3))
    study.tell(study.ask().ids, study.ask().scenarios)
    with pytest.warns(varce.ReliabilityWarning, match="has a fixed seed") as caught:
        assert cautioned(study.result(), "No scenario varies")
    assert caught[0].filename == __file__


Point = namedtuple("Point", ["a", "b"])


@dataclasses.dataclass
class Setting:
    a: float
    b: float


CONTAINERS = {
    "array": (lambda a, b: np.column_stack([a, b]), ["scenario_0", "scenario_1"]),
    "dict": (lambda a, b: {"a": a, "b": b}, ["a", "b"]),
    "dict with a table": (lambda a, b: {"p": np.column_stack([a, b])}, ["p_0", "p_1"]),
    "clashing names": (lambda a, b: {"id": a, "seed": b}, ["scenario_id", "scenario_seed"]),
    "tuple": (lambda a, b: (a, b), ["scenario_0", "scenario_1"]),
    "named tuple": (Point, ["a", "b"]),
    "pandas": (lambda a, b: pd.DataFrame({"a": a, "b": b}, index=a), ["a", "b"]),
    "polars": (lambda a, b: pl.DataFrame({"a": a, "b": b}), ["a", "b"]),
    "arrow": (lambda a, b: pa.table({"a": a, "b": b}), ["a", "b"]),
    "records": (lambda a, b: np.rec.fromarrays([a, b], names="a,b"), ["a", "b"]),
    "list of dicts": (lambda a, b: [p._asdict() for p in map(Point, a, b)], ["a", "b"]),
    "list of objects": (lambda a, b: list(map(Setting, a, b)), ["a", "b"]),
    "list of lists": (lambda a, b: np.c_[a, b].tolist(), ["scenario_0", "scenario_1"]),
}


@pytest.mark.parametrize("k", [2, 5])
@pytest.mark.parametrize(("make", "names"), CONTAINERS.values(), ids=CONTAINERS)
def test_scenarios_in_any_container(make, names, k, tmp_path):
    a, b = np.arange(k) + 0.5, -np.arange(k)

    def open_study(second):
        options = {"design": varce.Fixed(3), "rng": 0, "checkpoint": tmp_path / "study"}
        return varce.Study(lambda rng, k: make(a, second), 3 * k, **options)

    open_study(b).ask()
    study = open_study(b)
    study.tell([0], [1])
    assert type(study.ask().scenarios) is type(make(a, b))
    table = pd.DataFrame(study.ask().to_dict())
    assert list(table) == ["id", "seed", *names]
    np.testing.assert_array_equal(table[names], np.c_[a, b].repeat(3, axis=0)[1:])
    with pytest.raises(ValueError, match="outer gives other scenarios"):
        open_study(b[::-1]).ask()


def test_one_scenario_at_a_time():
    study = varce.Study(lambda rng: f"case {rng.integers(9)}", 100, vectorized=False, rng=0)
    assert pd.DataFrame(study.ask().to_dict())["scenario"].str.startswith("case").all()


@pytest.mark.parametrize(
    "row",
    [
        lambda table: pd.DataFrame(table).iloc[0],
        pd.DataFrame,
        pl.DataFrame,
        pa.table,
    ],
    ids=["Series", "pandas", "polars", "pyarrow"],
)
def test_a_scenario_that_is_a_row_of_a_dataframe(row):
    def outer(rng):
        return row({"rate": [2.5], "kind": ["a"]})

    table = varce.Study(outer, 4, vectorized=False).ask().to_dict()
    assert list(table) == ["id", "seed", "scenario_0", "scenario_1"]  # Programs read these names.
    assert (list(table["scenario_0"]), list(table["scenario_1"])) == ([2.5] * 4, ["a"] * 4)
    with pytest.raises(ValueError, match=r"scenario is {'rate': 2\.5, 'kind': 'a'}"):
        varce.simulate(outer, lambda rng, scenario: np.nan, 4, vectorized=False)


def test_runs_print_as_one_line():
    study = varce.Study(outer, 3000, design=varce.Fixed(3), rng=0)
    runs = study.ask()
    assert repr(runs) == "<Runs: 3,000 of them, with IDs from 0 to 2999>"
    study.tell(runs.ids, model(runs))
    assert repr(study.ask()) == "<Runs: 0 of them>"


def test_misuse(tmp_path):
    with pytest.raises(TypeError, match="outer does not take"):
        varce.Study(lambda rng: 0, 100)
    with pytest.raises(TypeError, match="one scenario cannot be picked"):
        varce.Study(lambda rng, k: set(range(k)), 100).ask()
    with pytest.raises(ValueError, match="budget of a Study is too large"):
        varce.Study(outer, 1e9)
    with pytest.raises(ValueError, match="limit must be at least 1"):
        study_of().ask(0)
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(study_of())
    with pytest.raises(OSError, match="cannot be used"):
        study_of(tmp_path / "missing" / "study")


def test_each_driver_refuses_the_others_file(tmp_path, beta):
    varce.simulate(*beta, 100, checkpoint=tmp_path / "run")
    study_of(tmp_path / "study")
    with pytest.raises(ValueError, match="opens only with simulate"):
        study_of(tmp_path / "run")
    with pytest.raises(ValueError, match="Open it with Study"):
        varce.simulate(*beta, 100, checkpoint=tmp_path / "study")
    with pytest.raises(ValueError, match="rng was another seed"):
        study_of(tmp_path / "study", rng=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("UPDATE told SET crc32 = crc32 + 1", "checksum"),
        ("UPDATE told SET runs = NULL", "is damaged"),
        ("DELETE FROM told", "values of its finished stages are gone"),
        ("DELETE FROM document", "removed or emptied"),
        ("UPDATE document SET text = replace(text, 'false', 'true')", "checksum"),
        ("DROP TABLE told", "no Study wrote"),
    ],
)
def test_damage_is_refused(tmp_path, change, message):
    finished(study_of(tmp_path / "study", 400))
    with closing(sqlite3.connect(tmp_path / "study")) as connection, connection:
        connection.execute(change)
    with pytest.raises(ValueError, match=message):
        study_of(tmp_path / "study", 400)


def test_an_empty_file_is_fresh_and_keeps_its_mode(tmp_path):
    (tmp_path / "study").touch(0o600)
    mode = (tmp_path / "study").stat().st_mode
    assert finished(study_of(tmp_path / "study")) == finished(study_of())
    assert (tmp_path / "study").stat().st_mode == mode
    assert [path.name for path in tmp_path.iterdir()] == ["study"]


def wider(rng, k):
    return 3 * outer(rng, k)


def test_another_outer_is_refused_between_stages(tmp_path):
    study = study_of(tmp_path / "study")
    runs = study.ask()
    study.tell(runs.ids, model(runs))
    with pytest.raises(ValueError, match="other scenarios than when this study began"):
        varce.Study(wider, 3000, rng=0, checkpoint=tmp_path / "study").ask()
    assert_same(finished(study_of(tmp_path / "study")), finished(study_of()))


def test_another_outer_cannot_extend_a_study_or_claim_its_result(tmp_path):
    options = {"rng": 0, "checkpoint": tmp_path / "study"}
    own = finished(varce.Study(outer, 3000, **options))
    with pytest.raises(ValueError, match="two models would be mixed"):
        varce.Study(wider, 6000, **options)
    assert cautioned(varce.Study(wider, 3000, **options).result(), "another model's")
    assert varce.Study(outer, 3000, **options).result().cautions == own.cautions
    with pytest.warns(UserWarning, match="cannot be checked against outer"):
        assert_same(varce.Study(lambda rng, k: 1 / 0, 3000, **options).result(), own)


def test_an_outer_that_ignores_rng_carries_on_between_stages(tmp_path):
    own = np.random.default_rng(0)
    while runs := (
        study := varce.Study(lambda rng, k: outer(own, k), 3000, rng=0, checkpoint=tmp_path / "s")
    ).ask():
        study.tell(runs.ids, model(runs))
    assert abs(study.result().between - 1) < 4 * study.result().standard_error


def test_a_budget_cannot_shrink(tmp_path):
    study_of(tmp_path / "study", 6000)
    with pytest.raises(ValueError, match="but not shrink"):
        study_of(tmp_path / "study", 3000)


def test_the_ids_are_not_taken_for_an_output():
    runs = (study := study_of()).ask()
    with pytest.raises(ValueError, match="the IDs as its column 'id'"):
        study.tell(runs.ids, pd.DataFrame({"id": runs.ids, "y": model(runs)}))


def test_values_in_too_small_a_unit_are_refused():
    runs = (study := study_of()).ask()
    with pytest.raises(ValueError, match=r"another unit\. That counts .* study.forget"):
        study.tell(runs.ids, 1e-100 * model(runs))
    assert len(study.ask()) == len(runs)


@pytest.mark.parametrize("container", [dict, pd.DataFrame])
def test_keys_that_are_alike_as_text_keep_their_columns(container):
    study = varce.Study(lambda rng, k: container({0: np.zeros(k), "0": np.ones(k)}), 40)
    assert [column[0] for column in study.ask().to_dict().values()][2:] == [0, 1]
