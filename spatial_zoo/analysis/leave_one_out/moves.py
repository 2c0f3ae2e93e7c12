"""How one row's latent field can move, and what the other rows then say of it.

The prior gives each place's field given the other places'. That is all there is to know if the row
has the place to itself and the field is free. In two cases other rows' likelihoods change as well.

- Where rows share a place, they all move together.
- Where the field sums to zero, a place rises by t (1 - 1 / m) only as the other m - 1 places of its
  connected part fall by t / m. The prior's gradient and curvature are the same for that move in t.
"""

from functools import partial
from typing import override

import numpy as np
from scipy import sparse

from spatial_zoo.aliases import Density
from spatial_zoo.analysis.draws import Group
from spatial_zoo.latent.conditional import EachGivenRest
from spatial_zoo.likelihoods import Latent
from spatial_zoo.linalg.parts import Parts
from spatial_zoo.linalg.quadrature import log_mean
from spatial_zoo.specification.spec import Specification

# The step of the differences that give a likelihood's slope and curvature.
_DIFFERENCE = 1e-3
# Taking the other rows to second order is off by as much as 1 in a pair of places, and by about
# 0.01 in a part of more than this many.
_SMALL_PART = 10


class FreeMoves:
    """Each row has its own value of the field, which can move alone."""

    def __init__(self, spec: Specification, likelihood: Latent) -> None:
        self._spec, self._likelihood = spec, likelihood
        #: The rows whose likelihood is averaged over the Normal of `given_other_rows`.
        self.integrated = np.flatnonzero(spec.scored)

    def given_other_rows(self, batch: Group, prior: EachGivenRest) -> EachGivenRest:
        """Return each row's field given the other rows, from each place's under the `prior`."""
        return prior

    def score_the_rest(self, batch: Group, prior: EachGivenRest, result: np.ndarray) -> None:
        """Write into `result` the log densities of any rows that need another treatment."""


class SharedMoves(FreeMoves):
    """Rows share places. A row is scored given the field, unless it is alone in its place."""

    def __init__(self, spec: Specification, likelihood: Latent, parts: Parts | None) -> None:
        super().__init__(spec, likelihood)
        placement = spec.spatial.placement
        # No place of a field that sums to zero can move alone.
        alone = (placement.to_rows(placement.counts) == 1) & (parts is None)
        self.integrated = np.flatnonzero(spec.scored & alone)
        self._given_field = np.flatnonzero(spec.scored & ~alone)

    @override
    def given_other_rows(self, batch: Group, prior: EachGivenRest) -> EachGivenRest:
        return prior.rows(self._spec.spatial.placement.codes)

    @override
    def score_the_rest(self, batch: Group, prior: EachGivenRest, result: np.ndarray) -> None:
        if len(rows := self._given_field):
            y, field = self._spec.y[rows], batch.unknown[:, rows]
            result[rows] = self._likelihood.at(rows).log_density(y, field, batch.values).T


class SharedNormalMoves(FreeMoves):
    """Normal rows share places, so the other rows update a place's field in closed form."""

    def __init__(self, spec: Specification, likelihood: Latent, parts: Parts | None) -> None:
        super().__init__(spec, likelihood)
        self._parts = parts

    @override
    def given_other_rows(self, batch: Group, prior: EachGivenRest) -> EachGivenRest:
        spec, likelihood = self._spec, self._likelihood
        codes, by_place = spec.spatial.placement.codes, spec.spatial.field.projector.T
        precision = likelihood.noise_precisions(batch.values).T * spec.scored[:, None]
        gradient = precision * np.nan_to_num((batch.unknown + likelihood.offset - spec.y).T)

        # The gradient and curvature in t of all the rows, and how far a place rises with t.
        total_gradient, total_curvature = by_place @ gradient, by_place @ precision
        rise = np.ones((len(total_gradient), 1))
        if (parts := self._parts) is not None:
            fall = parts.shares[:, None]
            rise = 1 - fall
            total_gradient = total_gradient - fall * parts.totals(total_gradient)
            total_curvature = (1 - 2 * fall) * total_curvature + fall**2 * parts.totals(
                total_curvature
            )
        rise = rise[codes]
        of_others = EachGivenRest(
            (total_gradient + prior.gradient)[codes] - rise * gradient,
            (total_curvature + prior.curvature)[codes] - rise**2 * precision,
        )
        return of_others.scaled(rise)


class ZeroSumMoves(FreeMoves):
    """Each row has its own value of a field that sums to zero.

    In a large part the other rows hardly move, and their likelihood is taken to second order. In a
    small one it is integrated.
    """

    def __init__(self, spec: Specification, likelihood: Latent, parts: Parts) -> None:
        super().__init__(spec, likelihood)
        n, scale = len(spec.y), spec.equation.error.scale
        self._parts, self._density = parts, likelihood.density_of_all(spec.y, spec.bounds)
        self._scale = np.ones(n) if scale is None else scale
        sizes = parts.sizes[parts.labels]
        self._small = np.flatnonzero(parts.member & (sizes <= _SMALL_PART) & spec.scored)
        if not len(self._small):
            return
        # One entry for each place that is left out and each member of its part.
        members = sparse.csr_array((np.ones(n), (parts.labels, np.arange(n))))
        pairs = members[parts.labels[self._small]]
        self._starts, self._moved = pairs.indptr[:-1], pairs.indices
        self._left_out = np.repeat(np.arange(len(self._small)), np.diff(pairs.indptr))
        own = self._small[self._left_out]
        self._others = own != self._moved
        fall = self._scale[own] / (self._scale[self._moved] * (sizes[own] - 1))
        self._follows = np.where(self._others, -fall, 1)
        self._of_pairs = _density_at(spec, likelihood, self._moved)

    @override
    def given_other_rows(self, batch: Group, prior: EachGivenRest) -> EachGivenRest:
        parts, scale, shares = self._parts, self._scale[:, None], self._parts.shares[:, None]
        steps = -_DIFFERENCE, 0, _DIFFERENCE
        down, here, up = (self._density(batch.unknown + step, batch.values).T for step in steps)
        slope = (up - down) / (2 * _DIFFERENCE * scale)
        curvature = (2 * here - up - down) / (_DIFFERENCE * scale) ** 2
        fall = shares * scale
        in_t = EachGivenRest(
            prior.gradient + fall * (parts.totals(slope) - slope),
            prior.curvature + fall**2 * np.maximum(parts.totals(curvature) - curvature, 0),
        )
        return in_t.scaled(1 - shares)

    @override
    def score_the_rest(self, batch: Group, prior: EachGivenRest, result: np.ndarray) -> None:
        if not len(small := self._small):
            return
        field, others = batch.unknown[:, small], batch.unknown[:, self._moved]
        own = prior.rows(small).scaled(1 - self._parts.shares[small, None])

        def of_part(counted: np.ndarray | bool, x: np.ndarray) -> np.ndarray:
            moved = others + (x - field)[:, self._left_out] * self._follows
            each = np.where(counted, self._of_pairs(moved, batch.values), 0)
            return np.add.reduceat(each, self._starts, axis=1)

        whole_part, other_rows = (
            log_mean(partial(of_part, counted), field + own.shift.T, own.sd.T, field)
            for counted in (True, self._others)
        )
        result[small] = (whole_part - other_rows).T


def _density_at(spec: Specification, likelihood: Latent, places: np.ndarray) -> Density:
    """Return the log likelihood of these places, which may repeat."""
    absent = (np.cumsum(spec.missing) - 1)[places[spec.missing[places]]]
    bounds = spec.bounds[0][absent], spec.bounds[1][absent]
    return likelihood.at(places).density_of_all(spec.y[places], bounds)


def moves_for(spec: Specification, likelihood: Latent) -> FreeMoves:
    """Return the moves that a model's field allows."""
    parts = spec.equation.error.zero_sum_parts
    if spec.spatial.placement.shared:
        shared = SharedNormalMoves if likelihood.conjugate else SharedMoves
        return shared(spec, likelihood, parts)
    return FreeMoves(spec, likelihood) if parts is None else ZeroSumMoves(spec, likelihood, parts)
