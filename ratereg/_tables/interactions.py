"""The tests of interaction that a table shows, which are those of ``heterogeneity()``."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

from .._hypotheses.heterogeneity import equal_effects
from .gather import AnyFit, TableFit
from .record import Interaction


def _sets_of_subgroups(fits: Sequence[AnyFit], n_methods: int) -> list[list[int]]:
    """The positions of the subgroups of each outcome, within one result and one method."""
    sets: dict[Hashable, list[int]] = {}
    for position, fit in enumerate(fits):
        if fit.title.group:
            key = fit.origin, position % n_methods
            sets.setdefault(key, []).append(position)
    return list(sets.values())


def _test(effects: list[tuple[TableFit, int]], subgroups: int) -> Interaction:
    """Compare one effect, given by each subgroup's fit and its position there."""
    tested = [(fit, k) for fit, k in effects if fit.record.std_error[k] > 0]
    test = equal_effects([(fit.estimand, k) for fit, k in tested])
    is_valid = not any(fit.record.annotations.interval_warning for fit, _ in tested)
    return Interaction(test.p_value, len(tested) == subgroups, is_valid)


def with_interactions(fits: Sequence[AnyFit], n_methods: int) -> list[AnyFit]:
    """Give each test to the first subgroup that has the effect. ``fits`` cycles through methods."""
    tested = list(fits)
    for positions in _sets_of_subgroups(fits, n_methods):
        by_effect: dict[Hashable, list[tuple[TableFit, int]]] = {}
        first_position: dict[Hashable, int] = {}
        for position in positions:
            fit = fits[position]
            if not isinstance(fit, TableFit):
                continue
            for k, key in enumerate(fit.record.keys):
                by_effect.setdefault(key, []).append((fit, k))
                first_position.setdefault(key, position)
        for key, effects in by_effect.items():
            first = tested[first_position[key]]
            _, k = effects[0]
            tests = {**first.record.interactions, k: _test(effects, len(positions))}
            record = replace(first.record, interactions=tests)
            tested[first_position[key]] = first._replace(record=record)
    return tested
