"""From the arguments of a public function to a `Request`, and on to the `Experiment`."""

from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from .._base.messages import caller, listing
from .._estimation.available_methods import check_spelling
from .._estimation.methods import Method
from .._inputs.formula import split, with_takeup
from .._inputs.frames import Columns, is_dask
from .._inputs.from_arrays import describe_arrays
from .._inputs.request import Request, make_request, row_option
from . import on_dask
from .experiment import Experiment, from_frame

# A public function's arguments by name, and the pandas or Dask frame with what is asked of it.
Arguments = Mapping[str, Any]
Asked = tuple[Any, Request]


def _callers_names() -> Mapping[str, Any]:
    """The variables that are in sight where the user made the call."""
    frame = caller()[0]
    scopes = [dict(frame.f_locals)]
    # Before Python 3.12 a comprehension has a frame of its own, blind to names it does not use.
    while frame.f_code.co_name in ("<listcomp>", "<dictcomp>", "<genexpr>") and frame.f_back:
        frame = frame.f_back
        scopes.append(dict(frame.f_locals))
    return ChainMap(*scopes, frame.f_globals)


def _described(arguments: Arguments) -> dict[str, Any]:
    """Those of the arguments that describe the experiment."""
    return {name: arguments[name] for name in make_request.__kwdefaults__ or ()}


def from_arrays(arguments: Arguments) -> Asked:
    """Read the arguments of the model's constructor."""
    names = "endog", "treatment", "exog", "interacted"
    frame, spec = describe_arrays(*(arguments[name] for name in names))
    return frame, make_request(spec, Columns(frame), **_described(arguments))


def from_formula(arguments: Arguments, takeup: Any = None, by: Any = None) -> Asked:
    """Read the arguments of ``fit``, with or without those that choose the method."""
    method = {name: arguments[name] for name in Method._fields if name in arguments}
    if method:
        # Before the rows are read, which may take minutes on Dask.
        method = dict(zip(method, check_spelling(**method), strict=True))
    data, options, names = arguments["data"], _described(arguments), _callers_names()
    columns = Columns(on_dask.empty_frame(data, options) if is_dask(data) else data)
    spec = split(arguments["formula"], columns, arguments["treatment"], names)
    if takeup is not None:
        spec = with_takeup(spec, takeup, columns, names)
    request = make_request(spec, columns, **options)
    request = replace(request, method=method, source="dask", by=row_option("by", by, columns))
    if is_dask(data):
        return data, request
    frame = columns.frame(request.columns)
    return frame, replace(request, source=columns.source(frame))


def from_options(
    fit: Callable[..., Any], formula: Any, data: Any, options: Arguments, **more: Any
) -> Asked:
    """`from_formula` with some options of ``fit``, and its defaults for the others."""
    defaults = fit.__kwdefaults__ or {}
    for name in options.keys() - defaults.keys():
        raise TypeError(f"{name!r} is not an option. They are {listing(defaults, most=20)}.")
    return from_formula({"formula": formula, "data": data, **defaults, **options}, **more)


def read(data: Any, request: Request) -> Experiment:
    """Read the rows; an error's remedy is rewritten for the kind of data that they are in."""
    try:
        return (on_dask.from_partitions if is_dask(data) else from_frame)(data, request)
    except ValueError as error:
        if type(error) is ValueError:
            error.args = (request.adapted(str(error)),)
        raise
