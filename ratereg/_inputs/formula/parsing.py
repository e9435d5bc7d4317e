"""Split a formula into the outcome, the treatment and the covariates."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from ..._base.messages import Note, join, listing
from ..data.frames import Columns
from . import patsy_adapter
from .factors import Factor, Term, column_factor, combination, compile_factor
from .treatment_factors import (
    doubts_about_guess,
    guess_treatment,
    is_crossed,
    named_treatments,
)

# A quoted string, a word, or any other single character except a space.
_TOKEN = re.compile(r"""'.*?'|".*?"|\w+|\S""")
# A quoted string, or a run of word characters and dots that follows no closing bracket.
_STRING_OR_NAME = re.compile(r"""'.*?'|".*?"|(?<![\w.)\]])[\w.]+""")
_NUMBER = re.compile(r"\d*\.?\d*(e\d*)?", re.I)
_CONSTANT = re.compile(r"\d+\.?\d*|I\(\d+\.?\d*\)")
_SQUARE_WARNING = (
    "In a formula, {x} times {x} is just {x}, so the model has no squared term. For the square "
    "write I({x}**2); otherwise name {x} once."
)


class FormulaParts(NamedTuple):
    """The text of a formula's three parts, from which messages write corrected formulas.

    ``crossed`` is empty, unless the treatment is interacted with only those of the covariates.
    """

    outcome: str
    treatment: str
    covariates: str
    crossed: str = ""


@dataclass(frozen=True)
class ModelSpec:
    """The model that a formula specifies.

    Attributes
    ----------
    terms : tuple of Term
        The covariate terms, without the treatment.
    crossed_terms : tuple of Term
        If the treatment is interacted with only some of the terms, those terms.
    formula_parts : FormulaParts or None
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
    formula_parts: FormulaParts | None = None
    notes: tuple[Note, ...] = ()
    treatment_named: bool = False
    extra: Mapping[str, Factor] = field(default_factory=dict)
    crossed_terms: tuple[Term, ...] = ()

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


def write_formula(formula_parts: FormulaParts, interacted: bool) -> str:
    """Write the interacted or the additive formula from the parts in `ModelSpec.formula_parts`."""
    outcome, treatment, covariates, crossed = formula_parts
    if not covariates:
        return f"{outcome} ~ {treatment}"
    if interacted:
        return f"{outcome} ~ {treatment} * ({covariates})"
    if crossed:
        return f"{outcome} ~ {treatment} * ({crossed}) + {covariates}"
    return f"{outcome} ~ {treatment} + {covariates}"


def quote(column: Any) -> str:
    """Write a column's name for use in a formula, in ``Q()`` if necessary."""
    if isinstance(column, str) and column.isidentifier():
        return column
    return f'Q("{column}")' if isinstance(column, str) and '"' not in column else f"Q({column!r})"


def parse_formula(
    formula: Any,
    columns: Columns,
    treatment: Any,
    scope: Mapping[str, Any],
    may_cross_some_terms: bool = False,
) -> ModelSpec:
    """Parse and validate a formula. Names that are not columns are looked up in ``scope``."""
    if not isinstance(formula, str):
        raise ValueError(
            "The first argument must be a formula such as 'y ~ treat * (x1 + x2)', "
            f"not {type(formula).__name__}."
        )
    formula = _quote_dotted_names(formula, columns)
    _refuse_other_syntax(formula)
    parsed, factors = _expand(formula, columns, scope)
    # Each factor as the user wrote it, for the corrected formulas in messages.
    text = {factor: code for code, factor in factors.items()}
    outcome = factors[_outcome(parsed.left)]
    written_terms = _distinct((factors[code] for code in term) for term in parsed.right if term)
    if not written_terms:
        raise ValueError(f"The formula has no treatment. Write '{text[outcome]} ~ treat'.")

    if treatment is None:
        treatments = [guess_treatment(written_terms)]
        # With b written twice, as in a * b + b * x, the user may mean to cross a with b alone.
        is_ambiguous = may_cross_some_terms and parsed.written.count(text[treatments[0]]) > 1
        notes = doubts_about_guess(treatments[0], written_terms, is_ambiguous)
    else:
        treatments = named_treatments(treatment, written_terms, text)
        notes = []
    notes += _self_interaction_notes(parsed.squared, factors, treatments)

    # From here on, several treatment columns count as one factor.
    combined = combination(treatments)
    text.setdefault(combined, f"({' + '.join(text[part] for part in treatments)})")
    terms = _substitute(written_terms, treatments, combined)
    covariates = _covariate_terms(terms, combined)
    is_additive = _is_additive(combined, terms)
    formula_parts = FormulaParts(text[outcome], text[combined], _write_terms(covariates, text))
    spec = ModelSpec(
        outcome=replace(outcome, role="outcome"),
        treatment=replace(combined, role="label"),
        terms=covariates,
        interacted=not covariates or not is_additive,
        formula_parts=formula_parts,
        notes=tuple(notes),
        treatment_named=treatment is not None,
    )

    _check_overlap(spec, f"{text[outcome]} ~ {text[combined]}")
    if () not in parsed.right:
        raise ValueError(
            "The formula has no intercept, which is needed to define the effects. "
            f"Write {_valid_formulas(formula_parts)}."
        )
    crossed_alike = _are_crossed_alike(treatments, written_terms)
    if crossed_alike and (is_additive or is_crossed(combined, terms)):
        return spec
    # Without the treatment's own term, the model would not have an intercept for each arm.
    suits_glm = crossed_alike and (combined,) in terms
    if suits_glm and may_cross_some_terms:
        return _partly_crossed(spec, combined, terms, text)
    problem = _partly_crossed_text(combined, terms)
    if may_cross_some_terms and not crossed_alike:
        problem = "The treatment's columns must all be crossed with the same covariates."
    advice = f"Write {_valid_formulas(formula_parts)}."
    if suits_glm:
        advice += " To keep the formula, call fit_glm(); family='gaussian' gives a linear model."
    raise ValueError(f"{problem} {advice}")


def _partly_crossed(
    spec: ModelSpec, treatment: Factor, terms: list[Term], text: dict[Factor, str]
) -> ModelSpec:
    """The model in which only the terms that occur with the treatment have a slope for each arm."""
    assert spec.formula_parts
    crossed = _covariate_terms([term for term in terms if treatment in term], treatment)
    parts = spec.formula_parts._replace(crossed=_write_terms(crossed, text))
    return replace(spec, interacted=False, crossed_terms=crossed, formula_parts=parts)


def _quote_dotted_names(formula: str, columns: Columns) -> str:
    """Put ``Q()`` around the names of columns, such as ``x.1``, that Python would split apart."""

    def quoted(match: re.Match[str]) -> str:
        name = match.group()
        is_code = all(part.isidentifier() for part in name.split(".")) or _NUMBER.fullmatch(name)
        if "." not in name or name[0] in "'\"" or is_code or columns.find(name) is None:
            return name
        return quote(name)

    return _STRING_OR_NAME.sub(quoted, formula) if "." in formula else formula


def _expand(
    formula: str, columns: Columns, scope: Mapping[str, Any]
) -> tuple[patsy_adapter.Parsed, dict[str, Factor]]:
    """Expand a formula into terms, and compile the factor for each piece of code in it."""
    try:
        parsed = patsy_adapter.parse(formula)
        # Check subtracted terms too: after a misspelling, the intended term would silently stay.
        codes = dict.fromkeys(parsed.written)
        return parsed, {code: compile_factor(code, columns, scope) for code in codes}
    except ValueError as error:
        problem = f"{error}{_quoting_advice(formula, columns)}"
        if re.search(r"#|\b[ic]\.\w", formula):
            problem += "\nStata's i.g is C(g) here, c.x is x, # is : and ## is *."
        raise ValueError(problem) from None


def _quoting_advice(formula: str, columns: Columns) -> str:
    """Suggest ``Q()`` if the formula contains an unquoted column name that needs it."""
    outside_quotes = re.sub(r"""(["']).*?\1""", "", formula)
    unquoted = []
    for name in columns.names:
        if not isinstance(name, str) or not name or name != name.strip():
            continue
        needs_quotes = not (name.isidentifier() or name.isdigit())
        if needs_quotes and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", outside_quotes):
            unquoted.append(name)
    if not unquoted:
        return ""
    longest = max(unquoted, key=len)
    return f"\nA name with spaces or symbols must be quoted: write {quote(longest)}."


def _self_interaction_notes(
    squared: list[str], factors: dict[str, Factor], treatments: list[Factor]
) -> list[Note]:
    """Warn of each covariate that is crossed with itself, where a square was probably meant."""
    codes = dict.fromkeys(code for code in squared if factors[code] not in treatments)
    return [Note("self-interaction", _SQUARE_WARNING.format(x=code)) for code in codes]


def _substitute(terms: list[Term], old: list[Factor], new: Factor) -> list[Term]:
    """The distinct terms that result when ``new`` replaces each of the ``old`` factors."""
    return _distinct((new if factor in old else factor for factor in term) for term in terms)


def _is_additive(treatment: Factor, terms: list[Term]) -> bool:
    """Whether the treatment occurs as a main effect, and in no interaction."""
    return [term for term in terms if treatment in term] == [(treatment,)]


def _covariate_terms(terms: list[Term], treatment: Factor) -> tuple[Term, ...]:
    """The distinct terms that remain when the treatment is taken out of each."""
    remainders = _distinct((factor for factor in term if factor != treatment) for term in terms)
    return tuple(term for term in remainders if term)


def _write_terms(terms: Iterable[Term], text: dict[Factor, str]) -> str:
    """Write a sum of terms as formula text, such as ``x + x:w``."""
    return " + ".join(":".join(text[factor] for factor in term) for term in terms)


def _are_crossed_alike(treatments: list[Factor], terms: list[Term]) -> bool:
    """Whether all the treatment columns are crossed with the same covariate terms."""
    partners = [
        {frozenset(term).difference(treatments) for term in terms if treatment in term}
        for treatment in treatments
    ]
    return all(other == partners[0] for other in partners)


def _partly_crossed_text(treatment: Factor, terms: list[Term]) -> str:
    """The message about a treatment that is crossed with only some of the covariates."""
    problem = (
        f"The treatment {treatment.name!r} must be crossed with all of the covariates or with "
        "none (if it is not the treatment, pass treatment=)."
    )
    pairs = [term for term in terms if treatment in term and len(term) == 2]
    if len(pairs) == 1 and not treatment.parts:
        # A formula such as y ~ a * b + x may describe a factorial experiment.
        names = [factor.name for factor in pairs[0]]
        problem += f" If {listing(names)} were both assigned, pass treatment={names!r}."
    return problem


def _valid_formulas(formula_parts: FormulaParts) -> str:
    """The interacted and the additive formula, quoted. Without covariates, the two are one."""
    interacted = write_formula(formula_parts, interacted=True)
    additive = write_formula(formula_parts, interacted=False)
    return repr(additive) if interacted == additive else f"{interacted!r} or {additive!r}"


def extra_factor(
    spec: ModelSpec,
    option: str,
    role: str,
    given: Any,
    columns: Columns,
    scope: Mapping[str, Any],
    may_use_outcome: bool,
) -> Factor:
    """Read an option, such as ``takeup=``, that gives a further column, expression or number.

    Parameters
    ----------
    spec : ModelSpec
    option, role : str
        The option's name, and the word for its column in messages.
    given : object
        The value that the user passed for the option.
    columns : Columns
    scope : mapping
        The caller's variables.
    may_use_outcome : bool
        Whether the factor may be computed from the outcome's columns alone. The factor may never
        be the outcome itself.
    """
    if type(given) in (int, float) and columns.find(given) is None:
        given = str(given)
    if not isinstance(given, str):
        raise ValueError(
            f"{option} must name a column, or be an expression such as 'I(x > 0)', not "
            f"{type(given).__name__}."
        )
    column = columns.find(given)
    if column is not None:
        factor = column_factor(column)
    elif _CONSTANT.fullmatch(given.strip()):
        return Factor(given.strip(), (), role, code=repr(float(given.strip(" I()"))))
    else:
        factor = compile_factor(_quote_dotted_names(given, columns), columns, scope)
    if set(spec.treatment.columns) >= set(factor.columns):
        raise ValueError(
            f"The {role} {factor.name!r} is also the formula's treatment, which must be the random "
            f"assignment. Write the formula as in 'y ~ assigned + x', and keep {option}={given!r}."
        )
    is_outcome = factor.code == spec.outcome.code and factor.columns == spec.outcome.columns
    if (is_outcome or not may_use_outcome) and set(factor.columns) <= set(spec.outcome.columns):
        place = "outcome"
    elif set(factor.columns) <= _columns_of(spec.covariate_factors):
        place = "covariates"
    else:
        return replace(factor, role=role)
    raise ValueError(
        f"The {role} {factor.name!r} is used in the {place}. Leave it out of the formula, "
        f"as in 'y ~ assigned + x', and pass it only as {option}={given!r}."
    )


def each_outcome(formula: Any) -> list[Any]:
    """Split ``y1 + y2 ~ x`` into one formula per outcome. `parse_formula` reports any errors."""
    if not isinstance(formula, str):
        return [formula]
    outcomes = []
    start = 0
    depth = 0
    for match in _TOKEN.finditer(formula):
        token = match.group()
        if token in ("(", "["):
            depth += 1
        elif token in (")", "]"):
            depth -= 1
        elif depth == 0 and token in ("+", "~"):
            outcomes.append(formula[start : match.start()].strip())
            start = match.end()
            if token == "~":
                return [f"{outcome} ~{formula[start:]}" for outcome in dict.fromkeys(outcomes)]
    return [formula]


def _columns_of(factors: Iterable[Factor]) -> set[Any]:
    return {column for factor in factors for column in factor.columns}


def _distinct(terms: Iterable[Iterable[Factor]]) -> list[Term]:
    """Remove repeated factors from each term, and terms that differ only in order."""
    by_factors: dict[frozenset[Factor], Term] = {}
    for factors in terms:
        term = tuple(factors)
        # Most terms have one factor, and this test saves hashing that factor twice.
        if len(term) > 1:
            term = tuple(dict.fromkeys(term))
        by_factors[frozenset(term)] = term
    return list(by_factors.values())


def _refuse_other_syntax(formula: str) -> None:
    """Refuse a ``|`` or a second ``~`` outside a call, which would be run as a Python operator."""
    # For each open bracket, whether it starts a call or a subscript, rather than a group of terms.
    open_calls: list[bool] = []
    previous = ""
    after_tilde = False
    for token in _TOKEN.findall(formula):
        follows_value = bool(re.match(r"""[\w)\]'"]""", previous))
        # A ~ that follows no value is Python's "not".
        is_foreign = token == "|" or (token == "~" and follows_value)
        if token in ("(", "["):
            open_calls.append(follows_value)
        elif token in (")", "]"):
            if open_calls:
                open_calls.pop()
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
    """The code of the only factor on the left of the ``~``."""
    if not left or not left[0]:
        raise ValueError("The formula has no outcome. Write it left of the ~, as in 'y ~ treat'.")
    codes = [code for term in left for code in term]
    if len(codes) > 1:
        raise ValueError(
            f"The formula has more than one outcome: {listing(codes)}. To fit each, call "
            f"fit_many(); to combine them, use I(), as in I({codes[0]} + {codes[1]})."
        )
    return codes[0]


def _check_overlap(spec: ModelSpec, start: str) -> None:
    """Refuse a column in two roles. ``start`` is "outcome ~ treatment", for the message."""
    outcome = spec.outcome
    if set(outcome.columns) <= set(spec.treatment.columns):
        raise ValueError(f"{outcome.name!r} is both the outcome and the treatment.")
    covariates = spec.covariate_factors
    covariate_columns = _columns_of(covariates)
    roles = [("treatment", part) for part in spec.treatments]
    roles.append(("outcome", outcome))
    for role, factor in roles:
        # Refuse a factor only if all its columns are covariates: I(y - y0) ~ treat * y0 is valid.
        if covariate_columns.issuperset(factor.columns):
            overlapping = [f.name for f in covariates if set(f.columns) & set(factor.columns)]
            raise ValueError(
                f"The {role} {factor.name!r} is used in the covariates, in {join(overlapping)}. "
                "Covariates must be measured before the assignment. Remove them, and write "
                f"'{start} * (x1 + x2)' or '{start} + x1 + x2'."
            )
