"""The posterior of the coefficients under each kind of prior, when their likelihood is Gaussian.

The coefficients are gamma = R beta. The prior makes gamma ``origin + spread @ e``, where the
effects e are independent. They are standard Normal, or flat, or under the adaptive prior Normal
with a standard deviation, called a width, for each block of columns. The widths are summed out as
in the exact engine (`inference/exact/widths.py`), and everything from `_effects` on serves that
sum.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from spatial_zoo.inference.exact.blocks import Effects
from spatial_zoo.inference.exact.sums import WidthSums, count_nodes, draw_nodes
from spatial_zoo.inference.exact.widths import STEP, TAIL, Rule, log_sum, scan
from spatial_zoo.inference.fast.result import CheckError
from spatial_zoo.latent.gmrf import Point
from spatial_zoo.linalg.factors import DenseFactors
from spatial_zoo.linalg.stacks import LOG_2PI, cholesky
from spatial_zoo.priors.coefficients import BetaPrior
from spatial_zoo.specification.spec import Specification

# A user's prior on the widths may have corners, so its rules are halved this often, unless their
# product would then have too many nodes.
_HALVINGS = 2
_MOST_NODES = 20_000
# A rule is lengthened at most this often, until it holds all of a width's posterior.
_MOST_EXTENSIONS = 20
# A width's posterior that spans less than this, on the rule's arcsinh scale, needs a finer step.
_NARROW = 0.7


def normal_prior(spec: Specification) -> tuple[np.ndarray, np.ndarray]:
    """Return (origin, spread) of gamma, before the scalings that `BetaPrior.normal` describes.

    The default prior stands in for one that is not Normal, and importance weights make up the
    difference.
    """
    if "normal_prior" not in spec.cache:
        prior, equation = spec.priors.beta, spec.equation
        R = equation.orthogonal[1]
        moments = (
            prior.scaled_moments(equation) if prior.kind == "other" else prior.normal(equation)
        )
        mean, root = moments or (np.zeros(len(R)), np.linalg.inv(R))
        spec.cache["normal_prior"] = R @ mean, R @ root
    return spec.cache["normal_prior"]


class _Normal(NamedTuple):
    """The posterior of the effects: their mean, a root of their covariance, and the evidence."""

    mean: np.ndarray
    root: np.ndarray
    log_evidence: float


@dataclass(frozen=True)
class CoefficientPosterior:
    """The effects e have the log likelihood ``constant + pull @ e - e @ gram @ e / 2``."""

    prior: BetaPrior
    #: R, with gamma = R beta.
    triangle: np.ndarray
    origin: np.ndarray
    spread: np.ndarray
    gram: np.ndarray
    pull: np.ndarray
    constant: float

    @classmethod
    def of(
        cls,
        spec: Specification,
        point: Point,
        anchor: np.ndarray,
        squares: np.ndarray,
        constant: float,
    ) -> Self:
        """Read the log likelihood ``constant - v' squares v / 2``, for v = (anchor - gamma, 1)."""
        prior = spec.priors.beta
        R = spec.equation.orthogonal[1]
        origin, spread = normal_prior(spec)
        if prior.levelled:
            origin = origin * spec.equation.lag.level(spec.rhos(point)[0])
        if prior.kind == "conjugate":
            spread = spread * point["sigma"]
        if prior.kind == "flat":
            origin = anchor
            constant += len(anchor) * LOG_2PI / 2 - np.log(np.diag(R)).sum()
        at_origin = np.concatenate((anchor - origin, (1.0,)))
        gram = spread.T @ squares[:-1, :-1] @ spread
        pull = squares[:-1] @ at_origin @ spread
        constant -= at_origin @ squares @ at_origin / 2
        return cls(prior, R, origin, spread, gram, pull, constant)

    @cached_property
    def mean(self) -> np.ndarray:
        """The mean of gamma, at typical widths."""
        return self.origin + self.spread @ self._normal.mean

    @cached_property
    def root(self) -> np.ndarray:
        """A root of its covariance."""
        return self.spread @ self._normal.root

    def scores(self, gamma: np.ndarray) -> np.ndarray:
        """Return rows of z, for rows of gamma = `mean` + `root` z.

        That is only a change of variables, so it holds for draws of any distribution.
        """
        return np.linalg.solve(self.root, (gamma - self.mean).T).T

    @property
    def log_evidence(self) -> float:
        """The log of the likelihood's mean over the prior."""
        if not self.prior.adaptive:
            return self._normal.log_evidence
        effects = self._effects
        under_flat_prior = self.pull @ effects.estimate / 2 - np.log(np.diag(effects.root)).sum()
        return float(self.constant + under_flat_prior + self._summed_over_widths[1])

    def draw(self, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return rows of gamma, and of the widths."""
        if not self.prior.adaptive:
            noise = rng.standard_normal((size, len(self.pull)))
            return self.mean + noise @ self.root.T, np.empty((size, 0))
        effects, rules, ones = self._effects, self._summed_over_widths[0], np.ones(size)
        widths = draw_nodes(rules, effects, np.zeros(size, dtype=int), ones, rng)
        e = effects.draw(widths, ones, rng)
        # The widths are drawn again given e, so that they are not confined to the rules' nodes.
        for block, rule in enumerate(rules):
            widths[:, block] = effects.redraw(e, block, rule, ones, rng)
        return self.origin + e @ self.spread.T, widths

    @cached_property
    def _normal(self) -> _Normal:
        """The posterior of the effects, with any widths held at their rough means."""
        precision = np.full(len(self.pull), 0.0 if self.prior.kind == "flat" else 1.0)
        prior_log_det = 0.0
        if self.prior.adaptive:
            for own, (widths, shares) in zip(self._effects.columns, self._scans, strict=True):
                precision[own] = (shares @ widths) ** -2
            prior_log_det = np.log(precision).sum()
        factors = DenseFactors(self.gram + np.diag(precision))
        root = lapack.dtrtri(factors.upper)[0]
        z = self.pull @ root
        return _Normal(
            root @ z, root, self.constant + (z @ z + prior_log_det - factors.log_det) / 2
        )

    @cached_property
    def _effects(self) -> Effects:
        """The likelihood in the form that the adaptive prior's sums take."""
        root = cholesky(self.gram).T
        count, sizes = len(root), list(self.prior.blocks.values())
        columns = np.split(np.arange(count - sum(sizes), count), np.cumsum(sizes)[:-1])
        return Effects(lapack.dpotrs(root, self.pull)[0], root, columns, False)

    @cached_property
    def _scans(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each block, a rough grid of widths and their posterior probabilities."""
        effects, scans = self._effects, []
        log_variances = np.log(effects.variances())
        for block, own in enumerate(effects.columns):
            squares = (effects.estimate[own] ** 2).sum()
            prior = self.prior.width.of_block(block)
            typical, finest = np.exp(log_variances[own].mean()), self.prior.scales.width / 2
            widths, terms = scan(prior, len(own), squares, typical, finest)
            log_sum(terms)  # This turns the log terms into terms, in place.
            scans.append((widths, terms / terms.sum()))
        return scans

    def _first_rule(self, block: int) -> Rule:
        """Return a rule for summing over one block's width."""
        own, (widths, shares) = self._effects.columns[block], self._scans[block]
        unit = np.diag(self.gram)[own].max() ** -0.5
        # A larger block gives its width a narrower posterior.
        step = STEP / np.sqrt(len(own) + 3)
        step *= min(1, np.arcsinh(shares @ widths / unit) / _NARROW)
        prior = self.prior.width
        return Rule.over(prior.of_block(block), step, unit, widths[shares > TAIL], prior.smooth)

    @cached_property
    def _summed_over_widths(self) -> tuple[list[Rule], float]:
        """A rule for each width, and the log density of the effects' estimate that they give."""
        rules = [self._first_rule(block) for block in range(len(self._effects.columns))]
        for _ in range(0 if self.prior.width.smooth else _HALVINGS):
            finer = [rule.halved() for rule in rules]
            if count_nodes(finer, False) < _MOST_NODES:
                rules = finer
        for _ in range(_MOST_EXTENSIONS):
            sums = WidthSums(rules, self._effects, np.zeros(1), np.ones(1))
            sums.fill(np.array(True))
            longer = list(map(Rule.extended, rules, sums.masses))
            if longer == rules:
                return rules, float(sums.values[0])
            rules = longer
        raise CheckError("the posterior of its widths could not be located")
