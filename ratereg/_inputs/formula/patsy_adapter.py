"""All use of patsy: its formula grammar, its stateful transforms and its contrast coding.

patsy does not build the design matrix, because that takes milliseconds per term and seconds per
million rows.
"""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import patsy
import patsy.builtins
from patsy.contrasts import code_contrast_matrix
from patsy.desc import Evaluator, IntermediateExpr
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula
from patsy.redundancy import pick_contrasts_for_term

from ..._base.limits import MAX_COLUMNS, MAX_VALUES
from ..._base.linalg import Array
from ..._base.messages import listing, python_label

HELPERS: dict[str, Any] = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}

# An interacted formula has each covariate twice, and may subtract some terms.
_MAX_TERMS = 4 * MAX_COLUMNS
_TOO_MANY_TERMS = (
    f"The formula expands to more terms than the limit of {MAX_COLUMNS:,} covariate columns "
    "allows. Use fewer covariates or interactions."
)


class Parsed(NamedTuple):
    """An expanded formula.

    Attributes
    ----------
    left, right : list of tuple of str
        The terms on each side of the ``~``, as the code of their factors.
    written, squared : list of str
        All factors in the text, including subtracted ones, and those crossed with themselves.
    """

    left: list[tuple[str, ...]]
    right: list[tuple[str, ...]]
    written: list[str]
    squared: list[str]


def _operands(tree: ParseNode) -> list[ParseNode]:
    """The operands of a node. A sum ``a + b + c``, which patsy nests to the left, is flattened."""
    summands = []
    while tree.type == "+" and len(tree.args) == 2:
        tree, last = tree.args
        summands.append(last)
    return [tree, *reversed(summands)] if summands else tree.args


def _add(evaluator: Evaluator, tree: ParseNode) -> IntermediateExpr:
    """Evaluate a sum in a loop. patsy's own recursion overflows the stack at about 500 terms."""
    first, *others = _operands(tree)
    # The last summand that adds or removes the intercept decides whether there is one.
    deciding = evaluator.eval(first)
    terms = list(deciding.terms)
    for operand in others:
        summand = evaluator.eval(operand)
        terms.extend(summand.terms)
        if summand.intercept or operand.type == "ZERO":
            deciding = summand
    return IntermediateExpr(
        deciding.intercept, deciding.intercept_origin, deciding.intercept_removed, terms
    )


def _expression(evaluator: Evaluator, tree: ParseNode) -> IntermediateExpr:
    """Evaluate Python code to a term of one factor, which is the code's text.

    patsy's own factor, EvalFactor, would tokenize the code a second time.
    """
    return IntermediateExpr(
        intercept=False,
        intercept_origin=None,
        intercept_removed=False,
        terms=[patsy.Term([tree.token.extra])],
    )


def _bound_terms(tree: ParseNode, written: list[str]) -> int:
    """Bound the number of terms without expanding them, and append the factors to ``written``."""
    if tree.type == "PYTHON_EXPR":
        written.append(tree.token.extra)
    if not tree.args:
        return 1
    sizes = [_bound_terms(operand, written) for operand in _operands(tree)]
    if tree.type == "**":
        size = _bound_power(tree, base_size=sizes[0])
    elif tree.type == ":":
        size = math.prod(sizes)
    elif tree.type == "*":
        size = math.prod(sizes) + sum(sizes)
    else:
        size = sum(sizes)
    if size > _MAX_TERMS:
        raise ValueError(_TOO_MANY_TERMS)
    return size


def _bound_power(tree: ParseNode, base_size: int) -> int:
    """Bound the number of terms in ``(a + b + ...)**power``. A power of one factor is refused."""
    base, exponent = tree.args
    power = exponent.token.extra if exponent.type == "NUMBER" else "1"
    if base.type == "PYTHON_EXPR":
        code = base.token.extra
        raise ValueError(
            f"In a formula {code}**{power} means {code} crossed with itself, which is just "
            f"{code}. For a power write I({code}**{power})."
        )
    # patsy reports a power that is not a whole number. Order 20 is far over the limit already.
    order = min(int(power) if power.isdigit() else 1, base_size, 20)
    return sum(math.comb(base_size, k) for k in range(1, order + 1))


def _written_factors(tree: ParseNode) -> list[str]:
    """The code of every factor in a part of the formula."""
    written: list[str] = []
    _bound_terms(tree, written)
    return written


def _self_crossed(tree: ParseNode) -> Iterator[str]:
    """Yield each factor that is crossed with itself or with a sum containing it, as in ``x*x``."""
    operands = _operands(tree)
    if tree.type in ("*", ":"):
        left, right = map(_written_factors, operands)
        # Report lone factors only: two sums often share factors, as in (a + b) * (a + b + c).
        if len(left) == 1 and left[0] in right:
            yield left[0]
        if len(right) == 1 and right[0] in left:
            yield right[0]
    for operand in operands:
        yield from _self_crossed(operand)


# Parsing takes a tenth of the time of a small fit, and loops often repeat one formula.
@functools.lru_cache(64)
def parse(formula: str) -> Parsed:
    """Expand a formula. The intercept is the empty term."""
    if formula.count("+") > 2 * MAX_COLUMNS:
        raise ValueError(_TOO_MANY_TERMS)
    evaluator = Evaluator()
    evaluator.add_op("+", 2, _add)
    evaluator.add_op("PYTHON_EXPR", 0, _expression)
    written: list[str] = []
    try:
        tree = parse_formula(formula)
        _bound_terms(tree, written)
        squared = list(_self_crossed(tree))
        if len(tree.args) == 2 and tree.args[0].type == "-":
            outcome = tree.args[0].origin.relevant_code()
            raise ValueError(f"In a formula, - removes a term. To subtract, write I({outcome}).")
        model = evaluator.eval(tree, require_evalexpr=False)
    except (patsy.PatsyError, SyntaxError, AssertionError) as error:
        raise ValueError(f"The formula cannot be read: {error}") from None
    except RecursionError:
        raise ValueError(
            "The formula is nested too deeply. Join long lists of terms with + only, and remove "
            "terms in one group: (a + b + c) - (b + c)."
        ) from None
    left = [term.factors for term in model.lhs_termlist]
    right = [term.factors for term in model.rhs_termlist]
    return Parsed(left, right, written, squared)


def is_transform(function: Any) -> bool:
    """Whether a function is a stateful transform, such as ``center`` or ``bs``."""
    return hasattr(function, "__patsy_stateful_transform__")


def check_width(transform: Any, rows: int, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
    """Refuse a spline basis that exceeds the size limits, before patsy spends minutes on it."""
    width = 0
    if transform is HELPERS["te"]:
        # A tensor product has a column for each combination of its bases' columns.
        width = math.prod(math.prod(np.shape(basis)[1:]) for basis in args)
    elif any(transform is HELPERS[name] for name in ("bs", "cr", "cc")):
        given = dict(zip(("x", "df", "knots", "degree"), args, strict=False)) | dict(kwargs)
        sizes = (given.get("df"), given.get("degree"), np.size(given.get("knots", 0)))
        width = max(int(size) for size in sizes if isinstance(size, int | float | np.number))
    if width > MAX_COLUMNS or width * rows > MAX_VALUES:
        raise ValueError(
            f"{width:,} columns of {rows:,} rows exceed the limit of {MAX_COLUMNS:,} columns or "
            f"{MAX_VALUES:,} values. Use fewer degrees of freedom"
        )


def reference_level(contrast: Any) -> tuple[bool, Any]:
    """Whether a contrast is treatment coding, and the reference level it names, if any."""
    if contrast is None or contrast is patsy.Treatment:
        return True, None
    return isinstance(contrast, patsy.Treatment), getattr(contrast, "reference", None)


def codings(terms: Sequence[tuple[Any, ...]], numeric: set[Any]) -> Iterator[dict[Any, Any]]:
    """Split terms into groups of columns that are not redundant with each other or the intercept.

    Each group maps a numeric factor to None, and a categorical factor to whether it has full-rank
    coding (a column for every level).
    """
    if all(numeric.issuperset(term) for term in terms):
        yield from map(dict.fromkeys, terms)
        return
    picked = _pick_codings(terms, numeric)
    for term in terms:
        yield from picked[term]


def _pick_codings(
    terms: Sequence[tuple[Any, ...]], numeric: set[Any]
) -> dict[tuple[Any, ...], list[dict[Any, Any]]]:
    """Let patsy choose each term's groups of columns, from the intercept to the longest term."""
    # patsy compares subterms by their hashes alone, so each factor is replaced by an integer.
    factors = dict.fromkeys(factor for term in terms for factor in term)
    key = {factor: k for k, factor in enumerate(factors)}
    numeric_keys = {key[factor] for factor in numeric}
    # Terms can be redundant with each other only if they have the same numeric factors. For each
    # set of those, patsy keeps track of the subterms that earlier terms span.
    spanned: dict[frozenset[Any], set[Any]] = {}
    picked: dict[tuple[Any, ...], list[dict[Any, Any]]] = {}
    for term in [(), *sorted(terms, key=len)]:
        earlier = spanned.setdefault(frozenset(numeric.intersection(term)), set())
        numbered = patsy.Term([key[factor] for factor in term])
        picked[term] = [
            {f: is_full_rank.get(key[f]) for f in term if f in numeric or key[f] in is_full_rank}
            for is_full_rank in pick_contrasts_for_term(numbered, numeric_keys, earlier)
        ]
    return picked


def contrast_columns(
    observed: Iterable[Any], declared: Iterable[Any], contrast: Any, full: bool
) -> tuple[Array, list[str]]:
    """The contrast matrix, with a row for each observed level, and the suffixes of its columns.

    The user's matrix or scores may have an entry for each ``declared`` level, observed or not.
    ``full`` asks for full-rank coding.
    """
    levels = [python_label(label) for label in observed]
    declared = [python_label(label) for label in declared]
    # The observed levels' positions among the declared ones, if some levels are not observed.
    used = [declared.index(label) for label in levels] if len(declared) > len(levels) else None
    if used and isinstance(contrast, patsy.Poly) and np.size(contrast.scores) == len(declared):
        contrast = patsy.Poly(np.asarray(contrast.scores)[used])
    try:
        coded = code_contrast_matrix(full, levels, contrast, default=patsy.Treatment)
    except (patsy.PatsyError, TypeError) as error:
        raise ValueError(f"{error}") from None
    if len(coded.matrix) not in (len(levels), len(declared)):
        raise ValueError(
            f"Its matrix has {len(coded.matrix)} rows, but the levels are {listing(declared, 12)}. "
            "Give a row for each, or name the level of each row with levels=."
        )
    matrix = coded.matrix[used] if len(coded.matrix) > len(levels) else coded.matrix
    return matrix, coded.column_suffixes


def constraints(names: list[str], hypotheses: Any) -> tuple[Array, Array]:
    """R and q of ``R @ params = q``, from any form of hypothesis that statsmodels accepts."""
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(hypotheses)
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        raise ValueError(
            f"The hypothesis cannot be read: {error}\nThe effects are {names}; write, for example, "
            f"'{names[0]} = 0', or give a matrix with one column for each."
        ) from None
    if not parsed.coefs.any(axis=1).all():
        raise ValueError("A hypothesis involves no effect. Give each row a nonzero coefficient.")
    return parsed.coefs, parsed.constants[:, 0]
