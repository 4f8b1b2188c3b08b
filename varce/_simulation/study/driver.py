"""The driver for a model that runs elsewhere: it hands out runs, and takes their values."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np

from varce._base import checks
from varce._base.types import Array, Floats
from varce._oneway.results.stacking import EstimateOrEstimates
from varce._report.cautions import Caution, warn_of
from varce._simulation.arguments import read_settings
from varce._simulation.checkpoint.document import Document, Location
from varce._simulation.engine.planner import Planner
from varce._simulation.engine.progress import Progress
from varce._simulation.engine.settings import Design
from varce._simulation.model.calls import check_callback
from varce._simulation.model.draws import Names, dump_names, is_numbered, reordered
from varce._simulation.study.handouts import Handouts, scenarios_of, seeds_of
from varce._simulation.study.runs import Runs, read_ids, read_told
from varce._simulation.study.store import MAX_VALUES, FileStore, Store
from varce._simulation.study.tables import joined

_START_AGAIN = (
    "If the earlier values were wrong, take them back: study.forget(study.told()[0].ids)."
)


class Study:
    """A nested simulation whose model you run yourself: `ask` for runs, and `tell` their values.

    The result does not depend on the order of the calls, or on how the runs are grouped in them.

    Parameters
    ----------
    outer, budget, design, outer_cost, rtol, vectorized, rng
        As in `simulate`. A run is one inner draw. ``Adaptive(stages=3)`` asks for three batches.
    checkpoint : path, optional
        An SQLite file to which `tell` saves its values before it returns. Make the same
        ``Study(...)`` call in any process to carry on from it. A larger `budget` extends a study
        of `Adaptive`, `Frugal` or `Fixed`.

    Notes
    -----
    A study keeps every value. It does not keep its scenarios, but draws them again, so `outer` must
    take its random numbers from `rng`.

    References
    ----------
    The manual: docs/external.md.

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
            budget, design, outer_cost, rtol, vectorized, rng, few_rounds=True
        )
        if rtol is None and not outer_cost:
            checks.at_most("the budget of a Study", float(self._settings.budget.total), MAX_VALUES)
        check_callback("outer", outer, self._settings.vectorized)
        self._store = (
            Store(self._settings)
            if checkpoint is None
            else FileStore(self._settings, Location.of(checkpoint))
        )
        self._handouts = Handouts(outer, self._store)
        self._warned_round = -1
        with self._store.turn():
            whole = self._store.document.progress.whole_round
            if self._store.document.extended and self._handouts.end(whole) == whole.start:
                self._handouts.refuse_other_outer()

    @property
    def finished(self) -> bool:
        """Whether no run is left to ask for."""
        with self._store.turn():
            return self._store.document.progress.finished

    def ask(self, limit: int | None = None) -> Runs:
        """Returns the present stage's runs that have no value yet, even if handed out before.

        Parameters
        ----------
        limit : int, optional
            The largest number of runs to return. By default, all are returned.

        Returns
        -------
        Runs
            Empty, and so false, once the study has finished.
        """
        limit = None if limit is None else checks.whole("limit", limit, 1)
        if self.finished:  # That needs no writing.
            return _no_runs()
        with self._store.turn(writing=True):
            whole = self._store.document.progress.whole_round
            ids = self._store.ledger.open_ids(limit)
            if not ids.size:
                return _no_runs()
            scenarios = scenarios_of(self._handouts.picks(whole).scenarios, whole, ids)
            self._handouts.record(whole, int(ids[-1]) + 1)
            return self._runs(ids, scenarios)

    def tell(self, ids: Any, values: Any) -> None:
        """Records the values of some runs, in any order. If it raises an error, none is stored.

        Parameters
        ----------
        ids : array_like of int
            The IDs that `ask` gave the runs. Leave out a run that failed, and `ask` will return it
            again, with the same scenario and seed.
        values : array_like
            The model's output for each ID. Many outputs come in shape (runs, m), or with names: as
            a dict or a dataframe of columns, or as a record for each run. Telling the same value
            twice does no harm.

        Warns
        -----
        UserWarning
            If this study never handed the runs out. It takes their values all the same, so that
            saved batches can be told to a new study with the same arguments.
        """
        ids, names, values = read_told(ids, values)
        if not ids.size:
            return
        store = self._store
        with store.turn(writing=True):
            document = store.document
            if document.notes["told"]:
                names, values = store.names, values[:, _order_of(names, store.names, values)]
            else:
                document = _noting(document, told=True, names=dump_names(names))
            ids, values = store.ledger.new_among(ids, values)
            if not ids.size:
                return
            self._warn_unless_handed_out(ids)
            if store.ledger.n_told + ids.size == len(store.ledger):
                document = document._replace(progress=self._after_round(names, ids, values))
            store.add(document, ids, values)

    def told(self) -> tuple[Runs, Any]:
        """Returns every run that has a value, and the values as they were told.

        Returns
        -------
        runs : Runs
            In the order of their IDs. If `outer` cannot draw their scenarios again, there is a
            warning, and `runs.scenarios` is None.
        values : ndarray, or a dict of them for outputs that have names
        """
        with self._store.turn():
            ids, names = self._store.ledger.told_ids(), self._store.names
            values = self._store.ledger.values[ids]
            try:
                scenarios = self._scenarios_again(ids)
            except Exception as error:  # The values have to come out where the model cannot run.
                warnings.warn(f"the scenarios cannot be drawn again: {error!r}", stacklevel=2)
                scenarios = None
            runs = self._runs(ids, scenarios)
        if names is None or is_numbered(names):
            return runs, values if names else values[:, 0]
        return runs, dict(zip(names, np.ascontiguousarray(values.T), strict=True))

    def forget(self, ids: Any) -> None:
        """Takes back the values of some runs, so that they are asked for again.

        Parameters
        ----------
        ids : array_like of int
            The runs whose values to remove. Any that have no value are ignored. Runs of a finished
            stage can be forgotten only if no later stage is left with a value. Once every value is
            forgotten, the study accepts a different set of outputs.

        Notes
        -----
        Use this to correct a mistake. Forgetting a run because it is extreme biases the answer.
        A stage is planned from those before it, so after reopening one, ask for the next again,
        and discard the runs that it handed out before.
        """
        ids, store = read_ids(ids), self._store
        with store.turn(writing=True):
            store.ledger.refuse_unknown(ids)
            ids, document = ids[store.ledger.is_told[ids]], store.document
            if not ids.size:
                return
            kept = np.setdiff1d(store.ledger.told_ids(), ids)
            if ids.min() < document.progress.round_start:
                document = _reopening(document, self._reopened(int(ids.min()), kept))
            document = _noting(document, erasures=document.notes["erasures"] + 1)
            if not kept.size:
                document = _noting(document, told=False, names=None)
            store.replace(document, kept, store.ledger.values[kept])

    def result(self) -> EstimateOrEstimates:
        """Returns the estimate from the finished stages. It warns of each caution.

        Returns
        -------
        Estimate, or Estimates for many outputs
        """
        with self._store.turn():
            progress, ledger = self._store.document.progress, self._store.ledger
            if not progress.rounds_done:
                raise ValueError(
                    f"no stage has finished yet: {len(ledger) - ledger.n_told} runs of the first "
                    "still have no value"
                )
            try:
                fault = self._handouts.other_outer()
            except Exception as error:  # A result has to open where the model cannot run.
                warnings.warn(f"the study cannot be checked against outer: {error!r}", stacklevel=2)
                fault = None
        other = Caution(
            "other model",
            f"The result is another model's: {fault}. Start afresh with another path.",
        )
        estimate = Planner(self._settings, progress).estimate(*([other] if fault else []))
        warn_of(estimate.cautions)
        return estimate

    def _warn_unless_handed_out(self, ids: Array) -> None:
        whole = self._store.document.progress.whole_round
        strangers = ids[ids >= self._handouts.end(whole)]
        if strangers.size and self._warned_round != whole.round:
            warnings.warn(
                f"this study never handed out {strangers.size:,} of the runs told, such as ID "
                f"{strangers[0]}. Their values are valid only if they come from a study with the "
                "same outer, arguments and rng. If not, forget them.",
                stacklevel=3,
            )
            self._warned_round = whole.round

    def _after_round(self, names: Names, ids: Array, values: Floats) -> Progress:
        """Returns the progress that the last values of a round lead to."""
        before, whole = self._store.document.progress, self._store.document.progress.whole_round
        draws = np.empty((values.shape[1], len(self._store.ledger) - whole.start))
        draws[:] = self._store.ledger.values[whole.start :].T
        draws[:, ids - whole.start] = values.T
        if whole.recipe.technique:  # Its estimate needs the scenarios, asked for or not.
            self._handouts.picks(whole)
            self._handouts.record(whole, 0)
        try:
            planner = Planner(self._settings, self._handouts.with_draws(before, names, draws))
            planner.advance()
        except ValueError as error:
            raise ValueError(
                f"{str(error).rstrip('.')}. That counts the values told earlier. {_START_AGAIN} "
                "Nothing was changed."
            ) from None
        self._store.keep_round(before)
        return planner.progress

    def _rounds(self) -> Iterator[Progress]:
        """Yields the progress as it was while each round was open, up to the present one."""
        store, now = self._store, self._store.document.progress
        kept = [store.round_when_open(number) for number in range(now.rounds_done)]
        if lacking := kept.count(None):
            from varce._legacy.checkpoints import rounds_again

            with_draws = partial(self._handouts.with_draws, names=store.names)
            yield from rounds_again(self._settings, now, lacking, store.ledger.values, with_draws)
        yield from filter(None, [*kept, now])

    def _reopened(self, first_id: int, kept: Array) -> Progress:
        progress = next(each for each in self._rounds() if first_id < each.round_end)
        if later := np.count_nonzero(kept >= progress.round_end):
            raise ValueError(
                f"ID {first_id} is of a finished stage, from which later ones were planned, and "
                f"{later} runs of those have values. To reopen it, forget those too: all from ID "
                f"{progress.round_end} on. Nothing was forgotten."
            )
        return progress

    def _scenarios_again(self, ids: Array) -> Any:
        pieces, counts = [], []
        for progress in self._rounds():
            whole = progress.whole_round
            if (own := ids[(ids >= whole.start) & (ids < progress.round_end)]).size:
                pieces.append(scenarios_of(self._handouts.picks(whole).scenarios, whole, own))
                counts.append(own.size)
        return joined(pieces, counts) if pieces else []

    def _runs(self, ids: Array, scenarios: Any) -> Runs:
        document = self._store.document
        return Runs(ids, scenarios, seeds_of(ids, document.progress, document.entropy))

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Study cannot be pickled. Give it a checkpoint, and open that elsewhere.")

    def __repr__(self) -> str:
        with self._store.turn():
            state = "finished" if self._store.document.progress.finished else "under way"
            told, planned = self._store.ledger.n_told, len(self._store.ledger)
        return f"<Study, {state}: {told:,} runs told, {planned - told:,} open>"


def _no_runs() -> Runs:
    return Runs(np.empty(0, np.int64), [], np.empty(0, np.int64))


def _noting(document: Document, **notes: Any) -> Document:
    return document._replace(notes=document.notes | notes)


def _order_of(names: Names, wanted: Names, values: Floats) -> list[int]:
    try:
        return list(reordered(range(values.shape[1]), names, wanted))
    except ValueError as error:
        raise ValueError(f"{error} {_START_AGAIN}") from None


def _reopening(document: Document, progress: Progress) -> Document:
    if "format_2" in document.notes:
        from varce._legacy.checkpoints import reopened_notes

        document = document._replace(notes=reopened_notes(document.notes, progress))
    return document._replace(progress=progress)
