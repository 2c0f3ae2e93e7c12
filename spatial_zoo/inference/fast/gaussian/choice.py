"""Choose the Gaussian algebra for a model."""

import numpy as np

from spatial_zoo.inference.fast.gaussian.algebra import GaussianAlgebra
from spatial_zoo.inference.fast.gaussian.by_components import ComponentAlgebra, row_noise
from spatial_zoo.inference.fast.gaussian.by_equation import EquationAlgebra
from spatial_zoo.inference.fast.result import UnsuitedError
from spatial_zoo.latent.spatial import DenseField
from spatial_zoo.specification.spec import Specification

# A field whose precision has no zeros takes too long past this many places.
_MOST_DENSE_PLACES = 1_500


def algebra_for(spec: Specification, centre: np.ndarray) -> GaussianAlgebra:
    """Return the algebra of a model whose field is near `centre`."""
    if spec.equation.lag.dependent:
        return EquationAlgebra(spec, centre)
    # An observed field fixes the sum of its components, unless noise lies between them.
    if not spec.unknown.all() and row_noise(spec) is None:
        return EquationAlgebra(spec, centre)
    field = spec.spatial.field.gmrf
    if isinstance(field, DenseField) and field.size > _MOST_DENSE_PLACES:
        raise UnsuitedError(
            f"a MESS has no sparse precision, and {field.size:,} places are too many for dense "
            "algebra"
        )
    return ComponentAlgebra(spec, centre)
