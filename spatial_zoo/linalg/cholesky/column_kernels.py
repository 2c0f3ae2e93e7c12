"""Compiled loops for K = (I + L) D (I + L)', with L in compressed columns."""

import math

import numpy as np

from spatial_zoo.linalg.cholesky.native import at
from spatial_zoo.linalg.jit import compiled


@compiled
def factorise(
    data: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
    D: np.ndarray,
    column: np.ndarray,
    lists: np.ndarray,
) -> float:
    """Turn K's entries into L and D. Return the log-determinant, or NaN if a pivot is not positive.

    Column j takes a multiple of each earlier column that has an entry in row j. Those wait in a
    linked list for that row, and then move to the list for their next one.
    """
    first_waiting, next_waiting, cursors = at(lists, 0), at(lists, len(D)), at(lists, 2 * len(D))
    L, row_of, log_det = at(data, 0), at(rows, 0), 0.0
    for j in range(len(D)):
        pivot, k = D[j], first_waiting[j]
        while k >= 0:
            own, end, following = cursors[k], starts[k + 1], next_waiting[k]
            multiple = L[own] * D[k]
            pivot -= multiple * L[own]
            for entry in range(own + 1, end):
                column[row_of[entry]] -= multiple * L[entry]
            if own + 1 < end:
                row = row_of[own + 1]
                cursors[k], next_waiting[k], first_waiting[row] = own + 1, first_waiting[row], k
            k = following
        if not pivot > 0:
            return np.nan
        D[j], scale = pivot, 1 / pivot
        log_det += math.log(pivot)
        for entry in range(starts[j], starts[j + 1]):
            L[entry] = (L[entry] + column[row_of[entry]]) * scale
            column[row_of[entry]] = 0.0
        if starts[j] < starts[j + 1]:
            row = row_of[starts[j]]
            cursors[j], next_waiting[j], first_waiting[row] = starts[j], first_waiting[row], j
    return log_det


@compiled
def invert(
    data: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
    D: np.ndarray,
    S: np.ndarray,
    diagonal: np.ndarray,
    column: np.ndarray,
    product: np.ndarray,
) -> None:
    """Find the diagonal of the inverse S, and S where L has entries, by Takahashi's recursion.

    From the last column back, S_ij = [i = j] / D_j - sum_k S_ik L_kj.
    """
    for j in range(len(D) - 1, -1, -1):
        for entry in range(starts[j], starts[j + 1]):
            column[rows[entry]] = data[entry]
            product[rows[entry]] = 0.0
        for entry in range(starts[j], starts[j + 1]):
            k, value = rows[entry], data[entry]
            total = diagonal[k] * value
            for other in range(starts[k], starts[k + 1]):
                product[rows[other]] += S[other] * value
                total += S[other] * column[rows[other]]
            product[k] += total
        diagonal[j] = 1 / D[j]
        for entry in range(starts[j], starts[j + 1]):
            S[entry] = -product[rows[entry]]
            diagonal[j] -= S[entry] * data[entry]
            column[rows[entry]] = 0.0
