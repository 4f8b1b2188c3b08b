"""Variance components of any terms. See docs/methods/crossed.md."""
