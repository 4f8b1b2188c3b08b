"""The tail of E[X|Y]. See docs/methods/tail.md."""
