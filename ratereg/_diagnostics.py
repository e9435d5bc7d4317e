"""Figures that say whether an adjustment can be trusted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ._arms import label_text
from ._cells import Document, Grid, Row, number, whole
from ._experiment import Experiment
from ._inference import blank_zero
from ._linalg import Array, dot
from ._render import Shown
from ._view import View
from ._words import count, show

_SHOWN = 8


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics(Shown):
    """The figures of a fit's design, as ``res.diagnostics`` gives them.

    Attributes
    ----------
    kappa : float
        The largest leverage of the centred covariates over all units; with strata, the largest
        in any stratum, as are the two rates.
    kappa_p, kappa2_p_log_p : float
        Lei and Ding's rates. OLS needs the first to be small, their estimator the second.
    arms : pandas.DataFrame
        For each arm: ``units``, ``dropped``, ``units_per_parameter``, ``extrapolation`` and
        ``max_leverage``.
    high_leverage : pandas.DataFrame
        The ``arm`` and ``leverage`` of the five rows of highest leverage, and of any further
        ones of leverage one, by their index labels.
    dropped_columns : pandas.Series
        Why each covariate column was left out.
    balance : pandas.DataFrame
        Each covariate's standardised difference from the control, one column per effect.
    variance_ratio : pandas.Series
        Each effect's estimated variance over that of the unadjusted estimator. Below one is a
        gain; above one, adjustment did harm.
    """

    kappa: float
    kappa_p: float
    kappa2_p_log_p: float
    arms: pd.DataFrame
    high_leverage: pd.DataFrame
    dropped_columns: pd.Series
    balance: pd.DataFrame
    variance_ratio: pd.Series

    def _document(self) -> Document:
        head = ["Arm", "units", "dropped", "units/parameter", "extrapolation", "max leverage"]
        arms = [
            Row([label_text(arm), whole(n), whole(lost), number(a, 1), number(b, 2), number(c, 3)])
            for arm, n, lost, a, b, c in self.arms.itertuples(name=None)
        ]
        facts = [
            Row([
                "Leverage:",
                f"kappa = {self.kappa:.3g}, kappa p = {self.kappa_p:.3g}, "
                f"kappa^2 p log p = {self.kappa2_p_log_p:.3g}",
            ])
        ]  # fmt: skip
        top = self.high_leverage["leverage"].head(_SHOWN)
        facts.append(
            Row(["Highest in rows:", ", ".join(f"{show(k)} ({h:.3f})" for k, h in top.items())])
        )
        for k, (name, ratio) in enumerate(self.variance_ratio.items()):
            change = f"{abs(1 - ratio):.1%} {'higher' if ratio > 1 else 'lower'} than unadjusted"
            facts.append(
                Row(
                    [
                        "" if k else "Variance:",
                        f"{name}: {'undefined' if np.isnan(ratio) else change}",
                    ]
                )
            )
        left_out = [f"{name} ({why})" for name, why in self.dropped_columns.items()]
        more = f"; {len(left_out) - _SHOWN} more" if len(left_out) > _SHOWN else ""
        facts.append(Row(["Left out:", "; ".join(left_out[:_SHOWN]) + more or "no columns"]))
        grids = [Grid([], facts, "ll"), Grid([head], arms, "lrrrrr")]
        notes = []
        if len(self.balance):
            worst = np.argsort(-self.balance.abs().max(axis=1).fillna(0).to_numpy(), kind="stable")
            rows = [
                Row([name, *(number(value, 3, tiny=False) for value in values)])
                for name, *values in self.balance.iloc[worst[:_SHOWN], :4].itertuples(name=None)
            ]
            header = ["Standardised difference", *self.balance.columns[:4]]
            grids.append(Grid([header], rows, "l" + "r" * (len(header) - 1)))
            if len(worst) > _SHOWN or self.balance.shape[1] > 4:
                notes.append(f"All {count(len(worst), 'covariate')} and all arms are in .balance.")
        return Document(grids, "Diagnostics", notes, wide=True)


def extrapolation(experiment: Experiment) -> Array:
    """``n_t Σ a_i²`` of each arm; across strata, the same ratio of variances for their sum."""
    analysis = experiment.analysis
    fit = analysis.fit
    offset = fit.mean_offset
    return (
        1
        + (analysis.over_strata(dot(offset, offset), 2) / analysis.over_strata(1 / fit.size, 2))[0]
    )


def dropped_columns(experiment: Experiment) -> list[tuple[int, str, bool]]:
    """Each column that is left out anywhere, why, and whether it is left out everywhere."""
    whitening, layout = experiment.analysis.fit.whitening, experiment.layout
    flattened = experiment.design.flattened if experiment.design else ()
    strata, found = len(whitening.kept), []
    for k in np.flatnonzero(~whitening.kept.all(0)):
        out = ~whitening.kept[:, k]
        why = "constant" if whitening.constant[out, k].all() else "collinear with earlier columns"
        if k in flattened:
            why = "constant after trimming"
        elif layout.strata is not None:
            why += (
                " within every stratum" if out.all() else f" in {out.sum():,} of {strata:,} strata"
            )
        found.append((int(k), why, bool(out.all())))
    return found


def _balance(experiment: Experiment) -> Array:
    """Differences of means, taken within strata, over the root of the two arms' mean variance."""
    analysis = experiment.analysis
    factors, size = analysis.factors, analysis.fit.size[..., None]
    means = factors.r[..., 0, 1:-1] / factors.r[..., 0, :1]
    difference = analysis.over_strata(means[:, 1:] - means[:, :1])[0]
    means = means + (factors.origin - factors.origin[0])[:, None, 1:-1]
    between = size * (means - (size * means).sum(0) / size.sum(0)) ** 2
    variance = ((factors.r[..., 1:, 1:-1] ** 2).sum(2) + between).sum(0) / (size.sum(0) - 1)
    return (difference / blank_zero(np.sqrt((variance[1:] + variance[0]) / 2))).T


def diagnose(view: View) -> Diagnostics:
    """Gather the figures."""
    experiment = view.experiment
    layout, fit, extremes = experiment.layout, experiment.analysis.fit, experiment.extremes
    kappa, p = extremes.distance.max(1) / fit.n[:, 0], fit.whitening.kept.sum(1)
    sizes = layout.counts.sum(0)
    parameters = (
        (fit.rank + 1).sum(0) if fit.interacted else fit.model_rank.sum() * sizes / sizes.sum()
    )
    dropped = dropped_columns(experiment)
    unadjusted = view.default("unadjusted")
    if experiment.analysis.setting.clustered or view.method.estimator == "unadjusted":
        unadjusted = view.using(estimator="unadjusted")
    return Diagnostics(
        kappa=float(kappa.max()),
        kappa_p=float((kappa * p).max()),
        kappa2_p_log_p=float((kappa**2 * p * np.log(np.maximum(p, 1))).max()),
        arms=pd.DataFrame(
            {
                "units": sizes,
                "dropped": layout.dropped,
                "units_per_parameter": sizes / parameters,
                "extrapolation": extrapolation(experiment),
                "max_leverage": extremes.leverage.max(0),
            },
            index=layout.arms.copy(deep=True).rename(layout.treatment),
            copy=True,
        ),
        high_leverage=pd.DataFrame(
            {"arm": layout.arms[extremes.top_arms], "leverage": extremes.top_leverage},
            index=extremes.top_labels.copy(deep=True),
            copy=True,
        ),
        dropped_columns=pd.Series(
            [why for _, why, _ in dropped], [layout.covariates[k] for k, _, _ in dropped], object
        ),
        balance=pd.DataFrame(_balance(experiment), list(layout.covariates), list(layout.effects)),
        variance_ratio=pd.Series(
            (view.std_error / blank_zero(unadjusted.std_error)) ** 2, list(layout.effects)
        ),
    )
