"""A design with only some of its terms."""

from collections.abc import Container
from dataclasses import replace
from itertools import accumulate
from math import prod

from spatial_zoo.design.build import Design
from spatial_zoo.design.coding.encoding import Encoding


def with_terms(whole: Design, terms: Container[str]) -> Design:
    """Keep the intercept, the offsets and these terms, on the same rows and coded as before."""
    places = {term: own for term, own in whole.terms.items() if term in terms}
    # The encoding still has the columns that fixed effects have absorbed, the intercept first.
    of_terms = (own for term, own in whole._encoding.terms.items() if ":".join(term) in places)
    columns = [0, *(j for own in of_terms for j in own)]
    encoding = _with_columns(whole._encoding, columns)
    shown = [*[0] * whole.intercept, *(j for own in places.values() for j in own)]
    needed = {part.label for block in encoding.blocks for part in block}
    recipes = [r for r in whole._recipes if r.role != "term" or r.expression.label in needed]
    offsets = [r.expression.label for r in recipes if r.role == "offset"]
    offsets += [f"({grouping.name})" for grouping in whole.groupings]
    return replace(
        whole,
        formula=f"{whole.response} ~ {' + '.join([*places, *offsets]) or 1}",
        X=whole.X[:, shown],
        names=tuple(whole.names[j] for j in shown),
        _omitted=frozenset(i for i, j in enumerate(columns) if j in whole._omitted),
        _recipes=tuple(recipes),
        _encoding=encoding,
    )


def _with_columns(whole: Encoding, columns: list[int]) -> Encoding:
    """Keep these columns, which ascend and make up whole terms."""
    moved = {j: i for i, j in enumerate(columns)}
    sizes = (prod(len(whole.codings[part].names) for part in block) for block in whole.blocks)
    starts = accumulate(sizes, initial=0)
    terms = {term: own for term, own in whole.terms.items() if own[0] in moved}
    return replace(
        whole,
        blocks=tuple(block for block, j in zip(whole.blocks, starts, strict=False) if j in moved),
        names=tuple(whole.names[j] for j in columns),
        terms={term: tuple(moved[j] for j in own) for term, own in terms.items()},
    )
