"""The work and memory that the engine will spend on a precision that is not sparse by nature.

A fit takes about a hundred factorisations, so at these limits it takes tens of minutes and a few
gigabytes.
"""

from spatial_zoo.inference.fast.result import UnsuitedError
from spatial_zoo.linalg.factors import Pattern
from spatial_zoo.linalg.matrix import Matrix

_MOST_DENSE_VALUES = 10_000_000
_MOST_LINKS = 30_000_000
_MOST_FLOPS = 1e11


def allows_dense(rows: int, unknowns: int) -> bool:
    """Say whether dense algebra is affordable."""
    return max(rows, unknowns) * unknowns <= _MOST_DENSE_VALUES


def check_dense(rows: int, unknowns: int) -> None:
    """Give way if it is not."""
    if not allows_dense(rows, unknowns):
        raise UnsuitedError(
            f"dense algebra for {unknowns:,} unknown values among {rows:,} rows would pass the "
            f"budget of {_MOST_DENSE_VALUES:,} numbers in a matrix"
        )


def check_links(links: float) -> None:
    """Give way if a sparse approximation would have too many nonzeros."""
    if links > _MOST_LINKS:
        raise UnsuitedError(
            f"That has about {links / 1e6:,.0f} million nonzeros, above the budget of "
            f"{_MOST_LINKS / 1e6:,.0f} million"
        )


def check_graph(W: Matrix, steps: int) -> None:
    """Give way early if links of so many `steps` on this graph are sure to take too long.

    Ordering them can itself take minutes where the graph is nothing like a map. On a map the work
    grows as the cube of the steps, so the square is a cautious bound.
    """
    block, periods = W.block, W.n // W.block.n
    if (of_dense := periods * block.n**3 / 3) > _MOST_FLOPS:
        one_step = periods * Pattern(block.csr + block.csr.T).flops
        check_flops(min(steps**2 * one_step, of_dense))


def check_flops(flops: float) -> None:
    """Give way if it would take too long to factorise."""
    if flops > _MOST_FLOPS:
        raise UnsuitedError(
            f"That takes about {flops / 1e9:,.0f} Gflop to factorise, above the budget of "
            f"{_MOST_FLOPS / 1e9:,.0f}"
        )
