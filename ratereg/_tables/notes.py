"""Write facts as sentences: at most three under a whole table, and one for each footnote."""

import enum
from collections.abc import Container, Sequence
from typing import NamedTuple

from .._base.messages import Topic
from .._render.document import Entry, MixedText
from .._report.labels import joined


class Choice(enum.Enum):
    """A choice that every estimate makes in one way, so that its facts exclude each other."""

    ADJUSTMENT = enum.auto()
    STANDARD_ERROR = enum.auto()
    DISTRIBUTION = enum.auto()


class Fact(NamedTuple):
    """One thing that a reader must know about a cell, or about a whole table.

    Attributes
    ----------
    topic : Topic
        Says where the text stands in a sentence.
    text : Entry
        A phrase or a clause that starts in lower case, with no full stop.
    kind : Choice or None
        If most cells share this fact, and the others have another of its kind, only those others
        are marked.
    only_if_it_differs : bool
        Whether the fact says nothing unless it tells some cells from the others.
    after_others : str or None
        The wording of a phrase that would contradict the other phrases of its sentence. It then
        stands last.
    takes_comma : bool
        Whether a following "and" could be read as continuing this phrase.
    """

    topic: Topic
    text: Entry
    kind: Choice | None = None
    only_if_it_differs: bool = False
    after_others: str | None = None
    takes_comma: bool = False


# The only fact of a cell that could have a caution, and has none. It keeps the letters of other
# cells' cautions away from that cell's label and heading.
NO_CAUTION = Fact(Topic.CAUTION, "")


class _Sentence(NamedTuple):
    """A sentence of phrases that share a subject, followed by whole clauses."""

    subject: str
    subject_in_footnote: str
    phrases: Topic | None
    clauses: tuple[Topic, ...]


_SENTENCES = (
    _Sentence("", "", None, (Topic.ENTRIES, Topic.DEFINITION)),
    _Sentence("{noun} are ", "", Topic.ESTIMATES, (Topic.SAMPLE,)),
    _Sentence("inference uses ", "inference uses ", Topic.INFERENCE, (Topic.TESTS, Topic.KEY)),
)


def _texts(facts: Sequence[Fact], topic: Topic | None) -> list[Entry]:
    return list(dict.fromkeys(fact.text for fact in facts if fact.topic is topic))


def _clauses(facts: Sequence[Fact], sentence: _Sentence, subject: str) -> list[Entry]:
    """The clauses of one sentence."""
    clauses = [text for topic in sentence.clauses for text in _texts(facts, topic)]
    own = list({fact.text: fact for fact in facts if fact.topic is sentence.phrases}.values())
    targets = _texts(facts, Topic.TARGET) if sentence.phrases is Topic.INFERENCE else []
    if not own:
        return [*(f"inference is {target}" for target in targets), *clauses]
    if targets:
        subject = f"inference {targets[0]} uses "
    phrases = [fact.text for fact in own]
    if len(own) > 1:
        phrases = [fact.text for fact in own if fact.after_others is None]
        phrases += [fact.after_others for fact in own if fact.after_others is not None]
    takes_comma = any(fact.takes_comma for fact in own)
    listed = joined(phrases, last=", and " if takes_comma else " and ")
    return [MixedText((subject, listed)) if subject else listed, *clauses]


def _capitalized(entry: Entry) -> Entry:
    """Start a text with a capital. Facts begin with the package's own words, never a user's."""
    if isinstance(entry, MixedText):
        first, *others = entry.parts
        return MixedText((_capitalized(first), *others))
    if isinstance(entry, str):
        return type(entry)(entry[:1].upper() + entry[1:])
    return entry


def _as_sentence(clauses: Sequence[Entry], lead: str = "") -> Entry:
    text = joined(clauses, "; ")
    return MixedText((lead, text, ".")) if lead else MixedText((_capitalized(text), "."))


def general_notes(facts: Sequence[Fact], usual: Container[Fact], noun: str) -> list[Entry]:
    """The sentences about the whole table, whose numbers are called ``noun``.

    Footnotes give the exceptions to the ``usual`` facts.
    """
    notes = []
    for sentence in _SENTENCES:
        clauses = _clauses(facts, sentence, sentence.subject.format(noun=noun))
        has_exceptions = any(fact in usual and fact.topic is sentence.phrases for fact in facts)
        if clauses:
            notes.append(_as_sentence(clauses, "Unless marked, " if has_exceptions else ""))
    return notes


def footnote_text(facts: Sequence[Fact]) -> Entry:
    """One footnote, with any cautions first."""
    clauses = _texts(facts, Topic.CAUTION)
    for sentence in _SENTENCES:
        clauses += _clauses(facts, sentence, sentence.subject_in_footnote)
    return _as_sentence(clauses)
