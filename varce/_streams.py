"""Random streams that depend on a block's number, and not on where or when it runs."""

from __future__ import annotations

from typing import Any

import numpy as np


def draw_entropy(rng: Any) -> int:
    """Drawn rather than spawned, because Generator.spawn ignores a restored state."""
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
    """Changes whenever a stream gives a number or spawns another."""
    bits: Any = generator.bit_generator
    return bits.state, bits.seed_seq.n_children_spawned
