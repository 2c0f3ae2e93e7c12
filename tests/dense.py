"""The models in dense algebra, from their definitions and sharing no code with the package."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, special, stats
from scipy.sparse import csgraph

LAGS = {"mess": "exp", "mess_durbin": "exp", "sar": "ar", "sdm": "ar", "sac": "ar", "gnm": "ar"}
ERRORS = {"mess_error": "exp", "sem": "ar", "sdem": "ar", "sac": "ar", "gnm": "ar"}
CARS = ("hcar", "wcar", "acar")
DURBIN = ("slx", "mess_durbin", "sdm", "sdem", "gnm")
NAMES = ("linear", "slx", "mess", "mess_durbin", "mess_error", "sar", "sdm", "sem", "sdem")
NAMES += ("sac", "gnm", *CARS)
FIELDS = ("icar", "bym2", "leroux")
FORMULA = "y ~ a + b"


def places(n=24, seed=0):
    """Random places with two covariates, a smooth response, case weights and an exposure."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 2)) + np.array([3, -1]), columns=["a", "b"])
    data[["east", "north"]] = rng.uniform(0, 10, size=(n, 2))
    data["y"] = 2 + data.a - 0.5 * data.b + np.sin(data.east / 2) + rng.normal(0, 0.6, n)
    data["units"] = rng.uniform(0.5, 3, n)
    return data.set_axis([f"p{i}" for i in range(n)])


def by_distance(data):
    xy = data[["east", "north"]].to_numpy()
    distance = np.linalg.norm(xy[:, None] - xy, axis=-1)
    np.fill_diagonal(distance, np.inf)
    return np.argsort(distance, axis=1)


def decaying(data, neighbors, decay=1.0):
    W, order = np.zeros((len(data),) * 2), by_distance(data)
    for i in range(neighbors):
        W[np.arange(len(data)), order[:, i]] = decay ** (i + 1)
    return W / W.sum(axis=1, keepdims=True)


def adjacency(data, symmetric=True, island=None):
    A = (decaying(data, 3) > 0).astype(float)
    A = np.maximum(A, A.T) if symmetric else A
    if island is not None:
        A[island] = A[:, island] = 0
    return A


def path(n):
    return np.eye(n, k=1) + np.eye(n, k=-1)


def grid(side):
    return np.kron(path(side), np.eye(side)) + np.kron(np.eye(side), path(side))


def archipelago(side=3):
    """A grid, a detached pair and an island."""
    return linalg.block_diag(grid(side), path(2), 0)


def parts(A):
    labels = csgraph.connected_components(A)[1]
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def icar_covariance(A):
    """Each part's pinv(D - A) over the geometric mean of its diagonal; 1 at an island."""
    C = np.eye(len(A))
    for part in parts(A):
        if len(part) > 1:
            own = A[np.ix_(part, part)]
            S = np.linalg.pinv(np.diag(own.sum(axis=1)) - own, 1e-11, hermitian=True)
            C[np.ix_(part, part)] = S / stats.gmean(np.diag(S))
    return C


@dataclass
class Dense:
    name: str
    data: pd.DataFrame
    A: np.ndarray
    standardize: bool = True
    durbin: bool = False
    case_weights: str | None = None
    error_weights: np.ndarray | None = None

    def _scaled(self, A):
        sums = A.sum(axis=1, keepdims=True)
        return A / np.where(sums > 0, sums, 1) if self.standardize else A

    @property
    def W(self):
        return self._scaled(self.A)

    @property
    def y(self):
        return self.data.y.to_numpy()

    @property
    def Z(self):
        X = np.column_stack([np.ones(len(self.A)), self.data.a, self.data.b])
        if not (self.durbin or self.name in DURBIN):
            return X
        varies = not self.standardize and np.ptp(self.A.sum(axis=1)) > 1e-9
        return np.hstack([X, self.W @ X[:, 0 if varies else 1 :]])

    @property
    def rho_names(self):
        spatial = (self.name in LAGS) + (self.name in (*ERRORS, *CARS, "bym2", "leroux"))
        return ("rho", "rho_error")[:spatial]

    def bounds(self, name="rho"):
        return self._bounds[name]

    @cached_property
    def _bounds(self):
        return {name: self._range(name) for name in self.rho_names or ("rho",)}

    def _range(self, name):
        if self.name in FIELDS:
            return 0, 1
        A = self.error_weights if name == "rho_error" and self.error_weights is not None else self.A
        W = {"hcar": A, "acar": A, "wcar": A / np.maximum(A.sum(axis=1), 1)[:, None]}
        values = np.linalg.eigvals(W.get(self.name, self._scaled(A)))
        r = np.abs(values).max()
        if self.name.startswith("mess"):
            return -10 / r, 10 / r
        return (1 / values.real.min(), 1 / r) if np.allclose(A, A.T) else (-1 / r, 1 / r)

    @cached_property
    def _phi(self):
        return icar_covariance(self.A)

    def _field_covariance(self, p):
        """Return the covariance of u / sigma in one of the `FIELDS`, without case weights."""
        eye, rho = np.eye(len(self.A)), p.get("rho", 1)
        if self.name == "leroux":
            return np.linalg.inv(rho * (np.diag(self.A.sum(axis=1)) - self.A) + (1 - rho) * eye)
        return (1 - rho) * eye + rho * self._phi

    def filters(self, p):
        """Return L and M, with Q = M'M."""
        eye = np.eye(len(self.A))
        forms = {"exp": lambda r, W: linalg.expm(r * W), "ar": lambda r, W: eye - r * W}
        L = forms[LAGS[self.name]](p["rho"], self.W) if self.name in LAGS else eye
        root = (
            np.sqrt(self.data[self.case_weights].to_numpy())
            if self.case_weights
            else eye[0] * 0 + 1
        )
        if self.name in FIELDS:
            values, vectors = np.linalg.eigh(self._field_covariance(p))
            kept = vectors[:, values > 1e-12]
            return L, (kept / np.sqrt(values[values > 1e-12])) @ kept.T * root
        if self.name in CARS:
            d = np.maximum(self.A.sum(axis=1), 1)
            Q = {
                "hcar": eye - p["rho"] * self.A,
                "wcar": np.diag(d) - p["rho"] * self.A,
                "acar": np.diag(d) - p["rho"] * np.sqrt(np.outer(d, d)) * self.A,
            }[self.name]
            s = np.sqrt(np.diag(Q))
            values, vectors = np.linalg.eigh(Q / np.outer(s, s))
            return L, (vectors * np.sqrt(values)) @ vectors.T * (s * root)
        if self.name not in ERRORS:
            return L, np.diag(root)
        W = self.W if self.error_weights is None else self._scaled(self.error_weights)
        return L, root[:, None] * forms[ERRORS[self.name]](p[self.rho_names[-1]], W)

    def moments(self, p):
        if self.name in FIELDS:
            units = self.data[self.case_weights].to_numpy() if self.case_weights else 1
            sd = p["sigma"] / np.sqrt(units)
            return self.Z @ p["beta"], self._field_covariance(p) * np.outer(sd, sd)
        L, M = self.filters(p)
        return np.linalg.solve(L, self.Z @ p["beta"]), p["sigma"] ** 2 * np.linalg.inv(
            L.T @ M.T @ M @ L
        )

    def log_likelihood(self, p, y=None):
        y = self.y if y is None else y
        if "nu" not in p:
            singular = self.name == "icar"
            return stats.multivariate_normal(*self.moments(p), allow_singular=singular).logpdf(y)
        L, M = self.filters(p)
        e = (y @ L.T - self.Z @ p["beta"]) @ M.T
        return (
            stats.t.logpdf(e, p["nu"], scale=p["sigma"]).sum(axis=-1) + np.linalg.slogdet(M @ L)[1]
        )

    def default_beta(self, p):
        """Return the mean and covariance of the default prior on beta."""
        Z, s = self.Z, np.std(self.y)
        to_level = np.eye(Z.shape[1])
        to_level[0] = Z.mean(axis=0)
        sd = 2.5 * s / np.append(1, Z[:, 1:].std(axis=0))
        mean = np.zeros(len(sd))
        mean[0] = self.y.mean() * self.filters(p)[0].sum(axis=1).mean()
        back = np.linalg.inv(to_level)
        return back @ mean, back * sd**2 @ back.T

    def adaptive_parts(self):
        """Return the covariance of Z beta from the level, and each block's at a width of 1."""
        Z, n = self.Z, len(self.A)
        blocks = [size for size in (2, Z.shape[1] - 3) if size]
        ends = np.cumsum([1, *blocks])
        hats = [Z[:, :end] @ np.linalg.pinv(Z[:, :end]) for end in ends]
        parts = [(b - a) * n / size for a, b, size in zip(hats, hats[1:], blocks, strict=False)]
        return np.full((n, n), (2.5 * np.std(self.y)) ** 2), parts

    def adaptive_beta(self, p):
        """Return the mean and covariance of the adaptive prior on beta, given the widths."""
        level, parts = self.adaptive_parts()
        total = level + sum(w**2 * part for w, part in zip(p["width"], parts, strict=True))
        back = np.linalg.pinv(self.Z)
        return self.default_beta(p)[0], back @ total @ back.T

    def default_scalars(self):
        M = self.filters(dict.fromkeys(self.rho_names, 0.0))[1]
        priors = {
            "sigma": stats.halfnorm(scale=2.5 * np.std(self.y) * np.sqrt((M**2).sum(0).mean()))
        }
        for name in self.rho_names:
            low, high = self.bounds(name)
            mess = self.name.startswith("mess")
            priors[name] = stats.norm(0, high / 5) if mess else stats.uniform(low, high - low)
        return priors

    def evidence(self, priors=None, beta=None, nodes=60, sigma_range=(0.05, 8)):
        """Return log p(y) and posterior means, by Gauss-Legendre over the n-dimensional Normal."""
        priors = self.default_scalars() | (priors or {})
        axes = []
        for name in self.rho_names:
            low, high = self.bounds(name)
            low, high = (low * 0.4, high * 0.4) if self.name.startswith("mess") else (low, high)
            low, high = np.clip(priors[name].support(), low, high)
            x, w = gauss(low, high, nodes)
            inside = (
                1 if self.name.startswith("mess") else np.diff(priors[name].cdf(self.bounds(name)))
            )
            axes.append((x, np.log(w / inside) + priors[name].logpdf(x)))
        log_sigma, w = gauss(*np.log(np.clip(priors["sigma"].support(), *sigma_range)), 120)
        sigma = np.exp(log_sigma)
        log_weight = np.log(w * sigma) + priors["sigma"].logpdf(sigma)
        terms = np.empty((*(len(x) for x, _ in axes), len(sigma)))
        for at in np.ndindex(terms.shape[:-1]):
            p = {name: x[i] for name, (x, _), i in zip(self.rho_names, axes, at, strict=True)}
            (L, M), (mean, covariance) = self.filters(p), beta or self.default_beta(p)
            values, vectors = np.linalg.eigh(M @ self.Z @ covariance @ self.Z.T @ M.T)
            z = vectors.T @ M @ (L @ self.y - self.Z @ mean)
            variance = np.maximum(values, 0) + sigma[:, None] ** 2
            terms[at] = (
                -(z**2 / variance + np.log(2 * np.pi * variance)).sum(axis=1) / 2 + log_weight
            )
            terms[at] += np.linalg.slogdet(M @ L)[1] + sum(
                w[i] for (_, w), i in zip(axes, at, strict=True)
            )
        total = special.logsumexp(terms)
        grids = np.meshgrid(*(x for x, _ in axes), sigma, indexing="ij")
        means = [(np.exp(terms - total) * grid).sum() for grid in grids]
        return total, dict(zip((*self.rho_names, "sigma"), means, strict=True))

    def somewhere(self, share=0.7):
        """Return parameters with dependence `share` of the way to the end of the range."""
        p = {"beta": np.linspace(1, -1, self.Z.shape[1]), "sigma": 0.8}
        for name, factor in zip(self.rho_names, (share, -share / 2), strict=False):
            high = self.bounds(name)[1]
            p[name] = -factor * high / 10 if self.name.startswith("mess") else factor * high
        return p

    def build(self, **options):
        import spatial_zoo as sz

        keys = "standardize", "durbin", "case_weights", "error_weights"
        own = {key: getattr(self, key) for key in keys if getattr(self, key) is not None}
        return getattr(sz, self.name)(FORMULA, self.data, self.A, **own | options)


def gauss(low, high, count):
    x, w = np.polynomial.legendre.leggauss(count)
    return low + (x + 1) * (high - low) / 2, w * (high - low) / 2


def as_draws(model, points):
    """Return a posterior of one chain whose draws are the given dicts of parameters."""
    dims = {
        "beta": ("coef",),
        "width": ("block",),
        "field": ("area",),
        "y_missing": ("area_missing",),
    }
    variables = {
        name: (("chain", "draw", *dims.get(name, ())), np.array([[p[name] for p in points]]))
        for name in points[0]
    }
    coords = {dim: list(model.coords[dim]) for name in points[0] for dim in dims.get(name, ())}
    coords |= {"chain": [0], "draw": np.arange(len(points))}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables, coords)})


def each_draw(idata):
    flat = idata.posterior.to_dataset().stack(sample=("chain", "draw")).transpose("sample", ...)
    arrays = {name: values.to_numpy() for name, values in flat.items()}
    return [{name: x[i] for name, x in arrays.items()} for i in range(flat.sizes["sample"])]
