"""Choose the Gaussian algebra for a model."""

import numpy as np

from spatial_zoo.inference.fast.gaussian.algebra import GaussianAlgebra
from spatial_zoo.inference.fast.gaussian.by_components import ComponentAlgebra, row_noise
from spatial_zoo.inference.fast.gaussian.by_equation import EquationAlgebra
from spatial_zoo.inference.fast.gaussian.by_innovations import InnovationAlgebra
from spatial_zoo.inference.fast.gaussian.degrees import RationalDegrees, SeriesDegrees
from spatial_zoo.specification.spec import Specification


def _lacks_sparsity_through_mess(spec: Specification) -> bool:
    """Say whether a MESS, and nothing else, keeps the unknowns' precision from being sparse."""
    lag, error = spec.equation.lag, spec.equation.error
    if lag.dependent:
        # The lag acts on the field alone, so it is no obstacle where all of that is observed.
        return not lag.markov and not error.dependent and error.markov and bool(spec.unknown.any())
    return error.proper and not error.bounded and error.dependent


def algebra_for(spec: Specification, centre: np.ndarray, exact: bool = False) -> GaussianAlgebra:
    """Return the algebra of a model whose field is near `centre`.

    Unless it must be `exact`, that of a MESS may be a sparse approximation.
    """
    if not (spec.likelihood.gaussian or spec.likelihood.latent):
        return InnovationAlgebra(spec, centre)
    if not exact and _lacks_sparsity_through_mess(spec):
        return (RationalDegrees if spec.unknown.all() else SeriesDegrees)(spec, centre)
    if spec.equation.lag.dependent:
        return EquationAlgebra(spec, centre)
    # An observed field fixes the sum of its components, unless noise lies between them.
    if not spec.unknown.all() and row_noise(spec) is None:
        return EquationAlgebra(spec, centre)
    return ComponentAlgebra(spec, centre)
