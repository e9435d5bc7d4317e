"""The user's request: the formula's terms and the options."""

import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from .._base.linalg import Array
from .._base.options import Choices, choose
from .advice.remedies import DATA_SOURCE
from .allocation import Allocation, read_allocation
from .data.frames import Columns, align
from .formula.parsing import ModelSpec

# The key that stands for the outcome among the options of `Requirements.zero_if_blank`.
OUTCOME = "outcome"


class Options(NamedTuple):
    """The options of `ratereg.fit` that describe the experiment, as the user gave them."""

    treatment: Any = None
    control: Any = None
    strata: Any = None
    cluster: Any = None
    weights: Any = None
    slopes: str | None = None
    incomplete_strata: str = "raise"
    trim: float | None = None
    missing: str = "drop"
    allocation: Any = None


class Requirements(NamedTuple):
    """The public function that was called, and what its estimand needs of the data and the method.

    Attributes
    ----------
    function, estimator_option : str
        The names of the function and of its option for the estimator, for the code in messages.
    columns : mapping
        For each option that names a further numeric column, the word for that column in messages.
    optional_columns : tuple of str
        Those of the options in ``columns`` that may be None.
    zero_if_blank : mapping
        For each of those options, and for `OUTCOME`, when a blank probably means zero. There is a
        warning if such blanks cost over 1% of the rows.
    indicators : mapping
        Those of the options in ``zero_if_blank`` for which it is an error instead, if the column is
        1 in all the rows that are left; and for each, when a blank would mean 1.
    arguments : mapping
        What the user passed for those options, and for the estimand's other parameters.
    two_arms : str
        If more than two arms are refused, the function or option that the error names.
    two_arms_at_a_time : bool
        Whether each treated arm is compared with the control on the rows of those two arms alone.
    linear_only : bool
        Whether to refuse the estimators that are not linear in the outcome.
    only_estimator : str or None
        The estimand's own estimator, if it allows no other.
    may_cross_some_terms : bool
        Whether the formula may interact the treatment with some covariates and not with others.
    may_use_outcome : bool
        Whether a further column may be computed from the outcome's columns, as ``I(y > 0)`` is.
    keeps_missing_outcome : bool
        Whether rows without an outcome are kept. The further column "observed" is then true in the
        rows that have an outcome.
    on_dask : bool
        Whether the estimand can be computed on a Dask frame.
    missing_outcome_advice : callable or None
        Given the number of arms, a sentence for the warning that many outcomes are missing.
    dask_cluster_advice : callable or None
        Given the Dask frame and the request, an alternative for the error that refuses clusters.
    """

    function: str = "fit"
    columns: Mapping[str, str] = {}
    zero_if_blank: Mapping[str, str] = {}
    two_arms: str = ""
    linear_only: bool = False
    may_use_outcome: bool = False
    keeps_missing_outcome: bool = False
    on_dask: bool = True
    estimator_option: str = "estimator"
    arguments: Mapping[str, Any] = {}
    missing_outcome_advice: Callable[[int], str] | None = None
    dask_cluster_advice: Callable[[Any, "Request"], str] | None = None
    indicators: Mapping[str, str] = {}
    only_estimator: str | None = None
    may_cross_some_terms: bool = False
    optional_columns: tuple[str, ...] = ()
    two_arms_at_a_time: bool = False


@dataclass(frozen=True)
class RowOption:
    """Strata, clusters, weights or subgroups: column names, with the values if given as arrays."""

    names: tuple[Any, ...]
    values: list[pd.Series] | None = None

    def series(self, frame: pd.DataFrame) -> list[pd.Series]:
        """The option's columns, taken from ``frame`` unless the user gave arrays."""
        return [frame[name] for name in self.names] if self.values is None else self.values

    @property
    def name(self) -> str:
        """The column names, joined for summaries and messages."""
        return ", ".join(map(str, self.names))


def row_option(option: str, given: Any, columns: Columns) -> RowOption | None:
    """Read an option that is a column, a list of columns, or one value for each row."""
    if given is None:
        return None
    group = _read_row_option(option, given, columns)
    if option in ("strata", "by"):
        if not group.names:
            raise ValueError(f"{option}= takes one column or several.")
    elif len(group.names) != 1:
        hint = ": the unit that was randomized" if option == "cluster" else ""
        raise ValueError(f"{option}= takes one column{hint}.")
    return group


def _read_row_option(option: str, given: Any, columns: Columns) -> RowOption:
    """Look up the columns that ``given`` names, or align its values with the rows of the data."""
    if pd.api.types.is_scalar(given):
        given = [given]
    if isinstance(given, pd.DataFrame):
        values = [align(column, option, columns.index, "the data") for _, column in given.items()]
        return RowOption(tuple(given.columns), values)
    if isinstance(given, list | tuple) and _are_names(given, columns):
        return RowOption(tuple(columns.require(name) for name in dict.fromkeys(given)))
    series = align(given, option, columns.index, "the data")
    name = option if series.name is None else series.name
    return RowOption((name,), [series])


def _are_names(given: Sequence[Any], columns: Columns) -> bool:
    """Whether a list names columns, rather than giving a value for each row."""
    if len(given) == len(columns.index):
        return False
    return all(isinstance(name, str) or name in columns.names for name in given)


@dataclass(frozen=True)
class Request:
    """The formula and the options, validated as far as is possible without reading the rows.

    Attributes
    ----------
    source : str
        Code that turns the user's ``data`` into a pandas frame, or else "dask".
    by : RowOption or None
        The columns that define the subgroups in `ratereg.fit_many`.
    subgroup : tuple or None
        For one subgroup, the length of the whole frame and the positions of the subgroup's rows.
    dropped_strata : pandas.Index or None
        The strata that ``incomplete_strata="drop"`` leaves out, once the rows have been counted.
    rows_in_dropped_strata : mapping or None
        The number of complete rows in those strata, by the arm's label.
    arms : pandas.Index or None
        The arms, control first, if the rows are those of some arms of a larger experiment.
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
    requirements: Requirements
    choices: Choices | None = None
    source: str = "data"
    dropped_strata: pd.Index | None = None
    rows_in_dropped_strata: Mapping[Any, int] | None = None
    by: RowOption | None = None
    subgroup: tuple[int, Array] | None = None
    arms: pd.Index | None = None
    allocation: Allocation | None = None

    @property
    def row_options(self) -> dict[str, RowOption]:
        """The row options that the user gave, by option name."""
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
            if option.values is None:
                names += option.names
        return list(dict.fromkeys(names))

    def subset(self, length: int, rows: Array) -> "Request":
        """The request for a subset of the rows, with any array options subset to match.

        ``rows`` has the positions of the subset in a frame of ``length`` rows.
        """
        arrays: dict[str, Any] = {
            name: replace(option, values=[series.iloc[rows] for series in option.values])
            for name, option in self.row_options.items()
            if option.values is not None
        }
        return replace(self, subgroup=(length, rows), **arrays)

    @contextmanager
    def message_context(self) -> Iterator[None]:
        """A context in which `column_fix` writes code for the user's kind of data."""
        # A model made from arrays has no columns for the code to name.
        columns = self.columns if self.spec.formula_parts else ()
        token = DATA_SOURCE.set((self.source, columns))
        try:
            yield
        finally:
            DATA_SOURCE.reset(token)


def make_request(
    spec: ModelSpec, columns: Columns, options: Options, requirements: Requirements
) -> Request:
    """Validate the options that describe the experiment."""
    slopes = options.slopes
    trim = options.trim
    if trim is not None and not (isinstance(trim, numbers.Real) and 0 <= float(trim) < 0.5):
        raise ValueError(
            f"trim={trim!r} is not valid. Give the share to clip in each tail, from 0 up to but "
            "not including 0.5, such as trim=0.025."
        )
    request = Request(
        spec=spec,
        control=options.control,
        strata=row_option("strata", options.strata, columns),
        cluster=row_option("cluster", options.cluster, columns),
        weights=row_option("weights", options.weights, columns),
        slopes=None if slopes is None else choose("slopes", slopes, ("separate", "pooled")),
        incomplete_strata=choose("incomplete_strata", options.incomplete_strata, ("raise", "drop")),
        trim=float(trim) if trim else None,
        missing=choose("missing", options.missing, ("drop", "raise", "indicator")),
        requirements=requirements,
        allocation=read_allocation(options.allocation),
    )
    if request.strata is None:
        _refuse_options_about_strata(request)
    return request


def _refuse_options_about_strata(request: Request) -> None:
    """Refuse the options that have no meaning in an unstratified experiment."""
    needs_strata = "needs strata=. Name the strata or pairs, or leave it out."
    if request.slopes == "pooled":
        raise ValueError(
            f"slopes='pooled' {needs_strata} For slopes common to all arms, replace * by + in the "
            "formula."
        )
    if request.incomplete_strata == "drop":
        raise ValueError(f"incomplete_strata='drop' {needs_strata}")
