"""Split a formula into the outcome, the treatment and the covariates."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ..._base.messages import Note, join, listing
from ..data.frames import Columns
from . import patsy_adapter
from .factors import Factor, column_factor, combination, compile_factor

Term = tuple[Factor, ...]

_TREATMENT_NAME = re.compile(r"(is_)?(treat|treated|treatment|trt|arm|assigned|assignment)", re.I)
_TOKEN = re.compile(r"""'.*?'|".*?"|\w+|\S""")
_ARM_DUMMY_NAME = re.compile(r"(t|trt|arm)_?\d|treat(ment)?(_\w+|\d)", re.I)
_SQUARE_WARNING = (
    "In a formula, {x} times {x} is just {x}, so the model has no squared term. For the square "
    "write I({x}**2); otherwise name {x} once."
)


@dataclass(frozen=True)
class ModelSpec:
    """The model that a formula specifies.

    Attributes
    ----------
    terms : tuple of Term
        The covariate terms, without the treatment.
    formula_parts : tuple of str, or None
        The outcome, the treatment and the sum of the covariates as formula text, from which
        messages build a corrected formula. None for a model made from arrays.
    treatment_named : bool
        Whether the user named the treatment. Otherwise it was inferred from the formula.
    extra : mapping
        The further columns that the estimand needs, by option name.
    """

    outcome: Factor
    treatment: Factor
    terms: tuple[Term, ...]
    interacted: bool
    formula_parts: tuple[str, str, str] | None = None
    notes: tuple[Note, ...] = ()
    treatment_named: bool = False
    extra: Mapping[str, Factor] = field(default_factory=dict)

    @cached_property
    def treatments(self) -> list[Factor]:
        """The treatment's factor, or its several factors if the user listed columns."""
        return list(self.treatment.parts or [self.treatment])

    @cached_property
    def covariate_factors(self) -> list[Factor]:
        """The distinct factors of the covariate terms."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @cached_property
    def essential(self) -> list[Factor]:
        """The factors that are never imputed: the outcome, the treatment and ``extra``."""
        return [self.outcome, *self.treatments, *self.extra.values()]

    @cached_property
    def factors(self) -> list[Factor]:
        """The essential factors, followed by those of the covariates."""
        return [*self.essential, *self.covariate_factors]


def write_formula(formula_parts: tuple[str, str, str], interacted: bool) -> str:
    """Write the interacted or the additive formula from the parts in `ModelSpec.formula_parts`."""
    outcome, treatment, covariates = formula_parts
    adjustment = f" * ({covariates})" if interacted else f" + {covariates}"
    return f"{outcome} ~ {treatment}{adjustment if covariates else ''}"


def quote(column: Any) -> str:
    """Write a column's name for use in a formula, in ``Q()`` if necessary."""
    if isinstance(column, str) and column.isidentifier():
        return column
    return f'Q("{column}")' if isinstance(column, str) and '"' not in column else f"Q({column!r})"


def _quoting_advice(formula: str, columns: Columns) -> str:
    """Suggest ``Q()`` if the formula contains an unquoted column name that needs it."""
    unquoted = re.sub(r"""(["']).*?\1""", "", formula)
    names = [name for name in columns.names if isinstance(name, str) and name == name.strip() != ""]
    non_identifiers = [name for name in names if not (name.isidentifier() or name.isdigit())]
    used = [n for n in non_identifiers if re.search(rf"(?<!\w){re.escape(n)}(?!\w)", unquoted)]
    advice = "\nA name with spaces or symbols must be quoted: write"
    return f"{advice} {quote(max(used, key=len))}." if used else ""


def parse_formula(
    formula: Any, columns: Columns, treatment: Any, scope: Mapping[str, Any]
) -> ModelSpec:
    """Parse and validate a formula. Names that are not columns are looked up in ``scope``."""
    if not isinstance(formula, str):
        raise ValueError(
            "The first argument must be a formula such as 'y ~ treat * (x1 + x2)', "
            f"not {type(formula).__name__}."
        )
    _refuse_other_syntax(formula)
    try:
        parsed = patsy_adapter.parse(formula)
        # Check subtracted terms too: after a misspelling, the intended term would silently stay.
        codes = dict.fromkeys(parsed.written)
        factors = {code: compile_factor(code, columns, scope) for code in codes}
    except ValueError as error:
        stata = "\nStata's i.g is C(g) here, c.x is x, # is : and ## is *."
        stata *= bool(re.search(r"#|\b[ic]\.\w", formula))
        raise ValueError(f"{error}{_quoting_advice(formula, columns)}{stata}") from None
    text = {factor: code for code, factor in factors.items()}
    outcome = factors[_outcome(parsed.left)]
    distinct = _distinct((factors[code] for code in term) for term in parsed.right)
    terms = [term for term in distinct if term]
    if not terms:
        raise ValueError(f"The formula has no treatment. Write '{text[outcome]} ~ treat'.")
    named = treatment is not None
    parts = _named_treatments(treatment, terms, text) if named else [_guess_treatment(terms)]
    chosen = combination(parts)
    text.setdefault(chosen, f"({' + '.join(text[part] for part in parts)})")
    crossings = {frozenset(frozenset(t) - {*parts} for t in terms if part in t) for part in parts}
    terms = _distinct((chosen if f in parts else f for f in term) for term in terms)
    remainders = _distinct((f for f in term if f != chosen) for term in terms)
    covariates = tuple(term for term in remainders if term)
    covariate_text = " + ".join(":".join(text[f] for f in term) for term in covariates)
    formula_parts = (text[outcome], text[chosen], covariate_text)
    additive = [term for term in terms if chosen in term] == [(chosen,)]
    roles = replace(outcome, role="outcome"), replace(chosen, role="label")
    spec = ModelSpec(
        *roles, covariates, not covariates or not additive, formula_parts, treatment_named=named
    )
    _check_overlap(spec, f"{text[outcome]} ~ {text[chosen]}")

    squared = dict.fromkeys(code for code in parsed.squared if factors[code] not in parts)
    if () not in distinct:
        problem = "The formula has no intercept, which is needed to define the effects."
    elif len(crossings) == 1 and (additive or _is_crossed(chosen, terms)):
        guessed = () if named else _guess_warnings(chosen, terms)
        notes = [Note("guessed treatment", text) for text in guessed]
        notes += [Note("self-interaction", _SQUARE_WARNING.format(x=code)) for code in squared]
        return replace(spec, notes=tuple(notes))
    else:
        problem = (
            f"The treatment {chosen.name!r} must be crossed with all of the covariates or with "
            "none (if it is not the treatment, pass treatment=)."
        )
        pairs = [term for term in terms if chosen in term and len(term) == 2]
        if len(pairs) == 1 and not chosen.parts:
            names = [factor.name for factor in pairs[0]]
            problem += f" If {listing(names)} were both assigned, pass treatment={names!r}."
    valid = dict.fromkeys(
        repr(write_formula(formula_parts, interacted)) for interacted in (True, False)
    )
    raise ValueError(f"{problem} Write {' or '.join(valid)}.")


def extra_factor(
    spec: ModelSpec,
    option: str,
    role: str,
    given: Any,
    columns: Columns,
    scope: Mapping[str, Any],
    may_use_outcome: bool,
) -> Factor:
    """Read an option, such as ``takeup=``, that gives a further column or expression."""
    if not isinstance(given, str):
        raise ValueError(
            f"{option} must name a column, or be an expression such as 'I(x > 0)', not "
            f"{type(given).__name__}."
        )
    column = columns.find(given)
    factor = compile_factor(given, columns, scope) if column is None else column_factor(column)
    if set(spec.treatment.columns) >= set(factor.columns):
        raise ValueError(
            f"The {role} {factor.name!r} is also the formula's treatment, which must be the random "
            f"assignment. Write the formula as in 'y ~ assigned + x', and keep {option}={given!r}."
        )
    differs = (factor.code, factor.columns) != (spec.outcome.code, spec.outcome.columns)
    outcome = [] if may_use_outcome and differs else [spec.outcome]
    for place, others in (("outcome", outcome), ("covariates", spec.covariate_factors)):
        if {column for other in others for column in other.columns} >= set(factor.columns):
            raise ValueError(
                f"The {role} {factor.name!r} is used in the {place}. Leave it out of the formula, "
                f"as in 'y ~ assigned + x', and pass it only as {option}={given!r}."
            )
    return replace(factor, role=role)


def each_outcome(formula: Any) -> list[Any]:
    """Split ``y1 + y2 ~ x`` into one formula per outcome. `parse_formula` reports any errors."""
    depth, cuts = 0, [-1]
    for token in _TOKEN.finditer(formula) if isinstance(formula, str) else ():
        depth += (token[0] in ("(", "[")) - (token[0] in (")", "]"))
        if depth == 0 and token[0] in ("+", "~"):
            cuts.append(token.start())
        if depth == 0 and token[0] == "~":
            left = (formula[a + 1 : b].strip() for a, b in itertools.pairwise(cuts))
            return [f"{outcome} {formula[cuts[-1] :]}" for outcome in dict.fromkeys(left)]
    return [formula]


def _distinct(terms: Iterable[Iterable[Factor]]) -> list[Term]:
    """Remove repeated factors from each term, and terms that differ only in order."""
    unique = (term if len(term) == 1 else tuple(dict.fromkeys(term)) for term in map(tuple, terms))
    return list({frozenset(term): term for term in unique}.values())


def _refuse_other_syntax(formula: str) -> None:
    """Refuse a ``|`` or a second ``~`` outside a call, which would be run as a Python operator."""
    open_calls, previous, after_tilde = list[bool](), "", False
    for token in _TOKEN.findall(formula):
        follows_value = bool(re.match(r"""[\w)\]'"]""", previous))
        is_foreign = token == "|" or (token == "~" and follows_value)
        if token in ("(", "["):
            open_calls.append(follows_value)
        elif token in (")", "]"):
            del open_calls[-1:]
        elif token == "~" and not (after_tilde or any(open_calls)):
            after_tilde = True
        elif is_foreign and after_tilde and not any(open_calls):
            raise ValueError(
                f"The formula has a {'|' if token == '|' else 'second ~'}, which is syntax from "
                "other tools. The equivalents here are:\n"
                "- Fixed effects or (1|g): pass strata='g' if you randomized within those groups, "
                "or cluster='g' if you assigned whole groups, or add C(g) to the covariates.\n"
                "- Instruments: make the instrument the treatment, as in "
                "fit_iv('y ~ assigned', data, takeup='enrolled').\n"
                "- A logical or: write I(a | b)."
            )
        previous = token


def _outcome(left: list[tuple[str, ...]]) -> str:
    if not left or not left[0]:
        raise ValueError("The formula has no outcome. Write it left of the ~, as in 'y ~ treat'.")
    codes = [code for term in left for code in term]
    if len(codes) > 1:
        raise ValueError(
            f"The formula has more than one outcome: {listing(codes)}. To fit each, call "
            f"fit_many(); to combine them, use I(), as in I({codes[0]} + {codes[1]})."
        )
    return codes[0]


def _is_crossed(factor: Factor, terms: list[Term]) -> bool:
    """Whether the terms are exactly ``factor * (the terms without factor)``."""
    inside = {frozenset(term) - {factor} for term in terms if factor in term}
    return inside == {frozenset(term) for term in terms if factor not in term} | {frozenset()}


def _guess_treatment(terms: list[Term]) -> Factor:
    """The first factor that is crossed with all other terms, or else the first factor."""
    # A factor that is crossed with everything is in the longest term.
    longest = max(terms, key=len)
    candidates = (term[0] for term in terms if len(term) == 1 and term[0] in longest)
    return next((factor for factor in candidates if _is_crossed(factor, terms)), terms[0][0])


def _named_treatments(treatment: Any, terms: list[Term], text: dict[Factor, str]) -> list[Factor]:
    names = treatment if isinstance(treatment, list | tuple) else []
    # A list of numbers is data rather than names, so it is passed on whole and refused.
    names = names if names and all(isinstance(name, str) for name in names) else [treatment]
    return list(dict.fromkeys(_find_treatment(name, terms, text) for name in names))


def _find_treatment(treatment: Any, terms: list[Term], text: dict[Factor, str]) -> Factor:
    factors = list(dict.fromkeys(factor for term in terms for factor in term))
    if isinstance(treatment, str | int):
        exact = [f for f in factors if treatment in (f.name, text[f])]
        for factor in exact or [f for f in factors if f.columns == (treatment,)]:
            return factor
    shown = repr(treatment) if isinstance(treatment, str) else f"<{type(treatment).__name__}>"
    raise ValueError(
        f"treatment={shown} is not on the right-hand side of the formula. Give the name of one "
        f"of {listing([factor.name for factor in factors], most=10)}."
    )


def _guess_warnings(chosen: Factor, terms: list[Term]) -> Iterator[str]:
    """Warn if the treatment was inferred, and the column names suggest a different one."""
    names = [str(term[0].columns[0]) for term in terms if len(term) == 1]
    earlier = itertools.takewhile(lambda name: name != str(chosen.columns[0]), names)
    likely = [name for name in names if _TREATMENT_NAME.fullmatch(name)]
    dummies = [name for name in earlier if _ARM_DUMMY_NAME.fullmatch(name)]
    if len(dummies) > 1 and not likely:
        yield (
            f"{chosen.name!r} was taken as the treatment, as it is crossed with all other terms. "
            f"If {listing(dummies)} are dummies for the arms, pass treatment={dummies!r}; if not, "
            f"pass treatment={chosen.name!r}."
        )
    elif likely and str(chosen.columns[0]) not in likely:
        yield (
            f"{chosen.name!r} was taken as the treatment, and {likely[0]!r} as a covariate. If "
            f"that is the wrong way round, pass treatment={likely[0]!r}; if not, pass "
            f"treatment={chosen.name!r} to silence this warning."
        )


def _check_overlap(spec: ModelSpec, start: str) -> None:
    """Refuse a column in two roles. ``start`` is "outcome ~ treatment", for the message."""
    outcome, factors = spec.outcome, spec.covariate_factors
    used = {column for factor in factors for column in factor.columns}
    if set(outcome.columns) <= set(spec.treatment.columns):
        raise ValueError(f"{outcome.name!r} is both the outcome and the treatment.")
    # Refuse a factor only if all its columns are covariates: I(y - y0) ~ treat * y0 is valid.
    roles = [("treatment", part) for part in spec.treatments]
    for role, factor in (*roles, ("outcome", outcome)):
        if used.issuperset(factor.columns):
            overlapping = [f.name for f in factors if set(f.columns) & set(factor.columns)]
            raise ValueError(
                f"The {role} {factor.name!r} is used in the covariates, in {join(overlapping)}. "
                "Covariates must be measured before the assignment. Remove them, and write "
                f"'{start} * (x1 + x2)' or '{start} + x1 + x2'."
            )
