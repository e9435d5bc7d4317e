"""Least-squares slopes in each arm, and how they change when a randomization unit is left out."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.limits import LEVERAGE_ONE
from .._base.linalg import (
    EPS,
    Array,
    dot,
    independent_columns,
    invert,
    matmul,
    r_factor,
    transpose,
)
from .._base.messages import count, join, listing
from .._inputs.model_data import ModelData


class ArmSlopes(NamedTuple):
    """The regression of the outcome on the covariates in one arm.

    Attributes
    ----------
    slopes : ndarray of shape (covariates,)
    changes : ndarray of shape (covariates, units)
        The slopes minus those without each randomization unit.
    clusters : ndarray of shape (units,), or None
        The codes of those units, in ascending order, if they are clusters.
    squares, fourth_powers : ndarray of shape (covariates,)
        A slope is a weighted sum of the outcomes. These are the sums over the units of the squared
        weights, and of the squares of those. They do not depend on the outcome.
    residual_variance : float
    """

    slopes: Array
    changes: Array
    clusters: Array | None
    squares: Array
    fourth_powers: Array
    residual_variance: float


class Slopes(NamedTuple):
    """Each arm's regression, and the mask of the covariates that are not redundant in all rows."""

    arms: list[ArmSlopes]
    is_kept: Array


class _ArmRows(NamedTuple):
    """One arm's ones, covariates and outcome as the rows of a matrix, times the root of ω."""

    matrix: Array
    cluster: Array | None


def _arm_rows(data: ModelData, arm: int, omega: Array, centres: Array) -> _ArmRows:
    rows = np.flatnonzero(data.arm == arm)
    cluster = None
    if data.cluster is not None:
        rows = rows[np.argsort(data.cluster[rows], kind="stable")]
        cluster = data.cluster[rows]
    matrix = np.empty((len(centres) + 1, len(rows)))
    matrix[0] = np.sqrt(omega[rows])
    columns = itertools.chain(data.x, [data.y])
    for target, column, centre in zip(matrix[1:], columns, centres, strict=True):
        np.subtract(column[rows], centre, out=target)
        target *= matrix[0]
    return _ArmRows(matrix, cluster)


def _changes_without_clusters(basis: Array, residuals: Array) -> Array:
    """How the coefficients of an orthonormal basis change without each of some equal clusters.

    ``basis`` has the shape (clusters, rows, columns), and ``residuals`` (clusters, rows, 1).
    """
    _, rows, columns = basis.shape
    # The two forms are equal, and the one with the smaller system is taken.
    if rows <= columns:
        hat = basis @ transpose(basis)
        changes = transpose(basis) @ np.linalg.solve(np.eye(rows) - hat, residuals)
    else:
        gram = transpose(basis) @ basis
        changes = np.linalg.solve(np.eye(columns) - gram, transpose(basis) @ residuals)
    return np.asarray(changes[..., 0])


def _changes(basis: Array, residuals: Array, leverages: Array, starts: Array | None) -> Array:
    """How the coefficients of an orthonormal basis change without each row, or each cluster."""
    if starts is None:
        return np.asarray(basis * (residuals / (1 - leverages)))
    sizes = np.diff(starts, append=len(residuals))
    changes = np.empty((len(basis), len(starts)))
    for size in np.unique(sizes):
        clusters = np.flatnonzero(sizes == size)
        rows = starts[clusters, None] + np.arange(size)
        changes[:, clusters] = _changes_without_clusters(basis.T[rows], residuals[rows, None]).T
    return changes


def _direction_of_one_unit(basis: Array, leverages: Array, starts: Array | None) -> Array | None:
    """A combination of the basis that is zero outside one row or cluster, if there is any."""
    if starts is None:
        row = leverages.argmax()
        return basis[:, row] if leverages[row] > LEVERAGE_ONE else None
    ends = np.append(starts[1:], len(leverages))
    # No eigenvalue of a cluster's hat matrix exceeds the trace, so few clusters need a look.
    for cluster in np.flatnonzero(np.add.reduceat(leverages, starts) > LEVERAGE_ONE):
        own = basis[:, starts[cluster] : ends[cluster]]
        values, vectors = np.linalg.eigh(own @ own.T)
        if values[-1] > LEVERAGE_ONE:
            return np.asarray(vectors[:, -1])
    return None


def _scarce_levels(data: ModelData, arm: int, columns: list[str]) -> Iterator[str]:
    """Describe the levels behind these columns that the arm has in fewer than two rows."""
    for term in data.info.terms:
        if term.coding is None or set(columns).isdisjoint(term.columns):
            continue
        first = data.info.covariates.index(term.columns[0])
        values = data.x[first : first + len(term.columns)][:, data.arm == arm].T
        for level, code in zip(term.levels, term.coding, strict=True):
            rows = int((values == code).all(1).sum())
            if rows < 2:
                yield f"{count(rows, 'row')} with {term.name} = {level}"


def _not_identified(data: ModelData, arm: int, names: list[str], cause: str) -> ValueError:
    place = f"the arm {data.info.arm_name(arm)}"
    # The column that is found need not be the dummy of the level that is scarce.
    if scarce := list(_scarce_levels(data, arm, names)):
        place += f", which has {join(scarce[:3], len(scarce))}"
    return ValueError(
        f"interactions() needs each covariate's slope in each arm, but the slope of "
        f"{listing(names)} {cause} in {place}. Leave that term out of the formula or, if it is "
        "categorical, merge its rare levels."
    )


def _check_size(data: ModelData, arm: int, rows: _ArmRows) -> None:
    columns, size = rows.matrix.shape
    if size < columns:
        raise ValueError(
            f"interactions() needs each covariate's slope in each arm, but the arm "
            f"{data.info.arm_name(arm)} has {count(size, 'row')}, and a standard error for "
            f"{count(columns - 2, 'slope')} needs at least {columns:,}. Use fewer covariates."
        )


def _fit_arm(data: ModelData, arm: int, rows: _ArmRows, r: Array, names: list[str]) -> ArmSlopes:
    """Solve one arm's regression, given the R factor of its matrix."""
    inverse = invert(r[:-1, :-1])
    basis = matmul(inverse.T, rows.matrix[:-1])
    leverages = dot(basis.T, basis.T)
    starts = None if rows.cluster is None else np.flatnonzero(np.diff(rows.cluster, prepend=-1))
    direction = _direction_of_one_unit(basis, leverages, starts)
    if direction is not None:
        # The coefficients are compared in units of their columns' lengths.
        involved = np.abs(inverse @ direction * np.linalg.norm(r[:, :-1], axis=0))[1:]
        names = list(itertools.compress(names, involved >= 1e-6 * involved.max()))
        unit = "row" if starts is None else "cluster"
        raise _not_identified(
            data, arm, names, f"has no standard error, as it rests on a single {unit}"
        )
    residuals = rows.matrix[-1] - matmul(r[None, :-1, -1], basis)[0]
    # Rounding errs in proportion to the outcome's spread, and to its distance from zero.
    is_exact = abs(r[-1, -1]) <= 1e-12 * np.linalg.norm(r[:, -1]) + 8 * EPS * abs(data.y[0])
    if is_exact:
        residuals[:] = 0
    changes = matmul(inverse[1:], _changes(basis, residuals, leverages, starts))
    weights = matmul(inverse[1:], basis)
    weights *= rows.matrix[0]
    squares = np.square(weights, out=weights)
    clusters = None
    if rows.cluster is not None and starts is not None:
        squares = np.add.reduceat(squares, starts, axis=1)
        clusters = rows.cluster[starts]
    return ArmSlopes(
        slopes=inverse[1:] @ r[:-1, -1],
        changes=changes,
        clusters=clusters,
        squares=squares.sum(1),
        fourth_powers=dot(squares, squares),
        residual_variance=0.0 if is_exact else float(r[-1, -1] ** 2),
    )


def fit_arms(data: ModelData, omega: Array) -> Slopes:
    """Regress the outcome on the covariates in each arm, with weights that sum to one in each."""
    centres = np.append(data.x.stored.mean(1), data.y.mean())
    arms = [_arm_rows(data, arm, omega, centres) for arm in range(len(data.info.arms))]
    factors = np.array([r_factor(rows.matrix[None])[0] for rows in arms])
    overall = np.concatenate(factors)[:, :-1] / np.sqrt(len(arms))
    scales = np.linalg.norm(overall, axis=0)
    # What is left of a constant column after centring is rounding error.
    scales[scales <= 1e-13 * np.abs(np.append(0, centres[:-1]))] = np.inf
    is_used = np.append(independent_columns(overall / scales), True)
    names = list(itertools.compress(data.info.covariates, is_used[1:-1]))
    if not names:
        raise ValueError("interactions() needs a covariate that varies, but all are constant.")

    fitted = []
    for arm, (rows, r) in enumerate(zip(arms, factors, strict=True)):
        if not is_used.all():
            rows = rows._replace(matrix=rows.matrix[is_used])
            r = r_factor(r.T[None, is_used])[0]
        _check_size(data, arm, rows)
        has_slope = independent_columns(r[:, :-1] / scales[is_used[:-1]])[1:]
        if not has_slope.all():
            cause = "is not identified, as it is constant or collinear with other covariates"
            raise _not_identified(data, arm, list(itertools.compress(names, ~has_slope)), cause)
        fitted.append(_fit_arm(data, arm, rows, r, names))
    return Slopes(fitted, is_used[1:-1])


def covariance_between(a: ArmSlopes, b: ArmSlopes) -> Array:
    """The covariance of two arms' slopes, which arises only from clusters that have both arms."""
    if a is b:
        return matmul(a.changes, a.changes.T)
    if a.clusters is None or b.clusters is None:
        return np.zeros((len(a.slopes), len(a.slopes)))
    _, in_a, in_b = np.intersect1d(a.clusters, b.clusters, assume_unique=True, return_indices=True)
    return np.asarray(a.changes[:, in_a] @ b.changes[:, in_b].T)
