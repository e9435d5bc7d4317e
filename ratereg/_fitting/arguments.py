"""Turn the arguments of a public function into a data frame and a `Request`."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._base.messages import caller, listing
from .._base.options import Choices
from .._inputs.data.frames import Columns, is_dask
from .._inputs.formula.factors import NO_OFFSET
from .._inputs.formula.parsing import extra_factor, parse_formula
from .._inputs.request import Options, Request, Requirements, make_request, row_option
from .._methods.available_methods import check_spelling
from .dask_refusals import cluster_refusal, empty_frame


def _callers_variables() -> Mapping[str, Any]:
    """The variables that are in scope where the user made the call, for use in a formula."""
    frame, _ = caller()
    scopes = [dict(frame.f_locals)]
    # Before Python 3.12 a comprehension has its own frame, which holds only the names it uses.
    while frame.f_code.co_name in ("<listcomp>", "<dictcomp>", "<genexpr>") and frame.f_back:
        frame = frame.f_back
        scopes.append(dict(frame.f_locals))
    return ChainMap(*scopes, frame.f_globals)


def split_keywords(keywords: Mapping[str, Any]) -> tuple[Options, Choices]:
    """Separate keyword arguments of `ratereg.fit` into those about the data and the method."""
    valid = (*Options._fields, *Choices._fields)
    unknown = [name for name in keywords if name not in valid]
    if unknown:
        message = f"{unknown[0]!r} is not an option. The options are {listing(valid, most=20)}."
        if unknown[0] in ("offset", "exposure"):
            message += f" {NO_OFFSET}"
        raise TypeError(message)
    choices = {name: keywords[name] for name in Choices._fields if name in keywords}
    options = {name: value for name, value in keywords.items() if name not in choices}
    return Options(**options), check_spelling(Choices(**choices))


def parse_call(
    formula: Any,
    data: Any,
    options: Options,
    choices: Choices | None,
    requirements: Requirements,
    by: Any = None,
) -> tuple[Any, Request]:
    """Validate all that can be validated without the rows, which may take minutes to read on Dask.

    Returns a pandas or Dask frame, and the request.
    """
    variables = _callers_variables()
    on_dask = is_dask(data)
    columns = Columns(empty_frame(data, options, requirements) if on_dask else data)
    spec = parse_formula(
        formula, columns, options.treatment, variables, requirements.may_cross_some_terms
    )
    for option, role in requirements.columns.items():
        given = requirements.arguments[option]
        if given is None and option in requirements.optional_columns:
            continue
        factor = extra_factor(
            spec, option, role, given, columns, variables, requirements.may_use_outcome
        )
        spec = replace(spec, extra={**spec.extra, option: factor})
    request = make_request(spec, columns, options, requirements)
    request = replace(request, choices=choices, by=row_option("by", by, columns))
    if on_dask:
        request = replace(request, source="dask")
        if request.cluster:
            raise cluster_refusal(data, request)
        return data, request
    frame = columns.frame(request.columns)
    return frame, replace(request, source=columns.source(frame))
