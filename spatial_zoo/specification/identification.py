"""Notice a graph from which the data cannot learn rho.

If every place is linked to all others, or to all others of a group that has its own dummy, then W
does the same to every residual: it multiplies it by one number. A change of rho then does what a
change of sigma does, and the determinant and the priors alone decide it.
"""

import numpy as np

from spatial_zoo.errors import DataWarning, warn
from spatial_zoo.processes import Process
from spatial_zoo.specification.equation import Equation
from spatial_zoo.specification.spec import Specification

_PROBES = 3
_FEW = 10


def _only_rescales(process: Process, equation: Equation) -> bool:
    n, k = equation.Z.shape
    W = process.W
    # There is a dummy for each group, so a group has at least n / k places.
    if W.csr.nnz < n * (n / k - 1) / 2 or n - k < 2:
        return False
    v = equation.residuals(np.random.default_rng(0).standard_normal((n, _PROBES)))
    lag = equation.residuals(W.csr @ v)
    size = np.linalg.norm(lag)
    if size < 1e-8 * W.norm * np.linalg.norm(v):
        return True
    # Among few residuals, chance alone can give a cosine near -1.
    return np.vdot(v, lag) / (np.linalg.norm(v) * size) < (-0.9 if n - k >= _FEW else -0.9999)


def warn_if_unidentified(spec: Specification) -> None:
    """Warn of each rho that the graph and the columns leave undetermined."""
    if spec.spatial.learned is not None or spec.spatial.nest is not None:
        return
    for name, process in spec.processes.items():
        if _only_rescales(process, spec.equation):
            warn(
                f"The data cannot tell {name} from sigma in {spec.model_type.name}: the graph "
                "links every pair of places or nearly, over the whole map or within groups that "
                f"have dummies of their own. Neither {name} nor the model's probability means "
                "anything. Use fewer neighbours (check the unit of a distance band), or leave the "
                "dummies out.",
                DataWarning,
            )
