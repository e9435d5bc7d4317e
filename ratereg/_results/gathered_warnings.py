"""Gather the failures and warnings of many fits, so that each kind is said once."""

from collections.abc import Iterator, Sequence

from .._base.messages import Note, StrayValuesError, TooFewUnitsError, count, join
from .attempts import FitAttempt, describe_fits

_SHOWN_REASONS = 3
# Up to this many different warnings of one kind are each given in full.
_MAX_IN_FULL = 2
# With more subgroups, the problems of small samples are given in a single warning.
_MANY_SUBGROUPS = 10
# The kinds of warning that a sound analysis can draw only because it has few rows.
_SMALL_SAMPLE_KINDS = {
    "collinear in an arm",
    "constant in an arm",
    "dropped covariate",
    "extrapolation",
    "few clusters",
    "few events",
    "few observations",
    "few units beyond the quantile",
    "leverage one",
    "near collinearity",
    "noisy correction",
    "precision loss",
    "skewness",
    "unequal clusters",
    "zero variance",
}

# Each warning, with the fits that drew it.
_FitsByNote = dict[Note, list[FitAttempt]]


def gathered_warnings(attempts: list[FitAttempt], earlier: Sequence[FitAttempt] = ()) -> list[Note]:
    """The warning about the attempts that failed, and then the warnings about the fits.

    ``earlier`` holds the fits that these were derived from, whose warnings are not repeated.
    """
    failures = [attempt for attempt in attempts if not attempt.succeeded]
    n_fits = len(attempts) - len(failures)
    by_note = _new_warnings(attempts, earlier)
    about_all = [note for note, fits in by_note.items() if len(fits) == n_fits > 1]
    about_some = {note: fits for note, fits in by_note.items() if note not in about_all}

    too_few = [failure for failure in failures if isinstance(failure.results, TooFewUnitsError)]
    of_small = {note: fits for note, fits in about_some.items() if note.kind in _SMALL_SAMPLE_KINDS}
    n_problems = len({note.kind for note in of_small}) + bool(too_few)
    summary = []
    if n_problems > 1 and _count_subgroups(attempts) > _MANY_SUBGROUPS:
        summary.append(_small_subgroups_warning(attempts, too_few, of_small))
        failures = [f for f in failures if not isinstance(f.results, TooFewUnitsError)]
        about_some = {note: fits for note, fits in about_some.items() if note not in of_small}
    return [
        *_failure_warning(failures, len(attempts)),
        *summary,
        *about_all,
        *_once_for_each_kind(about_some),
    ]


def warnings_by_fit(found: Sequence[tuple[FitAttempt, list[Note]]]) -> list[Note]:
    """Name the fits that drew each of some further warnings, and give each kind once."""
    by_note: _FitsByNote = {}
    for fit, notes in found:
        for note in notes:
            by_note.setdefault(note, []).append(fit)
    return list(_once_for_each_kind(by_note))


def _new_warnings(attempts: list[FitAttempt], earlier: Sequence[FitAttempt]) -> _FitsByNote:
    by_note: _FitsByNote = {}
    for k, attempt in enumerate(attempts):
        if not attempt.succeeded:
            continue
        known = earlier[k].estimand.warnings if earlier else ()
        for note in attempt.estimand.warnings:
            if note.warns and note not in known:
                by_note.setdefault(note, []).append(attempt)
    return by_note


def _count_subgroups(attempts: list[FitAttempt]) -> int:
    return len({attempt.title.group for attempt in attempts})


def _distinct_fits(by_note: _FitsByNote) -> list[FitAttempt]:
    """The fits that drew any of these warnings, each once."""
    return list({fit.key: fit for fits in by_note.values() for fit in fits}.values())


def _with_example(fits: list[FitAttempt], text: str) -> str:
    """A message about the first of the fits, which also names those with the same problem."""
    first, *others = fits
    if not others:
        return f"For {first.describe()}: {text}"
    return f"For {first.describe()}, and similarly for {describe_fits(others)}: {text}"


def _once_for_each_kind(by_note: _FitsByNote) -> Iterator[Note]:
    """Name each warning's fits. If a kind has many warnings, its first stands for the others."""
    by_kind: dict[str, _FitsByNote] = {}
    for note, fits in by_note.items():
        by_kind.setdefault(note.kind, {})[note] = fits
    for of_kind in by_kind.values():
        concerned = _distinct_fits(of_kind)
        if len(of_kind) > _MAX_IN_FULL and len(concerned) > 1:
            first = next(iter(of_kind))
            yield first._replace(text=_with_example(concerned, first.text))
        else:
            for note, fits in of_kind.items():
                yield note._replace(text=f"For {describe_fits(fits)}: {note.text}")


def _cause(failure: FitAttempt) -> str | type:
    """What the failures that share one explanation have in common."""
    # Each column with stray values has its own remedy. The other errors of subgroups mostly differ
    # only in their counts and labels.
    if failure.title.group and not isinstance(failure.results, StrayValuesError):
        return type(failure.results)
    return str(failure.results)


def _failure_warning(failures: list[FitAttempt], n_attempts: int) -> Iterator[Note]:
    """One warning that names the attempts that failed, with the first few reasons."""
    if not failures:
        return
    by_cause: dict[str | type, list[FitAttempt]] = {}
    for failure in failures:
        by_cause.setdefault(_cause(failure), []).append(failure)
    groups = list(by_cause.values())
    lines = [
        f"{len(failures):,} of {count(n_attempts, 'fit')} could not be estimated. Such fits are "
        "blank in tables and plots, and are left out of to_frame() and of all tests."
    ]
    for group in groups[:_SHOWN_REASONS]:
        reason = str(group[0].results)
        if all(str(failure.results) == reason for failure in group):
            lines.append(f"For {describe_fits(group)}: {reason}")
        else:
            lines.append(_with_example(group, reason))
    unexplained = [failure for group in groups[_SHOWN_REASONS:] for failure in group]
    if unexplained:
        lines.append(
            f"Also left out: {describe_fits(unexplained)}. Looking up a fit's key gives its reason."
        )
    yield Note("omitted fits", "\n".join(lines))


def _small_subgroups_warning(
    attempts: list[FitAttempt], too_few: list[FitAttempt], by_note: _FitsByNote
) -> Note:
    """The one warning about many subgroups that are too small, as those of an age in years are."""
    columns = attempts[0].title.group_names
    by = columns[0] if len(columns) == 1 else list(columns)
    kinds = list(dict.fromkeys(note.kind for note in by_note))
    findings = (
        f"There are warnings ({join(kinds)}) in the notes of "
        f"{describe_fits(_distinct_fits(by_note))}"
    )
    if too_few:
        findings += (
            f"; and {describe_fits(too_few)} could not be estimated for lack of rows, and will be "
            "blank in tables and plots and left out of to_frame() and of all tests"
        )
    return Note(
        "small subgroups",
        f"by={by!r} gives {_count_subgroups(attempts):,} subgroups, and some are too small to "
        f"analyse. {findings}. Merge the subgroups, with pd.cut if they are values of a quantity.",
    )
