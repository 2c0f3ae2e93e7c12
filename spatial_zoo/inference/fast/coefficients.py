"""A Gaussian likelihood of the coefficients, under each kind of prior."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import lapack

from spatial_zoo.inference.exact.blocks import Effects
from spatial_zoo.inference.exact.sums import WidthSums, count_nodes, draw_nodes
from spatial_zoo.inference.exact.widths import STEP, TAIL, Rule, log_sum, scan
from spatial_zoo.inference.fast.result import CheckError
from spatial_zoo.linalg.factors import DenseFactors
from spatial_zoo.linalg.stacks import LOG_2PI, cholesky
from spatial_zoo.priors.coefficients import BetaPrior
from spatial_zoo.specification.spec import Specification

_MAX_NODES = 20_000


def normal_prior(spec: Specification) -> tuple[np.ndarray, np.ndarray]:
    """Return (m, T) with gamma = m + T e, for effects e that are standard Normal or flat.

    They are still to be scaled as `BetaPrior.normal` says. The default prior stands in for one that
    is not Normal, and importance weights make up the difference.
    """
    if "normal_prior" not in spec.cache:
        prior, equation = spec.priors.beta, spec.equation
        R = equation.orthogonal[1]
        moments = (
            prior.scaled_moments(equation) if prior.kind == "other" else prior.normal(equation)
        )
        m, T = moments or (np.zeros(len(R)), np.linalg.inv(R))
        spec.cache["normal_prior"] = R @ m, R @ T
    return spec.cache["normal_prior"]


@dataclass(frozen=True)
class Coefficients:
    """gamma = origin + spread e, where e has log likelihood constant + pull e - e' gram e / 2."""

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
        scalars: Mapping[str, float],
        fit: np.ndarray,
        squares: np.ndarray,
        constant: float,
    ) -> Self:
        """Read the log likelihood constant - v' squares v / 2, for v = (fit - gamma, 1)."""
        prior = spec.priors.beta
        R = spec.equation.orthogonal[1]
        origin, spread = normal_prior(spec)
        if prior.levelled:
            origin = origin * spec.equation.lag.level(spec.rhos(scalars)[0])
        if prior.kind == "conjugate":
            spread = spread * scalars["sigma"]
        if prior.kind == "flat":
            origin = fit
            constant += len(fit) * LOG_2PI / 2 - np.log(np.diag(R)).sum()
        v = np.concatenate((fit - origin, (1.0,)))
        gram = spread.T @ squares[:-1, :-1] @ spread
        constant -= v @ squares @ v / 2
        return cls(prior, R, origin, spread, gram, squares[:-1] @ v @ spread, constant)

    @cached_property
    def _effects(self) -> Effects:
        root = cholesky(self.gram).T
        k, sizes = len(root), list(self.prior.blocks.values())
        columns = np.split(np.arange(k - sum(sizes), k), np.cumsum(sizes)[:-1])
        return Effects(lapack.dpotrs(root, self.pull)[0], root, columns, False)

    @cached_property
    def _scans(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each block's rough widths, and their probabilities."""
        effects, scans = self._effects, []
        noise = np.log(effects.variances())
        for block, own in enumerate(effects.columns):
            squares = (effects.estimate[own] ** 2).sum()
            prior = self.prior.width.of_block(block)
            typical, finest = np.exp(noise[own].mean()), self.prior.scales.width / 2
            widths, terms = scan(prior, len(own), squares, typical, finest)
            log_sum(terms)
            scans.append((widths, terms / terms.sum()))
        return scans

    @cached_property
    def _normal(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The mean of e, a root of its covariance, and the log evidence; at typical widths."""
        precision, volume = np.full(len(self.pull), float(self.prior.kind != "flat")), 0.0
        if self.prior.adaptive:
            for own, (widths, shares) in zip(self._effects.columns, self._scans, strict=True):
                precision[own] = (shares @ widths) ** -2
            volume = np.log(precision).sum() / 2
        factors = DenseFactors(self.gram + np.diag(precision))
        root = lapack.dtrtri(factors.upper)[0]
        z = self.pull @ root
        volume -= factors.log_det / 2
        return root @ z, root, self.constant + z @ z / 2 + volume

    @cached_property
    def mean(self) -> np.ndarray:
        """The mean of gamma, at typical widths."""
        return self.origin + self.spread @ self._normal[0]

    @cached_property
    def root(self) -> np.ndarray:
        """A root of its covariance."""
        return self.spread @ self._normal[1]

    def scores(self, gamma: np.ndarray) -> np.ndarray:
        """Return rows of z, for rows of gamma = `mean` + `root` z."""
        return np.linalg.solve(self.root, (gamma - self.mean).T).T

    @cached_property
    def _summed(self) -> tuple[list[Rule], float]:
        """A rule for each width, and the log density of the estimate that they give."""
        effects, rules = self._effects, []
        for block, (own, (widths, shares)) in enumerate(
            zip(effects.columns, self._scans, strict=True)
        ):
            unit = np.diag(self.gram)[own].max() ** -0.5
            # The user's prior may have corners, and the default one may be narrower than the unit.
            step = STEP / np.sqrt(len(own) + 3) * min(1, np.arcsinh(shares @ widths / unit) / 0.7)
            prior = self.prior.width.of_block(block)
            rules.append(
                Rule.over(prior, step, unit, widths[shares > TAIL], self.prior.width.smooth)
            )
        for _ in range(0 if self.prior.width.smooth else 2):
            if count_nodes(finer := [rule.halved() for rule in rules], False) < _MAX_NODES:
                rules = finer
        for _ in range(20):
            sums = WidthSums(rules, effects, np.zeros(1), np.ones(1))
            sums.fill(np.array(True))
            if (longer := list(map(Rule.extended, rules, sums.masses))) == rules:
                return rules, float(sums.values[0])
            rules = longer
        raise CheckError("the posterior of its widths could not be located")

    @property
    def log_evidence(self) -> float:
        """The log of the likelihood's mean over the prior."""
        if not self.prior.adaptive:
            return self._normal[2]
        effects = self._effects
        flat = self.pull @ effects.estimate / 2 - np.log(np.diag(effects.root)).sum()
        return float(self.constant + flat + self._summed[1])

    def draw(self, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return rows of gamma, and of the widths."""
        if not self.prior.adaptive:
            noise = rng.standard_normal((size, len(self.pull)))
            return self.mean + noise @ self.root.T, np.empty((size, 0))
        effects, rules, ones = self._effects, self._summed[0], np.ones(size)
        widths = draw_nodes(rules, effects, np.zeros(size, dtype=int), ones, rng)
        e = effects.draw(widths, ones, rng)
        for block, rule in enumerate(rules):
            widths[:, block] = effects.redraw(e, block, rule, ones, rng)
        return self.origin + e @ self.spread.T, widths
