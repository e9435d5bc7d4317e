"""What fits, effects and estimators are called in tables and figures."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from .._base.messages import Name, Note, Sentence, listing, python_label, warn
from .._estimation.estimators import ESTIMATORS
from .._fitting.estimates import Estimates
from .._inputs.arms import label_text
from .._inputs.subgroups import Group
from .document import Entry, Phrase, Raw
from .render_latex import escape


class Title(NamedTuple):
    """How a table or plot identifies a fit.

    Attributes
    ----------
    name : str or None
        The user's name for the fit.
    group : Group
        The fit's subgroup; empty for the whole sample.
    span : str or None
        The user's heading for this fit and its neighbours.
    """

    name: str | None = None
    group: Group = ()
    span: str | None = None


Fits = list[tuple[Title, Estimates]]
Labels = Mapping[Any, str] | None


class Labeller:
    """Replaces names by the user's labels, and remembers which labels found a use."""

    def __init__(self, labels: Labels, raw: bool = False, fits: Fits | None = None) -> None:
        self._labels = {str(python_label(key)): str(text) for key, text in (labels or {}).items()}
        self._raw = raw
        # A subgroup may have only the arms 0 and 1 of these treatments.
        self.multi_arm_treatments = {r.info.treatment for _, r in fits or () if len(r.terms) > 1}
        self.unused = dict.fromkeys(self._labels)

    def own(self, text: Any) -> str:
        """Text that the user wrote for this table."""
        return Raw(text) if self._raw else str(text)

    def __call__(self, name: str, default: str | None = None) -> str:
        """The label for a name, or for the text that would stand for it."""
        for key in (name, default):
            if key in self._labels:
                self.unused.pop(key, None)
                return self.own(self._labels[key])
        return name if default is None else default

    def effect(self, result: Estimates, k: int) -> str:
        """An effect goes by its arm's label, where that is a word."""
        info, name, arm = result.info, result.terms[k], result.treated[k]
        if name == info.treatment and name not in self.multi_arm_treatments:
            return self(name, self(label_text(info.arms[arm]), name))
        # An estimate that the estimand has named keeps that name, and so does an arm's dummy.
        if name not in info.effects or (info.arms.nlevels > 1 and name in info.arms.names):
            return self(name)
        return self(name, self.arm(result, arm))

    def effects(self, result: Estimates) -> list[str]:
        """The labels of all of a fit's effects."""
        return [self.effect(result, k) for k in range(len(result.terms))]

    def arm(self, result: Estimates, k: int) -> str:
        """An arm's label, with the treatment's name if it is only a number."""
        info = result.info
        arm, text = info.arms[k], label_text(info.arms[k])
        if isinstance(arm, tuple) and text not in self._labels:
            return self.group(tuple(zip(info.arms.names, arm, strict=True)))
        return self(text, text if isinstance(arm, str) else info.arm_name(k))

    def group(self, group: Group) -> str:
        """``female = 1``, where the whole, the name and a label in words can each be replaced."""
        full_text = ", ".join(f"{name} = {label_text(label)}" for name, label in group) or "All"
        if full_text in self._labels or not group:
            return self(full_text)
        parts = [(self(str(k)), self(v) if isinstance(v, str) else label_text(v)) for k, v in group]
        if any(isinstance(text, Raw) for pair in parts for text in pair):
            return Raw(", ".join(f"{escape(name)} = {escape(label)}" for name, label in parts))
        return ", ".join(f"{name} = {label}" for name, label in parts)

    def user_heading(self, text: str) -> str:
        """A name that the user gave to a fit."""
        return self(text, self.own(text))

    def fit(self, title: Title, result: Estimates) -> str:
        """A fit goes by its name, or else by its outcome."""
        return self(result.info.outcome) if title.name is None else self.user_heading(title.name)

    def title(self, title: Title, result: Estimates, name_fit: bool) -> list[str]:
        """The labels of a fit's spanning heading, its name and its subgroup, where they apply."""
        parts = [self.user_heading(title.span)] if title.span else []
        parts += [self.fit(title, result)] if name_fit else []
        return parts + ([self.group(title.group)] if title.group else [])

    def sentence(self, pieces: Sentence) -> Phrase:
        """A sentence with the labels in place of its names."""
        return Phrase(tuple(self(str(p)) if isinstance(p, Name) else p for p in pieces))

    def estimator(self, name: str) -> str:
        """An estimator's name in print."""
        return self(name, ESTIMATORS[name].label)


def has_binary_treatment(result: Estimates) -> bool:
    """Whether the treatment is 0 or 1, so that the control need not be named."""
    return result.info.effects == (result.info.treatment,)


def effect_headings(fits: Fits, labeller: Labeller) -> Iterator[tuple[Entry, Estimates, int]]:
    """Each effect of each fit, with a heading that tells it from the others."""
    several_outcomes = len({result.info.outcome for _, result in fits}) > 1
    for position, (title, result) in enumerate(fits, 1):
        untitled = title == Title()
        prefix = [f"({position}) "] if untitled and len(fits) > 1 else []
        for k in range(len(result.terms)):
            parts = labeller.title(title, result, several_outcomes or title.name is not None)
            parts += [labeller.effect(result, k)] if untitled or len(result.terms) > 1 else []
            yield Phrase((*prefix, *joined(parts, ": ").parts)), result, k


def joined(parts: Sequence[Entry], separator: str = ", ", last: str | None = None) -> Phrase:
    """Entries with something between them, and perhaps something else before the last."""
    pieces = [piece for part in parts for piece in (separator, part)][1:]
    if last and len(pieces) > 1:
        pieces[-2] = last
    return Phrase(tuple(pieces))


def report_unused(labeller: Labeller) -> None:
    """Warn of labels that matched nothing: a misspelt key would go unnoticed."""
    if unused := listing(list(labeller.unused)):
        message = f"Nothing matches {unused} in labels=. Each key must be a name as it is shown."
        warn([Note("unused label", message)])
