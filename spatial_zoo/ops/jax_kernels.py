"""The series of `kernels` in JAX. Their lengths depend on rho, so JAX cannot differentiate them."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from spatial_zoo.linalg.series import MAX_TERMS, STEP, TOLERANCE, taylor_terms

_DEGREE = taylor_terms(STEP, TOLERANCE)


class Links(NamedTuple):
    """A square sparse matrix, as the value, row and column of each link."""

    data: Array
    rows: Array
    columns: Array

    @classmethod
    def of(cls, data: Array, indices: Array, indptr: Array) -> Self:
        """Convert from the CSR form."""
        with jax.ensure_compile_time_eval():
            counts = jnp.diff(jnp.asarray(indptr, dtype="int32"))
            rows = jnp.repeat(jnp.arange(len(counts)), counts, total_repeat_length=len(indices))
            return cls(jnp.asarray(data), rows.astype("int32"), jnp.asarray(indices, dtype="int32"))

    @property
    def transposed(self) -> Self:
        """W'."""
        return type(self)(self.data, self.columns, self.rows)


def product(W: Links, v: Array) -> Array:
    """Return W v, for a vector or a matrix."""
    data = W.data if v.ndim == 1 else W.data[:, None]
    return jax.ops.segment_sum(data * v[W.columns], W.rows, len(v))


def _steps(rho: Array, norm: Array) -> Array:
    """Return the number of Taylor steps, or zero if there would be too many."""
    size = jnp.abs(rho) * norm
    return jnp.where(size <= MAX_TERMS / 100, jnp.maximum(1, jnp.ceil(size / STEP)), 0).astype(int)


def _taylor(W: Links, rho: Array, v: Array, degree: Array | int) -> Array:
    def add(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        term, total = state
        term = product(W, term) * (rho / j)
        return term, total + term

    return lax.fori_loop(1, degree + 1, add, (v, v))[1]


def exponential(W: Links, v: Array, rho: Array, norm: Array) -> Array:
    """Return exp(rho W) v."""
    steps = _steps(rho, norm)
    bounds = jnp.cumprod(jnp.abs(rho / steps) * norm / jnp.arange(1, _DEGREE + 1))
    degree = (bounds > TOLERANCE).sum()
    total = lax.fori_loop(0, steps, lambda _, x: _taylor(W, rho / steps, x, degree), v)
    return jnp.where(steps > 0, total, jnp.nan)


def expanded(W: Links, rows: Array, rho: Array, norm: Array) -> Array:
    """Return exp(rho W) v, given the rows (W / norm)^j v."""
    return lax.cond(
        jnp.abs(rho) * norm <= STEP,
        lambda: rows[0] + jnp.cumprod(rho * norm / jnp.arange(1, len(rows))) @ rows[1:],
        lambda: exponential(W, rows[0], rho, norm),
    )


def exponential_by_links(W: Links, v: Array, cotangent: Array, rho: Array, norm: Array) -> Array:
    """Return the gradient of cotangent . exp(rho W) v in the links of W."""
    steps = _steps(rho, norm)

    def one_step(data: Array, start: Array) -> Array:
        return _taylor(Links(data, W.rows, W.columns), rho / steps, start, _DEGREE)

    def step_back(done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        gradient, outer = state
        start = exponential(W, v, rho * (steps - 1 - done) / steps, norm)
        by_links, outer = jax.vjp(one_step, W.data, start)[1](outer)
        return gradient + by_links, outer

    gradient = lax.fori_loop(0, steps, step_back, (jnp.zeros_like(W.data), cotangent))[0]
    return jnp.where(steps > 0, gradient, jnp.nan)


def _geometric_terms(ratio: Array, order: Array | float, tolerance: Array) -> tuple[Array, Array]:
    """Return the degree that `kernels` uses, and whether it can be reached; if not, zero."""
    target = jnp.log(TOLERANCE * (1 - ratio))
    first = jnp.maximum(target / jnp.log(ratio), 1)
    degree = jnp.floor((target - order * jnp.log(2 * first)) / jnp.log(ratio)) + 1
    possible = (ratio < 1) & (degree <= MAX_TERMS)
    shortened = jnp.ceil(degree * jnp.fmin(jnp.log(tolerance) / jnp.log(TOLERANCE), 1))
    return jnp.where(possible, shortened, 0).astype(int), possible


def power(
    W: Links,
    v: Array,
    rho: Array,
    exponent: Array,
    low: Array,
    high: Array,
    tolerance: Array,
    _: Array,
) -> Array:
    """Return (I - rho W)^exponent v for a real spectrum."""
    centre, half = (high + low) / 2, (high - low) / 2
    slope = rho * half / (1 - rho * centre)
    q, a = slope / (1 + jnp.sqrt(1 - slope**2)), -exponent
    degree, possible = _geometric_terms(jnp.abs(q), jnp.maximum(2 * a - 1, 0), tolerance)

    def add(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, term, total = state
        grow, shrink = 2 * q * (j + a - 1) / (j * half), q * q * (j + 2 * a - 2) / j
        ahead = (product(W, term) - centre * term) * grow - shrink * before
        return term, ahead, total + ahead

    total = lax.fori_loop(1, degree + 1, add, (jnp.zeros_like(v), v, v))[2]
    return jnp.where(possible, total * ((1 - rho * centre) / (1 + q * q)) ** exponent, jnp.nan)


def neumann(W: Links, v: Array, rho: Array, radius: Array, tolerance: Array, _: Array) -> Array:
    """Return (I - rho W)^-1 v for any spectrum."""
    degree, possible = _geometric_terms(jnp.abs(rho) * radius, 1.0, tolerance)
    total = lax.fori_loop(0, degree, lambda j, x: v + rho * product(W, x), v)
    return jnp.where(possible, total, jnp.nan)
