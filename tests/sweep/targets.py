"""Write a `Case` as a `Target`, from the densities in models/ and docs/priors-and-likelihoods.md.

Only the design matrix, its blocks and the scales of the default prior are read from the model.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from spatial_zoo.builder.snapshot import spec_of
from tests import dense
from tests.sweep import density
from tests.sweep.density import Filter, Target

KINDS = {"ar": density.AUTOREGRESSIVE, "exp": density.EXPONENTIAL}
TAILS = {"StudentT": density.STUDENT_PRIOR, "Laplace": density.LAPLACE_PRIOR}
POSITIVE = (0, np.inf)


def decomposed(W):
    """Return the eigenvalues, the eigenvectors and their inverse, real where they can be."""
    if np.allclose(W, W.T):
        values, vectors = np.linalg.eigh(W)
        return values, vectors, vectors.T
    # Standardised rows of a binary symmetric graph are similar to a symmetric matrix.
    root = np.sqrt(np.maximum((W > 0).sum(axis=1), 1))
    if np.allclose(similar := root[:, None] * W / root, similar.T):
        values, vectors = np.linalg.eigh(similar)
        return values, vectors / root[:, None], vectors.T * root
    values, vectors = np.linalg.eig(W)
    assert np.linalg.cond(vectors) < 1e8
    return values, vectors, np.linalg.inv(vectors)


def as_filter(kind, values, left, right):
    if np.iscomplexobj(left):
        left, right = np.hstack([left.real, left.imag]), np.vstack([right.real, right.imag])
    return Filter(kind, values.astype(complex), *map(np.ascontiguousarray, (left, right)))


def in_periods(case, matrix):
    values, left, right = decomposed(matrix)
    eye = np.eye(case.periods)
    return np.tile(values, case.periods), np.kron(eye, left), np.kron(eye, right)


def error_filter(case, weights):
    """Return M^-1 in the rows, and the root mean of the diagonal of Q(0)."""
    A, name = case.A, case.process
    degrees, root = np.maximum(A.sum(axis=1), 1), np.sqrt(weights)
    kind, matrix = density.IDENTITY, np.eye(len(A))
    if name in dense.ERRORS:
        kind, matrix = KINDS[dense.ERRORS[name]], case.one_period.W
        if "error_weights" in case.options:
            matrix = replace(case.one_period, A=case.options["error_weights"]).W
    elif name in dense.CARS:
        kind, matrix = density.CAR, A / np.sqrt(np.outer(degrees, degrees)) if name == "wcar" else A
        if name != "hcar":
            root = root * np.tile(np.sqrt(degrees), case.periods)
    elif name == "leroux":
        kind, matrix = density.LEROUX, np.diag(A.sum(axis=1)) - A
    elif name in ("bym2", "icar"):
        kind, matrix = density.BYM2, dense.icar_covariance(A)
    values, left, right = in_periods(case, matrix)
    if name in dense.FIELDS:
        values = np.where(values < 1e-10, 0, values)
    left, right = (left, right / root) if name in dense.ERRORS else (left / root[:, None], right)
    if case.layout == "area":
        left = left[case.data.place]
    return as_filter(kind, values, left, right), np.sqrt(np.mean(root**2))


def beta_prior(case, Z, scales, block_sizes):
    """Return the intercept's prior mean, a root of the covariance, and each column's block."""
    prior, (n, k) = case.priors.get("beta"), Z.shape
    if isinstance(prior, tuple):
        return 0.0, prior[2] * np.eye(k), []
    if prior == "adaptive":
        blocks = [block for block, size in enumerate(block_sizes) for _ in range(size)]
        sds = np.sqrt(n) * np.append(scales.level, np.bincount(blocks)[blocks] ** -0.5)
        return scales.centre, np.linalg.solve(np.linalg.qr(Z)[1], np.diag(sds)), blocks
    to_level = np.eye(k)
    to_level[0] = Z.mean(axis=0)
    sds = np.append(scales.level, scales.slope / Z[:, 1:].std(axis=0))
    return scales.centre, np.linalg.solve(to_level, np.diag(sds)), []


def prior_row(prior, bounds):
    """Return the row of `density.log_prior` for a distribution that is cut to these bounds."""
    match prior:
        case ("Uniform",):
            return *bounds, 0, 0, 0, 0
        case ("Normal", 0, sd) | ("HalfNormal", sd):
            return *bounds, 0, 0, 0, sd**-2
        case ("Exponential", rate):
            return *bounds, 0, 0, rate, 0
        case ("Gamma", shape, rate):
            return *bounds, shape - 1, 0, rate, 0
        case ("Beta", a, b):
            return *bounds, a - 1, b - 1, 0, 0
    raise ValueError(f"The sampler has no prior {prior}.")


def default_priors(case, scales, unit, row_weights, widths):
    """Return each hyperparameter's position, default prior and range, by name."""
    found, graph = {}, case.one_period
    positions = [density.RHO_LAG] * (case.process in dense.LAGS) + [density.RHO_ERROR]
    for name, position in zip(graph.rho_names, positions, strict=False):
        found[name] = position, ("Uniform",), graph.bounds(name)
        if case.process.startswith("mess"):
            found[name] = position, ("Normal", 0, graph.bounds(name)[1] / 5), (-np.inf, np.inf)
    if case.likelihood != "probit":
        found["sigma"] = density.SIGMA, ("HalfNormal", scales.sigma * unit), POSITIVE
    if "negative_binomial" in case.likelihood:
        found["alpha"] = density.ALPHA, ("Gamma", 2, 0.1), POSITIVE
    if "zero_inflated" in case.likelihood:
        found["extra_zeros"] = density.EXTRA_ZEROS, ("Uniform",), (0, 1)
    if case.likelihood == "normal" and case.layout == "area":
        scale = scales.sigma * np.sqrt(row_weights.mean())
        found["sigma_row"] = density.SIGMA_ROW, ("HalfNormal", scale), POSITIVE
    names = [f"width[{j}]" for j in range(widths)] + [f"1|{g}_sigma" for g in case.groups]
    for j, name in enumerate(names):
        found[name] = density.ONE + 1 + j, ("HalfNormal", scales.width), POSITIVE
    if case.likelihood == "student_t" and "nu" not in case.options:
        found["nu"] = density.NU, ("Gamma", 2, 0.1), POSITIVE
    return found


def likelihood_of(case):
    if case.likelihood in ("binomial", "bernoulli"):
        return density.BINOMIAL
    if "poisson" in case.likelihood:
        return density.POISSON
    if "negative_binomial" in case.likelihood:
        return density.NEGATIVE_BINOMIAL
    return density.NORMAL_ROWS if case.layout == "area" else density.DIRECT


def response_bounds(case):
    data = case.data
    if case.likelihood == "probit":
        return np.where(data.y == 1, 0, -np.inf), np.where(data.y == 0, 0, np.inf)
    low, high = data.y.fillna(data.get("low", -np.inf)), data.y.fillna(data.get("high", np.inf))
    return low.fillna(-np.inf).to_numpy(copy=True), high.fillna(np.inf).to_numpy(copy=True)


def column(case, option):
    """Return the column that an option names, or ones without the option."""
    if option not in case.options:
        return np.ones(len(case.data))
    return case.data[case.options[option]].to_numpy(float, copy=True)


def target_of(case, model):
    """Return the `Target`, and the names of its free hyperparameters."""
    spec, data, shared = spec_of(model), case.data, case.layout == "area"
    Z, scales, weights = spec.equation.Z, spec.priors.beta.scales, column(case, "case_weights")
    error, unit = error_filter(case, np.ones(len(case.A)) if shared else weights)
    eigenvalues, left, right = in_periods(case, case.one_period.W)
    lag = as_filter(KINDS.get(dense.LAGS.get(case.process), 0), eigenvalues, left, right)
    centre, beta_root, blocks = beta_prior(case, Z, scales, spec.priors.beta.blocks.values())
    widths = len(set(blocks))

    dummies = [pd.get_dummies(data[g]).to_numpy(float) for g in case.groups]
    owners = [density.ONE] * (Z.shape[1] - len(blocks)) + [density.ONE + 1 + b for b in blocks]
    for j, levels in enumerate(dummies):
        owners += [density.ONE + 1 + widths + j] * levels.shape[1]
    tails = np.full(len(owners) + len(error.eigenvalues), density.NORMAL)
    tails[: Z.shape[1]] = TAILS.get(case.priors.get("beta", [None])[0], density.NORMAL)
    if case.likelihood == "student_t":
        tails[len(owners) :] = density.STUDENT_ERROR

    # An ICAR is a BYM2 with rho = 1.
    values = np.ones(density.ONE + 1 + widths + len(dummies))
    values[[density.EXTRA_ZEROS, density.NU]] = 0, case.options.get("nu", 10)
    free = {}
    for name, (at, default, bounds) in default_priors(case, scales, unit, weights, widths).items():
        prior = case.priors.get(name, default)
        if isinstance(prior, tuple):
            free[name] = at, prior_row(prior, bounds)
        else:
            values[at] = prior

    low, high = response_bounds(case)
    target = Target(
        lag=lag,
        error=error,
        level_weights=(left.mean(axis=0) * right.sum(axis=1)).astype(complex),
        centre=float(centre),
        beta_root=np.ascontiguousarray(beta_root),
        columns=np.ascontiguousarray(np.hstack([Z @ beta_root, *dummies])),
        owners=np.array(owners + [density.SIGMA] * len(error.eigenvalues)),
        tails=tails,
        values=values,
        free=np.array([at for at, _ in free.values()], dtype=int),
        priors=np.array([row for _, row in free.values()], dtype=float).reshape(-1, 6),
        likelihood=likelihood_of(case),
        probit=case.likelihood == "probit",
        low=low,
        high=high,
        size=weights if case.likelihood == "normal" else column(case, "trials"),
        offset=case.offset * data["shift"].to_numpy() + np.log(column(case, "exposure")),
    )
    return target, list(free)
