"""`plot_survival`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from .._base.messages import listing
from .._report.labels import Labeller, Title, warn_unused_labels
from .._results.base import Results, estimand_of
from .._results.many import ManyFits
from .._results.survival import SurvivalResults, time_to_event_of
from .._results.survival_plot import draw_survival

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _why_not_drawn(res: Any) -> str:
    """The error for anything but the results of `fit_survival`."""
    if isinstance(res, ManyFits):
        return (
            "plot_survival() draws one fit of a time to event, but these are the results of "
            f"fit_many(). Pass one entry, as in fits[key]; the keys are {listing(res)}."
        )
    if isinstance(res, Results):
        found = f"these estimate the {estimand_of(res).measure.phrase}"
    else:
        found = f"it was given an object of type {type(res).__name__}"
    return (
        f"plot_survival() needs the results of fit_survival(), but {found}. Pass it one result "
        "such as fit_survival('time ~ arm', data, event='died', measure='hazard')."
    )


def plot_survival(
    res: Results, ax: "Axes | None" = None, labels: Mapping[Any, str] | None = None
) -> "Axes":
    """Plot each arm's Kaplan-Meier curve, with its 95% band and the numbers at risk.

    With ``competing=``, the curves are the cumulative incidences of the event. They run to the end
    of follow-up, and a vertical line marks any horizon. The curves and their pointwise bands follow
    the design's strata, weights and clusters, but are not adjusted for covariates.

    Parameters
    ----------
    res : Results
        Any result of `ratereg.fit_survival`, or one such entry of `ratereg.fit_many`.
    ax : matplotlib.axes.Axes, optional
        By default a new figure. The numbers at risk take part of the space of ``ax``.
    labels : dict, optional
        New text for the arms, the time, the columns of the design, and the words "Survival
        probability", "Cumulative incidence", "Number at risk" and "Horizon".

    Returns
    -------
    matplotlib.axes.Axes
        The numbers at risk, which are counts of rows, follow later changes of its ticks and limits.

    See Also
    --------
    fit_survival, plot_estimates

    Examples
    --------
    >>> import ratereg
    >>> trial = {"drug": [0, 1] * 60, "days": [2, 4, 6, 6, 9, 9] * 20}
    >>> trial["died"] = [1, 1, 1, 0, 0, 0] * 20
    >>> res = ratereg.fit_survival("days ~ drug", trial, event="died", horizon=8)
    >>> ax = ratereg.plot_survival(res, labels={"days": "Days since randomization"})
    >>> ax.get_xlabel()
    'Days since randomization'
    """
    if not isinstance(res, SurvivalResults):
        raise ValueError(_why_not_drawn(res))
    estimand = time_to_event_of(res)
    labeller = Labeller(labels, fits=[(Title(), estimand.estimates)])
    ax = draw_survival(estimand, ax, labeller)
    warn_unused_labels(labeller)
    return ax
