"""`plot_estimates`: choose the kind of plot, and refit for the estimators that it shows."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .._methods.available_methods import check_names
from .._report.labels import Labeller
from . import estimate_plots
from .comparison import comparable_estimators
from .gather import gather, successful, titled_records

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_estimates(
    results: Any,
    *,
    estimators: str | Sequence[str] | None = None,
    labels: Mapping[Any, str] | None = None,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot estimates and confidence intervals across estimators, and across fits.

    The results of `ratereg.fit_many`, ratios and complier effects make a forest plot: a row for
    each outcome and subgroup, with each fit's own estimator unless you name others.

    Estimates in different units never share an axis: each outcome gets a panel, except that ratios
    share one, as do standardized effects and effects on binary outcomes.

    Parameters
    ----------
    results : results, or a list or dict of results
    estimators : str or list of str, optional
        By default all that apply. Each interval is that of ``using(estimator=...)``. If the
        standard error that you chose is not valid for an estimator, its default is used.
    labels : dict, optional
        New text for outcomes, effects, arms or estimators.
    alpha : float, default 0.05
        The intervals have level ``1 - alpha``.
    ax : matplotlib.axes.Axes, optional
        By default a new figure. Several panels divide the space of ``ax`` among them.

    Returns
    -------
    matplotlib.axes.Axes
        The first panel. All panels are in its ``figure.axes``.

    See Also
    --------
    table, fit_many

    Examples
    --------
    >>> import ratereg
    >>> from causaldata import nsw_mixtape
    >>> fits = ratereg.fit_many("re78 ~ treat", nsw_mixtape.load_pandas().data, by="nodegree")
    >>> ax = ratereg.plot_estimates(fits, labels={"re78": "earnings"})
    >>> ax.get_xlabel()
    'Effect on earnings, with 95% confidence interval'
    """
    fits = gather(results)
    records = titled_records(fits)
    labeller = Labeller(labels, fits=records)
    asked = check_names("estimator", estimators)
    if any(fit.title.from_fit_many or fit.record.measure.needs_label for fit in fits):
        if asked:
            records = titled_records([fit.with_estimator(name) for fit in fits for name in asked])
        return estimate_plots.forest(records, len(asked or ()) > 1, labeller, alpha, ax)
    refits = {}
    for fit in successful(fits):
        for name in asked or fit.estimand.fitted.comparable_estimators():
            refits[fit.record, name] = fit.with_estimator(name).record
    rows = asked or comparable_estimators(successful(fits))
    return estimate_plots.by_estimator(records, rows, refits, labeller, alpha, ax)
