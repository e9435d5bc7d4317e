"""The notes under a table: what a reader needs to reproduce its numbers."""

from collections.abc import Callable
from typing import Any

from ._cells import Cell, Phrase
from ._labels import ESTIMATOR_NAMES, Labeller, is_binary
from ._summary import DIST_NAMES, covariates_used, describe_design
from ._view import View
from ._words import count, join

# Each view in a table, with the heading of its column or panel.
Entries = list[tuple[Cell, View]]


def _where(shown: Entries, applies: Callable[[View], bool]) -> tuple[Any, ...]:
    """Names the columns that a note is true of, unless it is true of all."""
    places = list(dict.fromkeys(place for place, view in shown if applies(view)))
    if all(applies(view) for _, view in shown):
        return ()
    parts = [part for place in places for part in (", ", place)][1:]
    if len(places) > 1:
        parts[-2] = " and "
    return (" in ", *parts)


def _distribution_note(shown: Entries) -> Cell:
    dists = list(dict.fromkeys(view.method.dist for _, view in shown))
    by_estimator = {(view.method.estimator, view.method.dist): None for _, view in shown}
    by_error = {(view.method.cov_type, view.method.dist): None for _, view in shown}
    parts: list[Cell] = []
    for dist in dists:
        parts.append(
            f"{', and' if parts else 'Inference uses'} the {DIST_NAMES[dist]} distribution"
        )
        # Whatever tells the distributions apart: the estimator, the standard error or the column.
        for pairs in (by_estimator, by_error) if len(dists) > 1 else ():
            if len({key for key, _ in pairs}) == len(pairs):
                names = [ESTIMATOR_NAMES.get(key, key) for key, own in pairs if own == dist]
                parts.append(f" for {join(names)}")
                break
        else:
            parts += _where(shown, lambda view, dist=dist: view.method.dist == dist)  # type: ignore[misc]
    return Phrase((*parts, "."))


def method_notes(shown: Entries, inference: bool) -> list[Cell]:
    """The distributions, if ``inference`` is shown, and whatever changed the numbers."""
    notes = [_distribution_note(shown)] if inference else []
    facts: dict[str, Callable[[View], bool]] = {
        "LD-HC3 replaces a dbHC3 variance that is not positive": lambda view: any(
            other.effects.fallback.any()
            for _, other in shown
            if other.experiment is view.experiment
        ),
        "LD-HC2, LD-HC3 and dbHC3 divide by the squared arm size": lambda view: (
            not view.method.use_correction
            and any(other.method.drops_correction for _, other in shown)
        ),
    }
    for trim in sorted({view.experiment.layout.trim for _, view in shown} - {None}, key=str):
        text = f"Covariates are trimmed at {100 * (trim or 0):g}% in each tail"
        facts[text] = lambda view, trim=trim: view.experiment.layout.trim == trim  # type: ignore[misc]
    for text, applies in facts.items():
        if any(applies(view) for _, view in shown):
            notes.append(Phrase((text, *_where(shown, applies), ".")))
    return notes


def design_notes(shown: Entries, name: Labeller) -> list[Cell]:
    """The model, the design and the control, for the layouts that have no foot."""

    def describe(view: View) -> Phrase:
        experiment = view.experiment
        model = "No covariates"
        if used := len(covariates_used(experiment)):
            form = "interacted with the treatment" if experiment.layout.interacted else "additive"
            model = f"{count(used, 'covariate')}, {form}"
        control = () if is_binary(view) else ("; effects relative to ", name.arm(view, 0))
        return Phrase((f"{model}; {describe_design(experiment)}", *control))

    return [
        Phrase((text, *_where(shown, lambda view, text=text: describe(view) == text), "."))  # type: ignore[misc]
        for text in dict.fromkeys(describe(view) for _, view in shown)
    ]
