"""Cut a formula into tokens, knowing R's spellings."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

from spatial_zoo.errors import FormulaError

_TOKEN = re.compile(
    r"""
      (?P<column>`[^`]+`|Q\(\s*(?:"[^"]+"|'[^']+')\s*\))
    | (?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?)
    | (?P<name>\.?[^\W\d][\w.]*)
    | (?P<symbol>\*\*|%(?:in|o|x|/|\*|>)?%|&&|\|\||//|[<>=!]=|\S)
    """,
    re.VERBOSE,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Token:
    """A piece of a formula. A quoted name has the kind "column" and has lost its quotes."""

    kind: str
    text: str
    start: int
    end: int

    def is_symbol(self, *symbols: str) -> bool:
        """Tell whether this is one of the given operators or brackets."""
        return self.kind == "symbol" and self.text in symbols


_END = Token("end", "", 0, 0)


def tokenize(formula: str) -> list[Token]:
    """Return the tokens of `formula`."""
    tokens = []
    for match in _TOKEN.finditer(formula):
        kind, text = str(match.lastgroup), match.group()
        if kind == "column":
            text = text[1:-1] if text[0] == "`" else text[2:-1].strip()[1:-1]
        tokens.append(Token(kind, text, match.start(), match.end()))
    return tokens


def names_in(formula: str) -> set[str]:
    """Return all that may name a column in a formula, as ``sold`` may in ``sold.dt.year``."""
    names = [token.text for token in tokenize(formula) if token.kind in ("name", "column")]
    return {*names, *(name.partition(".")[0] for name in names)}


class Cursor:
    """A place in a run of tokens, for a reader that takes them from left to right."""

    def __init__(self, formula: str, tokens: Sequence[Token]) -> None:
        self.formula = formula
        self.tokens = tokens
        self.position = 0

    def peek(self, ahead: int = 0) -> Token:
        """Return a coming token, or one of the kind "end"."""
        position = self.position + ahead
        return self.tokens[position] if position < len(self.tokens) else _END

    def take(self) -> Token:
        """Return the next token and move past it."""
        token = self.peek()
        self.position += 1
        return token

    def accept(self, *symbols: str) -> bool:
        """Move past the next token if it is one of `symbols`, and tell whether it was."""
        found = self.peek().is_symbol(*symbols)
        self.position += found
        return found

    def since(self, start: int) -> str:
        """Return what was typed from the token at `start` up to here."""
        return spelling(self.formula, self.tokens[start : self.position])


def closing(tokens: Sequence[Token], opening: int) -> int:
    """Return the position of the bracket that closes the one at `opening`."""
    unclosed = 0
    for position in range(opening, len(tokens)):
        unclosed += tokens[position].is_symbol(*_CLOSERS)
        unclosed -= tokens[position].is_symbol(*_CLOSERS.values())
        if unclosed == 0:
            return position
    bracket = tokens[opening]
    raise FormulaError(
        f"The {bracket.text!r} at character {bracket.start + 1} of the formula is never closed. "
        f"Add a {_CLOSERS[bracket.text]!r}."
    )


def outermost(tokens: Sequence[Token]) -> Iterator[int]:
    """Yield the positions of the tokens that lie outside every bracket."""
    position = 0
    while position < len(tokens):
        if tokens[position].is_symbol(*_CLOSERS):
            position = closing(tokens, position)
        else:
            yield position
        position += 1


def depth(tokens: Sequence[Token]) -> int:
    """Return how deeply brackets nest."""
    steps = (token.is_symbol(*_CLOSERS) - token.is_symbol(*_CLOSERS.values()) for token in tokens)
    return max(accumulate(steps), default=0)


def spelling(formula: str, tokens: Sequence[Token]) -> str:
    """Return a run of tokens as the user typed it, on one line."""
    return re.sub(r"\s*\n\s*", " ", formula[tokens[0].start : tokens[-1].end])


def canonical(text: str) -> tuple[str, ...]:
    """Return what is left of a term without its spacing and its choice of quotes."""
    return tuple(
        "^" if token.text == "**" else token.text.replace('"', "'") for token in tokenize(text)
    )


def quote(name: str) -> str:
    """Spell a column's name as a formula needs it."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"
