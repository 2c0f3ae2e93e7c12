"""Translate one variable of a formula, such as ``log(x^2)``, to Python, and evaluate it.

Columns and functions get generated names in the translation, so that a column may be called
``yield``, ``median.value`` or ``C``.
"""

import ast
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from spatial_zoo.design.columns import as_floats
from spatial_zoo.design.functions import (
    CATEGORY_FUNCTIONS,
    CONSTANTS,
    FUNCTIONS,
    HANDLES_MISSING,
    REFUSED,
)
from spatial_zoo.design.tokens import Token, quote, spelling
from spatial_zoo.errors import FormulaError, suggestion

# R's & | ! bind more loosely than comparisons, like Python's words and unlike its symbols.
_OPERATORS = {
    "^": "**",
    "%%": "%",
    "%/%": "//",
    "%in%": "in",
    "{": "(",
    "}": ")",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "!": "not",
}

#: What each call in an expression has learned from the fitted rows.
type State = dict[int, object]


@dataclass(frozen=True)
class Expression:
    """A variable of a formula. In `code`, ``_c0`` is ``columns[0]`` and ``_f0`` ``names[0]``."""

    label: str
    code: str
    columns: tuple[Hashable, ...]
    names: tuple[str, ...] = ()
    handles_missing: bool = False


def column_expression(name: Hashable) -> Expression:
    """Return the expression for a column as it stands."""
    # Bare, these two labels would be taken for the intercept.
    label = f"`{name}`" if str(name) in ("1", "Intercept") else str(name)
    return Expression(label, "_c0", (name,))


def translate(formula: str, tokens: Sequence[Token], known: Mapping[str, Hashable]) -> Expression:
    """Translate a run of tokens. `known` maps the text of each column's name to the name."""
    if len(tokens) == 1 and tokens[0].kind in ("name", "column"):
        return column_expression(_column(tokens[0].text, known))
    label = spelling(formula, tokens)
    columns: dict[Hashable, int] = {}
    names: dict[str, int] = {}
    pieces = []
    for i, token in enumerate(tokens):
        text = token.text
        called = i + 1 < len(tokens) and tokens[i + 1].is_symbol("(")
        keyword = i + 1 < len(tokens) and tokens[i + 1].is_symbol("=")
        method = i > 0 and text.startswith(".") and tokens[i - 1].end == token.start
        method = method and (tokens[i - 1].kind == "column" or tokens[i - 1].is_symbol(")", "]"))
        word = text in ("and", "or", "not", "in") and text not in known
        if token.kind == "symbol":
            pieces.append(_OPERATORS.get(text, text))
        elif token.kind != "column" and (token.kind != "name" or keyword or method or word):
            pieces.append(text)
        elif token.kind == "name" and called and text in FUNCTIONS:
            pieces.append(f"_f{names.setdefault(text, len(names))}")
        else:
            head = text if token.kind == "column" else _head(text, called, known)
            if token.kind == "name" and head not in known and head in CONSTANTS:
                pieces.append(f"_f{names.setdefault(head, len(names))}{text[len(head) :]}")
            else:
                number = columns.setdefault(_column(head, known), len(columns))
                # Codes of categories keep their type: float64 would merge long ones.
                coded = i > 1 and tokens[i - 2].text in CATEGORY_FUNCTIONS and head == text
                coded = coded and i + 1 < len(tokens) and tokens[i + 1].is_symbol(",", ")")
                pieces.append(f"_{'raw' if coded else 'c'}{number}{text[len(head) :]}")
    code = " ".join(pieces)
    try:
        _compile(code)
    except SyntaxError:
        raise FormulaError(
            f"{label!r} in the formula cannot be read. Look for a missing operator or comma."
        ) from None
    if not columns:
        raise FormulaError(f"{label!r} in the formula uses no column of the data. Remove it.")
    words = {w for t in tokens if t.kind == "name" for w in (t.text, t.text.rpartition(".")[2])}
    return Expression(label, code, tuple(columns), tuple(names), bool(words & HANDLES_MISSING))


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


class _Vectorise(ast.NodeTransformer):
    """Make logic elementwise, let truth values add up, and route calls through ``_call``."""

    def __init__(self) -> None:
        self.calls = 0

    @staticmethod
    def _apply(name: str, *arguments: ast.expr) -> ast.Call:
        return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        name = "_and" if isinstance(node.op, ast.And) else "_or"
        return reduce(lambda left, right: self._apply(name, left, right), node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Not | ast.Invert):
            return self._apply("_not", node.operand)
        return ast.UnaryOp(node.op, self._apply("_number", node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        left, right = self._apply("_number", node.left), self._apply("_number", node.right)
        return ast.BinOp(left, node.op, right)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if len(node.ops) == 1 and isinstance(node.ops[0], ast.In):
            return self._apply("_in", node.left, node.comparators[0])
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        self.calls += 1
        call = self._apply("_call", ast.Constant(self.calls), node.func, *node.args)
        call.keywords = node.keywords
        return call


@lru_cache(maxsize=1024)
def _compile(code: str) -> CodeType:
    tree = _Vectorise().visit(ast.parse(code, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _number(value: pd.Series) -> pd.Series:
    """Cast whole columns to float64, in which powers cannot wrap round."""
    countable = isinstance(value, pd.Series | np.ndarray) and value.dtype.kind in "biu"
    return value.astype(np.float64) if countable else value


def _learn_on_finite(
    transform: Callable, values: np.ndarray, *args: object, **kwargs: object
) -> pd.DataFrame | np.ndarray:
    """Apply a stateful transform so that one bad row spoils only itself and can be named."""
    values = np.asarray(values, dtype=np.float64)
    finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if not finite.any():
        return np.full(len(values), np.nan)
    result = transform(values[finite], *args, **kwargs)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        kept = [key for key in result if not str(key).startswith("__")]
        result = np.column_stack([result[key] for key in kept])
    whole = np.full((len(values), *np.shape(result)[1:]), np.nan)
    whole[finite] = result
    return whole


def evaluate(expression: Expression, columns: Sequence[pd.Series], state: State) -> object:
    """Evaluate on `columns`. What calls learn goes into `state`, and is reused if it is there."""

    def call(key: int, function: Callable, /, *args: Any, **kwargs: Any) -> object:
        if getattr(function, "__is_stateful_transform__", False):
            return _learn_on_finite(function, *args, _state=state.setdefault(key, {}), **kwargs)
        if key in state:
            return state[key]
        result = function(*args, **kwargs)
        # A summary such as mean(x) belongs to the fitted rows, not to the rows predicted later.
        if np.isscalar(result):
            state[key] = result
        return result

    scope: dict[str, object] = {
        "_call": call,
        "_number": _number,
        "_and": np.logical_and,
        "_or": np.logical_or,
        "_not": np.logical_not,
        "_in": lambda values, among: pd.Series(values).isin(np.atleast_1d(among)),
    }
    for i, name in enumerate(expression.names):
        scope[f"_f{i}"] = FUNCTIONS[name] if name in FUNCTIONS else CONSTANTS[name]
    for i, column in enumerate(columns):
        numbers = as_floats(column)
        scope[f"_raw{i}"] = column
        scope[f"_c{i}"] = column if numbers is None else pd.Series(numbers, copy=False)
    # The caller reports the rows that come out as NaN or inf.
    with np.errstate(all="ignore"):
        return eval(_compile(expression.code), scope)
