"""Variance components of any terms. See "Crossed designs" in docs/methods.md."""
