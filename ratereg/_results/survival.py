"""The results of `ratereg.fit_survival`, which add the log-rank test to the common interface."""

from .._estimands.base import Derived, Estimand
from .._estimands.logrank import LogrankTest, logrank_test
from .._estimands.time_to_event import TimeToEvent
from .base import RelativeEffects, Results, estimand_of


class SurvivalResults(Results):
    """The `Results` of `ratereg.fit_survival`, and those that are derived from them."""

    __slots__ = ()

    def _derive(self, estimand: Estimand) -> Results:
        if estimand.measure.scale.log:
            return SurvivalRatios(estimand)
        return SurvivalResults(estimand)

    def logrank_test(self) -> LogrankTest:
        """The log-rank test that all arms have the same hazard, stratified by any strata.

        The test uses the fit's rows, censored at any horizon. It ignores the covariates, and
        compares all arms even after ``contrast()``. A competing event censors, so the test is then
        of the cause-specific hazards. With clusters or weights it is refused.

        Returns
        -------
        LogrankTest
            With the chi-squared ``statistic``, its ``df`` and the ``pvalue``.
        """
        return logrank_test(time_to_event_of(self))


class SurvivalRatios(SurvivalResults, RelativeEffects):
    """The `RelativeEffects` of `ratereg.fit_survival`."""

    __slots__ = ()


def time_to_event_of(results: SurvivalResults) -> TimeToEvent:
    """The estimand that was fitted, before any ratio or contrast was taken."""
    estimand = estimand_of(results)
    while isinstance(estimand, Derived):
        estimand = estimand.base
    assert isinstance(estimand, TimeToEvent)
    return estimand
