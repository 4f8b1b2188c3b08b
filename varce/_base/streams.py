"""Random streams that depend on a block's number, and not on where or when it runs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Outcome = TypeVar("Outcome")

_JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835  # That of PCG64.jumped: the period times 0.618.


def draw_entropy(rng: Any) -> int:
    """Returns a seed that is drawn, not spawned: Generator.spawn ignores a restored state."""
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be None, a non-negative integer or a numpy Generator; got {rng!r}"
        ) from error
    return int.from_bytes(generator.bytes(16), "little")


def stream(entropy: int, key: tuple[int, ...]) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(entropy, spawn_key=key)))


def position_of(generator: np.random.Generator) -> tuple[Any, int]:
    """Returns a value that changes whenever a stream gives a number or spawns another."""
    bits: Any = generator.bit_generator
    return bits.state, bits.seed_seq.n_children_spawned


class Lockstep:
    """Gives two calls the same random numbers, and each pair of calls fresh ones."""

    def __init__(self, generator: np.random.Generator) -> None:
        self._generator = generator
        self._bits: Any = generator.bit_generator
        self.used = False  # Whether any call has taken a number.

    def both(
        self, call: Callable[[np.random.Generator, Any], Outcome], first: Any, second: Any
    ) -> tuple[Outcome, Outcome]:
        self._bits.advance(_JUMP)  # The last two calls need not have stopped at one place.
        before = position_of(self._generator)
        one = call(self._generator, first)
        self.used = self.used or position_of(self._generator) != before
        self._bits.state = before[0]
        return one, call(self._generator, second)
