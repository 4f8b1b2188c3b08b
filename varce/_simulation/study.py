"""The driver for a model that runs elsewhere: it hands out runs, and takes their values."""

from __future__ import annotations

import math
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np

from varce import _checks, _storage
from varce._result.cautions import warn_of
from varce._simulation.blocks import Block
from varce._simulation.designs import Design
from varce._simulation.document import Document, Location, read_document, write_document
from varce._simulation.journal import Journal, open_journal
from varce._simulation.model import check_callback
from varce._simulation.outputs import Names, read_names, reordered
from varce._simulation.planner import Planner
from varce._simulation.progress import Progress
from varce._simulation.runs import Runs, read_told, refuse_runs, seeds_for
from varce._simulation.scenarios import same_fingerprint
from varce._simulation.settings import read_settings
from varce._simulation.stage_runs import (
    Drawn,
    draw_pool,
    pool_size,
    reduce_round,
    reduce_selections,
    scenarios_of,
    seed_owners,
    simulated_part,
)
from varce._types import Array, Floats

MAX_VALUES = 10**8  # A study keeps every one.
# The fingerprint of the round's scenarios once it is asked for, those of the first round if they
# came from rng, and the outputs once any is told.
_FRESH_NOTES = {"scenarios": None, "first": None, "told": False, "names": None}
_OTHER_OUTER = "outer gives other scenarios than when this study began"
_OTHER_SCENARIOS = (
    "outer gives other scenarios than when this stage was first asked for, so its runs would be "
    "mixed up. It must be the same function, and take every random number from rng. The runs that "
    "were handed out then can still be told."
)
_OTHER_PICKS = (
    "outer or proxy gives other numbers than when this stage was first asked for, and Frugal needs "
    "them again to weight its runs. Both must be the same functions, with no random numbers but "
    "those of rng. Every value that was told before is kept."
)


class Study:
    """A nested simulation whose model you run yourself: `ask` for runs, and `tell` their values.

    The result does not depend on the order of the calls, or on how the runs are grouped in them.

    Parameters
    ----------
    outer, budget, design, outer_cost, rtol, vectorized, rng
        As in `simulate`. A run is one inner draw. ``Adaptive(stages=3)`` asks for three batches.
    checkpoint : path, optional
        A file in which each `tell` is kept before it returns. The same call, in any process,
        carries on from it. A larger `budget` extends a study of `Adaptive`, `Frugal`
        or `Fixed`.

    Notes
    -----
    A study keeps every value. It does not keep its scenarios, but draws them again, so `outer` must
    take its random numbers from `rng`.

    References
    ----------
    The manual's page "A simulator that runs elsewhere".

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
            _checks.at_most("the budget of a Study", float(self._settings.budget.total), MAX_VALUES)
        check_callback("outer", outer, self._settings.vectorized)
        self._outer = outer
        self._location = None if checkpoint is None else Location.of(checkpoint)
        self._lock = threading.Lock()
        self._document = Document(self._settings.entropy, Progress(), _FRESH_NOTES)
        self._values = np.empty((0, 1))  # A row for each ID. NaN marks an open run.
        self._n_told = self._last_part = 0
        self._drawn: Drawn | None = None
        self._outer_confirmed = False
        with self._turn() as journal:
            planner = Planner(self._settings, self._document.progress)
            planner.advance()
            if planner.progress.cohorts != self._document.progress.cohorts:  # A larger budget.
                self._refuse_other_outer()
            self._store(journal, self._document._replace(progress=planner.progress))

    @property
    def finished(self) -> bool:
        """Whether no run is left to ask for."""
        with self._turn():
            return self._document.progress.finished

    def ask(self, limit: int | None = None) -> Runs:
        """The present stage's runs that have no value yet. A run is handed out until it is told.

        Parameters
        ----------
        limit : int, optional
            The most to hand out.

        Returns
        -------
        Runs
            Empty, and so false, once the study has finished.
        """
        limit = None if limit is None else _checks.whole("limit", limit, 1)
        with self._turn() as journal:
            block = Planner(self._settings, self._document.progress).whole_round()
            open_runs = np.flatnonzero(np.isnan(self._values[block.start :, 0]))[:limit]
            ids = block.start + open_runs
            if not ids.size:
                return Runs(ids, [], ids.copy())
            scenarios = scenarios_of(self._round(journal, block), block, open_runs)
            owners = block.start + seed_owners(block, open_runs)
            return Runs(ids, scenarios, seeds_for(owners, self._document.entropy))

    def tell(self, ids: Any, values: Any) -> None:
        """Takes the values of some runs, in any order. A call that raises an error takes none.

        Parameters
        ----------
        ids : array_like of int
            Leave out a run that failed, and it will be asked for again.
        values : array_like
            One for each. Many outputs come in shape (runs, m), or as a dict or a dataframe. Telling
            a run the same value twice does no harm.
        """
        ids, names, values = read_told(ids, values)
        if not ids.size:
            return
        with self._turn() as journal:
            document = self._document
            if document.notes["told"]:
                order = reordered(range(values.shape[1]), names, self._names)
                values = values[:, list(order)]
            else:
                document = _noting(document, told=True, names=names)
            ids, values = self._new_among(ids, values)
            if not ids.size:
                return
            if self._n_told + ids.size == len(self._values):
                document = self._after_round(journal, document, ids, values)
            self._store(journal, document)
            if journal:
                journal.append(ids, values)
            else:
                self._note(ids, values)

    def result(self) -> Any:
        """The estimate from the finished stages. It warns of each caution.

        Returns
        -------
        Estimate, or Estimates for many outputs
        """
        with self._turn():
            progress = self._document.progress
        if not progress.rounds_done:
            raise ValueError(
                f"no stage has finished yet: {len(self._values) - self._n_told} runs of the first "
                "still have no value"
            )
        try:
            same_outer = self._is_same_outer()
        except Exception as error:  # A result has to open where the model cannot run.
            warnings.warn(f"the study cannot be checked against outer: {error!r}", stacklevel=2)
            same_outer = True
        other = f"The result is another model's: {_OTHER_OUTER}. Start afresh with another path."
        estimate = Planner(self._settings, progress).estimate(*[other] * (not same_outer))
        warn_of(estimate.cautions)
        return estimate

    @property
    def _names(self) -> Names:
        return read_names(self._document.notes["names"])

    def _new_among(self, ids: Array, values: Floats) -> tuple[Array, Floats]:
        refuse_runs(ids, ids >= len(self._values), "is unknown")
        distinct, first, place = np.unique(ids, return_index=True, return_inverse=True)
        twice = (values != values[first][place]).any(axis=1)
        refuse_runs(ids, twice, "is given two different values")
        values, earlier = values[first], self._values[distinct]
        new = np.isnan(earlier[:, 0])
        refuse_runs(
            distinct, ~new & (values != earlier).any(axis=1), "already has a different value"
        )
        return distinct[new], values[new]

    def _after_round(
        self, journal: Journal | None, document: Document, ids: Array, values: Floats
    ) -> Document:
        """What the last values of a round lead to. Nothing is changed yet."""
        planner = Planner(self._settings, document.progress)
        block = planner.whole_round()
        draws = np.empty((values.shape[1], len(self._values) - block.start))
        draws[:] = self._values[block.start :].T
        draws[:, ids - block.start] = values.T
        names = read_names(document.notes["names"])
        drawn = self._round(journal, block) if block.recipe else None
        try:
            if drawn:
                for reduction in reduce_selections(block, drawn, names, draws):
                    planner.take(reduction)
            else:
                planner.take(reduce_round(block, names, draws, self._settings.method))
            planner.advance()
        except ValueError as error:
            raise ValueError(
                f"{error}. That counts the values told earlier, so a change of unit needs a new "
                "Study, with another checkpoint. Nothing was taken."
            ) from None
        return _noting(document._replace(progress=planner.progress), scenarios=None)

    def _round(self, journal: Journal | None, whole: Block) -> Drawn:
        """The round's scenarios. Each process draws them anew, and has to get the same ones."""
        if self._drawn is None or self._drawn.round != whole.round:
            if whole.round:
                self._refuse_other_outer()
            pool = self._pool(whole.round, pool_size(whole))
            drawn = simulated_part(pool, whole, self._settings, self._document.entropy)
            now, before = drawn.fingerprint(), self._document.notes["scenarios"]
            if before is None:
                notes: dict[str, Any] = {"scenarios": now}
                if pool.seeded and not whole.round:
                    notes["first"] = {"count": pool_size(whole), "scenarios": pool.fingerprint()}
                self._store(journal, _noting(self._document, **notes))
            elif not same_fingerprint(now, before):
                raise ValueError(_OTHER_PICKS if whole.recipe else _OTHER_SCENARIOS)
            self._drawn, self._outer_confirmed = drawn, True
        return self._drawn

    def _pool(self, number: int, k: int) -> Drawn:
        return draw_pool(self._outer, k, number, self._settings.vectorized, self._document.entropy)

    def _is_same_outer(self) -> bool:
        """Whether it repeats the first round's scenarios, if any outer could."""
        first = self._document.notes["first"]
        if first is not None and not self._outer_confirmed:
            now = self._pool(0, first["count"]).fingerprint()
            self._outer_confirmed = same_fingerprint(now, first["scenarios"])
        return first is None or self._outer_confirmed

    def _refuse_other_outer(self) -> None:
        if not self._is_same_outer():
            raise ValueError(
                f"{_OTHER_OUTER}, so two models would be mixed. It must be the same function, and "
                "take every random number from rng. For another model, pass another checkpoint."
            )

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
        _checks.at_most("the number of values in a Study", math.prod(_shape(document)), MAX_VALUES)
        if journal is None:
            self._adopt(document)
        elif document is not self._document:
            journal.write_document(write_document(document, self._settings))

    def _catch_up(self, journal: Journal, name: str) -> None:
        text = journal.read_document()
        if text is None:
            if self._values.size or not journal.is_empty():
                raise ValueError(f"{name} was removed or emptied while the study was under way")
            return
        document = read_document(text, self._settings, name)
        with _storage.reading(name):
            if self._values.size and document.entropy != self._document.entropy:
                raise ValueError("it was replaced by that of another study")
            if document.notes["scenarios"] is not None:
                _storage.stored_number(document.notes["scenarios"])
            if (first := document.notes["first"]) is not None:
                _checks.at_most("its scenarios", _storage.stored_count(first["count"]), MAX_VALUES)
                _storage.stored_number(first["scenarios"])
            _checks.at_most("its number of values", math.prod(_shape(document)), MAX_VALUES)
            if not isinstance(document.notes["told"], bool):
                raise ValueError("it does not say whether any value has been told")
            self._adopt(document)
            for number, ids, values in journal.parts_after(self._last_part, self._values.shape[1]):
                self._note(ids, values)
                self._last_part = number
            if self._n_told < document.progress.round_start:
                raise ValueError("some values of its finished stages are gone")

    def _adopt(self, document: Document) -> None:
        if _shape(document) != self._values.shape:
            values = np.full(_shape(document), np.nan)
            values[: len(self._values)] = self._values
            self._values = values
        self._document = document

    def _note(self, ids: Array, values: Floats) -> None:
        self._n_told += int(np.count_nonzero(np.isnan(self._values[ids, 0])))
        self._values[ids] = values

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Study cannot be pickled. Give it a checkpoint, and open that elsewhere.")

    def __repr__(self) -> str:
        with self._turn():
            state = "finished" if self._document.progress.finished else "under way"
            waiting = len(self._values) - self._n_told
            return f"<Study, {state}: {self._n_told:,} runs told, {waiting:,} open>"


def _noting(document: Document, **notes: Any) -> Document:
    return document._replace(notes=document.notes | notes)


def _shape(document: Document) -> tuple[int, int]:
    """Of the values of all the runs that have been planned."""
    return document.progress.round_end, len(read_names(document.notes["names"]) or [None])
