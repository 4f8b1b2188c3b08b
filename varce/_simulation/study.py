"""The driver for a model that runs elsewhere: it hands out runs, and takes their values."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np

from varce import _checks, _storage
from varce._result.cautions import warn_of
from varce._result.estimate import Estimate
from varce._simulation.blocks import Block
from varce._simulation.designs import Design
from varce._simulation.document import Document, Location, read_document, write_document
from varce._simulation.independence import inspect_draws
from varce._simulation.journal import Journal, open_journal
from varce._simulation.model import check_callback
from varce._simulation.planner import Planner
from varce._simulation.progress import Progress
from varce._simulation.reduction import Reduction, tally_table
from varce._simulation.runs import Runs, read_told, refuse_runs, seeds_for
from varce._simulation.scenarios import draw_scenarios, fingerprint, same_fingerprint, select
from varce._simulation.settings import read_settings
from varce._streams import stream
from varce._types import Array, Floats

MAX_RUNS = 10**8  # A study keeps every value.


class Study:
    """A nested simulation whose model you run yourself: `ask` for runs, and `tell` their values.

    The result does not depend on the order of the calls, or on how the runs are grouped in them.

    Parameters
    ----------
    outer, budget, design, outer_cost, rtol, vectorized, rng
        As in `simulate`. A run is one inner draw. ``Adaptive(stages=3)`` asks for three batches.
    checkpoint : path, optional
        A file in which each `tell` is kept before it returns. The same call, in any process,
        carries on from it. A larger `budget` extends a study of `Adaptive` or `Fixed`.

    Examples
    --------
    >>> import numpy as np
    >>> study = varce.Study(lambda rng, k: rng.normal(0, 2, k), 20_000, rng=0)
    >>> while runs := study.ask():
    ...     noise = [np.random.default_rng(seed).normal() for seed in runs.seeds]
    ...     study.tell(runs.ids, runs.scenarios + noise)
    >>> round(study.result().between)
    4
    """

    def __init__(
        self,
        outer: Callable[..., Any],
        budget: float,
        *,
        design: Design | None = None,
        outer_cost: float = 0.0,
        rtol: float | None = None,
        vectorized: bool = True,
        rng: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        self._settings = read_settings(
            budget=budget,
            design=design,
            outer_cost=outer_cost,
            rtol=rtol,
            vectorized=vectorized,
            rng=rng,
            few_rounds=True,
        )
        if rtol is None and not outer_cost:
            _checks.at_most("the budget of a Study", float(self._settings.budget.total), MAX_RUNS)
        check_callback("outer", outer, self._settings.vectorized)
        self._outer = outer
        self._location = None if checkpoint is None else Location.of(checkpoint)
        self._lock = threading.Lock()
        self._document = Document(self._settings.entropy, Progress(), {"scenarios": None})
        self._values = np.empty(0)  # By ID. NaN marks an open run.
        self._n_told = self._last_part = 0
        self._drawn: tuple[int, Any] | None = None  # A round's number, and its scenarios.
        with self._turn() as journal:
            planner = Planner(self._settings, self._document.progress)
            planner.advance()
            self._store(journal, self._document._replace(progress=planner.progress))

    @property
    def finished(self) -> bool:
        """Whether no run is left to ask for."""
        with self._turn():
            return self._document.progress.finished

    def ask(self, limit: int | None = None) -> Runs:
        """The present stage's runs that have no value yet, or the first `limit` of them.

        A run is handed out again until it is told. The result is empty, and so false, once the
        study has finished.
        """
        limit = None if limit is None else _checks.whole("limit", limit, 1)
        with self._turn() as journal:
            block = Planner(self._settings, self._document.progress).whole_round()
            open_runs = np.flatnonzero(np.isnan(self._values[block.start :]))[:limit]
            ids = block.start + open_runs
            if not ids.size:
                return Runs(ids, [], ids.copy())
            sizes, counts = np.transpose(block.cohorts)
            rows = np.searchsorted(np.repeat(sizes, counts).cumsum(), open_runs, "right")
            k = int(counts.sum())
            scenarios = select(self._scenarios(journal, block.round, k), k, rows)
            return Runs(ids, scenarios, seeds_for(ids, self._document.entropy))

    def tell(self, ids: Any, values: Any) -> None:
        """Takes the values of some runs, in any order. A call that raises an error takes none.

        Leave out a run that failed, and it will be asked for again. Telling a run the same value
        twice does no harm.
        """
        ids, values = read_told(ids, values)
        with self._turn() as journal:
            ids, values = self._new_among(ids, values)
            if not ids.size:
                return
            document = self._document
            if self._n_told + ids.size == self._values.size:
                document = self._after_round(ids, values)
            if journal:
                journal.append(ids, values)
            else:
                self._note(ids, values)
            self._store(journal, document)

    def result(self) -> Estimate:
        """The estimate from the stages that have finished. It warns of each of its `cautions`."""
        with self._turn():
            progress = self._document.progress
        if not progress.milestones:
            raise ValueError(
                f"no stage has finished yet: {self._values.size - self._n_told} runs of the first "
                "still have no value"
            )
        estimate = Planner(self._settings, progress).estimate()
        warn_of(estimate.cautions)
        return estimate

    def _new_among(self, ids: Array, values: Floats) -> tuple[Array, Floats]:
        refuse_runs(ids, ids >= self._values.size, "is unknown")
        distinct, first, place = np.unique(ids, return_index=True, return_inverse=True)
        refuse_runs(ids, values != values[first][place], "is given two different values")
        values, earlier = values[first], self._values[distinct]
        new = np.isnan(earlier)
        refuse_runs(distinct, ~new & (values != earlier), "already has a different value")
        return distinct[new], values[new]

    def _after_round(self, ids: Array, values: Floats) -> Document:
        """What the last values of a round lead to. Nothing is changed yet."""
        planner = Planner(self._settings, self._document.progress)
        block = planner.whole_round()
        draws = self._values[block.start :].copy()
        draws[ids - block.start] = values
        planner.take(_reduce_round(block, draws, self._settings.method))
        planner.advance()
        return self._document._replace(progress=planner.progress, notes={"scenarios": None})

    def _scenarios(self, journal: Journal | None, number: int, k: int) -> Any:
        """The round's scenarios. Each process draws them anew, and has to get the same ones."""
        if self._drawn is None or self._drawn[0] != number:
            rng = stream(self._document.entropy, (number, 0))
            scenarios = draw_scenarios(self._outer, rng, k, self._settings.vectorized)
            now, before = fingerprint(scenarios), self._document.notes["scenarios"]
            if before is None:
                self._store(journal, self._document._replace(notes={"scenarios": now}))
            elif not same_fingerprint(now, before):
                raise ValueError(
                    "outer gives other scenarios than when this stage was first asked for, so its "
                    "runs would be mixed up. It must be the same function, and take every random "
                    "number from rng. The runs that were handed out then can still be told."
                )
            self._drawn = number, scenarios
        return self._drawn[1]

    @contextmanager
    def _turn(self) -> Iterator[Journal | None]:
        """Shuts out other threads and processes, and first reads what they have written."""
        with self._lock:
            if self._location is None:
                yield None
                return
            with open_journal(self._location) as journal:
                self._catch_up(journal, self._location.name)
                yield journal

    def _store(self, journal: Journal | None, document: Document) -> None:
        """With a file, memory follows only once the file has been read back."""
        _checks.at_most("the number of runs in a Study", document.progress.round_end, MAX_RUNS)
        if journal is None:
            self._adopt(document)
        elif document is not self._document:
            journal.write_document(write_document(document, self._settings))

    def _catch_up(self, journal: Journal, name: str) -> None:
        text = journal.read_document()
        if text is None:
            if self._values.size or next(journal.parts_after(0), None):
                raise ValueError(f"{name} was removed or emptied while the study was under way")
            return
        document = read_document(text, self._settings, name)
        with _storage.reading(name):
            if self._values.size and document.entropy != self._document.entropy:
                raise ValueError("it was replaced by that of another study")
            if document.notes["scenarios"] is not None:
                _storage.stored_number(document.notes["scenarios"])
            _checks.at_most("its number of runs", document.progress.round_end, MAX_RUNS)
            self._adopt(document)
            for number, ids, values in journal.parts_after(self._last_part):
                self._note(ids, values)
                self._last_part = number
            if self._n_told < document.progress.round_start:
                raise ValueError("some values of its finished stages are gone")

    def _adopt(self, document: Document) -> None:
        if more := document.progress.round_end - self._values.size:
            self._values = np.append(self._values, np.full(more, np.nan))
        self._document = document

    def _note(self, ids: Array, values: Floats) -> None:
        self._n_told += int(np.count_nonzero(np.isnan(self._values[ids])))
        self._values[ids] = values

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Study cannot be pickled. Give it a checkpoint, and open that elsewhere.")

    def __repr__(self) -> str:
        with self._turn():
            state = "finished" if self._document.progress.finished else "under way"
            waiting = self._values.size - self._n_told
            return f"<Study, {state}: {self._n_told:,} runs told, {waiting:,} open>"


def _reduce_round(block: Block, draws: Floats, method: str) -> Reduction:
    tables, start = [], 0
    for cohort in block.cohorts:
        tables.append((draws[start : start + cohort.n_obs].reshape(-1, cohort.size), start))
        start += cohort.n_obs
    tallies = [tally_table(table, method, block.start + start) for table, start in tables]
    return Reduction(tallies, inspect_draws(max((table for table, _ in tables), key=np.size)))
