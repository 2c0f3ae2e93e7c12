"""Tell PyTensor's JAX backend how to run the Ops, and JAX how to differentiate them.

`rewrites` imports this when a graph is first rewritten for JAX. The gradients follow `actions`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from pytensor.graph import Apply
from pytensor.link.jax.dispatch import jax_funcify

from spatial_zoo.ops import actions, jax_kernels
from spatial_zoo.ops.jax_kernels import Links, product

type Scalars = tuple[Array, ...]
type Saved = tuple[Links, Array, Scalars, Array]


def _series(op: actions.Action) -> Callable[[Links, Array, Scalars], Array]:
    """Return the Op's series, with its gradient in the links, v and rho."""
    kernel = getattr(jax_kernels, op.kernel)

    @jax.custom_vjp
    def series(W: Links, v: Array, scalars: Scalars) -> Array:
        return kernel(W, v, *scalars)

    def forward(W: Links, v: Array, scalars: Scalars) -> tuple[Array, Saved]:
        u = series(W, v, scalars)
        return u, (W, v, scalars, u)

    def backward(saved: Saved, g: Array) -> tuple:
        W, v, scalars, u = saved
        rho, *fixed = op.for_gradient(scalars)
        by_v, by_links = kernel(W.transposed, g, rho, *fixed), None
        if isinstance(op, actions.Exponential):
            by_rho = jnp.vdot(g, product(W, u))
            # JAX drops this wherever W is constant.
            by_links = jax_kernels.exponential_by_links(W, v, g, rho, *fixed)
        elif isinstance(op, actions.Solve):
            by_rho = jnp.vdot(by_v, product(W, u))
        else:
            exponent, *others = fixed
            lower = kernel(W, v, rho, exponent - 1, *others)
            by_rho = -exponent * jnp.vdot(g, product(W, lower))
        by_W = None if by_links is None else Links._make([by_links, None, None])
        return by_W, by_v, (by_rho, *[None] * len(fixed))

    series.defvjp(forward, backward)
    return series


@jax_funcify.register(actions.Action)
def _action(op: actions.Action, **kwargs: object) -> Callable:
    series = None if isinstance(op, actions.Product) else _series(op)

    def action(data: Array, indices: Array, indptr: Array, v: Array, *scalars: Array) -> Array:
        W = Links.of(data, indices, indptr)
        W, v = W.transposed if op.transpose else W, jnp.asarray(v)
        if len(v) != len(indptr) - 1:
            raise ValueError(actions.WRONG_SIZE)
        return product(W, v) if series is None else series(W, v, tuple(map(jnp.float64, scalars)))

    return action


@jax_funcify.register(actions.Substitute)
def _substitute(op: actions.Substitute, **kwargs: object) -> Callable:
    def substitute(data: Array, indices: Array, indptr: Array, v: Array) -> Array:
        W = Links.of(data, indices, indptr)

        def eliminate(x: Array, link: Links) -> tuple[Array, None]:
            return x.at[link.rows].add(-link.data * x[link.columns]), None

        links = W.transposed if op.transpose else W
        return jax.lax.scan(eliminate, jnp.asarray(v), links, reverse=not op.transpose)[0]

    return substitute


@jax_funcify.register(actions.Expanded)
def _expanded(op: actions.Expanded, **kwargs: object) -> Callable:
    series = jax.custom_jvp(jax_kernels.expanded)

    @series.defjvp
    def with_slope(
        inputs: tuple[Links, Array, Array, Array], changes: tuple
    ) -> tuple[Array, Array]:
        u = series(*inputs)
        return u, changes[2] * product(inputs[0], u)

    def expanded(
        data: Array, indices: Array, indptr: Array, rows: Array, rho: Array, norm: Array
    ) -> Array:
        return series(Links.of(data, indices, indptr), rows, jnp.float64(rho), jnp.float64(norm))

    return expanded


@jax_funcify.register(actions.ExponentialByLinks)
def _by_links(op: actions.ExponentialByLinks, **kwargs: object) -> Callable:
    def by_links(data: Array, indices: Array, indptr: Array, *others: Array) -> Array:
        W = Links.of(data, indices, indptr)
        return jax_kernels.exponential_by_links(W, *map(jnp.asarray, others))

    return by_links


@jax_funcify.register(actions.Deferred)
def _deferred(op: actions.Deferred, node: Apply, **kwargs: object) -> Callable:
    value = jnp.asarray(op.make(), dtype=node.outputs[0].type.dtype)
    return lambda: value
