"""Gaussian Markov random fields: Normal vectors whose precision matrix is sparse."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol, Self, override

import numpy as np
import pandas as pd
from scipy import sparse

from spatial_zoo.aliases import Numbers, Scalar, Values
from spatial_zoo.latent.conditional import BlockGivenRest
from spatial_zoo.linalg.constraints import RIDGE, ConstrainedFactors, Constraints
from spatial_zoo.linalg.patterns import entries_on, ones_where_nonzero, pattern_of
from spatial_zoo.priors.scalars import ScalarPrior
from spatial_zoo.processes import NUMERIC, Algebra

#: One value of each hyperparameter, by name.
type Point = Mapping[str, float]


class Filter(Protocol):
    """A square sparse matrix that depends on the hyperparameters, and stands for a dense one."""

    #: A matrix of ones wherever it can be other than zero, with ascending columns.
    structure: sparse.csr_array

    def entries(self, values: Point) -> np.ndarray:
        """Return its entries, in the order of the `structure`'s."""

    def exactly(self, values: Point, V: np.ndarray) -> np.ndarray:
        """Return the dense matrix times V."""


class Summand(NamedTuple):
    """One part of a field: a `gmrf`, passed through any `filter` and multiplied by a `gain`."""

    gmrf: "GMRF"
    #: From the hyperparameters to one number, or to a number for each value.
    gain: Callable[[Point], Numbers]
    filter: Filter | None = None


@dataclass(frozen=True, eq=False)
class GMRF:
    """Normal(0, Q^-1), with one value for each of the `levels`, given any linear constraints.

    The precision is a sum of fixed sparse matrices, ``Q = sum_j c_j Q_j``, in which only the
    coefficients depend on the hyperparameters. That one form gives the engines their arrays and
    PyMC its graph. The scale sigma is not part of a GMRF: its `Component` adds that.

    A new GMRF defines `terms` and `log_det`. It defines `parameters` and `coefficients` if it has
    hyperparameters, and `constraints` if its precision is singular. It then inherits a draw from
    its prior (`correlate`), and a prediction at new levels (`extended`, then `continued`).
    """

    levels: pd.Index

    #: Its hyperparameters, with their default priors.
    parameters: ClassVar[Mapping[str, ScalarPrior]] = {}
    #: The name that PyMC prints for it.
    label: ClassVar[str] = "GMRF"
    #: Whether Q is the identity, which lets engines take shorter ways.
    independent: ClassVar[bool] = False

    def terms(self) -> Sequence[sparse.sparray]:
        """Return the symmetric matrices Q_j."""
        raise NotImplementedError

    def coefficients(self, values: Mapping[str, Scalar]) -> Sequence[Scalar]:
        """Return each c_j, by arithmetic that works on numbers, arrays and tensors alike."""
        return [1.0]

    def log_det(self, values: Mapping[str, Scalar], on: Algebra) -> Scalar:
        """Return log|Q| within the constraints, with `on.log` in place of NumPy's."""
        raise NotImplementedError

    @cached_property
    def constraints(self) -> Constraints:
        """The linear combinations of its values that are zero."""
        return Constraints.none(self.size)

    def extended(self, new_levels: pd.Index) -> Self:
        """Return the same field with further levels, which come after the present ones."""
        return type(self)(self.levels.append(new_levels))

    @property
    def size(self) -> int:
        """The number of values."""
        return len(self.levels)

    @property
    def rank(self) -> int:
        """The number of dimensions in which it is free."""
        return self.size - self.constraints.count

    def summands(self) -> Sequence[Summand]:
        """Return independent GMRFs whose sum it is, for a field whose own Q is not sparse."""
        return [Summand(self, lambda values: 1.0)]

    @cached_property
    def structure(self) -> sparse.csr_array:
        """A matrix of ones wherever Q can be other than zero, the whole diagonal included."""
        reach = sum(map(abs, self.terms()), sparse.eye_array(self.size))
        return ones_where_nonzero(reach)

    @cached_property
    def _terms_on_structure(self) -> np.ndarray:
        """The entries of each Q_j, in the order of the `structure`'s."""
        return np.array([entries_on(self.structure, term) for term in self.terms()])

    def precision_entries(self, values: Point) -> np.ndarray:
        """Return the entries of Q, in the order of the `structure`'s."""
        return np.array(self.coefficients(values)) @ self._terms_on_structure

    def precision(self, values: Point) -> sparse.csr_array:
        """Return Q."""
        structure = self.structure
        arrays = self.precision_entries(values), structure.indices, structure.indptr
        return sparse.csr_array(arrays, structure.shape)

    def correlate(self, values: Point, noise: np.ndarray) -> np.ndarray:
        """Turn a vector of standard Normal `noise`, one for each level, into a draw."""
        pattern = pattern_of(self.structure)
        ridge = RIDGE if self.constraints.count else 0.0
        factors = pattern.factors(pattern.entries(self.precision(values)), ridge)
        free = factors.correlate(np.array(noise[:, None], dtype=float))
        return ConstrainedFactors(factors, self.constraints).conditioned(free)[:, 0]

    def continued(self, values: Values, known: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Draw the last levels given the `known` first ones, with a row for each draw.

        Standard Normal `noise` gives draws, and zeros give the conditional means. The constraints
        are not imposed again: the known levels obey them already, and would leave no freedom.
        """
        count, first_new = known.shape
        coefficients = [np.zeros(count) + c for c in self.coefficients(values)]
        pairs = list(zip(coefficients, map(sparse.csr_array, self.terms()), strict=True))
        # The draws are independent, so all of them are solved as the blocks of one sparse system.
        precision = sum(
            sparse.kron(sparse.diags_array(c), Q[first_new:, first_new:]) for c, Q in pairs
        )
        pull = -np.sum([c[:, None] * (known @ Q[:first_new, first_new:]) for c, Q in pairs], axis=0)
        drawn = BlockGivenRest(precision).draw(pull.reshape(-1, 1), noise.reshape(-1, 1))
        return drawn.reshape(noise.shape)


class IID(GMRF):
    """Independent standard Normal values, such as the intercepts of a term (1|g)."""

    label = "Normal"
    independent = True

    @override
    def terms(self) -> Sequence[sparse.sparray]:
        return [sparse.eye_array(self.size, format="csr")]

    @override
    def log_det(self, values: Mapping[str, Scalar], on: Algebra = NUMERIC) -> Scalar:
        return 0.0

    @override
    def correlate(self, values: Point, noise: np.ndarray) -> np.ndarray:
        return noise

    @override
    def continued(self, values: Values, known: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return noise
