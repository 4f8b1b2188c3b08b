"""How much memory this process could still get, where the system says."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

_CGROUPS, _OWN = Path("/sys/fs/cgroup"), Path("/proc/self")
_ALWAYS_ALLOWED = 2**24  # Bytes. Asking the system would take longer than a small fit.


def check_memory(needed: float, subject: str, advice: str) -> None:
    """Refuses at once what would otherwise end in a kill by the system, perhaps much later."""
    if needed > _ALWAYS_ALLOWED and needed > (room := min(_rooms(), default=math.inf)):
        raise ValueError(
            f"{subject} needs {needed / 2**30:.3g} GB of memory, and this process can have "
            f"{max(room, 0) / 2**30:.3g} GB more. {advice}"
        )


def _rooms() -> Iterator[float]:
    """Yields what each limit leaves, in bytes."""
    if sys.platform == "win32":
        yield _room_on_windows()
        return
    try:
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        physical = page * os.sysconf("SC_PHYS_PAGES")
    except (ImportError, ValueError):  # Not every system says.
        return
    mapped = resident = data = 0
    with suppress(OSError):
        mapped, resident, _, _, _, data, _ = (
            page * int(n) for n in (_OWN / "statm").read_text().split()
        )
    for limit in physical, *_container_limits():
        yield limit - resident
    for kind, used in (resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            yield limit - used


def _room_on_windows() -> int:
    """Returns the smaller of the machine's memory and what this process can still commit."""
    import ctypes

    status = (ctypes.c_uint64 * 8)(64)  # A MEMORYSTATUSEX, which starts with its size in bytes.
    cast(Any, ctypes).windll.kernel32.GlobalMemoryStatusEx(status)
    _, physical, _, _, uncommitted, *_ = status
    return int(min(physical, uncommitted))


def _container_limits() -> Iterator[int]:
    """Yields those of this process's control group and its ancestors, in version 2 or 1."""
    with suppress(OSError):
        for line in (_OWN / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            root, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            for folder in Path(path.lstrip("/"), name).parents:
                with suppress(OSError, ValueError):  # It may be hidden, or say "max".
                    yield int((_CGROUPS / root / folder / name).read_text())
