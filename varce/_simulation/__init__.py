"""Nested simulation: designs, blocks of work, and the state of a run."""
