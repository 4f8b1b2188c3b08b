"""What the two ways to fit ratings share."""

from typing import NamedTuple

from varce._report.cautions import Caution

NOTHING_VARIES = Caution("no event", "All ratings are equal, so no ICC is defined.")
NO_NOISE = Caution(
    "no noise",
    "The ratings show no random error at all, so some intervals have no width. That rules out only "
    "frequent disagreement. Check that no column is a copy, and that the scale is fine enough.",
)


class Layout(NamedTuple):
    n_subjects: int
    n_raters: int  # 0 if they are not known.
    k: float  # The harmonic mean of the raters that a subject has.
    n_obs: int
    n_omitted: int
