"""Panels, groups and rows in places in dense algebra, with hand-made draws of them."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

import spatial_zoo as sz
from tests import dense

N, YEARS = 9, (2001, 2002, 2003)
PLACES = dense.places(N)


def table(ids, **columns):
    """Rows at these places, with covariates, responses, a group and a weight of their own."""
    rng, n = np.random.default_rng(1), len(ids)
    data = PLACES.loc[ids].rename_axis("place").reset_index().assign(**columns)
    data["place"] = pd.Categorical(data.place, PLACES.index)
    data[["a", "b"]] = rng.normal(size=(n, 2))
    data["g"] = rng.permutation(np.arange(n) % 3)
    data["y"] += data.a + data.g + rng.normal(size=n)
    data["count"] = rng.poisson(3, n)
    return data


@dataclass
class Layout:
    """A panel, less the rows `absent`. Arrays go period by period, as `rows` does."""

    name: str
    options: dict = field(default_factory=dict)
    groups: bool = False
    absent: tuple = ()
    island: int | None = None

    @cached_property
    def A(self):
        return dense.adjacency(PLACES, island=self.island)

    @cached_property
    def data(self):
        whole = table(list(PLACES.index) * len(YEARS), year=np.repeat(YEARS, N))
        return whole.drop(list(self.absent))

    @property
    def rows(self):
        return self.data[N:] if self.options.get("dynamic") else self.data

    @property
    def counts(self):
        return self.options.get("likelihood") == "poisson"

    @property
    def y(self):
        return self.rows["count" if self.counts else "y"].to_numpy()

    @property
    def keys(self):
        return {"area": "place", "time": "year"} | ({"missing": "drop"} if self.absent else {})

    @cached_property
    def model(self):
        return self.build()

    def build(self, terms="a + b", **options):
        formula = f"{'count' if self.counts else 'y'} ~ {terms}" + " + (1|g)" * self.groups
        with warnings.catch_warnings(action="ignore", category=sz.errors.SpatialZooWarning):
            factory = getattr(sz, self.name)
            return factory(formula, self.data, self.A, **self.keys | self.options | options)

    @cached_property
    def periods(self):
        at = [(PLACES.index.get_indexer(rows.place), rows) for _, rows in self.rows.groupby("year")]
        weights = self.options.get("case_weights")
        return [
            dense.Dense(self.name, rows, self.A[np.ix_(i, i)], case_weights=weights)
            for i, rows in at
        ]

    @property
    def W(self):
        return linalg.block_diag(*(period.W for period in self.periods))

    @cached_property
    def Z(self):
        Z = np.vstack([period.Z for period in self.periods])
        if self.options.get("dynamic"):
            past = self.data.y.to_numpy()[:-N]
            Z = np.column_stack([Z, past, self.W @ past])
        return Z[:, 1:] if "fixed_effects" in self.options else Z

    @cached_property
    def dummies(self):
        """A basis of the fixed effects."""
        effects, rows = self.options.get("fixed_effects"), self.rows
        alone = rows.place == f"p{self.island}"
        keys = {"area": [rows.place], "time": [rows.year.astype(str) + alone.astype(str)], None: []}
        keys["both"] = keys["area"] + keys["time"]
        columns = [pd.get_dummies(key).to_numpy(float) for key in keys[effects]]
        return linalg.orth(np.hstack(columns)) if columns else np.empty((len(rows), 0))

    @property
    def contrasts(self):
        return linalg.null_space(self.dummies.T) if self.dummies.size else np.eye(len(self.rows))

    def filters(self, p):
        pairs = [period.filters(p) for period in self.periods]
        return [linalg.block_diag(*blocks) for blocks in zip(*pairs, strict=True)]

    def mean(self, p):
        return self.Z @ p["beta"] + (p["1|g"][self.rows.g] if self.groups else 0)

    def errors(self, p):
        """Return L y - Z beta, less the generalised least-squares fit of the fixed effects."""
        (L, M), D = self.filters(p), self.dummies
        u = L @ p.get("field", self.y) - self.mean(p)
        return u - D @ np.linalg.lstsq(M @ D, M @ u)[0]

    def points(self, count=3):
        rng, points = np.random.default_rng(2), []
        for _ in range(count):
            p = self.periods[0].somewhere(rng.uniform(0.3, 0.6)) | {"sigma": rng.uniform(1.5, 2)}
            p["beta"] = 0.3 + rng.normal(0, 0.05, self.Z.shape[1])
            if self.groups:
                p |= {"1|g": np.arange(3) + rng.normal(0, 0.1, 3), "1|g_sigma": 1.0}
            if self.counts:
                p["field"] = rng.normal(1, 0.2, self.field_size)
            points.append(p | self.further(rng))
        return points

    @property
    def field_size(self):
        return len(self.rows)

    def further(self, rng):
        return {}

    def draws(self, points):
        dims = {"beta": "coef", "1|g": "g__factor_dim", "field": "row"}
        if "time" not in self.keys:
            dims["field"] = "area"
        variables = {
            name: (
                ("chain", "draw", dims.get(name))[: 2 + (name in dims)],
                [[p[name] for p in points]],
            )
            for name in points[0]
        }
        coords = {"chain": [0], "draw": range(len(points)), "coef": list(self.model.coords["coef"])}
        return xr.DataTree.from_dict({"posterior": xr.Dataset(variables, coords)})


class Nested(Layout):
    """Rows in places: the first few have one row, and the last has none if `absent`."""

    @cached_property
    def codes(self):
        return np.repeat(np.arange(N), [1, 1, 2, 3, 4, 2, 3, 5, 0 if self.absent else 2])

    @cached_property
    def data(self):
        data = table(PLACES.index[self.codes])
        data["units"] = np.linspace(0.5, 2, len(data))
        return data.set_axis(100 + data.index)

    @property
    def keys(self):
        return {"area": "place"}

    @cached_property
    def periods(self):
        return [dense.Dense(self.name, PLACES, self.A)]

    @cached_property
    def Z(self):
        X = self.data[["a", "b"]]
        Z = np.column_stack([np.ones(len(X)), X])
        if self.name not in dense.DURBIN:
            return Z
        return np.hstack([Z, (self.W @ X.groupby(self.codes).mean().to_numpy())[self.codes]])

    field_size = N

    def covariance(self, p):
        """Return that of the places' field."""
        return self.periods[0].moments(p | {"beta": np.zeros(self.periods[0].Z.shape[1])})[1]

    def further(self, rng):
        u = rng.normal(0, 0.5, N)
        if self.name == "icar":
            for part in dense.parts(self.A):
                u[part] -= u[part].mean() * (len(part) > 1)
        return {"field": u} | ({} if self.counts else {"sigma_row": rng.uniform(1.5, 2)})


def case(name, kind=Layout, groups=False, absent=(), island=None, **options):
    return kind(name, options, groups, absent, island)


def label(layout):
    flags = [key for key in ("groups", "absent", "island") if getattr(layout, key)]
    return "-".join([layout.name, *map(str, layout.options.values()), *flags])
