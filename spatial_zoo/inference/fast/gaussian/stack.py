"""Several components as one Normal vector w, whose prior precision is sparse and block diagonal.

Each component is the sum of one or more GMRFs, each multiplied by a gain that includes its sigma.
w holds those GMRFs at unit scale, end to end, which is the non-centred form. Its precision is then
free of every sigma, and stays well conditioned as one of them nears zero. A summand may also
have a sparse filter, which "gains times w" includes.

A `Stack` lays w out. A `PlacedStack` puts its prior into the sparsity pattern of the posterior
precision, adds what the data say and factorises the sum, which gives a `StackPosterior`. A
`Projection`, in `projections`, then reads linear combinations from that, such as the sum in each
row.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from spatial_zoo.inference.fast.gaussian import budget
from spatial_zoo.inference.fast.gaussian.gains import DiagonalGains, Gains, SparseGains
from spatial_zoo.latent import Component
from spatial_zoo.latent.gmrf import Point, Summand
from spatial_zoo.linalg.congruence import Congruence
from spatial_zoo.linalg.constraints import RIDGE, ConstrainedFactors, Constraints
from spatial_zoo.linalg.factors import Pattern, SparseFactors
from spatial_zoo.linalg.patterns import pattern_of, positions_in
from spatial_zoo.processes import NUMERIC

#: The error of an approximate precision is estimated from this many draws.
PROBES = 32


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

    @cached_property
    def filters(self) -> sparse.csr_array | None:
        """The nonzeros of the matrix of gains, unless it is diagonal."""
        if all(block.summand.filter is None for block in self.blocks):
            return None
        each = [sparse.eye_array(self.lead)]
        for block in self.blocks:
            own = block.summand.filter
            each.append(sparse.eye_array(block.size) if own is None else own.structure)
        return sparse.block_diag(each, format="csr")

    def gain_matrix(self, point: Point) -> sparse.csr_array:
        """Return that matrix, whose rows are those of the filters times their gains."""
        structure, entries = cast(sparse.csr_array, self.filters), [np.ones(self.lead)]
        for component, (gmrf, _, own) in self.blocks:
            entries.append(np.ones(gmrf.size) if own is None else own.entries(component.own(point)))
        values = np.concatenate(entries) * np.repeat(self.gains(point), np.diff(structure.indptr))
        return sparse.csr_array((values, structure.indices, structure.indptr), structure.shape)

    def exact_values(self, point: Point, X: np.ndarray) -> np.ndarray:
        """Return gains times columns of w, with the matrices that the filters stand for."""
        values = X.copy()
        for (component, summand), start in zip(self.blocks, self._starts, strict=False):
            if summand.filter is not None:
                own = slice(start, start + summand.gmrf.size)
                values[own] = summand.filter.exactly(component.own(point), X[own])
        return self.gains(point)[:, None] * values


class StackPrior(NamedTuple):
    """The prior of a `Stack` at one point of the hyperparameters."""

    #: The precision, at the cells of a pattern.
    entries: np.ndarray
    log_det: float
    gains: Gains


class PlacedStack:
    """A `stack` in a posterior, where the data's precision of gains times w has `data_links`.

    `pattern` is that of the precision of w. `data_pattern` is that of the matrices of gains times
    w, and is the same one if the gains are diagonal.
    """

    def __init__(self, stack: Stack, data_links: sparse.csr_array) -> None:
        self.stack, filters = stack, stack.filters
        self._congruence: Congruence | None = None
        if filters is None:
            links = stack.structure + data_links
            self.pattern = self.data_pattern = pattern_of(links)
        else:
            data_links = data_links + sparse.eye_array(stack.size)
            links = stack.structure + filters.T @ (data_links @ filters)
            self.pattern, self.data_pattern = pattern_of(links), Pattern(data_links)
            budget.check_flops(self.pattern.flops)
            self._congruence = Congruence(filters, self.data_pattern.cells, self.pattern.cells)
        self.constraints = stack.constraints.for_precision(links)
        self._cells = self.data_pattern.cells
        self._cell_count = len(self.pattern.cells[0])
        structure = stack.structure.tocoo()
        self._upper = np.flatnonzero(structure.row <= structure.col)
        self._positions = positions_in(self.pattern, *(x[self._upper] for x in structure.coords))

    def _gains(self, point: Point) -> Gains:
        if self._congruence is None:
            return DiagonalGains(self.stack.gains(point), self._cells)
        return SparseGains(self.stack.gain_matrix(point), self._congruence)

    def prior(self, point: Point) -> StackPrior:
        """Return the prior at one point."""
        values, log_det = [np.empty(0)], 0.0
        for component, summand in self.stack.blocks:
            own = component.own(point)
            values.append(summand.gmrf.precision_entries(own))
            log_det += float(summand.gmrf.log_det(own, NUMERIC))
        entries = np.zeros(self._cell_count)
        entries[self._positions] = np.concatenate(values)[self._upper]
        return StackPrior(entries, log_det, self._gains(point))

    def posterior(
        self, prior: StackPrior, from_data: np.ndarray, diagonal: np.ndarray | float = 0.0
    ) -> "StackPosterior":
        """Add to the prior what the data say: entries for gains times w, and a `diagonal` for w."""
        entries = prior.entries + prior.gains.precision(from_data)
        free = self.pattern.factors(entries, self.stack.ridge + diagonal)
        return StackPosterior(ConstrainedFactors(free, self.constraints), prior)


class StackPosterior:
    """The covariance of gains times w, given gamma and the sites. w's precision has `factors`."""

    def __init__(self, factors: ConstrainedFactors, prior: StackPrior) -> None:
        self.factors, self.gains = factors, prior.gains
        #: log|prior precision| - log|posterior precision|.
        self.log_det_ratio = prior.log_det - factors.log_det
        self.size = factors.size + prior.gains.size

    def solve(self, B: np.ndarray) -> np.ndarray:
        """Return the covariance times B."""
        return self.gains.times(self.factors.solve(self.gains.transposed_times(B)))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return columns that are Normal with mean zero and this covariance."""
        return self.gains.times(self.factors.draw(count, rng))

    @cached_property
    def unconstrained_entries(self) -> np.ndarray:
        """The covariance at the cells of the data's pattern, as it would be without constraints."""
        return self.gains.covariance(cast(SparseFactors, self.factors.free).inverse_on_pattern())

    @property
    def lost(self) -> np.ndarray:
        """The matrix V for which imposing the constraints takes V V' from that covariance."""
        return self.gains.times(self.factors.lost.copy())
