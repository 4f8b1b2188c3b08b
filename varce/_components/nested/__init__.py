"""Variance components of several levels. See docs/methods/nested.md."""
