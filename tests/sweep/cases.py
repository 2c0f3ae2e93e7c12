"""Draw small models at random: a map, options, priors and data. A model's number is its seed."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pymc as pm
from scipy import linalg, special

import spatial_zoo as sz
from tests import dense

SEED = 2024
PROCESSES = (*dense.NAMES, *dense.FIELDS, "bym2", "icar")
COUNTS = ("poisson", "negative_binomial")
COUNTS += tuple(f"zero_inflated_{name}" for name in COUNTS)
BINARY = ("bernoulli", "probit")
#: How often each likelihood is drawn.
LIKELIHOODS = dict(zip(COUNTS, (28, 10, 7, 4), strict=True))
LIKELIHOODS |= {"binomial": 11, "bernoulli": 9, "probit": 8, "student_t": 10, "normal": 13}
#: The share of the count and binary models that have few cases.
SPARSE = 0.45
#: The priors that a user might give, as the name of a PyMC distribution and its arguments.
ON_BETA = (("Normal", 0, 2), ("Normal", 0, 10), ("Laplace", 0, 2), ("StudentT", 0, 2.5))
ON_SCALES = (("Exponential", 1), ("Exponential", 3), ("Gamma", 2, 3), ("HalfNormal", 0.5))
#: Options that suit few models, each with its test of a process, a likelihood and a layout. The
#: models from `FIRST_RARE` on take them in turn.
RARE = {
    "splines": lambda process, likelihood, layout: layout == "plain" and likelihood != "normal",
    "error_weights": lambda process, likelihood, layout: process in ("sac", "gnm"),
    "own likelihood": lambda process, likelihood, layout: likelihood == "poisson",
    "dynamic": lambda process, likelihood, layout: (likelihood, layout) == ("normal", "panel"),
}
FIRST_RARE = 300


@dataclass
class Case:
    """A model. `data` has its rows, period by period in a panel, and `priors` is as `ON_BETA`."""

    number: int
    process: str
    likelihood: str
    A: np.ndarray
    data: pd.DataFrame
    layout: str = "plain"
    groups: tuple = ()
    offset: bool = False
    options: dict = field(default_factory=dict)
    priors: dict = field(default_factory=dict)
    notes: list = field(default_factory=list)

    @property
    def description(self):
        words = [self.process, self.likelihood, f"{len(self.A)} places", *self.notes]
        words += [f"{self.layout} of {len(self.data)} rows"] * (self.layout != "plain")
        words += [f"groups {'+'.join(self.groups)}"] * bool(self.groups) + ["offset"] * self.offset
        words += [key for key in ("durbin", "case_weights", *RARE) if key in self.options]
        words += ["unstandardized"] * ("standardize" in self.options)
        for name, prior in self.priors.items():
            if isinstance(prior, tuple):
                words.append(f"user {name}~{prior[0]}({' '.join(map(str, prior[1:]))})")
            else:
                words.append(prior if prior == "adaptive" else f"fixed {name}={prior:g}")
        return ", ".join(words)

    @property
    def periods(self):
        return len(self.data) // len(self.A) if self.layout == "panel" else 1

    @cached_property
    def one_period(self):
        """The graph's `Dense` model, for the ranges of rho and the filters."""
        standardize = self.options.get("standardize", True)
        second = self.options.get("error_weights")
        return dense.Dense(self.process, None, self.A, standardize, error_weights=second)

    def build(self):
        terms = [
            dense.FORMULA,
            *["offset(shift)"] * self.offset,
            *(f"(1|{g})" for g in self.groups),
        ]
        priors = {name: as_prior(prior) for name, prior in self.priors.items()}
        options = self.options | {"likelihood": self.likelihood, "priors": priors or "default"}
        if self.layout != "plain":
            options["area"] = "place"
        if self.layout == "panel":
            options["time"] = "year"
        if options.pop("own likelihood", False):
            options["likelihood"] = partial(own_poisson, options.pop("exposure", None))
        data = self.data
        if "dynamic" in options:
            # The model conditions on a period before its rows.
            last = data.tail(len(self.A))
            data = pd.concat([last.assign(year=-1, y=last.y + last.a), data], ignore_index=True)
        with warnings.catch_warnings(action="ignore", category=sz.errors.SpatialZooWarning):
            return getattr(sz, self.process)(" + ".join(terms), data, self.A, **options)


def own_poisson(exposure, field, data):
    return pm.Poisson.dist(pm.math.exp(field) * (data[exposure].to_numpy() if exposure else 1))


def as_prior(prior):
    if not isinstance(prior, tuple):
        return prior
    if prior[0] == "StudentT":
        return pm.StudentT.dist(4, mu=prior[1], sigma=prior[2])
    return getattr(pm, prior[0]).dist(*prior[1:])


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def is_refused(process, likelihood, layout):
    """Say whether docs/options.md or docs/groups-and-panels.md refuses this combination."""
    if layout == "area":
        return process in dense.LAGS or likelihood in ("student_t", "probit")
    if process == "icar":
        return likelihood in ("normal", "student_t", "probit")
    return process == "bym2" and likelihood == "student_t"


def draw_kind(rng):
    shares = np.array(list(LIKELIHOODS.values()))
    likelihood = str(rng.choice(list(LIKELIHOODS), p=shares / shares.sum()))
    layouts = ["plain"] * 5 + ["panel"] + ["area"] * 2
    layout = pick(rng, [x for x in layouts if not is_refused("linear", likelihood, x)])
    process = pick(rng, [x for x in PROCESSES if not is_refused(x, likelihood, layout)])
    return process, likelihood, layout


def draw_graph(rng, process, places):
    """Return nearest neighbours or a lattice, at times in two parts, with islands or one-way."""
    n, notes = len(places), []
    A = dense.adjacency(places)
    if rng.random() < 0.3:
        A = dense.grid(int(np.ceil(np.sqrt(n))))[:n, :n]
    if rng.random() < 0.12:
        west = np.arange(n) < n // 3
        halves = places[west], places[~west]
        A = linalg.block_diag(*map(dense.adjacency, halves))
        notes.append("two parts")
    if rng.random() < 0.2:
        islands = rng.choice(n, rng.integers(1, 3), replace=False)
        A[islands] = A[:, islands] = 0
        notes.append("islands")
    if process not in (*dense.CARS, *dense.FIELDS, "linear") and rng.random() < 0.15:
        A = A * rng.uniform(0.1, 1, A.shape)
        notes.append("asymmetric")
    return A, notes


def draw_rows(rng, places, layout):
    n = len(places)
    at, year = np.arange(n), 0
    if layout == "panel":
        periods = rng.integers(2, 60 // n + 1)
        at, year = np.tile(at, periods), np.repeat(np.arange(periods), n)
    if layout == "area":
        at = np.repeat(at, rng.integers(1, 5, n))
    data = places.iloc[at][["east", "north"]].reset_index(drop=True).assign(place=at, year=year)
    rows = len(data)
    data["a"] = rng.normal(pick(rng, (0, 0, 2)), 1, rows) + np.sin(data.north / 3) / 2
    data["b"] = rng.permutation(np.arange(rows) % 3 == 0) * 1.0
    if rng.random() < 0.7:
        data["b"] = rng.normal(size=rows)
    for name, levels in (("g", rng.integers(3, 9)), ("h", rng.integers(2, 6))):
        data[name] = rng.permutation(np.arange(rows) % levels)
    return data.assign(units=rng.uniform(0.4, 3, rows), shift=rng.normal(0, 0.4, rows))


def draw_options(rng, case):
    own = {"panel": [("place",), ("year",), ("place", "year")]}.get(case.layout, [])
    if rng.random() < (0.6 if own else 0.22):
        case.groups = pick(rng, [("g",), ("g",), ("g", "h"), *own, *own])
    case.offset = bool(rng.random() < 0.2)
    if case.process not in (*dense.DURBIN, "linear") and rng.random() < 0.15:
        case.options["durbin"] = pick(rng, (True, ["a"]))
    if rng.random() < 0.15 and (case.layout != "area" or case.likelihood == "normal"):
        case.options["case_weights"] = "units"
    if case.process in dense.LAGS | dense.ERRORS and rng.random() < 0.08:
        case.options["standardize"] = False
    if case.likelihood == "student_t" and rng.random() < 0.4:
        case.options["nu"] = 4
        case.notes.append("nu=4")


def add_rare_option(case, name, places):
    if name == "splines":
        case.options |= {"splines": 2, "coordinates": ("east", "north")}
    elif name == "error_weights":
        nearest = dense.decaying(places, 2) > 0
        case.options[name] = 1.0 * (nearest | nearest.T)
    else:
        case.options[name] = True
    if name == "dynamic":
        case.groups = ("place",)


def draw_priors(rng, case):
    kind, priors = rng.random(), case.priors
    if kind < 0.2:
        priors["beta"] = "adaptive"
    elif kind < 0.4:
        priors["beta"] = pick(rng, ON_BETA)
    if not 0.15 < kind < 0.5:
        return
    if case.likelihood != "probit" and rng.random() < 0.6:
        priors["sigma"] = pick(rng, (*ON_SCALES, 0.5))
    if case.one_period.rho_names and rng.random() < 0.5:
        fixed = round(0.05 * case.one_period.bounds()[1], 3)
        priors["rho"] = pick(rng, (("Normal", 0, 0.5), ("Normal", 0, 0.5), fixed))
        if case.process in dense.FIELDS:
            priors["rho"] = pick(rng, (("Beta", 0.5, 0.5), ("Beta", 2, 2), 0.8))
    if case.groups and rng.random() < 0.5:
        priors[f"1|{case.groups[0]}_sigma"] = pick(rng, ON_SCALES)
    if "negative_binomial" in case.likelihood and rng.random() < 0.5:
        priors["alpha"] = ("Gamma", 4, 1)
    if "zero_inflated" in case.likelihood and rng.random() < 0.5:
        priors["extra_zeros"] = ("Beta", 2, 5)


def draw_predictor(rng, case):
    """Return a centred predictor with slopes, groups and a field that may be smooth or absent."""
    data, n = case.data, len(case.A)
    noise = rng.normal(size=(n, case.periods))
    W = case.A / np.maximum(case.A.sum(axis=1, keepdims=True), 1e-9)
    u = np.linalg.solve(np.eye(n) - pick(rng, (-0.5, 0, 0.5, 0.8, 0.95)) * W, noise)
    total = pick(rng, (0.05, 0.3, 0.6, 1.0)) * (u / u.std())[data.place, data.year]
    total += data[["a", "b"]].to_numpy() @ rng.normal(0, 0.4, 2)
    for name in case.groups:
        total += rng.normal(0, pick(rng, (0.05, 0.4, 0.8)), data[name].max() + 1)[data[name]]
    return total - total.mean() + case.offset * data["shift"].to_numpy()


def draw_counts(rng, case, predictor):
    """Return counts or binary responses, which may be a handful of cases or a few outbreaks."""
    data, rows, likelihood = case.data, len(predictor), case.likelihood
    sparse, size = rng.random() < SPARSE, np.ones(rows)
    if likelihood in BINARY:
        cases = rng.integers(2, 5) if sparse else round(rows * rng.uniform(0.3, 0.7))
        case.notes += [f"sparse: {cases} cases"] * sparse
        return 1.0 * (np.argsort(np.argsort(-2 * predictor - rng.logistic(size=rows))) < cases)
    if likelihood == "binomial" or rng.random() < 0.75:
        size = np.ceil(pick(rng, (3, 20, 200)) * rng.lognormal(0, 0.8, rows))
        case.options["trials" if likelihood == "binomial" else "exposure"] = "size"
    data["size"] = size
    rate = size * np.exp(predictor)
    if "negative_binomial" in likelihood:
        alpha = pick(rng, (1, 3, 20))
        rate *= rng.gamma(alpha, 1 / alpha, rows)
    if "zero_inflated" in likelihood:
        rate[rng.choice(rows, round(rows * pick(rng, (0, 0.2, 0.4))), replace=False)] = 0
    if not sparse and likelihood == "binomial":
        return 1.0 * rng.binomial(size.astype(int), special.expit(predictor + rng.normal(-0.7)))
    if not sparse:
        return 1.0 * rng.poisson(rate / rate.mean() * pick(rng, (2, 5, 20, 80)))
    y = 1.0 * rng.multinomial(rng.integers(3, 13), rate / rate.sum())
    outbreak = bool(rng.random() < 0.4)
    if outbreak:
        struck = rng.choice(rows, rng.integers(1, 4), replace=False)
        y[struck] += rng.integers(5, 40, len(struck))
    y = np.minimum(y, size) if likelihood == "binomial" else y
    case.notes.append(f"sparse: {y.sum():g} cases" + " with outbreaks" * outbreak)
    return y


def hide_responses(rng, case):
    """Censor some responses, or lose them. A Normal model with neither could be exact."""
    data, continuous = case.data, case.likelihood in ("normal", "student_t")
    y, chance = data.y.to_numpy(copy=True), 0.4 if continuous else 0.12
    if case.likelihood == "normal" and not case.groups and case.layout != "area":
        chance = 1
    if rng.random() > chance or {"dynamic", "own likelihood"} & set(case.options):
        return
    low, high = np.full((2, len(y)), np.nan)
    few = (y >= 1) & (y <= 2)
    if continuous and case.layout != "area" and rng.random() < 0.55:
        # More responses must stay than there are coefficients.
        below = min(pick(rng, (0, 0.15, 0.4)), 0.8 - 7 / len(y))
        bottom, top = np.quantile(y, [below, pick(rng, (0.8, 0.9))])
        high[y < bottom], low[y > top] = bottom, top
    elif case.likelihood in COUNTS and 0 < few.sum() < (y > 0).sum() - 1 and rng.random() < 0.6:
        low[few], high[few] = 1, 2
    hidden = ~np.isnan(low) | ~np.isnan(high)
    if hidden.any():
        case.options["censored"] = ("low", "high")
        case.notes.append(f"{hidden.sum()} censored")
    else:
        # The extremes stay, so that the response still varies.
        others = np.setdiff1d(np.arange(len(y)), [y.argmin(), y.argmax()])
        hidden[rng.choice(others, rng.integers(1, len(y) // 4 + 1), replace=False)] = True
        case.options["missing"] = "impute"
        case.notes.append(f"{hidden.sum()} missing")
    data["y"], data["low"], data["high"] = np.where(hidden, np.nan, y), low, high


def draw(number):
    rng = np.random.default_rng([SEED, number])
    rare = list(RARE)[number % len(RARE)] if number >= FIRST_RARE else None
    kinds = (draw_kind(rng) for _ in range(10_000))
    process, likelihood, layout = next(x for x in kinds if rare is None or RARE[rare](*x))
    most = {"plain": 60, "panel": 20, "area": 30}[layout]
    # Small maps are the harder ones for an approximation, so they are drawn more often.
    n = round(12 * (most / 12) ** rng.random() ** 1.3)
    places = pd.DataFrame(rng.uniform(0, 10, (n, 2)), columns=["east", "north"])
    A, notes = draw_graph(rng, process, places)
    case = Case(number, process, likelihood, A, draw_rows(rng, places, layout), layout, notes=notes)
    draw_options(rng, case)
    if rare:
        add_rare_option(case, rare, places)
    draw_priors(rng, case)
    predictor = draw_predictor(rng, case)
    if likelihood in ("normal", "student_t"):
        degrees = pick(rng, (2, 4, 30)) if likelihood == "student_t" else 1000
        case.data["y"] = 1 + predictor + 0.4 * rng.standard_t(degrees, len(predictor))
    else:
        case.data["y"] = draw_counts(rng, case, predictor)
    hide_responses(rng, case)
    return case
