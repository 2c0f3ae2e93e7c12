"""Expand the right side of a formula into terms, by R's rules.

Spellings that those rules would silently swallow, such as ``age^2`` and ``1/x``, are refused.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

from spatial_zoo.design.parsing.tokens import Cursor, Token, closing
from spatial_zoo.errors import FormulaError
from spatial_zoo.limits import MAX_TERM_PRODUCTS, MAX_TERMS, check_formula

#: A product of variables, each given by its number, in the order first written.
type Product = tuple[int, ...]
type _Terms = dict[frozenset[int], Product]

# From the loosest to the tightest; + and - are looser still, and ^ is tighter.
_LEVELS = (("*", "/"), ("%in%",), (":",))
_OPERATORS = ("+", "-", "^", "**", "(", ")", *chain(*_LEVELS))
_FEWER = "Keep the interactions of low order only, as in (a + b + c)^2."


@dataclass(frozen=True)
class Expansion:
    """The terms in the order written, how often each variable was written, and the subtracted.

    `terms_in_r` has the same terms, and the variables of each, in the order in which R finds them.
    """

    terms: tuple[Product, ...]
    terms_in_r: tuple[Product, ...]
    intercept: bool
    mentions: Counter[int]
    subtracted: frozenset[int]


def expand(
    formula: str, tokens: Sequence[Token], number: Callable[[Sequence[Token]], Sequence[int]]
) -> Expansion:
    """Expand a right side. `number` gives the variables that a run of tokens stands for."""
    reader = _Reader(formula, tokens, number)
    terms = reader.sum()
    if reader.peek().kind != "end":
        raise reader.unreadable(reader.peek())
    if reader.stray_numbers:
        raise FormulaError(
            f"The number {reader.stray_numbers[0]} cannot be a term: only 1 (an intercept) and 0 "
            "(none) can. Put arithmetic inside I(...)."
        )
    in_r = (
        _Reader(formula, tokens, number, powers_as_in_r=True).sum() if reader.has_power else terms
    )
    return Expansion(
        terms=tuple(terms.values()),
        terms_in_r=tuple(tuple(sorted(term)) for term in in_r),
        intercept=reader.intercept,
        mentions=reader.mentions,
        subtracted=frozenset(reader.subtracted),
    )


class _Reader(Cursor):
    """As in R, 0 and 1 are no terms: wherever they stand they switch the intercept."""

    def __init__(
        self,
        formula: str,
        tokens: Sequence[Token],
        number: Callable[[Sequence[Token]], Sequence[int]],
        powers_as_in_r: bool = False,
    ) -> None:
        super().__init__(formula, tokens)
        self.number = number
        self.powers_as_in_r = powers_as_in_r
        self.has_power = False
        self.intercept = True
        self.adding = True
        self.products = 0
        self.mentions: Counter[int] = Counter()
        self.subtracted: set[int] = set()
        self.stray_numbers: list[str] = []

    def sum(self) -> _Terms:
        terms = self._chain(0)
        while self.peek().is_symbol("+", "-"):
            if self.take().text == "+":
                _add(terms, self._chain(0).values())
            else:
                for key in self._negated(lambda: self._chain(0)):
                    terms.pop(key, None)
        return terms

    def unreadable(self, token: Token) -> FormulaError:
        if token.kind not in ("symbol", "text") or token.is_symbol(*_OPERATORS, "."):
            return FormulaError(
                f"The right side of {self.formula!r} cannot be read. Look for a missing or doubled "
                "operator (+ - * : /) or bracket; a name with spaces goes in backticks."
            )
        remedy = "Join terms with +, and put arithmetic or comparisons inside I(...)."
        if token.kind == "text":
            remedy = f"Quote a column's name with backticks: `{token.text[1:-1]}`."
        elif token.text in ("|", "||"):
            remedy = "For an intercept of each group, add (1|g), with its brackets."
        return FormulaError(
            f"{token.text} cannot stand between terms in {self.formula!r}. {remedy}"
        )

    def _negated(self, read: Callable[[], _Terms]) -> _Terms:
        self.adding = not self.adding
        terms = read()
        self.adding = not self.adding
        return terms

    def _chain(self, level: int) -> _Terms:
        """Read operands joined by the operators of one level."""
        if level == len(_LEVELS):
            return self._signed()
        start = self.position
        left = previous = self._chain(level + 1)
        while self.peek().is_symbol(*_LEVELS[level]):
            symbol = self.take().text
            following = self.position
            right = self._chain(level + 1)
            repeated = right.keys() == previous.keys() and [*map(len, right)] == [1]
            bracketed = any(self.tokens[i].is_symbol("(") for i in (start, following))
            if not left or not right or (repeated and not bracketed):
                raise self._lost(start)
            left = self._join(symbol, left, right)
            start, previous = following, right
        return left

    def _lost(self, start: int) -> FormulaError:
        """Refuse a product that has the same variable twice, or no term on one side."""
        typed = self.since(start)
        tokens = self.tokens[start : self.position]
        if any(t.is_symbol("-") for t in tokens) and all(t.kind != "number" for t in tokens):
            return FormulaError(
                f"In {typed}, a '-' leaves no term on one side, so all of it would be lost. "
                "Remove it, or put arithmetic inside I(...)."
            )
        return _not_arithmetic(typed.replace(":", "*"))

    def _join(self, symbol: str, left: _Terms, right: _Terms) -> _Terms:
        if symbol == ":":
            return self._cross({}, left.values(), right)
        if symbol == "%in%":
            return self._cross({}, left.values(), _merged(right))
        if symbol == "/":
            return self._cross(dict(left), _merged(left).values(), right)
        return self._cross(_add(dict(left), right.values()), left.values(), right)

    def _cross(self, terms: _Terms, left: Iterable[Product], right: _Terms) -> _Terms:
        """Add to `terms` the product of each left term with each right one."""
        for one in left:
            self.products += len(right)
            check_formula(self.products, MAX_TERM_PRODUCTS, "products of terms", _FEWER)
            _add(terms, (one + other for other in right.values()))
        return terms

    def _signed(self) -> _Terms:
        start = self.position
        if self.accept("+"):
            return self._signed()
        if not self.accept("-"):
            return self._power()
        if self._negated(self._signed):
            typed = self.since(start)
            raise FormulaError(
                f"In {self.formula!r}, {typed} follows no term, so it removes nothing. Put it "
                f"straight after the terms it is taken from, or write I({typed}) to change a sign."
            )
        return {}

    def _power(self) -> _Terms:
        start = self.position
        base = self._operand()
        if not self.accept("^", "**"):
            return base
        signed = self.accept("-", "+")
        exponent = self.peek().text.removesuffix("L")
        self._operand(as_exponent=True)
        if signed or not exponent.isdigit() or float(exponent) < 1:
            raise _not_arithmetic(self.since(start))
        self.has_power = True
        terms = self._raise(base, float(exponent))
        if len(terms) == len(base) and float(exponent) > 1:
            raise _not_arithmetic(self.since(start))
        return terms

    def _raise(self, base: _Terms, exponent: float) -> _Terms:
        """Multiply out a power. Unlike R's, our order has the terms of `base` first."""
        terms = base
        for _ in range(1, int(min(exponent, MAX_TERMS))):
            operands = (":", base, terms) if self.powers_as_in_r else ("*", terms, base)
            raised = self._join(*operands)
            if list(raised) == list(terms):
                break
            terms = raised
        return terms

    def _operand(self, as_exponent: bool = False) -> _Terms:
        start, token = self.position, self.take()
        if token.is_symbol("("):
            terms = self.sum()
            if not self.accept(")"):
                raise self.unreadable(self.peek())
            return terms
        if token.kind == "number":
            if not as_exponent:
                self._switch_intercept(token.text)
            return {}
        if token.kind not in ("name", "column") and not token.is_symbol("{", "."):
            raise self.unreadable(token)
        if not token.is_symbol("."):
            self.position = _end_of_variable(self.tokens, start)
        variables = self.number(self.tokens[start : self.position])
        self.mentions.update(variables)
        if not self.adding:
            self.subtracted.update(variables)
        return _add({}, ((variable,) for variable in variables))

    def _switch_intercept(self, number: str) -> None:
        if number in ("0", "1"):
            self.intercept = (number == "1") == self.adding
        else:
            self.stray_numbers.append(number)


def _add(terms: _Terms, products: Iterable[Product]) -> _Terms:
    for product in products:
        key = frozenset(product)
        if key not in terms:
            terms[key] = tuple(dict.fromkeys(product))
    check_formula(len(terms), MAX_TERMS, "terms", _FEWER)
    return terms


def _merged(terms: _Terms) -> _Terms:
    """Return the one term that has every variable of `terms`."""
    return _add({}, [tuple(chain(*terms.values()))])


def _not_arithmetic(typed: str) -> FormulaError:
    return FormulaError(
        f"Between the terms of a formula, {typed} is not arithmetic, and it would be lost. "
        f"Write I({typed})."
    )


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
