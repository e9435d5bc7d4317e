"""Linear combinations of the estimates, such as one treated arm against another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from .._base.linalg import Array
from .._base.messages import Note, listing
from .._diagnostics import checks, variance
from .._fitting.estimates import Estimates, Measure
from .._fitting.fitted import FittedExperiment
from .._inputs.formula.patsy_adapter import constraints
from .._methods.inference import contrast_covariance
from .base import Derived, Estimand, Linearization


@dataclass(frozen=True, eq=False)
class Contrasts(Derived):
    """The named rows of ``matrix @ estimates - constants``; for ratios, on the log scale."""

    names: tuple[str, ...]
    matrix: Array
    constants: Array

    def refuse(self, purpose: str) -> NoReturn:
        raise ValueError(
            f"{purpose} is not defined for contrasts. Use it on the fit that contrast() was called "
            "on; for a ratio of two treated arms, call relative() first and contrast() second."
        )

    @property
    def measure(self) -> Measure:
        measure = self.base.measure
        scale = "logarithms of the ratios" if measure.scale.log else "effects"
        definition = f"{measure.definition} Each row is a linear combination of the {scale}."
        return measure._replace(title=f"Contrasts: {measure.title}", definition=definition)

    @property
    def linearization(self) -> Linearization:
        contrasts, residual_scale = self.base.linearization
        return Linearization(self.matrix @ contrasts, residual_scale)

    def transform(self, effects: Estimates) -> Estimates:
        matrix, fitted = self.matrix, self.working_fit
        if not (contrasts := self.linearization.contrasts).any(1).all():
            raise ValueError("The effects in a contrast cancel. Leave that contrast out.")

        def combine(values: Array) -> Array:
            # An undefined estimate makes only those contrasts undefined that involve it.
            return np.asarray(np.where(matrix != 0, matrix * values, 0).sum(1))

        estimate = combine(effects.estimate) - self.constants
        cov = contrast_covariance(matrix, np.nan_to_num(effects.cov), effects.noise)
        df = fitted.df(*self.linearization)[0]
        return replace(
            effects,
            terms=self.names,
            treated=(None,) * len(self.names),
            estimate=estimate,
            cov=cov + 0 * np.outer(estimate, estimate),
            df=np.where(np.diag(cov) > 0, df, np.nan) if fitted.method.satterthwaite else df,
            skewness=fitted.reference_skewness(contrasts),
            noise=np.sqrt(matrix**2 @ effects.noise**2),
            bias_correction=combine(effects.bias_correction),
        )

    def further_warnings(self) -> list[Note]:
        fitted, result = self.working_fit, self.estimates
        # A contrast can pool arms, and so be skewed although the effects of equal arms are not.
        skewed = variance.skewness(fitted, result, self.linearization.contrasts)
        notes = [Note("skewness", text) for text in skewed]
        notes += checks.run_checks(["zero variance"], fitted, result)
        known = {note.kind for note in self.base.warnings}
        return [note for note in notes if note.kind not in known]

    def facts(self, alpha: float) -> dict[str, str]:
        rows = zip(self.names, self.matrix, self.constants, strict=True)
        written = {name: _write(self.base.estimates.terms, *row) for name, *row in rows}
        return {name: text for name, text in written.items() if text != name}

    def fit_to_rerandomize(self, purpose: str) -> FittedExperiment:
        of_means = self.fitted.contrasts_of_means(self.linearization.contrasts)
        arms = np.count_nonzero(of_means, axis=1)
        if (self.measure.scale.log and arms.max() > 2) or self.constants.any():
            raise ValueError(
                f"{purpose} tests that the arms do not differ, which is not the hypothesis of a "
                "contrast with a constant, or of ratios of three arms or more. Use the usual "
                "p-values, with adjust='holm' if there are several."
            )
        return super().fit_to_rerandomize(purpose)


def _write(terms: Sequence[str], coefficients: Array, constant: float) -> str:
    """Write a contrast as ``0.5 a - b``, with the positive coefficients first."""
    pairs = [*zip(coefficients, terms, strict=True), (-constant, "")]
    words = (
        f"{'+' if c > 0 else '-'} {f'{abs(c):g} ' * bool(abs(c) != 1 or not term)}{term}".strip()
        for c, term in sorted(pairs, key=lambda pair: pair[0] < 0)
        if c
    )
    return " ".join(words).removeprefix("+ ")


def read_contrasts(base: Estimand, given: Any, written_for: Estimates) -> Contrasts:
    """Parse the argument of ``contrast()``, whose terms are those of the fit ``written_for``."""
    terms = list(written_for.terms)
    if isinstance(given, Mapping) and given:
        # A tuple is a row of coefficients here, and not statsmodels' pair of R and q.
        rows = [constraints(terms, [*c] if isinstance(c, tuple) else c) for c in given.values()]
        names = [str(name) for name in given]
        for name in (name for name, (r, _) in zip(names, rows, strict=True) if len(r) > 1):
            raise ValueError(f"The contrast named {name!r} has several rows. Name each of them.")
        matrix, constants = map(np.concatenate, zip(*rows, strict=True))
    elif isinstance(given, Mapping):
        raise ValueError(f"There are no contrasts. Give one, such as {{'Effect': {terms[0]!r}}}.")
    else:
        matrix, constants = constraints(terms, given)
        names = [_write(terms, *row) for row in zip(matrix, constants, strict=True)]
    if len(set(names)) < len(names):
        raise ValueError(
            "Two contrasts have the same name. Give each a name of its own, in a dict."
        )
    if not np.isfinite([*matrix.flat, *constants]).all():
        raise ValueError("A contrast has a missing or infinite coefficient. Give finite numbers.")
    if base.measure.scale.log and constants.any():
        raise ValueError(
            "A contrast of ratios combines their logarithms, and cannot have a constant. Write "
            "'a - b' for ratio a divided by ratio b."
        )
    # A subgroup may lack an arm, or name its effects differently.
    keys, own = written_for.keys, base.estimates.keys
    if absent := [
        term
        for term, key, used in zip(terms, keys, matrix.T, strict=True)
        if used.any() and key not in own
    ]:
        raise ValueError(f"The contrasts need {listing(absent)}, which this fit lacks.")
    matrix = matrix @ np.array([[key == other for other in own] for key in keys])
    return Contrasts(base.fitted, base, tuple(names), matrix, constants)
