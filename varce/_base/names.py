"""Users' labels and names as text, for reports and for messages."""

import datetime
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def as_python(value: Any) -> Any:
    """Returns a NumPy scalar as Python's own, or as text if it is a time that none can hold."""
    if not isinstance(value, np.datetime64 | np.timedelta64):
        return value.item() if isinstance(value, np.generic) else value
    item = value.item()
    if type(item) is int:  # Python's times end at microseconds.
        coarse = value.astype(f"{value.dtype.kind}8[us]")
        return coarse.item() if coarse == value else str(value)
    return item


def label_text(label: Any, zone: bool = True) -> str:
    """Returns a user's label for a table or a picture. A time goes without its trailing zeros."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = as_python(label)
    if isinstance(label, tuple):
        return f"({', '.join(label_text(part, zone) for part in label)})"
    if not isinstance(label, datetime.datetime):
        return str(label)
    text = label.replace(tzinfo=None).isoformat(" ").removesuffix(":00").removesuffix(" 00:00")
    return f"{text} {label.tzname() or f'{label:%z}'}" if zone and label.tzinfo else text


def quoted(name: Any) -> str:
    """Returns the same for a sentence, in which text needs quotes."""
    return repr(str(name)) if isinstance(name, str) else label_text(name)


def listed(names: Sequence[Any], most: int, text: Callable[[Any], str] = quoted) -> str:
    """Returns the first few names, with dots for any others."""
    return ", ".join(map(text, names[:most])) + (", ..." if len(names) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
