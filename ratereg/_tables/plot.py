"""`plot_estimates`: choose the kind of plot, and refit for the estimators that it shows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from .._base.messages import Note, listing, warn
from .._base.options import check_alpha
from .._methods.available_methods import check_names
from .._report.labels import Labeller, warn_unused_labels
from . import estimate_plots
from .comparison import comparable_estimators
from .digits import AUTO, Digits
from .forest_table import forest_table
from .formats import Formats
from .gather import AnyFit, gather, successful, titled_records, with_effect_interval
from .interactions import with_interactions
from .options import TableOptions
from .statistics import interaction_cautions
from .styles import read_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _warn_of_invalid_intervals(fits: Sequence[AnyFit], labeller: Labeller) -> None:
    """Repeat the warnings that a table would print, since a figure has no notes."""
    cautions = []
    for title, record in titled_records(fits):
        if warning := record.annotations.interval_warning:
            place = ": ".join(labeller.title(title, record, name_fit=True))
            cautions.append(f"For {place}: {warning}.")
    if cautions:
        warn([Note("caution", "\n".join(dict.fromkeys(cautions)))])


def _warn_of_doubtful_interactions(fits: Sequence[AnyFit], labeller: Labeller) -> None:
    """Repeat a table's footnotes on its tests of interaction, with one warning for each."""
    variables: dict[str, dict[str, None]] = {}
    for title, record in titled_records(fits):
        for test in record.interactions.values():
            for caution in interaction_cautions(test):
                variables.setdefault(caution, {})[labeller.group_variables(title.group)] = None
    for caution, names in variables.items():
        message = f"For the interaction with {listing(names)}, {caution}. Say so in the caption."
        warn([Note("caution", message)])


def _forest(fits: Sequence[AnyFit], options: TableOptions, ax: "Axes | None") -> "Axes":
    if options.estimators:
        fits = [fit.with_estimator(name) for fit in fits for name in options.estimators]
    fits = [with_effect_interval(fit, options.formats.alpha) for fit in fits]
    _warn_of_invalid_intervals(fits, options.labeller)
    if not options.style.names_arms:
        return estimate_plots.forest(titled_records(fits), options, ax)
    fits = with_interactions(fits, n_methods=len(options.estimators or [None]))
    _warn_of_doubtful_interactions(fits, options.labeller)
    return forest_table(titled_records(fits), options, ax)


def _by_estimator(fits: Sequence[AnyFit], options: TableOptions, ax: "Axes | None") -> "Axes":
    refits = {}
    for fit in successful(fits):
        for name in options.estimators or fit.estimand.fitted.comparable_estimators():
            refits[fit.record, name] = fit.with_estimator(name).record
    rows = list(options.estimators or comparable_estimators(successful(fits)))
    return estimate_plots.by_estimator(titled_records(fits), rows, refits, options, ax)


def plot_estimates(
    results: Any,
    *,
    estimators: str | Sequence[str] | None = None,
    labels: Mapping[Any, str] | None = None,
    alpha: float = 0.05,
    ax: "Axes | None" = None,
    style: str = "economics",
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
    style : {"economics", "medical"}, default "economics"
        ``"medical"`` always gives a forest plot, with the rows and columns of
        ``table(results, style="medical")`` and the intervals drawn among them.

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
    preset = replace(read_style(style), minus="−")
    formats = Formats(preset, Digits(AUTO, records, labeller), check_alpha(alpha))
    options = TableOptions(formats, labeller, estimators=check_names("estimator", estimators))
    needs_rows = any(fit.title.from_fit_many or fit.record.measure.needs_label for fit in fits)
    draw = _forest if needs_rows or preset.names_arms else _by_estimator
    ax = draw(fits, options, ax)
    warn_unused_labels(labeller)
    return ax
