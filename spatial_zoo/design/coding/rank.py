"""Find the columns of a design that add nothing to the ones before them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dgeqrf

from spatial_zoo.errors import DataError, FormulaError, listing

# A column is redundant if the part that earlier columns leave unexplained is lost in rounding,
# or is this small beside its variation about its mean. Neither test depends on units.
_ROUNDING = 1e-13
_NEGLIGIBLE = 1e-9
# Far above the rounding error of a Gram matrix, so that no QR is needed to confirm it.
_CLEAR_EIGENVALUE = 1e-10
_BLOCK_ROWS = 4096


def check_rank(Z: NDArray[np.float64], names: Sequence[str]) -> None:
    """Refuse a design with too few rows, or name each column that the earlier ones span."""
    rows, columns = Z.shape
    if rows <= columns:
        excess = "more columns than rows" if columns > rows else "as many columns as rows"
        raise FormulaError(
            f"The design has {excess} ({columns:,} columns, {rows:,} rows), and it needs more rows "
            "than columns. Use fewer terms, levels, lags or spline columns."
        )
    if faults := list(redundant_columns(Z, names).values()):
        more = f"; and {len(faults) - 5} more" if len(faults) > 5 else ""
        raise FormulaError(
            f"The design has redundant columns: {'; '.join(faults[:5])}{more}. Take them out of "
            "the formula, or for a lag list only the other terms in durbin=[...]. Beside an "
            "intercept, a set of dummies must leave one level out."
        )


def redundant_columns(Z: NDArray[np.float64], names: Sequence[str]) -> dict[int, str]:
    """Return the position of each column that the earlier ones span, and a phrase that says how."""
    if Z.shape[1] == 0 or _clearly_full_rank(Z):
        return {}
    peak = np.maximum(Z.max(axis=0), -Z.min(axis=0))
    if not np.isfinite(peak).all():
        bad = [name for name, size in zip(names, peak, strict=True) if not np.isfinite(size)]
        raise DataError(f"The design has NaN or infinite values in {listing(bad)}. Rescale them.")
    return _redundancies(_compress(Z, np.where(peak > 0, peak, 1.0)), names)


def _clearly_full_rank(Z: NDArray[np.float64]) -> bool:
    with np.errstate(all="ignore"):
        gram = Z.T @ Z
    squares = np.diag(gram)
    if not np.isfinite(gram).all() or squares.min() < 1e-200:
        return False
    norms = np.sqrt(squares)
    smallest = np.linalg.eigvalsh(gram / norms / norms[:, None])[0]
    return bool(smallest > _CLEAR_EIGENVALUE * len(gram))


def _compress(Z: NDArray[np.float64], scale: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return `Z / scale` in an orthonormal basis whose first vector is constant."""
    rows, columns = Z.shape
    # Factoring the columns less an offset keeps their small variation accurate.
    offset = Z[0] / scale
    step = max(_BLOCK_ROWS, 4 * columns)
    factor = np.zeros((columns + 1, columns + 1))
    for start in range(0, rows, step):
        part = Z[start : start + step]
        block = np.empty((columns + 1 + len(part), columns + 1), order="F")
        block[: columns + 1] = factor
        block[columns + 1 :, 0] = 1.0
        block[columns + 1 :, 1:] = part / scale - offset
        factor = np.triu(
            dgeqrf(block, lwork=64 * (columns + 1), overwrite_a=True)[0][: columns + 1]
        )
    return factor[:, 1:] + np.outer(factor[:, 0], offset)


def _redundancies(small: NDArray[np.float64], names: Sequence[str]) -> dict[int, str]:
    """Orthogonalise the columns in order, and describe each that the earlier ones span."""
    norms, spreads = np.linalg.norm(small, axis=0), np.linalg.norm(small[1:], axis=0)
    basis, triangle = np.zeros_like(small), np.zeros((len(names), len(names)))
    kept: list[int] = []
    faults = {}
    for j, name in enumerate(names):
        if norms[j] == 0:
            faults[j] = f"{name!r} is zero in every row"
            continue
        k = len(kept)
        residual, along = small[:, j].copy(), np.zeros(k)
        for _ in range(2):  # The second pass removes what rounding left of the first.
            step = basis[:, :k].T @ residual
            residual -= basis[:, :k] @ step
            along += step
        shares = np.abs(solve_triangular(triangle[:k, :k], along)) * norms[kept]
        size = np.linalg.norm(residual)
        tolerance = max(_ROUNDING * (norms[j] + shares.sum()), _NEGLIGIBLE * spreads[j])
        if size > tolerance:
            basis[:, k], triangle[:k, k], triangle[k, k] = residual / size, along, size
            kept.append(j)
            continue
        needed = shares >= min(1e3 * tolerance, shares.max())
        sources = [names[i] for i in np.compress(needed, kept)]
        relation = "duplicates" if len(sources) == 1 else "is a combination of"
        constant = "is constant, so it " if spreads[j] <= _ROUNDING * norms[j] else ""
        faults[j] = f"{name!r} {constant}{relation} {listing(sources, 8)}"
    return faults
