"""One thing that a reader should know of the results."""

from dataclasses import dataclass

#: The probability from which a claim is made without reserve.
DECISIVE = 0.95


@dataclass(frozen=True)
class Finding:
    """A sentence or two, and whether they give cause for doubt."""

    text: str
    doubt: bool = False
