"""One level of groups: `fit`, `Accumulator` and `group_effects`. Other jobs build on it."""
