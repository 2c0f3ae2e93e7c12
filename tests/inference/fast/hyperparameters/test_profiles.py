"""Two sources of overdispersion, against quadrature over every unknown."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats

import spatial_zoo as sz
from tests.checks import assert_within_error, flat


def test_both_arms_of_the_posterior_are_found():
    y = np.array([0, 0, 0, 0, 0, 0, 0, 1, 1, 2, 3, 14, 31])
    priors = {
        "beta": pm.Normal.dist(0, 2),
        "sigma": pm.HalfNormal.dist(0.7),
        "alpha": pm.Gamma.dist(2, 0.1),
    }
    model = sz.linear(
        "y ~ 1", pd.DataFrame({"y": y}), likelihood="negative_binomial", priors=priors
    )

    log_sigma, log_alpha = np.arange(-8, 2, 0.2), np.arange(-4, 6, 0.25)
    beta, z = np.arange(-4, 4.5, 0.2), np.arange(-6, 6.01, 0.1)
    sigma, alpha = np.exp(log_sigma)[:, None, None], np.exp(log_alpha)[:, None]
    log_joint = stats.halfnorm.logpdf(sigma, scale=0.7) + stats.gamma.logpdf(alpha, 2, scale=10)
    log_joint = log_joint + np.log(sigma * alpha * 0.2 * 0.25 * 0.2) + stats.norm.logpdf(beta, 0, 2)
    mean, size = np.exp(beta[:, None] + sigma[..., None] * z), alpha[..., None]
    for count, times in zip(*np.unique(y, return_counts=True), strict=True):
        each = stats.nbinom.pmf(count, size, size / (size + mean))
        log_joint += times * np.log(each @ special.softmax(-(z**2) / 2) + 1e-300)
    # In this arm the negative binomial, and not the field, explains the spread.
    in_other_arm = special.softmax(log_joint)[:, log_alpha < 0.1].sum()
    assert 0.02 < in_other_arm < 0.5

    drawn = flat(sz.fit(model, method="fast", random_seed=0).posterior.alpha)
    error = np.sqrt(in_other_arm * (1 - in_other_arm) / (0.9 * len(drawn)))
    assert_within_error((np.log(drawn) < 0.125).mean() - in_other_arm, error)
    evidence = sz.marginal_likelihood(model, random_seed=0)
    assert_within_error(evidence.log_value - special.logsumexp(log_joint), evidence.mcse)
