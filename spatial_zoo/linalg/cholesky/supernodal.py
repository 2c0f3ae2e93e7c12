"""A factor stored as dense panels, so that BLAS does nearly all of the work."""

from dataclasses import dataclass
from typing import override

import numpy as np
from scipy import sparse

from spatial_zoo.aliases import Numbers
from spatial_zoo.linalg.cholesky import panel_kernels as kernels
from spatial_zoo.linalg.cholesky import solves
from spatial_zoo.linalg.cholesky.base import Layout, SparseFactors
from spatial_zoo.linalg.cholesky.elimination import (
    Tree,
    owners_of,
    positions_in,
    reordered_cells,
    within_runs,
)
from spatial_zoo.linalg.cholesky.panel_kernels import Structure
from spatial_zoo.linalg.cholesky.schedule import Levels, Schedule

# In sharing out work, a step costs this many flops in calls, and this many for each entry moved.
_CALL_FLOPS = 10_000
_MOVE_FLOPS = 30
# Two threads share the inverse of a supernode above the subtrees if it is at least this wide.
_SHARED_WIDTH = 64


def _panel_rows(
    bounds: np.ndarray, starts: np.ndarray, rows: np.ndarray, nodes: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Return which row of its supernode's panel each of the factor's `wanted` rows is."""
    n = bounds[-1]
    below = np.searchsorted(owners_of(starts) * n + rows, nodes * n + wanted)
    below += (np.diff(bounds) - starts[:-1])[nodes]
    return np.where(wanted < bounds[nodes + 1], wanted - bounds[nodes], below)


def _structure_of(tree: Tree) -> Structure:
    rows, starts = tree.rows_below()
    bounds, widths = tree.bounds, np.diff(tree.bounds)
    sources, targets = owners_of(starts), owners_of(bounds)[rows]
    firsts = np.flatnonzero(np.diff(sources, prepend=-1) | np.diff(targets, prepend=-1))
    sources, targets = sources[firsts], targets[firsts]
    heights = starts[sources + 1] - firsts
    onward = rows[np.repeat(firsts, heights) + within_runs(heights)]
    relative = _panel_rows(bounds, starts, rows, np.repeat(targets, heights), onward)
    return Structure(
        bounds=bounds,
        offsets=np.append(0, np.cumsum(widths * (widths + tree.counts))),
        starts=starts,
        first_blocks=np.searchsorted(firsts, starts),
        rows=rows,
        targets=targets,
        block_starts=np.append(firsts, len(rows)),
        relative_starts=np.append(0, np.cumsum(heights)),
        relative=relative.astype(np.int32),
    )


def _factorising(
    structure: Structure, tree: Levels, of_blocks: np.ndarray, of_finish: np.ndarray
) -> Schedule:
    """A block goes to its target within their subtree, or in the stage after its source's."""
    nodes, sources = np.arange(len(of_finish)), owners_of(structure.first_blocks)
    of_sources = np.where(tree.levels[structure.targets] > 0, tree.levels[sources] + 1, 0)
    blocks = np.append(np.arange(len(sources)), np.full(len(nodes), -1))
    steps = np.column_stack([np.append(sources, nodes), blocks])
    targets = np.append(structure.targets, nodes)
    stages, work = np.append(of_sources, tree.levels), np.append(of_blocks, of_finish)
    order = np.argsort(targets, kind="stable")
    return Schedule.of(steps[order], stages[order], tree.roots[targets[order]], work[order])


def _inverting(
    widths: np.ndarray, tree: Levels, of_products: np.ndarray, of_finish: np.ndarray
) -> Schedule:
    """From the roots down, each level has a stage for its products and one to finish them."""
    everyone = np.arange(len(widths))
    halved = everyone[(tree.levels > 0) & (widths >= _SHARED_WIDTH)]
    middles = np.zeros_like(widths)
    middles[halved] = widths[halved] // 2
    steps = np.vstack(
        [
            np.column_stack([halved, np.zeros_like(halved), middles[halved]]),
            np.column_stack([everyone, middles, widths]),
            np.column_stack([everyone, np.zeros((len(widths), 2), np.int64)]),
        ]
    )
    nodes, first, last = steps[np.argsort(-steps[:, 0], kind="stable")].T
    finishing, above = first == last, tree.levels[nodes] > 0
    stages = (finishing & above) - 2 * tree.levels[nodes]
    groups = 2 * tree.roots[nodes] + (first > 0)
    work = np.where(finishing, of_finish[nodes], (of_products / widths)[nodes] * (last - first))
    # Each step takes about twice the work of its like in the factorisation.
    return Schedule.of(np.column_stack([nodes, first, last]), stages, groups, 2 * work)


def _schedules(structure: Structure, parents: np.ndarray) -> tuple[Schedule, Schedule]:
    """Return the steps of the factorisation, and those of the selected inverse."""
    widths, counts = np.diff(structure.bounds), np.diff(structure.starts)
    sources = owners_of(structure.first_blocks)
    of_blocks = _CALL_FLOPS + _block_sizes(structure) * (2.0 * widths[sources] + _MOVE_FLOPS)
    of_finish = 3 * _CALL_FLOPS + 2.0 * widths**2 * (widths + counts)
    of_products = np.bincount(sources, of_blocks, len(widths))
    tree = Levels.of(parents, of_finish + of_products)
    return (
        _factorising(structure, tree, of_blocks, of_finish),
        _inverting(widths, tree, of_products, of_finish),
    )


def _block_sizes(structure: Structure) -> np.ndarray:
    """Return how many entries of its target each block touches."""
    return np.diff(structure.relative_starts) * np.diff(structure.block_starts)


@dataclass(frozen=True)
class Panels(Layout):
    """One dense panel for each supernode, as `panel_kernels` describes them."""

    structure: Structure
    factorising: Schedule
    inverting: Schedule
    #: The most entries of its target that one block touches.
    largest_block: int

    @classmethod
    def of(cls, upper: sparse.csc_array, columns: Tree) -> "Panels":
        """Return the layout that groups the columns of this tree."""
        tree = Tree.of(upper, *columns.supernodes())
        structure, positions = _structure_of(tree), positions_in(tree.order)
        bounds, offsets = structure.bounds, structure.offsets
        column, row = reordered_cells(upper, tree.order)
        nodes = owners_of(bounds)[column]
        of_cells = _panel_rows(bounds, structure.starts, structure.rows, nodes, row)
        of_cells *= np.diff(bounds)[nodes]
        of_cells += (offsets - bounds)[nodes] + column
        factorising, inverting = _schedules(structure, tree.parents)
        return cls(
            order=tree.order,
            positions=positions,
            of_cells=of_cells,
            of_diagonal=of_cells[upper.indptr[1:] - 1],
            size=int(offsets[-1]),
            flops=columns.flops,
            structure=structure,
            factorising=factorising,
            inverting=inverting,
            largest_block=int(_block_sizes(structure).max(initial=0)),
        )

    @override
    def factors(self, entries: np.ndarray, diagonal: Numbers) -> "SupernodalFactors":
        return SupernodalFactors(self, self.filled(entries, diagonal))

    @override
    def below_diagonal(self, values: np.ndarray) -> sparse.sparray:
        bounds, starts, n = self.structure.bounds, self.structure.starts, len(self.order)
        # The panels' rows lie end to end. Each is a run of columns, in one row of the factor.
        nodes = np.append(owners_of(bounds), owners_of(starts))
        by_panel = np.argsort(nodes, kind="stable")
        rows, nodes = np.append(np.arange(n), self.structure.rows)[by_panel], nodes[by_panel]
        widths = np.diff(bounds)[nodes]
        columns = (np.repeat(bounds[nodes], widths) + within_runs(widths)).astype(np.int32)
        rows = np.repeat(rows.astype(np.int32), widths)
        below = rows > columns
        return sparse.coo_array((values[below], (rows[below], columns[below])), (n, n))


class SupernodalFactors(SparseFactors):
    """K = R R', with R in panels."""

    layout: Panels

    def __init__(self, layout: Panels, values: np.ndarray) -> None:
        def take(steps: np.ndarray) -> None:
            work, status = np.empty(layout.largest_block), np.zeros(1, np.int64)
            kernels.factorise(layout.structure, steps, values, work, status)

        layout.factorising.run(take)
        self._values = values
        with np.errstate(divide="ignore", invalid="ignore"):
            super().__init__(layout, -2 * float(np.log(values[layout.of_diagonal]).sum()))

    @override
    def _substitute(self, *arguments: object) -> None:
        shape = self.layout.structure
        factor = self._values, shape.bounds, shape.offsets, shape.starts, shape.rows
        solves.by_panels(factor, *arguments)

    @override
    def _inverse(self) -> np.ndarray:
        layout, inverse = self.layout, np.zeros(self.size)

        def take(steps: np.ndarray) -> None:
            work = np.empty(layout.largest_block)
            kernels.invert(layout.structure, steps, self._values, inverse, work)

        layout.inverting.run(take)
        return inverse
