"""Compiled solves with K = R R', for both layouts.

Each sets X = K^-1 B if `forward`, and otherwise X = R'^-1 B, in the columns from `first` to `last`.
B may be X. The `work` array holds one slab, and a cache line more.
"""

import math

import numpy as np
from numba.extending import register_jitable

from spatial_zoo.linalg.cholesky.lanes import (
    Row,
    aligned,
    load,
    plus,
    read_slab,
    store,
    write_slab,
    zeros,
)
from spatial_zoo.linalg.cholesky.native import Pointer, at, prefetch
from spatial_zoo.linalg.jit import compiled

# A sweep asks for the factor this many entries ahead, as the processor does not foresee its path.
_AHEAD = 768


@compiled
def by_columns(
    factor: tuple,
    positions: np.ndarray,
    B: np.ndarray,
    X: np.ndarray,
    forward: bool,
    first: int,
    last: int,
    work: np.ndarray,
    lanes: tuple,
) -> None:
    """The `factor` is the entries, rows and starts of L, and D, for R = (I + L) D^1/2."""
    data, rows, starts, D = factor
    slab = aligned(work, 0)
    for side in range(first, last, len(lanes)):
        read_slab(B, side, positions, forward, slab, lanes)
        for j in range(len(D) if forward else 0):
            negated = plus(zeros(lanes), -1.0, load(slab, j, lanes))
            for entry in range(starts[j], starts[j + 1]):
                row = rows[entry]
                store(slab, row, plus(load(slab, row, lanes), data[entry], negated))
        for j in range(len(D) - 1, -1, -1):
            total = zeros(lanes)
            for entry in range(starts[j], starts[j + 1]):
                total = plus(total, data[entry], load(slab, rows[entry], lanes))
            scale = 1 / (D[j] if forward else math.sqrt(D[j]))
            store(slab, j, plus(plus(zeros(lanes), scale, load(slab, j, lanes)), -1.0, total))
        write_slab(X, side, positions, slab, lanes)


@register_jitable
def _four_from(i: int, count: int) -> tuple[int, int, int, int]:
    """Four rows of a panel at a time keep the processor busy. The last repeats to fill them."""
    last = count - 1
    return i, min(i + 1, last), min(i + 2, last), min(i + 3, last)


@register_jitable
def _products(
    panel: Pointer, width: int, four: tuple, length: int, own: Pointer, lanes: tuple
) -> tuple[Row, Row, Row, Row]:
    """Return four rows of a panel times the first `length` of a supernode's own rows."""
    a = b = c = d = zeros(lanes)
    for j in range(length):
        prefetch(panel, four[0] * width + 4 * j + _AHEAD)
        x = load(own, j, lanes)
        a = plus(a, panel[four[0] * width + j], x)
        b = plus(b, panel[four[1] * width + j], x)
        c = plus(c, panel[four[2] * width + j], x)
        d = plus(d, panel[four[3] * width + j], x)
    return a, b, c, d


@register_jitable
def _add_transposed(
    panel: Pointer, width: int, four: tuple, length: int, x: tuple, own: Pointer, lanes: tuple
) -> None:
    """Add four rows of a panel, transposed, times the four rows x, to a supernode's own rows."""
    for j in range(length):
        prefetch(panel, four[0] * width + 4 * j - _AHEAD)
        total = plus(load(own, j, lanes), panel[four[0] * width + j], x[0])
        total = plus(total, panel[four[1] * width + j], x[1])
        total = plus(total, panel[four[2] * width + j], x[2])
        store(own, j, plus(total, panel[four[3] * width + j], x[3]))


@compiled
def by_panels(
    factor: tuple,
    positions: np.ndarray,
    B: np.ndarray,
    X: np.ndarray,
    forward: bool,
    first: int,
    last: int,
    work: np.ndarray,
    lanes: tuple,
) -> None:
    """The `factor` is the panels, and the bounds, offsets, starts and rows of their `Structure`."""
    R, bounds, offsets, starts, rows = factor
    slab, nothing = aligned(work, 0), zeros(lanes)
    for side in range(first, last, len(lanes)):
        read_slab(B, side, positions, forward, slab, lanes)
        for s in range(len(bounds) - 1 if forward else 0):
            width, height = bounds[s + 1] - bounds[s], starts[s + 1] - starts[s]
            square, below = at(R, offsets[s]), at(R, offsets[s] + width * width)
            own, row_of = aligned(work, bounds[s] * len(lanes)), at(rows, starts[s])
            for i in range((width - 1) // 4 * 4, -1, -4):
                four = _four_from(i, width)
                a, b, c, d = _products(square, width, four, four[3] + 1, own, lanes)
                store(own, four[0], a)
                store(own, four[1], b)
                store(own, four[2], c)
                store(own, four[3], d)
            for i in range(0, height, 4):
                four = _four_from(i, height)
                a, b, c, d = _products(below, width, four, width, own, lanes)
                a = plus(load(slab, row_of[four[0]], lanes), -1.0, a)
                b = plus(load(slab, row_of[four[1]], lanes), -1.0, b)
                c = plus(load(slab, row_of[four[2]], lanes), -1.0, c)
                d = plus(load(slab, row_of[four[3]], lanes), -1.0, d)
                store(slab, row_of[four[0]], a)
                store(slab, row_of[four[1]], b)
                store(slab, row_of[four[2]], c)
                store(slab, row_of[four[3]], d)
        for s in range(len(bounds) - 2, -1, -1):
            width, height = bounds[s + 1] - bounds[s], starts[s + 1] - starts[s]
            square, below = at(R, offsets[s]), at(R, offsets[s] + width * width)
            own, row_of = aligned(work, bounds[s] * len(lanes)), at(rows, starts[s])
            for i in range((height - 1) // 4 * 4, -1, -4):
                # A row that only repeats the last counts as zero.
                four = _four_from(i, height)
                a = plus(nothing, -1.0, load(slab, row_of[i], lanes))
                b = plus(nothing, four[0] - four[1], load(slab, row_of[four[1]], lanes))
                c = plus(nothing, four[1] - four[2], load(slab, row_of[four[2]], lanes))
                d = plus(nothing, four[2] - four[3], load(slab, row_of[four[3]], lanes))
                _add_transposed(below, width, four, width, (a, b, c, d), own, lanes)
            for i in range(0, width, 4):
                # Each row is cleared as it is read, so that a repeated one is zero.
                four = _four_from(i, width)
                a = _taken(own, four[0], lanes)
                b = _taken(own, four[1], lanes)
                c = _taken(own, four[2], lanes)
                d = _taken(own, four[3], lanes)
                _add_transposed(square, width, four, four[3] + 1, (a, b, c, d), own, lanes)
        write_slab(X, side, positions, slab, lanes)


@register_jitable
def _taken(slab: Pointer, index: int, lanes: tuple) -> Row:
    row = load(slab, index, lanes)
    store(slab, index, zeros(lanes))
    return row
