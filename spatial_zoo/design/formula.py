"""Read a formula into a response and terms.

Each variable is replaced by a plain name and formulaic expands the rest. Spellings that the
algebra of terms would silently swallow, such as ``age^2`` and ``1/x``, are refused first.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError

from spatial_zoo.design.expressions import Expression, column_expression, translate
from spatial_zoo.design.tokens import (
    Token,
    canonical,
    closing,
    outermost,
    quote,
    spelling,
    tokenize,
)
from spatial_zoo.errors import FormulaError

_EXAMPLE = "as in 'price ~ rooms + log(crime)'"
_POWERS = ("^", "**")

type Term = tuple[Expression, ...]


@dataclass(frozen=True)
class ParsedFormula:
    """A response and terms in the order written. A term is a product of variables."""

    response: Expression
    intercept: bool
    terms: tuple[Term, ...]

    @property
    def variables(self) -> tuple[Expression, ...]:
        """The distinct variables of the right side."""
        return tuple(dict.fromkeys(variable for term in self.terms for variable in term))


@dataclass(frozen=True)
class _Piece:
    """An operator, a number or a variable of the right side, and its stand-in for formulaic."""

    text: str
    tokens: Sequence[Token]
    is_variable: bool = False


def parse_formula(formula: str, data: pd.DataFrame) -> ParsedFormula:
    """Read `formula` against the columns of `data`."""
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be text, {_EXAMPLE}, not {type(formula).__name__}.")
    known = {str(name): name for name in data.columns}
    try:
        return _parse(formula, data, known)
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
    if any(left[i].is_symbol("+", ",") for i in outermost(left)):
        typed = spelling(formula, left)
        raise FormulaError(
            f"The left side, {typed!r}, gives more than one response. Fit one model for each, "
            f"or write I({typed.replace(',', ' +')}) for a sum."
        )
    response = translate(formula, left, known)

    variables: dict[str, Expression] = {}
    pieces = _pieces(formula, right, data, known, response, variables)
    _check_arithmetic(formula, pieces)
    expanded = _expand(formula, _without_powers([piece.text for piece in pieces], len(variables)))
    terms = tuple(tuple(variables[name] for name in term) for term in expanded if term)
    parsed = ParsedFormula(response, () in expanded, terms)
    _check_terms(formula, parsed, pieces, variables)
    return parsed


def _pieces(
    formula: str,
    tokens: Sequence[Token],
    data: pd.DataFrame,
    known: Mapping[str, Hashable],
    response: Expression,
    variables: dict[str, Expression],
) -> list[_Piece]:
    """Cut the right side into pieces, and enter each variable under its stand-in."""
    stand_ins: dict[object, str] = {}

    def stand_in(variable: Expression) -> str:
        key = (variable.code, variable.columns, variable.names)
        name = stand_ins.setdefault(key, f"v{len(stand_ins)}")
        variables.setdefault(name, variable)
        return name

    pieces = []
    start = 0
    while start < len(tokens):
        token, end = tokens[start], start + 1
        if token.kind in ("name", "column") or token.is_symbol("{"):
            end = _end_of_variable(tokens, start)
            variable = translate(formula, tokens[start:end], known)
            pieces.append(_Piece(stand_in(variable), tokens[start:end], is_variable=True))
        elif token.is_symbol("."):
            others = [
                stand_in(column_expression(name))
                for name, dtype in data.dtypes.items()
                if dtype.name != "geometry" and name not in response.columns
            ]
            if not others:
                raise FormulaError("The '.' stands for no column: the data hold only the response.")
            pieces.append(_Piece(f"({' + '.join(others)})", [token]))
        elif token.kind == "number" or token.is_symbol(*"+-*/:()", *_POWERS, "%in%"):
            pieces.append(_Piece(":" if token.text == "%in%" else token.text, [token]))
        else:
            remedy = "Join terms with +, and put arithmetic or comparisons inside I(...)."
            if token.kind == "text":
                remedy = f"Quote a column's name with backticks: `{token.text[1:-1]}`."
            elif token.text == "|":
                remedy = "There are no random effects; for an effect of each group, add factor(g)."
            raise FormulaError(f"{token.text} cannot stand between terms in {formula!r}. {remedy}")
        start = end
    return pieces


def _end_of_variable(tokens: Sequence[Token], start: int) -> int:
    end = closing(tokens, start) + 1 if tokens[start].is_symbol("{") else start + 1
    while end < len(tokens):
        if tokens[end].is_symbol("(", "["):
            end = closing(tokens, end) + 1
        elif tokens[end].kind == "name" and tokens[end].text.startswith("."):
            end += 1
        else:
            break
    return end


def _start_of_operand(texts: Sequence[str], operator: int) -> int:
    first, depth = operator - 1, int(texts[operator - 1] == ")")
    while depth and first:
        first -= 1
        depth += (texts[first] == ")") - (texts[first] == "(")
    return first


def _without_powers(texts: list[str], variables: int) -> list[str]:
    """Write (a + b)^2 as a product, for which formulaic lists main effects first."""
    i = 1
    while i < len(texts) - 1:
        if texts[i] in _POWERS and int(texts[i + 1]) > 0:
            first = _start_of_operand(texts, i)
            copies = [" ".join(texts[first:i])] * min(int(texts[i + 1]), variables)
            texts = [*texts[:first], f"({' * '.join(copies)})", *texts[i + 2 :]]
            i = first
        i += 1
    return texts


def _expand(formula: str, texts: Sequence[str]) -> list[tuple[str, ...]]:
    """Return the terms as tuples of stand-ins; the intercept is the empty tuple."""
    try:
        terms = Formula(" ".join(texts), _ordering="none")
        return [tuple(f.expr for f in term.factors if f.expr != "1") for term in terms]
    except (FormulaicError, TypeError, StopIteration):
        raise FormulaError(
            f"The right side of {formula!r} cannot be read. Look for a missing or doubled "
            "operator (+ - * : /) or bracket; a name with spaces goes in backticks."
        ) from None


def _check_arithmetic(formula: str, pieces: Sequence[_Piece]) -> None:
    """Refuse what reads like arithmetic but means something else between terms."""
    texts = [piece.text for piece in pieces]

    def typed(first: int, last: int) -> str:
        ends = pieces[max(first, 0)].tokens[0], pieces[min(last, len(pieces) - 1)].tokens[-1]
        return spelling(formula, ends)

    def refuse(arithmetic: str) -> FormulaError:
        return FormulaError(
            f"Between the terms of a formula, {arithmetic} is not arithmetic, and it would be "
            f"lost. Write I({arithmetic})."
        )

    for i in range(1, len(pieces) - 1):
        if texts[i] in _POWERS:
            first = _start_of_operand(texts, i)
            base = texts[first:i]
            # Squaring is enough to see whether the power adds any interaction.
            if not texts[i + 1].isdigit() or (
                texts[i + 1] != "1"
                and len(_expand(formula, [*base, "^ 2"])) == len(_expand(formula, base))
            ):
                raise refuse(typed(first, i + 1 + (texts[i + 1] == "-")))
        elif texts[i] in "*:/" and pieces[i - 1].is_variable and texts[i - 1] == texts[i + 1]:
            raise refuse(typed(i - 1, i + 1).replace(":", "*"))
    for i, piece in enumerate(pieces):
        before, after = texts[i - 1] if i else "+", texts[i + 1] if i + 1 < len(texts) else "+"
        if piece.tokens[0].kind != "number" or before in _POWERS:
            continue
        if after in "*:/":
            raise refuse(typed(i, i + 2))
        if before in "*:/":
            raise refuse(typed(i - 2, i))
        if piece.text not in ("0", "1"):
            raise FormulaError(
                f"The number {piece.text} cannot be a term: only 1 (an intercept) and 0 (none) "
                "can. Put arithmetic inside I(...)."
            )


def _check_terms(
    formula: str, parsed: ParsedFormula, pieces: Sequence[_Piece], variables: dict[str, Expression]
) -> None:
    if not parsed.terms and not parsed.intercept:
        raise FormulaError(f"{formula!r} has no terms. Add one, or 1 for an intercept alone.")
    response = canonical(parsed.response.label)
    if any(len(term) == 1 and canonical(term[0].label) == response for term in parsed.terms):
        raise FormulaError(
            f"The response {parsed.response.label!r} is also a term of the right side. Remove it."
        )
    mentions = re.findall(r"v\d+", " ".join(piece.text for piece in pieces))
    used = parsed.variables
    for piece in pieces:
        variable = variables.get(piece.text)
        if variable and variable not in used and mentions.count(piece.text) == 1:
            raise FormulaError(
                f"{formula!r} removes {variable.label!r}, which is not among its terms. Leave it "
                f"out, or for a difference write I(... - {spelling(formula, piece.tokens)})."
            )
    labels = [variable.label for variable in used]
    if len(set(labels)) < len(labels):
        label = max(labels, key=labels.count)
        raise FormulaError(f"{label!r} is both a column and an expression. Rename the column.")
