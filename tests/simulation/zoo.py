"""Objects that models put in their scenarios.

Each entry wraps an array of one number, and reads that number back. Many share the array's memory.
"""

import array
import collections
import copy
import ctypes
import dataclasses
import datetime
import decimal
import fractions
import functools
import io
import itertools
import operator
import pickle
import queue
import re
import threading
import time
import types
import weakref
from concurrent.futures import Future
from unittest import mock

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import simpy
import xarray as xr
from scipy import interpolate, optimize, sparse, spatial, stats


def first(x):
    return x[0]


def marked(thing, x):
    thing.x = x
    return thing


def mark(thing):
    return thing.x[0]


def subclass(base, **members):
    return type(f"Own{base.__name__}", (base,), members)


def with_own_init(base, *arguments):
    def init(self, x):
        base.__init__(self, *arguments)
        self.x = x

    return subclass(base, __init__=init), mark


def beside(make, use=lambda thing: None):
    """For an object that cannot hold the number."""
    return (lambda x: (x, make())), (lambda pair: (use(pair[1]), pair[0][0])[1])


class Plain:
    def __init__(self, x):
        self.x = x

    def read(self):
        return self.x[0]


class Delegate:
    def __init__(self, x):
        self.target = x

    def __getattr__(self, name):
        return getattr(self.target, name)

    def read(self):
        return self.target[0]


class NeedsArguments(Plain):
    def __new__(cls, x):
        return super().__new__(cls)


class Spread(tuple):
    def __new__(cls, *items):
        return super().__new__(cls, items)


class DropsState(Plain):
    def __getstate__(self):
        return {"x": None}


class CopiesItself(Plain):
    def __deepcopy__(self, memo):
        return CopiesItself(copy.deepcopy(self.x, memo))


class RefusesCopies(Plain):
    def __reduce__(self):
        raise pickle.PicklingError("not this one")


class Indexed:
    """Keys a table by IDs, which only its own protocol can mend in a copy."""

    def __init__(self, x):
        self.__setstate__({"items": [x]})

    def __setstate__(self, state):
        self.items = state["items"]
        self.places = {id(item): place for place, item in enumerate(self.items)}

    def read(self):
        return self.items[self.places[id(self.items[0])]][0]


@dataclasses.dataclass(frozen=True, slots=True)
class Frozen:
    x: object


class Struct(ctypes.Structure):
    _fields_ = (("x", ctypes.c_double),)


def refuse(*_):
    raise RuntimeError("not allowed")


def done(x):
    future = Future()
    future.set_result(x)
    return future


def queued(x):
    line = queue.Queue()
    line.put(x)
    return line


def running(x):
    env = marked(simpy.Environment(), x)
    env.process(env.timeout(1) for _ in range(2))
    return env


def graph(kind, x):
    made = nx.path_graph(3, kind)
    made.nodes[0]["x"] = x
    return made


def node(made):
    return made.nodes[0]["x"][0] + 0 * len(made.edges) * made.degree[1]


def frame(x):
    return pd.DataFrame({"x": x, "kind": ["a"]}, copy=False)


def from_polars(x):
    return pa.table(pl.DataFrame({"x": x, "kind": ["a"], "kinds": [["a", "b"]]}))


read = operator.methodcaller("read")
Point = collections.namedtuple("Point", ["y"])
Tuple, Array, Named = subclass(tuple), subclass(np.ndarray), subclass(Point)
Frame = subclass(pd.DataFrame)
Attributes = subclass(dict, __getattr__=dict.__getitem__)
Sealed = subclass(dict, __setitem__=refuse)
Hostile = subclass(Plain, __eq__=refuse, __bool__=refuse, __repr__=refuse, __len__=refuse)

STANDARD = {
    "array": (lambda x: array.array("d", x), first),
    "bytearray": (lambda x: bytearray(x.tobytes()), lambda b: np.frombuffer(b)[0]),
    "memoryview": (memoryview, first),
    "ChainMap": (lambda x: collections.ChainMap({}, {"x": x}), lambda m: m["x"][0]),
    "Counter": (lambda x: marked(collections.Counter("ab"), x), mark),
    "UserDict": (lambda x: collections.UserDict(x=x), lambda m: m["x"][0]),
    "UserList": (lambda x: collections.UserList([x]), lambda s: s[0][0]),
    "dict values": (lambda x: {0: x}.values(), lambda v: next(iter(v))[0]),
    "mapping proxy": (lambda x: types.MappingProxyType({0: x}), lambda m: m[0][0]),
    "own OrderedDict": with_own_init(collections.OrderedDict),
    "own defaultdict": with_own_init(collections.defaultdict, list),
    "own deque": with_own_init(collections.deque, [1], 3),
    "own set": with_own_init(set, [1]),
    "own list": with_own_init(list, [1]),
    "own namespace": with_own_init(types.SimpleNamespace),
    "own exception": with_own_init(ValueError),
    "keys as attributes": (lambda x: Attributes(x=x), mark),
    "sealed dict": (lambda x: Sealed(x=x), lambda m: m["x"][0]),
    "marked tuple": (lambda x: marked(Tuple([[1]]), x), mark),
    "marked namedtuple": (lambda x: marked(Named(1), x), mark),
    "tuple with its own __new__": (lambda x: Spread(x, 1), lambda t: t[0][0]),
    "marked partial": (lambda x: marked(functools.partial(sum, [1]), x), mark),
    "partial": (lambda x: functools.partial(first, x), operator.call),
    "closure": (lambda x: lambda: x[0], operator.call),
    "default argument": (lambda x: lambda x=x: x[0], operator.call),
    "method": (lambda x: Plain(x).read, operator.call),
    "compiled method": (lambda x: x.item, operator.call),
    "delegate": (Delegate, read),
    "__new__ with arguments": (NeedsArguments, read),
    "__getstate__": (DropsState, read),
    "__deepcopy__": (CopiesItself, read),
    "__setstate__": (Indexed, read),
    "__reduce__ that raises": (RefusesCopies, read),
    "methods that raise": (Hostile, read),
    "frozen dataclass": (Frozen, mark),
    "Future": (done, lambda f: f.result()[0]),
    "Queue": (queued, lambda q: q.queue[0][0]),
    "thread-local": (lambda x: marked(threading.local(), x), mark),
    "mock": (lambda x: mock.Mock(x=x), mark),
    "ctypes": (lambda x: Struct(x[0]), lambda s: s.x),
    "BytesIO": (lambda x: io.BytesIO(x.tobytes()), lambda f: np.frombuffer(f.getvalue())[0]),
    "Decimal": (lambda x: decimal.Decimal(x[0]), float),
    "Fraction": (lambda x: fractions.Fraction(x[0]), float),
    "weak proxy": (lambda x: (held := Plain(x), weakref.proxy(held)), lambda p: mark(p[1])),
    "weak set": (lambda x: (held := Plain(x), weakref.WeakSet([held])), lambda p: mark(*p[1])),
    "lru_cache": beside(lambda: functools.lru_cache(abs), lambda f: f(1)),
    "pattern": beside(lambda: re.compile("a"), lambda p: p.match("a")),
    "itemgetter": beside(lambda: operator.itemgetter(0)),
    "struct_time": beside(lambda: time.gmtime(0), lambda t: t.tm_zone),
    "time zone": beside(lambda: datetime.UTC),
    "cycle": beside(lambda: itertools.cycle([1])),
    "generator": beside(lambda: (each for each in [1])),
    "Event": beside(threading.Event, lambda e: e.is_set()),
    "Condition": beside(threading.Condition),
}
NUMPY = {
    "marked array": (lambda x: marked(np.zeros(2).view(Array), x), mark),
    "subclass": (lambda x: x.view(Array), first),
    "masked": (lambda x: np.ma.array(x, mask=[False]), first),
    "recarray": (lambda x: x.view([("x", float)]).view(np.recarray), mark),
    "record": (lambda x: x.view([("x", float)])[0], lambda r: r["x"]),
    "no dimensions": (lambda x: x.reshape(()), float),
    "broadcast": (lambda x: np.broadcast_to(x, (10**4, 3)), lambda b: b[-1, -1]),
    "cells": (lambda x: np.array([x, None], object), lambda c: c[0][0]),
    "fields of cells": (lambda x: np.array([(x,)], [("x", object)]), lambda c: c["x"][0][0]),
    "poly1d": (np.poly1d, lambda p: p(0)),
    "Polynomial": (np.polynomial.Polynomial, lambda p: p(0)),
    "vectorize": beside(lambda: np.vectorize(abs), lambda f: f([1])),
    "dates": beside(lambda: np.arange(3).astype("M8[D]")),
    "finfo": beside(lambda: np.finfo(float)),
}
SCIPY = {
    "norm": (stats.norm, lambda law: law.mean()[0]),
    "norm by keyword": (lambda x: stats.norm(loc=x), lambda law: law.mean()[0]),
    "multivariate_normal": (stats.multivariate_normal, lambda d: d.mean[0] + 0 * d.pdf(0)),
    "multivariate_t": (stats.multivariate_t, lambda law: law.loc[0]),
    "matrix_normal": (lambda x: stats.matrix_normal(x[None]), lambda law: law.mean[0, 0]),
    "rv_discrete": (lambda x: stats.rv_discrete(values=(x, [1])), lambda law: law.xk[0]),
    "rv_histogram": beside(lambda: stats.rv_histogram(([1], [0, 1])), lambda law: law.mean()),
    "gaussian_kde": beside(lambda: stats.gaussian_kde([0, 1, 3]), lambda law: law(0)),
    "wishart": beside(lambda: stats.wishart(3, np.eye(2)), lambda law: law.mean()),
    "test result": beside(
        lambda: stats.linregress([0, 1, 3], [0, 2, 1]), lambda r: r.intercept_stderr
    ),
    "csr": (lambda x: sparse.csr_array((x, [0], [0, 1])), lambda m: (m @ [1.0])[0]),
    "dok": (lambda x: sparse.dok_array(x[None]), lambda m: m[0, 0]),
    "lil": (lambda x: sparse.lil_array(x[None]), lambda m: m[0, 0]),
    "PPoly": (lambda x: interpolate.PPoly(x[None], [0, 1]), lambda f: float(f(0))),
    "interp1d": beside(lambda: interpolate.interp1d([0, 1], [0, 1]), lambda f: f(0)),
    "grid": beside(
        lambda: interpolate.RegularGridInterpolator([[0, 1]], [0.0, 1]), lambda f: f([0])
    ),
    "KDTree": (lambda x: spatial.KDTree(x[None]), lambda tree: tree.data[0, 0]),
    "Rotation": beside(spatial.transform.Rotation.identity, lambda r: r.as_quat()),
    "OptimizeResult": (lambda x: optimize.OptimizeResult(x=x), mark),
}
if hasattr(stats, "Normal"):
    SCIPY["Normal"] = (
        lambda x: stats.Normal(mu=x, sigma=2),
        lambda d: (d.mean() + 0 * d.moment(2))[0],
    )
TABLES = {
    "DataFrame": (frame, mark),
    "own DataFrame": (lambda x: Frame({"x": x}), mark),
    "marked DataFrame": (lambda x: marked(pd.DataFrame(), Plain(x)), lambda f: mark(f.x)),
    "attrs": (lambda x: (f := frame([0]), f.attrs.update(x=x))[0], lambda f: f.attrs["x"][0]),
    "Series": (lambda x: pd.Series(x, copy=False), first),
    "Series of arrays": (lambda x: pd.Series([x], dtype=object), lambda s: s[0][0]),
    "Index": (lambda x: pd.Index(x, copy=False), first),
    "MultiIndex": (lambda x: pd.MultiIndex.from_arrays([x, ["a"]]), lambda i: i[0][0]),
    "Categorical": (pd.Categorical, first),
    "nullable": (lambda x: pd.array(x, "Float64"), first),
    "groupby": (lambda x: frame(x).groupby("kind"), lambda g: g["x"].sum().iloc[0]),
    "rolling": (lambda x: frame(x)["x"].rolling(1), lambda r: r.max().iloc[0]),
    "loc": (lambda x: frame(x).loc, lambda loc: loc[0, "x"]),
    "offset": beside(pd.offsets.BDay),
    "Interval": beside(lambda: pd.Interval(0, 1)),
    "NA": beside(lambda: pd.NA),
    "polars": (lambda x: pl.DataFrame({"x": x, "kind": ["a"]}), lambda f: f["x"][0]),
    "polars Series": (pl.Series, first),
    "LazyFrame": (lambda x: pl.LazyFrame({"x": x}), lambda f: f.collect()["x"][0]),
    "polars group_by": (lambda x: pl.DataFrame({"x": x}).group_by("x"), lambda g: g.len()["x"][0]),
    "expression": beside(lambda: pl.col("x") + 1, lambda e: e * 2),
    "polars Schema": beside(lambda: pl.Schema({"x": pl.Float64}), lambda s: s.names()),
    "Arrow": (lambda x: pa.table({"x": x}), lambda t: t["x"][0].as_py()),
    "Arrow from polars": (from_polars, lambda t: t["x"][0].as_py()),
    "RecordBatch": (lambda x: from_polars(x).to_batches()[0], lambda t: t["x"][0].as_py()),
    "Arrow array": (pa.array, lambda a: a[0].as_py()),
    "Arrow buffer": (pa.py_buffer, lambda b: np.frombuffer(b)[0]),
    "Arrow scalar": (lambda x: pa.scalar(x[0]), lambda s: s.as_py()),
    "Arrow schema": beside(lambda: pa.schema({"x": pa.float64()})),
    "DataArray": (lambda x: xr.DataArray(x, {"t": [3]}), lambda a: float(a.sel(t=3))),
    "Dataset": (lambda x: xr.Dataset({"x": ("t", x)}, {"t": [3]}), lambda d: float(d.x.sel(t=3))),
    "Variable": (lambda x: xr.Variable("t", x), lambda v: v.values[0]),
    "coordinates": beside(lambda: xr.DataArray([1], {"t": [3]}).coords, lambda c: c["t"]),
    "xarray groupby": beside(lambda: xr.DataArray([1], {"t": [3]}).groupby("t"), lambda g: g.sum()),
}
MODELS = {
    "Environment": (lambda x: marked(simpy.Environment(), x), mark),
    "running Environment": (running, mark),
    "Resource": (lambda x: marked(simpy.Resource(simpy.Environment()), x), mark),
    "Graph": (functools.partial(graph, nx.Graph), node),
    "MultiDiGraph": (functools.partial(graph, nx.MultiDiGraph), node),
    "subgraph": (lambda x: graph(nx.Graph, x).subgraph([0, 1]), node),
    "node view": (lambda x: graph(nx.Graph, x).nodes, lambda nodes: nodes[0]["x"][0]),
}
ZOO = STANDARD | NUMPY | SCIPY | TABLES | MODELS
