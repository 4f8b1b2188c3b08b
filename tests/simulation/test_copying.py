import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from varce import _core
from varce._simulation.model.objects import DeepCopy, reached_from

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
    for copied in _core.copy_plain(box), DeepCopy()(box):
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
    assert pickle.dumps(DeepCopy()(item)) == pickle.dumps(copy.deepcopy(item))


def test_a_broadcast_array_stays_small_and_a_read_only_one_is_shared():
    row = np.arange(3.0)
    copied = DeepCopy()(np.broadcast_to(row, (10**12, 3)))
    row[0] = 9
    assert copied[-1].tolist() == [0, 1, 2]
    row.flags.writeable = False
    assert DeepCopy()(row) is row
