"""The notes of the outcomes layout, which name each fit's method and covariates."""

from collections.abc import Container, Iterator

from ..._base.messages import count
from ..._render.document import Entry, MixedText
from ..._report.labels import Labeller, joined, names_control
from ..foot import covariate_terms, error_name
from ..notes import Facts, adjective, design_facts, estimand_fact
from ..options import TableOptions
from ..record import Record

_MAX_NAMED_COVARIATES = 8


def _covariate_names(result: Record, labeller: Labeller) -> list[Entry]:
    ordinary, fixed_effects, _ = covariate_terms(result)
    return [
        *map(labeller, ordinary),
        *(MixedText((labeller(term), " fixed effects")) for term in fixed_effects),
    ]


def _listed(covariates: list[Entry]) -> Entry:
    if len(covariates) > _MAX_NAMED_COVARIATES:
        return count(len(covariates), "covariate")
    return joined(covariates, last=" and ")


def outcome_facts(
    results: list[Record], unnamed: Container[Record], options: TableOptions
) -> Facts:
    """What the notes say of each fit. The fits whose measure no heading names are ``unnamed``."""
    labeller = options.labeller
    covariates = {result: _covariate_names(result, labeller) for result in results}
    lists = [names for names in covariates.values() if names] or [[]]
    common = [name for name in lists[0] if all(name in names for names in lists)]
    vary_much = len({tuple(names) for names in lists}) > 3
    differences = not any(result.measure.needs_label for result in results)
    one_method = len(options.estimators or ()) < 2 and len(options.cov_types or ()) < 2

    def facts(result: Record) -> Iterator[Entry]:
        if result in unnamed:
            yield estimand_fact(result, labeller)
        treated = labeller.treated_arms(result)
        if names_control(result):
            compared = treated[0] if len(treated) == 1 else "each arm"
            yield MixedText(("The table compares ", compared, " with ", labeller.arm(result, 0)))
        elif not result.has_contrasts:
            yield MixedText(("The assigned treatment is ", treated[0]))
        if one_method:
            estimator = adjective(labeller.estimator(result.fit.method.estimator))
            source: Entry = MixedText(("from the ", estimator, " estimator"))
            if estimator == "unadjusted":
                source = "unadjusted differences in means" if differences else "unadjusted"
            error = adjective(error_name(result, labeller))
            yield MixedText(("Estimates are ", source, ", with ", error, " standard errors"))
        if covariates[result]:
            further = [name for name in covariates[result] if name not in common]
            slopes = ", with separate slopes in each arm" * result.fit.info.interacted
            named = [_listed(common)] if common else []
            named += ["covariates that vary across the fits"] * vary_much
            if named:
                yield MixedText(
                    ("The regression adjusts for ", joined(named, ", and for "), slopes)
                )
            if further and not vary_much:
                lead, slopes = ("also adjusts", "") if common else ("adjusts", slopes)
                yield MixedText((f"The regression {lead} for ", _listed(further), slopes))
        yield from design_facts(result, labeller)

    return facts
