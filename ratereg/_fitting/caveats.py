"""The reasons to doubt a fit, each in words that say what is wrong and what to try."""

from collections.abc import Iterable, Iterator

import numpy as np

from .._base.linalg import divide, dot
from .._base.messages import count, join, listing, named, show
from .._estimation.cell_rows import by_arm
from .._estimation.covariance import differences
from .._estimation.estimators import ESTIMATORS
from .._estimation.least_squares import LeastSquares
from .._estimation.pooled import Pooled
from ..solver import FLAT, LEVERAGE_ONE
from .design_caveats import design_caveats, ridge_advice
from .estimates import Estimates
from .experiment import Experiment
from .few_events import few_events

MAX_EXTRAPOLATION = 2
# With fewer degrees of freedom than this, a normal interval is in doubt.
MIN_DF = 20
# Ridge's standard error may be this many times the unadjusted one.
MAX_COST = 1.5
# Pooled slopes may take this share of the degrees of freedom within the strata.
MAX_SLOPES = 0.5
# A sum stored in single precision differs from its parts by about the inverse of this.
_NEARLY_COLLINEAR = 1e7


def caveats(experiment: Experiment, result: Estimates) -> list[str]:
    """All that is doubtful about these estimates."""
    found = [*experiment.info.notes, *design_caveats(experiment, result)]
    if result.adjusted:
        found += _adjustment(experiment.behind(result.method.estimator), result)
    found += few_events(result)
    return [*found, *_noisy_correction(result), *_fallback(result), *_exact_fit(result)]


def _adjustment(experiment: Experiment, result: Estimates) -> Iterator[str]:
    estimator = result.method.estimator
    regression = experiment.analysis.regression(estimator)
    yield from redundant(experiment, estimator)
    if type(regression) is LeastSquares:
        harms = [*_flat_arms(experiment), *_leverage(experiment, result)]
        harms += _extrapolation(experiment, estimator)
    else:
        yield from _following(experiment)
        harms = [*_many_slopes(experiment, regression)] if type(regression) is Pooled else []
        harms += [*_extrapolation(experiment, estimator), *_costly(result)]
    if harms:
        ridge = _ridge(experiment, result)
        ways = f" Or use {ridge}, which shrinks such slopes." if ridge else ""
        if result.slopes == "separate" and len(experiment.info.counts) > 1:
            ways += " Or share the slopes between the strata, with slopes='pooled'"
            barred = result.options.get("estimator") and not ESTIMATORS[estimator].pooled
            ways += " and estimator='loop'." if barred else "."
        yield from (harm + ways for harm in harms)
    yield from _few_units(experiment, result)


def _ridge(experiment: Experiment, result: Estimates) -> str:
    """How to ask for ridge, if that could help."""
    return (
        "" if result.method.estimator == "ridge" or _following(experiment) else ridge_advice(result)
    )


def of_others(experiment: Experiment, others: Iterable[Estimates]) -> list[str]:
    """The caveats of all these estimates, each once."""
    return list(dict.fromkeys(note for other in others for note in caveats(experiment, other)))


def _following(experiment: Experiment) -> list[str]:
    """Covariates that are constant in an arm, where chance cannot explain that."""
    info, qr = experiment.info, experiment.analysis.qr
    if info.cluster_name is not None:
        # The rows of a cluster are not so many chances.
        return []
    weight_sum, size = qr.weight_sum[..., None], qr.counts[..., None]
    means, squares = qr.x_means, qr.x_squares
    if experiment.analysis.design.pooled:
        weight_sum, means, squares = (part[None] for part in by_arm(qr))
        size = size.sum(0, keepdims=True)
    gap = means - (weight_sum * means).sum(1, keepdims=True) / weight_sum.sum(1, keepdims=True)
    sd = np.sqrt(
        (squares + weight_sum * gap**2).sum(1, keepdims=True) / weight_sum.sum(1, keepdims=True)
    )
    flat = (squares <= (FLAT * sd) ** 2 * weight_sum) & ~experiment.analysis.whitening.constant[
        :, None
    ]
    if not flat.any():
        return []
    # By Cantelli's inequality, at most 1 / (1 + gap²) of the units have the arm's one value.
    surprise = (size * np.log1p(divide(gap, sd, flat) ** 2)).sum(0)
    return [
        f"The {named('covariate', [info.covariates[k] for k in np.flatnonzero(found)])} cannot "
        f"be constant within arm {show(arm)} by chance. A covariate that follows from the "
        "treatment biases every estimator: remove it. If the arm was not open to all units, "
        "compare it only with those that could have had it."
        for arm, found in zip(info.arms, surprise > np.log(1000 * surprise.size), strict=True)
        if found.any()
    ]


def _costly(result: Estimates) -> Iterator[str]:
    error = "HC3" if result.design.has_theory else result.error_for("unadjusted")
    plain = result.using(estimator="unadjusted", cov_type=error, dist="t").std_error
    if (ratio := np.max(divide(result.std_error, plain, plain > 0))) > MAX_COST:
        yield (
            f"The standard error is {ratio:.1f} times that without adjustment, which may do harm "
            "here, as with an outlying covariate or with few units in the arms of each stratum. "
            "Compare with estimator='unadjusted' in rerandomize()."
        )


def _many_slopes(experiment: Experiment, regression: Pooled) -> Iterator[str]:
    info, columns = experiment.info, int(experiment.analysis.whitening.kept.sum())
    rank, spare = round(regression.rank()[0]), Pooled.spare(experiment.analysis.design.units)
    if rank < columns:
        yield (
            "Within the strata the covariates are collinear with the treatment, so the data cannot "
            "tell all the slopes; those of least norm are used. Remove any covariate that follows "
            "from the treatment."
        )
    if rank > max(spare * MAX_SLOPES, 1) and info.cluster_name is None:
        yield (
            f"The {rank:,} pooled slopes use up much of the {spare:,} degrees of freedom within "
            "the strata. The standard error leaves out that the strata share them, and may be "
            "too small. Use fewer covariates."
        )


def redundant(experiment: Experiment, estimator: str) -> Iterator[str]:
    """Covariates that are redundant, or all but."""
    info, whitening = experiment.info, experiment.analysis.whitening
    own = len(info.covariates) - info.indicators
    reasons: dict[str, list[str]] = {}
    for k, why, everywhere in experiment.dropped_columns(estimator):
        # The user did not ask for two indicators that turn out to be the same.
        if everywhere and k < own:
            reasons.setdefault(why, []).append(info.covariates[k])
    for why, names in reasons.items():
        it, was = ("it", "was") if len(names) == 1 else ("them", "were")
        mend = (
            f"Use a smaller trim= to keep {it}" if "trim" in why else f"Remove {it} from the model"
        )
        yield (
            f"The {named('covariate', names)} {was} dropped: {why}. The results are those of the "
            f"model without {it}. {mend}."
        )
    growth = whitening.growth.max(0)
    near = np.flatnonzero(growth > _NEARLY_COLLINEAR / 100).tolist()
    nearly = [k for k in near if growth[k] > _NEARLY_COLLINEAR or _is_float32(experiment, k)]
    if nearly and ESTIMATORS[estimator].regression is LeastSquares:
        yield (
            f"The covariate {info.covariates[nearly[0]]!r} is nearly collinear with earlier "
            "columns, and is kept. If all that sets it apart is rounding (a total stored beside "
            "its parts, say), remove it; if it is a power or product, centre its factors first."
        )


def _is_float32(experiment: Experiment, column: int) -> bool:
    """Whether a column has fractions that were rounded to float32, as Stata does by default."""
    if experiment.data is None:
        return False
    values = experiment.data.x[column, :1000]
    return bool((np.frexp(values)[0] * 2**24 % 1 == 0).all() and (values % 1).any())


def _flat_arms(experiment: Experiment) -> Iterator[str]:
    info, fits = experiment.info, experiment.analysis.regression("ols").fits
    whitening = fits.whitening
    flat = fits.rank < whitening.kept.sum(1, keepdims=True)
    for arm in np.flatnonzero(flat.any(0)[: None if fits.interacted else 1]):
        strata = np.flatnonzero(flat[:, arm])
        involved = np.zeros(len(info.covariates), bool)
        for s in strata[:20]:
            # The columns of the root span the directions that do vary; the rest is to blame.
            root = fits.root[s, arm].T
            root = root[root.any(1)]
            varies = root / np.sqrt(dot(root, root))[:, None]
            blame = whitening.sd[s][:, None] * whitening.matrix[s]
            blame = np.abs(blame - blame @ varies.T @ varies).max(1)
            involved |= blame > 1e-4 * blame.max()
        names = [name for name, hit in zip(info.covariates, involved, strict=True) if hit]
        if info.totals and not involved[1:].any():
            # The mean outcome then stands in for the slope on the size, which does no harm.
            continue
        state = "is constant" if len(names) == 1 else "are collinear or constant"
        where = f"arm {show(info.arms[arm])}" if fits.interacted else "every arm"
        if info.strata is not None:
            where += f" of {named('stratum', info.strata[strata], 'strata')}"
        yield (
            f"The {named('covariate', names)} {state} within {where}, though not overall, so the "
            "data cannot tell all the slopes there; those of least norm are used. Merge rare "
            "categories, and remove any covariate that follows from the treatment."
        )


def _leverage(experiment: Experiment, result: Estimates) -> Iterator[str]:
    regression, data = experiment.analysis.regression("ols"), experiment.data
    if data and data.clusters is not None:
        codes = regression.cluster_sums(result.method).exact
        what, place, labels = "cluster", "cluster", data.clusters[codes]
    elif regression.max_leverage().max() > LEVERAGE_ONE:
        top = experiment.top_rows("ols")
        what, place = ("cluster", "cluster") if experiment.info.totals else ("unit", "row")
        labels = top.labels[top.leverage > LEVERAGE_ONE]
    else:
        return
    if len(labels):
        size = ", of which the size is one," * experiment.info.totals
        has, it, its = ("has", "it", "its") if len(labels) == 1 else ("have", "them", "their")
        yield (
            f"{count(len(labels), what)} {has} leverage one ({named(place, labels)}): the "
            f"covariates{size} single {it} out, so the standard error leaves out {its} variance "
            "and may be too small. Merge rare categories or use fewer covariates."
        )


def _extrapolation(experiment: Experiment, estimator: str) -> list[str]:
    far = [
        f"{ratio:.2f} in arm {show(arm)}"
        for arm, ratio in zip(
            experiment.info.arms, experiment.extrapolation(estimator), strict=True
        )
        if ratio > MAX_EXTRAPOLATION
    ]
    if not far:
        return []
    info = experiment.info
    additive = ", the additive model" if info.interacted and not info.totals else ""
    return [
        f"The extrapolation factor is {join(far[:5], len(far))}: the covariates there lie so far "
        "from the overall mean that adjusting multiplies the residual variance by that much, and "
        f"may do harm. Try fewer covariates{additive} or trim=, and compare with "
        "estimator='unadjusted'."
    ]


def _few_units(experiment: Experiment, result: Estimates) -> Iterator[str]:
    design = experiment.analysis.design
    if result.method.dist != "normal" or not (design.has_theory and result.available.interacted):
        return
    contrasts = differences(design.counts.shape[1])
    regression = experiment.analysis.regression(result.method.estimator)
    df = design.satterthwaite(*regression.term_traces(result.method, contrasts))[0]
    few = np.flatnonzero((df < MIN_DF) & (result.std_error > 0))
    if len(few):
        units = "clusters" if result.on_totals else "units"
        ridge = _ridge(experiment, result)
        mend = f"{ridge}, whose interval allows for that, or " if ridge else ""
        yield (
            f"The variance of {listing([result.terms[k] for k in few])} rests on few {units} "
            f"(about {int(df[few].min())} degrees of freedom), so a normal interval may be too "
            f"short. Try {mend}cov_type='HC3' with dist='satterthwaite'."
        )


def _noisy_correction(result: Estimates) -> Iterator[str]:
    estimator, info = result.method.estimator, result.info
    if not ESTIMATORS[estimator].noisy:
        return
    noisy = np.flatnonzero(np.abs(result.bias_correction) > result.std_error + result.noise)
    if len(noisy):
        k, form = noisy[0], "" if info.interacted else f" with {info.form(True)}"
        against = f"{result.bias_correction[k]:.3g} against {result.std_error[k]:.3g}"
        yield (
            f"The {estimator} bias correction of {listing([result.terms[j] for j in noisy])} "
            f"exceeds the standard error ({against}). The interval leaves out the correction's "
            f"own noise and may be far too short. Try estimator='loop'{form}, which is also "
            "exactly unbiased."
        )


def _fallback(result: Estimates) -> Iterator[str]:
    used, strata = result.fallback, result.info.strata
    if used.any():
        where = "" if strata is None else f" in {named('stratum', strata[used], 'strata')}"
        yield (
            f"The dbHC3 variance is not positive{where}, so LD-HC3 is used in its place. This "
            "happens when an arm is small for its covariates; try fewer, or trim=."
        )


def _exact_fit(result: Estimates) -> Iterator[str]:
    exact = [name for name, se in zip(result.terms, result.std_error, strict=True) if se == 0]
    if exact:
        other = " It also happens if every stratum shows the same difference." * bool(
            result.design.small.all()
        )
        if result.design.clusters:
            other += " Covariates measured on clusters do the same if there are too few clusters."
        yield (
            f"No residual variance is left for {listing(exact)}: the outcome is constant or is "
            "fitted exactly, so there is no p-value or interval. Check that the outcome is the "
            f"right column and that no covariate is made from it.{other}"
        )
