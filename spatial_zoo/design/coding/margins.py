"""Decide where a category gets a column for each level, and where it gets contrasts.

The term ``x:g:h`` spans its margins ``x``, ``x:g``, ``x:h`` and ``x:g:h``, each with contrasts
for its categories. A margin goes to the first term that spans it, so the columns span what R's do
and leave out those that R would report as aliased.
"""

from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import chain, product
from typing import NamedTuple

from spatial_zoo.errors import DataWarning, listing, warn

#: A term, by the labels of its variables. The intercept is the empty term.
type Labels = tuple[str, ...]


class Part(NamedTuple):
    """A variable within a term; a `reduced` category is coded by contrasts."""

    label: str
    reduced: bool


#: Variables whose columns are multiplied in every combination.
type Block = tuple[Part, ...]


def margins_of(term: Labels, categories: Container[str]) -> Iterator[Labels]:
    """Yield the term with and without each of its variables that is among `categories`."""
    options = [((label,), ()) if label in categories else ((label,),) for label in term]
    return (tuple(chain(*choice)) for choice in product(*options))


def choose_blocks(
    terms: Sequence[Labels], terms_in_r: Sequence[Labels], categories: Container[str]
) -> dict[Labels, list[Block]]:
    """Return the blocks of columns of each term. `terms_in_r` has R's order of them."""
    in_r = _spanned_in_r(sorted(terms_in_r, key=len), categories)
    taken: set[frozenset[str]] = set()
    blocks = {}
    # Main effects are coded before interactions, as in R, wherever the user wrote them.
    for term in sorted(terms, key=len):
        free = in_r[frozenset(term)] - taken
        taken |= free
        own = [margin for margin in margins_of(term, categories) if frozenset(margin) in free]
        blocks[term] = _merge(tuple(Part(x, x in categories) for x in margin) for margin in own)
    every = {frozenset(m): m for term in terms for m in margins_of(term, categories)}
    left_out = [":".join(margin) or "1" for key, margin in every.items() if key not in taken]
    if left_out:
        warn(
            f"As in R, a category is coded by contrasts although the formula lacks "
            f"{listing(left_out)}, so the fit depends on its reference level. Add what is lacking "
            "as terms to give every level its own effect.",
            DataWarning,
        )
    return blocks


def _spanned_in_r(
    ordered: Sequence[Labels], categories: Container[str]
) -> dict[frozenset[str], set[frozenset[str]]]:
    """Return the margins that R's columns span, for each term.

    R gives a category contrasts if the rest of its term lies within an earlier term. Without an
    intercept, the first category of all gets a column for each level.
    """
    needs_constant = () not in ordered
    earlier: set[frozenset[str]] = {frozenset()}
    spanned = {}
    for term in ordered:
        own = [label for label in term if label in categories]
        in_full = {label for label in own if not _lies_within(frozenset(term) - {label}, earlier)}
        if needs_constant and own:
            in_full.add(own[0])
            needs_constant = False
        spanned[frozenset(term)] = set(map(frozenset, margins_of(term, in_full)))
        earlier.add(frozenset(term))
    return spanned


def _lies_within(rest: frozenset[str], earlier: set[frozenset[str]]) -> bool:
    return rest in earlier or any(rest <= term for term in earlier)


def _merge(blocks: Iterable[Block]) -> list[Block]:
    """Join blocks by the rule that x, with x times g's contrasts, spans x times g's levels."""
    merged: dict[frozenset[Part], Block] = {}
    for block in sorted(blocks, key=len):
        whole = frozenset(block)
        joinable = {whole - {part}: part for part in block if part.reduced}
        partner = next((key for key in merged if key in joinable), None)
        if partner is None:
            merged[whole] = block
            continue
        del merged[partner]
        joined = tuple(Part(p.label, False) if p == joinable[partner] else p for p in block)
        merged = {frozenset(found): found for found in _merge([*merged.values(), joined])}
    return list(merged.values())
