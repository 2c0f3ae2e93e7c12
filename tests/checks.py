"""Assertions whose tolerances come from standard errors, and graphs evaluated without compiling."""

import arviz as az
import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_expression
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.compile.mode import Mode
from scipy import stats

PYTHON = Mode(linker="py", optimizer="fast_compile")


def assert_within_error(difference, error):
    """Fail only for a difference that all the entries together would show once in 20,000 runs."""
    z = np.abs(np.asarray(difference) / np.asarray(error))
    assert z.max() < stats.norm.isf(2.5e-5 / z.size), z


def assert_mean(draws, expected):
    """Compare independent draws, along the first axis, with their expectation."""
    draws = np.asarray(draws)
    assert_within_error(draws.mean(axis=0) - expected, draws.std(axis=0) / np.sqrt(len(draws)))


def assert_moments(draws, mean, covariance):
    assert_mean(draws, mean)
    i, j = np.triu_indices(len(mean))
    centred = draws - mean
    variance = covariance[i, i] * covariance[j, j] + covariance[i, j] ** 2
    observed = (centred.T @ centred)[i, j] / len(draws)
    assert_within_error(observed - covariance[i, j], np.sqrt(variance / len(draws)))


def flat(values):
    values = values.transpose("chain", "draw", ...).to_numpy()
    return values.reshape(-1, *values.shape[2:])


def assert_same_posterior(one, other, names):
    for method, statistic in (("mean", np.mean), ("sd", np.std)):
        errors = [az.mcse(idata, var_names=list(names), method=method) for idata in (one, other)]
        for name in names:
            a, b = (statistic(flat(idata.posterior[name]), axis=0) for idata in (one, other))
            assert_within_error(a - b, np.hypot(*(error[name].to_numpy() for error in errors)))


def assert_close_to_nuts(approximate, chains):
    """Allow means and sds the fast engine's stated tenth of an sd, beyond the chains' error."""
    for name in approximate.posterior:
        ours, theirs = flat(approximate.posterior[name]), flat(chains.posterior[name])
        sd = theirs.std(axis=0)
        for method, statistic in (("mean", np.mean), ("sd", np.std)):
            error = az.mcse(chains, var_names=[name], method=method)[name].to_numpy()
            excess = abs(statistic(ours, axis=0) - statistic(theirs, axis=0)) - 0.1 * sd
            assert_within_error(np.maximum(excess, 0), error)


def sampler_inputs(model):
    return [model.rvs_to_values[rv] for rv in model.free_RVs]


def initial_values(model):
    """Return where the sampler starts, on its own scale, without compiling."""
    starts = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    return pm.compile([], starts, mode=PYTHON)()


def initial_log_density(model):
    function = pm.compile(sampler_inputs(model), model.logp(), mode=PYTHON)
    return float(function(*initial_values(model)))


def log_density(model, point, names=None):
    """Return the log density of the named variables, or of all, at values in the user's units."""
    plain = remove_value_transforms(model)
    variables = names and [plain[name] for name in names]
    function = plain.compile_fn(
        plain.logp(variables), inputs=plain.value_vars, mode=PYTHON, on_unused_input="ignore"
    )
    return float(function({v.name: np.asarray(point[v.name], v.dtype) for v in plain.value_vars}))
