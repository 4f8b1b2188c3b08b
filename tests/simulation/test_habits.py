"""A model's ordinary habits do not change a bit of the answer."""

import dataclasses
import threading
from collections import Counter, OrderedDict, defaultdict, deque, namedtuple
from functools import cached_property, partial
from itertools import count
from types import MappingProxyType, SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import stats
from support import cautioned, peak_memory

import varce

DESIGNS = [
    varce.Fixed(3),
    varce.Growing(),
    varce.SquareRoot(),
    varce.Pilot(),
    varce.Adaptive(stages=2),
    varce.Frugal(guide=False, stages=2),
]
every_design = pytest.mark.parametrize("design", DESIGNS, ids=str)
Pair = namedtuple("Pair", ["a", "b"])


def by_simulate(outer, inner, design, budget=500, **options):
    return varce.simulate(outer, inner, budget, design=design, vectorized=False, rng=0, **options)


def by_study(outer, inner, design, budget=500, one_by_one=False):
    study = varce.Study(outer, budget, design=design, vectorized=False, rng=0)
    while runs := study.ask():
        values = map(inner, map(np.random.default_rng, runs.seeds), runs.scenarios)
        if one_by_one:
            for run, value in zip(runs.ids, values, strict=True):
                study.tell(run, value)
        else:
            study.tell(runs.ids, list(values))
    return study.result()


every_driver = pytest.mark.parametrize("drive", [by_simulate, by_study])
one_draw_at_a_time = pytest.mark.parametrize(
    "drive", [by_simulate, partial(by_study, one_by_one=True)]
)


def tidy_outer(rng):
    return rng.normal()


def tidy_inner(rng, stock):
    return stock - rng.exponential()


class Shop:
    def __init__(self, stock):
        self.shelf = [stock]
        self.clerk = SimpleNamespace(shop=self)


class Slotted:
    __slots__ = ("shelf", "unset")

    def __init__(self, stock):
        self.shelf = [stock]


@dataclasses.dataclass
class Record:
    shelf: list


class Settings(dict):
    def __init__(self, stock):
        super().__init__(shelf=[stock])
        self.__dict__ = self


def twice(stock):
    shelf = [stock]
    return {"written": shelf, "read": shelf}


def written_and_read(scenario):
    assert scenario["written"] is scenario["read"]
    return scenario["read"]


# How to wrap a stock, and how to reach a container whose entry 0 it is.
WRAPPINGS = {
    "dict": (lambda x: {0: x}, lambda s: s),
    "list": (lambda x: [x], lambda s: s),
    "array": (lambda x: np.array([x]), lambda s: s),
    "long array": (lambda x: np.full(3000, x), lambda s: s),
    "nested": (lambda x: {"a": ({"b": [np.array([x])]},)}, lambda s: s["a"][0]["b"][0]),
    "one list twice": (twice, written_and_read),
    "deque": (lambda x: defaultdict(list, q=deque([x], 5)), lambda s: s["q"]),
    "ordered": (lambda x: OrderedDict({0: x}), lambda s: s),
    "namedtuple": (lambda x: Pair(1, [x]), lambda s: s.b),
    "series": (lambda x: pd.Series([x]), lambda s: s),
    "dataclass": (lambda x: Record([x]), lambda s: s.shelf),
    "object": (Shop, lambda s: s.clerk.shop.shelf),
    "slots": (Slotted, lambda s: s.shelf),
    "dict with attributes": (Settings, lambda s: s.shelf),
    "read-only view": (lambda x: MappingProxyType({"a": [x]}), lambda s: s["a"]),
    "partial": (lambda x: partial(max, shelf=[x]), lambda s: s.keywords["shelf"]),
}


def selling(reach):
    def inner(rng, scenario):
        shelf = reach(scenario)
        shelf[0] -= rng.exponential()
        return shelf[0]

    return inner


def refilling(wrap, reach):
    scenario = wrap(0.0)

    def outer(rng):
        reach(scenario)[0] = rng.normal()
        return scenario

    return outer


def figures(result):
    return result.between, result.within, result.standard_error, result.cautions


@every_driver
@every_design
def test_a_refilled_dict_that_inner_changes(drive, design):
    wrap, reach = WRAPPINGS["dict"]
    result = drive(refilling(wrap, reach), selling(reach), design, 1500)
    assert figures(result) == figures(drive(tidy_outer, tidy_inner, design, 1500))
    assert abs(result.between - 1) < 4 * result.standard_error


@every_driver
@pytest.mark.parametrize("name", WRAPPINGS)
def test_a_scenario_of_any_kind_can_be_changed_and_refilled(drive, name):
    (wrap, reach), design = WRAPPINGS[name], varce.Fixed(2)
    expected = figures(drive(tidy_outer, tidy_inner, design, 512))
    for outer in (lambda rng: wrap(rng.normal())), refilling(wrap, reach):
        assert figures(drive(outer, selling(reach), design, 512)) == expected


@every_driver
def test_a_guided_stage_and_its_proxy_get_copies_too(drive):
    features = np.empty(1)

    def proxy(scenario):
        features[0], scenario["m"] = scenario["m"], np.nan
        return features

    def inner(rng, scenario):
        scenario["m"] += rng.normal()
        return scenario["m"]

    reused = {}
    result = drive(
        lambda rng: reused.update(m=rng.normal()) or reused,
        inner,
        varce.Frugal(proxy, couple=False, stages=2),
        2000,
    )
    assert result.stages[-1].guided
    assert result == drive(
        tidy_outer,
        lambda rng, m: m + rng.normal(),
        varce.Frugal(lambda m: m, couple=False, stages=2),
        2000,
    )


def two_outputs(rng, y):
    return y + rng.normal(), 10 * y + rng.normal()


@dataclasses.dataclass
class Outcome:
    a: float
    b: float


def filled(target, keys):
    def fill(*values):
        for key, value in zip(keys, values, strict=True):
            target[key] = value
        return target

    return fill


def in_any_order(make):
    calls = count()
    return lambda a, b: make(dict([("a", a), ("b", b)][:: -1 if next(calls) % 3 == 2 else 1]))


def refilled_outcome(a, b, outcome=Outcome(0, 0)):  # noqa: B008
    outcome.a, outcome.b = a, b
    return outcome


RECORDS = {
    "refilled dict": lambda: filled({}, "ab"),
    "refilled counter": lambda: filled(Counter(), "ab"),
    "refilled series": lambda: filled(pd.Series(0.0, ["a", "b"]), "ab"),
    "refilled record": lambda: filled(np.zeros(1, [("a", float), ("b", float)])[0], "ab"),
    "refilled dataclass": lambda: refilled_outcome,
    "namedtuple": lambda: Pair,
    "namespace": lambda: in_any_order(lambda named: SimpleNamespace(**named)),
    "series": lambda: in_any_order(pd.Series),
    "xarray": lambda: in_any_order(lambda named: xr.DataArray([*named.values()], {"x": [*named]})),
}


@one_draw_at_a_time
@pytest.mark.parametrize("name", RECORDS)
def test_outputs_are_read_by_name(drive, name):
    pack, design = RECORDS[name](), varce.Fixed(3)
    result = drive(tidy_outer, lambda rng, y: pack(*two_outputs(rng, y)), design, 90)
    assert result.names == ("a", "b")
    assert list(result) == list(drive(tidy_outer, two_outputs, design, 90))


@every_design
@pytest.mark.parametrize("buffer", [[0, 0], np.zeros(2), deque([0, 0])], ids=type)
def test_a_refilled_output(design, buffer):
    fill = filled(buffer, (0, 1))
    result = by_simulate(tidy_outer, lambda rng, y: fill(*two_outputs(rng, y)), design)
    assert result == by_simulate(tidy_outer, two_outputs, design)


@every_design
@pytest.mark.slow
def test_value_counts(design):
    def counts(rng, share):
        return pd.Series(
            ["a", "b", *rng.choice(["a", "b"], 30, p=[share, 1 - share])]
        ).value_counts()

    result = by_simulate(lambda rng: rng.random(), counts, design, 300)
    assert abs(result["a"].between - 30**2 / 12) < 4 * result["a"].standard_error
    assert result["b"].between == pytest.approx(result["a"].between)


@one_draw_at_a_time
def test_integer_labels_are_names_only_if_something_says_so(drive):
    def ordered(finish, rng, y):
        return finish(pd.Series(rng.normal(y, [1, 3])).sort_values())

    def counts(finish, rng, y):
        return finish(pd.Series([0, 1, *(rng.normal(y, size=9) > 0).astype(int)]).value_counts())

    design = varce.Fixed(3)
    with pytest.warns(varce.ReliabilityWarning, match="integers out of order"):
        result = drive(tidy_outer, partial(ordered, lambda s: s), design, 60)
    assert (result.within == drive(tidy_outer, partial(ordered, list), design, 60).within).all()
    as_given, as_dict = (drive(tidy_outer, partial(counts, f), design, 60) for f in (abs, dict))
    assert as_given == as_dict


def test_a_count_that_is_left_out_is_refused():
    with pytest.raises(ValueError, match="a 0 for a count that is zero"):
        by_simulate(tidy_outer, lambda rng, y: Counter(rng.integers(9, size=3)), varce.Fixed(3))


@pytest.mark.parametrize("drive", [by_simulate, by_study, partial(by_study, one_by_one=True)])
def test_a_namedtuple_still_pairs_with_a_plain_tuple(drive):
    def inner(rng, y):
        values = two_outputs(rng, y)
        return Pair(*values) if y > 1.5 else values

    result = drive(tidy_outer, inner, varce.Fixed(3))
    assert list(result) == list(drive(tidy_outer, two_outputs, varce.Fixed(3)))


class Regime:
    def __init__(self, level):
        self.level = level

    @cached_property
    def double(self):
        return 2 * self.level


@dataclasses.dataclass(frozen=True)
class Label:
    levels: list


@every_driver
@pytest.mark.parametrize(
    "make",
    [Regime, lambda x: Label([x]), lambda x: Record([x]), lambda x: Pair(x, x), lambda _: object()],
)
def test_objects_that_the_model_knows_by_identity_stay_themselves(drive, make):
    low, high = make(0), make(1)

    def inner(rng, scenario):
        assert scenario["regime"] is low or scenario["regime"] is high
        getattr(scenario["regime"], "double", None)
        return (scenario["regime"] is high) + rng.normal()

    result = drive(lambda rng: {"regime": [low, high][rng.integers(2)]}, inner, varce.Fixed(5))
    expected = drive(lambda rng: rng.integers(2), lambda rng, y: y + rng.normal(), varce.Fixed(5))
    assert result == expected


@every_driver
@every_design
def test_a_change_to_an_object_that_has_to_be_shared_gets_a_caution(drive, design):
    shops = [Shop(stock) for stock in range(3)]
    result = drive(lambda rng: shops[rng.integers(3)], selling(lambda s: s.shelf), design, 200)
    assert cautioned(result, "changes in place an object of class Shop")


@every_driver
def test_a_refilled_object_with_another_inside_over_several_stages(drive):
    shop, design = Shop(0.0), varce.Adaptive(stages=3)

    def outer(rng):
        shop.stock = rng.normal()
        return shop

    def inner(rng, scenario):
        scenario.clerk.sold = getattr(scenario.clerk, "sold", 0) + rng.exponential()
        return scenario.stock - scenario.clerk.sold

    assert drive(outer, inner, design, 3000) == drive(tidy_outer, tidy_inner, design, 3000)


@every_driver
def test_a_closure_that_changes_its_own_state_gets_a_caution(drive):
    def outer(rng):
        shelf = [rng.normal()]
        return lambda rng: selling(lambda s: s)(rng, shelf)

    result = drive(outer, lambda rng, sell: sell(rng), varce.Fixed(3), 90)
    assert cautioned(result, "changes in place an object of class function")


@every_driver
def test_generators_distributions_and_locks_are_not_copied(drive):
    def outer(rng):
        own = np.random.default_rng(rng.integers(2**60))
        return {"rng": own, "law": stats.norm(rng.normal()), "lock": threading.Lock()}

    def inner(rng, scenario):
        with scenario["lock"]:
            return scenario["law"].rvs(random_state=scenario["rng"])

    result = drive(outer, inner, varce.Fixed(6), 600)
    assert abs(result.within - 1) < 4 * (2 / 500) ** 0.5
    assert not cautioned(result, "in place")


@every_driver
@pytest.mark.parametrize("refilled", [False, True])
def test_a_large_table_in_every_scenario_is_not_copied_for_each(drive, refilled):
    table = np.arange(2.0**18)
    reused = {"table": table}

    def outer(rng):
        scenario = reused if refilled else {"table": table}
        scenario["m"] = rng.normal()
        return scenario

    def run():
        result = drive(
            outer, lambda rng, s: tidy_inner(rng, s["m"] + s["table"][0]), varce.Fixed(2)
        )
        assert result == drive(tidy_outer, tidy_inner, varce.Fixed(2))

    assert peak_memory(run) < 6 * table.nbytes


@every_driver
def test_a_constant_grid_that_inner_changes(drive):
    grid = np.zeros(5000)

    def inner(rng, scenario):
        scenario["grid"][0] -= rng.exponential()
        return scenario["m"] + scenario["grid"][0]

    result = drive(lambda rng: {"m": rng.normal(), "grid": grid}, inner, varce.Fixed(3))
    assert result == drive(tidy_outer, tidy_inner, varce.Fixed(3))


def test_a_long_chain_of_objects():
    def outer(rng):
        head = None
        for _ in range(1500):
            head = Record([head])
        return Record([rng.normal(), head])

    result = by_simulate(outer, selling(lambda s: s.shelf), varce.Fixed(2), 8)
    assert result == by_simulate(tidy_outer, tidy_inner, varce.Fixed(2), 8)


def test_one_object_filled_on_two_threads_gets_a_caution():
    both, waited, shared = threading.Barrier(2, timeout=60), set(), {}

    def inner(rng, y):
        if threading.get_ident() not in waited:
            waited.add(threading.get_ident())
            both.wait()
        shared["x"] = y + rng.normal()
        return shared

    assert cautioned(by_simulate(tidy_outer, inner, None, workers=2), "inner fills one object")
    constants = [{"x": 0.0}, {"x": 1.0}]
    sound = by_simulate(tidy_outer, lambda rng, y: constants[y > rng.normal()], None, workers=2)
    assert not cautioned(sound, "fills one object")


# Vectorized models.

VECTORIZED = [
    {"design": varce.Fixed(7), "batch": 3},
    {"design": varce.Adaptive(stages=2)},
    {"design": varce.Frugal(stages=2)},
    {"design": varce.Frugal(couple=False, stages=2), "batch": 2},
]
every_batching = pytest.mark.parametrize("options", VECTORIZED, ids=str)


def normals(rng, k):
    return rng.normal(size=k)


def noisy(rng, y, n):
    return y[:, None] + 2 * rng.normal(size=(len(y), n))


def spoil_records(records):
    for record in records:
        record["y"] = np.nan


def spoil_cells(frame):
    for cell in frame["y"]:
        cell[0] = np.nan


# How to wrap scenarios, which may share their memory; how to unwrap them; how to spoil them.
BATCHES = {
    "array": (lambda y: y, lambda s: s, lambda s: s.fill(np.nan)),
    "dict": (lambda y: {"y": y}, lambda s: s["y"], lambda s: s.pop("y")),
    "broadcast": (lambda y: np.broadcast_to(y[:, None], (len(y), 1)), lambda s: s[:, 0], len),
    "pandas": (
        lambda y: pd.DataFrame({"y": y}, copy=False),
        lambda s: s["y"].to_numpy(),
        lambda s: s.pop("y"),
    ),
    "polars": (lambda y: pl.DataFrame({"y": y}), lambda s: s["y"].to_numpy(), len),
    "arrow": (lambda y: pa.table({"y": y}), lambda s: s["y"].to_numpy(), len),
    "records": (
        lambda y: [{"y": each} for each in y],
        lambda s: np.array([each["y"] for each in s]),
        spoil_records,
    ),
}


@every_batching
@pytest.mark.parametrize("name", BATCHES)
def test_buffers_that_are_reused_and_scenarios_that_are_changed(options, name):
    wrap, unwrap, spoil = BATCHES[name]
    buffer = np.empty(10**5)

    def outer(rng, k):
        return wrap(rng.standard_normal(out=buffer[:k]))

    def inner(rng, scenarios, n):
        draws = noisy(rng, unwrap(scenarios), n)
        spoil(scenarios)
        buffer[: draws.size] = draws.ravel()
        return buffer[: draws.size].reshape(draws.shape)

    result = varce.simulate(outer, inner, 300, rng=0, **options)
    assert result == varce.simulate(normals, noisy, 300, rng=0, **options)


@every_batching
def test_the_cells_of_a_dataframe(options):
    def outer(rng, k):
        return pd.DataFrame({"y": list(normals(rng, k)[:, None])})

    def inner(spoil, rng, frame, n):
        draws = noisy(rng, np.concatenate(frame["y"].tolist()), n)
        spoil(frame)
        return draws

    spoiling, tidy = (
        varce.simulate(outer, partial(inner, spoil), 200, rng=0, **options)
        for spoil in (spoil_cells, len)
    )
    assert spoiling == tidy


def test_a_record_that_stands_twice_in_a_batch_is_two_scenarios():
    catalogue = [{"y": 0.0}, {"y": 1.0}]

    def inner(rng, records, n):
        for record in records:
            record["y"] += 5
        return noisy(rng, np.array([record["y"] for record in records]), n)

    result = varce.simulate(lambda rng, k: rng.choice(catalogue, k), inner, 2000, rng=0)
    assert result == varce.simulate(lambda rng, k: rng.choice([5.0, 6.0], k), noisy, 2000, rng=0)


@pytest.mark.parametrize("index", ["labels", "repeated labels", "none"])
def test_rows_that_the_model_reorders_are_put_back_by_their_index(index):
    def outer(rng, k):
        y = normals(rng, k).round(1)
        labels = {"labels": np.arange(k)[::-1], "repeated labels": y, "none": None}[index]
        return pd.DataFrame({"y": y}, labels)

    def inner(reorder, rng, frame, n):
        draws = noisy(rng, frame["y"].to_numpy(), n)
        order = np.argsort(frame["y"].to_numpy(), kind="stable")
        return {
            "x": pd.DataFrame(draws, frame.index).iloc[order] if reorder else pd.DataFrame(draws)
        }

    sorting, tidy = (
        varce.simulate(outer, partial(inner, reorder), 1500, design=varce.Frugal(stages=2), rng=0)
        for reorder in (True, False)
    )
    assert sorting == tidy


@pytest.mark.parametrize(
    "pack",
    [
        Pair,
        Outcome,
        lambda a, b: np.rec.fromarrays([a, b], names="a,b"),
        lambda a, b: xr.DataArray(np.dstack([a, b]), {"z": ["a", "b"]}, ["x", "y", "z"]),
        lambda a, b: [list(map(Outcome, *rows)) for rows in zip(a, b, strict=True)],
    ],
)
def test_vectorized_outputs_keep_their_names(pack):
    def inner(pack, rng, y, n):
        return pack(noisy(rng, y, n), noisy(rng, 3 * y, n))

    named, expected = (
        varce.simulate(normals, partial(inner, each), 12, design=varce.Fixed(2), rng=0)
        for each in (pack, lambda a, b: {"a": a, "b": b})
    )
    assert named == expected
