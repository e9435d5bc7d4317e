"""Figures that say whether an adjustment can be trusted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._base.messages import count, show
from .._inputs.arms import label_text
from .document import Document, Grid, Row, integer, number
from .render_text import Displayable

_MAX_LISTED = 8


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
        headings = ["Arm", "units", "dropped", "parameters"]
        headings += ["units/par.", "extrapolation", "max leverage"]
        arms = [
            Row(
                [
                    label_text(arm),
                    integer(n),
                    integer(dropped),
                    *map(number, (k, ratio, extrapolation, max_leverage), (1, 1, 2, 3)),
                ]
            )
            for arm, n, dropped, ratio, extrapolation, max_leverage, k in self.arms.itertuples(
                name=None
            )
        ]
        rates = f"kappa p = {self.kappa_p:.3g}, kappa^2 p log p = {self.kappa2_p_log_p:.3g}"
        leverage = f"kappa = {self.kappa:.3g}, {rates}"
        if np.isnan(self.kappa):
            leverage = "kappa needs least squares in each stratum"
        highest = self.high_leverage["leverage"].head(_MAX_LISTED)
        facts = [
            Row(["Leverage:", leverage]),
            Row(
                ["Highest in rows:", ", ".join(f"{show(k)} ({h:.3f})" for k, h in highest.items())]
            ),
        ]
        for k, (name, ratio) in enumerate(self.variance_ratio.items()):
            change = f"{abs(1 - ratio):.1%} {'higher' if ratio > 1 else 'lower'} than unadjusted"
            change = "undefined" if np.isnan(ratio) else change
            facts.append(Row(["" if k else "Variance:", f"{name}: {change}"]))
        left_out = [f"{name} ({reason})" for name, reason in self.dropped_columns.items()]
        remainder = f"; {len(left_out) - _MAX_LISTED} more" if len(left_out) > _MAX_LISTED else ""
        facts.append(
            Row(["Left out:", "; ".join(left_out[:_MAX_LISTED]) + remainder or "no columns"])
        )
        grids = [Grid([], facts, "ll"), Grid([headings], arms, "lrrrrrr")]
        notes = []
        if len(self.balance):
            worst_first = np.argsort(
                -self.balance.abs().max(axis=1).fillna(0).to_numpy(), kind="stable"
            )
            rows = [
                Row([name, *(number(value, 3, tiny=False) for value in values)])
                for name, *values in self.balance.iloc[worst_first[:_MAX_LISTED], :4].itertuples(
                    name=None
                )
            ]
            header = ["Standardised difference", *self.balance.columns[:4]]
            grids.append(Grid([header], rows, "l" + "r" * (len(header) - 1)))
            if len(worst_first) > _MAX_LISTED or self.balance.shape[1] > 4:
                notes.append(
                    f"All {count(len(worst_first), 'covariate')} and all arms are in .balance."
                )
        return Document(grids, "Diagnostics", notes, wide=True)
