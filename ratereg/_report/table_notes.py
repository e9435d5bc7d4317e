"""The notes under a table: what a reader needs to reproduce its numbers."""

from collections.abc import Callable, Iterable, Iterator

from .._base.messages import count, join
from .._estimation.estimators import ESTIMATORS
from .._fitting.estimates import Estimates
from .captions import Labeller, has_binary_treatment, joined
from .document import Entry, Phrase, TextWithCounts
from .summary import DIST_NAMES, SLOPES

# Each result in a table, with the heading of its column or panel.
Shown = list[tuple[Entry, Estimates]]


def _scope(shown: Shown, places: Iterable[Entry]) -> tuple[Entry, ...]:
    """Names the columns that a note is true of, unless it is true of all."""
    places = list(dict.fromkeys(places))
    if len(places) == len({place for place, _ in shown}):
        return ()
    return (" in ", joined(places, last=" and "))


def scoped_sentences(shown: Shown, facts: Callable[[Estimates], Iterable[Entry]]) -> list[Entry]:
    """Each fact once, with the columns that it is true of."""
    places: dict[Entry, list[Entry]] = {}
    for place, result in shown:
        for fact in facts(result):
            places.setdefault(fact, []).append(place)
    return [Phrase((fact, *_scope(shown, headings), ".")) for fact, headings in places.items()]


def _distribution_note(shown: Shown) -> Entry:
    dists = list(dict.fromkeys(result.method.dist for _, result in shown))
    by_estimator = {(result.method.estimator, result.method.dist): None for _, result in shown}
    by_error = {(result.method.cov_type, result.method.dist): None for _, result in shown}
    labels = {name: row.label for name, row in ESTIMATORS.items()}
    parts: list[Entry] = []
    for dist in dists:
        parts += [", and" if parts else "Inference uses", f" the {DIST_NAMES[dist]} distribution"]
        # Whatever tells the distributions apart: the estimator, the standard error or the column.
        for pairs in (by_estimator, by_error) if len(dists) > 1 else ():
            if len({key for key, _ in pairs}) == len(pairs):
                names = [labels.get(key, key) for key, other in pairs if other == dist]
                parts.append(f" for {join(names)}")
                break
        else:
            parts += _scope(shown, (place for place, other in shown if other.method.dist == dist))
    return Phrase((*parts, "."))


def _method_facts(result: Estimates, labeller: Labeller) -> Iterator[Entry]:
    """Whatever changed the numbers."""
    info = result.info
    yield from map(labeller.sentence, result.table_notes)
    if result.caution:
        yield result.caution
    if result.fallback.any():
        yield "LD-HC3 replaces a dbHC3 variance that is not positive"
    if result.method.omits_correction:
        yield "LD-HC2, LD-HC3 and dbHC3 divide by the squared arm size"
    if result.slopes:
        yield f"Slopes are {SLOPES[result.slopes]}"
    if result.fitted_to:
        yield f"Estimators other than OLS and Unadjusted use {result.fitted_to}"
    if info.weights_name is not None:
        yield Phrase(("Rows are weighted by ", labeller(info.weights_name)))
    if info.trim:
        yield f"Covariates are trimmed at {100 * info.trim:g}% in each tail"
    if info.exclusions:
        yield TextWithCounts(f"Left out, per fit: {'; '.join(info.exclusions)}")


def method_notes(shown: Shown, inference: bool, labeller: Labeller) -> list[Entry]:
    """The distributions, if ``inference`` is shown, and whatever changed the numbers."""
    facts = scoped_sentences(shown, lambda result: _method_facts(result, labeller))
    return [_distribution_note(shown), *facts] if inference else facts


def strata_and_cluster_notes(shown: Shown, labeller: Labeller) -> list[Entry]:
    """The names of the strata and the clusters."""
    return scoped_sentences(shown, lambda r: map(labeller.sentence, r.design.table_notes()))


def design_notes(shown: Shown, labeller: Labeller) -> list[Entry]:
    """The model, the design and the control, for the layouts that have no foot."""

    def describe(result: Estimates) -> list[Entry]:
        model = "No covariates"
        if used := len(result.covariates):
            form = "interacted with the treatment" if result.info.interacted else "additive"
            model = f"{count(used, 'covariate')}, {form}"
        measure = result.measure
        kind = ("; ", labeller(measure.name, measure.name.lower())) if measure.needs_label else ()
        control = (
            ()
            if has_binary_treatment(result)
            else ("; effects relative to ", labeller.arm(result, 0))
        )
        return [Phrase((TextWithCounts(f"{model}; {result.design.describe()}"), *kind, *control))]

    scales = (result.measure.scale.error_note for _, result in shown)
    errors = [f"Standard errors are {note}." for note in dict.fromkeys(scales) if note]
    return [*scoped_sentences(shown, describe), *errors]
