"""Corrected versions of the user's call, which are shown at the end of messages on the design."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.messages import Note, join, listing, python_label
from .._base.options import Choices
from .._inputs.formula.factors import Factor
from .._inputs.formula.parsing import quote, write_formula
from .._inputs.model_data import ExperimentInfo
from .._inputs.request import Request
from .._methods.available_methods import AvailableMethods
from .._regression.first_pass import Cells, arm_moments
from .._regression.pooled import Pooled


def _name_or_list(names: Sequence[Any]) -> Any:
    return names[0] if len(names) == 1 else list(names)


def corrected_call(request: Request, available: AvailableMethods | None, **changes: Any) -> str:
    """Return the end of a message: the user's call, with ``changes`` to its options.

    The changes ``formula_parts`` and ``interacted`` apply to the formula. A method option that is
    not ``available`` in the new call is omitted, and the text says so.
    """
    spec, row_options = request.spec, request.row_options
    if spec.formula_parts is None:
        return "."
    if arrays := [f"{name}=" for name, option in row_options.items() if option.values is not None]:
        return f" (pass a column name as {join(arrays)} to see the corrected call)."
    formula_parts = changes.pop("formula_parts", spec.formula_parts)
    interacted = changes.pop("interacted", spec.interacted)
    options = {
        "treatment": _name_or_list([f.name for f in spec.treatments])
        if spec.treatment_named
        else None,
        **request.requirements.arguments,
        "control": python_label(request.control),
        **{name: _name_or_list(option.names) for name, option in row_options.items()},
        "slopes": request.slopes,
        "incomplete_strata": None if request.incomplete_strata == "raise" else "drop",
        "missing": None if request.missing == "drop" else request.missing,
        "trim": request.trim,
    }
    kept, omitted = dict[str, Any](), []
    for option, value in (request.choices or Choices())._asdict().items():
        if value is None or value is True:
            continue
        try:
            if available:
                available.resolve(Choices(**kept, **{option: value}))
            kept[option] = value
        except ValueError:
            omitted.append(f"{option}={value!r}")
    options |= changes | kept
    arguments = "".join(f", {k}={v!r}" for k, v in options.items() if v is not None)
    without = f" (without {join(omitted)}, which would not apply)" if omitted else ""
    function = "fit_many" if request.by else request.requirements.function
    return (
        f"{without}:\n    {function}({write_formula(formula_parts, interacted)!r}, data{arguments})"
    )


def pooled_call(request: Request, info: ExperimentInfo, available: AvailableMethods) -> str:
    """The call with pooled slopes, and with ridge if there may still be too many slopes."""
    available = replace(available, design=replace(available.design, pooled=True), too_few={})
    enough = Pooled.has_enough_units(info.counts, np.array(len(info.covariates)), info.interacted)
    if not (enough.all() or available.linear_only):
        choices = request.choices or Choices()
        request = replace(request, choices=choices._replace(estimator="ridge"))
    return corrected_call(request, available, slopes="pooled")


def _control_only_dummies(info: ExperimentInfo, cells: Cells) -> list[str]:
    """The 0/1 columns that equal one only in the control arm, if chance is an unlikely cause."""
    if not (np.abs(cells.x_means[0, 1] + cells.origin[0, 1:-1]) < 1e-9).any():
        return []
    weight_sum, means, squares = arm_moments(cells)
    (control, *treated_sizes), shares = info.counts.sum(0), means + cells.origin[0, 1:-1]
    ones = shares[0] * control
    dummy = np.isclose(squares[0] / weight_sum[0], shares[0] * (1 - shares[0]))
    dummy &= ((np.abs(shares[1:]) < 1e-9) & (squares[1:] / weight_sum[1:] < 1e-18)).all(0)
    # Another arm would be about as large as a treated arm. A smaller group is suspect only if
    # chance is very unlikely to have put all of its units in the control arm.
    arm_sized = ones > min(treated_sizes) / 2 - 0.01
    beyond_chance = ones * np.log(control / info.nobs) < np.log(1e-3 / len(info.covariates))
    suspect = dummy & (arm_sized | beyond_chance) & (ones > 1.5) & (ones < control - 1.5)
    return [info.covariates[k] for k in np.flatnonzero(suspect)]


def arm_dummy_warnings(request: Request, info: ExperimentInfo, cells: Cells) -> list[Note]:
    """Return a warning about covariates that look like the dummies of other treatment arms."""
    spec = request.spec
    if not (info.covariates and spec.formula_parts) or (
        len(info.arms) > 2 and not spec.treatment.parts
    ):
        return []
    control_only, dummies = _control_only_dummies(info, cells), []
    for factor in (term[0] for term in spec.terms if len(term) == 1 and control_only):
        columns = [name for name in info.covariates if name.partition("[T.")[0] == factor.name]
        if len(columns) == 1 and columns[0] in control_only:
            dummies.append(factor)
    if not dummies:
        return []

    def write(factors: Sequence[Factor], separator: str) -> str:
        return separator.join(f.name if f.code else quote(f.columns[0]) for f in factors)

    parts = [*spec.treatments, *dummies]
    covariates = " + ".join(write(term, ":") for term in spec.terms if not set(term) & set(dummies))
    formula_parts = spec.formula_parts[0], f"({write(parts, ' + ')})", covariates
    names = [f.name for f in parts]
    call = corrected_call(request, None, formula_parts=formula_parts, treatment=names, control=None)
    message = (
        f"No treated unit has {listing([f.name for f in dummies])}, which suggests the dummy of "
        "another arm, whose units would then count as controls. If each arm has a dummy, list "
        f"them all in treatment={call}"
    )
    return [Note("dummy of another arm", message)]
