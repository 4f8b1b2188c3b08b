"""Runs blocks of work anywhere, and always takes their results in order."""

from __future__ import annotations

import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from varce._base import checks

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

MAX_WORKERS = 2**16
EXECUTOR_WINDOW = 32  # An executor does not say how wide it is.
_ONE_WAIT = 0.1  # Seconds.


def count_workers(workers: Any) -> int:
    if type(workers) is int and workers == 1:
        return 1
    if checks.finite("workers", workers) == -1:
        usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
        return len(usable) or os.cpu_count() or 1
    if workers < 1:
        raise ValueError(f"workers must be at least 1, or -1 for all CPUs; got {workers!r}")
    return checks.whole("workers", workers, 1, MAX_WORKERS)


def check_executor(executor: Any) -> None:
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(f"executor must be a concurrent.futures.Executor; got {executor!r}")


class Abandoned(Exception):
    """Ends a task whose result no one is waiting for."""


def check_running(stopping: threading.Event | None) -> None:
    if stopping is not None and stopping.is_set():
        raise Abandoned


def _await(future: Future[Any]) -> None:
    """Waits in short steps, since on Windows Ctrl-C does not end a wait."""
    while not future.done():
        with suppress(TimeoutError):
            future.exception(_ONE_WAIT)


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
        work: Callable[[Item], Outcome],
        items: Iterable[Item],
        take: Callable[[Outcome], object],
    ) -> None:
        """Calls take(work(item)) in order. A generator would mangle a task's StopIteration."""
        self.each_with_item(work, items, lambda _, result: take(result))

    def each_with_item(
        self,
        work: Callable[[Item], Outcome],
        items: Iterable[Item],
        take: Callable[[Item, Outcome], object],
    ) -> None:
        if self._executor is None:
            for item in items:
                take(item, work(item))
            return
        in_flight: deque[tuple[Item, Future[Outcome]]] = deque()

        def take_first() -> None:
            item, future = in_flight[0]
            if self.stopping is not None:
                _await(future)
            result = future.result()
            in_flight.popleft()
            take(item, result)

        try:
            for item in items:
                if len(in_flight) == self._window:
                    take_first()
                in_flight.append((item, self._submit(self._executor, work, item)))
            while in_flight:
                take_first()
        finally:
            for _, future in in_flight:
                future.cancel()

    def map(self, work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        results: list[Outcome] = []
        self.each(work, items, results.append)
        return results

    def _submit(
        self, executor: Executor, work: Callable[[Item], Outcome], item: Item
    ) -> Future[Outcome]:
        if self.stopping is None:
            # Dask hands back the result of any equal call that it still holds, even if a file
            # that the model reads has changed since. The token makes every call a new one.
            return executor.submit(_run_afresh, work, item, os.urandom(16).hex())
        # NumPy 1 keeps its error state by thread, and not in the context.
        run = contextvars.copy_context().run
        return executor.submit(run, _run_under, _error_state(), work, item)


def _run_afresh(work: Callable[[Item], Outcome], item: Item, token: str) -> Outcome:
    return work(item)


def _error_state() -> dict[str, Any]:
    return {"call": np.geterrcall(), **np.geterr()}


def _run_under(state: dict[str, Any], work: Callable[[Item], Outcome], item: Item) -> Outcome:
    if state == _error_state():  # In NumPy 1, setting the default undoes other threads' states.
        return work(item)
    with np.errstate(**state):
        return work(item)
