"""Linear combinations of the estimates, such as one treated arm against another."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from .._base.linalg import Array
from .._base.messages import Note, listing
from .._diagnostics import checks, variance
from .._fitting.estimates import Estimates
from .._fitting.fitted import FittedExperiment
from .._fitting.measure import Measure
from .._inputs.formula.hypotheses import constraints, in_order_of
from .._methods.inference import contrast_covariance
from .base import Derived, Estimand, Linearization


@dataclass(frozen=True, eq=False)
class Contrasts(Derived):
    """The named rows of ``matrix @ estimates - constants``; for ratios, on the log scale."""

    names: tuple[str, ...]
    matrix: Array
    constants: Array
    # Names that the user did not choose are written from the data's labels, and must stay text.
    is_named_by_user: bool = False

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

    def _combine(self, values: Array) -> Array:
        """``matrix @ values``, where a NaN makes only those contrasts NaN that involve it."""
        return np.asarray(np.where(self.matrix != 0, self.matrix * values, 0).sum(1))

    def transform(self, effects: Estimates) -> Estimates:
        contrasts, residual_scale = self.linearization
        if not contrasts.any(1).all():
            raise ValueError("The effects in a contrast cancel. Leave that contrast out.")
        estimate = self._combine(effects.estimate) - self.constants
        cov = contrast_covariance(self.matrix, np.nan_to_num(effects.cov), effects.noise)
        df = self.working_fit.df(contrasts, residual_scale)[0]
        skewness = np.broadcast_to(self.working_fit.reference_skewness(contrasts), df.shape)
        # A multiple of one estimate keeps that estimate's distribution, whichever fit it came from.
        is_multiple = np.count_nonzero(self.matrix, axis=1) == 1
        signs = np.sign(self.matrix)
        df = np.where(is_multiple, effects.df[np.abs(signs).argmax(1)], df)
        skewness = np.where(is_multiple, (signs * effects.skewness).sum(1), skewness)
        if self.working_fit.method.satterthwaite:
            df = np.where(np.diag(cov) > 0, df, np.nan)
        # A contrast that involves an undefined estimate has no variance either.
        undefined = np.isnan(estimate)
        cov[undefined, :] = np.nan
        cov[:, undefined] = np.nan
        if self.measure.scale.log and not self.is_named_by_user:
            note = "a minus sign between two effects stands for the quotient of their ratios"
            effects = effects.with_table_note(note)
        return replace(
            effects.annotated(term_labels=() if self.is_named_by_user else self.names),
            terms=self.names,
            treated=(None,) * len(self.names),
            estimate=estimate,
            cov=cov,
            df=df,
            skewness=skewness,
            noise=np.sqrt(self.matrix**2 @ effects.noise**2),
            bias_correction=self._combine(effects.bias_correction),
        )

    def further_warnings(self) -> list[Note]:
        # A contrast can leave out the control, whose events hide the scarcity of the other arms'.
        # And it can pool arms, and so be skewed although the effects of equal arms are not.
        contrasts = self.linearization.contrasts
        notes = self.rare_outcome_warnings(self.estimates, contrasts)
        if not notes:
            notes += variance.skewness("skewness", self.working_fit, self.estimates, contrasts)
        notes += checks.run_checks(["zero variance"], self.working_fit, self.estimates)
        notes += self.contrast_warnings(contrasts)
        known = {note.kind for note in self.base.warnings}
        return [note for note in notes if note.kind not in known]

    def summary_lines(self, alpha: float) -> dict[str, str]:
        """The definition of each contrast that the user gave a name."""
        lines = {}
        for name, row, constant in zip(self.names, self.matrix, self.constants, strict=True):
            definition = _write(self.base.estimates.terms, row, constant)
            if definition != name:
                lines[name] = definition
        return lines

    def fit_to_rerandomize(self, purpose: str) -> FittedExperiment:
        of_means = self.fitted.contrasts_of_means(self.linearization.contrasts)
        most_arms = np.count_nonzero(of_means, axis=1).max()
        if (self.measure.scale.log and most_arms > 2) or self.constants.any():
            raise ValueError(
                f"{purpose} tests that the arms do not differ, which is not the hypothesis of a "
                "contrast with a constant, or of ratios of three arms or more. Use the usual "
                "p-values, with adjust='holm' if there are several."
            )
        return super().fit_to_rerandomize(purpose)


def warnings_about_tests(base: Estimand, matrix: Array) -> list[Note]:
    """The warnings that ``contrast()`` would give about the rows of a ``t_test``."""
    matrix = matrix[matrix.any(1)]
    if len(matrix) == 0:
        return []
    names = tuple(_write(base.estimates.terms, row, 0) for row in matrix)
    return Contrasts(base.fitted, base, names, matrix, np.zeros(len(matrix))).further_warnings()


def _write(terms: Sequence[str], coefficients: Array, constant: float) -> str:
    """Write a contrast as ``0.5 a - b``, with the positive coefficients first."""
    added = []
    subtracted = []
    for coefficient, term in [*zip(coefficients, terms, strict=True), (-constant, "")]:
        if term and abs(coefficient) == 1:
            text = term
        else:
            text = f"{abs(coefficient):g} {term}".rstrip()
        if coefficient > 0:
            added.append(f"+ {text}")
        elif coefficient < 0:
            subtracted.append(f"- {text}")
    return " ".join(added + subtracted).removeprefix("+ ")


def _read_named(given: Mapping[Any, Any], terms: list[str]) -> tuple[Array, Array]:
    """The coefficients and the constants of the contrasts in a dict."""
    if not given:
        raise ValueError(f"There are no contrasts. Give one, such as {{'Effect': {terms[0]!r}}}.")
    rows = []
    constants = []
    for name, contrast in given.items():
        # A tuple or a dict is a row of coefficients here, unlike in statsmodels' hypotheses.
        row, constant = constraints(terms, in_order_of(terms, contrast))
        if len(row) > 1:
            raise ValueError(
                f"The contrast named {str(name)!r} has several rows. Name each of them."
            )
        rows.append(row)
        constants.append(constant)
    return np.concatenate(rows), np.concatenate(constants)


def _holds_numbers(given: Mapping[Any, Any]) -> bool:
    return len(given) > 0 and all(isinstance(value, numbers.Real) for value in given.values())


def _in_own_terms(matrix: Array, written_for: Estimates, own: Estimates) -> Array:
    """Reorder the columns of ``matrix`` from the terms of ``written_for`` to those of ``own``."""
    # A subgroup may lack an arm, or name its effects differently.
    own_keys = own.keys
    absent = []
    for term, key, column in zip(written_for.terms, written_for.keys, matrix.T, strict=True):
        if column.any() and key not in own_keys:
            absent.append(term)
    if absent:
        raise ValueError(f"The contrasts need {listing(absent)}, which this fit lacks.")
    is_same = [[key == own_key for own_key in own_keys] for key in written_for.keys]
    return np.asarray(matrix @ np.array(is_same))


def read_contrasts(base: Estimand, given: Any, written_for: Estimates) -> Contrasts:
    """Parse the argument of ``contrast()``, whose terms are those of the fit ``written_for``."""
    terms = list(written_for.terms)
    if isinstance(given, Mapping) and len(terms) > 1 and _holds_numbers(given):
        # No number is a contrast of several effects, so these are the coefficients of one.
        given = [given]
    if isinstance(given, Mapping):
        matrix, constants = _read_named(given, terms)
        names = [str(name) for name in given]
    else:
        matrix, constants = constraints(terms, given)
        names = [_write(terms, row, q) for row, q in zip(matrix, constants, strict=True)]
    if len(set(names)) < len(names):
        raise ValueError(
            "Two contrasts have the same name. Give each a name of its own, in a dict."
        )
    if not (np.isfinite(matrix).all() and np.isfinite(constants).all()):
        raise ValueError("A contrast has a missing or infinite coefficient. Give finite numbers.")
    if base.measure.scale.log and constants.any():
        raise ValueError(
            "A contrast of ratios combines their logarithms, and cannot have a constant. Write "
            "'a - b' for ratio a divided by ratio b."
        )
    matrix = _in_own_terms(matrix, written_for, base.estimates)
    return Contrasts(base.fitted, base, tuple(names), matrix, constants, isinstance(given, Mapping))
