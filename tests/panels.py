"""Panels, groups and rows in places in dense algebra, sharing no code with the package."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
from scipy import linalg, special, stats

import spatial_zoo as sz
from tests import dense
from tests.dense import Dense

N, T = 9, 4
PLACES = dense.places(N)
A = dense.adjacency(PLACES)
GRAPH = {i: list(PLACES.index[row > 0]) for i, row in zip(PLACES.index, A, strict=True)}
KEYS = {"area": "place", "time": "year"}
#: Each scale has this prior, and each coefficient is standard Normal.
SCALE = stats.gamma(4, scale=1 / 8)


def long_table(seed=0):
    """Return every place in every year, year by year, with a grouping `kind` across both."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([2001 + np.arange(T), PLACES.index], names=["year", "place"])
    data = pd.DataFrame(rng.normal(size=(N * T, 2)), index, ["a", "b"]).reset_index()
    data["kind"] = rng.permutation(np.arange(N * T) % 5)
    level = np.tile(np.sin(PLACES.east / 2), T) + np.repeat(rng.normal(0, 0.4, T), N)
    return data.assign(
        y=level + data.a / 2 + rng.normal(0, 0.5, N * T), units=np.tile(PLACES.units, T)
    )


DATA = long_table()


@dataclass
class Layout:
    """A panel; or with `nested`, the same rows on the places' one field."""

    name: str
    effects: str | None = None
    groups: tuple = ()
    nested: bool = False
    dynamic: bool = False
    weighted: bool = False
    data: pd.DataFrame = None

    def __post_init__(self):
        self.data = DATA if self.data is None else self.data
        self.rows = self.data[N:] if self.dynamic else self.data
        self.period = Dense(
            self.name, PLACES, A, case_weights="units" * (self.weighted > self.nested)
        )
        self.periods = len(self.rows) // N

    @property
    def scales(self):
        return ["sigma", *["sigma_row"] * self.nested, *(f"1|{g}_sigma" for g in self.groups)]

    def build(self, response=None, **options):
        formula = " + ".join([dense.FORMULA, *(f"(1|{g})" for g in self.groups)])
        priors = {"beta": pm.Normal.dist(0, 1)} | {x: pm.Gamma.dist(4, 8) for x in self.scales}
        priors |= options.pop("priors", {})
        if "likelihood" in options:
            priors.pop("sigma_row", None)
        keys = {"area": "place"} if self.nested else KEYS | {"fixed_effects": self.effects}
        options |= keys | {
            "dynamic": self.dynamic,
            "case_weights": "units" if self.weighted else None,
        }
        data = self.data if response is None else self.data.assign(y=response)
        return getattr(sz, self.name)(formula, data, GRAPH, priors=priors, **options)

    @cached_property
    def Z(self):
        X, W = self.rows[["a", "b"]].to_numpy(), np.kron(np.eye(self.periods), self.period.W)
        parts = (
            [np.ones(len(X))] * (self.effects is None) + [X] + [W @ X] * (self.name in dense.DURBIN)
        )
        past = self.data.y.to_numpy()[:-N]
        return np.column_stack(parts + ([past, W @ past] if self.dynamic else []))

    @cached_property
    def contrasts(self):
        """Return an orthonormal basis of what the fixed effects leave."""
        keys = {None: [], "area": ["place"], "time": ["year"], "both": ["place", "year"]}
        dummies = [self.dummies(key) for key in keys[self.effects]]
        return linalg.null_space(np.hstack(dummies).T) if dummies else np.eye(len(self.rows))

    def dummies(self, column):
        return pd.get_dummies(self.rows[column]).to_numpy(dtype=float)

    def parts(self, p):
        """Return L, and the covariance in L y that goes with each of the `scales` at 1."""
        L, M = self.period.filters(p)
        root, eye = np.linalg.pinv(M, 1e-10), np.eye(self.periods)
        of_places = root @ root.T
        covariances = [np.kron(np.ones_like(eye) if self.nested else eye, of_places)]
        if self.nested:
            covariances.append(
                np.diag(1 / self.rows.units if self.weighted else np.ones(len(self.Z)))
            )
        covariances += [self.dummies(g) @ self.dummies(g).T for g in self.groups]
        return np.kron(eye, L), np.array(covariances)

    def log_likelihood(self, p):
        """Return the density of the contrasts, with the groups and any shared field summed out."""
        L, covariances = self.parts(p)
        S, y = self.contrasts.T @ np.linalg.inv(L), self.contrasts.T @ self.rows.y
        covariance = np.tensordot([p[name] ** 2 for name in self.scales], covariances, 1)
        return stats.multivariate_normal(S @ self.Z @ p["beta"], S @ covariance @ S.T).logpdf(y)

    def posterior(self, nodes=20):
        """Return log p(y), and each variable's mean and sd, by Gauss-Legendre quadrature."""
        rhos = [(np.zeros(1), np.ones(1))]
        if self.period.rho_names:
            prior = self.period.default_scalars()["rho"]
            # One field of a few places says little of a MESS rho, whose prior has no ends.
            reach = 8 if self.nested else 3
            rho, weights = dense.gauss(*np.clip(prior.support(), -reach, reach), 2 * nodes)
            rhos = [(rho, weights * prior.pdf(rho))]
        logs, weights = dense.gauss(np.log(0.02), np.log(2), nodes)
        axes = [(logs, weights)] * len(self.scales)
        # The data pin the rows' own noise down, so it needs more nodes.
        axes[self.nested] = dense.gauss(np.log(0.2), np.log(2), 2 * nodes)
        scales = np.exp(list(product(*(x for x, _ in axes))))
        mass = np.prod(list(product(*(w for _, w in axes))) * scales * SCALE.pdf(scales), axis=1)
        terms, first, second = [], [], []
        for rho, weight in zip(*rhos[0], strict=True):
            L, covariances = self.parts(dict.fromkeys(self.period.rho_names, rho))
            S, y = self.contrasts.T @ np.linalg.inv(L), self.contrasts.T @ self.rows.y
            V = np.tensordot(scales**2, S @ covariances @ S.T, 1) + S @ self.Z @ self.Z.T @ S.T
            # Each unknown's covariance with the contrasts, and its own variance.
            across = [np.broadcast_to(S @ self.Z, (len(V), *(S @ self.Z).shape))]
            own = [np.ones((len(V), self.Z.shape[1]))]
            for g, sd in zip(self.groups, scales.T[1 + self.nested :], strict=True):
                across.append(sd[:, None, None] ** 2 * (S @ self.dummies(g)))
                own.append(np.outer(sd**2, np.ones(across[-1].shape[2])))
            if self.nested:
                across.append(scales[:, :1, None] ** 2 * covariances[0][:, :N])
                own.append(np.outer(scales[:, 0] ** 2, np.diag(covariances[0])[:N]))
            across, own = np.concatenate(across, axis=2), np.hstack(own)
            solved = np.linalg.solve(V, np.dstack([np.broadcast_to(y, V.shape[:2]), across]))
            density = -(solved[:, :, 0] @ y + np.linalg.slogdet(2 * np.pi * V)[1]) / 2
            terms.append(density + np.log(weight * mass))
            means = np.column_stack(
                [np.full(len(V), rho), scales, np.vecmat(solved[:, :, 0], across)]
            )
            variances = own - (across * solved[:, :, 1:]).sum(axis=1)
            first.append(means)
            second.append(means**2 + np.pad(variances, ((0, 0), (1 + scales.shape[1], 0))))
        terms = np.concatenate(terms)
        mean, square = (special.softmax(terms) @ np.vstack(x) for x in (first, second))
        sizes = dict.fromkeys(["rho", *self.scales], 1) | {"beta": self.Z.shape[1]}
        sizes |= {f"1|{g}": self.rows[g].nunique() for g in self.groups} | {
            "field": N * self.nested
        }
        pairs = np.split(
            np.array([mean, np.sqrt(square - mean**2)]), np.cumsum([*sizes.values()])[:-1], axis=1
        )
        found = {name: pair for name, pair in zip(sizes, pairs, strict=True) if pair[1].any()}
        return special.logsumexp(terms), found

    def somewhere(self):
        p = self.period.somewhere() | {"beta": np.linspace(0.5, -0.5, self.Z.shape[1])}
        return p | dict(zip(self.scales, (0.8, 0.6, 0.4), strict=False))

    def draw(self, rng):
        """Return values from the prior, and the latent or Normal response that they give."""
        p = {name: SCALE.rvs(random_state=rng) for name in self.scales}
        priors = self.period.default_scalars()
        p |= {name: priors[name].rvs(random_state=rng) for name in self.period.rho_names}
        p["beta"] = rng.normal(size=self.Z.shape[1])
        L, covariances = self.parts(p)
        size = N if self.nested else len(L)
        u = p["sigma"] * rng.multivariate_normal(np.zeros(size), covariances[0][:size, :size])
        total = self.Z @ p["beta"] + np.resize(u, len(L))
        if self.nested:
            p["field"] = u
            total += p["sigma_row"] * rng.normal(size=len(L))
        for g in self.groups:
            p[f"1|{g}"] = p[f"1|{g}_sigma"] * rng.normal(size=self.rows[g].nunique())
            total += self.dummies(g) @ p[f"1|{g}"]
        if self.effects:
            # Effects of any size must leave the posterior as it is.
            free = rng.normal(0, 30, len(L))
            total += free - self.contrasts @ (self.contrasts.T @ free)
        return p, np.linalg.solve(L, total)
