"""Compiled loops for K = R R', with R in dense panels.

A supernode's panel is stored row by row: a square for its own columns, and then the rows below. Of
the factor's two blocks there, R1 and R2, it holds R1^-1 and R2. So every later step is a product.

The rows below a supernode fall into blocks, one for each later supernode whose columns they are.
"""

from typing import NamedTuple

import numpy as np

from spatial_zoo.linalg.cholesky.native import at, invert_root, multiply, multiply_by_triangle
from spatial_zoo.linalg.jit import compiled


class Structure(NamedTuple):
    """The supernodes and their blocks. What is indexed by either has one more entry at the end."""

    #: By supernode: its first column, its panel's start, and its first entry of `rows` and block.
    bounds: np.ndarray
    offsets: np.ndarray
    starts: np.ndarray
    first_blocks: np.ndarray
    #: The rows below each supernode, end to end.
    rows: np.ndarray
    #: By block: the supernode whose columns it is, and its first entry of `rows` and of `relative`.
    targets: np.ndarray
    block_starts: np.ndarray
    relative_starts: np.ndarray
    #: For each block, the rows of the target's panel that match its own and all that follow them.
    relative: np.ndarray


@compiled
def factorise(
    structure: Structure, steps: np.ndarray, R: np.ndarray, work: np.ndarray, status: np.ndarray
) -> None:
    """Turn K's entries into the panels. A failure leaves NaN on the diagonal.

    A step (s, b) subtracts from its target what block b of supernode s adds to R R'. A step (s, -1)
    finishes s, once all that has been subtracted from it.
    """
    bounds, offsets, starts, _, _, targets, block_starts, relative_starts, relative = structure
    for step in range(len(steps)):
        s, block = steps[step, 0], steps[step, 1]
        width = bounds[s + 1] - bounds[s]
        below = offsets[s] + width * width
        if block < 0:
            square, count = at(R, offsets[s]), starts[s + 1] - starts[s]
            if not invert_root(square, width, status):
                square[0] = np.nan
            for i in range(width):
                for j in range(i + 1, width):
                    square[i * width + j] = 0.0
            if count:
                transposed = square, width, True
                multiply_by_triangle((count, width), 1.0, transposed, False, at(R, below), width)
            continue

        target, first = targets[block], block_starts[block]
        height, span = starts[s + 1] - first, block_starts[block + 1] - first
        stride, places = bounds[target + 1] - bounds[target], at(relative, relative_starts[block])
        source = at(R, below + (first - starts[s]) * width)
        shape, left, right = (height, span, width), (source, width, False), (source, width, True)
        if places[height - 1] - places[0] == height - 1:
            corner = at(R, offsets[target] + places[0] * (stride + 1))
            multiply(shape, -1.0, left, right, 1.0, corner, stride)
            continue
        multiply(shape, 1.0, left, right, 0.0, at(work, 0), span)
        unbroken = places[span - 1] - places[0] == span - 1
        for i in range(height):
            start, product = offsets[target] + places[i] * stride, at(work, i * span)
            if unbroken:
                row = at(R, start + places[0])
                for j in range(span):
                    row[j] -= product[j]
            else:
                row = at(R, start)
                for j in range(span):
                    row[places[j]] -= product[j]


@compiled
def invert(
    structure: Structure, steps: np.ndarray, R: np.ndarray, S: np.ndarray, work: np.ndarray
) -> None:
    """Fill panels of zeros with the inverse S, by Takahashi's recursion in blocks.

    With S22 the inverse among the rows below a supernode, and T = S22 R2, its panel has
    S11 = R1'^-1 (I + R2' T) R1^-1 and S21 = -T R1^-1. A step (s, first, last) finds those columns
    of T. A step (s, 0, 0) finishes s.
    """
    bounds, offsets, starts, first_blocks, _, targets, block_starts, relative_starts, relative = (
        structure
    )
    for step in range(len(steps)):
        s, first, last = steps[step, 0], steps[step, 1], steps[step, 2]
        width = bounds[s + 1] - bounds[s]
        below = offsets[s] + width * width
        if first == last:
            square, T, count = at(S, offsets[s]), at(S, below), starts[s + 1] - starts[s]
            root = at(R, offsets[s])
            for i in range(width):
                square[i * width + i] = 1.0
            if count:
                left, right = (at(R, below), width, True), (T, width, False)
                multiply((width, width, count), 1.0, left, right, 1.0, square, width)
                multiply_by_triangle((count, width), -1.0, (root, width, False), False, T, width)
            multiply_by_triangle((width, width), 1.0, (root, width, False), False, square, width)
            multiply_by_triangle((width, width), 1.0, (root, width, True), True, square, width)
            # Rounding leaves it slightly asymmetric, which would grow down the tree.
            for i in range(width):
                for j in range(i):
                    square[j * width + i] = square[i * width + j]
            continue

        for block in range(first_blocks[s], first_blocks[s + 1]):
            target, top = targets[block], block_starts[block]
            height, span = starts[s + 1] - top, block_starts[block + 1] - top
            stride = bounds[target + 1] - bounds[target]
            places = at(relative, relative_starts[block])
            # The block's columns of S22, from the diagonal down, and their part below the block.
            if places[height - 1] - places[0] == height - 1:
                corner = offsets[target] + places[0] * (stride + 1)
                whole, lower = at(S, corner), at(S, corner + span * stride)
            else:
                for i in range(height):
                    row, copy = at(S, offsets[target] + places[i] * stride), at(work, i * span)
                    for j in range(span):
                        copy[j] = row[places[j]]
                whole, lower, stride = at(work, 0), at(work, span * span), span
            own = below + (top - starts[s]) * width + first
            shape, right = (height, last - first, span), (at(R, own), width, False)
            multiply(shape, 1.0, (whole, stride, False), right, 1.0, at(S, own), width)
            if height > span:
                shape = span, last - first, height - span
                right = at(R, own + span * width), width, False
                multiply(shape, 1.0, (lower, stride, True), right, 1.0, at(S, own), width)
