"""REML and ML for any design: its deviance, and the one search. See docs/methods/crossed.md."""
