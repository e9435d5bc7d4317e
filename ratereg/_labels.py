"""What fits, effects and estimators are called in tables and figures."""

from collections.abc import Mapping
from typing import Any

from ._arms import label_text
from ._cells import Cell, Phrase, Raw
from ._view import View
from ._words import listing, plain, warn

Fits = list[tuple[str | None, View]]


ESTIMATOR_NAMES = {
    "unadjusted": "Unadjusted",
    "ols": "OLS",
    "lei-ding": "Lei–Ding",
    "cross-fit": "Cross-fit",
    "cma": "CMA",
    "cmo": "CMO",
    "loop": "LOOP",
}


class Labeller:
    """Replaces names by the user's labels, and remembers which labels found a use."""

    def __init__(self, labels: Mapping[Any, str] | None, raw: bool = False) -> None:
        self._labels = {str(plain(key)): str(text) for key, text in (labels or {}).items()}
        self._raw = raw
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

    def effect(self, view: View, k: int) -> str:
        """An effect goes by its arm's label, where that is a word."""
        layout = view.experiment.layout
        name, arm = layout.effects[k], layout.arms[k + 1]
        if name == layout.treatment:
            return self(name, self(label_text(arm), name))
        return self(name, self.arm(view, k + 1))

    def arm(self, view: View, k: int) -> str:
        """An arm's label, with the treatment's name if it is only a number."""
        layout = view.experiment.layout
        arm, text = layout.arms[k], label_text(layout.arms[k])
        return self(text, text if isinstance(arm, str) else f"{layout.treatment} = {text}")

    def estimator(self, name: str) -> str:
        """An estimator's name in print."""
        return self(name, ESTIMATOR_NAMES[name])


def is_binary(view: View) -> bool:
    layout = view.experiment.layout
    return layout.effects == (layout.treatment,)


def headed_effects(fits: Fits, name: Labeller) -> list[tuple[Cell, View, int]]:
    """Each effect of each fit, with a heading that tells it from the others."""
    several = len({view.experiment.layout.outcome for _, view in fits}) > 1
    found: list[tuple[Cell, View, int]] = []
    for position, (title, view) in enumerate(fits, 1):
        for k in range(len(view.estimate)):
            parts = [f"({position}) "] if title is None and len(fits) > 1 else []
            if title is not None:
                parts += [name(title, name.own(title)), *[": "] * (len(view.estimate) > 1)]
            elif several:
                parts += [name(view.experiment.layout.outcome), ": "]
            if title is None or len(view.estimate) > 1:
                parts.append(name.effect(view, k))
            found.append((Phrase(tuple(parts)), view, k))
    return found


def report_unused(name: Labeller) -> None:
    """Warn of labels that matched nothing: a misspelt key would go unnoticed."""
    if unused := listing(list(name.unused)):
        warn([f"labels= has no use for {unused}. A key must be a name as it is shown."])
