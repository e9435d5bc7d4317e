"""The notes under a table: what a reader needs to reproduce its numbers."""

from collections.abc import Callable, Iterable, Iterator

from .._base.messages import count, join
from .._estimation.estimators import ESTIMATORS
from .._fitting.estimates import Estimates
from .captions import Labeller, has_binary_treatment, joined
from .document import Entry, Phrase, TextWithCounts
from .summary import SLOPES

# Each result that a table shows, with the heading of its row, column or panel.
Shown = list[tuple[Entry, Estimates]]

_DISTRIBUTIONS = {
    "normal": "the normal distribution",
    "t": "the t distribution",
    "satterthwaite": "the t distribution with Satterthwaite degrees of freedom",
    "skew": "the Satterthwaite t distribution with a Cornish–Fisher correction for skewness",
}
# The built-in labels that change their form inside a sentence.
_ADJECTIVES = {label: label.lower() for label in ("Unadjusted", "Cross-fit", "Ridge")}
_ADJECTIVES |= {"Matched pairs": "matched-pair", "Between strata": "between-strata"}


class ColumnNumber(str):
    """A column's number, such as ``(2)``, which a note cites without quotation marks."""


def adjective(label: str) -> str:
    """The label of an estimator or a standard error, as it is written inside a sentence."""
    return _ADJECTIVES.get(label, label)


def _scope(shown: Shown, headings: Iterable[Entry]) -> Phrase | None:
    """Cite the parts of the table that a note applies to; None if it applies to all of them."""
    headings = list(dict.fromkeys(headings))
    if len(headings) == len({heading for heading, _ in shown}):
        return None
    if all(isinstance(heading, ColumnNumber) for heading in headings):
        return Phrase(("columns " if headings[1:] else "column ", joined(headings, last=" and ")))
    return joined([Phrase(("“", heading, "”")) for heading in headings], last=" and ")


def scoped_sentences(shown: Shown, facts: Callable[[Estimates], Iterable[Entry]]) -> list[Entry]:
    """State each fact once, citing the columns that it applies to unless it applies to all.

    ``facts`` gives one fit's facts, each a sentence without its full stop.
    """
    headings: dict[Entry, list[Entry]] = {}
    for heading, result in shown:
        for fact in facts(result):
            headings.setdefault(fact, []).append(heading)
    sentences: list[Entry] = []
    for fact in headings:
        scope = _scope(shown, headings[fact])
        parts = ("In ", scope, ": ", fact) if scope else (fact,)
        sentences.append(Phrase((*parts, ".")))
    return sentences


def _distribution_note(shown: Shown) -> Entry:
    """The note that names the reference distributions of the tests and intervals."""
    methods = [result.method for _, result in shown]
    dists = list(dict.fromkeys(method.dist for method in methods))
    by_estimator = dict.fromkeys((ESTIMATORS[m.estimator].label, m.dist) for m in methods)
    by_error = dict.fromkeys((m.cov_type, m.dist) for m in methods)
    criteria = {"estimator": by_estimator, "standard error": by_error} if len(dists) > 1 else {}
    parts: list[Entry] = []
    for dist in dists:
        parts += [", and " if parts else "Inference uses ", _DISTRIBUTIONS[dist]]
        # Name the estimators or the standard errors if those determine the distribution, and
        # otherwise the columns.
        for noun, pairs in criteria.items():
            if len({label for label, _ in pairs}) == len(pairs):
                labels = [adjective(label) for label, other in pairs if other == dist]
                parts.append(f" for the {join(labels)} {noun}{'s' * (len(labels) > 1)}")
                break
        else:
            scope = _scope(shown, (heading for heading, r in shown if r.method.dist == dist))
            parts += [" in ", scope] if scope else []
    return Phrase((*parts, "."))


def _method_facts(result: Estimates, labeller: Labeller) -> Iterator[Entry]:
    """Yield the notes on the estimand, and on every choice that affected the numbers."""
    info = result.info
    yield from map(labeller.sentence, result.table_notes)
    if result.caution:
        yield result.caution
    if result.fallback.any():
        yield "LD-HC3 replaces dbHC3 where the dbHC3 variance estimate is not positive"
    if result.method.omits_correction:
        yield "The LD-HC2, LD-HC3 and dbHC3 variances divide by the squared arm size"
    if result.slopes:
        yield f"Slopes are {SLOPES[result.slopes]}"
    if result.fitted_to:
        yield f"Covariate-adjusted estimators other than OLS are fitted to {result.fitted_to}"
    if info.weights_name is not None:
        yield Phrase(("Observations are weighted by ", labeller(info.weights_name)))
    if info.trim:
        yield f"Covariates are winsorized at {100 * info.trim:g}% in each tail"
    if info.exclusions:
        yield TextWithCounts(f"The estimation sample excludes {join(list(info.exclusions))}")


def method_notes(shown: Shown, inference: bool, labeller: Labeller) -> list[Entry]:
    """The notes on the method, led by the reference distributions if ``inference`` is shown."""
    facts = scoped_sentences(shown, lambda result: _method_facts(result, labeller))
    return [_distribution_note(shown), *facts] if inference else facts


def strata_and_cluster_notes(shown: Shown, labeller: Labeller) -> list[Entry]:
    """The notes that name the stratification and clustering variables."""
    return scoped_sentences(shown, lambda r: map(labeller.sentence, r.design.table_notes()))


def design_notes(shown: Shown, labeller: Labeller) -> list[Entry]:
    """The notes on the model, design, estimand and control arm, for layouts without a foot."""

    def describe(result: Estimates) -> Iterator[Entry]:
        covariates, measure = len(result.covariates), result.measure
        form = "interacted with the treatment" if result.info.interacted else "entered additively"
        model = f"{count(covariates, 'covariate')}, {form}" if covariates else "no covariates"
        yield TextWithCounts(f"The model has {model}")
        yield TextWithCounts(f"The design uses {result.design.describe()}")
        if measure.needs_label:
            yield Phrase(("The estimand is the ", labeller(measure.name, measure.phrase)))
        if not has_binary_treatment(result):
            yield Phrase(("Effects are relative to ", labeller.arm(result, 0)))

    scales = (result.measure.scale.error_note for _, result in shown)
    errors = [f"Standard errors are {note}." for note in dict.fromkeys(scales) if note]
    return [*scoped_sentences(shown, describe), *errors]
