"""Read a formula into a response, terms and offsets."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

import pandas as pd

from spatial_zoo.design.groups import Columns, split_groups
from spatial_zoo.design.parsing.algebra import Expansion, Product, expand
from spatial_zoo.design.parsing.expressions import Expression, Step, column_expression, translate
from spatial_zoo.design.parsing.tokens import (
    Token,
    closing,
    depth,
    outermost,
    quote,
    spelling,
    tokenize,
)
from spatial_zoo.errors import FormulaError, LimitError
from spatial_zoo.limits import MAX_NESTING, check_formula

_EXAMPLE = "as in 'price ~ rooms + log(crime)'"

type Term = tuple[Expression, ...]


@dataclass(frozen=True)
class ParsedFormula:
    """A response and terms in the order written. A term is a product of variables.

    For ``cbind(successes, failures)``, `response` gives the successes and `trials` the sum.
    `terms_in_r` is the order in which R finds the terms, which can decide how it codes them.
    """

    left_side: str
    response: Expression
    trials: Expression | None
    intercept: bool
    terms: tuple[Term, ...]
    terms_in_r: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    #: The columns of each term (1|...).
    groups: tuple[Columns, ...] = ()

    @property
    def variables(self) -> tuple[Expression, ...]:
        """The distinct variables of the terms."""
        return tuple(dict.fromkeys(variable for term in self.terms for variable in term))

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """Everything that is computed from the data."""
        return self.response, *filter(None, [self.trials]), *self.variables, *self.offsets


def parse_formula(formula: str, data: pd.DataFrame) -> ParsedFormula:
    """Read `formula` against the columns of `data`."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be text, {_EXAMPLE}, not {type(formula).__name__}.")
    known = {str(name): name for name in data.columns}
    try:
        return _parse(formula, data, known)
    except RecursionError:
        raise LimitError(
            "The formula nests too deeply. Compute its inner parts as columns of the data."
        ) from None
    except FormulaError as error:
        unquoted = re.sub(r"`[^`]*`", "", formula)
        for name in sorted(known, key=len, reverse=True):
            typed = rf"(?<![\w.'\"]){re.escape(name)}(?![\w.'\"])"
            # A short number in a formula is more likely an intercept or a power than a name.
            plain = quote(name) == name or re.fullmatch(r"\s*\d?", name)
            if not plain and re.search(typed, unquoted):
                raise FormulaError(
                    f"A formula cannot read the column name {name!r} as it stands. "
                    f"Put it in backticks: {quote(name)}."
                ) from error
        raise


def _parse(formula: str, data: pd.DataFrame, known: Mapping[str, Hashable]) -> ParsedFormula:
    tokens = tokenize(formula)
    remedy = "Compute its inner parts as columns of the data."
    check_formula(depth(tokens), MAX_NESTING, "levels of brackets", remedy)
    tildes = [i for i in outermost(tokens) if tokens[i].is_symbol("~")]
    if len(tildes) > 1:
        raise FormulaError(f"The formula {formula!r} has more than one '~'. Write one, {_EXAMPLE}.")
    if not tildes or tildes[0] == 0:
        raise FormulaError(
            f"The formula {formula!r} has no left side. Put the response before a '~', {_EXAMPLE}."
        )
    left, right = tokens[: tildes[0]], tokens[tildes[0] + 1 :]
    if not right:
        raise FormulaError(
            f"The formula {formula!r} has no right side. Add terms, or 1 for an intercept alone."
        )
    response, trials = _left_side(formula, left, known)
    right, groups = split_groups(formula, right, known)
    taken = {*response.columns, *(trials.columns if trials else ()), *chain(*groups)}
    others = [
        name
        for name, dtype in data.dtypes.items()
        if dtype.name != "geometry" and name not in taken
    ]
    register = _Register(formula, known, others)
    expansion = expand(formula, right, register.number)
    _check_offsets(formula, expansion, register)
    _check_removals(formula, expansion, register)
    parsed = ParsedFormula(
        left_side=response.label if trials is None else spelling(formula, left),
        response=response,
        trials=trials,
        intercept=expansion.intercept,
        terms=register.terms(expansion.terms),
        terms_in_r=register.terms(expansion.terms_in_r),
        offsets=tuple(register.variables[i] for i in register.offsets),
        groups=groups,
    )
    _check_terms(formula, parsed)
    return parsed


def _left_side(
    formula: str, tokens: Sequence[Token], known: Mapping[str, Hashable]
) -> tuple[Expression, Expression | None]:
    """Return the response, and the number of trials if the side gives it."""
    typed = spelling(formula, tokens)
    if any(tokens[i].is_symbol("+", ",") for i in outermost(tokens)):
        raise FormulaError(
            f"The left side, {typed!r}, gives more than one response. Fit one model for each, "
            f"or write I({typed.replace(',', ' +')}) for a sum."
        )
    arguments = _arguments_of("cbind", tokens)
    if arguments is None:
        return translate(formula, tokens, known), None
    if len(arguments) != 2 or not all(arguments):
        raise FormulaError(
            f"The left side, {typed!r}, must be cbind(successes, failures). A model has one "
            "response: for several, fit one model for each."
        )
    successes, failures = (translate(formula, _unnamed(x), known) for x in arguments)
    # In cbind(k, n - k) the trials are n, which is known even where k is not.
    subtraction = (*successes.steps, Step("infix", "-", 2))
    if failures.steps[-len(subtraction) :] == subtraction:
        steps = failures.steps[: -len(subtraction)]
    else:
        steps = (*successes.steps, *failures.steps, Step("infix", "+", 2))
    return successes, Expression(typed, steps)


def _arguments_of(function: str, tokens: Sequence[Token]) -> list[Sequence[Token]] | None:
    """Return the arguments if `tokens` are one call of `function`, and None otherwise."""
    named = tokens[0].kind == "name" and tokens[0].text == function
    if not named or len(tokens) < 3 or not tokens[1].is_symbol("("):
        return None
    if closing(tokens, 1) != len(tokens) - 1:
        return None
    inside = tokens[2:-1]
    commas = [i for i in outermost(inside) if inside[i].is_symbol(",")]
    return [inside[start + 1 : end] for start, end in pairwise([-1, *commas, len(inside)])]


def _unnamed(argument: Sequence[Token]) -> Sequence[Token]:
    """Return an argument of cbind without the name that R would give its column."""
    return argument[2:] if len(argument) > 2 and argument[1].is_symbol("=") else argument


class _Register:
    """Numbers the distinct variables of the right side. A '.' stands for the columns `others`."""

    def __init__(self, formula: str, known: Mapping[str, Hashable], others: Sequence[Hashable]):
        self.formula = formula
        self.known = known
        self.others = others
        self.variables: list[Expression] = []
        self.offsets: list[int] = []
        self.typed: dict[int, str] = {}
        self._numbers: dict[tuple[bool, tuple[Step, ...]], int] = {}

    def number(self, tokens: Sequence[Token]) -> list[int]:
        if tokens[0].is_symbol("."):
            if not self.others:
                raise FormulaError("The '.' stands for no column: the data hold only the response.")
            return [self._enter(column_expression(name)) for name in self.others]
        typed = spelling(self.formula, tokens)
        arguments = _arguments_of("offset", tokens)
        if arguments is None:
            number = self._enter(translate(self.formula, tokens, self.known))
        elif len(arguments) == 1 and arguments[0]:
            inner = translate(self.formula, arguments[0], self.known)
            number = self._enter(Expression(typed, inner.steps), is_offset=True)
        else:
            raise FormulaError(f"{typed!r} must have one argument. For a sum, write offset(a + b).")
        self.typed[number] = typed
        return [number]

    def terms(self, products: Sequence[Product]) -> tuple[Term, ...]:
        """Return the variables of each product that is not an offset."""
        kept = (product for product in products if product[0] not in self.offsets)
        return tuple(tuple(self.variables[i] for i in product) for product in kept)

    def _enter(self, variable: Expression, is_offset: bool = False) -> int:
        number = self._numbers.setdefault((is_offset, variable.steps), len(self.variables))
        if number == len(self.variables):
            self.variables.append(variable)
            self.offsets += [number] * is_offset
        return number


def _check_offsets(formula: str, expansion: Expansion, register: _Register) -> None:
    """Refuse an offset that is crossed or subtracted, which R would add all the same."""
    for number in register.offsets:
        uses = [term for term in expansion.terms if number in term]
        if uses != [(number,)] or number in expansion.subtracted:
            raise FormulaError(
                f"In {formula!r}, {register.typed[number]} must be a term of its own, joined by +. "
                "Put any sign or product inside it, as in offset(-a * b)."
            )


def _check_removals(formula: str, expansion: Expansion, register: _Register) -> None:
    used = {number for term in expansion.terms for number in term}
    for number, typed in register.typed.items():
        if number not in used and expansion.mentions[number] == 1:
            raise FormulaError(
                f"{formula!r} removes {register.variables[number].label!r}, which is not among its "
                f"terms. Leave it out, or for a difference write I(... - {typed})."
            )


def _check_terms(formula: str, parsed: ParsedFormula) -> None:
    if not parsed.terms and not parsed.intercept:
        raise FormulaError(f"{formula!r} has no terms. Add one, or 1 for an intercept alone.")
    if any(len(term) == 1 and term[0].steps == parsed.response.steps for term in parsed.terms):
        raise FormulaError(
            f"The response {parsed.response.label!r} is also a term of the right side. Remove it."
        )
    labels = [variable.label for variable in parsed.variables]
    if len(set(labels)) < len(labels):
        label = max(labels, key=labels.count)
        raise FormulaError(f"{label!r} is both a column and an expression. Rename the column.")
