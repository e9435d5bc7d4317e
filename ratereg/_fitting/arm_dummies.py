"""Warn of a covariate that is really the dummy of another treatment arm.

In ``y ~ a + b``, where ``a`` and ``b`` mark two treated arms, ``b`` is read as a covariate. The
units of that arm then count as controls.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.messages import Note, listing, python_label
from .._inputs.data.arms import part_controls
from .._inputs.formula.factors import Factor
from .._inputs.formula.parsing import FormulaParts, quote
from .._inputs.model_data import ExperimentInfo
from .._inputs.request import Request
from .._regression.first_pass import Cells, arm_moments
from .suggested_calls import corrected_call


def arm_dummy_warnings(request: Request, info: ExperimentInfo, cells: Cells) -> list[Note]:
    """Return a warning about covariates that look like the dummies of other treatment arms."""
    spec = request.spec
    if not info.covariates or spec.formula_parts is None:
        return []
    # A single treatment column with more than two arms is not one of a set of dummies.
    if len(info.arms) > 2 and not spec.treatment.parts:
        return []
    control_only = _control_only_dummies(info, cells)
    if not control_only:
        return []
    dummies = _factors_of_columns(request, info, control_only)
    if not dummies:
        return []
    message = (
        f"No treated unit has {listing([factor.name for factor in dummies])}, which suggests the "
        "dummy of another arm, whose units would then count as controls. If each arm has a dummy, "
        f"list them all in treatment={_call_with_dummies_as_arms(request, dummies)}"
    )
    return [Note("dummy of another arm", message)]


def _control_only_dummies(info: ExperimentInfo, cells: Cells) -> list[str]:
    """The 0/1 columns that equal one only in the control arm, if chance is an unlikely cause."""
    origin = cells.origin[0, 1:-1]
    # Such a column has a mean of zero in the first treated cell, which rules out most fits at once.
    if not (np.abs(cells.x_means[0, 1] + origin) < 1e-9).any():
        return []
    weight_sum, means, squares = arm_moments(cells)
    shares = means + origin
    variances = squares / weight_sum
    binary_in_control = np.isclose(variances[0], shares[0] * (1 - shares[0]))
    zero_in_treated = ((np.abs(shares[1:]) < 1e-9) & (variances[1:] < 1e-18)).all(0)

    control_size, *treated_sizes = info.counts.sum(0)
    ones = shares[0] * control_size
    # Each arm would need two units or more.
    splits_control = (ones > 1.5) & (ones < control_size - 1.5)
    # Another arm would be about as large as a treated arm. A smaller group is suspect only if
    # chance is very unlikely to have put all of its units in the control arm.
    arm_sized = ones > min(treated_sizes) / 2 - 0.01
    beyond_chance = ones * np.log(control_size / info.nobs) < np.log(1e-3 / len(info.covariates))
    suspect = binary_in_control & zero_in_treated & splits_control & (arm_sized | beyond_chance)
    return [info.covariates[k] for k in np.flatnonzero(suspect)]


def _factors_of_columns(request: Request, info: ExperimentInfo, names: list[str]) -> list[Factor]:
    """The factors that form a term alone, and whose only column has one of these names."""
    factors = []
    for term in request.spec.terms:
        if len(term) != 1:
            continue
        factor = term[0]
        # The column of a categorical factor has a name such as "b[T.yes]".
        columns = [name for name in info.covariates if name.partition("[T.")[0] == factor.name]
        if len(columns) == 1 and columns[0] in names:
            factors.append(factor)
    return factors


def _call_with_dummies_as_arms(request: Request, dummies: list[Factor]) -> str:
    """The user's call, with these factors moved from the covariates to the treatment."""
    spec = request.spec
    assert spec.formula_parts
    outcome = spec.formula_parts.outcome
    treatments = [*spec.treatments, *dummies]
    other_terms = [term for term in spec.terms if set(term).isdisjoint(dummies)]
    covariates = " + ".join(_write_factors(term, ":") for term in other_terms)
    control = _control_by_column(request)
    return corrected_call(
        request,
        available=None,
        changes={"treatment": [factor.name for factor in treatments], "control": control},
        formula_parts=FormulaParts(outcome, f"({_write_factors(treatments, ' + ')})", covariates),
    )


def _control_by_column(request: Request) -> dict[str, Any] | None:
    """The user's ``control=`` as a dict, which stays valid when the treatment gains columns."""
    if request.control is None:
        return None
    titles = [factor.title for factor in request.spec.treatments]
    if request.spec.treatment.parts:
        labels = part_controls(request.control, titles)
    else:
        labels = [request.control]
    return {title: python_label(label) for title, label in zip(titles, labels, strict=True)}


def _write_factors(factors: Sequence[Factor], separator: str) -> str:
    """Write factors as they would appear in a formula."""
    return separator.join(
        factor.name if factor.code else quote(factor.columns[0]) for factor in factors
    )
