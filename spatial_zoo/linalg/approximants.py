"""Polynomials and ratios of polynomials in W that stand for exp(rho W), and keep it sparse.

Each interpolates exp(rho x) at the Chebyshev nodes of an ellipse that holds W's eigenvalues. That
is close to the best approximation of its degree, and its coefficients are smooth in rho.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from scipy import linalg, sparse

from spatial_zoo.linalg.matrix import Matrix

# So many steps of Arnoldi's method outline a complex spectrum to a few percent.
_ARNOLDI_STEPS = 30
# An error is measured at this many points of the ellipse's upper half.
_OUTLINE_POINTS = 60
# The links within some steps are counted from this many places.
_SAMPLED_PLACES = 100


def _ritz_values(W: sparse.csr_array) -> np.ndarray:
    """Return estimates of the outermost eigenvalues."""
    basis = np.random.default_rng(0).standard_normal((W.shape[0], 1))
    basis /= np.linalg.norm(basis)
    for _ in range(_ARNOLDI_STEPS):
        lagged = W @ basis[:, -1]
        new = lagged - basis @ (lagged @ basis)
        new -= basis @ (new @ basis)
        if np.linalg.norm(new) <= 1e-8 * np.linalg.norm(lagged):
            break
        basis = np.column_stack([basis, new / np.linalg.norm(new)])
    return linalg.eigvals(basis.T @ (W @ basis))


@dataclass(frozen=True)
class Ellipse:
    """The ellipse with this `centre` and these half axes. If its `height` is zero, an interval."""

    centre: float
    width: float
    height: float

    @classmethod
    def around(cls, W: Matrix) -> Self:
        """Return one that holds W's eigenvalues, or nearly holds them if they are complex."""
        if W.symmetric is not None:
            (low, high), height = W.extremes, 0.0
        else:
            outermost = _ritz_values(W.block.csr)
            low, high, height = outermost.real.min(), W.radius, outermost.imag.max()
        return cls((low + high) / 2, (high - low) / 2, height)

    def nodes(self, count: int) -> np.ndarray:
        """Return Chebyshev's nodes between the foci. On a circle they are all at the centre."""
        focus = np.sqrt(max(self.width**2 - self.height**2, 0))
        return self.centre + focus * chebyshev.chebpts1(count)

    def relative_error(self, rho: float, top: np.ndarray, bottom: np.ndarray) -> float:
        """Return how far the ratio of two polynomials is from exp(rho x), at worst."""
        angles = np.linspace(0, np.pi, _OUTLINE_POINTS)
        x = self.centre + self.width * np.cos(angles) + 1j * self.height * np.sin(angles)
        ratio = polynomial.polyval(x, top) / polynomial.polyval(x, bottom)
        return float(np.abs(ratio * np.exp(-rho * x) - 1).max())


def _bidiagonal(nodes: np.ndarray) -> np.ndarray:
    """Return the J for which the first row of f(J) holds f's divided differences (Opitz, 1964).

    Unlike a table of differences, this loses no digits where nodes are close together.
    """
    return np.diag(nodes) + np.eye(len(nodes), k=1)


def newton_coefficients(rho: float, nodes: np.ndarray) -> np.ndarray:
    """Return the c for which ``sum_j c_j (x - x_0)...(x - x_j-1)`` is exp(rho x) at the nodes."""
    return linalg.expm(_bidiagonal(rho * nodes))[0] * rho ** np.arange(len(nodes))


def in_powers(coefficients: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Turn the coefficients of Newton's form into those of 1, x, x^2 and so on."""
    total = coefficients[-1:]
    for j in reversed(range(len(coefficients) - 1)):
        total = np.convolve(total, [-nodes[j], 1])
        total[0] += coefficients[j]
    return total


def rational(rho: float, ellipse: Ellipse, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of p and q, of this degree, with p(x) / q(x) near exp(rho x)."""
    # In z = rho x the equations tend to those of Padé as rho nears zero, and so stay regular.
    nodes = rho * ellipse.nodes(2 * degree + 1)
    J = _bidiagonal(nodes)
    differences = [linalg.expm(J)[0]]
    for _ in range(degree):
        differences.append(differences[-1] @ J)
    # Row j holds the divided differences of z^j exp(z). Those of q(z) exp(z) are p's, which vanish
    # past its degree.
    low, high = np.hsplit(np.array(differences), [degree + 1])
    q = np.append(1.0, np.linalg.solve(high[1:].T, -high[0]))
    powers = rho ** np.arange(degree + 1)
    return in_powers(q @ low, nodes) * powers, q * powers


def links_within(W: Matrix, steps: int) -> float:
    """Estimate the nonzeros of W'^j W^j for j = `steps` / 2, from a few of its rows."""
    block = W.block
    places = np.random.default_rng(0).permutation(block.n)[:_SAMPLED_PLACES]
    identity = sparse.eye_array(block.n, format="csr")
    reached, step = identity[places] != 0, (block.csr + identity) != 0
    for matrix in [step.T.tocsr()] * (steps // 2) + [step] * (steps - steps // 2):
        reached = reached @ matrix
    return reached.nnz / len(places) * W.n
