"""The exact engine's integrand under the adaptive prior, with the widths summed out.

A rough integrand, which treats the blocks as independent, finds the posterior and the range of each
width. The rules of the widths are then fitted, and checked, against the true one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, override

import numpy as np

from spatial_zoo.errors import ModelError
from spatial_zoo.inference.exact import conjugate, grid
from spatial_zoo.inference.exact.axes import Axis
from spatial_zoo.inference.exact.blocks import WIDE, Effects
from spatial_zoo.inference.exact.collapse import Regression
from spatial_zoo.inference.exact.integrand import Integrand
from spatial_zoo.inference.exact.shortcut import Points
from spatial_zoo.inference.exact.sums import WidthSums, count_nodes, draw_nodes
from spatial_zoo.inference.exact.wide_blocks import InterpolatedEffects
from spatial_zoo.inference.exact.widths import STEP, TAIL, Rule, log_sum, scan
from spatial_zoo.linalg.stacks import LOG_2PI, back_solve, times

# Where three rules are multiplied they take this step, for an error of 0.005.
_LONG_STEP = 1.3
_FIRST_NODES = 17
# Further than this below the peak of the log density, the rough integrand may stand for the true.
_DEPTH = 13.0
# Under the user's prior on the widths, steps are halved until the evidence moves by less than this.
_TOLERANCE = 0.005
_MAX_NODES = 20_000
_MAX_ROUNDS = 20
# Under the user's prior, the most nodes of sigma times those of one rule, and of the whole sum.
_MAX_WEIGHTS = 300_000
_MAX_TERMS = 10_000_000


@dataclass(frozen=True)
class AdaptiveIntegrand(Integrand):
    """It has one of the `rules` for each block, once it is `laid`."""

    rules: tuple[Rule, ...] = ()

    batch = 256

    @property
    def _sizes(self) -> list[int]:
        return list(self.spec.priors.beta.blocks.values())

    @property
    def _diagonal(self) -> bool:
        """Whether the blocks stay orthogonal: there is no error process, and no case weights."""
        return not self.spec.model_type.error.dependent and self.spec.spatial.precisions is None

    @property
    @override
    def _shares_matrices(self) -> bool:
        return super()._shares_matrices and (self._diagonal or self._wide)

    @property
    def _wide(self) -> bool:
        return len(self.spec.names) >= WIDE

    @property
    def _finest(self) -> float:
        """A width that the rules must resolve, even if the noise in an effect is larger.

        A free sigma keeps that noise within the scale of the widths' prior. A fixed one need not.
        """
        return self.spec.priors.beta.scales.width / 2 if "sigma" in self.spec.fixed else np.inf

    @override
    def at(self, axes: Sequence[Axis], outer: Points, jacobian: bool = True) -> Regression:
        fit = super().at(axes, outer, jacobian)
        # With one neighbour nothing depends on the decay, and its axis would be missing.
        shape = np.broadcast_shapes(*map(np.shape, outer))
        projection = np.broadcast_to(fit.projection, (*shape, fit.projection.shape[-1]))
        return fit._replace(projection=projection, sse=np.broadcast_to(fit.sse, shape))

    def _effects(self, fit: Regression) -> Effects:
        return Effects.of(fit, self._sizes, self._diagonal)

    def _without_effects(self, fit: Regression, sigma: np.ndarray) -> np.ndarray:
        """Return log p(y | rho, sigma) less the log density of the effects' estimate."""
        flat = conjugate.log_likelihood(
            fit._replace(R=fit.spread), sigma, self.spec.equation.size, "flat"
        )
        return flat - len(self.spec.names) * LOG_2PI / 2

    def _scans(self, fit: Regression) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
        """Return the estimate's rough log density, and each block's scan, as tau and its terms."""
        effects = self._effects(fit)
        variance = fit.sse[..., None] / (self.spec.equation.size - len(self.spec.names))
        if (sigma := self.spec.fixed.get("sigma")) is not None:
            variance = np.full(variance.shape, sigma**2)
        noise = effects.variances() * variance
        squares = effects.estimate**2
        total = -(np.log1p(noise[..., 0]) + squares[..., 0] / (1 + noise[..., 0])) / 2
        total, scans = total * effects.has_level, []
        for block, columns in enumerate(effects.columns):
            prior = self.spec.priors.beta.width.of_block(block)
            typical = np.exp(np.log(noise[..., columns]).mean(axis=-1))
            size = squares[..., columns].sum(axis=-1)
            widths, terms = scan(prior, len(columns), size, typical, self._finest)
            total = total + log_sum(terms)
            scans.append((widths / np.sqrt(variance), terms))
        return total, scans

    def _rough(self, axes: Sequence[Axis], nodes: Sequence[np.ndarray]) -> np.ndarray:
        fit = self.at(axes, np.ix_(*nodes[:-1]))
        with np.errstate(all="ignore"):
            values = self._without_effects(fit, axes[-1].value(nodes[-1]))
            values = values + self._scans(fit)[0][..., None]
        values += self.log_prior(axes, np.ix_(*nodes[:-1]), nodes[-1])
        return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)

    def _first_rules(self, axes: Sequence[Axis], nodes: Sequence[np.ndarray]) -> tuple[Rule, ...]:
        mass = grid.Grid(nodes, self._rough(axes, nodes)).mass.sum(axis=-1)
        likely = np.argwhere(mass > 10 * TAIL).T
        fit = self.at(axes, [x[i] for x, i in zip(nodes, likely, strict=False)])
        effects, prior, rules = self._effects(fit), self.spec.priors.beta.width, []
        precisions = effects.root**2 if effects.diagonal else (effects.root**2).sum(axis=-2)
        for block, (taus, terms) in enumerate(self._scans(fit)[1]):
            shares = terms / terms.sum(axis=-1, keepdims=True) * mass[tuple(likely)][..., None]
            columns = effects.columns[block]
            unit = precisions[..., columns].max() ** -0.5
            unit = min(unit, self._finest / self.spec.fixed.get("sigma", 1.0))
            reached = taus[shares >= min(TAIL, shares.max())]
            step = STEP if self._diagonal or len(self._sizes) < 3 else _LONG_STEP
            step /= np.sqrt(len(columns) + 3)
            rules.append(Rule.over(prior.of_block(block), step, unit, reached, prior.smooth))
        return tuple(rules)

    def _sums(
        self, axes: Sequence[Axis], outer: Sequence[np.ndarray], t_sigma: np.ndarray
    ) -> WidthSums:
        sigma = axes[-1].value(t_sigma)
        fit = self.at(axes, outer)
        with np.errstate(all="ignore"):
            rest = self._without_effects(fit, sigma) + self.log_prior(axes, outer, t_sigma)
            sums = WidthSums(self.rules, self._effects(fit), rest, sigma)
        if not outer or self._diagonal:
            sums.fill(np.ones(rest.shape[:-1], dtype=bool))
            return sums
        # With two parameters most points are far off the posterior's ridge, and can stay rough.
        with np.errstate(all="ignore"):
            rough = sums.rest + np.nan_to_num(self._scans(fit)[0], nan=-np.inf)[..., None]
        heights = rough.max(axis=-1)
        done = np.zeros(heights.shape, dtype=bool)
        peak, error = heights.max(), 0.0
        while (wanted := (heights + error > peak - _DEPTH) & ~done).any():
            sums.fill(wanted)
            done |= wanted
            peak = sums.values.max()
            error = (sums.values.max(axis=-1)[done] - heights[done]).max()
        sums.values[~done] = rough[~done] + error
        return sums

    @override
    def log_density(
        self, axes: Sequence[Axis], outer: Sequence[np.ndarray], t_sigma: np.ndarray
    ) -> np.ndarray:
        return self._sums(axes, outer, t_sigma).values

    def _check_work(self, sigmas: int) -> None:
        weights = sigmas * max(len(rule.span) for rule in self.rules)
        terms = sigmas * count_nodes(self.rules, self._diagonal)
        if self.rules[0].points > 1 and (weights > _MAX_WEIGHTS or terms > _MAX_TERMS):
            raise ModelError(
                "The prior for width has peaks or steps too sharp for the exact engine's grid. "
                "Give it a smoother prior, or use method='nuts'."
            )

    def _changed(self, change: Callable[..., Rule], masses: Sequence[np.ndarray]) -> Self:
        return self.replaced(rules=tuple(map(change, self.rules, masses)))

    @override
    def laid(self, axes: Sequence[Axis], coarse: bool = False) -> tuple[Self, grid.Grid]:
        runs = grid.locate(partial(self._rough, axes), [axis.start for axis in axes], coarse)
        first = [grid.fill(run, _FIRST_NODES) for run in runs]
        current = self.replaced(rules=self._first_rules(axes, first))
        masses: list[np.ndarray] = []

        def on_grid(nodes: Sequence[np.ndarray]) -> np.ndarray:
            """Return the log density, with the rules lengthened until they hold its mass."""
            nonlocal current, masses
            for _ in range(_MAX_ROUNDS):
                current._check_work(len(nodes[-1]))
                sums = current._sums(axes, np.ix_(*nodes[:-1]), nodes[-1])
                masses = sums.masses
                longer = current._changed(Rule.extended, masses)
                if longer.rules == current.rules:
                    return sums.values
                current = longer
            raise ModelError(
                "The posterior of the widths could not be located. Check that their prior allows "
                "the data, or use method='nuts'."
            )

        if not self._diagonal and len(self.rules) > 1:
            # The work is the product of the rules' lengths, so they are cut to size first.
            on_grid(first)
            current = current._changed(Rule.trimmed, masses)
        before = np.inf
        for _ in range(_MAX_ROUNDS):
            result = grid.resolve(on_grid, runs, coarse)
            if result.cut_short:
                runs = grid.locate(on_grid, result.nodes, coarse)
            elif current.rules[0].points == 1 or abs(result.log_integral - before) < _TOLERANCE:
                return current, result
            else:
                before = result.log_integral
                finer = current._changed(lambda rule, mass: rule.trimmed(mass).halved(), masses)
                if count_nodes(finer.rules, self._diagonal) > _MAX_NODES:
                    break
                current = finer
        return current, replace(result, rough=True)

    @override
    def draw_given(
        self,
        axes: Sequence[Axis],
        nodes: Sequence[np.ndarray],
        t: np.ndarray,
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        """Draw beta given a node of each rule, and then each block afresh with its width.

        The rules integrate beta's density over the widths, so the first beta has its posterior
        already. Each block's width is then drawn given the other blocks, and is continuous.
        """

        def effects_at(points: Points) -> Effects:
            return self._effects(self.at(axes, points, jacobian=False))

        sigma = axes[-1].value(t[-1])
        # Blocks that are independent need no start.
        taus = np.ones((len(sigma), len(self.rules)))
        if not self._diagonal:
            # Draws that are near each other share their work; with two parameters, more do.
            sparse = (np.union1d(x[:: 2 * len(t) - 3], x[-1]) for x in nodes[:-1])
            near = np.array([grid.snap(x, row, rng) for x, row in zip(sparse, t[:-1], strict=True)])
            points, which = np.unique(near.reshape(-1, len(sigma)), axis=1, return_inverse=True)
            taus = draw_nodes(self.rules, effects_at(list(points)), which, sigma, rng)
        outer, between = list(t[:-1]), self._wide and self._errors_first
        # The errors' rho has no part in the prior, which is all that is then taken from this.
        fit = self.at(axes, [outer[0][0], *outer[1:]] if between else outer, jacobian=False)
        steps: Effects | InterpolatedEffects = self._effects(fit)
        if between:
            steps = InterpolatedEffects(effects_at, outer, steps.columns)
        e = steps.draw(taus, sigma, rng)
        for block, rule in enumerate(self.rules):
            taus[:, block] = steps.redraw(e, block, rule, sigma, rng)
        beta = back_solve(fit.R, fit.mean + times(fit.spread, e))
        return {"beta": beta, "width": taus * sigma[:, None]}
