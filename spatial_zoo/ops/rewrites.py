"""A graph rewrite: exp(rho W) v needs no sparse product when only rho varies."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, FunctionGraph, node_rewriter
from pytensor.tensor.rewriting.basic import register_specialize

from spatial_zoo.linalg.series import STEP, TOLERANCE, taylor_terms
from spatial_zoo.ops.actions import Expanded, Exponential, as_csr

_DEGREE = taylor_terms(STEP, TOLERANCE)


@register_specialize
@node_rewriter([Exponential])
def precompute_columns(fgraph: FunctionGraph, node: Apply) -> list | None:
    """Store the columns (W / norm)^j v, if W and the vector v are constants."""
    *arrays, v, rho, norm = inputs = node.inputs
    fixed = [value.data for value in (*arrays, v, norm) if isinstance(value, Constant)]
    transposed = getattr(node.op, "transpose", False)
    if (
        len(fixed) < 5
        or isinstance(rho, Constant)
        or v.type.ndim != 1
        or transposed
        or not fixed[4]
    ):
        return None
    W, columns = as_csr(*fixed[:3]) / fixed[4], [fixed[3]]
    for _ in range(_DEGREE):
        columns.append(W @ columns[-1])
    return [Expanded()(*inputs[:3], pt.constant(np.array(columns)), rho, norm)]
