"""Figures that say whether an adjustment can be trusted."""

from collections.abc import Iterator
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

    def _facts(self) -> Iterator[tuple[str, str]]:
        rates = f"kappa p = {self.kappa_p:.3g}, kappa^2 p log p = {self.kappa2_p_log_p:.3g}"
        leverage = f"kappa = {self.kappa:.3g}, {rates}"
        undefined = "kappa is undefined without a least-squares fit in each stratum"
        yield "Leverage:", undefined if np.isnan(self.kappa) else leverage
        highest = self.high_leverage["leverage"].head(_MAX_LISTED)
        yield "Highest in rows:", ", ".join(f"{show(k)} ({h:.3f})" for k, h in highest.items())
        for k, (name, ratio) in enumerate(self.variance_ratio.items()):
            change = f"{abs(1 - ratio):.1%} {'higher' if ratio > 1 else 'lower'} than unadjusted"
            yield "" if k else "Variance:", f"{name}: {'undefined' if np.isnan(ratio) else change}"
        left_out = [f"{name} ({reason})" for name, reason in self.dropped_columns.items()]
        unlisted = f"; {len(left_out) - _MAX_LISTED} more" if len(left_out) > _MAX_LISTED else ""
        yield "Left out:", "; ".join(left_out[:_MAX_LISTED]) + unlisted or "no columns"

    def _document(self) -> Document:
        header = ["Arm", "units", "dropped", "parameters"]
        header += ["units/par.", "extrapolation", "max leverage"]
        arms = []
        for arm, units, dropped, *measures, parameters in self.arms.itertuples(name=None):
            figures = map(number, (parameters, *measures), (1, 1, 2, 3))
            arms.append(Row([label_text(arm), integer(units), integer(dropped), *figures]))
        grids = [Grid([], list(map(Row, self._facts())), "ll"), Grid([header], arms, "lrrrrrr")]
        imbalance = self.balance.abs().max(axis=1).fillna(0).to_numpy()
        worst = self.balance.iloc[np.argsort(-imbalance, kind="stable")[:_MAX_LISTED], :4]
        rows = [
            Row([name, *(number(value, 3, tiny=False) for value in values)])
            for name, *values in worst.itertuples(name=None)
        ]
        header = ["Standardised difference", *worst.columns]
        grids += [Grid([header], rows, "l" + "r" * worst.shape[1])] if rows else []
        note = f"See .balance for all {count(len(self.balance), 'covariate')} and all arms."
        return Document(grids, "Diagnostics", [note] * (worst.size < self.balance.size), wide=True)
