"""From a tally to estimates and intervals."""
