"""Find ids with spaces in them, in lines whose fields are also parted by spaces."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self


@dataclass(frozen=True)
class Names:
    """The known ids, and the most words in any of them."""

    known: frozenset[str]
    longest: int

    @classmethod
    def of(cls, ids: Iterable[object]) -> Self:
        """Collect ids, with single spaces between their words."""
        known = frozenset(" ".join(str(name).split()) for name in ids)
        return cls(known, max((name.count(" ") + 1 for name in known), default=1))

    def split(self, words: list[str], count: int) -> list[str] | None:
        """Join `words` into `count` known ids, or return None unless just one way does it."""
        # By the number of words used, then of ids made: up to two ways of getting there.
        ways: list[dict[int, list[list[str]]]] = [{} for _ in range(len(words) + 1)]
        ways[0][0] = [[]]
        for end in range(1, len(words) + 1):
            for start in range(max(0, end - self.longest), end):
                name = " ".join(words[start:end])
                if name not in self.known:
                    continue
                for made, before in ways[start].items():
                    found = ways[end].setdefault(made + 1, [])
                    found += [[*way, name] for way in before[: 2 - len(found)]]
        complete = ways[-1].get(count, [])
        return complete[0] if len(complete) == 1 else None
