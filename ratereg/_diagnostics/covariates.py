"""Checks of the covariates, and of the harm that adjusting for them can do."""

from collections.abc import Iterator

import numpy as np

from .._base.limits import LEVERAGE_ONE
from .._base.linalg import Array, divide, dot
from .._base.messages import Note, count, join, named, show
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._fitting.sample import Sample
from .._methods.estimators import ESTIMATORS
from .._regression.cluster_robust import CLUSTER_TYPES
from .._regression.covariance import SANDWICHES
from .._regression.first_pass import arm_moments, overall_moments
from .._regression.pooled import are_many_slopes, within_df
from .._regression.residuals import minus_control
from ..solver import RANK_TOL, Solution

# Units of leverage one may hold this share of the variance, which costs a point of coverage.
MAX_OMITTED_VARIANCE = 0.1
# Slopes that are not identified may move an estimate by this many standard errors.
MAX_SHIFT = 0.5
# A covariate is constant in an arm beyond chance if the odds against that are over this many to
# one, after Bonferroni's correction for the numbers of arms and covariates.
_ODDS_AGAINST_CHANCE = 1000
# A sum stored in single precision differs from its parts by about the inverse of this.
_NEARLY_COLLINEAR = 1e7
# This lower limit applies to a column whose own values were rounded to single precision.
_NEARLY_COLLINEAR_IN_FLOAT32 = 1e5
# The precision of a column is judged from this many rows.
_ROWS_EXAMINED = 1000
# The covariates that are collinear in an arm are named from at most this many strata.
_STRATA_EXAMINED = 20
# A covariate is part of a collinearity if its component is over this fraction of the largest.
_MIN_INVOLVEMENT = 1e-4


def remedy(fitted: FittedExperiment, estimates: Estimates, first: str) -> str:
    """The last sentence of a warning about poorly estimated slopes: ``first``, or other methods."""
    options = [first]
    if estimates.fit.slopes == "separate" and len(fitted.info.counts) > 1:
        options.append(f"use {pooling_options(fitted)}")
    # Shrinking the slopes does not help if a covariate is affected by the treatment.
    if fitted.method.estimator != "ridge" and not _constant_beyond_chance(fitted.sample):
        ridge = fitted.available.ridge_advice(fitted.choices)
        if ridge:
            options.append(f"use {ridge}")
    return ", or ".join(options) + "."


def pooling_options(fitted: FittedExperiment) -> str:
    """The options that ask for pooled slopes, and replace any choice that would be invalid then."""
    options = ["slopes='pooled'"]
    if fitted.choices.estimator and not ESTIMATORS[fitted.method.estimator].pooled:
        options.append("estimator='loop'")
    if fitted.choices.cov_type not in (None, *SANDWICHES, *CLUSTER_TYPES):
        options.append("cov_type='HC2'")
    return join(options)


def _dropped_note(
    kind: str, names: list[str], reason: str, by_trimming: bool, is_product: bool
) -> Note:
    """The note about covariates that were dropped for the same reason."""
    it, was = ("it", "was") if len(names) == 1 else ("them", "were")
    what_happened = f"The {named('covariate', names)} {was} dropped: {reason}."
    if is_product:
        # The formula makes products such as those of (a + b)**2, of which some are often empty.
        return Note(kind, what_happened, warns=False)
    advice = f"Use a smaller trim= to keep {it}" if by_trimming else f"Remove {it} from the model"
    return Note(kind, f"{what_happened} The results are those of the model without {it}. {advice}.")


def dropped(kind: str, fitted: FittedExperiment, estimates: Estimates) -> Iterator[Note]:
    """Warn of covariates that are left out of the model altogether."""
    info = fitted.sample.info
    products = {name for term in info.terms if ":" in term.name for name in term.columns}
    # Two missing-value indicators may coincide, but the user did not ask for them.
    first_indicator = len(info.covariates) - info.indicators
    groups: dict[tuple[str, bool, bool], list[str]] = {}
    for column in fitted.dropped_columns:
        if column.everywhere and column.position < first_indicator:
            key = (column.reason, column.by_trimming, column.name in products)
            groups.setdefault(key, []).append(column.name)
    for (reason, by_trimming, is_product), names in groups.items():
        yield _dropped_note(kind, names, reason, by_trimming, is_product)


def _was_float32(sample: Sample, column: int) -> bool:
    """Whether a column has fractions that were rounded to float32, as Stata does by default."""
    if sample.data is None:
        return False
    values = sample.data.x.of_first_rows(_ROWS_EXAMINED)[column]
    mantissas, _ = np.frexp(values)
    fits_in_24_bits = (mantissas * 2**24 % 1 == 0).all()
    return bool(fits_in_24_bits and (values % 1).any())


def nearly_collinear(kind: str, fitted: FittedExperiment, estimates: Estimates) -> Iterator[Note]:
    """Warn of the first covariate that may differ from a combination of others only by rounding."""
    sample = fitted.sample
    error_growth = sample.whitening.error_growth.max(0)
    for k in np.flatnonzero(error_growth > _NEARLY_COLLINEAR_IN_FLOAT32).tolist():
        if error_growth[k] > _NEARLY_COLLINEAR or _was_float32(sample, k):
            yield Note(
                kind,
                f"The covariate {sample.info.covariates[k]!r} is nearly collinear with earlier "
                "columns, and is kept. If it differs from them only by rounding (as a stored total "
                "differs from the sum of its parts), remove it. If it is a power or a product, "
                "centre its factors first.",
            )
            return


def _constant_beyond_chance(sample: Sample) -> dict[int, list[str]]:
    """The covariates that cannot be constant in an arm by chance, by the position of the arm."""
    if sample.design.clusters:
        # The rows of a cluster are not independent draws, so the bound below does not hold.
        return {}
    cells = sample.cells
    weights = cells.weight_sum[..., None]
    size = cells.counts[..., None]
    means = cells.x_means
    squares = cells.x_squares
    if sample.design.pooled:
        # With pooled slopes, all strata are taken as one.
        weights, means, squares = (moment[None] for moment in arm_moments(cells))
        size = size.sum(0, keepdims=True)
    gap, sd = overall_moments(weights, means, squares)
    constant = (squares <= (RANK_TOL * sd) ** 2 * weights) & ~sample.whitening.constant[:, None]
    if not constant.any():
        return {}
    # By Cantelli's inequality, at most 1 / (1 + gap²) of all units share the arm's single value.
    log_odds = (size * np.log1p(divide(gap, sd, constant) ** 2)).sum(0)
    beyond_chance = log_odds > np.log(_ODDS_AGAINST_CHANCE * log_odds.size)
    names_by_arm = {}
    for arm, columns in enumerate(beyond_chance):
        names = [sample.info.covariates[k] for k in np.flatnonzero(columns)]
        if names:
            names_by_arm[arm] = names
    return names_by_arm


def constant_in_arm(kind: str, fitted: FittedExperiment, estimates: Estimates) -> Iterator[Note]:
    """Warn of covariates that are constant in an arm beyond chance, as post-treatment ones are."""
    for arm, names in _constant_beyond_chance(fitted.sample).items():
        label = show(fitted.info.arms[arm])
        yield Note(
            kind,
            f"The {named('covariate', names)} cannot be constant within arm {label} by chance. "
            "A covariate that is affected by the treatment biases every estimator, so remove it. "
            "If only some units were eligible for that arm, analyse just those.",
        )


def _collinear_columns(solution: Solution, arm: int, strata: Array, columns: int) -> Array:
    """Which of the covariate columns are part of a collinearity in an arm of these strata."""
    whitening = solution.whitening
    involved = np.zeros(columns, bool)
    for s in strata[:_STRATA_EXAMINED]:
        # The columns of `root` span the directions that vary in the arm. A covariate is involved
        # if it has a component outside that span.
        directions = solution.root[s, arm].T
        directions = directions[directions.any(1)]
        basis = directions / np.sqrt(dot(directions, directions))[:, None]
        loadings = whitening.sd[s][:, None] * whitening.matrix[s]
        outside = np.abs(loadings - loadings @ basis.T @ basis).max(1)
        involved |= outside > _MIN_INVOLVEMENT * outside.max()
    return involved


def _describe_collinearity(
    fitted: FittedExperiment, arm: int, strata: Array, involved: Array
) -> str:
    """The sentence that says which covariates are collinear, and where."""
    info = fitted.sample.info
    names = [info.covariates[k] for k in np.flatnonzero(involved)]
    state = "is constant" if len(names) == 1 else "are collinear or constant"
    where = f"arm {show(info.arms[arm])}" if fitted.regression.solution.interacted else "every arm"
    if info.strata is not None:
        where += f" of {named('stratum', info.strata[strata], 'strata')}"
    return (
        f"The {named('covariate', names)} {state} within {where}, though not overall, so the "
        "minimum-norm slopes are used there."
    )


def _can_be_collinear_by_chance(fitted: FittedExperiment, arm: int, strata: Array) -> Array:
    """Which covariates are dummies, or amounts that average zero in the arm of some stratum."""
    cells = fitted.sample.cells
    sd = fitted.regression.solution.whitening.sd[strata]
    means = cells.x_means[strata, arm] + cells.origin[strata, 1:-1]
    return np.asarray(fitted.sample.dummies | (np.abs(means) <= RANK_TOL * sd).any(0))


def _is_harmless(fitted: FittedExperiment, estimates: Estimates, arm: int, strata: Array) -> bool:
    """Whether chance explains an arm's unidentified slopes, and they hardly affect the estimate."""
    solution = fitted.regression.solution
    design = fitted.sample.design
    if not solution.interacted:
        return len(strata) < len(design.units) / 2
    root = solution.root[strata, arm]
    # The gap is the arm's offset from the overall mean in the directions in which it does not vary.
    gap = solution.w_mean[strata] - solution.w_mean[strata] @ root @ np.linalg.pinv(root)
    # The odds follow from Cantelli's inequality, as in `_constant_beyond_chance`.
    log_odds = (design.units[strata, arm] * np.log1p(dot(gap, gap)[:, arm])).sum()
    slopes_per_stratum = solution.slope[0].size
    by_chance = log_odds < np.log(_ODDS_AGAINST_CHANCE * slopes_per_stratum) + 2 * len(strata) - 2
    # The other arms' mean slopes stand in for the slopes that this arm does not identify.
    other_arms = len(estimates.terms)
    other_slopes = (solution.slope[strata].sum(1) - solution.slope[strata, arm]) / other_arms
    bias = design.shares[strata] @ dot(gap[:, arm], other_slopes)
    return bool(by_chance and abs(bias) < MAX_SHIFT * estimates.std_error.min())


def collinear_in_arm(kind: str, fitted: FittedExperiment, estimates: Estimates) -> Iterator[Note]:
    """Report covariates that are collinear within an arm, although not in the whole sample."""
    info = fitted.sample.info
    solution = fitted.regression.solution
    deficient = solution.rank < solution.whitening.kept.sum(1, keepdims=True)
    if not solution.interacted:
        # The arms share their slopes, so the first arm stands for all.
        deficient = deficient[:, :1]
    for arm in np.flatnonzero(deficient.any(0)).tolist():
        strata = np.flatnonzero(deficient[:, arm])
        involved = _collinear_columns(solution, arm, strata, len(info.covariates))
        if info.has_size_column and not involved[1:].any():
            # The mean outcome then serves as the slope on cluster size, which does no harm.
            continue
        collinearity = _describe_collinearity(fitted, arm, strata, involved)
        can_be_chance = _can_be_collinear_by_chance(fitted, arm, strata)[involved].all()
        if can_be_chance and _is_harmless(fitted, estimates, arm, strata):
            yield Note(kind, collinearity, warns=False)
        else:
            first = (
                "Remove any covariate that is affected by the treatment, or merge rare categories"
            )
            advice = remedy(fitted, estimates, first)
            yield Note(kind, f"{collinearity} This can bias the estimate. {advice}")


def _omitted_variance(fitted: FittedExperiment) -> float:
    """The largest share of an effect's variance in units of leverage one, at equal variances."""
    hc2 = fitted.method._replace(cov_type="HC2")
    # The trace of HC2 is the sum of the squared weights of all other units.
    others, _ = fitted.regression.traces(hc2, fitted.contrasts_of_means())
    share_of_others = fitted.sample.design.combine_strata(others, 2) / fitted.squared_weights()
    return float(1 - share_of_others.min())


def leverage_one(kind: str, fitted: FittedExperiment, estimates: Estimates) -> Iterator[Note]:
    """Report units or clusters that are fitted exactly, and so add nothing to the variance."""
    info = fitted.sample.info
    data = fitted.sample.data
    if data and data.clusters is not None:
        unit = "cluster"
        labels = data.clusters[fitted.regression.cluster_sums(fitted.method).exact]
        harmless = False
    elif fitted.regression.max_leverage().max() > LEVERAGE_ONE:
        top = fitted.top_rows()
        unit = info.unit
        labels = top.labels[top.leverage > LEVERAGE_ONE]
        harmless = _omitted_variance(fitted) < MAX_OMITTED_VARIANCE
    else:
        return
    if len(labels) == 0:
        return
    including = f", including {info.size_name}," if info.has_size_column else ""
    has, it, its = ("has", "it", "its") if len(labels) == 1 else ("have", "them", "their")
    which = named("row" if unit == "unit" else unit, labels)
    exact_fit = (
        f"{count(len(labels), unit)} {has} leverage one ({which}): the covariates{including} fit "
        f"{it} exactly, so the standard error omits {its} variance."
    )
    if harmless:
        yield Note(kind, exact_fit, warns=False)
    else:
        advice = remedy(fitted, estimates, "Merge rare categories")
        yield Note(kind, f"{exact_fit} The interval may be too short. {advice}")


def _slope_from_strata_shifts_estimate(fitted: FittedExperiment, estimates: Estimates) -> bool:
    """Whether an arm's pooled slope is all but unidentified, and adjusting moves an estimate."""
    if not fitted.regression.degenerate()["collinear"].any():
        return False
    arm_means = fitted.sample.design.combine_strata(fitted.regression.solution.y_mean)
    shift = estimates.estimate - minus_control(arm_means)[0]
    return any(abs(shift) > MAX_SHIFT * estimates.std_error)


def many_pooled_slopes(kind: str, fitted: FittedExperiment, estimates: Estimates) -> Iterator[Note]:
    """Warn if pooled slopes are not identified, or use most of the df within the strata."""
    design = fitted.sample.design
    df = within_df(design.units)
    other_parameters = int(design.units.sum()) - df
    slopes = round(fitted.regression.parameters().sum()) - other_parameters
    if slopes < fitted.sample.whitening.kept.sum():
        advice = remedy(fitted, estimates, "Remove any covariate that is affected by the treatment")
        yield Note(
            kind,
            "Within the strata the covariates are collinear with the treatment, so the slopes are "
            f"not identified, and the minimum-norm solution is used. {advice}",
        )
    # The rule for unidentified slopes protects the variance, but not the estimate of OLS itself.
    if _slope_from_strata_shifts_estimate(fitted, estimates):
        yield Note(
            kind,
            "A covariate barely varies within one of the arms, so OLS fits that arm's slope to "
            "differences between strata. The standard error ignores the noise that this adds to "
            "the estimate. Use estimator='loop', or the additive model.",
        )
    if are_many_slopes(slopes, design.units) and not design.clusters:
        advice = remedy(fitted, estimates, "Use fewer covariates")
        yield Note(
            kind,
            f"The {slopes:,} pooled slopes use up much of the {df:,} degrees of freedom within "
            "the strata. The standard error ignores that shared slopes make the strata dependent, "
            f"and may be too small. {advice}",
        )
