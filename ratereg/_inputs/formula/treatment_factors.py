"""Find the treatment among a formula's factors: the one that the user named, or else a guess."""

import itertools
import re
from typing import Any

from ..._base.messages import Note, listing
from .factors import Factor, Term

_TREATMENT_NAME = re.compile(r"(is_)?(treat|treated|treatment|trt|arm|assigned|assignment)", re.I)
_ARM_DUMMY_NAME = re.compile(r"(t|trt|arm)_?\d|treat(ment)?(_\w+|\d)", re.I)


def named_treatments(treatment: Any, terms: list[Term], text: dict[Factor, str]) -> list[Factor]:
    """The distinct factors that ``treatment=`` names. ``text`` has each factor's code."""
    # A list of numbers is data rather than names, so it is passed on whole and refused.
    is_list_of_names = (
        isinstance(treatment, list | tuple)
        and len(treatment) > 0
        and all(isinstance(name, str) for name in treatment)
    )
    names = treatment if is_list_of_names else [treatment]
    return list(dict.fromkeys(_find_treatment(name, terms, text) for name in names))


def _find_treatment(name: Any, terms: list[Term], text: dict[Factor, str]) -> Factor:
    """The factor that is written as ``name``, or else the first that uses only that column."""
    factors = list(dict.fromkeys(factor for term in terms for factor in term))
    if isinstance(name, str | int):
        for factor in factors:
            if name in (factor.name, text[factor]):
                return factor
        for factor in factors:
            if factor.columns == (name,):
                return factor
    shown = repr(name) if isinstance(name, str) else f"<{type(name).__name__}>"
    raise ValueError(
        f"treatment={shown} is not on the right-hand side of the formula. Give the name of one "
        f"of {listing([factor.name for factor in factors], most=10)}."
    )


def is_crossed(factor: Factor, terms: list[Term]) -> bool:
    """Whether the terms are exactly ``factor * (the terms without factor)``."""
    partners = {frozenset(term) - {factor} for term in terms if factor in term}
    others = {frozenset(term) for term in terms if factor not in term}
    # The factor's main effect is its product with the empty term.
    return partners == others | {frozenset()}


def guess_treatment(terms: list[Term]) -> Factor:
    """The first factor that is crossed with all other terms, or else the first factor."""
    # A factor that is crossed with everything is in the longest term, and this test is quicker.
    longest = max(terms, key=len)
    for term in terms:
        if len(term) == 1 and term[0] in longest and is_crossed(term[0], terms):
            return term[0]
    return terms[0][0]


def doubts_about_guess(guess: Factor, terms: list[Term], is_ambiguous: bool) -> list[Note]:
    """Warn if the column names suggest another treatment than the one that was guessed.

    If the formula ``is_ambiguous`` and no name decides, its first factor is as likely.
    """
    guessed_column = str(guess.columns[0])
    main_effects = [term[0] for term in terms if len(term) == 1]
    names = [str(factor.columns[0]) for factor in main_effects]
    likely = [name for name in names if _TREATMENT_NAME.fullmatch(name)]
    earlier = itertools.takewhile(lambda name: name != guessed_column, names)
    dummies = [name for name in earlier if _ARM_DUMMY_NAME.fullmatch(name)]
    candidates = likely
    if is_ambiguous and not likely:
        candidates = names[:1]
    if len(dummies) > 1 and not likely:
        text = (
            f"{guess.name!r} was taken as the treatment, as it is crossed with all other terms. "
            f"If {listing(dummies)} are dummies for the arms, pass treatment={dummies!r}; if not, "
            f"pass treatment={guess.name!r}."
        )
    elif candidates and guessed_column not in candidates:
        text = (
            f"{guess.name!r} was taken as the treatment, and {candidates[0]!r} as a covariate. If "
            f"that is the wrong way round, pass treatment={candidates[0]!r}; if not, pass "
            f"treatment={guess.name!r} to silence this warning."
        )
    else:
        return []
    return [Note("guessed treatment", text)]
