"""A slip does not cost a Study its values."""

import datetime
import shutil
import sqlite3
import warnings
from contextlib import closing
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import samples
from scipy import special, stats
from support import TESTS, cautioned, peak_memory

import varce
from varce._simulation.study import journal

DESIGNS = [
    varce.Fixed(3),
    varce.Growing(),
    varce.SquareRoot(),
    varce.Pilot(),
    varce.Adaptive(stages=3),
    varce.Frugal(stages=3),
]
every_design = pytest.mark.parametrize("design", DESIGNS, ids=str)


def outer(rng, k):
    return rng.normal(size=k)


def model(runs):
    return runs.scenarios + 2 * special.ndtri(runs.seeds / 2**31)


def finish(study):
    while runs := study.ask():
        study.tell(runs.ids, model(runs))
    return study


def study_of(path=None, budget=2000, outer=outer, **options):
    return varce.Study(outer, budget, **{"rng": 0, "checkpoint": path} | options)


@pytest.fixture(params=["memory", "file"])
def path(request, tmp_path):
    return None if request.param == "memory" else tmp_path / "study"


@pytest.fixture
def file(tmp_path):
    return tmp_path / "study"


@every_design
def test_a_wrong_value_that_ended_a_stage_can_be_taken_back(design, path):
    study = study_of(path, design=design)
    while runs := study.ask():
        study.tell(runs.ids, np.where(runs.ids == runs.ids[5], 1e3, model(runs)))
        study.ask()
        study = study_of(path, design=design) if path else study
        study.forget(runs.ids[5])
        again = study.ask()
        assert (again.ids, again.scenarios, again.seeds) == (
            runs.ids[5],
            runs.scenarios[5],
            runs.seeds[5],
        )
        study.tell(again.ids, model(again))
    assert study.result() == finish(study_of(design=design)).result()


@every_design
def test_told_gives_every_run_and_forgetting_all_starts_afresh(design, path):
    study, batches = study_of(path, design=design), []
    assert len(study.told()[0]) == len(study.told()[1]) == 0
    while runs := study.ask():
        batches.append(pd.DataFrame(runs.to_dict() | {"y": model(runs)}))
        study.tell(runs.ids, pd.DataFrame({"Unnamed: 0": range(len(runs)), "y": model(runs)}))
    runs, values = (study_of(path, design=design) if path else study).told()
    table = pd.DataFrame(runs.to_dict() | {"y": values["y"]})
    pd.testing.assert_frame_equal(table, pd.concat(batches, ignore_index=True))
    with pytest.raises(ValueError, match=r"now gives one output.*study\.forget"):
        study.tell(runs.ids, values["y"])
    study.forget(runs.ids)
    assert finish(study).result() == finish(study_of(design=design)).result()
    runs, values = study.told()
    np.testing.assert_array_equal(values, model(runs))


def test_a_stage_stays_closed_while_a_later_one_has_a_value(path):
    study = study_of(path)
    first = study.ask()
    study.tell(first.ids, model(first))
    second = study.ask(2)
    study.tell(second.ids, model(second))
    with pytest.raises(ValueError, match=f"1 runs of those have values.*from ID {len(first)} on"):
        study.forget([0, second.ids[0]])
    with pytest.raises(ValueError, match="is unknown"):
        study.forget([0, 10**6])
    study.forget(second.ids + 2)
    assert len(study.told()[0]) == len(first) + 2
    study.forget([0, *second.ids])
    assert study.ask().ids.tolist() == [0]


def test_an_open_study_sees_what_another_forgets(file):
    first, second = study_of(file), finish(study_of(file))
    assert first.finished
    second.forget(second.told()[0].ids[3:])
    assert first.ask(1).ids.tolist() == [3]
    assert finish(first).result() == second.result() == finish(study_of()).result()


def test_runs_of_a_plan_that_was_undone_get_a_warning():
    study = study_of(design=varce.Frugal(stages=3))
    runs = study.ask()
    study.tell(runs.ids, 50 * model(runs) ** 3)
    void = study.ask(1)
    study.forget(runs.ids)
    study.tell(runs.ids, model(runs))
    with pytest.warns(UserWarning, match="never handed out"):
        study.tell(void.ids, model(void))
    with pytest.warns(varce.ReliabilityWarning, match="planned anew") as caught:
        study.ask()
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "wrap",
    [
        lambda y: {"y": y, "name": ["a"] * len(y)},
        lambda y: pd.DataFrame({"y": y}, pd.Index(y, name="label")),
        lambda y: pl.DataFrame({"y": y}),
        lambda y: np.rec.fromarrays([y], names="y"),
        lambda y: [{"y": each} for each in y],
    ],
)
def test_told_joins_the_stages_in_any_container(wrap):
    study, tables = study_of(outer=lambda rng, k: wrap(outer(rng, k)), budget=400), []
    while runs := study.ask():
        tables.append(pd.DataFrame(runs.to_dict()))
        study.tell(runs.ids, np.c_[tables[-1]["y"], runs.seeds])
    runs, values = study.told()
    assert type(runs.scenarios) is type(wrap(np.zeros(2)))
    assert pd.DataFrame(runs.to_dict()).equals(pd.concat(tables, ignore_index=True))
    np.testing.assert_array_equal(values[:, 1], runs.seeds)


def test_the_values_come_out_where_outer_cannot_run(file):
    expected, values = finish(study_of(file)).told()
    with pytest.warns(UserWarning, match="cannot be drawn again.*ZeroDivisionError"):
        runs, same = study_of(file, outer=lambda rng, k: 1 / 0).told()
    assert runs.to_dict().keys() == {"id", "seed"}
    np.testing.assert_array_equal([runs.seeds, same], [expected.seeds, values])


@pytest.mark.parametrize(
    ("name", "options"), [("study", samples.STUDY), ("study-frugal", samples.FRUGAL)]
)
def test_a_study_of_format_2_can_be_read_and_reopened(name, options, tmp_path):
    file = shutil.copy(TESTS / f"data/format-2/{name}.sqlite", tmp_path)
    with pytest.raises(ValueError, match="other scenarios"):
        varce.Study(outer, checkpoint=file, **options).ask()
    study = varce.Study(samples.outer, checkpoint=file, **options)
    before, (runs, values) = study.result(), study.told()
    np.testing.assert_array_equal(values, samples.run(runs))
    study.forget(runs.ids[before.n_obs - 1 :])
    study.tell(before.n_obs - 1, values[before.n_obs - 1])
    assert study.result().between == pytest.approx(before.between, rel=1e-12)
    assert samples.finish(study).result().n_obs > 0.95 * options["budget"]


def test_a_finished_study_opens_read_only(file, monkeypatch):
    expected, content = finish(study_of(file)).result(), file.read_bytes()
    connect = sqlite3.connect
    monkeypatch.setattr(
        sqlite3, "connect", lambda p, **k: connect(f"file:{p}?mode=ro", uri=True, **k)
    )
    study = study_of(file)
    assert (study.finished, len(study.ask()), study.result()) == (True, 0, expected)
    assert len(study.told()[0]) == expected.n_obs
    with pytest.raises(OSError, match="readonly"):
        study.forget([0, *study.told()[0].ids])
    assert file.read_bytes() == content


@pytest.mark.parametrize("design", [varce.Fixed(3), *DESIGNS[-2:]], ids=str)
@pytest.mark.parametrize("finished", [False, True])
def test_a_mistyped_budget_locks_nothing_out(file, design, finished):
    study = study_of(file, design=design)
    runs = (finish(study) if finished else study).ask()
    content = file.read_bytes()
    mistyped = study_of(file, 20_000, design=design)
    assert not mistyped.finished
    assert file.read_bytes() == content
    assert mistyped.ask()
    study = study_of(file, design=design)
    np.testing.assert_array_equal(study.ask().ids, runs.ids)
    assert finish(study).result() == finish(study_of(design=design)).result()


class Plant:
    def __init__(self, load):
        self._load = load


def days(start, k):
    return np.datetime64(start) + np.arange(k)


def nudged(y):
    return np.nextafter(y, y.dtype.type(np.inf))


SAME = {
    "reordered keys": (lambda y: {"a": y, "b": -y}, lambda y: {"b": -y, "a": y}),
    "the last digit": (
        lambda y: {"a": y, "b": 0 * y + 1},
        lambda y: {"a": y, "b": 0 * y + 1 - 1e-16},
    ),
    "doubles": (np.exp, lambda y: np.exp(y) * (1 + 1e-13 * np.sin(1e6 * y))),
    "singles": (lambda y: (99 + y).astype("f4"), lambda y: nudged((99 + y).astype("f4"))),
    "singles as floats": (
        lambda y: y.astype("f4").tolist(),
        lambda y: nudged(y.astype("f4")).tolist(),
    ),
    "another container": (lambda y: {"a": y}, lambda y: pl.DataFrame({"a": y})),
    "objects": (lambda y: [*map(Plant, y)], lambda y: [*map(Plant, nudged(y))]),
}
OTHER = {
    "a constant": (lambda y: {"a": y, "b": 0 * y + 0.5}, lambda y: {"a": y, "b": 0 * y - 1}),
    "swapped names": (lambda y: {"a": y, "b": -y}, lambda y: {"b": y, "a": -y}),
    "another order": (lambda y: y, lambda y: y[::-1]),
    "one scenario": (lambda y: y, lambda y: y + 0.01 * (y == y[77])),
    "beside an offset": (lambda y: 1e9 + y, lambda y: 1e9 + 1.1 * y),
    "a small column": (lambda y: np.c_[1e6 * y, 1e-9 * y], lambda y: np.c_[1e6 * y, 2e-9 * y]),
    "infinity": (lambda y: np.where(y > 0, np.inf, y), lambda y: np.where(y > 0, np.nan, y)),
    "text": (lambda y: [(x, "a") for x in y], lambda y: [(x, "b") for x in y]),
    "days": (lambda y: (y, days("2026-03-02", len(y))), lambda y: (y, days("2026-03-03", len(y)))),
    "dates": (
        lambda y: [{"y": x, "day": datetime.date(2026, 3, 2)} for x in y],
        lambda y: [{"y": x, "day": datetime.date(2026, 3, 3)} for x in y],
    ),
    "objects": (lambda y: [*map(Plant, y)], lambda y: [*map(Plant, 2 * y)]),
    "distributions": (lambda y: [(x, stats.norm) for x in y], lambda y: [(x, stats.t) for x in y]),
}


def asked_with(wrap, file):
    options = {"design": varce.Fixed(3), "budget": 600}
    return study_of(file, outer=lambda rng, k: wrap(outer(rng, k)), **options).ask()


@pytest.mark.parametrize(("first", "second"), SAME.values(), ids=SAME)
def test_the_same_outer_is_known(first, second, file):
    assert len(asked_with(first, file)) == len(asked_with(second, file)) == 600


@pytest.mark.parametrize(("first", "second"), OTHER.values(), ids=OTHER)
def test_another_outer_is_refused(first, second, file):
    asked_with(first, file)
    with pytest.raises(ValueError, match="outer gives other scenarios"):
        asked_with(second, file)


def test_the_quantity_that_differs_is_named(file):
    first, second = OTHER["a constant"]
    asked_with(first, file)
    with pytest.raises(ValueError, match=r"\(in 'b'\)"):
        asked_with(second, file)


def test_simulate_knows_its_model_in_the_same_way(file):
    def inner(change, rng, y, n):
        return change((99 + y[:, None] + rng.normal(size=(len(y), n))).astype("f4"))

    def run(change):
        return varce.simulate(outer, partial(inner, change), 500, rng=0, checkpoint=file)

    assert run(np.copy) == run(nudged)
    with pytest.warns(UserWarning, match="gave other draws"):
        assert cautioned(run(lambda x: x + 0.01), "another model")


@every_design
def test_saved_batches_replay_with_a_warning(design, file):
    study, batches = study_of(file, design=design), []
    while runs := study.ask():
        batches.append((runs.ids, model(runs)))
        study.tell(*batches[-1])
    expected = study.result()
    file.write_bytes(b"")
    fresh = study_of(file, design=design)
    for ids, values in batches:
        with pytest.warns(UserWarning, match=f"never handed out {len(ids):,} of") as caught:
            fresh.tell(ids, values)
    assert caught[0].filename == __file__
    assert fresh.result() == expected


def test_only_the_runs_that_were_asked_for_count_as_handed_out(path):
    study = study_of(path)
    study.ask(3)
    study.tell([2], [0])
    with pytest.raises(UserWarning, match="such as ID 3"):
        study.tell([1, 3], [0, 0])
    assert study.ask(2).ids.tolist() == [0, 1]


def test_a_value_that_a_spreadsheet_saved_again_is_the_same(path):
    study = study_of(path)
    runs = study.ask(50)
    study.tell(runs.ids, model(runs))
    study.tell(runs.ids, [float(f"{value:.15g}") for value in model(runs)])
    np.testing.assert_array_equal(study.told()[1], model(runs))
    study.forget([0])
    study.tell([0], [0.25])
    with pytest.raises(ValueError, match=r"\(0\.25, and now 0\.2500000001\).*forget it first"):
        study.tell([0], [0.2500000001])


def test_an_index_of_ids_is_followed_and_a_reordered_one_is_suspect():
    study = study_of(design=varce.Fixed(3))
    runs = study.ask()
    values = pd.Series(model(runs)).sort_values()
    with pytest.raises(UserWarning, match="rows were reordered"):
        study.tell(runs.ids, values)
    with pytest.raises(ValueError, match="has other IDs"):
        study.tell(runs.ids[:5], values.rename_axis("id")[-5:])
    study.tell(runs.ids, values.rename_axis("id"))
    np.testing.assert_array_equal(study.told()[1], model(runs))


def test_the_labels_of_a_dataframe_stay_with_their_scenarios():
    sites = pd.DataFrame({"load": [1.0, 2, 3]}, pd.Index([10, 20, 30], name="site"))
    runs = study_of(outer=lambda rng, k: sites.sample(k, replace=True, random_state=rng)).ask()
    np.testing.assert_array_equal(runs.scenarios.index, 10 * runs.scenarios["load"])
    np.testing.assert_array_equal(runs.to_dict()["site"], runs.scenarios.index)


def test_a_wait_for_a_lock_is_announced_and_can_be_stopped(file, monkeypatch):
    study = study_of(file)
    monkeypatch.setattr(journal, "SILENCE", 0)
    with closing(sqlite3.connect(file, isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(UserWarning, match="locked by another process"):
            study.ask()
        with warnings.catch_warnings(action="always"):
            monkeypatch.setattr(warnings, "showwarning", lambda *_: other.rollback())
            assert study.ask()
        monkeypatch.setattr(journal, "PATIENCE", 0)
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(OSError, match="database is locked"):
            study.ask()


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"its folder '.*missing' does not exist"):
        study_of(tmp_path / "missing" / "study")


def test_asking_for_one_run_touches_little_of_a_large_stage(path):
    study = study_of(path, 2e6, design=varce.Fixed(2))
    runs = study.ask(10**6)
    study.tell(runs.ids, runs.seeds)
    assert study.ask(1).ids == 10**6

    assert peak_memory(lambda: study.tell(study.ask(1).ids, [0])) < 2e5
