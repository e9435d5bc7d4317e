"""The options of `ratereg.fit`, which every ``fit_*`` function takes as ``**options``."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, TypeVar

from ..model import fit

F = TypeVar("F", bound=Callable[..., Any])


class FitOptions(TypedDict, total=False):
    """The keywords of `ratereg.fit`, for type checkers and for editors that read the source."""

    treatment: str | Sequence[str] | None
    control: Any
    estimator: str | None
    cov_type: str | None
    dist: str | None
    strata: Any
    cluster: Any
    weights: Any
    slopes: str | None
    incomplete_strata: str
    trim: float | None
    missing: str
    use_correction: bool
    target: str
    allocation: Mapping[Any, float] | str | None


def lists_fit_options(function: F) -> F:
    """Show the keywords of `ratereg.fit` in place of ``**options`` in a function's signature.

    Notebooks and ``help()`` read a signature at run time, and do not expand `FitOptions`.
    """
    signature = inspect.signature(function)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    shared = [p for p in inspect.signature(fit).parameters.values() if p.kind is p.KEYWORD_ONLY]
    function.__signature__ = signature.replace(parameters=own + shared)  # type: ignore[attr-defined]
    # The annotation of **options names Unpack, which Python 3.10 has only for type checkers.
    del function.__annotations__["options"]
    function.__annotations__.update({p.name: p.annotation for p in shared})
    return function
