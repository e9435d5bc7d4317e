"""What the user asked for: the formula's terms and the options."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from .._base.linalg import Array
from .._base.options import choose
from .formula import ModelSpec
from .frames import Columns, align
from .remedies import adapt


@dataclass(frozen=True)
class RowOption:
    """Strata, clusters or weights: their columns' names, and the values if given as an array."""

    names: tuple[Any, ...]
    values: list[pd.Series] | None = None

    def series(self, frame: pd.DataFrame) -> list[pd.Series]:
        """The columns."""
        return [frame[name] for name in self.names] if self.values is None else self.values

    @property
    def name(self) -> str:
        """What the summary calls it."""
        return ", ".join(map(str, self.names))


def row_option(option: str, given: Any, columns: Columns) -> RowOption | None:
    """Read an option that is a column, a list of columns, or one value for each row."""
    if given is None:
        return None
    if pd.api.types.is_scalar(given):
        given = [given]
    if isinstance(given, pd.DataFrame):
        values = [align(column, option, columns.index, "the data") for _, column in given.items()]
        group = RowOption(tuple(given.columns), values)
    elif isinstance(given, list | tuple) and _are_names(given, len(columns.index), columns):
        group = RowOption(tuple(columns.require(name) for name in dict.fromkeys(given)))
    else:
        series = align(given, option, columns.index, "the data")
        group = RowOption((option if series.name is None else series.name,), [series])
    if not group.names or (option not in ("strata", "by") and len(group.names) > 1):
        more = {
            "strata": " or several",
            "by": " or several",
            "cluster": ": the unit that was randomized",
        }
        raise ValueError(f"{option}= takes one column{more.get(option, '')}.")
    return group


def _are_names(given: Sequence[Any], rows: int, columns: Columns) -> bool:
    """Whether a list names columns, rather than giving a label for each row."""
    if len(given) == rows:
        return False
    return all(isinstance(name, str) or name in columns.names for name in given)


def check_trim(trim: Any) -> float | None:
    """The share to clip in each tail."""
    if trim is not None and not (isinstance(trim, numbers.Real) and 0 <= float(trim) < 0.5):
        raise ValueError(
            f"trim={trim!r} is not valid. Give the share to clip in each tail, from 0 up to but "
            "not including 0.5, such as trim=0.025."
        )
    return float(trim) if trim else None


@dataclass(frozen=True)
class Request:
    """All that the user said about the model, checked as far as it can be without the rows.

    For the remedies in messages, ``source`` is code that makes a pandas frame of the user's
    ``data``, or "dask"; and ``method`` has the options of the call that choose the method.
    ``lacking`` has the strata that ``incomplete_strata="drop"`` leaves out, once they are known.
    ``by`` has the subgroups, of which these rows are one.
    """

    spec: ModelSpec
    control: Any
    strata: RowOption | None
    cluster: RowOption | None
    weights: RowOption | None
    slopes: str | None
    incomplete_strata: str
    trim: float | None
    missing: str
    source: str = "data"
    method: dict[str, Any] = field(default_factory=dict)
    lacking: pd.Index | None = None
    by: RowOption | None = None

    @property
    def row_options(self) -> dict[str, RowOption]:
        """Those that were given, by name."""
        options = {
            "strata": self.strata,
            "cluster": self.cluster,
            "weights": self.weights,
            "by": self.by,
        }
        return {name: option for name, option in options.items() if option}

    @property
    def columns(self) -> list[Any]:
        """The frame's columns that the model reads."""
        names = [column for factor in self.spec.factors for column in factor.columns]
        for option in self.row_options.values():
            names += option.names if option.values is None else []
        return list(dict.fromkeys(names))

    def within(self, rows: Array) -> "Request":
        """The request for some of the rows."""
        arrays: Any = {
            name: replace(option, values=[series.iloc[rows] for series in option.values])
            for name, option in self.row_options.items()
            if option.values is not None
        }
        return replace(self, **arrays)

    def adapted(self, message: str) -> str:
        """A message whose code works on the user's kind of data."""
        return adapt(message, self.source, self.columns if self.spec.written else ())


def make_request(
    spec: ModelSpec,
    columns: Columns,
    *,
    control: Any = None,
    strata: Any = None,
    cluster: Any = None,
    weights: Any = None,
    slopes: Any = None,
    incomplete_strata: Any = "raise",
    trim: Any = None,
    missing: Any = "drop",
) -> Request:
    """Check the options of `ratereg.fit` that describe the experiment."""
    request = Request(
        spec,
        control,
        strata=row_option("strata", strata, columns),
        cluster=row_option("cluster", cluster, columns),
        weights=row_option("weights", weights, columns),
        slopes=None if slopes is None else choose("slopes", slopes, ("separate", "pooled")),
        incomplete_strata=choose("incomplete_strata", incomplete_strata, ("raise", "drop")),
        trim=check_trim(trim),
        missing=choose("missing", missing, ("drop", "raise", "indicator")),
    )
    for option, value in (("slopes", "pooled"), ("incomplete_strata", "drop")):
        if getattr(request, option) == value and strata is None:
            raise ValueError(
                f"{option}={value!r} needs strata=. Name the strata or pairs, or leave it out."
                + " For slopes common to the arms, write + for * in the formula."
                * (option == "slopes")
            )
    return request
