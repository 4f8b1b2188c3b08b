"""The coupling of format 2, in which its stored blocks and its open stage are run."""

from typing import Any

import numpy as np

from varce._base.streams import JUMP, Call, Lockstep, Outcome, position_of


class PlainLockstep(Lockstep):
    """Gives two calls NumPy's own generator, in one state."""

    def __init__(self, generator: np.random.Generator) -> None:
        self._plain, self.used, self.ragged = generator, False, False

    def both(self, call: Call[Outcome], first: Any, second: Any) -> tuple[Outcome, Outcome]:
        bits: Any = self._plain.bit_generator
        bits.advance(JUMP)
        before = position_of(self._plain)
        one = call(self._plain, first)
        self.used = self.used or position_of(self._plain) != before
        bits.state = before[0]
        return one, call(self._plain, second)
