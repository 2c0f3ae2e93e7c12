"""The work and memory that the engine will spend on a precision that is not sparse by nature.

A fit takes about a hundred factorisations, so at these limits it takes tens of minutes and a few
gigabytes.
"""

from spatial_zoo.inference.fast.result import UnsuitedError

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


def check_flops(flops: float) -> None:
    """Give way if it would take too long to factorise."""
    if flops > _MOST_FLOPS:
        raise UnsuitedError(
            f"That takes {flops / 1e9:,.0f} Gflop to factorise, above the budget of "
            f"{_MOST_FLOPS / 1e9:,.0f}"
        )
