"""The labels of fits, effects, arms and estimators in tables and figures."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._base.messages import Name, Note, listing, python_label, warn
from .._fitting.estimates import Estimates
from .._inputs.data.arms import label_text
from .._inputs.model_data import ExperimentInfo
from .._inputs.subgroups import Group
from .._methods.estimators import ESTIMATORS
from .._render.document import Entry, MixedText, Raw
from .._render.latex_text import escape
from .plain_words import in_words


class Title(NamedTuple):
    """How a table or plot identifies a fit.

    Attributes
    ----------
    name : str or None
        The user's name for the fit.
    group : Group
        The fit's subgroup; empty for the whole sample.
    span : str or None
        The user's heading that spans this fit and the adjacent ones.
    level : str or None
        For the share of one level of a categorical outcome, that level.
    family : frozenset of str, or None
        For the fits of one `ratereg.fit_many`, the names of all their measures. Such fits share
        their columns and their family of tests, even if their measures differ.
    """

    name: str | None = None
    group: Group = ()
    span: str | None = None
    level: str | None = None
    family: frozenset[str] | None = None

    @property
    def place(self) -> tuple[Any, ...]:
        """What the fits of one panel have in common."""
        return self.group, self.span

    @property
    def group_names(self) -> tuple[Any, ...]:
        """The names of the columns that define the subgroup."""
        return tuple(name for name, _ in self.group)

    @property
    def from_fit_many(self) -> bool:
        """Whether the fit is one of those of `ratereg.fit_many`."""
        return self.family is not None


E = TypeVar("E", bound=Estimates)
Labels = Mapping[Any, str] | None


class Labeller:
    """Replaces names with the user's labels, and tracks which labels have not been used.

    With ``raw``, the user's text is passed to LaTeX without escaping.
    """

    def __init__(
        self, labels: Labels, raw: bool = False, fits: Sequence[tuple[Title, Estimates]] = ()
    ) -> None:
        self._labels = {str(python_label(key)): str(text) for key, text in (labels or {}).items()}
        self._raw = raw
        # A subgroup may contain only arms 0 and 1 of a treatment with more arms. Its effect must
        # then have the same label as in the other subgroups, not the label of a binary treatment.
        self.multi_arm_treatments = {
            result.fit.info.treatment for _, result in fits if len(result.fit.info.arms) > 2
        }
        # The dict serves as a set that keeps the user's order.
        # The label of a column of the fits is no misspelling, even if nothing shows that column.
        columns = {name for title, result in fits for name in _column_names(title, result)}
        self.unused = dict.fromkeys(key for key in self._labels if key not in columns)

    def user_text(self, text: Any) -> str:
        """Return the user's own text, as `Raw` if it must not be escaped."""
        # A `Name` comes from the data, and the user did not write it for LaTeX.
        return Raw(text) if self._raw and not isinstance(text, Name) else str(text)

    def has(self, name: str) -> bool:
        """Whether the user gave a label for ``name``."""
        return name in self._labels

    def peek(self, name: str) -> str:
        """The user's label for ``name``, or else ``name``, without counting the label as used."""
        return self._labels.get(name, name)

    def __call__(self, name: str, default: str | None = None) -> str:
        """Return the user's label for ``name``, or else for ``default``, and count it as used.

        If neither has a label, the result is ``default`` or, without a default, ``name``.
        """
        for key in (name, default):
            if key in self._labels:
                self.unused.pop(key, None)
                return self.user_text(self._labels[key])
        return name if default is None else default

    def words(self, name: str) -> str:
        """The user's label for a column or an expression, or else that expression in words."""
        if self.has(name):
            return self(name)
        return _join_text(in_words(name, self), "")

    def effect(self, result: Estimates, k: int) -> str:
        """The label of effect ``k``: by default its treated arm, or a 0/1 treatment's name."""
        info = result.fit.info
        name = result.terms[k]
        arm = result.treated[k]
        if result.annotations.term_labels:
            return self(name, result.annotations.term_labels[k])
        if result.annotations.interacted:
            return self._interaction(result, k)
        if arm is None:
            return self.user_heading(name)
        if name == info.treatment and name not in self.multi_arm_treatments:
            arm_label = self(label_text(info.arms[arm]), default=name)
            return self(name, default=arm_label)
        # A name that the estimand chose is kept, and so is the name of an arm's indicator column.
        is_indicator = info.arms.nlevels > 1 and name in info.arms.names
        if name not in info.effects or is_indicator:
            return self(name)
        return self(name, self.arm(result, arm))

    def _interaction(self, result: Estimates, k: int) -> str:
        """The label of an interaction. The names are kept unless the user labelled some part."""
        info = result.fit.info
        parts = [info.treatment, *info.effects, *info.covariates]
        for position, label in enumerate(info.arms):
            parts += [label_text(label), info.arm_name(position)]
        for term in info.terms:
            parts += [term.name, *re.findall(r"\w+", term.name), *term.levels]
            parts += [f"{term.name} = {level}" for level in term.levels]
        if self.has(result.terms[k]) or not any(map(self.has, parts)):
            return self(result.terms[k])
        arm, column = result.annotations.interacted[k]
        return _join_text([self.treated_arms(result)[arm - 1], self._column(column, info)], " × ")

    def _column(self, column: str, info: ExperimentInfo) -> str:
        """The label of a covariate's column, such as "Site: North vs South" for a dummy."""
        for term in info.terms:
            if column not in term.columns or term.coding is None or self.has(column):
                continue
            is_reference = ~term.coding.any(1)
            is_one = term.coding[:, term.columns.index(column)] == 1
            if is_reference.sum() == 1 and is_one.sum() == 1:
                levels = [term.levels[mask.argmax()] for mask in (is_one, is_reference)]
                labels = [self._covariate_level(term.name, level, info) for level in levels]
                return _join_text([self.words(term.name), _join_text(labels, " vs ")], ": ")
        return self.words(column)

    def _covariate_level(self, name: str, level: str, info: ExperimentInfo) -> str:
        if self.has(f"{name} = {level}"):
            return self(f"{name} = {level}")
        # A label for this text alone is then meant for the arm.
        return level.strip() if level in map(label_text, info.arms) else self.level(level)

    def effects(self, result: Estimates) -> list[str]:
        """The labels of all of a fit's effects."""
        return [self.effect(result, k) for k in range(len(result.terms))]

    def arm(self, result: Estimates, k: int) -> str:
        """The label of arm ``k``. An arm that is not a string is shown as ``treat = 1``."""
        info = result.fit.info
        arm = info.arms[k]
        text = label_text(arm)
        if isinstance(arm, tuple) and text not in self._labels:
            return self.group(tuple(zip(info.arms.names, arm, strict=True)))
        if isinstance(arm, str):
            return self(text)
        return self(text, default=info.arm_name(k))

    def treated_arms(self, result: Estimates) -> list[str]:
        """The labels that the treated arms' effects have, whatever the estimates are."""
        info = result.fit.info
        effects = replace(result, terms=info.effects, treated=tuple(range(1, len(info.arms))))
        return self.effects(effects.annotated(term_labels=(), interacted=()))

    def group(self, group: Group) -> str:
        """The label of a subgroup, such as ``female = 1``, or "All" for the whole sample.

        The user can replace the full text, the variable's name, or a value that is a string.
        """
        if not group:
            return self("All")
        full_text = ", ".join(f"{name} = {label_text(value)}" for name, value in group)
        if full_text in self._labels:
            return self(full_text)
        conditions = []
        for name, value in group:
            value_label = self(value) if isinstance(value, str) else label_text(value)
            conditions.append(_join_text([self(str(name)), value_label], " = "))
        return _join_text(conditions, ", ")

    def group_variables(self, group: Group) -> str:
        """The label of the columns that define a subgroup, such as "Sex"."""
        return _join_text([self.words(str(name)) for name, _ in group], ", ")

    def group_values(self, group: Group) -> str:
        """The label of a subgroup under the heading of its variables, such as "Female"."""
        labels = []
        for name, value in group:
            text = label_text(value)
            if isinstance(value, bool | np.bool_):
                default = self("Yes" if value else "No")
            elif isinstance(value, str):
                default = self.level(value)
            else:
                # A label for the bare number is more likely meant for an arm.
                default = text
            condition = f"{name} = {text}"
            labels.append(self(condition) if self.has(condition) else default)
        return _join_text(labels, ", ")

    def arm_heading(self, result: Estimates, k: int) -> str:
        """The label of arm ``k`` as a heading, where an unlabelled 0 and 1 would say nothing."""
        info = result.fit.info
        is_labelled = self.has(label_text(info.arms[k])) or self.has(info.arm_name(k))
        is_one_of_many = info.treatment in self.multi_arm_treatments
        if is_labelled or is_one_of_many or not has_binary_treatment(result):
            return self.arm(result, k)
        if k == 0:
            return self("Control")
        return self(info.treatment, "Treated")

    def level(self, label: str) -> str:
        """The label of a categorical's level, without the padding that some files have."""
        return self(label, label.strip())

    def user_heading(self, text: str) -> str:
        """The label of a heading that the user chose, such as a key in a dict of fits."""
        return self(text, self.user_text(text))

    def fit(self, title: Title, result: Estimates, in_words: bool = False) -> str:
        """The label of a fit: the user's name for the fit, or else its outcome."""
        if title.name is None:
            outcome = result.fit.info.outcome
            name = self.words(outcome) if in_words else self(outcome)
        else:
            name = self.user_heading(title.name)
        if title.level is None:
            return name
        return _join_text([name, self.level(title.level)], ": ")

    def title(self, title: Title, result: Estimates, name_fit: bool) -> list[str]:
        """The labels of a fit's spanning heading, its name and its subgroup, where they apply."""
        parts = []
        if title.span:
            parts.append(self.user_heading(title.span))
        if name_fit:
            parts.append(self.fit(title, result))
        if title.group:
            parts.append(self.group(title.group))
        return parts

    def estimator(self, name: str) -> str:
        """The label of an estimator."""
        return self(name, ESTIMATORS[name].label)


def _column_names(title: Title, result: Estimates) -> list[Any]:
    """The names of a fit's outcome, treatment and arms, and of the columns in its options."""
    info = result.fit.info
    design = [info.strata_name, info.cluster_name, info.weights_name]
    arms = [label_text(arm) for arm in info.arms]
    arms += [info.arm_name(k) for k in range(len(info.arms))]
    return [info.outcome, info.treatment, *arms, *design, *info.extra.values(), *title.group_names]


def _join_text(parts: Sequence[str], separator: str) -> str:
    """Join labels. If any is `Raw`, the others are escaped now and the whole is `Raw`."""
    if any(isinstance(part, Raw) for part in parts):
        return Raw(separator.join(map(escape, parts)))
    return separator.join(parts)


def needs_effect_label(result: Estimates) -> bool:
    """Whether a table or plot must say which estimate of this fit each number is."""
    return len(result.terms) > 1 or result.has_contrasts


def names_control(result: Estimates) -> bool:
    """Whether a note must name the control arm."""
    return not (has_binary_treatment(result) or result.has_contrasts)


def has_binary_treatment(result: Estimates) -> bool:
    """Whether the one effect is named after the treatment, so the control arm needs no mention."""
    return result.fit.info.effects == (result.fit.info.treatment,)


def effect_headings(
    fits: Sequence[tuple[Title, E]], labeller: Labeller
) -> Iterator[tuple[Entry, E, int]]:
    """Yield a heading for each effect of each fit, with the fit and the effect's index."""
    several_outcomes = len({result.fit.info.outcome for _, result in fits}) > 1
    for position, (title, result) in enumerate(fits, 1):
        untitled = title._replace(family=None) == Title()
        name_fit = several_outcomes or title.name is not None
        for k in range(len(result.terms)):
            parts = labeller.title(title, result, name_fit)
            if untitled or needs_effect_label(result):
                parts.append(labeller.effect(result, k))
            heading = joined(parts, ": ")
            if untitled and len(fits) > 1:
                heading = MixedText((f"({position}) ", *heading.parts))
            yield heading, result, k


def joined(parts: Sequence[Entry], separator: str = ", ", last: str | None = None) -> MixedText:
    """Join entries with a separator. If given, ``last`` is used as the final separator."""
    pieces: list[Entry] = []
    for part in parts:
        if pieces:
            pieces.append(separator)
        pieces.append(part)
    if last and len(parts) > 1:
        pieces[-2] = last
    return MixedText(tuple(pieces))


def warn_unused_labels(labeller: Labeller) -> None:
    """Warn about labels that matched nothing, so that a misspelt key is noticed."""
    if labeller.unused:
        unused = listing(labeller.unused)
        message = f"Nothing matches {unused} in labels=. Each key must be a name as it is shown."
        warn([Note("unused label", message)])
