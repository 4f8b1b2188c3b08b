import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices

from varce import _core
from varce._simulation.model.copying import deep_copy
from varce._simulation.model.objects import reached_from
from varce._simulation.model.scenarios import select

scalars = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text()
arrays = st.lists(st.floats(), max_size=3).map(np.array)
trees = st.recursive(
    scalars | arrays,
    lambda parts: (
        st.lists(parts, max_size=3)
        | st.tuples(parts, parts)
        | st.dictionaries(scalars, parts, max_size=3)
    ),
    max_leaves=12,
)


@given(trees)
def test_both_copies_equal_the_standard_one_and_share_nothing(tree):
    box = [tree]
    for copied in _core.copy_plain(box), deep_copy(box):
        assert repr(copied) == repr(copy.deepcopy(box))
        assert not {id(part) for part in reached_from(copied) if type(part) is not tuple} & {
            id(part) for part in reached_from(box)
        }


def cycle():
    loop = []
    loop.append(loop)
    return loop


@pytest.mark.parametrize(
    "item",
    [[[]] * 2, cycle(), [0] * 1025, np.zeros(1025), {(1, 2): 3}, [{1}], np.array([None])],
    ids=lambda item: repr(item)[:20],
)
def test_the_core_leaves_what_is_not_a_small_plain_tree(item):
    assert _core.copy_plain(item) is NotImplemented
    assert pickle.dumps(deep_copy(item)) == pickle.dumps(copy.deepcopy(item))


def test_a_broadcast_array_stays_small_and_a_read_only_one_is_shared():
    row = np.arange(3.0)
    copied = deep_copy(np.broadcast_to(row, (10**12, 3)))
    row[0] = 9
    assert copied[-1].tolist() == [0, 1, 2]
    row.flags.writeable = False
    assert deep_copy(row) is row


def views_of(table, indices):
    return [table[index] for index in indices if isinstance(table[index], np.ndarray)]


def written_in_turn(views):
    for number, view in enumerate(views):
        view += 100 * (number + 1)
    return [view.tolist() for view in views]


@given(st.lists(basic_indices((4, 3, 5), allow_newaxis=True), max_size=4), st.sampled_from("CF"))
def test_writes_to_copies_of_views_meet_as_they_do_in_the_originals(indices, order):
    views = views_of(np.arange(60.0).reshape(4, 3, 5).copy(order), indices)
    copies = [deep_copy(views), _core.copy_plain(views)]
    found = [written_in_turn(each) for each in copies if each is not NotImplemented]
    assert found == [written_in_turn(views)] * len(found)


@given(
    st.lists(st.tuples(st.slices(3), st.slices(5)), min_size=1, max_size=3),
    st.permutations(range(3)),
    st.lists(st.integers(0, 3), min_size=1, max_size=6).map(np.array),
)
def test_columns_that_share_memory_still_do_in_the_rows_that_are_picked(slices, axes, rows):
    indices = [(slice(None), *each) for each in [(), *slices]]
    table = np.arange(60.0).reshape(4, 3, 5).transpose(axes).copy().transpose(np.argsort(axes))
    picked = select(dict(enumerate(views_of(table, indices))), 4, rows)
    assert written_in_turn(picked.values()) == written_in_turn(views_of(table[rows], indices))


def test_columns_of_a_large_table_are_copied_without_it():
    table = np.zeros((3, 10**5))
    assert all(column.base is None for column in deep_copy([table[:, 0], table[:, 1]]))
