"""A rewrite of exp(rho W) v for when only rho varies, and the loading of the backends' forms."""

from importlib import import_module

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph import Apply, Constant, FunctionGraph, node_rewriter
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.tensor.rewriting.basic import register_specialize
from wrapt import register_post_import_hook

from spatial_zoo.linalg.series import STEP, TOLERANCE, taylor_terms
from spatial_zoo.ops.actions import Expanded, Exponential, as_csr

_DEGREE = taylor_terms(STEP, TOLERANCE)


def expansion(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, v: np.ndarray, norm: np.ndarray
) -> np.ndarray | None:
    """Return the rows (W / norm)^j v that `Expanded` takes, if v is a vector and W is not zero."""
    if v.ndim != 1 or not norm:
        return None
    W, rows = as_csr(data, indices, indptr) / norm, [v]
    for _ in range(_DEGREE):
        rows.append(W @ rows[-1])
    return np.array(rows)


@register_specialize
@node_rewriter([Exponential])
def precompute_columns(fgraph: FunctionGraph, node: Apply) -> list | None:
    """Store the columns (W / norm)^j v, if W and the vector v are constants."""
    *arrays, v, rho, norm = node.inputs
    fixed = [value.data for value in (*arrays, v, norm) if isinstance(value, Constant)]
    if len(fixed) < 5 or isinstance(rho, Constant) or getattr(node.op, "transpose", False):
        return None
    if (rows := expansion(*fixed)) is None:
        return None
    return [Expanded()(*arrays, pt.constant(rows), rho, norm)]


@graph_rewriter
def load_jax_forms(fgraph: FunctionGraph) -> None:
    """Change nothing. Every graph passes here on its way to JAX, and none else need import JAX."""
    import_module("spatial_zoo.ops.jax_dispatch")


optdb.register("spatial_zoo_load_jax_forms", load_jax_forms, "jax", position=0)
# numba must know the Ops even with every rewrite off, so their forms follow PyTensor's own.
register_post_import_hook(
    lambda _: import_module("spatial_zoo.ops.dispatch"), "pytensor.link.numba.dispatch"
)
