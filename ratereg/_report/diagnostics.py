"""Figures that say whether an adjustment can be trusted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._base.linalg import Array
from .._base.messages import count, show
from .._estimation.cell_rows import by_arm
from .._estimation.inference import nan_if_zero
from .._estimation.pooled import Pooled
from .._estimation.residuals import minus_control
from .._fitting.estimates import Estimates
from .._fitting.experiment import Experiment
from .._inputs.arms import label_text
from .document import Document, Grid, Row, integer, number
from .render_text import Displayable
from .to_pandas import arm_index

_SHOWN = 8


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics(Displayable):
    """The figures of a fit's design, as ``res.diagnostics`` gives them.

    For an estimator that works on clusters' totals, the units and rows here are the clusters, but
    for those ``dropped``.

    Attributes
    ----------
    kappa : float
        The largest leverage of the centred covariates over all units; with strata, the largest
        in any stratum, as are the two rates. NaN if the units are too few for least squares, and
        with pooled slopes.
    kappa_p, kappa2_p_log_p : float
        Lei and Ding's rates. OLS needs the first to be small, their estimator the second.
    arms : pandas.DataFrame
        For each arm: ``units``, ``dropped``, ``units_per_parameter``, ``extrapolation``,
        ``max_leverage`` and ``parameters``, which for ``ridge`` is their effective number.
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
        head = ["Arm", "units", "dropped", "parameters"]
        head += ["units/par.", "extrapolation", "max leverage"]
        arms = [
            Row(
                [
                    label_text(arm),
                    integer(n),
                    integer(lost),
                    *map(number, (k, a, b, c), (1, 1, 2, 3)),
                ]
            )
            for arm, n, lost, a, b, c, k in self.arms.itertuples(name=None)
        ]
        rates = f"kappa p = {self.kappa_p:.3g}, kappa^2 p log p = {self.kappa2_p_log_p:.3g}"
        leverage = f"kappa = {self.kappa:.3g}, {rates}"
        if np.isnan(self.kappa):
            leverage = "kappa needs least squares in each stratum"
        top = self.high_leverage["leverage"].head(_SHOWN)
        facts = [
            Row(["Leverage:", leverage]),
            Row(["Highest in rows:", ", ".join(f"{show(k)} ({h:.3f})" for k, h in top.items())]),
        ]
        for k, (name, ratio) in enumerate(self.variance_ratio.items()):
            change = f"{abs(1 - ratio):.1%} {'higher' if ratio > 1 else 'lower'} than unadjusted"
            change = "undefined" if np.isnan(ratio) else change
            facts.append(Row(["" if k else "Variance:", f"{name}: {change}"]))
        left_out = [f"{name} ({why})" for name, why in self.dropped_columns.items()]
        more = f"; {len(left_out) - _SHOWN} more" if len(left_out) > _SHOWN else ""
        facts.append(Row(["Left out:", "; ".join(left_out[:_SHOWN]) + more or "no columns"]))
        grids = [Grid([], facts, "ll"), Grid([head], arms, "lrrrrrr")]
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


def _balance(experiment: Experiment) -> Array:
    """Differences of means, taken within strata, over the root of the two arms' mean variance."""
    analysis = experiment.analysis
    difference = analysis.design.combine_strata(minus_control(analysis.qr.x_means))[0]
    (weight_sum, _, squares), size = by_arm(analysis.qr), analysis.qr.counts.sum(0)[:, None]
    variance = squares / weight_sum * size / (size - 1)
    return (difference / nan_if_zero(np.sqrt((variance[1:] + variance[0]) / 2))).T


def diagnose(experiment: Experiment, result: Estimates) -> Diagnostics:
    """Gather the figures."""
    info, analysis = experiment.info, experiment.analysis
    estimator = experiment.described_by(result.method.estimator)
    regression, top = analysis.regression(estimator), experiment.top_rows(estimator)
    kappa, p = np.full(len(info.counts), np.nan), analysis.whitening.kept.sum(1)
    if analysis.available.has_enough_units("ols") and not isinstance(regression, Pooled):
        kappa = analysis.regression("ols").sums.max_distance.max(1) / info.counts.sum(1)
    sizes, parameters = info.counts.sum(0), regression.parameters().sum(0)
    if not info.interacted:
        parameters = parameters.sum() * sizes / sizes.sum()
    dropped = experiment.dropped_columns(estimator)
    names = [info.covariates[k] for k, _, _ in dropped]
    reasons = [why for _, why, _ in dropped]
    unadjusted = result.beside("unadjusted")
    if not result.design.has_theory or result.method.estimator == "unadjusted":
        unadjusted = result.under("unadjusted")
    arms = {"units": sizes, "dropped": info.dropped, "units_per_parameter": sizes / parameters}
    arms |= {
        "extrapolation": experiment.extrapolation(estimator),
        "max_leverage": regression.max_leverage().max(0),
    }
    arms["parameters"] = parameters
    highest = {"arm": info.arms.to_flat_index()[top.arm], "leverage": top.leverage}
    ratio = (result.std_error / nan_if_zero(unadjusted.std_error)) ** 2
    return Diagnostics(
        kappa=float(kappa.max()),
        kappa_p=float((kappa * p).max()),
        kappa2_p_log_p=float((kappa**2 * p * np.log(np.maximum(p, 1))).max()),
        arms=pd.DataFrame(arms, arm_index(info), copy=True),
        high_leverage=pd.DataFrame(highest, top.labels.copy(deep=True), copy=True),
        dropped_columns=pd.Series(reasons, names, object),
        balance=pd.DataFrame(_balance(experiment), list(info.covariates), list(info.effects)),
        variance_ratio=pd.Series(ratio, list(info.effects)),
    )
