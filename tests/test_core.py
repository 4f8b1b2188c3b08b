"""The core's own entries, given what the Python layer would never pass. None may crash."""

from itertools import groupby

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from support import grouped

from varce import _core, reference
from varce._distribution.tails import tail_table
from varce._oneway.tallies.moments import Moments

REFUSALS = (ValueError, TypeError, OverflowError, BufferError)
REFUSED = object()
lengths = st.integers(0, 40)
doubles = arrays("f8", lengths)
anything = arrays(st.sampled_from(["f8", "f4", "i8", "u1", ">f8"]), array_shapes(min_side=0))
sizes = arrays(
    "i8", st.integers(0, 8), elements=st.integers(-1, 9) | st.integers(-(2**63), 2**63 - 1)
)
long_sizes = arrays("i8", st.integers(200, 2000), elements=st.integers(0, 9), fill=st.just(3))
tables = arrays("f8", st.tuples(st.integers(0, 9), st.sampled_from([4, 4, 4, 3])))
methods = st.sampled_from(_core.METHODS)


# Inputs of which the core must take every one, so that refusing everything cannot pass.
tame = st.floats(-1e6, 1e6).map(lambda x: round(x, 3))
tame_values = arrays("f8", st.integers(1, 10).map(lambda k: 4 * k), elements=tame)
tame_tables = arrays("f8", (5, 4), elements=st.integers(1, 9).map(float))


def attempt(function, *arguments):
    """The function's result, or REFUSED. What a test then asserts is not swallowed."""
    try:
        return function(*arguments)
    except REFUSALS:
        return REFUSED


def exercise(tally):
    assert _core.restore(*tally.export()).n_groups == tally.n_groups
    attempt(tally.merge, tally)
    moments = attempt(tally.moments)
    assert moments is REFUSED or Moments._make(moments).within >= 0


@given(doubles | anything, sizes | st.integers(), methods, st.floats(), st.floats())
def test_of_values(values, sizes, method, start, origin):
    tally = attempt(_core.Tally.of_values, values, sizes, method, start, origin)
    if tally is not REFUSED:
        assert tally.n_obs == values.size
        exercise(tally)


@given(tame_values, methods)
def test_tame_values_are_taken(values, method):
    tally = _core.restore(*_core.Tally.of_values(values, 2, method).export())
    found = Moments._make(tally.moments())
    wanted = reference.fit(values, [2] * (values.size // 2), method)
    assert (found.between, found.within) == pytest.approx(wanted, abs=1e-9 * values.var())


@given(st.lists(st.integers(1, 12), max_size=300), st.integers(-9, 9), st.sampled_from("df"))
def test_sizes_must_cover_the_values_exactly(sizes, excess, dtype):
    values, sizes = np.ones(max(sum(sizes) + excess, 0), dtype), np.array(sizes, np.int64)
    if values.size == sizes.sum():
        assert _core.Tally.of_values(values, sizes, "anova").n_obs == values.size
    else:
        with pytest.raises(_core.Rejected, match=str(_core.BAD_SIZE)):
            _core.Tally.of_values(values, sizes, "anova")


def test_two_timescale_blocks_merge_in_any_grouping():
    values = grouped([3] * 30)
    first, second, third = (
        _core.Tally.of_values(values[start : start + 30], 3, "2ts", start) for start in (0, 30, 60)
    )
    second.merge(third)
    first.merge(second)
    assert first.moments()[0] == pytest.approx(reference.fit(values, [3] * 30, "2ts")[0], 1e-12)


def test_the_moments_behind_the_robust_intervals():
    table = grouped([5] * 7).reshape(7, 5)
    moments = Moments._make(_core.Tally.of_values(table, 5, "anova").moments())
    assert moments.free_within == pytest.approx(table.var(axis=1, ddof=1).var(ddof=1) / 7)
    assert (moments.noise_share, moments.effective_groups) == pytest.approx((1 / 5, 7))


@given(tables, tables, doubles | anything, methods)
def test_group_tables(table, other, values, method):
    attempt(_core.extend_group, table, values)
    attempt(_core.join_tables, table, other)
    tally, added = attempt(_core.Tally.of_table, table, method), _core.Tally(method)
    assert (attempt(added.add_table, table) is REFUSED) == (tally is REFUSED)
    assert added.n_groups == (0 if tally is REFUSED else np.count_nonzero(table[:, 0]))
    attempt(added.moments)


@given(tame_tables, tame_tables, tame_values, methods)
def test_tame_tables_are_taken(table, other, values, method):
    count = table[:, 0].sum() + other[:, 0].sum() + values.size
    _core.extend_group(table, values)
    _core.join_tables(table, other)
    tally = _core.Tally.of_table(table, method)
    assert (tally.n_groups, tally.n_obs) == (5, count)
    assert Moments._make(tally.moments()).ss_within == pytest.approx(table[:, 3].sum())


@given(doubles | anything)
def test_try_add_group(values):
    tally = _core.Tally()
    assert tally.try_add_group(values) == (tally.n_obs == values.size > 0)


@given(methods, st.lists(st.tuples(st.integers(-1, 2**40), *[st.floats()] * 9), max_size=20))
def test_restore(method, rows):
    tally = attempt(_core.restore, method, 0, 0, [0] * 8, rows)
    counted = all(size >= 1 and count >= 1 for size, count, *_ in rows)
    total = sum(size * count for size, count, *_ in rows)
    if not counted or not 2**52 < total < 2**54:
        assert (tally is not REFUSED) == (counted and total <= 2**52)
    if tally is not REFUSED:
        assert len(tally.export().rows) == len({row[0] for row in rows})
        attempt(tally.moments)


@given(sizes | long_sizes, st.integers(-(2**63), 2**63 - 1) | st.sampled_from([0, 9, 3000]))
def test_cut_blocks(sizes, most):
    cuts = attempt(_core.cut_blocks, sizes, most)
    assert (cuts is REFUSED) == ((sizes < 1).any() or sum(sizes.tolist()) > 2**53)
    if cuts is not REFUSED:
        groups, values = np.transpose(cuts)
        np.testing.assert_array_equal(values, np.append(0, sizes.cumsum())[groups])
        assert groups[-1] == sizes.size
        assert ((np.diff(values) <= most) | (np.diff(groups) == 1)).all()


@given(sizes | long_sizes)
def test_survey_sizes(sizes):
    total, equal = _core.survey_sizes(sizes)
    assert equal == (len(set(sizes)) == 1)
    assert total == sum(sizes.tolist()) or (total is None and not all(0 < n < 2**49 for n in sizes))
    assert total is None or (sizes > 0).all()


@given(arrays(st.sampled_from(list("bBhHiIlL")), lengths), st.integers(-3, 3), st.integers(0, 300))
def test_scatter(codes, low, span):
    table = np.zeros((span, 4))
    outcome = attempt(_core.scatter, np.ones(codes.size), codes, low, table, np.zeros((span, 4)))
    fits = span > 0 and all((code - low) % 2**64 < span for code in codes.tolist())
    assert (outcome is not REFUSED) == fits
    if fits:
        np.testing.assert_array_equal(table[:, 0], np.bincount(codes.astype(int) - low, None, span))


@given(
    arrays(st.sampled_from(list("bHiQ")), lengths, elements=st.integers(0, 1)), st.integers(1, 40)
)
def test_find_runs(codes, room):
    sizes, heads = np.zeros(room, np.int64), np.zeros(room, codes.dtype)
    count, runs = _core.find_runs(codes, sizes, heads), len(list(groupby(codes)))
    assert count == (runs if runs <= room else -1)
    if count >= 0:
        np.testing.assert_array_equal(heads[:count].repeat(sizes[:count]), codes)


@given(arrays("u1", st.tuples(lengths, st.integers(0, 20)), elements=st.integers(0, 1)), lengths)
def test_encode(keys, room):
    outcome = attempt(_core.encode, keys, *np.empty((2, room), np.int64))
    assert (outcome is REFUSED) == (room != len(keys) or keys.size == 0)
    if keys.size:
        codes, first_rows = np.empty((2, len(keys)), np.int64)
        assert _core.encode(keys, codes, first_rows) == len(np.unique(keys, axis=0))
        np.testing.assert_array_equal(keys[first_rows[codes]], keys)


def test_wide_keys_that_share_a_digest_stay_distinct():
    scrambled_one = 0x9E3779B97F4A7C15 ^ 0x9E3779B9  # The second word undoes the first.
    keys = np.array([[0, 0], [1, scrambled_one]], np.uint64).view(np.uint8)
    assert _core.encode(keys, *np.empty((2, 2), np.int64)) == 2


@given(doubles, st.floats(), doubles, st.floats(), st.floats(), st.integers(0, 3000))
def test_bin_sums(z, scale, edges, low, high, pieces):
    table, out = tail_table(3), np.zeros((2, edges.size + 1))
    if attempt(_core.bin_sums, z, scale, edges, table, out) is not REFUSED:
        assert not (out[0, :-1] < 0).any()
    damaged = table._replace(low=low, high=high, pieces=table.pieces[:pieces])
    attempt(_core.bin_sums, z, scale, edges, damaged, out)


@given(tame_values, tame_values.map(np.unique))
def test_tame_bins_are_summed(z, edges):
    out = np.zeros((2, edges.size + 1))
    _core.bin_sums(np.sort(z), 1e4, edges, tail_table(3), out)
    assert out[0].sum() == pytest.approx(z.size)


@given(arrays("f8", (3, 2)), st.floats(), st.floats(), arrays("f8", 2), st.booleans())
def test_invert(terms, top_rate, top_share, x, density):
    out = np.full(2, -1.0)
    _core.invert(terms, top_rate, top_share, 0, x, density, out)
    assert not (out < 0).any()


@pytest.mark.parametrize(
    "call",
    [
        lambda: _core.Tally().merge(None),
        lambda: _core.Tally.of_table(None, "anova"),
        lambda: _core.Tally.of_values(None, 1, "anova"),
        lambda: _core.Tally.of_values(np.frombuffer(bytes(9), "f8", offset=1), 1, "anova"),
        lambda: _core.scatter(np.ones(1), np.ones(1), 0, np.zeros((2, 4)), np.zeros((2, 4))),
    ],
)
def test_wrong_types(call):
    with pytest.raises(TypeError, match=r"None|aligned array of a native type"):
        call()
