"""Cut a formula into tokens, knowing R's spellings."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from spatial_zoo.errors import FormulaError

_TOKEN = re.compile(
    r"""
      (?P<column>`[^`]+`|Q\(\s*(?:"[^"]+"|'[^']+')\s*\))
    | (?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
    | (?P<name>\.?[^\W\d][\w.]*)
    | (?P<symbol>\*\*|%in%|%/%|%%|&&|\|\||//|[<>=!]=|\S)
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


def tokenize(formula: str) -> list[Token]:
    """Return the tokens of `formula`."""
    tokens = []
    for match in _TOKEN.finditer(formula):
        kind, text = str(match.lastgroup), match.group()
        if kind == "column":
            text = text[1:-1] if text[0] == "`" else text[2:-1].strip()[1:-1]
        tokens.append(Token(kind, text, match.start(), match.end()))
    return tokens


def closing(tokens: Sequence[Token], opening: int) -> int:
    """Return the position of the bracket that closes the one at `opening`."""
    depth = 0
    for position in range(opening, len(tokens)):
        depth += tokens[position].is_symbol(*_CLOSERS)
        depth -= tokens[position].is_symbol(*_CLOSERS.values())
        if depth == 0:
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
