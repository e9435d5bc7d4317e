"""Checks of the covariates, and of the harm that adjusting for them can do."""

from collections.abc import Iterator

import numpy as np

from .._base.limits import LEVERAGE_ONE
from .._base.linalg import divide, dot
from .._base.messages import count, join, named, show
from .._estimation.estimators import ESTIMATORS
from .._estimation.first_pass import arm_moments
from .._estimation.pooled import within_df
from .._estimation.residuals import minus_control
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._fitting.sample import Sample
from ..solver import RANK_TOL

MAX_EXTRAPOLATION = 2
# The adjusted standard error may be this many times the unadjusted one.
MAX_ERROR_RATIO = 1.5
# Pooled slopes may use this share of the degrees of freedom within the strata.
MAX_SLOPE_SHARE = 0.5
# A sum stored in single precision differs from its parts by about the inverse of this.
_NEARLY_COLLINEAR = 1e7


def ridge_advice(fitted: FittedExperiment, result: Estimates) -> str:
    """How to ask for ridge; empty if ridge is in use, is not available, or would not help."""
    if result.method.estimator == "ridge" or any(constant_in_arm(fitted, result)):
        return ""
    return result.available.ridge_advice(fitted.choices)


def _alternatives(fitted: FittedExperiment, result: Estimates) -> str:
    """The last sentences of a warning that the slopes are poorly estimated."""
    ridge = ridge_advice(fitted, result)
    advice = f" Or use {ridge}, which shrinks unstable slopes." if ridge else ""
    if result.slopes == "separate" and len(result.info.counts) > 1:
        advice += " Or pool the slopes over the strata, with slopes='pooled'"
        undefined = fitted.choices.estimator and not ESTIMATORS[result.method.estimator].pooled
        advice += " and estimator='loop'." if undefined else "."
    return advice


def dropped(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn of covariates that are left out of the model altogether."""
    info, names = fitted.sample.info, dict[tuple[str, bool], list[str]]()
    for column in fitted.dropped_columns:
        # Two missing-value indicators may coincide, but the user did not ask for them.
        if column.everywhere and column.position < len(info.covariates) - info.indicators:
            names.setdefault((column.reason, column.by_trimming), []).append(column.name)
    for (reason, by_trimming), columns in names.items():
        it, was = ("it", "was") if len(columns) == 1 else ("them", "were")
        fix = f"Use a smaller trim= to keep {it}" if by_trimming else f"Remove {it} from the model"
        yield (
            f"The {named('covariate', columns)} {was} dropped: {reason}. The results are those of "
            f"the model without {it}. {fix}."
        )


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
    total = weights.sum(1, keepdims=True)
    gap = means - (weights * means).sum(1, keepdims=True) / total
    sd = np.sqrt((squares + weights * gap**2).sum(1, keepdims=True) / total)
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


def collinear_in_arm(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn of covariates that are collinear within an arm, although not in the whole sample."""
    info, fits = fitted.sample.info, fitted.regression.fits
    whitening = fits.whitening
    deficient = fits.rank < whitening.kept.sum(1, keepdims=True)
    for arm in np.flatnonzero(deficient.any(0)[: None if fits.interacted else 1]):
        strata = np.flatnonzero(deficient[:, arm])
        involved = np.zeros(len(info.covariates), bool)
        for s in strata[:20]:
            # The columns of `root` span the directions that vary in the arm. A covariate is
            # involved if it has a component outside that span.
            root = fits.root[s, arm].T
            root = root[root.any(1)]
            basis = root / np.sqrt(dot(root, root))[:, None]
            loadings = whitening.sd[s][:, None] * whitening.matrix[s]
            outside = np.abs(loadings - loadings @ basis.T @ basis).max(1)
            involved |= outside > 1e-4 * outside.max()
        if info.has_cluster_size and not involved[1:].any():
            # The mean outcome then serves as the slope on cluster size, which does no harm.
            continue
        names = [info.covariates[k] for k in np.flatnonzero(involved)]
        state = "is constant" if len(names) == 1 else "are collinear or constant"
        where = f"arm {show(info.arms[arm])}" if fits.interacted else "every arm"
        if info.strata is not None:
            where += f" of {named('stratum', info.strata[strata], 'strata')}"
        yield (
            f"The {named('covariate', names)} {state} within {where}, though not overall, so the "
            "slopes there are not identified, and the minimum-norm solution is used. Merge rare "
            "categories, and remove any covariate that is affected by the treatment."
            + _alternatives(fitted, result)
        )


def leverage_one(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn of units or clusters that are fitted exactly, and so add nothing to the variance."""
    info, data = fitted.sample.info, fitted.sample.data
    if data and data.clusters is not None:
        unit, labels = "cluster", data.clusters[fitted.regression.cluster_sums(result.method).exact]
    elif fitted.regression.max_leverage().max() > LEVERAGE_ONE:
        top = fitted.top_rows()
        unit, labels = info.unit, top.labels[top.leverage > LEVERAGE_ONE]
    else:
        return
    if len(labels):
        size = ", including cluster size," * info.has_cluster_size
        has, it, its = ("has", "it", "its") if len(labels) == 1 else ("have", "them", "their")
        which = named("row" if unit == "unit" else unit, labels)
        yield (
            f"{count(len(labels), unit)} {has} leverage one ({which}): the covariates{size} fit "
            f"{it} exactly, so the standard error omits {its} variance and may be too small. "
            f"Merge rare categories or use fewer covariates.{_alternatives(fitted, result)}"
        )


def many_pooled_slopes(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn if pooled slopes are not identified, or use most of the df within the strata."""
    design = fitted.sample.design
    df = within_df(design.units)
    slopes = round(fitted.regression.parameters().sum()) - (int(design.units.sum()) - df)
    if slopes < fitted.sample.whitening.kept.sum():
        yield (
            "Within the strata the covariates are collinear with the treatment, so the slopes are "
            "not identified, and the minimum-norm solution is used. Remove any covariate that is "
            f"affected by the treatment.{_alternatives(fitted, result)}"
        )
    # The rule for unidentified slopes protects the variance, but not the estimate of OLS itself.
    gap = result.estimate - minus_control(design.combine_strata(fitted.regression.fits.y_mean))[0]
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
            f"and may be too small. Use fewer covariates.{_alternatives(fitted, result)}"
        )


def extrapolation(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn if an arm's covariates are far from the overall mean, at which its mean is predicted."""
    info = fitted.sample.info
    far = [
        f"{factor:.2f} in arm {show(arm)}"
        for arm, factor in zip(info.arms, fitted.extrapolation(), strict=True)
        if factor > MAX_EXTRAPOLATION
    ]
    if far:
        additive = ", the additive model" if info.interacted and not result.fitted_to else ""
        yield (
            f"The extrapolation factor is {join(far[:5], len(far))}: the arm's covariates are "
            "so far from the overall mean that adjusting multiplies the residual variance by this "
            f"factor, and may do harm. Try fewer covariates{additive} or trim=, and compare with "
            f"estimator='unadjusted'.{_alternatives(fitted, result)}"
        )


def precision_loss(fitted: FittedExperiment, result: Estimates) -> Iterator[str]:
    """Warn if the standard error is much larger than that of the difference in means."""
    cov_type = "HC3" if result.design.covered_by_papers else fitted.chosen_cov_type("unadjusted")
    plain = fitted.using(estimator="unadjusted", cov_type=cov_type, dist="t").estimates.std_error
    if (ratio := np.max(divide(result.std_error, plain, plain > 0))) > MAX_ERROR_RATIO:
        yield (
            f"The standard error is {ratio:.1f} times that without adjustment. Adjusting may do "
            "harm here, as it can with an outlying covariate or few units in each stratum's arms. "
            f"Compare with estimator='unadjusted' in rerandomize().{_alternatives(fitted, result)}"
        )
