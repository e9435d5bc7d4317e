"""Checks of the covariates, and of the harm that adjusting for them can do."""

from collections.abc import Iterator

import numpy as np

from .._base.limits import LEVERAGE_ONE
from .._base.linalg import Array, divide, dot
from .._base.messages import Remark, count, join, named, show
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._fitting.sample import Sample
from .._methods.estimators import ESTIMATORS
from .._regression.cluster_robust import CLUSTER_TYPES
from .._regression.covariance import SANDWICHES
from .._regression.first_pass import arm_moments
from .._regression.pooled import within_df
from .._regression.residuals import minus_control
from ..solver import RANK_TOL

# Units of leverage one may hold this share of the variance, which costs a point of coverage.
MAX_OMITTED_VARIANCE = 0.1
# Pooled slopes may use this share of the degrees of freedom within the strata.
MAX_SLOPE_SHARE = 0.5
# A sum stored in single precision differs from its parts by about the inverse of this.
_NEARLY_COLLINEAR = 1e7


def remedy(fitted: FittedExperiment, result: Estimates, first: str) -> str:
    """The last sentence of a warning about poorly estimated slopes: ``first``, or other methods."""
    options = [first]
    if result.fit.slopes == "separate" and len(result.fit.info.counts) > 1:
        options.append(f"use {pooling_options(fitted, result)}")
    # Shrinking the slopes does not help if a covariate is affected by the treatment.
    if result.fit.method.estimator != "ridge" and not any(constant_in_arm(fitted, result)):
        ridge = fitted.available.ridge_advice(fitted.choices)
        options += [f"use {ridge}"] * bool(ridge)
    return ", or ".join(options) + "."


def pooling_options(fitted: FittedExperiment, result: Estimates) -> str:
    """The options that ask for pooled slopes, and replace any choice that would be invalid then."""
    options, chosen = ["slopes='pooled'"], fitted.choices
    if chosen.estimator and not ESTIMATORS[result.fit.method.estimator].pooled:
        options.append("estimator='loop'")
    if chosen.cov_type not in (None, *SANDWICHES, *CLUSTER_TYPES):
        options.append("cov_type='HC2'")
    return join(options)


def dropped(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn of covariates that are left out of the model altogether."""
    info, names = fitted.sample.info, dict[tuple[str, bool, bool], list[str]]()
    # The formula makes products such as those of (a + b)**2, of which some are often empty.
    products = {name for term in info.terms if ":" in term.name for name in term.columns}
    for column in fitted.dropped_columns:
        # Two missing-value indicators may coincide, but the user did not ask for them.
        if column.everywhere and column.position < len(info.covariates) - info.indicators:
            key = column.reason, column.by_trimming, column.name in products
            names.setdefault(key, []).append(column.name)
    for (reason, by_trimming, is_product), columns in names.items():
        it, was = ("it", "was") if len(columns) == 1 else ("them", "were")
        fix = f"Use a smaller trim= to keep {it}" if by_trimming else f"Remove {it} from the model"
        fact = f"The {named('covariate', columns)} {was} dropped: {reason}."
        advice = f"The results are those of the model without {it}. {fix}."
        yield Remark(fact) if is_product else f"{fact} {advice}"


def nearly_collinear(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn of a covariate that may differ from a combination of the others only by rounding."""
    sample = fitted.sample
    error_growth = sample.whitening.error_growth.max(0)
    for k in np.flatnonzero(error_growth > _NEARLY_COLLINEAR / 100).tolist():
        if error_growth[k] > _NEARLY_COLLINEAR or _was_float32(sample, k):
            yield (
                f"The covariate {sample.info.covariates[k]!r} is nearly collinear with earlier "
                "columns, and is kept. If it differs from them only by rounding (as a stored total "
                "differs from the sum of its parts), remove it. If it is a power or a product, "
                "centre its factors first."
            )
            return


def _was_float32(sample: Sample, column: int) -> bool:
    """Whether a column has fractions that were rounded to float32, as Stata does by default."""
    if sample.data is None:
        return False
    values = sample.data.x[column, :1000]
    return bool((np.frexp(values)[0] * 2**24 % 1 == 0).all() and (values % 1).any())


def overall_moments(weights: Array, means: Array, squares: Array) -> tuple[Array, Array]:
    """The arms' covariate means minus the overall means, and the overall standard deviations.

    The arguments are each arm's sum of weights, means and centred sums of squares. Their last two
    axes are the arm and the covariate. The standard deviations keep an axis of length one for arms.
    """
    total = weights.sum(-2, keepdims=True)
    gap = means - (weights * means).sum(-2, keepdims=True) / total
    return gap, np.sqrt((squares + weights * gap**2).sum(-2, keepdims=True) / total)


def constant_in_arm(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn of covariates that are constant in an arm beyond chance, as post-treatment ones are."""
    sample, cells = fitted.sample, fitted.sample.cells
    if sample.design.clusters:
        # The rows of a cluster are not independent draws, so the bound below does not hold.
        return
    weights, size = cells.weight_sum[..., None], cells.counts[..., None]
    means, squares = cells.x_means, cells.x_squares
    if sample.design.pooled:
        weights, means, squares = (part[None] for part in arm_moments(cells))
        size = size.sum(0, keepdims=True)
    gap, sd = overall_moments(weights, means, squares)
    constant = (squares <= (RANK_TOL * sd) ** 2 * weights) & ~sample.whitening.constant[:, None]
    if not constant.any():
        return
    # By Cantelli's inequality, at most 1 / (1 + gap²) of all units share the arm's single value.
    log_odds = (size * np.log1p(divide(gap, sd, constant) ** 2)).sum(0)
    for arm, columns in zip(sample.info.arms, log_odds > np.log(1000 * log_odds.size), strict=True):
        if names := [sample.info.covariates[k] for k in np.flatnonzero(columns)]:
            yield (
                f"The {named('covariate', names)} cannot be constant within arm {show(arm)} by "
                "chance. A covariate that is affected by the treatment biases every estimator, so "
                "remove it. If only some units were eligible for that arm, analyse just those."
            )


def _is_harmless(fitted: FittedExperiment, result: Estimates, arm: int, strata: Array) -> bool:
    """Whether chance explains an arm's unidentified slopes, and they hardly affect the estimate."""
    solution, design = fitted.regression.solution, fitted.sample.design
    if not solution.interacted:
        return len(strata) < len(design.units) / 2
    root = solution.root[strata, arm]
    # How far the arm is from the overall mean in the directions in which it does not vary.
    gap = solution.w_mean[strata] - solution.w_mean[strata] @ root @ np.linalg.pinv(root)
    # As in `constant_in_arm`, by Cantelli's inequality.
    log_odds = (design.units[strata, arm] * np.log1p(dot(gap, gap)[:, arm])).sum()
    other_slopes = (solution.slope[strata].sum(1) - solution.slope[strata, arm]) / len(result.terms)
    bias = design.shares[strata] @ dot(gap[:, arm], other_slopes)
    by_chance = log_odds < np.log(1000 * solution.slope[0].size) + 2 * len(strata) - 2
    return bool(by_chance and abs(bias) < result.std_error.min() / 2)


def collinear_in_arm(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Report covariates that are collinear within an arm, although not in the whole sample."""
    info, solution = fitted.sample.info, fitted.regression.solution
    whitening, cells = solution.whitening, fitted.sample.cells
    deficient = solution.rank < whitening.kept.sum(1, keepdims=True)
    for arm in np.flatnonzero(deficient.any(0)[: None if solution.interacted else 1]).tolist():
        strata = np.flatnonzero(deficient[:, arm])
        involved = np.zeros(len(info.covariates), bool)
        for s in strata[:20]:
            # The columns of `root` span the directions that vary in the arm. A covariate is
            # involved if it has a component outside that span.
            root = solution.root[s, arm].T
            root = root[root.any(1)]
            basis = root / np.sqrt(dot(root, root))[:, None]
            loadings = whitening.sd[s][:, None] * whitening.matrix[s]
            outside = np.abs(loadings - loadings @ basis.T @ basis).max(1)
            involved |= outside > 1e-4 * outside.max()
        if info.has_size_column and not involved[1:].any():
            # The mean outcome then serves as the slope on cluster size, which does no harm.
            continue
        names = [info.covariates[k] for k in np.flatnonzero(involved)]
        state = "is constant" if len(names) == 1 else "are collinear or constant"
        where = f"arm {show(info.arms[arm])}" if solution.interacted else "every arm"
        if info.strata is not None:
            where += f" of {named('stratum', info.strata[strata], 'strata')}"
        fact = (
            f"The {named('covariate', names)} {state} within {where}, though not overall, so the "
            "minimum-norm slopes are used there."
        )
        # Only dummies, and amounts that are mostly zero, can be collinear in an arm by chance.
        means = cells.x_means[strata, arm] + cells.origin[strata, 1:-1]
        is_rare = fitted.sample.dummies | (np.abs(means) <= RANK_TOL * whitening.sd[strata]).any(0)
        if is_rare[involved].all() and _is_harmless(fitted, result, arm, strata):
            yield Remark(fact)
        else:
            fix = "Remove any covariate that is affected by the treatment, or merge rare categories"
            yield f"{fact} This can bias the estimate. {remedy(fitted, result, fix)}"


def _omitted_variance(fitted: FittedExperiment, result: Estimates) -> float:
    """The largest share of an effect's variance in units of leverage one, at equal variances."""
    design, contrasts = fitted.sample.design, fitted.contrasts_of_means()
    # The trace of HC2 is the sum of the squared weights of all other units.
    others = fitted.regression.traces(result.fit.method._replace(cov_type="HC2"), contrasts)[0]
    return float(1 - (design.combine_strata(others, 2) / fitted.squared_weights()).min())


def leverage_one(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Report units or clusters that are fitted exactly, and so add nothing to the variance."""
    info, data = fitted.sample.info, fitted.sample.data
    if data and data.clusters is not None:
        unit, labels = (
            "cluster",
            data.clusters[fitted.regression.cluster_sums(result.fit.method).exact],
        )
        harmless = False
    elif fitted.regression.max_leverage().max() > LEVERAGE_ONE:
        top = fitted.top_rows()
        unit, labels = info.unit, top.labels[top.leverage > LEVERAGE_ONE]
        harmless = _omitted_variance(fitted, result) < MAX_OMITTED_VARIANCE
    else:
        return
    if len(labels):
        size = f", including {info.size_name}," * info.has_size_column
        has, it, its = ("has", "it", "its") if len(labels) == 1 else ("have", "them", "their")
        which = named("row" if unit == "unit" else unit, labels)
        fact = (
            f"{count(len(labels), unit)} {has} leverage one ({which}): the covariates{size} fit "
            f"{it} exactly, so the standard error omits {its} variance."
        )
        if harmless:
            yield Remark(fact)
        else:
            fix = remedy(fitted, result, "Merge rare categories")
            yield f"{fact} The interval may be too short. {fix}"


def many_pooled_slopes(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn if pooled slopes are not identified, or use most of the df within the strata."""
    design = fitted.sample.design
    df = within_df(design.units)
    slopes = round(fitted.regression.parameters().sum()) - (int(design.units.sum()) - df)
    if slopes < fitted.sample.whitening.kept.sum():
        yield (
            "Within the strata the covariates are collinear with the treatment, so the slopes are "
            "not identified, and the minimum-norm solution is used. "
            + remedy(fitted, result, "Remove any covariate that is affected by the treatment")
        )
    # The rule for unidentified slopes protects the variance, but not the estimate of OLS itself.
    gap = (
        result.estimate - minus_control(design.combine_strata(fitted.regression.solution.y_mean))[0]
    )
    if fitted.regression.degenerate()["collinear"].any() and any(abs(gap) > result.std_error / 2):
        yield (
            "A covariate barely varies within one of the arms, so OLS fits that arm's slope to "
            "differences between strata. The standard error ignores the noise that this adds to "
            "the estimate. Use estimator='loop', or the additive model."
        )
    if slopes > max(df * MAX_SLOPE_SHARE, 1) and not design.clusters:
        yield (
            f"The {slopes:,} pooled slopes use up much of the {df:,} degrees of freedom within "
            "the strata. The standard error ignores that shared slopes make the strata dependent, "
            f"and may be too small. {remedy(fitted, result, 'Use fewer covariates')}"
        )
