"""The likelihood and the intervals that follow from a tally."""
