"""The caution for a table whose columns share their noise."""

import pickle
from itertools import permutations, product

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from columns import NOISES, is_flagged, trust
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import assert_rate_at_least, awkward, cautioned, peak_memory, seeds

import varce
from varce import _core, reference
from varce._input.forms import Contiguous
from varce._oneway.tallies import column_effect


def table_of(shape, shared, seed=0):
    rng = np.random.default_rng(seed)
    columns = shared * np.cos(2.0 * np.arange(shape[1]))
    return 20 + rng.normal(size=(shape[0], 1)) + columns + rng.normal(size=shape)


def gaps_in(table):
    return np.random.default_rng(1).random(table.shape) < 0.2


FORMS = {
    "array": lambda t: varce.fit(t),
    "dataframe": lambda t: varce.fit(pd.DataFrame(t).to_numpy()),
    "by columns": lambda t: varce.fit(np.asfortranarray(t)),
    "floats": lambda t: varce.fit(t.astype("f4")),
    "big-endian": lambda t: varce.fit(t.astype(">f8")),
    "unaligned": lambda t: varce.fit(awkward(t.ravel(), "f8", "unaligned").reshape(t.shape)),
    "huge integers": lambda t: varce.fit(2**62 + (5 * t).astype(np.int64)),
    "0 or 1": lambda t: varce.fit(t > 20),
    "heavy tails": lambda t: varce.fit(np.exp(2 * t)),
    "lists": lambda t: varce.fit(t.tolist()),
    "list of arrays": lambda t: varce.fit(list(t)),
    "polars lists": lambda t: varce.fit(pl.Series(t.tolist())),
    "arrow lists": lambda t: varce.fit(pa.array(t.tolist())),
    "sizes": lambda t: varce.fit(t.ravel(), sizes=[t.shape[1]] * len(t)),
    "NaN": lambda t: varce.fit(np.where(gaps_in(t), np.nan, t), nan_policy="omit"),
    "masked": lambda t: varce.fit(
        np.ma.masked_invalid(np.where(gaps_in(t), np.inf, t)), nan_policy="omit"
    ),
    "an empty column": lambda t: varce.fit(np.c_[t[:, 0] * np.nan, t], nan_policy="omit"),
    "two outputs": lambda t: varce.fit(np.stack([t, t], axis=-1))[1],
    "five outputs": lambda t: varce.fit(np.stack([t] * 5, axis=-1), method="reml")[4],
    "named outputs": lambda t: varce.fit(
        pd.DataFrame(dict.fromkeys("abcd", t.ravel())), sizes=[t.shape[1]] * len(t)
    )["c"],
    "2ts": lambda t: varce.fit(t, method="2ts"),
    "group_effects": lambda t: varce.group_effects(t).estimate,
}


@pytest.mark.parametrize("shape", [(100, 5), (14_000, 5), (8, 9000)])
@pytest.mark.parametrize("fit", FORMS.values(), ids=FORMS)
def test_every_form_of_table_is_inspected(fit, shape):
    assert is_flagged(fit(table_of(shape, shared=1.5)))
    assert not is_flagged(fit(table_of(shape, shared=0)))


def test_the_same_seeds_in_every_scenario():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(100, 1)) + rng.normal(0, 3, (1, 5))
    result = varce.fit(table)
    assert is_flagged(result)
    assert not cautioned(result, "Gather more groups")
    assert pickle.loads(pickle.dumps(result)).cautions == result.cautions


def test_means_that_agree_too_well_name_shared_seeds():
    labelled = varce.fit(table_of((100, 5), shared=10).ravel(), np.arange(500) // 5)
    assert cautioned(labelled, "share their seeds")
    assert not cautioned(labelled, "Gather more groups")


def test_each_of_many_outputs_has_its_own_caution():
    sharing = np.arange(40) % 7 == 0
    tables = [table_of((30, 4), 2 * shared, seed) for seed, shared in enumerate(sharing)]
    result = varce.fit(np.stack(tables, axis=-1))
    assert [is_flagged(each) for each in result] == sharing.tolist()
    assert cautioned(result, "6 outputs (0, 7, 14, ...): The table's columns differ")
    assert pickle.loads(pickle.dumps(result)).cautions == result.cautions
    assert result.between == pytest.approx([varce.fit(table).between for table in tables])


def test_ragged_and_labelled_values_have_no_columns():
    table = np.sort(table_of((100, 5), shared=0))
    assert cautioned(varce.fit(table), "merely sorted")
    assert not is_flagged(varce.fit(table.ravel(), np.arange(500) // 5))
    assert not is_flagged(varce.fit(table.ravel(), sizes=[5] * 98 + [4, 6]))


def test_sharing_is_seen_beyond_the_first_rows():
    assert is_flagged(varce.fit(np.r_[table_of((50_000, 4), 0), table_of((50_000, 4), 1)]))


def test_a_large_table_is_not_copied():
    table = np.zeros((4, 10**6), np.float32).T
    assert peak_memory(lambda: column_effect.has_column_effect(Contiguous(table, 4))) < 10**6


@pytest.mark.parametrize("shape", [(3, 2), (4, 3), (9, 5), (30, 17)])
def test_the_core_agrees_with_the_reference(shape):
    table = np.exp(table_of(shape, shared=0.5))
    table[1] = 0.1
    found = _core.row_agreement(table, shape[1])
    assert found == pytest.approx(reference.row_agreement(table))
    table[0, 2:] = table[-1, 2::2] = np.nan
    found = _core.row_agreement(*column_effect._with_gaps_filled(table))
    assert found == pytest.approx(reference.row_agreement(table))


@given(seeds, st.integers(2, 11), st.integers(3, 9), st.sampled_from([1, 2, -1]), st.booleans())
def test_the_core_takes_any_height_and_strides(seed, height, width, step, is_transposed):
    room = np.random.default_rng(seed).exponential(size=(22, 22))
    table = (room.T if is_transposed else room)[::step, ::step][:height, :width]
    assert _core.row_agreement(table, width) == pytest.approx(reference.row_agreement(table))


def test_the_score_is_standard_over_all_orders_of_each_row():
    first, *rest = np.array([[0, 0, 1, 9.0], [0, 1, 0, 0], [3, 1, 2, 7]])
    tables = (np.array([first, *rows]) for rows in product(*map(permutations, rest)))
    scores, bounds = np.transpose([_core.row_agreement(table, 4) for table in tables])
    assert (scores.mean(), scores.var()) == pytest.approx((0, 1))
    assert stats.skew(scores) < bounds.min()


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.slow
def test_false_alarms_are_rare(noise):
    rng, shapes = np.random.default_rng(0), [(10, 3), (100, 2), (3, 100), (30, 30)] * 500
    alarms = [
        column_effect.has_column_effect(Contiguous(NOISES[noise](rng, s), s[1])) for s in shapes
    ]
    assert_rate_at_least(np.logical_not(alarms), 0.998)


def test_mild_sharing_is_covered_or_flagged():
    rng = np.random.default_rng(0)
    covered, _, either = np.transpose([trust(rng, (100, 5), 0.3) for _ in range(200)])
    assert covered.mean() < 0.9
    assert_rate_at_least(either, 0.95)
