"""What a reader needs to know about an estimate, in order to understand and reproduce it."""

from collections.abc import Container, Iterator, Sequence

import numpy as np

from .._base.messages import Name, TableNote, Topic, count, join
from .._inputs.allocation import MIN_P_VALUE, SampleRatio
from .._methods.designs import PAIRS
from .._render.document import NO_BREAK, Entry, MixedText, Number, TextWithCounts
from .._report.labels import Labeller, joined, names_control
from .._report.summary import SLOPES
from .notes import Choice, Fact
from .options import TableOptions
from .record import Effect, Record
from .styles import Style

_DISTRIBUTIONS = {
    "normal": "the normal distribution",
    "t": "the t distribution",
    "satterthwaite": "Satterthwaite degrees of freedom",
    "skew": "Satterthwaite degrees of freedom with a Cornish–Fisher correction for skewness",
}
# The built-in labels that change their form inside a sentence.
_LOWER_CASE = ("Unadjusted", "Cross-fit", "Ridge", "G-computation")
_ADJECTIVES = {label: label.lower() for label in _LOWER_CASE}
_ADJECTIVES |= {"Matched pairs": "matched-pair", "Between strata": "between-strata"}
_SANDWICH_ERRORS = ("HC0", "HC1", "HC2", "HC3")
_ABBREVIATIONS = {
    "CI": "confidence interval",
    "IQR": "interquartile range",
    "SD": "standard deviation",
    "SE": "standard error",
}
# A longer list of covariates is only counted.
_MAX_NAMED_COVARIATES = 8
# With more different lists of covariates or exclusions than this, they get no footnotes.
_MAX_VARIANTS = 4

NO_ESTIMATE = Fact(Topic.CAUTION, "the data allow no estimate")
# To a trialist, a stratified or weighted estimate is an adjusted one.
_UNADJUSTED = Fact(
    Topic.ESTIMATES, "unadjusted", Choice.ADJUSTMENT, after_others="otherwise unadjusted"
)


def error_label(record: Record, labeller: Labeller) -> str:
    """The label of the standard error that was used."""
    if record.error_name != PAIRS:
        return labeller(record.error_name)
    return labeller(PAIRS, "Matched pairs" if record.fit.design.matched else "Between strata")


def covariate_terms(record: Record, only_if_used: bool = True) -> tuple[list[str], list[str], int]:
    """Return the ordinary terms, the fixed-effect terms, and the number of ordinary columns."""
    used = set(record.fit.covariates)
    if only_if_used and not record.fit.adjusted:
        used = set()
    ordinary = []
    fixed_effects = []
    columns = len(used)
    for term in record.fit.info.terms:
        if used.isdisjoint(term.columns):
            continue
        if term.levels and len(term.columns) > 1:
            fixed_effects.append(term.name)
            columns -= len(used.intersection(term.columns))
        else:
            ordinary.append(term.name)
    return ordinary, fixed_effects, columns


def _fact(note: TableNote, labeller: Labeller) -> Fact:
    """An estimand's or a design's note, with the user's labels in place of names."""
    pieces = [labeller.words(p) if isinstance(p, Name) else p for p in note.pieces]
    return Fact(note.topic, MixedText(tuple(pieces)))


def _sample_ratio_fact(sample_ratio: SampleRatio, of_subgroup: bool) -> Fact:
    """Whether the arms have their planned sizes."""
    if sample_ratio.is_mismatch:
        level = f"p < {MIN_P_VALUE:g}".replace(" ", NO_BREAK)
        return Fact(Topic.CAUTION, f"the arms' sizes do not match the planned allocation ({level})")
    text = "the arms' sizes are consistent with the planned allocation"
    # With its own p-value, every subgroup would need a footnote.
    if not of_subgroup:
        text += f" (p{NO_BREAK}={NO_BREAK}{sample_ratio.p_value:.3f})"
    return Fact(Topic.SAMPLE, text)


def estimand_facts(effect: Effect, labeller: Labeller) -> Iterator[Fact]:
    """What the estimand says of itself, and any reason not to rely on the interval."""
    title, record, k = effect
    yield Fact(Topic.TARGET, f"for the {record.fit.method.target}")
    for note in record.annotations.table_notes:
        has_label = any(isinstance(piece, Name) and labeller.has(piece) for piece in note.pieces)
        if not note.only_names_a_column or has_label:
            yield _fact(note, labeller)
        elif title.name is None:
            yield _fact(note, labeller)._replace(only_if_it_differs=True)
    if warning := record.annotations.interval_warning:
        yield Fact(Topic.CAUTION, warning[0].lower() + warning[1:])
    if record.is_in_days:
        yield Fact(Topic.ENTRIES, "durations are in days")
    if sample_ratio := record.fit.info.sample_ratio:
        yield _sample_ratio_fact(sample_ratio, of_subgroup=bool(title.group))
    if np.isnan(record.estimate[k]):
        yield NO_ESTIMATE


def measure_fact(record: Record, labeller: Labeller) -> Fact:
    """The fact that names the estimand, for a table whose headings do not."""
    name = labeller(record.measure.name, record.measure.phrase)
    return Fact(Topic.ENTRIES, MixedText(("the estimand is the ", name)))


def comparison_facts(record: Record, labeller: Labeller) -> Iterator[Fact]:
    """Which arms are compared, for a table whose headings do not say so."""
    if record.has_contrasts:
        return
    treated = labeller.treated_arms(record)
    if names_control(record):
        compared = treated[0] if len(treated) == 1 else "each arm"
        text = MixedText(("the table compares ", compared, " with ", labeller.arm(record, 0)))
        yield Fact(Topic.ENTRIES, text)
    else:
        is_bare_name = treated[0] == record.fit.info.treatment
        text = MixedText(("the treatment is ", treated[0]))
        yield Fact(Topic.ENTRIES, text, only_if_it_differs=is_bare_name)


def design_facts(record: Record, labeller: Labeller) -> Iterator[Fact]:
    """The strata and the weights."""
    for note in record.fit.design.table_notes():
        yield _fact(note, labeller)
    if (weights := record.fit.info.weights_name) is not None:
        yield Fact(Topic.ESTIMATES, MixedText(("weighted by ", labeller.words(weights))))


def regression_facts(record: Record) -> Iterator[Fact]:
    """The choices about the regression and its variance that the method's name does not show."""
    fit = record.fit
    if fit.fitted_to:
        yield Fact(Topic.ESTIMATES, f"fitted to {fit.fitted_to}")
    if fit.slopes:
        yield Fact(Topic.SAMPLE, f"slopes are {SLOPES[fit.slopes]}")
    if fit.info.trim and fit.adjusted:
        yield Fact(
            Topic.SAMPLE, f"covariates are winsorized at {100 * fit.info.trim:g}% in each tail"
        )
    if record.fallback.any():
        yield Fact(Topic.TESTS, "LD-HC3 replaces dbHC3 where the dbHC3 variance is not positive")
    if fit.method.omits_correction:
        text = "the LD-HC2, LD-HC3 and dbHC3 variances divide by the squared arm size"
        yield Fact(Topic.TESTS, text)


def error_facts(record: Record, options: TableOptions, names_type: bool) -> Iterator[Fact]:
    """The clusters and, with ``names_type``, the type of standard error."""
    labeller = options.labeller
    pieces: list[Entry] = ["standard errors"]
    if names_type:
        label = error_label(record, labeller)
        pieces = [_ADJECTIVES.get(label, label), " standard errors"]
        is_sandwich = record.error_name in _SANDWICH_ERRORS and not labeller.has(record.error_name)
        if options.style.explains_abbreviations and is_sandwich:
            pieces = [f"robust ({label})", " standard errors"]
    if (cluster := record.fit.info.cluster_name) is not None:
        pieces += [" clustered by ", labeller.words(cluster)]
    if len(pieces) > 1:
        text = MixedText(tuple(pieces))
        yield Fact(Topic.INFERENCE, text, Choice.STANDARD_ERROR, takes_comma=cluster is not None)


def inference_facts(record: Record, style: Style) -> Iterator[Fact]:
    """The reference distribution, and how any further p-values were computed."""
    yield Fact(Topic.INFERENCE, _DISTRIBUTIONS[record.fit.method.dist], Choice.DISTRIBUTION)
    for clause in record.p_value_notes:
        yield Fact(Topic.TESTS, clause.replace("p-values", style.p_values))


def abbreviation_key(used: Container[str]) -> list[Fact]:
    """One clause that spells out the abbreviations that a table uses."""
    pairs = [(short, full) for short, full in _ABBREVIATIONS.items() if short in used]
    if not pairs:
        return []
    (short, full), *others = pairs
    parts = [f"{short} denotes {full}", *(" ".join(pair) for pair in others)]
    return [Fact(Topic.DEFINITION, join(parts))]


def star_key(options: TableOptions, records: Sequence[Record]) -> list[Fact]:
    """The key to the stars, if any estimate can have some."""
    formats = options.formats
    if not formats.stars or all(record.measure.is_range for record in records):
        return []
    levels = [
        MixedText((Number("", stars="*" * stars), f" p < {level:g}".replace(" ", NO_BREAK)))
        for stars, level in enumerate(formats.stars, 1)
    ]
    key = joined(levels)
    if options.adjustment:
        noun = f"adjusted {formats.style.p_values}"
        if options.adjustment.gives_q_values:
            noun = "q-values"
        key = MixedText((f"stars refer to the {noun}: ", key))
    return [Fact(Topic.KEY, key)]


class Exclusions:
    """The complete rows that each fit of a table left out. Counts that vary much are omitted."""

    def __init__(self, records: Sequence[Record], labeller: Labeller) -> None:
        self._labeller = labeller
        infos = [record.fit.info for record in records if record.fit.info.exclusions]
        self._in_general: Fact | None = None
        if len({info.exclusions for info in infos}) > _MAX_VARIANTS:
            kinds = []
            if any(info.weights_name for info in infos):
                kinds.append("any rows of weight zero")
            if any(info.strata_name for info in infos):
                kinds.append("any strata that lack an arm")
            self._in_general = Fact(Topic.SAMPLE, f"each sample excludes {join(kinds)}")

    def facts(self, record: Record) -> Iterator[Fact]:
        """The fact about one fit, if there is any."""
        if self._in_general:
            yield self._in_general
        elif exclusions := record.fit.info.exclusions:
            phrases = [MixedText(tuple(map(self._in_words, pieces))) for pieces in exclusions]
            text = MixedText(("the sample excludes ", joined(phrases, last=" and ")))
            yield Fact(Topic.SAMPLE, text)

    def _in_words(self, piece: str) -> str:
        return self._labeller.words(piece) if isinstance(piece, Name) else TextWithCounts(piece)


class Adjustments:
    """The covariates of each of a table's fits. Those that all fits have are named only once."""

    def __init__(self, records: Sequence[Record], options: TableOptions) -> None:
        self._labeller = options.labeller
        # Headings then name the estimators, and the unadjusted one needs no footnote to say so.
        self._has_estimator_headings = len(options.estimators or ()) > 1
        self._names = {record: self._covariate_names(record) for record in records}
        lists = [names for names in self._names.values() if names] or [[]]
        self._common = [name for name in lists[0] if all(name in names for names in lists)]
        self._vary_much = len({tuple(names) for names in lists}) > _MAX_VARIANTS

    def _covariate_names(self, record: Record) -> list[Entry]:
        ordinary, fixed_effects, _ = covariate_terms(record, not self._has_estimator_headings)
        return [self._labeller.words(term) for term in [*ordinary, *fixed_effects]]

    def facts(self, record: Record) -> Iterator[Fact]:
        """The facts about one fit's covariates and estimator."""
        names = self._names[record]
        if not names:
            yield _UNADJUSTED
            return
        further = [name for name in names if name not in self._common]
        lists = [_listed(self._common)] if self._common else []
        if self._vary_much:
            lists.append("covariates that vary by outcome")
            further = []
        elif not self._common:
            lists.append(_listed(further))
            further = []
        covariates = joined(lists, ", and for ")
        if self._has_estimator_headings:
            yield Fact(Topic.SAMPLE, MixedText(("adjusted estimates allow for ", covariates)))
        else:
            text = MixedText(("adjusted for ", covariates, " (", *self._estimator(record), ")"))
            is_list = len(lists) > 1 or len(self._common or names) > 1
            yield Fact(Topic.ESTIMATES, text, Choice.ADJUSTMENT, takes_comma=is_list)
        if further:
            text = MixedText(("also adjusted for ", _listed(further)))
            yield Fact(Topic.ESTIMATES, text, takes_comma=len(further) > 1)

    def _estimator(self, record: Record) -> Iterator[str]:
        label = self._labeller.estimator(record.fit.method.estimator)
        yield _ADJECTIVES.get(label, label)
        yield " estimator"
        if record.fit.info.interacted:
            yield ", with slopes for each arm"
        elif record.fit.info.crossed_terms:
            yield ", with some slopes for each arm"


def _listed(covariates: list[Entry]) -> Entry:
    if len(covariates) > _MAX_NAMED_COVARIATES:
        return count(len(covariates), "covariate")
    return joined(covariates, last=" and ")
