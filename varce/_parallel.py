"""Runs blocks of work anywhere, and always takes their results in order."""

from __future__ import annotations

import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Self, TypeVar

from varce import _checks

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_WORKERS = 2**16
EXECUTOR_WINDOW = 32  # An executor does not say how wide it is.


def count_workers(workers: Any) -> int:
    if type(workers) is int and workers == 1:
        return 1
    if _checks.finite("workers", workers) == -1:
        usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
        return len(usable) or os.cpu_count() or 1
    if workers < 1:
        raise ValueError(f"workers must be at least 1, or -1 for all CPUs; got {workers!r}")
    return _checks.whole("workers", workers, 1, MAX_WORKERS)


def check_executor(executor: Any) -> None:
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(f"executor must be a concurrent.futures.Executor; got {executor!r}")


class Abandoned(Exception):
    """Ends a task whose result no one is waiting for."""


def check_running(stopping: threading.Event | None) -> None:
    if stopping is not None and stopping.is_set():
        raise Abandoned


class Pool:
    """The threads of one call, or the caller's executor. A cached pool would hang after a fork."""

    def __init__(self, workers: int, executor: Executor | None = None) -> None:
        self._executor = executor
        self._window = 2 * workers if workers > 1 else EXECUTOR_WINDOW
        #: Set when the call is over, for long tasks on this pool's own threads to watch.
        self.stopping: threading.Event | None = None
        if executor is None and workers > 1:
            from concurrent.futures import ThreadPoolExecutor

            self._executor = ThreadPoolExecutor(workers, "varce")
            self.stopping = threading.Event()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._executor is not None and self.stopping is not None:
            self.stopping.set()
            # Ctrl-C should not have to wait for a slow model to return.
            self._executor.shutdown(wait=kind is not KeyboardInterrupt, cancel_futures=True)

    def each(
        self,
        work: Callable[[Item], Result],
        items: Iterable[Item],
        take: Callable[[Result], object],
    ) -> None:
        """Call take(work(item)) in order. A generator would mangle a task's StopIteration."""
        if self._executor is None:
            for item in items:
                take(work(item))
            return
        in_flight: deque[Future[Result]] = deque()
        try:
            for item in items:
                if len(in_flight) == self._window:
                    take(in_flight.popleft().result())
                if self.stopping is None:
                    in_flight.append(self._executor.submit(work, item))
                else:  # Carries np.errstate and the like into the thread.
                    context = contextvars.copy_context()
                    in_flight.append(self._executor.submit(context.run, work, item))
            while in_flight:
                take(in_flight.popleft().result())
        finally:
            for future in in_flight:
                future.cancel()
