"""What the Gaussian algebras share: the layout of the unknowns, and ways to read them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from spatial_zoo.aliases import Numbers, Values
from spatial_zoo.inference.fast.gaussian.latent_gaussian import LatentGaussian, Sites
from spatial_zoo.latent.gmrf import Point
from spatial_zoo.processes import NUMERIC
from spatial_zoo.specification.spec import Specification


class GaussianAlgebra:
    """The part of the work that does not depend on the hyperparameters. One thread may use it.

    The variables other than beta lie end to end in one vector x. First comes the field, less a
    rough `centre`, in each row where it is a variable. The values of each component follow.

    ====================================  =====================  ===========================
    model                                 rows with sites        rows whose field is in x
    ====================================  =====================  ===========================
    A latent field, one row in a place    All                    All
    Rows that share places                All                    None: the predictor gives it
    A Normal response that is the field   The missing ones       The missing ones
    Heavy tails beside components         All                    None: it is observed
    ====================================  =====================  ===========================
    """

    #: The floating-point operations of one factorisation, by which loops set their budgets.
    flops: float
    #: What `refined` last measured, if exp(rho W) can be approximated in it.
    exponential_error: float | None = None

    def __init__(self, spec: Specification, centre: np.ndarray) -> None:
        self.spec = spec
        self.centre = centre
        #: The rows whose field is in x.
        self.stored_rows = np.flatnonzero(spec.stored_rows)
        self.site_count = int(spec.unknown.sum())
        #: Where each component's values are in x.
        self._slices: dict[str, slice] = {}
        start = len(self.stored_rows)
        for component in spec.components:
            self._slices[component.name] = slice(start, start + component.gmrf.size)
            start += component.gmrf.size
        #: The model's equation, with gamma as its coefficients.
        self._in_gamma = replace(spec.equation, Z=spec.equation.orthogonal[0])

    def given(self, values: Values, sites: Sites) -> LatentGaussian:
        """Return the distribution at one draw of the hyperparameters."""
        return self._given({name: float(value[0]) for name, value in values.items()}, sites)

    def _given(self, point: Point, sites: Sites) -> LatentGaussian:
        raise NotImplementedError

    def error(self, point: Point, sites: Sites) -> float:
        """Estimate the log likelihood's error at a point, or the relative one of x if greater."""
        return 0.0

    def refined(self, values: Values, weights: np.ndarray, sites: Sites, tolerance: float) -> bool:
        """Measure the error over weighted draws of the hyperparameters, with typical `sites`.

        If that is above the `tolerance`, turn to a closer approximation and return True. Whatever
        was computed before must then be computed again.
        """
        return False

    @contextmanager
    def only_probing(self) -> Iterator[None]:
        """Meanwhile, raise `LinAlgError` at a point that would need a closer approximation."""
        yield

    def _components(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return {name: x[:, own] for name, own in self._slices.items()}

    def change_at_sites(self, values: Values, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return how the field at the sites changes, for rows of changes of gamma and of x.

        `values` is one draw of the hyperparameters.
        """
        if len(self.stored_rows):
            return x[:, : self.site_count]
        return self._in_gamma.predictor(self._components(x) | {"beta": gamma}).T

    def at_sites(self, values: Values, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return a latent field less its centre at the sites, for rows of gamma and of x."""
        change = self.change_at_sites(values, gamma, x)
        return change if len(self.stored_rows) else change - self.centre

    def from_sites(self, values: Values, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn rows of slopes in the field at the sites into slopes in gamma and in x."""
        predictor = self._in_gamma.predictor
        if len(self.stored_rows):
            in_gamma = np.zeros((len(slopes), predictor.Z.shape[1]))
            others = sum(component.gmrf.size for component in self.spec.components)
            return in_gamma, np.pad(slopes, ((0, 0), (0, others)))
        in_x = [slopes @ predictor.projectors[name] for name in self._slices]
        return slopes @ predictor.Z, np.hstack(in_x)

    def spatial_errors(self, rho: Numbers, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the errors u of a latent field, places by draws, for rows of gamma and of x."""
        field = x[:, : len(self.stored_rows)] + self.centre[self.stored_rows]
        values = self._components(x) | {"beta": gamma}
        errors = self._in_gamma.spatial_errors(rho, np.ascontiguousarray(field.T), values)
        return np.ascontiguousarray(errors)

    def constrained(self, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Make rows of x, which are overwritten, obey the constraints that they nearly obey."""
        for term in self.spec.spatial.terms:
            if (constraints := term.gmrf.constraints).count:
                own = self._slices[term.name]
                x[:, own] = constraints.project(x[:, own].T).T
        if not self.spec.model_type.error.proper:
            error = self.spec.equation.error
            scaled = NUMERIC.scale(error.scale, self.spatial_errors(0.0, gamma, x))
            excess = NUMERIC.scale(error.inverse_scale, scaled - error.confined(scaled))
            x[:, : len(excess)] -= excess.T
        return x

    def variables(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Split rows of x into the model's variables, which overwrite it and share its memory."""
        found = {}
        if count := len(self.stored_rows):
            x[:, :count] += (self.centre + self.spec.likelihood.shift)[self.stored_rows]
            found[self.spec.likelihood.unknown] = x[:, :count]
        return found | self._components(x)
