"""Tell codes such as "A" and "B", whose order was given to them on purpose, from names."""

import re
from collections.abc import Iterable
from typing import Any

_NUMBER = re.compile(r"\d+(?:\.\d+)?")
# A number or a run of letters.
_WORD = re.compile(rf"{_NUMBER.pattern}|[^\W\d_]+")
# The place between two words of a label such as "armB".
_CHANGE_OF_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])")
_LETTER_OR_ROMAN_NUMERAL = re.compile(r"[a-z]|iii?|iv|vi{1,3}")


def label_words(label: Any) -> list[str]:
    """The words and numbers in a label, in lower case."""
    return _WORD.findall(_CHANGE_OF_CASE.sub(" ", str(label)).casefold())


def _first_distinct_words(labels: Iterable[Any]) -> list[str]:
    """Each label's first word after those that start every label; empty if one has no more."""
    for words in zip(*map(label_words, labels), strict=False):
        if len(set(words)) > 1:
            return list(words)
    return []


def are_codes(labels: Iterable[Any]) -> bool:
    """Whether sorted labels are told apart by a letter or a number, as "arm1" and "arm2" are."""
    words = _first_distinct_words(labels)
    numbers = [float(word) for word in words if _NUMBER.fullmatch(word)]
    letters = [word for word in words if _LETTER_OR_ROMAN_NUMERAL.fullmatch(word)]
    if not words or len(numbers) + len(letters) < len(words):
        return False
    # As text, "10 mg" sorts before "5 mg", which is not the order that the numbers give.
    return not numbers or numbers[0] == min(numbers)
