"""The errors of a spatial process, as a GMRF."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import override

import numpy as np
import pandas as pd
from scipy import sparse

from spatial_zoo.aliases import Scalar
from spatial_zoo.latent.gmrf import GMRF, IID, Point, Summand
from spatial_zoo.linalg.constraints import Constraints
from spatial_zoo.linalg.laplacian import Laplacian
from spatial_zoo.processes import NUMERIC, Algebra, Process
from spatial_zoo.processes.laplacian import Intrinsic


def quadratic_nodes(process: Process) -> list[float]:
    """Return three values of rho, between which a quadratic in rho is interpolated exactly."""
    if not process.dependent:
        return [0.0]
    low, high = map(float, process.bounds)
    return [low, high / 2, high]


def lagrange_weights(nodes: Sequence[float], x: Scalar) -> list[Scalar]:
    """Return the weights that give a polynomial at x from its values at the `nodes`."""
    return [math.prod((x - b) / (a - b) for b in nodes if b != a) for a in nodes]


@dataclass(frozen=True, eq=False)
class SpatialField(GMRF):
    """u / sigma for a SAR or CAR `process`, whose rho is the hyperparameter named `rho_name`.

    Its precision is at most quadratic in rho, so the terms are the precisions at three values.
    """

    process: Process
    rho_name: str | None

    def rho(self, values: Mapping[str, Scalar]) -> Scalar:
        """Pick rho out of the hyperparameters. It is zero for a process without one."""
        return 0.0 if self.rho_name is None else values[self.rho_name]

    @override
    def terms(self) -> Sequence[sparse.sparray]:
        identity = sparse.eye_array(self.size, format="csr")
        return [self.process.precision(rho, identity) for rho in quadratic_nodes(self.process)]

    @override
    def coefficients(self, values: Mapping[str, Scalar]) -> Sequence[Scalar]:
        return lagrange_weights(quadratic_nodes(self.process), self.rho(values))

    @override
    def log_det(self, values: Mapping[str, Scalar], on: Algebra = NUMERIC) -> Scalar:
        return 2 * self.process.log_det(np.asarray(self.rho(values)), on)

    @override
    def correlate(self, values: Point, noise: np.ndarray) -> np.ndarray:
        return self.process.solve(self.rho(values), noise)


class DenseField(SpatialField):
    """The field of a process whose precision has no zeros, such as MESS."""

    @cached_property
    @override
    def structure(self) -> sparse.csr_array:
        return sparse.csr_array(np.ones((self.size, self.size)))

    @override
    def precision_entries(self, values: Point) -> np.ndarray:
        return self.process.precision(self.rho(values), np.eye(self.size)).ravel()


@dataclass(frozen=True, eq=False)
class Besag(GMRF):
    """Besag's intrinsic field: its precision is a `laplacian`, and each part sums to zero."""

    laplacian: Laplacian

    @override
    def terms(self) -> Sequence[sparse.sparray]:
        return [self.laplacian.R.csr]

    @override
    def log_det(self, values: Mapping[str, Scalar], on: Algebra = NUMERIC) -> Scalar:
        return self.laplacian.log_det

    @cached_property
    @override
    def constraints(self) -> Constraints:
        return Constraints.sum_to_zero(self.laplacian.parts)


@dataclass(frozen=True, eq=False)
class IntrinsicField(SpatialField):
    """An ICAR or BYM2 field: sqrt(share) times Besag's field, plus sqrt(1 - share) times noise.

    The precision of the sum is dense, so the engines work with the two summands.
    """

    process: Intrinsic

    @override
    def summands(self) -> Sequence[Summand]:
        process = self.process
        unit = 1.0 if process.scale is None else 1 / process.scale

        def share(values: Point) -> float:
            return process.share(self.rho(values))

        besag = Besag(self.levels, process.laplacian)
        smooth = Summand(besag, lambda values: unit * math.sqrt(share(values)))
        noise = Summand(IID(self.levels), lambda values: unit * math.sqrt(1 - share(values)))
        return [smooth, noise] if process.proper else [smooth]


def field_of(process: Process, rho_name: str | None) -> SpatialField:
    """Return the GMRF of a process's errors."""
    places = pd.RangeIndex(process.W.n)
    if isinstance(process, Intrinsic):
        return IntrinsicField(places, process, rho_name)
    kind = SpatialField if process.markov else DenseField
    return kind(places, process, rho_name)
