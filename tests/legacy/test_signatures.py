"""A call that was written against a release must still bind."""

import json

import pytest
from signatures import RECORD, signatures


def still_binds(old, new):
    old_names, new_names = ([each.strip("*=") for each in both] for both in (old, new))
    positional = [each.strip("=") for each in old if not each.startswith("*")]
    required, was_required = (
        {each.strip("*") for each in both if not each.endswith("=")} for both in (new, old)
    )
    return (
        [each.strip("=") for each in new[: len(positional)]] == positional
        and set(old_names) <= set(new_names)
        and required <= was_required
    )


def test_released_names_and_parameters_stay():
    released, now = json.loads(RECORD.read_text()), signatures()
    assert released.keys() - now.keys() == set()
    assert [name for name, old in released.items() if old and not still_binds(old, now[name])] == []


@pytest.mark.parametrize(
    "new",
    [
        ["a", "b="],
        ["b=", "a", "*c="],
        ["a", "*b=", "*c="],
        ["a", "b", "*c="],
        ["a", "b=", "*c=", "*d"],
    ],
)
def test_a_break_is_seen(new):
    old = ["a", "b=", "*c="]
    assert still_binds(old, ["a", "b=", "d=", "*c="])
    assert not still_binds(old, new)
