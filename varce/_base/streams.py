"""Random streams that depend on a block's number, and not on where or when it runs."""

from __future__ import annotations

from collections.abc import Callable
from operator import ne
from typing import Any, TypeVar

import numpy as np

from varce._base.in_step import InStep

Outcome = TypeVar("Outcome")
Call = Callable[[Any, Any], Outcome]  # Of a generator and some scenarios.

JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835  # That of PCG64.jumped: the period times 0.618.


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
    """Gives two calls the same random numbers, and each pair of calls fresh ones.

    With `keyed_arrays`, arrays of differing lengths stay in step. Without, they are noted.
    """

    def __init__(self, generator: np.random.Generator, keyed_arrays: bool) -> None:
        bits: Any = generator.bit_generator
        self._keyed_arrays, self._root = keyed_arrays, bits.seed_seq
        self._renew(self._root.spawn(1)[0].spawn_key, bits.state)
        self.used = False  # Whether any call has taken a number.
        self.ragged = False  # Whether two calls have drawn arrays of differing lengths.

    def both(self, call: Call[Outcome], first: Any, second: Any) -> tuple[Outcome, Outcome]:
        self._bits.advance(JUMP)  # The last two calls need not have stopped at one place.
        state = self._bits.state
        one, lengths = self._measured(call, first)
        spawned = self._seeds.n_children_spawned
        self.used = self.used or spawned > 0 or self._bits.state != state
        if spawned:  # A count of children cannot be set back, so the second call gets a twin.
            self._renew(self._seeds.spawn_key, state)
        self._bits.state = state
        other, others = self._measured(call, second)
        if spawned or self._seeds.n_children_spawned:  # Later calls need other children.
            self._renew(self._root.spawn(1)[0].spawn_key, self._bits.state)
        self.ragged = self.ragged or any(map(ne, lengths, others))
        return one, other

    def _renew(self, key: tuple[int, ...], state: Any) -> None:
        self._seeds = np.random.SeedSequence(self._root.entropy, spawn_key=key)
        self._bits = np.random.PCG64(self._seeds)
        self._bits.state = state
        self._generator = InStep(self._bits, self._keyed_arrays)

    def _measured(self, call: Call[Outcome], scenarios: Any) -> tuple[Outcome, list[int]]:
        lengths: list[int] = []
        self._generator.lengths = None if self._keyed_arrays else lengths
        return call(self._generator, scenarios), lengths
