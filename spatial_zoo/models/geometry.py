"""Well-shaped coordinates for beta, which change how fast NUTS moves and never what it targets.

Raw coefficients are strongly correlated with each other and with rho. So the sampler works on beta
minus its approximate mean given the other parameters, times an approximate root of its
precision: see `ops.distributions.Whiten`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from spatial_zoo.models.field import Field
from spatial_zoo.ops.distributions import Parameters, data
from spatial_zoo.ops.symbolic import SYMBOLIC
from spatial_zoo.processes import NUMERIC


@dataclass(frozen=True)
class Geometry:
    """The data say roughly that ``root @ beta`` is `target` plus standard Normal noise.

    `level` is the factor by which the other parameters scale the precision of its first entry.
    """

    root: np.ndarray
    target: Any
    level: Any = None

    def with_prior(self, mean: Any, prior_root: np.ndarray) -> dict[str, Any]:
        """Return the inputs of `Whiten`, given a Normal prior's mean and root precision."""
        k = len(self.root)
        stacked, root = np.linalg.qr(np.vstack([self.root, prior_root]))
        inverse = np.linalg.inv(root)
        shift = (data(inverse @ stacked[:k].T) * self.target).sum(axis=1)
        shift += (data(inverse @ stacked[k:].T @ prior_root) * mean).sum(axis=1)
        stretch = pt.ones(k)
        if self.level is not None:
            share = data(stacked[0, 0] ** 2)
            stretch = stretch[0].set((share * self.level + 1 - share + 1e-12) ** -0.5)
        return {"root": data(root), "inverse": data(inverse), "shift": shift, "stretch": stretch}


def given_field(field: Field, p: Parameters, values: np.ndarray) -> Geometry:
    """Return the geometry when the field is known to be, or to be near, `values`."""
    structure = field.spec.layout.typical
    (U, R), estimate = structure.orthogonal, structure.least_squares(values)
    (lag, error), (_, rho, rho_error) = field.processes(p), field.rhos(p)
    noise = np.sqrt(np.mean(NUMERIC.scale(error.scale, values - U @ estimate) ** 2))
    noise = max(noise, 1e-9 * np.abs(values).max()) or 1.0
    target, level = data(estimate), None
    if lag.dependent:
        filtered = lag.apply(rho, data(values), SYMBOLIC)
        target = (filtered if error.scale is None else filtered * error.scale**2) @ data(U)
    if error.dependent:
        # The level is ever less well known as the errors' dependence grows: a funnel.
        level = error.quadratic(rho_error, data(U[:, 0].copy()), SYMBOLIC)
    return Geometry(R / noise, target / data(noise), level)
