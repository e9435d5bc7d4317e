"""Corrected versions of the user's call, which are shown at the end of messages on the design."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from .._base.messages import join, python_label
from .._base.options import Choices
from .._inputs.formula.parsing import FormulaParts, write_formula
from .._inputs.model_data import ExperimentInfo
from .._inputs.request import Request
from .._methods.available_methods import AvailableMethods
from .._regression.pooled import are_many_slopes, slope_count, within_df


def _name_or_list(names: Sequence[Any]) -> Any:
    return names[0] if len(names) == 1 else list(names)


def corrected_call(
    request: Request,
    available: AvailableMethods | None,
    changes: Mapping[str, Any],
    *,
    formula_parts: FormulaParts | None = None,
    interacted: bool | None = None,
) -> str:
    """Return the end of a message, which shows the user's call with some changes.

    Parameters
    ----------
    request : Request
        The user's call.
    available : AvailableMethods or None
        The methods that the new call allows. An option that asks for another method is omitted,
        and the text says so. None keeps all of those options.
    changes : mapping
        The new values of options, by name. A value of None removes the option.
    formula_parts, interacted : optional
        The new formula. The defaults are those of the user's formula.
    """
    spec = request.spec
    if spec.formula_parts is None:
        return "."
    arrays = [
        f"{name}=" for name, option in request.row_options.items() if option.values is not None
    ]
    if arrays:
        return f" (pass a column name as {join(arrays)} to see the corrected call)."
    if interacted is None:
        interacted = spec.interacted
    formula = write_formula(formula_parts or spec.formula_parts, interacted)
    method_options, omitted = _method_options(request.choices or Choices(), available)
    options = {**_data_options(request), **changes, **method_options}
    arguments = [f"{name}={value!r}" for name, value in options.items() if value is not None]
    function = "fit_many" if request.by else request.requirements.function
    call = f"{function}({', '.join([repr(formula), 'data', *arguments])})"
    if omitted:
        return f" (without {join(omitted)}, which would not apply):\n    {call}"
    return f":\n    {call}"


def _data_options(request: Request) -> dict[str, Any]:
    """The options that describe the experiment, in the order shown. A default is None."""
    spec = request.spec
    treatment = None
    if spec.treatment_named:
        treatment = _name_or_list([factor.name for factor in spec.treatments])
    return {
        "treatment": treatment,
        **request.requirements.arguments,
        "control": python_label(request.control),
        **{name: _name_or_list(option.names) for name, option in request.row_options.items()},
        "allocation": request.allocation,
        "slopes": request.slopes,
        "incomplete_strata": None if request.incomplete_strata == "raise" else "drop",
        "missing": None if request.missing == "drop" else request.missing,
        "trim": request.trim,
    }


def _method_options(
    choices: Choices, available: AvailableMethods | None
) -> tuple[dict[str, Any], list[str]]:
    """Return the user's choices that remain valid, by name, and the code of those that do not.

    Each choice is tried together with the earlier ones that were kept.
    """
    kept: dict[str, Any] = {}
    omitted = []
    for option, value in choices._asdict().items():
        if value == Choices._field_defaults[option]:
            continue
        try:
            if available is not None:
                available.resolve(Choices(**kept, **{option: value}))
        except ValueError:
            omitted.append(f"{option}={value!r}")
        else:
            kept[option] = value
    return kept, omitted


def keeps_choices(request: Request, available: AvailableMethods) -> bool:
    """Whether the user's estimator, standard error and distribution are all available."""
    _, omitted = _method_options(request.choices or Choices(), available)
    return not omitted


def with_ridge_for_many_slopes(request: Request, info: ExperimentInfo) -> Request:
    """The request, with ridge as its estimator if it has too many slopes even when pooled."""
    slopes = slope_count(info.counts, len(info.covariates), info.interacted)
    too_many = slopes >= max(within_df(info.counts), 1) or are_many_slopes(slopes, info.counts)
    if not too_many or request.requirements.linear_only or request.requirements.only_estimator:
        return request
    choices = request.choices or Choices()
    return replace(request, choices=choices._replace(estimator="ridge"))


def pooled_call(request: Request, info: ExperimentInfo, available: AvailableMethods) -> str:
    """The call with pooled slopes, and with ridge if there may still be too many slopes."""
    available = replace(available, design=replace(available.design, pooled=True), too_few={})
    request = with_ridge_for_many_slopes(request, info)
    return corrected_call(request, available, {"slopes": "pooled"})
