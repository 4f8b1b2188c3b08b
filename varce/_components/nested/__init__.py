"""Variance components of several levels. See "Nested designs" in docs/methods.md."""
