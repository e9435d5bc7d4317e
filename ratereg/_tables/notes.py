"""The notes under a table: what a reader needs to reproduce its numbers."""

from collections.abc import Callable, Container, Iterable, Iterator

from .._base.messages import count, join
from .._methods.estimators import ESTIMATORS
from .._render.document import Entry, MixedText, TextWithCounts
from .._report.labels import Labeller, joined, names_control
from .._report.summary import SLOPES
from .record import Record

# Each result that a table shows, with the headings by which a note can cite it, such as those of
# its row, its column and its panel.
Shown = list[tuple[list[Entry], Record]]
# One fit's facts, each a sentence without its full stop.
Facts = Callable[[Record], Iterable[Entry]]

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


def _scope(shown: Shown, applies: Container[int]) -> MixedText | None:
    """Cite the positions in ``shown`` that a note applies to; None if it applies to all.

    The citation uses the first kind of heading that sets them apart, or else two kinds together.
    """
    # A note supplies the outer quotation marks.
    pairs = [joined(place[:2], "” under “") if place[1:] else place[0] for place, _ in shown]
    for headings in (*zip(*(place for place, _ in shown), strict=True), pairs):
        cited = list(dict.fromkeys(h for k, h in enumerate(headings) if k in applies))
        rest = dict.fromkeys(h for k, h in enumerate(headings) if k not in applies)
        if rest.keys().isdisjoint(cited):
            break
    if not (others := [heading for heading in rest if heading not in cited]):
        return None
    lead, cited = ("except in ", others) if len(cited) > max(len(others), 3) else ("in ", cited)
    if all(isinstance(heading, ColumnNumber) for heading in cited):
        return MixedText(
            (lead, "columns " if cited[1:] else "column ", joined(cited, last=" and "))
        )
    return MixedText(
        (lead, joined([MixedText(("“", heading, "”")) for heading in cited], last=" and "))
    )


def _recased(entry: Entry, upper: bool) -> Entry:
    """Change the case of a sentence's first letter, unless the first word is an acronym."""
    if isinstance(entry, MixedText):
        return MixedText((_recased(entry.parts[0], upper), *entry.parts[1:]))
    assert isinstance(entry, str)
    first = entry[0].upper() if upper or entry[1].isupper() else entry[0].lower()
    return type(entry)(first + entry[1:])


def _scoped_sentences(shown: Shown, facts: Facts) -> list[Entry]:
    """State each fact once. Those that apply to the same part of the table share a sentence."""
    positions: dict[Entry, set[int]] = {}
    for k, (_, result) in enumerate(shown):
        for fact in facts(result):
            positions.setdefault(fact, set()).add(k)
    by_scope: dict[MixedText | None, list[Entry]] = {None: []}
    for fact, applies in positions.items():
        by_scope.setdefault(_scope(shown, applies), []).append(fact)
    sentences: list[Entry] = [MixedText((fact, ".")) for fact in by_scope.pop(None)]
    for scope, scoped in by_scope.items():
        clauses = joined([_recased(fact, upper=False) for fact in scoped], "; ")
        sentences.append(_recased(MixedText((scope, ", ", clauses, ".")), upper=True))
    return sentences


def _distribution_note(shown: Shown) -> Entry:
    """The note that names the reference distributions of the tests and intervals."""
    methods = [result.fit.method for _, result in shown]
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
            scope = _scope(shown, {k for k, method in enumerate(methods) if method.dist == dist})
            parts += [" ", scope] if scope else []
    return MixedText((*parts, "."))


def _method_facts(result: Record, labeller: Labeller) -> Iterator[Entry]:
    """Yield the notes on the estimand, and on every choice that affected the numbers."""
    info = result.fit.info
    yield from map(labeller.sentence, result.annotations.table_notes)
    if result.annotations.interval_warning:
        yield result.annotations.interval_warning
    if result.fallback.any():
        yield "LD-HC3 replaces dbHC3 where the dbHC3 variance estimate is not positive"
    if result.fit.method.omits_correction:
        yield "The LD-HC2, LD-HC3 and dbHC3 variances divide by the squared arm size"
    if result.fit.slopes:
        yield f"Slopes are {SLOPES[result.fit.slopes]}"
    if result.fit.fitted_to:
        yield f"Covariate-adjusted estimators other than OLS are fitted to {result.fit.fitted_to}"
    if info.weights_name is not None:
        yield MixedText(("Observations are weighted by ", labeller(info.weights_name)))
    if info.trim:
        yield f"Covariates are winsorized at {100 * info.trim:g}% in each tail"


def _exclusion_facts(shown: Shown) -> Facts:
    """State which complete rows were left out, with the counts unless they vary much."""
    if len({result.fit.info.exclusions for _, result in shown} - {()}) < 3:
        template = "The estimation sample excludes {}"
        return lambda r: (
            [TextWithCounts(template.format(join(list(r.fit.info.exclusions))))]
            * bool(r.fit.info.exclusions)
        )
    infos = [result.fit.info for _, result in shown if result.fit.info.exclusions]
    kinds = ["any rows of weight zero"] * any(info.weights_name for info in infos)
    kinds += ["any strata that lack an arm"] * any(info.strata_name for info in infos)
    return lambda _: [f"Each estimation sample excludes {join(kinds)}"]


def method_notes(
    shown: Shown, inference: bool, labeller: Labeller, first: Facts = lambda _: ()
) -> list[Entry]:
    """The facts ``first``, those of the method and, with ``inference``, the distributions."""
    exclusions = _exclusion_facts(shown)
    notes = _scoped_sentences(
        shown, lambda r: [*first(r), *_method_facts(r, labeller), *exclusions(r)]
    )
    notes += [_distribution_note(shown)] if inference else []
    return [*notes, *dict.fromkeys(note for _, result in shown for note in result.p_value_notes)]


def estimand_fact(result: Record, labeller: Labeller) -> Entry:
    """The fact that names the estimand, for a table whose headings do not."""
    return MixedText(("The estimand is the ", labeller(result.measure.name, result.measure.phrase)))


def design_facts(result: Record, labeller: Labeller) -> list[Entry]:
    """The facts that name the stratification and clustering variables."""
    return [labeller.sentence(sentence) for sentence in result.fit.design.table_notes()]


def design_notes(shown: Shown, labeller: Labeller) -> list[Entry]:
    """The notes on the model, design, estimand and control arm, for layouts without a foot."""

    def describe(result: Record) -> Iterator[Entry]:
        covariates, measure = len(result.fit.covariates), result.measure
        form = (
            "interacted with the treatment" if result.fit.info.interacted else "entered additively"
        )
        model = f"{count(covariates, 'covariate')}, {form}" if covariates else "no covariates"
        yield TextWithCounts(f"The model has {model}")
        yield TextWithCounts(f"The design uses {result.fit.design.describe()}")
        if measure.needs_label:
            yield estimand_fact(result, labeller)
        if names_control(result):
            yield MixedText(("Effects are relative to ", labeller.arm(result, 0)))

    scales = (result.measure.scale.error_note for _, result in shown)
    errors = [f"Standard errors are {note}." for note in dict.fromkeys(scales) if note]
    return [*_scoped_sentences(shown, describe), *errors]
