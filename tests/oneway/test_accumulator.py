import copy
import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same, awkward_sizes, grouped, numbers, seeds

import varce
from varce._oneway import accumulator as accumulator_module

both_methods = pytest.mark.parametrize("method", ["anova", "2ts"])


def filled(method="anova"):
    accumulator = varce.Accumulator(method)
    accumulator.add_groups([[1, 2, 4], [7], [3, 5]])
    return accumulator


@both_methods
def test_every_way_of_adding_equals_fit(method):
    sizes = [3, 1, 600, 4, 4, 2, 5, 1, 40_000, 70_000, 9]
    groups = np.split(grouped(sizes), np.cumsum(sizes)[:-1])
    accumulator = varce.Accumulator(method)
    accumulator.add_group(groups[0])
    accumulator.add_group(groups[1].tolist())
    accumulator.add_group(np.repeat(groups[2], 2)[::2])
    early = accumulator.result()
    accumulator.add_groups(np.array(groups[3:5]))
    accumulator.add_summaries(
        [2, 5], *zip(*[(g.mean(), g.var(ddof=1)) for g in groups[5:7]], strict=True)
    )
    accumulator.add_groups(np.concatenate(groups[7:9]), sizes=sizes[7:9])
    accumulator = pickle.loads(pickle.dumps(accumulator))
    accumulator.add_group(groups[9])
    accumulator.add_groups([groups[10]])
    result, expected = accumulator.result(), varce.fit(groups, method=method)
    assert_same(result, expected, rtol=1e-11)
    assert [*result.confidence_interval()] == pytest.approx([*expected.confidence_interval()])
    assert_same(early, varce.fit(groups[:3], method=method))
    assert early.f_test().df == (2, 601)


@given(awkward_sizes, st.sampled_from([0, 1e12]), st.integers(1, 6), seeds)
def test_any_split_and_merge_equals_one_pass(sizes, offset, count, seed):
    groups = np.split(grouped(sizes, seed) + offset, np.cumsum(sizes)[:-1])
    rng, parts = np.random.default_rng(seed), [varce.Accumulator() for _ in range(count)]
    for group in groups:
        parts[rng.integers(count)].add_group(group)
    result, expected = sum(parts, varce.Accumulator()).result(), varce.fit(groups)
    slack = 1e-12 * expected.total
    assert numbers(result)[:2] == pytest.approx(numbers(expected)[:2], rel=0, abs=slack)
    assert result.standard_error**2 == pytest.approx(
        expected.standard_error**2, 1e-12, slack**2 * 1e10
    )


def test_add_leaves_both_and_merge_changes_one():
    a, b = filled(), filled()
    assert ((a + b).n_groups, a.n_groups, b.n_groups) == (6, 3, 3)
    alias = a
    a += b
    a.merge(a)
    assert (alias.n_groups, alias.n_obs, b.n_groups) == (12, 24, 3)


@pytest.mark.parametrize("methods", [("2ts", "2ts"), ("anova", "2ts"), ("2ts", "anova")])
def test_two_timescale_cannot_merge(methods):
    with pytest.raises(ValueError, match="depends on the order"):
        filled(methods[0]) + filled(methods[1])


@both_methods
@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda a: a.add_group(np.array([1, np.nan])), "NaN.*Nothing was added"),
        (lambda a: a.add_group(np.array([np.inf])), "infinite"),
        (lambda a: a.add_group(np.ma.array([1.0, 2], mask=[0, 1])), "missing"),
        (lambda a: a.add_group(np.array([1e200, 1e200])), "out of the range"),
        (lambda a: a.add_group(np.array([])), "one value or more"),
        (lambda a: a.add_group(np.ones((2, 2))), "use add_groups"),
        (lambda a: a.add_groups(np.append(np.ones(1_999_999), np.nan).reshape(-1, 2)), "NaN"),
        (lambda a: a.add_groups([1, 2], sizes=[3]), "add up to 3"),
        (lambda a: a.add_summaries([2, 2], [1, 2], [1, -1]), "negative"),
        (lambda a: a.add_summaries([2**53 - 2], [1], [1]), "above the limit"),
    ],
)
def test_a_rejected_add_changes_nothing(method, add, message):
    accumulator = filled(method)
    with pytest.raises(ValueError, match=message):
        add(accumulator)
    assert accumulator.to_dict() == filled(method).to_dict()


def test_misuse():
    with pytest.raises(ValueError, match="accumulator has 0 groups"):
        varce.Accumulator().result()
    with pytest.raises(ValueError, match="method must be one of"):
        varce.Accumulator("pairs")
    with pytest.raises(TypeError, match="other must be an Accumulator"):
        filled().merge(filled().result())


@both_methods
def test_round_trips_are_exact(method):
    for accumulator in (filled(method), varce.Accumulator(method)):
        restored = varce.Accumulator.from_dict(json.loads(json.dumps(accumulator.to_dict())))
        twins = [restored, copy.copy(accumulator), accumulator]
        for twin in twins:
            twin.add_groups([[0.1, 0.7], [9, 3, 1]])
        assert twins[0].result() == twins[1].result() == twins[2].result()


@both_methods
def test_shared_between_threads(method):
    sizes = [1 + i % 50 for i in range(400)]
    groups = np.split(grouped(sizes), np.cumsum(sizes)[:-1])
    accumulator = filled(method)

    def work(start):
        for i in range(start, 400, 8):
            accumulator.add_group(groups[i])
            accumulator.add_groups(groups[i + 1 : i + 2])
            accumulator.result()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(0, 8, 2)))
    result, expected = accumulator.result(), varce.fit([[1, 2, 4], [7], [3, 5], *groups])
    assert (result.n_obs, result.within) == (expected.n_obs, pytest.approx(expected.within))
    assert result.between == pytest.approx(
        expected.between, rel=1e-12 if method == "anova" else 0.1
    )


def test_a_large_ordered_batch_ends_while_another_thread_keeps_writing(monkeypatch):
    """The other thread gets in a group each time that the batch is being summed."""
    accumulator, table = filled("2ts"), grouped([4] * 50).reshape(50, 4)
    real, intrusions = accumulator_module.tally_contiguous, []

    def interrupted(*arguments, **options):
        intrusions.append(np.array([1.0, 8.0]))
        assert len(intrusions) < 5
        accumulator.add_group(intrusions[-1])
        return real(*arguments, **options)

    monkeypatch.setattr(accumulator_module, "tally_contiguous", interrupted)
    accumulator.add_groups(table)
    expected = varce.fit([[1, 2, 4], [7], [3, 5], *intrusions, *table], method="2ts")
    assert_same(accumulator.result(), expected)


def test_an_empty_batch_changes_nothing():
    accumulator = filled("2ts")
    accumulator.add_groups([])
    accumulator.add_groups(np.ones((0, 3)))
    accumulator.add_groups([], sizes=[])
    assert accumulator.to_dict() == filled("2ts").to_dict()
