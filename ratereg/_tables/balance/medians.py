"""The option ``median=`` of a balance table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.linalg import Array
from ..._base.messages import listing
from ..._inputs.model_data import ModelData
from ..._report.labels import Labeller
from .variables import Variable

_QUARTILES = [0.25, 0.5, 0.75]


def read_median(given: Any) -> list[str]:
    """The names in ``median=``."""
    names = [given] if isinstance(given, str) else given
    if given is None:
        return []
    if not isinstance(names, list | tuple | set | frozenset) and not hasattr(names, "tolist"):
        raise ValueError("median must be a list of the variables' names, such as ['Bilirubin'].")
    return [str(name) for name in names]


def names_of(variable: Variable, labeller: Labeller) -> list[str]:
    """The names by which ``median=`` can refer to a variable: its column, its key or a label."""
    names = [variable.name] if variable.given_name is None else [variable.given_name, variable.name]
    return [*names, *map(labeller.peek, names)]


def check_median(asked: Sequence[str], variables: Sequence[Variable], labeller: Labeller) -> None:
    """Refuse a name that is no continuous variable of the table."""
    continuous = [names_of(variable, labeller) for variable in variables if variable.is_continuous]
    for name in asked:
        if any(name in names for names in continuous):
            continue
        valid = dict.fromkeys(names[0] for names in continuous)
        remedy = f"Choose from {listing(valid, most=20)}." if valid else "Leave median= out."
        raise ValueError(f"{name!r} in median= is no continuous variable of the table. {remedy}")


def _quartiles(values: Array, weights: Array | None) -> Array:
    if weights is None:
        return np.asarray(np.quantile(values, _QUARTILES))
    from statsmodels.stats.weightstats import DescrStatsW

    # statsmodels compares cumulative weights with an absolute tolerance, so their scale matters.
    described = DescrStatsW(values, weights / weights.mean())
    return np.asarray(described.quantile(_QUARTILES, return_pandas=False))


def quartiles_by_arm(data: ModelData) -> Array:
    """The outcome's quartiles in each arm, and then in all rows."""
    groups = [data.arm == arm for arm in range(len(data.info.arms))]
    groups.append(np.ones(len(data.y), bool))
    return np.array(
        [
            _quartiles(data.y[rows], None if data.weights is None else data.weights[rows])
            for rows in groups
        ]
    )
