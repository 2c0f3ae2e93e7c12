"""Models of every kind with made-up draws, and the same models in dense algebra."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg

import spatial_zoo as sz

N = 24
MODEL_TYPES = (
    *("linear", "slx", "mess", "mess_durbin", "mess_error", "sar", "sdm", "sem", "sdem"),
    *("sac", "gnm", "hcar", "wcar", "acar"),
)
CASES = {name: (name, {}) for name in MODEL_TYPES} | {
    "binary": ("sar", {"standardize": False}),
    "directed": ("sac", {}),
    "weighted sem": ("sem", {"case_weights": "weight"}),
    "weighted wcar": ("wcar", {"case_weights": "weight"}),
    "student": ("sac", {"likelihood": "student_t"}),
    "imputed": ("sdm", {"missing": "impute"}),
    "latent": ("mess", {"likelihood": "poisson"}),
    "learned lag": ("mess_durbin", {"coordinates": ("east", "north")}),
    "learned error": ("mess_error", {"coordinates": ("east", "north")}),
}


def standardized(A):
    return A / np.maximum(A.sum(axis=1, keepdims=True), 1e-300)


@dataclass
class Case:
    name: str
    family: str
    options: dict
    data: pd.DataFrame
    A: np.ndarray
    A_error: np.ndarray
    model: object = None
    values: dict = None

    def W(self, p):
        if "learned" not in self.name:
            return standardized(self.A) if self.options.get("standardize", True) else self.A
        xy, W = self.data[["east", "north"]].to_numpy(), np.zeros((N, N))
        ranked = np.argsort(np.linalg.norm(xy[:, None] - xy, axis=2), axis=1)
        for i in range(1, int(p["neighbors"]) + 1):
            W[np.arange(N), ranked[:, i]] = p["decay"] ** i
        return standardized(W)

    def matrices(self, p):
        """L, M and Z at one set of parameters."""
        W, A, eye, rho = self.W(p), self.A, np.eye(N), p.get("rho", 0)
        L, M, degree = eye, eye, np.maximum(A.sum(axis=1), 1)
        if self.family in ("mess", "mess_durbin"):
            L = linalg.expm(rho * W)
        elif self.family in ("sar", "sdm", "sac", "gnm"):
            L = eye - rho * W
        if self.family == "mess_error":
            M = linalg.expm(rho * W)
        elif self.family in ("sem", "sdem"):
            M = eye - rho * W
        elif self.family in ("sac", "gnm"):
            M = eye - p["rho_error"] * standardized(self.A_error)
        root = np.sqrt(self.data["weight"].to_numpy() if "weighted" in self.name else np.ones(N))
        if self.family.endswith("car"):
            inner = A / np.sqrt(np.outer(degree, degree)) if self.family == "wcar" else A
            outer = 1 if self.family == "hcar" else np.sqrt(degree)
            M = linalg.sqrtm(eye - rho * inner) * outer * root
        else:
            M = root[:, None] * M
        x = self.data["x"].to_numpy()
        lagged = self.family in ("slx", "mess_durbin", "sdm", "sdem", "gnm")
        return L, M, np.column_stack([np.ones(N), x, *[W @ x] * lagged])

    def residuals(self, p):
        (L, M, Z), y = self.matrices(p), p.get("field", self.data["y"].to_numpy(float, copy=True))
        if "y_missing" in p:
            y[np.isnan(y)] = p["y_missing"]
        return y - np.linalg.solve(L, Z @ p["beta"]), M @ (L @ y - Z @ p["beta"])

    def each_draw(self):
        return [{name: x[i] for name, x in self.values.items()} for i in range(12)]

    def typical(self):
        chosen = self.values["neighbors"] == 3 if "learned" in self.name else slice(None)
        return {name: x[chosen].mean(axis=0) for name, x in self.values.items()}

    def tree(self, values):
        dims = {"beta": ["coef"], "field": ["area"], "y_missing": ["area_missing"]}
        posterior = xr.Dataset(
            {
                name: (["chain", "draw", *dims.get(name, [])], x.reshape(2, -1, *x.shape[1:]))
                for name, x in values.items()
            }
        )
        return xr.DataTree.from_dict({"posterior": posterior})

    @property
    def idata(self):
        return self.tree(self.values)


def _graph(rng, directed):
    """A ring with chords, and an island last."""
    A = np.roll(np.eye(N - 1), 1, axis=1) + (rng.random((N - 1, N - 1)) < 0.03)
    np.fill_diagonal(A, 0)
    return np.pad(((A if directed else A + A.T) > 0).astype(float), (0, 1))


def _case(name):
    rng, (family, options) = np.random.default_rng(0), CASES[name]
    ids = pd.Index([f"p{i}" for i in rng.permutation(N)], name="id")
    data = pd.DataFrame(rng.normal(size=(N, 4)), ids, ["y", "x", "east", "north"])
    data["weight"] = rng.uniform(0.3, 3, N)
    if name == "imputed":
        data.loc[ids[[3, 11]], "y"] = np.nan
    if name == "latent":
        data["y"] = rng.poisson(3, N)
    case = Case(name, family, options, data, *(_graph(rng, name == "directed") for _ in range(2)))
    weights = sz.weights.LearnedKNN(range(1, 6)) if "learned" in name else case.A
    both = {"error_weights": case.A_error} if family in ("sac", "gnm") else {}
    with warnings.catch_warnings(action="ignore", category=sz.errors.IslandWarning):
        case.model = getattr(sz, family)("y ~ x", data, weights, **options, **both)

    beta = rng.normal(size=(12, len(case.model.coords["coef"])))
    values = case.values = {"beta": beta, "sigma": rng.uniform(0.5, 2, 12)}
    if family not in ("linear", "slx"):
        binary = family in ("hcar", "acar") or name == "binary"
        scale = 1 / np.linalg.eigvalsh(case.A)[-1] if binary else -1 if "mess" in family else 1
        values["rho"] = rng.uniform(0.2, 0.9, 12) * scale
    if both:
        values["rho_error"] = rng.uniform(-0.6, 0.2, 12)
    if name == "student":
        values["nu"] = rng.uniform(1.5, 2.5, 12)
    if name == "imputed":
        values["y_missing"] = rng.normal(size=(12, 2))
    if name == "latent":
        values["field"] = rng.normal(size=(12, N))
    if "learned" in name:
        values |= {"neighbors": np.tile([3, 1, 3, 5], 3), "decay": rng.uniform(0.5, 1, 12)}
    return case


@pytest.fixture(scope="session", params=CASES)
def case(request):
    return _case(request.param)


@pytest.fixture(scope="session")
def columbus():
    return sz.datasets.load("columbus"), sz.datasets.weights("columbus")
