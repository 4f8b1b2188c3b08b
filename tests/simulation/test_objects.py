"""The copy of a scenario behaves as the original does, whatever it is made of."""

import dataclasses
import re
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from support import cautioned
from test_habits import (
    by_simulate,
    by_study,
    every_batching,
    every_design,
    every_driver,
    figures,
    noisy,
    normals,
    selling,
    tidy_inner,
    tidy_outer,
)
from zoo import ZOO

import varce

# Each keeps a view of the array that it was given, where no copy can reach it.
OUT_OF_REACH = {
    *("memoryview", "dict values", "own exception", "closure", "default argument"),
    *("thread-local", "weak proxy", "weak set", "KDTree", "loc"),
    "running Environment",
}
REPORTED = ["Arrow from polars", "Dataset", "groupby", "multivariate_normal"]
REPORTED += ["marked partial", "marked tuple", "marked array"]


def in_blocks(outer, inner, design, budget):
    return by_simulate(outer, inner, design, budget, batch=budget // 2)


@cache
def tidy(drive, design, budget):
    return figures(drive(tidy_outer, tidy_inner, design, budget))


def models_of(name):
    """Each has the tidy model's draws."""
    make, read = ZOO[name]
    buffer, constant = np.zeros(1), make(np.ones(1))

    def inner(rng, scenario):
        return tidy_inner(rng, read(scenario))

    return {
        "new": (lambda rng: make(rng.normal(size=1)), inner),
        "refilled": (lambda rng: make(rng.standard_normal(out=buffer)), inner),
        "constant": (
            lambda rng: {"m": rng.normal(), "table": constant},
            lambda rng, s: tidy_inner(rng, s["m"] * read(s["table"])),
        ),
    }


@pytest.mark.parametrize("drive", [in_blocks, by_study])
@pytest.mark.parametrize("name", ZOO)
def test_any_object_as_a_scenario_or_a_constant_in_one(drive, name):
    models, design = models_of(name), varce.Fixed(2)
    if name in OUT_OF_REACH:
        assert cautioned(drive(*models.pop("refilled"), design, 16), "in place")
    if name == "LazyFrame":  # The guide warns that its memory is hidden.
        del models["refilled"]
    if name == "mock":  # It records every look at it.
        del models["constant"]
    for model in models.values():
        assert figures(drive(*model, design, 16)) == tidy(drive, design, 16)


@every_driver
@every_design
@pytest.mark.parametrize("name", REPORTED)
@pytest.mark.slow
def test_the_same_under_every_design(drive, design, name):
    for model in models_of(name).values():
        assert figures(drive(*model, design, 300)) == tidy(drive, design, 300)


@dataclasses.dataclass
class Particle:
    state: np.ndarray

    def __post_init__(self):
        self.position = self.state[:1]


def move(rng, state, position):
    state[0] -= rng.exponential()
    return position[0]


@every_driver
@every_design
@pytest.mark.parametrize("size", [2, pytest.param(3000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("refilled", [False, True])
def test_an_array_and_its_view(drive, design, size, refilled):
    buffer = np.zeros(size)

    def outer(rng):
        state = buffer if refilled else np.zeros(size)
        state[0] = rng.normal()
        return Particle(state)

    result = drive(outer, lambda rng, p: move(rng, p.state, p.position), design, 300)
    assert figures(result) == tidy(drive, design, 300)


@every_driver
def test_a_new_view_of_a_constant_table(drive):
    table = np.zeros((2000, 2))

    def inner(rng, s):
        s["table"][0, 0] = s["m"]
        return move(rng, s["table"][0], s["row"])

    result = drive(
        lambda rng: {"m": rng.normal(), "table": table, "row": table[0]}, inner, varce.Fixed(2), 300
    )
    assert figures(result) == tidy(drive, varce.Fixed(2), 300)


@every_driver
@pytest.mark.parametrize("wrap", [xr.DataArray, np.ma.array, memoryview])
def test_memory_that_a_copy_cannot_share_is_watched(drive, wrap):
    def outer(rng):
        state = rng.normal(size=1)
        return state, wrap(state)

    result = drive(outer, lambda rng, s: float(move(rng, *s)), varce.Fixed(2), 100)
    assert cautioned(result, "in place")


class Stock:
    """Its method for pickles makes a new one, without what was done to it since."""

    def __init__(self):
        self.level, self.shelf, self.bins = 0.0, [0.0], np.zeros(1)

    def __reduce__(self):
        return Stock, ()


class Unit:
    def __init__(self, plant):
        self.plant, self.shelf = plant, plant.shelf

    def __getstate__(self):
        return {"plant": self.plant}

    def __setstate__(self, state):
        self.__init__(state["plant"])


def stocked(x):
    stock = Stock()
    stock.level, stock.shelf[0], stock.bins[0] = x / 2, x / 4, x / 4
    return stock


def plant(x):
    made = Particle(np.zeros(1))
    made.shelf = [x]
    made.unit = Unit(made)
    return made


class Lookup:
    def __init__(self, x):
        self.table = {"edge": [x]}
        self.get = self.table.get  # A compiled method, which must follow the copy of its dict.


@every_driver
@pytest.mark.parametrize(
    ("wrap", "reach"),
    [
        (stocked, lambda s: [s.level + s.shelf[0] + s.bins[0]]),
        (plant, lambda p: p.unit.shelf),
        (Lookup, lambda lookup: lookup.get("edge")),
    ],
)
def test_copies_that_an_object_would_get_wrong_by_itself(drive, wrap, reach):
    result = drive(lambda rng: wrap(rng.normal()), selling(reach), varce.Fixed(2), 100)
    np.testing.assert_allclose(figures(result)[:3], tidy(drive, varce.Fixed(2), 100)[:3])


@pytest.mark.parametrize("name", ["shock", "_cache_size"])
def test_a_refill_of_any_attribute_is_seen(name):
    shop = type("Shop", (), {"shock": 0.0})()
    shop._cache_size = 0.0

    def outer(rng):
        vars(shop).pop("shock", None)
        if (x := rng.normal()) > 1 or name != "shock":
            setattr(shop, name, x * (x > 1))
        return shop

    result = in_blocks(outer, lambda rng, s: tidy_inner(rng, getattr(s, name)), varce.Fixed(2), 200)
    twin = in_blocks(lambda rng: (x := rng.normal()) * (x > 1), tidy_inner, varce.Fixed(2), 200)
    assert result == twin


def test_a_network_of_objects():
    @dataclasses.dataclass(eq=False)
    class Agent:
        friends: set

    def outer(rng):
        agents = [Agent(set()) for _ in range(1500)]
        for one, other in zip(agents, agents[1:] + agents[:1], strict=True):
            one.friends.add(other)
            other.friends.add(one)
        agents[0].stock = rng.normal()
        return agents[1]

    def inner(rng, agent):
        (owner,) = (friend for friend in agent.friends if hasattr(friend, "stock"))
        owner.stock = tidy_inner(rng, owner.stock)
        return owner.stock

    design = varce.Fixed(2)
    assert figures(by_simulate(outer, inner, design, 8)) == tidy(by_simulate, design, 8)


# Vectorized models.


def told(outer, inner, budget, design, batch=None, rng=0):
    study = varce.Study(outer, budget, design=design, rng=rng)
    while runs := study.ask():
        study.tell(runs.ids, inner(np.random.default_rng(runs.seeds), runs.scenarios, 1)[:, 0])
    return study.result()


both_drivers = pytest.mark.parametrize("drive", [varce.simulate, told])


@both_drivers
@every_batching
@pytest.mark.parametrize("order", "CF")
def test_a_column_and_its_view(drive, options, order):
    def outer(is_view, rng, k):
        state = np.array([normals(rng, k), np.ones(k)]).T.copy(order)
        return {"state": state, "position": state[:, 0] if is_view else state[:, 0].copy()}

    def inner(rng, s, n):
        s["state"] *= 2
        return noisy(rng, s["position"], n)

    result = drive(lambda rng, k: outer(True, rng, k), inner, 300, rng=0, **options)
    doubled = lambda rng, s, n: noisy(rng, 2 * s["position"], n)  # noqa: E731
    assert result == drive(lambda rng, k: outer(False, rng, k), doubled, 300, rng=0, **options)


@both_drivers
@every_batching
def test_an_arrow_table_with_the_text_of_polars(drive, options):
    def run(convert):
        def outer(rng, k):
            return convert(pl.DataFrame({"y": normals(rng, k), "kind": rng.choice(["a", "b"], k)}))

        def inner(rng, table, n):
            return noisy(rng, np.asarray(table["y"]) + (np.asarray(table["kind"]) == "a"), n)

        return drive(outer, inner, 300, rng=0, **options)

    assert run(pa.table) == run(lambda frame: pd.DataFrame(frame.to_dict(as_series=False)))


@both_drivers
@pytest.mark.parametrize("make", [np.array, list, pd.DataFrame, pl.Series, pa.array])
def test_the_error_for_a_table_as_outer_says_what_to_write(drive, make):
    def inner(rng, rows, n):
        return noisy(rng, np.ravel(rows), n) / 100

    names = {"table": make([-100.0, 100.0] * 50), "inner": inner, "n": 9, "np": np, "varce": varce}
    with pytest.raises(TypeError, match="outer must be a function") as caught:
        drive(names["table"], inner, 4000, design=varce.Fixed(2))
    sampled, whole = re.search(r"outer=(.*)\. To run.*: (.*)\.", str(caught.value)).groups()
    result = drive(eval(sampled, names), inner, 4000, design=varce.Fixed(2), rng=0)
    assert result.between == pytest.approx(1, abs=0.02)
    assert eval(whole, names).between == pytest.approx(1, abs=0.02)
