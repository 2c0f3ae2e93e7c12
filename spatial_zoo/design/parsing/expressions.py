"""Read one variable of a formula, such as ``log(x^2)``, with R's precedence of operators.

The result is a list of steps in postfix order. Columns are looked up by name, so one may be
called ``yield``, ``median.value`` or ``C``. Python's methods, lists and subscripts are read too.
"""

import ast
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from spatial_zoo.design.computing.functions import CATEGORY_FUNCTIONS, CONSTANTS, FUNCTIONS, REFUSED
from spatial_zoo.design.parsing.tokens import Cursor, Token, quote, spelling
from spatial_zoo.errors import FormulaError, suggestion

# From the loosest to the tightest, as in R's ?Syntax. Python's spellings keep Python's places.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SPECIAL, _RANGE, _SIGN, _POWER = range(1, 11)
_INFIX = {
    **dict.fromkeys(("|", "||", "or"), _OR),
    **dict.fromkeys(("&", "&&", "and"), _AND),
    **dict.fromkeys(("==", "!=", "<", "<=", ">", ">=", "in"), _COMPARISON),
    **dict.fromkeys(("+", "-"), _SUM),
    **dict.fromkeys(("*", "/", "%", "//"), _PRODUCT),
    **dict.fromkeys(("%%", "%/%", "%in%"), _SPECIAL),
    ":": _RANGE,
    **dict.fromkeys(("^", "**"), _POWER),
}
_PREFIX = {"!": _NOT, "not": _NOT, "-": _SIGN, "+": _SIGN, "~": _SIGN}


@dataclass(frozen=True)
class Step:
    """One operation, on the last `count` results. The last of those are named by `keywords`."""

    kind: str
    name: Hashable = None
    count: int = 0
    keywords: tuple[str, ...] = ()


@dataclass(frozen=True)
class Expression:
    """A variable of a formula: how it was spelled, and the steps that compute it."""

    label: str
    steps: tuple[Step, ...]

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """The names of the columns that it reads."""
        names = (step.name for step in self.steps if step.kind in ("column", "stored column"))
        return tuple(dict.fromkeys(names))

    @property
    def is_column(self) -> bool:
        """Whether it is a column as it stands."""
        return len(self.steps) == 1

    @property
    def is_name(self) -> bool:
        """Whether it is typed as a column's name. A panel's ``lag(x)`` is a column, but not so."""
        return self.is_column and self.label.strip("`") == str(self.steps[0].name)


def column_expression(name: Hashable) -> Expression:
    """Return the expression for a column as it stands."""
    # Bare, these two labels would be taken for the intercept.
    label = f"`{name}`" if str(name) in ("1", "Intercept") else str(name)
    return Expression(label, (Step("column", name),))


def translate(formula: str, tokens: Sequence[Token], known: Mapping[str, Hashable]) -> Expression:
    """Read a run of tokens. `known` maps the text of each column's name to the name."""
    if len(tokens) == 1 and tokens[0].kind in ("name", "column"):
        return column_expression(_column(tokens[0].text, known))
    reader = _Reader(formula, tokens, known)
    reader.expression()
    if reader.peek().kind != "end":
        raise reader.unreadable()
    expression = Expression(reader.label, tuple(reader.steps))
    if not expression.columns:
        raise FormulaError(
            f"{reader.label!r} in the formula uses no column of the data. Remove it."
        )
    return expression


class _Reader(Cursor):
    """Climb the precedence of operators, and note each step as it is completed."""

    def __init__(self, formula: str, tokens: Sequence[Token], known: Mapping[str, Hashable]):
        super().__init__(formula, tokens)
        self.known = known
        self.label = spelling(formula, tokens)
        self.steps: list[Step] = []

    def unreadable(self, remedy: str = "Look for a missing operator or comma.") -> FormulaError:
        token = self.peek()
        if token.kind == "symbol" and token.text.startswith("%") and token.text not in _INFIX:
            remedy = f"Formulas have no operator {token.text}: compute it as a column of the data."
        return FormulaError(f"{self.label!r} in the formula cannot be read. {remedy}")

    def expression(self, loosest: int = _OR, colon: bool = True) -> None:
        """Read operands joined by operators that bind at least as tightly as `loosest`."""
        token = self.peek()
        if token.text in _PREFIX and token.kind != "column" and token.text not in self.known:
            self.take()
            self.expression(_PREFIX[token.text], colon)
            self.steps.append(Step("prefix", token.text, 1))
        else:
            self._operand()
        previous = 0
        while True:
            token = self.peek()
            level = 0 if token.kind == "column" else _INFIX.get(token.text, 0)
            if level < loosest or (level == _RANGE and not colon):
                return
            if level == previous == _COMPARISON:
                raise self.unreadable("Join two comparisons with &, as in a < b & b < c.")
            self.take()
            self.expression(level + (level != _POWER), colon)
            self.steps.append(Step("infix", token.text.replace("**", "^"), 2))
            previous = level

    def _operand(self) -> None:
        token = self.take()
        if token.kind in ("number", "text"):
            self.steps.append(self._literal(token))
        elif token.kind == "column":
            self.steps.append(Step("column", _column(token.text, self.known)))
        elif token.kind == "name":
            self._name(token.text)
        elif token.is_symbol("["):
            self.steps.append(Step("list", None, self._items("]")))
        elif token.is_symbol("(", "{"):
            count = self._items(")" if token.text == "(" else "}")
            if count != 1 or self.tokens[self.position - 2].is_symbol(","):
                self.steps.append(Step("tuple", None, count))
        else:
            raise self.unreadable()
        while True:
            if self.peek().kind == "name" and self.peek().text.startswith("."):
                self._attributes(self.take().text)
            elif self.accept("["):
                self._subscript()
            else:
                return

    def _literal(self, token: Token) -> Step:
        # The type is part of the kind, since 1 and 1.0 are equal but do not always act alike.
        if token.kind == "number":
            digits = token.text.removesuffix("L")
            exact = digits.isdigit() and len(digits) < 300
            return Step("integer", int(digits)) if exact else Step("literal", float(digits))
        try:
            return Step("literal", ast.literal_eval(token.text))
        except SyntaxError:
            raise self.unreadable(f"Correct the text {token.text}.") from None

    def _name(self, text: str) -> None:
        called = self.peek().is_symbol("(")
        if called and text in FUNCTIONS:
            self._call("function", text)
            return
        head = _head(text, called, self.known)
        if head not in self.known and head in CONSTANTS:
            self.steps.append(Step("constant", head))
        else:
            self.steps.append(Step("column", _column(head, self.known)))
        self._attributes(text[len(head) :])

    def _attributes(self, dotted: str) -> None:
        names = dotted.split(".")[1:]
        method = names.pop() if names and self.peek().is_symbol("(") else None
        self.steps += [Step("attribute", name, 1) for name in names]
        if method is not None:
            self._call("method", method)

    def _call(self, kind: str, name: str) -> None:
        self.take()
        count = int(kind == "method")
        keywords: list[str] = []
        while not self.accept(")"):
            if self.peek().kind == "name" and self.peek(1).is_symbol("="):
                keywords.append(self.take().text)
                self.take()
            elif keywords:
                raise self.unreadable("Put the arguments that have no name first.")
            start = len(self.steps)
            if name == "C" and count == 1 and self._at_short_contrasts():
                self.steps += [Step("constant", "contr"), Step("attribute", self.take().text, 1)]
            else:
                self.expression()
            # Codes of categories keep their type: float64 would merge long ones.
            alone = len(self.steps) == start + 1 and self.steps[start].kind == "column"
            if alone and count == 0 and name in CATEGORY_FUNCTIONS:
                self.steps[start] = replace(self.steps[start], kind="stored column")
            count += 1
            self._separator(")")
        if len(set(keywords)) < len(keywords):
            raise self.unreadable("Give each argument once.")
        self.steps.append(Step(kind, name, count, tuple(keywords)))

    def _at_short_contrasts(self) -> bool:
        """Tell whether the next argument is one that R's C takes for contrasts, as in C(g, sum)."""
        is_short = self.peek().text in ("treatment", "sum", "helmert", "poly", "SAS")
        return is_short and self.peek(1).is_symbol(",", ")")

    def _items(self, closer: str) -> int:
        count = 0
        while not self.accept(closer):
            self.expression()
            count += 1
            self._separator(closer)
        return count

    def _separator(self, closer: str) -> None:
        if not self.accept(",") and not self.peek().is_symbol(closer):
            raise self.unreadable()

    def _subscript(self) -> None:
        """Read Python's subscript, in which a colon makes a slice."""
        reads_as_r = self.steps[-1].kind in ("column", "function")
        start, count = len(self.steps), 0
        while not self.accept("]"):
            self._slice()
            count += 1
            self._separator("]")
        index = self.steps[start:]
        counted = any(step.kind == "integer" for step in index)
        has_column = any(step.kind == "column" for step in index)
        if reads_as_r and count == 1 and counted and not has_column and index[0].name != 0:
            raise self.unreadable(
                "R counts positions from 1 and Python from 0: compute it as a column of the data."
            )
        if count != 1:
            self.steps.append(Step("tuple", None, count))
        self.steps.append(Step("subscript", None, 2))

    def _slice(self) -> None:
        parts = 0
        while parts == 0 or self.accept(":"):
            if self.peek().is_symbol(":") or (parts and self.peek().is_symbol(",", "]")):
                self.steps.append(Step("literal"))
            else:
                self.expression(colon=False)
            parts += 1
        if parts > 1:
            self.steps.append(Step("slice", None, parts))


def _head(text: str, called: bool, known: Mapping[str, Hashable]) -> str:
    """Return the column or constant that starts a dotted name; the rest are attributes."""
    parts = text.split(".")
    for count in range(len(parts) - called, 0, -1):
        head = ".".join(parts[:count])
        if head in known and (head == text or hasattr(pd.Series, parts[count])):
            return head
    if parts[0] in CONSTANTS and (len(parts) > 1 or not called):
        return parts[0]
    if called:
        remedy = REFUSED.get(text) or suggestion(text, FUNCTIONS)
        raise FormulaError(f"Formulas have no function {text!r}. {remedy}")
    return text


def _column(text: str, known: Mapping[str, Hashable]) -> Hashable:
    if text not in known:
        raise FormulaError(
            f"The formula names {text!r}, which is not a column of the data. "
            + suggestion(text, map(quote, known))
        )
    return known[text]
