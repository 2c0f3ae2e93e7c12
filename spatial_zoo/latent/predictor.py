"""The linear predictor, Z beta + sum_k B_k a_k, for every engine and every reader of a fit."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from spatial_zoo.aliases import Values
from spatial_zoo.latent.component import Component


@dataclass(frozen=True, eq=False)
class Predictor:
    """The columns `Z`, and the projector of each component by its name, for some rows."""

    Z: np.ndarray
    projectors: Mapping[str, sparse.csr_array]

    @classmethod
    def of(cls, Z: np.ndarray, components: Iterable[Component]) -> Self:
        """Return the predictor with these columns and components."""
        return cls(Z, {component.name: component.projector for component in components})

    def __call__(self, values: Values) -> np.ndarray:
        """Return the predictor, rows by draws. One draw, without a first axis, gives a vector.

        The `values` may hold more than it has columns for: the coefficients of a dynamic panel's
        past, or levels that only other rows have. Those come last, and are left out.
        """
        total = self.Z @ values["beta"][..., : self.Z.shape[1]].T
        for name, projector in self.projectors.items():
            total += projector @ values[name][..., : projector.shape[1]].T
        return total

    def of_components(self, values: Values) -> np.ndarray:
        """Return the predictor without Z beta."""
        return type(self)(self.Z[:, :0], self.projectors)(values)

    def rows(self, chosen: np.ndarray | slice) -> Self:
        """Return the predictor of some of the rows."""
        return self.mapped(lambda matrix: matrix[chosen])

    def filtered(self, A: sparse.sparray) -> Self:
        """Return the predictor whose value is A times this one's."""
        return self.mapped(lambda matrix: A @ matrix)

    def mapped(self, function: Callable) -> Self:
        """Return the predictor after a linear `function` of its rows, which must keep sparsity."""
        projectors = {name: sparse.csr_array(function(B)) for name, B in self.projectors.items()}
        return type(self)(function(self.Z), projectors)
