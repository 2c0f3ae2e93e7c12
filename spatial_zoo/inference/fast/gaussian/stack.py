"""Several components as one Normal vector w, whose prior precision is sparse and block diagonal.

Each component is the sum of one or more GMRFs, each multiplied by a gain that includes its sigma.
w holds those GMRFs at unit scale, end to end, which is the non-centred form. Its precision is then
free of every sigma, and stays well conditioned as one of them nears zero.

A `Stack` lays w out. A `PlacedStack` puts its prior into the sparsity pattern of the posterior
precision, adds what the data say and factorises the sum, which gives a `StackPosterior`. A
`Projection` then reads linear combinations from that, such as the sum in each row.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from spatial_zoo.latent import Component
from spatial_zoo.latent.gmrf import Point, Summand
from spatial_zoo.linalg.constraints import RIDGE, ConstrainedFactors, Constraints
from spatial_zoo.linalg.factors import SparseFactors
from spatial_zoo.linalg.patterns import AnyPattern, positions_in, row_products
from spatial_zoo.processes import NUMERIC


class Block(NamedTuple):
    """One `summand` of one `component`."""

    component: Component
    summand: Summand

    @property
    def size(self) -> int:
        """The number of its values."""
        return self.summand.gmrf.size

    def gain(self, point: Point) -> np.ndarray:
        """Return what each of its values is multiplied by."""
        gain = point[self.component.scale] * self.summand.gain(self.component.own(point))
        return np.full(self.size, gain)


def blocks_of(components: Sequence[Component]) -> list[Block]:
    """Return every summand of these components."""
    return [Block(own, summand) for own in components for summand in own.gmrf.summands()]


class Stack:
    """The `blocks` of w. Before them stand `lead` other unknowns, which have no prior here."""

    def __init__(self, blocks: Sequence[Block], lead: int = 0) -> None:
        self.blocks, self.lead = blocks, lead
        self._starts = lead + np.cumsum([0, *(block.size for block in blocks)])
        self.size = int(self._starts[-1])
        gmrfs = [block.summand.gmrf for block in blocks]
        before = sparse.csr_array((lead, lead))
        #: The nonzeros of the prior precision.
        self.structure = sparse.block_diag([before, *(g.structure for g in gmrfs)], format="csr")
        self.constraints = Constraints.side_by_side(
            [Constraints.none(lead), *(gmrf.constraints for gmrf in gmrfs)]
        )
        ridges = [0.0, *(RIDGE if gmrf.constraints.count else 0.0 for gmrf in gmrfs)]
        #: What is added to the diagonal, so that an intrinsic block can be factorised.
        self.ridge = np.repeat(ridges, np.diff([0, *self._starts]))

    def projector(self, rows: int) -> sparse.csr_array:
        """Return the matrix that turns gains times w into the blocks' sum in each row."""
        own = (block.component.projector for block in self.blocks)
        return sparse.hstack([sparse.csr_array((rows, 0)), *own], format="csr")

    def totals(self, components: Sequence[Component]) -> sparse.csr_array:
        """Return the matrix that gives these components' values, from gains times all unknowns."""
        matrices = [sparse.csr_array((0, self.size))]
        for component in components:
            pairs = zip(self.blocks, self._starts, strict=False)
            starts = [start for block, start in pairs if block.component is component]
            size = component.gmrf.size
            matrices.append(sum(sparse.eye_array(size, self.size, k=start) for start in starts))
        return sparse.vstack(matrices, format="csr")

    def gains(self, point: Point) -> np.ndarray:
        """Return the gain of each unknown. Those that lead have a gain of one."""
        return np.concatenate([np.ones(self.lead), *(block.gain(point) for block in self.blocks)])


class StackPrior(NamedTuple):
    """The prior of a `Stack` at one point of the hyperparameters."""

    #: The precision, at the cells of a pattern.
    entries: np.ndarray
    log_det: float
    gains: np.ndarray
    #: The product of the two gains at each cell.
    gain_products: np.ndarray


class PlacedStack:
    """A `stack` within the `pattern` of a posterior precision, which has further nonzeros."""

    def __init__(self, stack: Stack, pattern: AnyPattern, constraints: Constraints) -> None:
        self.stack, self.pattern, self.constraints = stack, pattern, constraints
        self._cells = pattern.cells
        structure = stack.structure.tocoo()
        self._upper = np.flatnonzero(structure.row <= structure.col)
        self._positions = positions_in(pattern, *(x[self._upper] for x in structure.coords))

    def prior(self, point: Point) -> StackPrior:
        """Return the prior at one point."""
        values, log_det = [np.empty(0)], 0.0
        for component, (gmrf, _) in self.stack.blocks:
            own = component.own(point)
            values.append(gmrf.precision_entries(own))
            log_det += float(gmrf.log_det(own, NUMERIC))
        rows, columns = self._cells
        entries = np.zeros(len(rows))
        entries[self._positions] = np.concatenate(values)[self._upper]
        gains = self.stack.gains(point)
        return StackPrior(entries, log_det, gains, gains[rows] * gains[columns])

    def posterior(
        self, prior: StackPrior, from_data: np.ndarray, diagonal: np.ndarray | float = 0.0
    ) -> "StackPosterior":
        """Add to the prior what the data say of gains times w: entries, and a `diagonal`."""
        entries = prior.entries + prior.gain_products * from_data
        free = self.pattern.factors(entries, self.stack.ridge + diagonal)
        return StackPosterior(ConstrainedFactors(free, self.constraints), prior)


class StackPosterior:
    """The covariance of gains times w, given gamma and the sites."""

    def __init__(self, factors: ConstrainedFactors, prior: StackPrior) -> None:
        self._factors, self._gain_products = factors, prior.gain_products
        self._gains = prior.gains[:, None]
        #: log|prior precision| - log|posterior precision|.
        self.log_det_ratio = prior.log_det - factors.log_det
        self.size = factors.size + len(prior.gain_products)

    def solve(self, B: np.ndarray) -> np.ndarray:
        """Return the covariance times B."""
        solved = self._factors.solve(self._gains * B)
        solved *= self._gains
        return solved

    def variances(self) -> np.ndarray:
        """Return its diagonal."""
        return self._factors.variances() * self._gains[:, 0] ** 2

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return columns that are Normal with mean zero and this covariance."""
        drawn = self._factors.draw(count, rng)
        drawn *= self._gains
        return drawn

    @cached_property
    def unconstrained_entries(self) -> np.ndarray:
        """The covariance at the cells of the pattern, as it would be without constraints."""
        return cast(SparseFactors, self._factors.free).inverse_on_pattern() * self._gain_products

    @property
    def lost(self) -> np.ndarray:
        """The matrix V for which imposing the constraints takes V V' from that covariance."""
        return self._gains * self._factors.lost


class Projection:
    """A fixed sparse matrix A, each of whose rows has its pairs of nonzeros within a `pattern`."""

    def __init__(self, A: sparse.csr_array, pattern: AnyPattern) -> None:
        self.A, self._transposed = A, A.T
        identity = sparse.eye_array(*A.shape)
        self._is_identity = A.shape[0] == A.shape[1] and (identity != A).nnz == 0
        self._pattern = pattern

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """Return A X, which may be X itself."""
        return X if self._is_identity else self.A @ X

    def back(self, X: np.ndarray) -> np.ndarray:
        """Return A' X, which may be X itself."""
        return X if self._is_identity else self._transposed @ X

    @cached_property
    def _to_entries(self) -> sparse.csc_array:
        return row_products(self._pattern, self.A).T

    @cached_property
    def _to_variances(self) -> sparse.csr_array:
        """The same products, with each cell off the diagonal counted for its mirror image too."""
        rows, columns = self._pattern.cells
        products = self._to_entries.T.copy()
        products.data *= np.where(rows == columns, 1.0, 2.0)[products.indices]
        return products

    def weighted_gram(self, weights: np.ndarray) -> np.ndarray:
        """Return A' diag(weights) A at the cells of the pattern."""
        return self._to_entries @ weights

    def variances(self, posterior: StackPosterior) -> np.ndarray:
        """Return the diagonal of A S A', for the covariance S."""
        if self._is_identity:
            return posterior.variances()
        lost = self.A @ posterior.lost
        return self._to_variances @ posterior.unconstrained_entries - np.vecdot(lost, lost)


class ProjectedCovariance:
    """The `Covariance` of a `projection` of gains times w."""

    def __init__(self, posterior: StackPosterior, projection: Projection) -> None:
        self._posterior, self._projection = posterior, projection
        self.size = posterior.size + projection.A.shape[0]

    def solve(self, B: np.ndarray) -> np.ndarray:
        """Return the covariance times B."""
        return self._projection(self._posterior.solve(self._projection.back(B)))

    def variances(self) -> np.ndarray:
        """Return its diagonal."""
        return self._projection.variances(self._posterior)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return columns that are Normal with mean zero and this covariance."""
        return self._projection(self._posterior.draw(count, rng))
