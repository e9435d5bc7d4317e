"""Corrected versions of the user's call, which end the messages about the design."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.messages import Note, join, listing, python_label
from .._base.options import Choices
from .._estimation.available_methods import AvailableMethods
from .._estimation.first_pass import Cells, by_arm
from .._inputs.factors import Factor
from .._inputs.formula import quote, write_formula
from .._inputs.model_data import ExperimentInfo
from .._inputs.request import Request


def _names(names: Sequence[Any]) -> Any:
    return names[0] if len(names) == 1 else list(names)


def call(request: Request, available: AvailableMethods | None = None, **changes: Any) -> str:
    """The end of a sentence: the call with ``changes`` to its options.

    ``written`` and ``interacted`` change the formula. A choice of method that is not
    ``available`` in the new call is left out, and the message says so.
    """
    spec, by_row = request.spec, request.row_options
    if spec.written is None:
        return "."
    if arrays := [f"{name}=" for name, option in by_row.items() if option.values is not None]:
        return f" (name a column in {join(arrays)} to be shown the call)."
    written = changes.pop("written", spec.written)
    interacted = changes.pop("interacted", spec.interacted)
    options = {
        "treatment": _names([f.name for f in spec.treatments]) if spec.named else None,
        **{option: factor.name for option, factor in spec.extra.items()},
        "control": python_label(request.control),
        **{name: _names(option.names) for name, option in by_row.items()},
        "slopes": request.slopes,
        "incomplete_strata": None if request.incomplete_strata == "raise" else "drop",
        "missing": None if request.missing == "drop" else request.missing,
        "trim": request.trim,
    }
    kept, lost = dict[str, Any](), []
    for option, value in (request.choices or Choices())._asdict().items():
        if value is None or value is True:
            continue
        try:
            if available:
                available.resolve(Choices(**kept, **{option: value}))
            kept[option] = value
        except ValueError:
            lost.append(f"{option}={value!r}")
    rest = "".join(f", {k}={v!r}" for k, v in (options | changes | kept).items() if v is not None)
    without = f" (without {join(lost)}, which would not apply)" if lost else ""
    function = "fit_many" if request.by else request.requirements.function
    return f"{without}:\n    {function}({write_formula(written, interacted)!r}, data{rest})"


def _empty_in_treated(info: ExperimentInfo, qr: Cells) -> list[str]:
    """The columns of zeros and ones that, beyond chance, are one only in the control."""
    if not (np.abs(qr.x_means[0, 1] + qr.origin[0, 1:-1]) < 1e-9).any():
        return []
    weight_sum, means, squares = by_arm(qr)
    (control, *others), shares = info.counts.sum(0), means + qr.origin[0, 1:-1]
    ones = shares[0] * control
    dummy = np.isclose(squares[0] / weight_sum[0], shares[0] * (1 - shares[0]))
    dummy &= ((np.abs(shares[1:]) < 1e-9) & (squares[1:] / weight_sum[1:] < 1e-18)).all(0)
    # An arm is of a size like the treated one's; a rare trait is seldom all in the control.
    chance = ones * np.log(control / info.nobs)
    likely = (ones > min(others) / 2 - 0.01) | (chance < np.log(1e-3 / len(info.covariates)))
    found = dummy & likely & (ones > 1.5) & (ones < control - 1.5)
    return [info.covariates[k] for k in np.flatnonzero(found)]


def other_arm_dummies(request: Request, info: ExperimentInfo, qr: Cells) -> list[Note]:
    """A note on covariates that look like the dummies of further arms."""
    spec = request.spec
    if not (info.covariates and spec.written) or (len(info.arms) > 2 and not spec.treatment.parts):
        return []
    found, dummies = _empty_in_treated(info, qr), []
    for factor in (term[0] for term in spec.terms if len(term) == 1 and found):
        own = [name for name in info.covariates if name.partition("[T.")[0] == factor.name]
        if len(own) == 1 and own[0] in found:
            dummies.append(factor)
    if not dummies:
        return []

    def text(factors: Sequence[Factor], between: str) -> str:
        return between.join(f.name if f.code else quote(f.columns[0]) for f in factors)

    parts = [*spec.treatments, *dummies]
    rest = " + ".join(text(term, ":") for term in spec.terms if not set(term) & set(dummies))
    written, names = (spec.written[0], f"({text(parts, ' + ')})", rest), [f.name for f in parts]
    message = (
        f"No treated unit has {listing([f.name for f in dummies])}, as with the dummy of another "
        "arm, whose units would then count as controls. If there is a dummy for each arm, list "
        f"them all in treatment={call(request, written=written, treatment=names, control=None)}"
    )
    return [Note("dummy of another arm", message)]
