"""The design-based variance of an arm's cumulative incidence, at many times at once.

At each time this is the variance of the mean of the risk's pseudo-outcome. A fit for each time
would cost rows × times. But a row's influence changes its form only once, when the row leaves the
risk set, so running sums over the rows give the variance at every time.
"""

from typing import NamedTuple

import numpy as np

from .._base.linalg import Array
from .._base.options import POPULATION
from .._base.sorting import sort_floats
from .._fitting.fitted import FittedExperiment
from .._inputs.model_data import ModelData
from .risk_sets import ArmRiskSets, sum_at_risk


class Influence(NamedTuple):
    """Each row's influence on the cumulative incidence F, at each of some times.

    The influence is ``while_at_risk`` until the row leaves the risk set, and from then on it is
    ``constant - F * slope``.

    Attributes
    ----------
    incidence, while_at_risk : ndarray of shape (times,)
    exit : ndarray of shape (rows,)
        The position of the first time by which the row has left, or else the number of times.
    constant, slope : ndarray of shape (rows,)
    """

    incidence: Array
    while_at_risk: Array
    exit: Array
    constant: Array
    slope: Array

    def sum_over_exits(self, values: Array) -> Array:
        """At each time, the sum of the values of the rows that have left."""
        size = len(self.incidence)
        return np.bincount(self.exit, values, size + 1)[:size].cumsum()

    def sum_of_squares(self, weights: Array) -> Array:
        """At each time, the weighted sum of the rows' squared influences."""
        size = len(self.incidence)
        weighted_constant = weights * self.constant
        total = self.while_at_risk**2 * sum_at_risk(self.exit, weights, size + 1)[1:]
        total += self.sum_over_exits(weighted_constant * self.constant)
        total -= 2 * self.incidence * self.sum_over_exits(weighted_constant * self.slope)
        total += self.incidence**2 * self.sum_over_exits(weights * self.slope**2)
        return np.asarray(total)

    def sum_of_products(self, group: Array, left: Array, right: Array) -> Array:
        """At each time, the sum over groups of ``(Σ left × influence) (Σ right × influence)``."""
        # A row's influence is the inner product of these factors and its state. The state is
        # (1, 0, 0) at first, and changes by (-1, constant, slope) when the row leaves.
        factors = [self.while_at_risk, np.ones_like(self.incidence), -self.incidence]
        size = len(self.incidence) + 1
        order, keys = sort_floats(group * float(size) + self.exit)
        starts = np.flatnonzero(np.diff(group[order], prepend=-1))
        # The rows of a group that leave between the same two times make one step.
        steps = np.flatnonzero(np.diff(keys, prepend=-1))
        first_steps = np.searchsorted(steps, starts)
        step_exit = self.exit[order[steps]]

        def changes_and_states(weights: Array) -> tuple[Array, Array, Array]:
            """Each step's change in its group's state, the state after it, and the first states."""
            changes = np.array([-weights, weights * self.constant, weights * self.slope])
            changes = np.add.reduceat(changes.take(order, axis=1), steps, axis=1)
            states = changes.cumsum(1)
            offsets = changes[:, first_steps] - states[:, first_steps]
            initial = -np.add.reduceat(changes[0], first_steps)
            offsets[0] += initial
            states += np.repeat(offsets, np.diff(first_steps, append=len(steps)), axis=1)
            return changes, states, initial

        left_changes, left_states, left_initial = changes_and_states(left)
        right_changes, right_states, right_initial = changes_and_states(right)
        left_before = left_states - left_changes
        total = (left_initial @ right_initial) * self.while_at_risk**2
        for p, q in np.ndindex(3, 3):
            change = left_changes[p] * right_states[q] + left_before[p] * right_changes[q]
            total += factors[p] * factors[q] * np.bincount(step_exit, change, size)[:-1].cumsum()
        return np.asarray(total)


def _independent_units(data: ModelData, rows: Array, small: Array) -> Array | None:
    """The unit of each of an arm's rows, or None if each row is a unit of its own.

    A unit is a cluster. In a small stratum, it is all of the arm's rows in that stratum.
    """
    unit = None if data.cluster is None else data.cluster[rows].astype(np.intp)
    if data.stratum is None or not small.any():
        return unit
    stratum = data.stratum[rows]
    if unit is None:
        if np.bincount(stratum)[small].max() == 1:
            return None
        unit = np.arange(len(rows))
    return np.where(small[stratum], stratum, len(small) + unit)


def curve_variance(
    fitted: FittedExperiment, data: ModelData, k: int, arm: ArmRiskSets, influence: Influence
) -> tuple[Array, float]:
    """The variance of arm k's curve at each time, and its degrees of freedom.

    Without strata and clusters it is the infinitesimal jackknife, which is Greenwood's variance if
    there are no weights. Otherwise the units' totals are centred in each large stratum, and the
    small strata are compared with the whole arm.
    """
    if data.stratum is None and data.cluster is None:
        return influence.sum_of_squares(arm.omega**2), np.inf
    design = fitted.original.design
    small = design.small
    units = np.where(small, small.sum(), design.units[:, k])
    cell_df = np.maximum(units - 1, 1)
    df = float(cell_df[~small].sum())
    if small.any():
        # The small strata count once, as one group.
        df += float(cell_df[small][0])
    correction = units / cell_df
    stratum = data.stratum_codes[arm.rows]
    corrected = arm.omega * correction[stratum]

    unit = _independent_units(data, arm.rows, small)
    if unit is None:
        unit_share = arm.omega
        variance = influence.sum_of_squares(arm.omega * corrected)
    else:
        unit_share = np.bincount(unit, arm.omega)[unit]
        variance = influence.sum_of_products(unit, arm.omega, corrected)
    if len(small) == 1 or small.all():
        return variance, df

    # For units with totals T and shares W, in a stratum whose mean is m = ΣT / ΣW, centring turns
    # ΣT² into ΣT² + ΣT (m ΣW² - 2 ΣWT) / ΣW.
    shares = design.shares
    of_squared_mean = correction * np.bincount(stratum, arm.omega * unit_share)
    if fitted.method.target == POPULATION:
        # The strata's shares of a sample are random, so the spread of their means counts too.
        of_squared_mean += np.bincount(
            data.per_cluster(data.stratum_codes), data.unit_shares() ** 2
        )
    centring = arm.omega * (of_squared_mean / shares**2)[stratum]
    centring -= 2 * corrected * unit_share / shares[stratum]
    centring[small[stratum]] = 0
    return variance + influence.sum_of_products(stratum, arm.omega, centring), df
