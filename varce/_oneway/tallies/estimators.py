"""The table of estimators. Other modules ask it what a method needs, and test no method's name."""

from typing import Annotated, Any, NamedTuple, TypeAlias

from varce._base import checks
from varce._base.fields import Stored


class Estimator(NamedTuple):
    name: str
    title: str
    #: The kind of tally that the core keeps for it.
    tally: str
    #: Whether it maximises a normal likelihood. The others match moments, and are unbiased.
    likelihood: bool = False
    #: Whether that is the likelihood of the deviations from the mean.
    restricted: bool = False
    #: Whether it depends on the order of the groups, so that its tally keeps a scan.
    sequential: bool = False
    #: The one size that its groups must have. It then depends on the order within each group,
    #: so that its tally keeps offsets, and summaries of the groups are not enough.
    group_size: int | None = None

    @property
    def needs_order(self) -> bool:
        return self.sequential or self.group_size is not None


ESTIMATORS = {
    estimator.name: estimator
    for estimator in (
        Estimator("anova", "ANOVA", "anova"),
        Estimator("2ts", "two-timescale ANOVA", "2ts", sequential=True),
        Estimator("pairs", "the covariance of pairs", "pairs", group_size=2),
        Estimator("reml", "REML", "anova", likelihood=True, restricted=True),
        Estimator("ml", "maximum likelihood", "anova", likelihood=True),
    )
}


MOMENT_METHODS = tuple(name for name, estimator in ESTIMATORS.items() if not estimator.likelihood)


def estimator_named(method: Any, among: tuple[str, ...] = tuple(ESTIMATORS)) -> Estimator:
    checks.one_of("method", method, among)
    return ESTIMATORS[method]


MethodName: TypeAlias = Annotated[str, Stored(load=lambda name: estimator_named(name).name)]
