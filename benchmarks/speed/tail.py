"""What `simulate_tail` adds to the model's own time."""

from collections.abc import Iterator

import numpy as np
from timing import Line, Timed, at_most, race

import varce


def own_work(budget: float, outer_cost: float) -> Line:
    book, calls = varce.problems.barrier_options(), []

    def outer(rng: np.random.Generator, k: int) -> np.ndarray:
        calls.append([k])
        return book.outer(rng, k)

    def inner(rng: np.random.Generator, y: np.ndarray, n: int) -> np.ndarray:
        calls[-1] += len(y), n
        return book.inner(rng, y, n)

    def replay() -> None:
        rng = np.random.default_rng(0)
        for candidates, k, n in calls:
            book.inner(rng, book.outer(rng, candidates)[:k], n)

    options = {"probability": 0.1, "outer_cost": outer_cost, "rng": 0}
    varce.simulate_tail(outer, inner, budget, **options)
    rivals = {
        "": lambda: varce.simulate_tail(book.outer, book.inner, budget, **options),
        "its own calls": replay,
    }
    (whole, model), count = race(rivals, 5).values(), sum(call[0] for call in calls)
    own = Timed("", whole.seconds - model.seconds, values=count)
    work = f"`simulate_tail`'s own work, at {budget:g} with {count:,} candidates"
    return at_most(work, own, Timed("the limit", 200e-9 * count, values=count), 1)


def lines() -> Iterator[Line]:
    for budget in 1e4, 1e5, 1e6:
        for outer_cost in 0, 1:
            yield own_work(budget, outer_cost)
